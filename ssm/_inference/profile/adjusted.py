"""The Monte Carlo adjusted profile (Ionides, Breto, Park, Smith and King 2017), for searches that are noisy.

A local quadratic regression smooths the points. Near its peak, l(x) = c + b x - a x^2. The noise gives the peak's
place, b / 2a, a variance se^2 by the delta method, beside its statistical variance of 1 / 2a. The interval is where
the smooth curve is within chi^2 (1/2 + a se^2) of its peak.

All this is on a scale x on which the profile is nearer a parabola: the parameter itself, or close to a bound the
logarithm of the distance from it.
"""

import itertools
import math
from collections import Counter
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ssm._core.parameters import Params
from ssm._inference.profile.curve import Curve, End, chi_square
from ssm._inference.profile.ridge import Job, Point, Ridge
from ssm_kernels.compile import Floats

_FIRST, _BATCH, _POINTS = 6, 12, 36  # In the first round, at most in any, and at the end within the window.
_SPANS = 0.75, 0.5, 0.3  # Shares of the points behind each local regression. The first is that of the paper.
_MISFIT = 1.5  # Times the noise: residuals that show a regression to be too wide.
_FEWEST = 8  # With fewer there is no telling the curve from the noise.
_DEPTH = 2.2  # Times the plain cutoff: how far down the window goes.
_FARTHEST = 100.0  # Times the parameter's size. Noisy searches cannot follow a ridge much further.
_ROUNDS = 30


class _Scale:
    """x = g(value - lower) - g(upper - value), where g(d) = log(d + offset) and an infinite bound has no term."""

    def __init__(self, bounds: tuple[float, float], offset: float) -> None:
        self._lower, self._upper = bounds[0] - offset, bounds[1] + offset

    def x(self, value: Floats) -> Floats:
        if math.isinf(self._upper):
            return value if math.isinf(self._lower) else np.log(value - self._lower)
        return (0.0 if math.isinf(self._lower) else np.log(value - self._lower)) - np.log(self._upper - value)

    def value(self, x: Floats) -> Floats:
        if math.isinf(self._upper):
            return x if math.isinf(self._lower) else self._lower + np.exp(x)
        if math.isinf(self._lower):
            return self._upper - np.exp(-x)
        return self._lower + (self._upper - self._lower) / (1 + np.exp(-x))


class Smooth(NamedTuple):
    x: Floats  # A fine grid over the window,
    loglik: Floats  # and the smooth curve on it.
    noise: float  # The standard deviation of the points about the curve.
    widening: float = 0.0  # a se^2
    # A flat profile, or one that peaks on a bound, has no parabola. The error of its peak's height is allowed instead.
    allowance: float = 0.0

    def drop(self, level: float) -> float:
        """From the peak to the cutoff."""
        return chi_square(level) * (0.5 + self.widening) + self.allowance


def _local(x: Floats, y: Floats, at: float, span: float) -> tuple[Floats, Floats, float]:
    """The regression of y on 1, x - at and its square, with tricube weights: its coefficients, their covariance, and
    the variance of the noise."""
    distance = np.abs(x - at)
    radius = 1.001 * np.sort(distance)[min(max(math.ceil(span * len(x)), _FEWEST), len(x)) - 1]
    weights = np.maximum(1 - (distance / radius) ** 3, 0) ** 3
    units = radius ** np.arange(3)
    design = np.vander(x - at, 3, increasing=True) / units
    solver = np.linalg.pinv(design * np.sqrt(weights)[:, None]) * np.sqrt(weights)
    residuals, leftover = y - design @ solver @ y, np.eye(len(x)) - design @ solver
    variance = float(weights @ residuals**2 / (weights @ (leftover**2).sum(axis=1)))
    return solver @ y / units, variance * (solver @ solver.T) / np.outer(units, units), variance


