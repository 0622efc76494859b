"""The density of all the series of one time, as a function of the one state."""

import math

from ssm_kernels.compile import Flags, Floats, inline, kernel
from ssm_kernels.families.interface import Evidence, call
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES, splat, where


@inline
def log_densities(
    density: int, terms: Floats, observed: Flags, d: Floats, Z: Floats, states: Floats, scratch: Floats, out: Floats
) -> None:
    """out[j] = sum_i log p(y_i | d_i + Z_i states[j]) over the observed series. NaN counts as -inf.

    `terms` is (p, any); `observed`, `d` and `Z` are (p,); `states` and `out` are (K,), and `scratch` is (2, K).
    """
    size, signal, part = len(states), scratch[0], scratch[1]
    for j in range(0, size, LANES):
        store(out, j, splat(0.0))
    for i in range(len(observed)):
        if observed[i]:
            offset, loading = d[i], Z[i]
            for j in range(0, size, LANES):
                store(signal, j, offset + loading * load(states, j))
            call(density, terms[i], signal, part, size)
            for j in range(0, size, LANES):
                value = load(part, j)
                store(out, j, load(out, j) + where(value > -math.inf, value, -math.inf))


@kernel
def at_states(evidence: Evidence, d: Floats, Z: Floats, states: Floats, scratch: Floats, out: Floats) -> None:
    """The log density of each time at its own states. `states` and `out` are (n, K); d and Z are (1 or n, p)."""
    for t in range(len(states)):
        terms, observed = evidence.terms[t], evidence.observed[t]
        log_densities(evidence.density, terms, observed, at(d, t), at(Z, t), states[t], scratch, out[t])
