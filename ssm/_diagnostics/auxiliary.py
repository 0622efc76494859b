"""Auxiliary residuals: the t statistic of an extra pulse in each disturbance at each time.

With diagonal H and Q these are the standardised smoothed disturbances (Harvey and Koopman 1992). Written as
u / sqrt(D) and R'r / sqrt(R'N R) they exist also where a variance is zero (de Jong and Penzer 1998).
"""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm._core.checks import is_diagonal
from ssm._core.factors import FactorSystem
from ssm._core.matrices import Matrices, times
from ssm._engines.approximate.backward import pulses, smoothed
from ssm._engines.approximate.engine import errors
from ssm._engines.approximate.forward import Filter
from ssm._engines.kalman import engine
from ssm_kernels.compile import Floats

_ROUNDING = 1e-10  # A variance this far below its column's largest is what cancellation left of zero.


class Flag(NamedTuple):
    time: Hashable  # A label of y, or a position if it has none.
    name: Hashable
    value: float


def auxiliary_residuals(system: Matrices, y: Floats) -> tuple[Floats, Floats]:
    """Of the observations, (n, p), and of the shocks, (n, r). NaN where the data says nothing of such a pulse."""
    if system.G is None and is_diagonal(system.H):
        out = engine.backward(system, y, states=False)
        return _ratio(out.u, out.D), _ratio(times(system.R.mT, out.r[1:]), out.shock)
    # The smoother's u and D would be for rotated series. As states, the disturbances keep the user's basis.
    (p, m), shocks = system.Z.shape[1:], system.Q.shape[1]
    wide = system._replace(G=np.zeros((1, p, shocks))) if system.G is None else system
    out = engine.backward(wide, y, states=False)
    both = _ratio(out.r[:-1, m:], np.vstack([out.first_N.diagonal()[m:], out.shock[:-1]]))
    return both[:, :p], both[:, p:]


def factor_residuals(system: FactorSystem, y: Floats) -> tuple[Floats, Floats, Floats, list[str]]:
    """The standardised innovations, the same two kinds, and the names of the shocks, of many series."""
    from ssm._engines.factors import influence

    factors = system.factors
    obs, state = _ratio(*influence.observation_pulses(factors, y)), _ratio(*influence.shock_pulses(factors, y))
    names = [system.state_names[j] for j in factors.shocked_states()]
    return influence.standardised_innovations(system, y), obs, state, names


def approximate_residuals(kalman: Filter, y: Floats) -> tuple[Floats, Floats, Floats]:
    """The standardised innovations, and the same two kinds, of a nonlinear system as its filter linearises it."""
    record = kalman.run(y, "smoother").record
    u, D, r, N = pulses(kalman, record, smoothed(kalman, record), errors(kalman, y, record.signal_mean))
    return record.standardised, _ratio(u, D), _ratio(r, N)


def _ratio(score: Floats, variance: Floats) -> Floats:
    return score / np.sqrt(np.where(variance > _ROUNDING * np.abs(variance).max(axis=0), variance, np.nan))


def shock_names(system: Matrices) -> list[str]:
    """Each shock by the state that it alone moves: the first such, if there is one."""
    moved = system.R.any(axis=0)
    own = moved & (moved.sum(axis=1, keepdims=True) == 1)
    return [system.state_names[column.argmax()] if column.any() else f"shock_{j}" for j, column in enumerate(own.T)]


def flags(residuals: Floats, threshold: float, index: Any, names: Sequence[Any], peaks: bool) -> tuple[Flag, ...]:
    """The residuals beyond the threshold, largest first; if `peaks`, only those that top their neighbours."""
    size = np.nan_to_num(np.abs(residuals))
    beyond = size > threshold
    if peaks:
        beyond[1:] &= size[1:] > size[:-1]
        beyond[:-1] &= size[:-1] >= size[1:]
    rows, columns = np.argwhere(beyond)[np.argsort(-size[beyond], kind="stable")].T
    labels = (rows if index is None else index[rows]).tolist()
    return tuple(map(Flag, labels, [names[j] for j in columns], residuals[rows, columns].tolist()))
