"""The fast search for an ARIMA model: compiled climbs from every start, and a likelihood with no state space."""

import itertools
import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ssm._core.parameters import Parameter, Params
from ssm._engines.kalman.arima import DifferencedSeries, differenced, first_dependent, independent
from ssm._engines.kalman.outcome import Likelihood
from ssm._inference.likelihood.maximise import STEP, Optimum
from ssm._inference.likelihood.search import Summit, Surface, finish
from ssm._inference.likelihood.space import Space
from ssm._models.arima_starts import Names
from ssm._models.polynomials import invertible, shrunk, to_partials
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.arima_search import FARTHEST, PERSISTENT

# Steps for the slopes and the Hessian, in standard errors. Where roots cancel on the unit circle the peak is a level
# ridge, and a step must be neither so long that it leaves the ridge nor so short that it meets rounding errors.
_DIFFERENCES = 0.01, 0.005, 0.0025
_ACCURATE = 1e5  # An amplification of rounding errors that leaves the log-likelihood right to about 1e-9.


class Terms(NamedTuple):
    """The parameters of a model, by their part in it."""

    polynomials: Names
    period: int
    differences: Floats
    linear: list[str]  # The mean, if there is one, and then any coefficients that are not states.


class Peak(NamedTuple):
    optimum: Optimum
    accurate: bool  # Whether the roots are far enough from the unit circle for the shortcut to keep its digits.


class Shortcut:
    """The likelihood as a function of the parameters. It is that of the differenced series if `whole`, and otherwise
    differs from that by a constant."""

    def __init__(self, terms: Terms, w: Floats, X: Floats, pulses: Floats) -> None:
        self._terms, self._w = terms, w
        self._orders = (*map(len, terms.polynomials.values()), terms.period)
        self._names = tuple(name for names in terms.polynomials.values() for name in names)
        constant = np.ones((len(w), terms.linear.count("mean")))
        if X.size and len(terms.linear) == constant.shape[1]:  # The coefficients are diffuse states.
            self._design, self._integrated, self.whole = constant, independent(np.hstack([X, pulses])), False
        else:
            self._design, self._integrated = np.concatenate([constant, X], axis=1), independent(pulses)
            self.whole = self._integrated.shape == pulses.shape
        self._series = DifferencedSeries(self._orders, w, X[:, :0], self._integrated)

    @staticmethod
    def of(terms: Terms, y: Floats, X: Floats) -> "Shortcut | None":
        found = differenced(terms.differences, y, X if len(X) == len(y) else np.zeros((len(y), 0)))
        return None if found is None else Shortcut(terms, *found)

    def _residuals(self, params: Params) -> Floats:
        return self._w - self._design @ [params[name] for name in self._terms.linear]

    def __call__(self, params: Params) -> Likelihood:
        if self._terms.linear:
            self._series.W[:, 0] = self._residuals(params)
        return self._series.likelihood([params[name] for name in self._names], params["variance"])

    def best(self, starts: Sequence[Params], fixed: Params) -> Peak | None:
        """The highest peak that the starts lead to; None if there is none, or the climbs do not apply."""
        if not self._names or "variance" in fixed or not fixed.keys().isdisjoint(self._names):
            return None
        if (regression := self._regression(starts[0], fixed)) is None:
            return None
        points = np.array([_to_climb(self._orders, tuple([start[name] for name in self._names])) for start in starts])
        heights = regression.series.climb(points).tolist()
        peaks = [height for height in heights if math.isfinite(height)]
        if not peaks:
            return None
        surface = _Profile(regression.series, self._names, self._orders, points[heights.index(max(peaks))].tolist())
        point = surface.summit()
        if not math.isfinite(point.value):
            return None
        for step in _DIFFERENCES:
            surface.far = step
            finish(surface, point)
            problem = point.problem()
            if not problem:
                break
        accurate = _amplification(self._orders, point.x.tolist(), len(self._w)) < _ACCURATE
        return Peak(_optimum(self._names, regression, point, problem, peaks), accurate)

    def _regression(self, start: Params, fixed: Params) -> "_Regression | None":
        """None if the columns are collinear."""
        linear = self._terms.linear
        free = [j for j, name in enumerate(linear) if name not in fixed]
        if not free:
            if linear:
                self._series.W[:, 0] = self._residuals(start)
            return _Regression(self._series, start, [], np.empty((0, 0)))
        basis, root = np.linalg.qr(self._design[:, free])  # It keeps the digits that sums of squares would lose.
        if not (np.abs(root.diagonal()) > 1e-10 * np.abs(root).max(axis=0)).all():
            return None
        if self._integrated.size and first_dependent(np.hstack([self._integrated, basis])) is not None:
            return None
        series = DifferencedSeries(self._orders, self._residuals(start), basis, self._integrated)
        return _Regression(series, start, [linear[j] for j in free], np.linalg.inv(root))


class _Regression(NamedTuple):
    """The residuals at `start`, to be regressed on orthonormal columns."""

    series: DifferencedSeries
    start: Params
    names: list[str]  # Of the free linear parameters,
    changes: Floats  # and how they change with the coefficients of those columns.


