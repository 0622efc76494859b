"""Many points of the real line at once, as parameters with their prior density."""

from ssm_kernels.bayes.priors import from_line, log_line_prior
from ssm_kernels.compile import Floats, Ints, kernel


@kernel
def all_from_line(priors: Floats, x: Floats, columns: Ints, theta: Floats, out: Floats) -> None:
    """For each row of x, (points, k): `from_line` into these columns of theta, and `out` gets the log prior of x."""
    for i in range(x.shape[0]):
        out[i] = 0.0
        for j in range(x.shape[1]):
            theta[i, columns[j]] = from_line(priors[j], x[i, j])
            out[i] += log_line_prior(priors[j], theta[i, columns[j]])