def _scatter(x: Floats, y: Floats) -> float:
    """The standard deviation of the noise, from how far each point is off the cubic through its four neighbours. It
    is a median, so a cliff does not count."""
    misses = []
    for i in range(2, len(x) - 2):
        others = [i - 2, i - 1, i + 1, i + 2]
        weights = np.linalg.pinv(np.vander((x[others] - x[i]) / np.ptp(x[others]), 4, increasing=True))[0]
        misses.append(abs(y[i] - weights @ y[others]) / math.sqrt(1 + weights @ weights))
    return float(np.median(misses)) / NormalDist().inv_cdf(0.75)


def smoothed(x: Floats, y: Floats, error: float) -> Smooth:
    """x is in order, without repeats. `error` is that of one likelihood, to which the searches add their own.

    At each place the regression is the widest that fits within the noise. None does beside a cliff, as where another
    parameter meets its bound; but the noise matters little there, and the points themselves serve.
    """
    from scipy.interpolate import PchipInterpolator

    noise = max(_scatter(x, y), error)

    def widest(at: float) -> tuple[Floats, Floats, float] | None:
        fits = (_local(x, y, at, span) for span in _SPANS)
        return next((fit for fit in fits if fit[2] < (_MISFIT * noise) ** 2), None)

    grid = np.interp(np.linspace(0, len(x) - 1, 4 * len(x) - 3), np.arange(len(x)), x)
    fits, raw = [widest(at) for at in grid], PchipInterpolator(x, y)(grid)
    curve = np.array([height if fit is None else fit[0][0] for fit, height in zip(fits, raw, strict=True)])
    if (peak := fits[curve.argmax()]) is None:
        return Smooth(grid, curve, noise, allowance=noise)
    (_, b, minus_a), cov, _ = peak
    a = -minus_a
    if a > 2 * math.sqrt(cov[2, 2]) and 0 < curve.argmax() < len(grid) - 1:
        slopes = np.array([0, 1 / (2 * a), b / (2 * a * a)])
        return Smooth(grid, curve, noise, widening=float(a * slopes @ cov @ slopes))
    return Smooth(grid, curve, noise, allowance=math.sqrt(cov[0, 0]))


def _gap(one: Point, other: Point) -> float:
    """A difference between two points that their noise does not explain."""
    return 0.5 + 3 * math.sqrt(2) * min(one.loglik_se, other.loglik_se)


