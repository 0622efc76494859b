"""Values observed without noise, h = 0. Variances then cancel to zero, and must be told from rounding error.

Where the noise is singular, a variance can cancel over many steps, each of which magnifies the errors of those
before. A matrix E then follows P through the same recursion, and the error of P is about E times the precision of
float64. A second one does the same for the mean, whose errors outlast those of a P that is cleared to zero.
`errors` (3, m, m) holds the two, and scratch. These steps are rare, so they are not compiled into the filter's loop.
"""

import math

from ssm_kernels.compile import Floats, inline, kernel, on_demand
from ssm_kernels.gaussian.likelihood import contradicts
from ssm_kernels.gaussian.rows import Sparse, entries, sparse_row_dot
from ssm_kernels.gaussian.types import Form
from ssm_kernels.simd.memory import at

_ZERO_F = 1e-12  # A variance this small beside the variances it came from is zero.
_ZERO_P = 1e-13
_ZERO_E = 1e-14  # So is one this small beside E.
_ZERO_MEAN = 1e-20  # The mean keeps more digits than P does.
_LEFT = 1e-6  # Removing an error is itself rounded, and is taken to leave this share of it.
_OF_P, _OF_MEAN, _SCRATCH = range(3)


@inline
def rounding_variance(Z: Sparse, t: int, i: int, before: Floats) -> float:
    """The largest F of series i that may be rounding alone. `before` (m,) is P's diagonal before time t's data."""
    z, rounding = at(Z.value, t), 0.0
    for entry in entries(Z, i):
        rounding += _ZERO_F * z[entry] ** 2 * before[Z.column[entry]]
    return rounding


@on_demand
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


@on_demand
def carried_rounding(Z: Sparse, t: int, i: int, errors: Floats) -> float:
    """The largest F, or squared error of the prediction, of series i that may be the rounding of earlier steps."""
    z, of_P, of_mean = at(Z.value, t), 0.0, 0.0
    for entry in entries(Z, i):
        of_P += z[entry] * sparse_row_dot(Z, t, i, errors[_OF_P, Z.column[entry]])
        of_mean += z[entry] * sparse_row_dot(Z, t, i, errors[_OF_MEAN, Z.column[entry]])
    return max(_ZERO_E * of_P, _ZERO_MEAN * of_mean)


@kernel
def _apply_gain(V: Floats, Z: Sparse, t: int, i: int, K: Floats, Vz: Floats) -> None:
    """V = (I - K z) V (I - K z)'. Vz (m,) is scratch."""
    for j in range(Vz.size):
        Vz[j] = sparse_row_dot(Z, t, i, V[j])
    zVz = sparse_row_dot(Z, t, i, Vz)
    for j in range(Vz.size):
        for other in range(j + 1):
            V[j, other] += K[j] * (zVz * K[other] - Vz[other]) - Vz[j] * K[other]
            V[other, j] = V[j, other]


@on_demand
def update_errors(errors: Floats, Z: Sparse, t: int, i: int, K: Floats, F: float, P: Floats) -> None:
    """Take each E through the update that has just given P."""
    m = errors.shape[1]
    for which in range(_SCRATCH):
        _apply_gain(errors[which], Z, t, i, K, errors[_SCRATCH, 0])
        for j in range(m):
            errors[which, j, j] += P[j, j] + K[j] * F * K[j]
    for j in range(m):
        if P[j, j] == 0.0:
            for other in range(m):
                errors[_OF_P, j, other] = errors[_OF_P, other, j] = 0.0


@on_demand
def predict_errors(errors: Floats, T: Sparse, t: int, P: Floats) -> None:
    """E = T E T' + diag(P), for the P of time t. At time 0 there is no T to apply."""
    ET, m = errors[_SCRATCH], errors.shape[1]
    for which in range(_SCRATCH):
        E = errors[which]
        if t > 0:
            for i in range(m):
                for j in range(m):
                    ET[j, i] = sparse_row_dot(T, t - 1, j, E[i])
            for i in range(m):
                for j in range(i + 1):
                    E[i, j] = E[j, i] = sparse_row_dot(T, t - 1, i, ET[j])
        for j in range(m):
            E[j, j] += abs(P[j, j])


@on_demand
def remove_errors(
    errors: Floats, Z: Sparse, t: int, i: int, e: Floats, X: Floats, P: Floats, k: int, gains: Floats
) -> None:
    """A value that earlier ones determine tells nothing of the state, but shows the errors of X and P, which may
    otherwise grow without bound. Any gain is valid where z P = 0, and K = E z' / z E z' removes the most.

    gains : (n or 0, p, M), gets K, since the backward recursions are only stable with the same gains.
    """
    E, K, m = errors[_OF_MEAN], errors[_SCRATCH, 0], errors.shape[1]
    size = 0.0
    for entry in entries(Z, i):
        size += at(Z.value, t)[entry] ** 2 * E[Z.column[entry], Z.column[entry]]
    for j in range(m):
        K[j] = sparse_row_dot(Z, t, i, E[j])
    zEz = sparse_row_dot(Z, t, i, K)
    if m == 1 or not zEz > _ZERO_F * size:
        return
    for j in range(m):
        K[j] /= zEz
        if gains.shape[0]:
            gains[t, i, j] = K[j]
        for column in range(k + 1):
            X[j, column] -= K[j] * e[column]
    _apply_gain(P, Z, t, i, K, errors[_SCRATCH, 1])
    for which in range(_SCRATCH):
        _apply_gain(errors[which], Z, t, i, K, errors[_SCRATCH, 1])
        for j in range(m):
            errors[which, j, j] += _LEFT * K[j] * zEz * K[j]
