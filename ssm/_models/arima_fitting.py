"""The fast search for an ARIMA model: compiled climbs from every start, and a likelihood with no state space."""

import itertools
import math
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ssm._core.parameters import Parameter, Params
from ssm._engines.kalman.arima import (
    DifferencedSeries,
    Prepared,
    chart_of,
    first_dependent,
    free_chart,
    independent,
    prepared,
)
from ssm._engines.kalman.outcome import Likelihood
from ssm._inference.likelihood.maximise import STEP, Optimum
from ssm._inference.likelihood.search import Summit, Surface, finish
from ssm._inference.likelihood.space import Space
from ssm._models.arima_starts import Names
from ssm._models.arima_walls import Walls
from ssm._models.polynomials import invertible, shrunk, to_partials
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.arima import AR, SEASONAL_AR
from ssm_kernels.gaussian.arima_chart import WALLED, WHOLE, Chart
from ssm_kernels.gaussian.arima_search import FARTHEST, PERSISTENT

# Steps for the slopes and the Hessian, in standard errors. Where roots cancel on the unit circle the peak is a level
# ridge, and a step must be neither so long that it leaves the ridge nor so short that it meets rounding errors.
_DIFFERENCES = 0.01, 0.005, 0.0025
_ACCURATE = 1e5  # An amplification of rounding errors that leaves the log-likelihood right to about 1e-9.
_BARRED = 0.5  # How much of a peak's height the barrier at a wall may hide.
_SLIDES = 4


class Terms(NamedTuple):
    """The parameters of a model, by their part in it."""

    polynomials: Names  # With every lag up to the last.
    period: int
    differences: Floats
    linear: list[str]  # The mean, if there is one, and then any coefficients that are not states.
    skipped: Params  # Zero for each lag that the model leaves out.

    @property
    def orders(self) -> tuple[int, ...]:
        return *map(len, self.polynomials.values()), self.period

    def prepared(self, y: Floats, X: Floats) -> Prepared | None:
        p, q, P, Q, s = self.orders
        return prepared(
            self.differences, y, X if len(X) == len(y) else np.zeros((len(y), 0)), max(p + s * P, q + s * Q)
        )


class Peak(NamedTuple):
    optimum: Optimum
    accurate: bool  # Whether the roots are far enough from the unit circle for the shortcut to keep its digits.


class Shortcut:
    """The likelihood as a function of the parameters. It is that of the differenced series if `whole`, and otherwise
    differs from that by a constant."""

    def __init__(self, terms: Terms, columns: Prepared) -> None:
        self._w, constant, X, pulses, self._levels = columns
        self._terms, self._orders = terms, terms.orders
        self._names = tuple(name for names in terms.polynomials.values() for name in names)
        constant = constant[:, : terms.linear.count("mean")]
        if X.size and len(terms.linear) == constant.shape[1]:  # The coefficients are diffuse states.
            self._design, self._integrated, self.whole = constant, independent(np.hstack([X, pulses])), False
        else:
            self._design, self._integrated = np.concatenate([constant, X], axis=1), independent(pulses)
            self.whole = self._integrated.shape == pulses.shape
        self._series = DifferencedSeries(self._orders, self._w, X[:, :0], self._integrated, self._levels)

    @staticmethod
    def of(terms: Terms, y: Floats, X: Floats) -> "Shortcut | None":
        columns = terms.prepared(y, X)
        return None if columns is None else Shortcut(terms, columns)

    def _residuals(self, params: Params) -> Floats:
        return self._w - self._design @ [params[name] for name in self._terms.linear]

    def _coefficients(self, params: Params) -> list[float]:
        return [params.get(name, 0.0) for name in self._names]

    def __call__(self, params: Params) -> Likelihood:
        if self._terms.linear:
            self._series.W[:, 0] = self._residuals(params)
        return self._series.likelihood(self._coefficients(params), params["variance"])

    def best(self, starts: Sequence[Params], fixed: Params) -> Peak | None:
        """The highest peak that the starts lead to; None if there is none, or the climbs do not apply."""
        if (regression := self._regression(starts[0], fixed)) is None:
            return None
        series, held = regression.series, self._terms.skipped | fixed
        series.chart = free_chart(self._orders)
        if held:
            series.chart = chart_of(self._orders, [held.get(name, math.nan) for name in (*self._names, "variance")])
        points = climb_points(self._orders, series.chart, map(self._coefficients, starts))
        heights = series.climb(points).tolist()
        peaks = [height for height in heights if math.isfinite(height)]
        if not peaks:
            return None
        free = tuple(name for name in self._names if name not in held)
        surface = _Profile(series, free, self._orders, _highest(series, self._orders, points, heights))
        point = surface.summit()
        if not math.isfinite(point.value):
            return None
        problem = ""
        for step in _DIFFERENCES if free else ():
            surface.far = step
            finish(surface, point)
            problem = point.problem()
            if not problem:
                break
        optimum = _optimum(free, regression, point, problem, peaks)
        accurate = _amplification(self._orders, self._coefficients(optimum.params), len(self._w)) < _ACCURATE
        return Peak(optimum, accurate)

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
        series = DifferencedSeries(self._orders, self._residuals(start), basis, self._integrated, self._levels)
        return _Regression(series, start, [linear[j] for j in free], np.linalg.inv(root))


