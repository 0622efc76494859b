"""The exact diffuse start of a switching system (Durbin and Koopman, 5.2).

The variance of the state is P* + kappa A A', with kappa infinite. If every regime moves and observes the directions in
A alike, then A is the same on all paths of the regimes, and so is the gain of a value that pins one of them down. Such
a value has one density on every path, and says nothing of the regimes. A is followed here, once; the kernels carry P*.
"""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.errors import InputError, UnidentifiedError
from ssm._core.switching import SwitchingSystem
from ssm_kernels.compile import Floats

_CANCELLED = 1e-10  # A sum that is this share of its terms is zero.


class DiffuseSteps(NamedTuple):
    """Of the first d times, at which some direction is still diffuse."""

    gain: Floats  # (d, p, p + m): of each entry of y on (y, alpha); zero for an ordinary one.
    loglik: Floats  # (d,): -log(2 pi F_inf) / 2, summed over the entries with a gain
    before: list[Floats]  # The loadings of (y, alpha) on the diffuse directions, before each y_t
    after: list[Floats]  # A, after each y_t

    @property
    def ended(self) -> bool:
        return not self.after or not self.after[-1].size


def _times(A: Floats, B: Floats) -> Floats:
    product = A @ B
    return np.where(np.abs(product) > _CANCELLED * (np.abs(A) @ np.abs(B)), product, 0.0)


def _in_every_regime(name: str, matrices: Floats, t: int, A: Floats) -> Floats:
    each = _times(matrices[:, min(t, matrices.shape[1] - 1)], A)
    if (differs := (np.abs(each - each[0]) > _CANCELLED * np.abs(each[0])).any(axis=(1, 2))).any():
        raise InputError(
            f"systems[{differs.argmax()}] and systems[0] have a different {name} for a state that is still diffuse at "
            f"row {t}, which gives the regimes no probabilities; expected the same {name} for such states. Or give "
            "them a large P1, and leave the first times out of the likelihood with burn="
        )
    return np.asarray(each[0])


def _orthogonal_to(f: Floats) -> Floats:
    """Orthonormal columns, from the reflection that takes f to its largest axis."""
    axis, v = int(np.abs(f).argmax()), f / np.linalg.norm(f)
    v[axis] += math.copysign(1, v[axis])
    return np.delete(np.eye(len(f)) - 2 * np.outer(v, v) / (v @ v), axis, axis=1)


def diffuse_steps(system: SwitchingSystem, y: Floats) -> DiffuseSteps:
    p, m = system.series, len(system.names)
    A: Floats = np.eye(m)[:, system.diffuse] if system.belief is None else np.zeros((m, 0))
    gains, logliks, before, after = [], [], list[Floats](), list[Floats]()
    for t in range(len(y)):
        if t:
            A = _in_every_regime("T", system.arrays.T, t - 1, A) if A.size else A
        if not A.any():
            break
        B = np.vstack([_in_every_regime("Z", system.arrays.Z, t, A), A])
        before.append(B)
        gain, loglik = np.zeros((p, p + m)), 0.0
        for s in np.flatnonzero(~np.isnan(y[t])):
            if (f := B[s]).any():
                gain[s] = B @ f / (f @ f)
                loglik -= 0.5 * math.log(2 * math.pi * (f @ f))
                B = _times(B, _orthogonal_to(f))
        A = B[p:, B[p:].any(axis=0)]
        gains.append(gain)
        logliks.append(loglik)
        after.append(A)
    return DiffuseSteps(np.reshape(gains, (-1, p, p + m)), np.array(logliks), before, after)


def require_determined(system: SwitchingSystem, steps: DiffuseSteps) -> None:
    if system.belief is None and (seen := steps.gain.any(axis=2).sum()) < system.diffuse.sum():
        names = ", ".join(np.array(system.names)[system.diffuse])
        raise UnidentifiedError(
            f"the data determines only {seen} of the diffuse states {names}; expected more data, or a P1 for them"
        )


def backward_steps(system: SwitchingSystem, steps: DiffuseSteps) -> Floats:
    """For each time that leaves a diffuse direction, shape (times, 2, m, m): J0' and W of `kim.run_smoother`."""
    m, out = len(system.names), []
    for A, later in zip(steps.after, steps.before[1:], strict=False):
        basis, triangle = np.linalg.qr(later[system.series :], mode="complete")
        r = A.shape[1]
        J0 = A @ np.linalg.solve(triangle[:r], basis[:, :r].T)
        out.append([J0.T, basis * (np.arange(m) >= r)])
    return np.reshape(out, (-1, 2, m, m))
