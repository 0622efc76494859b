"""The grid's answers for a system and data. y is (n, p), with NaN where it is missing."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ssm._core.errors import NumericalError, UnidentifiedError, warn
from ssm._core.estimate import Estimate
from ssm._core.observations import Observations
from ssm._core.results import deferred
from ssm._core.systems import LinearSystem, Tabulated, has_one_state
from ssm._engines.grid import questions
from ssm._engines.grid.curves import KEPT_DEPTH, MOST_PIECES, Curve
from ssm._engines.grid.problem import ExactValuesError, Problem
from ssm._engines.grid.results import GridResult
from ssm._engines.grid.scheme import Kind
from ssm._engines.kalman import engine as kalman
from ssm_kernels.compile import Floats

suits = has_one_state


class Likelihood(NamedTuple):
    terms: Floats  # Of each time, given those before it. Only their sum counts while a state is diffuse.
    error: float  # Of their sum.
    doubt: str
    depth: float  # Of the grid that gave them; 0 if it was the Kalman filter.


class Margins:
    """One kind of estimate of the state, at the times from `since`. It keeps the data rather than the densities."""

    def __init__(self, system: LinearSystem, y: Floats, kind: Kind, since: int = 0) -> None:
        self._system, self._y, self._kind, self._since = system, y, kind, since
        self._quantiles: dict[float, Floats] = {}

    @cached_property
    def _moments(self) -> Floats:
        since = 0 if self._kind == "smoothed" else self._since
        return questions.moments(Problem(self._system, self._y), self._kind, since)[self._since - since :]

    def at(self, probability: float) -> Floats:
        if probability not in self._quantiles:
            since = 0 if self._kind == "smoothed" else self._since
            values = questions.quantile(Problem(self._system, self._y), self._kind, probability, since)
            self._quantiles[probability] = values[self._since - since :, None]
        return self._quantiles[probability].copy()

    def estimate(self, index: Any) -> Estimate:
        mean, sd = self._moments.T
        return Estimate(mean[:, None].copy(), sd[:, None, None] ** 2, index, self._system.state_names, self)


class _Signal:
    def __init__(self, state: Estimate, d: Floats, Z: Floats) -> None:
        self._state, self._d, self._Z = state, d, Z

    def at(self, probability: float) -> Floats:
        values = np.asarray(self._state.quantile(probability))
        if (self._Z < 0).any():
            values = np.where(self._Z < 0, np.asarray(self._state.quantile(1 - probability)), values)
        return self._d + self._Z * values


def signal_of(system: LinearSystem, state: Estimate, names: Any) -> Estimate:
    """`system` is for the times of `state`."""
    d, Z = system.matrices.d, system.matrices.Z
    with np.errstate(invalid="ignore"):
        cov = np.where(Z * Z.mT == 0, 0.0, Z * Z.mT * state.cov)
    return Estimate(d + Z[:, :, 0] * state.values, cov, state.index, names, _Signal(state, d, Z[:, :, 0]))


def result(system: LinearSystem, y: Floats, labels: Observations, loglik: float, error: float) -> GridResult:
    """For the last times of y, which are those of `labels`."""
    since, made = len(y) - len(labels.values), {}

    def source(name: Any) -> Any:
        if name == "loglik_error":
            return error
        if name == "signal":
            return signal_of(system.window(since, len(y)), source("smoothed"), labels.names)
        if name not in made:
            made[name] = Margins(system, y, name, since).estimate(labels.index)
        return made[name]

    return deferred(GridResult, source, loglik)


def grid_filter(system: LinearSystem, y: Any) -> GridResult:
    data = system.data(y)
    values = data.values.copy()  # It is read again later.
    found = likelihood(system, values)
    if not found.depth:
        return _by_kalman(system, data)
    warn(found.doubt)
    return result(system, values, data, float(found.terms.sum()), found.error)


def _by_kalman(system: LinearSystem, data: Observations) -> GridResult:
    """Values without noise have no density to integrate, but the integrals have a closed form."""
    forward, back = kalman.filter_(system.matrices, data.values), kalman.smooth(system.matrices, data.values)
    paths = forward.predicted, forward.filtered, back.state
    estimates = [Estimate(*path, data.index, system.state_names) for path in paths]
    return GridResult(forward.loglik, 0.0, *estimates, signal_of(system, estimates[-1], data.names))


def likelihood(system: LinearSystem, y: Floats, deepest: float = math.inf) -> Likelihood:
    try:
        found = questions.likelihood(Problem(system, y), (0.0, deepest))
    except ExactValuesError:
        return Likelihood(np.append(np.zeros(len(y) - 1), kalman.filter_(system.matrices, y).loglik), 0.0, "", 0.0)
    return Likelihood(found.answer, found.error, found.doubt("log-likelihood"), found.scheme.depth)


def loglik(system: LinearSystem, y: Floats) -> float:
    found = likelihood(system, y)
    warn(found.doubt)
    return float(found.terms.sum())


def predicted_nodes(
    system: LinearSystem, y: Floats, since: int = 0, finer: questions.Finer | None = None
) -> Iterator[tuple[int, Floats, Floats]]:
    """Each state given the data before it, as a quadrature rule. A block is its first time, and the points and the
    weights, both (times, K). They are NaN while a diffuse state is undetermined."""
    return questions.nodes(Problem(system, y), "predicted", since, finer)


def last_nodes(system: LinearSystem, y: Floats) -> tuple[Floats, Floats]:
    """The points and weights of the last state, given all the data."""
    _, points, weights = next(questions.nodes(Problem(system, y), "filtered", len(y) - 1))
    return points[0], weights[0]


def _one_step_on(system: LinearSystem, y: Floats) -> Problem:
    return Problem(system, np.vstack([y, np.full_like(y[:1], np.nan)]))


def next_curve(system: LinearSystem, y: Floats) -> Curve:
    """The density of the state after the data."""
    found = questions.last_predicted(problem := _one_step_on(system, y))
    if found.answer.improper:
        raise problem.unidentified()
    warn(found.doubt("forecast"))
    return found.answer


def draws_from(curve: Curve, size: int, rng: np.random.Generator) -> Floats:
    """One from each of `size` equally likely stretches, in a random order."""
    from scipy.special import ndtr, ndtri

    scores = np.linspace(-6, 6, 1201)  # Against these the quantiles are nearly a straight line.
    known = curve.quantiles(ndtr(scores), np.empty((MOST_PIECES, 4)))[:, 0]
    return np.interp(ndtri((rng.permutation(size) + 0.5) / size), scores, known)


def next_draws(system: LinearSystem, y: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Of the state after the data."""
    return draws_from(next_curve(system, y), size, rng)


def restart(system: LinearSystem, y: Floats) -> Tabulated | None:
    """The state after the data, as a start that stands for all of it. None if it is too wide or hard to tabulate."""
    try:
        found = questions.last_predicted(_one_step_on(system, y), (0.7 * KEPT_DEPTH, math.inf))
    except (UnidentifiedError, NumericalError, ExactValuesError):
        return None
    return None if found.cause or found.answer.bound < math.inf else found.answer.tabulated()


def draw_paths(system: LinearSystem, y: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Draws of all the states given the data, shape (size, n)."""
    found = questions.likelihood(Problem(system, y))
    warn(found.doubt("paths"))
    return np.array([questions.path(found.scheme, rng) for _ in range(size)])
