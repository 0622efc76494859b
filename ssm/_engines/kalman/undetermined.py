"""Directions of the diffuse states that gaps hide for good, such as a season that is never observed.

No observed value depends on them. So every engine runs with them held at a1, which changes neither the likelihood
nor anything that the data does determine. Afterwards, whatever depends on them gets an infinite variance.
"""

from dataclasses import replace
from typing import Any, NamedTuple, TypeVar

import numpy as np

from ssm._core.buffers import aligned, padded, require_memory
from ssm._core.errors import warn
from ssm._core.estimate import AnEstimate, Estimate, undetermined_at
from ssm._core.matrices import Matrices, sparse
from ssm._engines.kalman.forward import undetermined_directions
from ssm._engines.kalman.identification import listed, moved_by, positions
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.identify import propagate

AResult = TypeVar("AResult", bound=Any)


class Loadings(NamedTuple):
    """How the states and the signal depend on u directions with a flat prior. u is 0 if there are none."""

    state: Floats  # (n, m, u)
    signal: Floats  # (n, p, u)

    @staticmethod
    def of(system: Matrices, directions: Floats, first: int, stop: int) -> "Loadings":
        """At the times from `first` to `stop` - 1, given the `directions` (m, u) of the first state."""
        (p, m), u = system.Z.shape[1:], directions.shape[1]
        require_memory((stop - first) * (m + p) * u, f"following {u} undetermined states")
        out = Loadings(np.empty((stop - first, m, u)), np.empty((stop - first, p, u)))
        if u:
            X = aligned(2, m, padded(u))
            X[0, :, :u] = directions[:m]
            propagate(sparse(system.Z), sparse(system.T), first, X, *out)
        return out

    def between(self, first: int, stop: int) -> "Loadings":
        return Loadings(self.state[first:stop], self.signal[first:stop])


NOTHING_HIDDEN = Loadings(np.empty((0, 0, 0)), np.empty((0, 0, 0)))


def add_infinite(cov: Floats, loadings: Floats) -> None:
    """cov += kappa L L' in place as kappa goes to infinity, for cov (n, k, k) and L (n, k, u)."""
    if not loadings.shape[2]:
        return
    step = max(1, 2**20 // cov.shape[1] ** 2)  # Keeps the temporary arrays small.
    for start in range(0, len(cov), step):
        part = loadings[start : start + step]
        size = np.linalg.norm(part, axis=2, keepdims=True)
        unit = part / np.where(size > 0, size, 1)
        cosines = unit @ unit.mT
        np.copyto(cov[start : start + step], np.copysign(np.inf, cosines), where=np.abs(cosines) > 1e-10)


def warn_held(system: Matrices, y: Floats) -> None:
    """For draws given y, which cannot have an infinite variance."""
    directions = undetermined_directions(system.window(0, len(y)), y)
    if directions.size:
        warn(
            f"the gaps in y leave these states undetermined: {listed(system, positions(moved_by(directions)))}. "
            "They are held at one of their possible values, so use only what has a finite variance in smooth(), "
            "such as the signal where y is observed; or give the states a proper start"
        )


def with_infinite(estimate: AnEstimate, loadings: Floats) -> AnEstimate:
    """An estimate that was made with the directions held, once they are free. `loadings` is (n, k, u)."""
    if not loadings.any():
        return estimate
    cov = estimate.cov.copy()
    add_infinite(cov, loadings)
    return undetermined_at(replace(estimate, cov=cov), np.count_nonzero(loadings, axis=2) > 0)


def freed(result: AResult, hidden: Loadings) -> AResult:
    """`with_infinite` on each estimate of the states, the signal or the observations that a result has."""
    if not hidden.state.size:
        return result
    changes = {}
    for name, value in vars(result).items():
        if isinstance(value, Estimate) and name != "function":
            changes[name] = with_infinite(value, hidden.signal if name in ("signal", "obs") else hidden.state)
    return replace(result, **changes)