class Adjusted(Curve):
    def __init__(
        self, ridge: Ridge, level: float, values: list[float] | None, loglik: float, error: float, seed: int
    ) -> None:
        """`error` is the Monte Carlo error of `loglik`."""
        super().__init__(ridge, level, values, loglik)
        self._error, self._rng, self._rounds = error, np.random.default_rng(seed), 0
        self._centre = ridge.estimate[ridge.name]
        # From an estimate on its bound the profile may fall steeply at first, and the step is only a guess.
        self._scale = _Scale(ridge.bounds, ridge.step / 20 if self._centre in ridge.limits else ridge.step)
        farthest = _FARTHEST * max(abs(self._centre), abs(ridge.typical[ridge.name]), ridge.step)
        self._limits = max(ridge.limits[0], self._centre - farthest), min(ridge.limits[1], self._centre + farthest)
        self._depth = max(_DEPTH * chi_square(level) / 2, 3.0)
        self._cached: tuple[int, Smooth | None] = 0, None

    def points(self) -> list[Point]:
        """A second search replaces the first only if it is clearly higher: the best of two is high by luck."""
        standing: list[Point] = []
        for point in sorted(self.done, key=lambda point: point.value):
            if not standing or point.value != standing[-1].value or self.values is not None:
                standing.append(point)
            elif point.loglik > standing[-1].loglik + _gap(point, standing[-1]):
                standing[-1] = point
        return standing

    def _window(self) -> tuple[list[Point], list[Point]]:
        """The points that are high enough to matter, with any between them; and the same with the next on each side."""
        points = self.points()
        heights = np.array([point.loglik for point in points])
        finite = np.sort(heights[np.isfinite(heights)])
        if not len(finite):
            return [], points
        errors = [point.loglik_se for point in points if point.loglik > finite[-1] - self._depth]
        high = np.flatnonzero(heights > finite[-1] - self._depth - 2 * float(np.median(errors)))
        return points[high[0] : high[-1] + 1], points[max(high[0] - 1, 0) : high[-1] + 2]

    def wanted(self) -> list[Job]:
        self._rounds += 1
        if self.values is not None:
            values = self.values if self._rounds == 1 else []
        elif self._rounds == 1:
            reach = 1.3 * self.ridge.step  # No further, as a ridge may bend away from the starts.
            first, last = np.clip([self._centre - reach, self._centre + reach], *self._limits).tolist()
            values = self._spaced(first, last, _FIRST)
        else:
            values = (
                (self._further() or self._retries() or self._between() or self._at_cliffs())
                if self._rounds <= _ROUNDS
                else []
            )
        return [Job(value, (self._start(value),), seed=int(self._rng.integers(2**31))) for value in values]

    def _spaced(self, first: float, last: float, count: int) -> list[float]:
        low, high = self._scale.x(np.array([first, last]))
        inner = self._scale.value(np.linspace(low, high, count)[1:-1])
        return [first, *inner.tolist(), last]

    def _further(self) -> list[float]:
        """On each side where the profile has not yet fallen far enough."""
        inner, wider = self._window()
        if not inner:
            return []
        x = self._scale.x(np.array([inner[0].value, inner[-1].value, wider[0].value, wider[-1].value]))
        width, values = float(x[3] - x[2]), list[float]()
        for end, side in (0, -1), (-1, 1):
            limit = self._limits[end]
            if inner[end] is wider[end] and inner[end].value != limit:
                target = x[end] + side * width * (0.35 if self._rounds < 6 else 1)
                beyond = side * (target - self._scale.x(np.array(limit))) >= 0
                values += self._spaced(inner[end].value, limit if beyond else float(self._scale.value(target)), 3)[1:]
        return values

    def _between(self) -> list[float]:
        """In the widest gaps of the window, until it has enough points."""
        inner, wider = self._window()
        x, new = self._scale.x(np.array([point.value for point in wider])).tolist(), []
        for _ in range(min(_POINTS - len(inner), _BATCH) if inner and len(x) > 1 else 0):
            i = int(np.diff(x).argmax())
            new.append((x[i] + x[i + 1]) / 2)
            x.insert(i + 1, new[-1])
        return self._scale.value(np.array(new)).tolist()

    def _at_cliffs(self) -> list[float]:
        """Between two points on either side of the cutoff, if they differ too much to tell where it is crossed."""
        wider, cutoff, middles = self._window()[1], self.cutoff(self.level), []
        x = self._scale.x(np.array([point.value for point in wider]))
        for i, pair in enumerate(itertools.pairwise(wider)):
            low, high = sorted(pair, key=lambda point: point.loglik)
            steep = high.loglik - low.loglik > 2 * _gap(low, high)
            if low.loglik < cutoff < high.loglik and steep and x[i + 1] - x[i] > 2e-3 * (x[-1] - x[0]):
                middles.append((x[i] + x[i + 1]) / 2)
        return self._scale.value(np.array(middles)).tolist()

    def _retries(self) -> list[float]:
        """Once more, where a search seems to have lost the ridge: at a dip, or a cliff at the end of the window."""
        (inner, wider), values = self._window(), []
        tries = Counter(point.value for point in self.done)
        for i, point in enumerate(wider if len(wider) > 2 else []):
            beside = [other for other in wider[max(i - 1, 0) : i + 2] if other is not point]
            lowest = min(beside, key=lambda other: other.loglik)
            slack = _gap(lowest, point) + (self._depth if len(beside) == 1 else 0)
            if inner and point.loglik < lowest.loglik - slack and tries[point.value] == 1:
                values.append(point.value)
        return values

    def _start(self, value: float) -> Params:
        """On a line through the nearest points; or at first, where the fit's covariance puts the ridge.

        Ridges tend to be straighter in the logarithms of the distances from bounds, as when only a product matters.
        """
        ridge = self.ridge
        others = [point for point in self._window()[0] if math.isfinite(point.loglik) and point.value != value]
        if len(others) < 3:
            return ridge.along(ridge.estimate, ridge.slopes, value)
        nearest = sorted(others, key=lambda point: abs(point.value - value))[:4]
        x = self._scale.x(np.array([point.value for point in nearest])) - self._scale.x(np.array(value))
        weights = np.linalg.pinv(np.vander(x / np.abs(x).max(), 2, increasing=True))[0]
        start = dict(nearest[0].params)
        for name, (lower, upper) in ridge.ranges.items():
            path = np.array([point.params[name] for point in nearest])
            scale = _Scale((lower, upper), 0.01 * float(np.minimum(path - lower, upper - path).max()))
            with np.errstate(all="ignore"):
                guess = float(scale.value(weights @ scale.x(path)))
            if lower < guess < upper:
                start[name] = guess
        return start | ridge.fixed | {ridge.name: value}

    def _smooth(self) -> Smooth | None:
        if self._cached[0] != len(self.done):
            used, smooth = [point for point in self._window()[1] if math.isfinite(point.loglik)], None
            values, which = np.unique([point.value for point in used], return_inverse=True)
            if len(values) >= _FEWEST:
                heights = np.bincount(which, [point.loglik for point in used]) / np.bincount(which)
                smooth = smoothed(self._scale.x(values), heights, float(np.median([point.loglik_se for point in used])))
            self._cached = len(self.done), smooth
        return self._cached[1]

    def cutoff(self, level: float) -> float:
        if (smooth := self._smooth()) is None:
            return math.nan
        return float(smooth.loglik.max()) - smooth.drop(level)

    def end(self, side: int, level: float) -> End:
        if (smooth := self._smooth()) is None:
            return End(math.nan)
        x, margin = smooth.x[::side], (smooth.loglik - self.cutoff(level))[::side]
        i = int(np.flatnonzero(margin >= 0)[-1])
        if i < len(x) - 1:
            return End(float(self._scale.value(x[i] + (x[i + 1] - x[i]) * margin[i] / (margin[i] - margin[i + 1]))))
        inner, wider = (points[-1 if side > 0 else 0] for points in self._window())
        bound, limit = self.ridge.bounds[side > 0], self._limits[side > 0]
        if math.isfinite(bound) and (inner.value == limit or (wider.value == limit and self.values is None)):
            return End(bound, "the parameter's bound")
        if inner.value == limit:
            return End(bound, f"the profile is still above the cutoff at {limit:.3g}")
        if inner is not wider and self.values is None and level <= self.level:
            return End(wider.value, "the profile drops at once there")
        return End(math.nan)

    def line(self) -> tuple[Floats, Floats]:
        smooth = self._smooth()
        return (np.zeros(0), np.zeros(0)) if smooth is None else (self._scale.value(smooth.x), smooth.loglik)

    def higher(self) -> Point | None:
        """The best point is high by luck as well, so the smooth curve must be above the fit too."""
        if (smooth := self._smooth()) is None:
            return None
        margin = max(3 * math.hypot(self._error, smooth.noise / 2), 0.25)
        return max(self.done, key=lambda point: point.loglik) if smooth.loglik.max() > self.loglik + margin else None

    def notes(self) -> list[str]:
        if (smooth := self._smooth()) is None:
            return []
        plain = chi_square(self.level) / 2
        return [
            f"The profile is smoothed and adjusted for Monte Carlo error: its points scatter by {smooth.noise:.2g}, "
            f"which moves the cutoff from {plain:.2f} to {smooth.drop(self.level):.2f} below the peak."
        ]

    def doubts(self) -> list[str]:
        if (smooth := self._smooth()) is None:
            return [f"too few points lie near the peak to smooth them; expected at least {_FEWEST}"]
        if smooth.noise > 1:
            return [
                f"the points of the profile scatter by {smooth.noise:.2g}, so its interval is rough; expected a fit "
                "with more particles"
            ]
        return []
