"""Values observed without noise, h = 0. Variances then cancel to zero, and must be told from rounding error."""

import math

from ssm_kernels.compile import Floats, inline
from ssm_kernels.gaussian.likelihood import contradicts
from ssm_kernels.gaussian.rows import Sparse, entries
from ssm_kernels.gaussian.types import Form
from ssm_kernels.simd.memory import at

_ZERO_F = 1e-12  # A variance this small beside the variances it came from is zero.
_ZERO_P = 1e-13


@inline
def rounding_variance(Z: Sparse, t: int, i: int, before: Floats) -> float:
    """The largest F of series i that may be rounding alone. `before` (m,) is P's diagonal before time t's data."""
    z, rounding = at(Z.value, t), 0.0
    for entry in entries(Z, i):
        rounding += _ZERO_F * z[entry] ** 2 * before[Z.column[entry]]
    return rounding


@inline
def contradicted(form: Form, t: int, i: int, y: float, X: Floats, k: int, v: float, rounding: float) -> bool:
    """Whether y, which earlier values determine but for a variance of `rounding`, is too far off, by v."""
    z, size = at(form.Z.value, t), abs(y) + abs(at(form.d, t)[i])
    T, c = at(form.T.value, t), at(form.c, t)
    for entry in entries(form.Z, i):
        j = form.Z.column[entry]
        state = abs(X[j, k]) + abs(c[j])
        for other in entries(form.T, j):  # A state that passes through zero has the errors of what moves it.
            state += abs(T[other] * X[form.T.column[other], k])
        size += abs(z[entry]) * state
    return contradicts(max(abs(v) - 10 * math.sqrt(rounding), 0.0), size)


@inline
def clear_known(P: Floats, before: Floats, m: int) -> None:
    """Zero the variances that have cancelled, lest a later step divide by their rounding error."""
    for j in range(m):
        if P[j, j] <= _ZERO_P * before[j] and P[j, j] != 0.0:
            for other in range(m):
                P[j, other] = P[other, j] = 0.0