class _Profile(Surface):
    """The likelihood at the best variance and regression, over the partial autocorrelations of each polynomial."""

    def __init__(
        self, series: DifferencedSeries, names: tuple[str, ...], orders: tuple[int, ...], climbed: list[float]
    ) -> None:
        partials, persistent = _from_climb(orders, climbed)
        start = dict(zip(names, partials, strict=True))
        space = Space(_partial_parameters(names), (), start, start, {})
        super().__init__(space, lambda params: -self(np.arctanh(list(params.values()))), noisy=persistent)
        self._series = series
        # An AR(1) coefficient has variance (1 - phi^2) / n.
        self._units = [min(1 / math.sqrt(series.terms * (1 - partial**2)), 1.0) for partial in partials]

    def __call__(self, x: Floats) -> float:
        return float(self._series.profile(x[None])[0, -1])

    def many(self, points: Floats) -> Floats:
        return self._series.profile(points)[:, -1]

    def summit(self) -> Summit:
        x, k = self.space.start, len(self._units)
        return Summit(x, self(x), np.array(self._units), list(range(k)), np.zeros(k), np.ones(k), np.eye(k))


def _optimum(
    names: tuple[str, ...], regression: _Regression, point: Summit, problem: str, peaks: list[float]
) -> Optimum:
    """Along the profile's directions the regression and the variance keep to their best values. So those directions
    are uncorrelated with the ones in which these move alone, where the curvature has a closed form."""
    series, start, linear, changes = regression
    k, r, moves = len(names), len(linear), point.steps(STEP / 2)
    rows = series.profile(np.concatenate([point.x - moves, point.x + moves, point.x[None]]))[:, :-1]
    top, alone = rows[-1], np.zeros((r + 1, k + r + 1))
    alone[r, -1] = top[-1] * math.sqrt(2 / series.terms) * STEP / 2
    if linear:
        series.likelihood(top[:k], 1.0)
        alone[:r, k:-1] = (changes @ series.regression_root()).T * math.sqrt(top[-1]) * STEP / 2
        rows[:, k:-1] = rows[:, k:-1] @ changes.T + [start[name] for name in linear]
    free = [*names, *linear, "variance"]
    table = np.concatenate([rows[: len(moves)], top - alone, rows[len(moves) : -1], top + alone, top[None]])
    *near, params = (start | dict(zip(free, row, strict=True)) for row in table.tolist())

    size, (inverse, flat) = len(moves) + r + 1, point.covariance()
    slopes, whole, loose = np.zeros(size), np.eye(size), np.zeros((size, flat.shape[1]))
    slopes[: len(moves)], whole[: len(moves), : len(moves)], loose[: len(moves)] = -point.gradient, inverse, flat
    at_bound = tuple(name for i, name in enumerate(names) if i not in point.moving)
    neighbours = list(zip(near[:size], near[size:], strict=True))
    return Optimum(params, free, at_bound, problem, peaks, neighbours, slopes * STEP, whole / STEP**2, loose)


def _groups(orders: tuple[int, ...], values: Sequence[float]) -> list[tuple[bool, list[float]]]:
    """For each polynomial that the model has: whether it is an autoregression, and its share of `values`."""
    ends = list(itertools.accumulate(orders[:4], initial=0))
    return [(i % 2 == 0, list(values[ends[i] : ends[i + 1]])) for i in range(4) if orders[i]]


@lru_cache(256)  # Most starts are the same in every fit.
def _to_climb(orders: tuple[int, ...], coefficients: tuple[float, ...]) -> list[float]:
    """The coordinates of `climb_arima`. They are NaN for a start that is not stationary and invertible."""
    point: list[float] = []
    for autoregressive, values in _groups(orders, coefficients):
        partials = to_partials(values if autoregressive else [-value for value in values])
        if partials is None:
            point += [math.nan] * len(values)
        elif autoregressive:
            point += [min(max(math.atanh(partial), -FARTHEST), FARTHEST) for partial in partials]
        else:
            point += values
    return point


def _from_climb(orders: tuple[int, ...], point: list[float]) -> tuple[list[float], bool]:
    """The partial autocorrelations there; and whether an autoregressive root is so near 1 that the likelihood is only
    smooth to fewer digits."""
    partials, persistent = list[float](), False
    for autoregressive, values in _groups(orders, point):
        if autoregressive:
            partials += map(math.tanh, values)
            persistent = persistent or max(map(abs, values)) > PERSISTENT
        else:
            phi = [-value for value in invertible(values)]
            partials += to_partials(phi) or to_partials(shrunk(phi)) or []  # Rounding can leave a double root on 1.
    return partials, persistent


def _amplification(orders: tuple[int, ...], x: list[float], n: int) -> float:
    """Roughly the condition number of the series' covariance matrix, at a point of the profile."""
    product = 1.0
    for autoregressive, values in _groups(orders, x):
        for value in values:
            factor = math.cosh(min(abs(value), 20)) ** 2  # 1 / (1 - partial^2)
            product *= factor if autoregressive else min(factor, n * n)
    return product


@lru_cache(64)
def _partial_parameters(names: tuple[str, ...]) -> list[Parameter]:
    return [Parameter(name, lower=-1, upper=1) for name in names]