class _Regression(NamedTuple):
    """The residuals at `start`, to be regressed on orthonormal columns."""

    series: DifferencedSeries
    start: Params
    names: list[str]  # Of the free linear parameters,
    changes: Floats  # and how they change with the coefficients of those columns.


class _Profile(Surface):
    """The likelihood at the best variance and regression, over the partial autocorrelations of each polynomial, or
    over its free coefficients if it is partly held."""

    def __init__(self, series: DifferencedSeries, names: tuple[str, ...], orders: tuple[int, ...], x: Floats) -> None:
        _, _, groups, modes = series.chart
        whole = tuple(modes[group] == WHOLE for group in groups.tolist())
        values = [math.tanh(value) if partial else value for value, partial in zip(x.tolist(), whole, strict=True)]
        start = dict(zip(names, values, strict=True))
        # With an autoregressive root near 1 the likelihood is only smooth to fewer digits.
        persistent = any(abs(x[i]) > PERSISTENT for i in range(len(x)) if whole[i] and groups[i] in (AR, SEASONAL_AR))
        space = Space(_coordinates(names, whole), (), start, start, {})
        super().__init__(space, lambda params: -self(space.locate(params)), noisy=persistent)
        self._series, self._walls = series, Walls(orders, series.chart)
        # An AR(1) coefficient has variance (1 - phi^2) / n.
        shares = [1 - value**2 if partial else 1 for value, partial in zip(values, whole, strict=True)]
        self._units = [1 / math.sqrt(max(series.terms * share, 1)) for share in shares]

    def __call__(self, x: Floats) -> float:
        return float(self.many(x[None])[0])

    def many(self, points: Floats) -> Floats:
        values = self._series.profile(points)[:, -1]
        if self._walls:
            values[[not self._walls.allow(x) for x in points]] = math.inf
        return values

    def summit(self) -> Summit:
        x = self.space.start
        touching = self._walls.touching(x) if self._walls else []
        moving = [i for i in range(len(x)) if i not in touching]
        k = len(moving)
        return Summit(x, self(x), np.array(self._units), moving, np.zeros(k), np.ones(k), np.eye(k))


def _highest(series: DifferencedSeries, orders: tuple[int, ...], ends: Floats, heights: list[float]) -> Floats:
    """The best of the climbs' ends, as a point of the profile."""
    walls, top = Walls(orders, series.chart), max(filter(math.isfinite, heights))
    if not walls:
        return from_climb(series.chart, ends[heights.index(top)].tolist())

    def many(points: Floats) -> Floats:
        return series.profile(points)[:, -1]

    distinct = {round(height, 3): end for height, end in zip(heights, ends, strict=True) if height > top - _BARRED}
    near = [from_climb(series.chart, distinct[height].tolist()) for height in sorted(distinct)[-_SLIDES:]]
    peaks = np.array([walls.slide(many, x, 1 / math.sqrt(series.terms)) for x in near])
    return np.asarray(peaks[many(peaks).argmin()])


