"""The grid's answers for a system and data. y is (n, p), with NaN where it is missing."""

import math
from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any, NamedTuple

import numpy as np

from ssm._core.errors import NumericalError, UnidentifiedError, warn
from ssm._core.estimate import Estimate, linear_in
from ssm._core.observations import Observations
from ssm._core.results import deferred
from ssm._core.systems import LinearSystem, Start, Tabulated
from ssm._engines.grid import questions
from ssm._engines.grid.curves import KEPT_DEPTH, MOST_PIECES, Curve
from ssm._engines.grid.problem import ExactValuesError, Problem
from ssm._engines.grid.results import GridResult
from ssm._engines.grid.scheme import Kind
from ssm._engines.kalman import engine as kalman
from ssm_kernels.compile import Floats


class Likelihood(NamedTuple):
    terms: Floats  # Of each time, given those before it. Only their sum counts while a state is diffuse.
    error: float  # Of their sum.
    doubt: str
    by_kalman: bool = False  # If so, the last term is the sum of all.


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


def signal_of(system: LinearSystem, state: Estimate, names: Any) -> Estimate:
    """`system` is for the times of `state`."""
    return linear_in(state, system.matrices.d, system.matrices.Z[:, :, 0], names)


def result(system: LinearSystem, y: Floats, labels: Observations, found: Likelihood, loglik: float) -> GridResult:
    """For the last times of y, which are those of `labels`."""
    since = len(y) - len(labels.values)

    @cache
    def source(name: Any) -> Any:
        if name == "loglik_error":
            return found.error
        if name == "signal":
            return signal_of(system.window(since, len(y)), source("smoothed"), labels.names)
        if found.by_kalman:
            return by_kalman(system, y, name, since, labels.index)
        return Margins(system, y, name, since).estimate(labels.index)

    return deferred(GridResult, source, loglik)


def by_kalman(system: LinearSystem, y: Floats, kind: Kind, since: int, index: Any) -> Estimate:
    """The integrals of a Gaussian system have a closed form. Where values have no noise, there is no other."""
    matrices = system.matrices.window(0, len(y))
    path = kalman.smooth(matrices, y).state if kind == "smoothed" else getattr(kalman.filter_(matrices, y), kind)
    return Estimate(path.mean[since:], path.cov[since:], index, system.state_names)


def grid_filter(system: LinearSystem, y: Any) -> GridResult:
    data = system.data(y)
    values = data.values.copy()  # It is read again later.
    found = likelihood(system, values)
    warn(found.doubt)
    return result(system, values, data, found, float(found.terms.sum()))


def likelihood(system: LinearSystem, y: Floats, deepest: float = math.inf) -> Likelihood:
    try:
        found = questions.likelihood(Problem(system, y), (0.0, deepest))
    except ExactValuesError:
        total = kalman.filter_(system.matrices.window(0, len(y)), y).loglik
        return Likelihood(np.append(np.zeros(len(y) - 1), total), 0.0, "", by_kalman=True)
    return Likelihood(found.answer, found.error, found.doubt("log-likelihood"))


def predicted_nodes(
    system: LinearSystem, y: Floats, since: int = 0, finer: questions.Finer | None = None
) -> Iterator[tuple[int, Floats, Floats]]:
    """Each state given the data before it, as a quadrature rule. A block is its first time, and the points and the
    weights, both (times, K). They are NaN while a diffuse state is undetermined."""
    return questions.nodes(Problem(system, y), "predicted", since, finer)


def _with_a_gap(y: Floats) -> Floats:
    return np.vstack([y, np.full_like(y[:1], np.nan)])


def next_curve(system: LinearSystem, y: Floats) -> Curve:
    """The density of the state after the data."""
    found = questions.last_predicted(problem := Problem(system, _with_a_gap(y)))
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


def restart(system: LinearSystem, y: Floats) -> Start | Tabulated | None:
    """The state after the data, as a start that stands for all of it. None if it is too wide or hard to tabulate."""
    try:
        if system.gaussian:
            state = by_kalman(system, _with_a_gap(y), "predicted", len(y), None)
            return Start(state.values[0], state.cov[0], np.zeros(1, bool)) if np.isfinite(state.cov).all() else None
        problem = Problem(system, _with_a_gap(y))
        least = 0.4 if problem.moves.heavy.any() else 0.7  # Heavy shocks leave only one deep level affordable.
        found = questions.last_predicted(problem, (least * KEPT_DEPTH, math.inf))
    except (UnidentifiedError, NumericalError):
        return None
    return None if found.cause or found.answer.bound < math.inf else found.answer.tabulated()


def draw_paths(system: LinearSystem, y: Floats, size: int, rng: np.random.Generator) -> Floats:
    """Draws of all the states given the data, shape (size, n)."""
    found = questions.likelihood(Problem(system, y))
    warn(found.doubt("paths"))
    return np.array([questions.path(found.scheme, rng) for _ in range(size)])
