"""How the shocks of a linear system move its series (Lütkepohl, section 2.3).

A shock eta moves the next state by R eta. That time is horizon 0, and the response of y at horizon h is Z T^h R. With
G, eta comes with a part G Q^-1 eta of the noise, one step earlier, and that time is horizon 0.
"""

from typing import NamedTuple

import numpy as np

from ssm._core.matrices import Matrices, square_root
from ssm_kernels.compile import Floats, Ints


class Experiment(NamedTuple):
    horizons: int
    first: int | None  # The time of horizon 0. None holds the system as it is at its last time.
    order: Ints  # Of all the shocks, for the Cholesky factor.
    rows: Ints  # The series to follow, or the states if `states`.
    states: bool
    cumulative: bool

    def at(self, array: Floats, horizon: int) -> Floats:
        """An array of the system, which stays as it is beyond its times."""
        return array[-1 if self.first is None else min(max(self.first + horizon, 0), len(array) - 1)]


def responses(system: Matrices, experiment: Experiment, shocks: Ints, orthogonal: bool) -> Floats:
    """To a unit of each of these shocks, or to its column of the Cholesky factor of Q: (horizons, rows, shocks)."""
    return _followed(system, experiment, shocks, orthogonal, 0)


def variance_shares(system: Matrices, experiment: Experiment) -> Floats:
    """Those of each orthogonal shock, and last of the noise, in the variance of each row given the state before
    horizon 0: (horizons, rows, shocks + 1). Where there is no variance they are zero."""
    horizons, shocks = experiment.horizons, np.arange(system.Q.shape[1])
    parts = np.zeros((horizons, len(experiment.rows), len(shocks) + 1))
    if experiment.first is not None and system.lengths():
        for start in range(horizons):  # The shocks of each time have responses of their own.
            parts[start:, :, :-1] += _followed(system, experiment, shocks, True, start) ** 2
    else:
        parts[:, :, :-1] = np.cumsum(_followed(system, experiment, shocks, True, 0) ** 2, axis=0)
    if not experiment.states:
        noise = np.array([_own_noise(system, experiment, horizon) for horizon in range(horizons)])
        parts[:, :, -1] = np.cumsum(noise, axis=0) if experiment.cumulative else noise
    total = parts.sum(axis=2, keepdims=True)
    return np.divide(parts, total, out=parts, where=total > 0)


def _followed(system: Matrices, experiment: Experiment, shocks: Ints, orthogonal: bool, start: int) -> Floats:
    """The responses from horizon `start` on, to shocks that first act then."""
    at, rows = experiment.at, experiment.rows
    out = np.zeros((experiment.horizons - start, len(rows), len(shocks)))
    struck = start - 1 if system.G is None else start
    Q = at(system.Q, struck)
    impulses = (_cholesky(Q, experiment.order) if orthogonal else np.eye(len(Q)))[:, shocks]
    if system.G is not None and not experiment.states:
        out[0] = _noise_regression(at(system.G, start)[rows], Q) @ impulses
    state = at(system.R, struck) @ impulses
    for horizon in range(struck + 1, experiment.horizons):
        out[horizon - start] = state[rows] if experiment.states else at(system.Z, horizon)[rows] @ state
        state = at(system.T, horizon) @ state
    return np.cumsum(out, axis=0) if experiment.cumulative else out


def _cholesky(Q: Floats, order: Ints) -> Floats:
    """L with L L' = Q, lower triangular in `order`. A shock that earlier ones determine has a column of zeros."""
    factor, places = np.empty(Q.shape), np.ix_(order, order)
    factor[places] = square_root(Q[places][None])[0]
    return factor


def _noise_regression(G: Floats, Q: Floats) -> Floats:
    """G Q^-1, with a generalised inverse that does not depend on the units of the shocks."""
    sd = np.sqrt(np.where(Q.diagonal() > 0, Q.diagonal(), 1))
    return (G / sd) @ np.linalg.pinv(Q / np.outer(sd, sd), 1e-12, hermitian=True) / sd


def _own_noise(system: Matrices, experiment: Experiment, horizon: int) -> Floats:
    """The variance of the part of eps that is free of eta."""
    variance = experiment.at(system.H, horizon).diagonal()[experiment.rows]
    if system.G is None:
        return variance
    G = experiment.at(system.G, horizon)[experiment.rows]
    left = variance - (_noise_regression(G, experiment.at(system.Q, horizon)) * G).sum(axis=1)
    return np.where(left > 1e-12 * variance, left, 0.0)


def shock_names(system: Matrices) -> list[str]:
    """Each is named after the first state that it moves, if that tells them apart."""
    moves = np.asarray(system.R.any(axis=0))
    names = [system.state_names[j] for j in moves.argmax(axis=0)]
    if moves.any(axis=0).all() and len(set(names)) == len(names):
        return names
    return [f"shock_{j}" for j in range(len(names))]
