"""Which of an ARMA model's coefficients a search moves, and in what coordinates.

A `Chart` has: the k coefficients and the variance, NaN where they are free; the place among those of each coordinate;
the polynomial that each belongs to; and how each of the four polynomials is treated.
"""

import math

from ssm_kernels.compile import Floats, Ints, inline
from ssm_kernels.simd.memory import store
from ssm_kernels.simd.vector import splat

Chart = tuple[Floats, Ints, Ints, Ints]

# A polynomial is WHOLE if all of it is free, so that it can be moved by its partial autocorrelations. One that is
# WALLED moves by its free coefficients, up to where a root meets the unit circle. A HELD one has none.
WHOLE, WALLED, HELD = range(3)


@inline
def fill_held(trials: Floats, held: Floats) -> None:
    for i in range(trials.shape[0]):
        store(trials[i], 0, splat(held[i]))


@inline
def deviance(squares: float, logs: float, terms: int, variance: float) -> float:
    """Minus twice the log-likelihood, up to a constant: at this variance, or at the best if it is NaN."""
    return logs + (terms * math.log(squares) if math.isnan(variance) else squares / variance)
