"""How the likelihood changes between nearby systems: the score, times the differences of their arrays."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from ssm._core.matrices import Matrices
from ssm._core.stationary import nonstationary, stationary_variance
from ssm._engines.kalman.score import ARRAYS, NoScoreError, score
from ssm_kernels.compile import Floats, Ints

_ROUNDING = 1e-11  # Of the equations of a stationary start, beside their terms.


def changes(system: Matrices, others: Iterable[Matrices], y: Floats) -> tuple[float, Floats]:
    """The log-likelihood, and its change on moving to each of some nearby systems, to first order."""
    centre = Changes(system)
    columns = [centre.to(other) for other in others]
    loglik, slopes = centre.slopes(y)
    return loglik, np.array([slopes[places].dot(change) for places, change in columns])


class Changes:
    """How some systems differ from a nearby one. An entry's place counts along all the arrays, end to end.

    implied : those of "a1" and "P1" that are stationary in all the systems. They are left out, and their slopes go to
        the arrays that imply them. Otherwise every entry of T and Q would move the same entries of P1.
    """

    def __init__(self, system: Matrices, implied: frozenset[str] = frozenset()) -> None:
        self.system, self._implied = system.without_G(), implied
        self._names = [name for name in ARRAYS if name not in implied]
        self._shapes = [getattr(self.system, name).shape for name in self._names]
        self.entries = _flat(getattr(self.system, name) for name in self._names)
        self._moved = np.zeros(len(self.entries), bool)

    def to(self, other: Matrices) -> tuple[Ints, Floats]:
        """The places of the entries that differ, and by how much. From now on `slopes` covers them."""
        other = other.without_G()
        arrays = [getattr(other, name) for name in self._names]
        if [array.shape for array in arrays] != self._shapes:
            raise NoScoreError("the systems differ in shape")
        change = _flat(arrays) - self.entries
        places = (change != 0).nonzero()[0]
        self._moved[places] = True
        return places, change[places]

    def cover(self, places: Ints) -> None:
        """Have `slopes` cover these entries too."""
        self._moved[places] = True

    def slopes(self, y: Floats, system: Matrices | None = None) -> tuple[float, Floats]:
        """The log-likelihood and its slopes by place, at the first system or at another of its shape."""
        system = self.system if system is None else system.without_G()
        wanted, start = {}, 0
        for name, shape in zip("ZTRQH", self._shapes, strict=False):
            stop = start + shape[0] * shape[1] * shape[2]
            wanted[name], start = np.asarray(self._moved[start:stop].reshape(shape).any(axis=0)), stop
        loglik, slopes = score(system, y, wanted)
        if self._implied:
            _pass_on_start(system, slopes, self._implied)
        return loglik, _flat(slopes[name] for name in self._names)


def _flat(arrays: Iterable[Floats]) -> Floats:
    return np.concatenate([array.ravel() for array in arrays])


def _proper(system: Matrices) -> tuple[Any, Any]:
    """The index of the states that are not diffuse, in a vector and in a matrix."""
    rest = ~system.diffuse
    return (rest, np.ix_(rest, rest)) if system.diffuse.any() else (slice(None), ...)


def stationary_parts(system: Matrices) -> frozenset[str]:
    """Which of "a1" and "P1" solve a = c + T a and P = T P T' + R Q R' for the states that are not diffuse."""
    system = system.without_G()
    rest, block = _proper(system)
    T, R, a, P = system.T[0][block], system.R[0, rest], system.a1[rest], system.P1[block]
    sd, size = np.sqrt(P.diagonal()), np.abs(T).dot(np.abs(a)) + np.abs(a)
    holds = {
        "a1": np.abs(system.c[0, rest] + T.dot(a) - a) <= _ROUNDING * size,
        "P1": np.abs(T.dot(P).dot(T.T) + R.dot(system.Q[0]).dot(R.T) - P) <= _ROUNDING * sd * sd[:, None],
    }
    parts = frozenset(name for name, flags in holds.items() if flags.size and flags.all())
    return frozenset() if parts and nonstationary(T).any() else parts


def _pass_on_start(system: Matrices, slopes: dict[str, Floats], implied: frozenset[str]) -> None:
    """Add to the slopes in the first T, c, R and Q their effect through a stationary start."""
    rest, block = _proper(system)
    T, R = system.T[0][block], system.R[0, rest]
    if "a1" in implied:  # da = (I - T)^-1 (dc + dT a)
        in_c = np.linalg.solve(np.eye(len(T)) - T.T, slopes["a1"][rest])
        slopes["c"][0, rest] += in_c
        slopes["T"][0][block] += np.outer(in_c, system.a1[rest])
    if "P1" in implied:  # dP = sum_j T^j (dT P T' + T P dT' + d(R Q R')) T'^j
        in_RQR = stationary_variance(T.T, slopes["P1"][block])
        slopes["T"][0][block] += 2 * in_RQR @ T @ system.P1[block]
        slopes["R"][0, rest] += 2 * in_RQR @ R @ system.Q[0]
        slopes["Q"][0] += R.T @ in_RQR @ R
