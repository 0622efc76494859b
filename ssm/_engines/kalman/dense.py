"""Many dense states: when the filter takes its steps as products of matrices, and a basis in which those cost less."""

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._core.matrices import Matrices, diagonal
from ssm._core.threads import serial_blas
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.dense import BATCH, Dense
from ssm_kernels.gaussian.types import Form

_MANY = 32  # States.
_WORTH_COMPILING = 2**17  # Of n m^2.
_WORTH_ROTATING, _STEPS_REPAY = 48, 64  # States, and steps of the whole recursion.
_SPREAD = 1e4  # Of the states' first variances, in units of their noise. Beyond it a rotation would lose digits.
_NONE = np.empty((0, 0, 0))
NOT_DENSE = Dense(_NONE, 0, _NONE)


def dense_steps(system: Matrices, form: Form, y: Floats) -> Dense:
    p, m = system.Z.shape[1:]
    if m < _MANY or len(y) * m * m < _WORTH_COMPILING or not ((form.h > 0) | np.isnan(y)).all():
        return NOT_DENSE
    size, steps = padded(m), NOT_DENSE
    if 2 * int(form.Z.start[-1]) > p * m:
        steps = steps._replace(batch=aligned(3, BATCH, size))
    if len(system.T) == len(form.RQR.value) == 1 and 3 * int(form.T.start[-1]) > m * m:
        T, transition = system.T[0], aligned(3, size, size)
        transition[:, :m, :m] = T, T.T, system.state_noise()[0]
        rows, columns = T.nonzero()
        steps = steps._replace(transition=transition, below=max(int((rows - columns).max()), 0))
    return steps


def rotated(system: Matrices, y: Floats) -> Matrices:
    """If it saves time: a system of the same likelihood, whose T is zero below its first subdiagonal.

    The states are scaled to their noise and then turned by an orthogonal matrix, which magnifies no rounding errors.
    """
    m = len(system.a1)
    if m < _WORTH_ROTATING or not _has_full_steps(system, y) or 3 * np.count_nonzero(np.tril(system.T[0], -2)) < m * m:
        return system
    from scipy.linalg import hessenberg

    with serial_blas():
        T, RQR = system.T[0], system.state_noise()[0]
        noise = RQR.diagonal() + (T @ RQR * T).sum(axis=1)  # Of two steps: a state may have none of its own.
        if not (np.isfinite(noise).all() and noise.min() > 0 and (system.P1.diagonal() < _SPREAD * noise).all()):
            return system
        sd = np.sqrt(noise)
        T, U = hessenberg(T * sd / sd[:, None], calc_q=True, check_finite=False)
        to_new, to_old = U.T / sd, sd[:, None] * U
        P1 = to_new @ system.P1 @ to_new.T
        arrays = {"Z": system.Z @ to_old, "R": to_new @ system.R, "c": system.c @ to_new.T, "a1": to_new @ system.a1}
    return system._replace(T=np.ascontiguousarray(T[None]), P1=(P1 + P1.T) / 2, **arrays)


def _has_full_steps(system: Matrices, y: Floats) -> bool:
    """Whether `predict_dense` will run many times. Without gaps, a constant system soon needs no recursion for P."""
    if len(y) < _STEPS_REPAY or max(len(system.T), len(system.R), len(system.Q)) > 1 or system.diffuse.any():
        return False
    varies = len(system.Z) > 1 or len(system.H) > 1 or np.isnan(y).any(axis=1).sum() > 2
    return bool(varies and diagonal(system.H).min() > 0)
