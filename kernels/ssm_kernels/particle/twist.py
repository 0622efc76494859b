"""The posterior of a Gaussian system as a Markov chain, which the twisted filter proposes from."""

import math

from ssm_kernels.compile import Floats, kernel
from ssm_kernels.gaussian.rows import Sparse, add, congruence, dot, entries, row_times, subtract_outer
from ssm_kernels.simd.memory import at


@kernel
def condition(
    Z: Sparse,
    curvature: Floats,
    T_transposed: Sparse,
    shocks: Floats,
    pull: Floats,
    spread: Floats,
    squares: Floats,
    rows: Floats,
) -> None:
    """Given the data, errors from the smoothed mean follow e_t = pull_t T_{t-1} e_{t-1} + spread_t' N(0, I).

    The information filter runs backwards: W gains z' C z from each observation, with C its `curvature`
    (n, p), zero if missing. Shocks are integrated out one at a time: for a column s of R Q^(1/2),

        M = 1 + s' W s      g = W s / M      x -> (I - s g') x + s N(0, 1 / M)      W -= M g g'

    and then W = T' W T. Nothing is inverted, so Q may be singular.

    shocks : (1 or n, r, M), the columns s.  pull : (n, m, M), given as identities.  spread : (n, r, m).
    Scratch: squares (3, M, M), given as zeros, and rows (2, M).
    """
    (n, p), m, size = curvature.shape, pull.shape[1], pull.shape[2]
    W, g, moved = squares[2], rows[0], rows[1]
    for t in range(n - 1, 0, -1):
        value = at(Z.value, t)
        for i in range(p):
            for one in entries(Z, i):
                for other in entries(Z, i):
                    W[Z.column[one], Z.column[other]] += curvature[t, i] * value[one] * value[other]
        for j in range(shocks.shape[1]):
            s = at(shocks, t - 1)[j]
            row_times(g, s, W, m, size)
            M = 1.0 + dot(g, s, size)
            for i in range(m):
                moved[i] = dot(pull[t, i], s, size)
                spread[t, j, i] = moved[i] / math.sqrt(M)
                add(pull[t, i], -moved[i] / M, g, size)
                moved[i] = g[i] / M
            subtract_outer(W, moved, g, m, size)
        congruence(W, T_transposed, t - 1, squares)