def _optimum(
    names: tuple[str, ...], regression: _Regression, point: Summit, problem: str, peaks: list[float]
) -> Optimum:
    """Along the profile's directions the regression and the variance keep to their best values. So those directions
    are uncorrelated with the ones in which these move alone, where the curvature has a closed form."""
    series, start, linear, changes = regression
    held, places, _, _ = series.chart
    k, r, moves = len(held) - 1, len(linear), point.steps(STEP / 2)
    rows = series.profile(np.concatenate([point.x - moves, point.x + moves, point.x[None]]))[:, :-1]
    top, alone = rows[-1], np.zeros((r + 1, k + r + 1))
    alone[r, -1] = top[-1] * math.sqrt(2 / series.terms) * STEP / 2
    if linear:
        series.likelihood(top[:k], 1.0)
        alone[:r, k:-1] = (changes @ series.regression_root()).T * math.sqrt(top[-1]) * STEP / 2
        rows[:, k:-1] = rows[:, k:-1] @ changes.T + [start[name] for name in linear]
    free = [*names, *linear, "variance"] if math.isnan(held[-1]) else [*names, *linear]
    alone, columns = alone[: len(free) - len(names)], [*places.tolist(), *range(k, k + len(free) - len(names))]
    table = np.concatenate([rows[: len(moves)], top - alone, rows[len(moves) : -1], top + alone, top[None]])
    *near, params = (start | dict(zip(free, row, strict=True)) for row in table[:, columns].tolist())

    size, (inverse, flat) = len(moves) + len(alone), point.covariance()
    slopes, whole, loose = np.zeros(size), np.eye(size), np.zeros((size, flat.shape[1]))
    slopes[: len(moves)], whole[: len(moves), : len(moves)], loose[: len(moves)] = -point.gradient, inverse, flat
    at_bound = tuple(name for i, name in enumerate(names) if i not in point.moving)
    neighbours = list(zip(near[:size], near[size:], strict=True))
    return Optimum(params, free, at_bound, problem, peaks, neighbours, slopes * STEP, whole / STEP**2, loose)


def split(sizes: Sequence[int], values: Sequence[float]) -> list[list[float]]:
    """Each of the four polynomials' share of `values`."""
    ends = list(itertools.accumulate(sizes[:4], initial=0))
    return [list(values[ends[group] : ends[group + 1]]) for group in range(4)]


def _partials(group: int, coefficients: list[float]) -> list[float] | None:
    return to_partials(coefficients if group in (AR, SEASONAL_AR) else [-value for value in coefficients])


def climb_points(orders: tuple[int, ...], chart: Chart, starts: Iterable[Sequence[float]]) -> Floats:
    """From rows of coefficients to the coordinates of `climb_arima`."""
    _, places, _, modes = chart
    kinds = tuple(modes.tolist())
    return np.array([_to_climb(orders, kinds, tuple(start)) for start in starts]).take(places, axis=1)


@lru_cache(1024)  # Most starts are the same in every fit.
def _to_climb(orders: tuple[int, ...], modes: tuple[int, ...], coefficients: tuple[float, ...]) -> list[float]:
    """NaN for a polynomial that is not stationary or invertible."""
    point: list[float] = []
    for group, values in enumerate(split(orders, coefficients)):
        if (partials := _partials(group, values)) is None:
            point += [math.nan] * len(values)
        elif group in (AR, SEASONAL_AR) and modes[group] == WHOLE:
            point += [min(max(math.atanh(partial), -FARTHEST), FARTHEST) for partial in partials]
        else:
            point += values
    return point


def from_climb(chart: Chart, point: list[float]) -> Floats:
    """To the coordinates of `arima_profile`."""
    groups, modes, x = chart[2].tolist(), chart[3].tolist(), list[float]()
    for group, values in enumerate(split([groups.count(group) for group in range(4)], point)):
        if group in (AR, SEASONAL_AR) or modes[group] == WALLED or not values:
            x += values
        else:
            phi = [-value for value in invertible(values)]
            partials = to_partials(phi) or to_partials(shrunk(phi)) or []  # Rounding can leave a double root on 1.
            x += map(math.atanh, partials)
    return np.array(x)


def _amplification(orders: tuple[int, ...], coefficients: list[float], n: int) -> float:
    """Roughly the condition number of the series' covariance matrix."""
    product = 1.0
    for group, values in enumerate(split(orders, coefficients)):
        if (partials := _partials(group, values)) is None:
            return math.inf
        for partial in partials:
            factor = 1 / ((1 - partial) * (1 + partial))
            product *= factor if group in (AR, SEASONAL_AR) else min(factor, n * n)
    return product


@lru_cache(256)
def _coordinates(names: tuple[str, ...], partial: tuple[bool, ...]) -> list[Parameter]:
    pairs = zip(names, partial, strict=True)
    return [Parameter(name, lower=-1, upper=1) if bounded else Parameter(name) for name, bounded in pairs]
