"""A function of a nonlinear system at one time after another, with no weights and no resampling."""

from ssm_kernels.compile import Floats, Streams, inline, kernel
from ssm_kernels.families.interface import call_on_state


@inline
def _fill_up(row: Floats, values: Floats) -> None:
    """Spare columns repeat the last, so that the function is only given values that do occur."""
    for k in range(row.size):
        row[k] = values[min(k, values.size - 1)]


@kernel
def at_each_time(
    function: int,
    terms: Floats,
    carried: Floats,
    inputs: Floats,
    out: Floats,
    given: Floats,
    results: Floats,
    stream: Streams,
) -> None:
    """out[t] = function(terms[t], carried, inputs[t]), for N columns. Each out[t] then becomes the next `carried`.

    For a transition, `carried` is the state, shape (m, N), and `inputs` the shocks, (n, r, N). For a function of the
    state, `carried` has no rows and `inputs` are the states. `given` and `results` are padded scratch.
    """
    m, size = carried.shape
    for t in range(out.shape[0]):
        for j in range(m):
            _fill_up(given[j], carried[j])
        for j in range(inputs.shape[1]):
            _fill_up(given[m + j], inputs[t, j])
        call_on_state(function, terms[t], given, results, results.shape[1], stream)
        for j in range(out.shape[1]):
            for k in range(size):
                out[t, j, k] = results[j, k]
                if j < m:
                    carried[j, k] = results[j, k]
