"""The profile of a smooth likelihood, traced outwards from the estimate (Bates and Watts 1988, chapter 6).

The root z = sqrt(2 (maximum - profile)) is nearly a straight line on each side, so steps are taken and ends are
interpolated in it. Each search starts from its neighbour, and so follows one local maximum of the other parameters.
The model's own starts are therefore tried at the ends and far beyond them, and anything higher is followed in turn.
"""

import itertools
import math

import numpy as np

from ssm._inference.profile.curve import Curve, End, chi_square
from ssm._inference.profile.ridge import Job, Point, Ridge
from ssm_kernels.compile import Floats

_STRIDE = 0.6  # The rise in z that a step aims at.
_BEYOND = 0.65  # How far the curve goes on past the cutoff, in z: from 95% to 99%.
_CLOSE = 2e-4  # In z: how near the cutoff a point must be for the end to be interpolated.
_FARTHEST = 1e6  # Times the parameter's size. A profile that has not fallen by then is taken never to.
_MOST = 300  # Searches.


class Traced(Curve):
    """`inflation` multiplies the cutoff: a quasi-likelihood ratio is a multiple of a chi-square."""

    def __init__(self, ridge: Ridge, level: float, values: list[float] | None, loglik: float, inflation: float) -> None:
        super().__init__(ridge, level, values, loglik)
        self._inflation, self._origin = inflation, ridge.top()
        self._gain = 1e-2 if ridge.method.noisy else 1e-3  # The least that makes one point higher than another.
        self._critical = math.sqrt(chi_square(level))
        self._reach = self._critical + _BEYOND
        self._farthest = _FARTHEST * max(abs(self._origin.value), abs(ridge.typical[ridge.name]), ridge.step)
        self._branches = itertools.count(1)
        self._scouted = False
        self.done.append(self._origin)

    def points(self) -> list[Point]:
        best: dict[float, Point] = {}
        for point in self.done:
            if point.value not in best or point.loglik > best[point.value].loglik + self._gain / 10:
                best[point.value] = point
        # A simulated fit may report a better estimate of the likelihood than that of the surface which it climbed.
        shift = self.loglik - self._origin.loglik
        return [best[value]._replace(loglik=best[value].loglik + shift) for value in sorted(best)]

    def wanted(self) -> list[Job]:
        if len(self.done) >= _MOST:
            return []
        if self.values is not None:
            stages = [self._given, self._climbs, self._retries]
        else:
            stages = [self._climbs, self._retries, self._steps, self._checks]
        for stage in stages:
            if jobs := stage():
                return jobs
        return []

    # The curve as it stands.

    def _peak(self, points: list[Point]) -> Point:
        """The estimate, unless another is clearly higher."""
        best = max(points, key=lambda point: point.loglik)
        if best.loglik > self.loglik + self._gain:
            return best
        return next(point for point in points if point.value == self._origin.value)

    def _outwards(self, side: int) -> tuple[list[Point], list[float]]:
        """The points from the peak to one side, and z at each."""
        points = self.points()
        peak = self._peak(points)
        points = points[points.index(peak) :: side]
        return points, [math.sqrt(2 * max(peak.loglik - point.loglik, 0) / self._inflation) for point in points]

    def _touching(self, inner: Point, outer: Point) -> bool:
        """Whether there is no use in a point between them."""
        room = min(abs(inner.value - each) for each in (*self.ridge.bounds, self._origin.value))
        return abs(outer.value - inner.value) <= max(1e-6 * room, 1e-12 * self.ridge.step, 1e-14 * abs(inner.value))

    def _crossing(self, points: list[Point], z: list[float], i: int, critical: float) -> float:
        """Where z reaches `critical`, between points i - 1 and i."""
        from scipy.interpolate import PchipInterpolator
        from scipy.optimize import brentq

        near = [j for j in range(max(i - 2, 0), min(i + 2, len(z))) if math.isfinite(z[j])]
        inner, width = points[i - 1].value, points[i].value - points[i - 1].value
        curve = PchipInterpolator([(points[j].value - inner) / width for j in near], [z[j] - critical for j in near])
        return inner + width * float(brentq(curve, 0, 1) if curve(0) < 0 < curve(1) else curve(0) < 0)

    def _exhausted(self, point: Point, side: int) -> bool:
        return point.value == self.ridge.limits[side > 0] or abs(point.value - self._origin.value) > self._farthest

    def end(self, side: int, level: float) -> End:
        (points, z), critical = self._outwards(side), math.sqrt(chi_square(level))
        bound, i = self.ridge.bounds[side > 0], _first_above(z, critical)
        if i is None:
            if not self._exhausted(points[-1], side):
                return End(math.nan)
            if math.isfinite(bound):
                return End(bound, "the parameter's bound")
            return End(bound, f"the profile is still above the cutoff at {points[-1].value:.3g}")
        touching = self._touching(points[i - 1], points[i])
        near = min(critical - z[i - 1], z[i] - critical) < _CLOSE or z[i] - z[i - 1] < 2 * _STRIDE
        if math.isfinite(z[i]) and (touching or near or self.values is not None):
            return End(self._crossing(points, z, i, critical))
        if not touching:
            return End(math.nan)
        if self._exhausted(points[i], side) and math.isfinite(bound):
            return End(bound, "the parameter's bound")
        return End(points[i - 1].value, f"the model rejects values beyond it ({points[i].problem})")

    def cutoff(self, level: float) -> float:
        return self._peak(self.points()).loglik - self._inflation * chi_square(level) / 2

    def line(self) -> tuple[Floats, Floats]:
        from scipy.interpolate import PchipInterpolator

        points = [point for point in self.points() if math.isfinite(point.loglik)]
        peak = self._peak(points)
        x, fall = np.array([(point.value, max(peak.loglik - point.loglik, 0)) for point in points]).T
        if len(x) == 1:
            return x, peak.loglik - fall
        shown = x
        if self.values is None:
            high = np.flatnonzero(2 * fall < self._inflation * self._reach**2)
            shown = x[max(high[0] - 1, 0) : high[-1] + 2]
        grid = np.interp(np.linspace(0, len(shown) - 1, 20 * len(shown) - 19), np.arange(len(shown)), shown)
        return grid, peak.loglik - PchipInterpolator(x, np.sign(x - peak.value) * np.sqrt(fall))(grid) ** 2

    def higher(self) -> Point | None:
        peak = self._peak(self.points())
        return peak if peak.loglik > self.loglik + self._gain else None

    def notes(self) -> list[str]:
        if self._inflation == 1:
            return []
        return [f"The cutoff is multiplied by {self._inflation:.3g}: the sandwich variance over that of the Hessian."]

    def doubts(self) -> list[str]:
        doubts, name = [], self.ridge.name
        for side in -1, 1:
            points, z = self._outwards(side)
            if (i := _first_above(z, self._critical)) is None:
                continue
            if others := [j for j in range(i, len(z)) if z[j] < self._critical - _CLOSE]:
                other = points[min(others, key=z.__getitem__)]
                doubts.append(
                    f"the profile rises above the cutoff again at {name} = {other.value:.6g}, so the data does not "
                    "rule out all values outside the interval"
                )
            if all(point.problem and math.isfinite(point.loglik) for point in points[i - 1 : i + 1]):
                doubts.append(
                    f"the searches near {name} = {points[i].value:.6g} did not converge, so the interval may be too "
                    f"short: {points[i].problem}"
                )
        return doubts

    # The searches that it needs.

    def _from(self, source: Point, value: float, other: Point | None = None) -> Job:
        """A search that goes on from `source`, or from the line through it and `other`."""
        slopes, run = self.ridge.slopes, 0.0 if other is None else other.value - source.value
        if other is not None and math.isfinite(other.loglik):
            slopes = {name: (other.params[name] - start) / run for name, start in source.params.items()}
        return Job(value, (self.ridge.along(source.params, slopes, value), source.params), source.job.branch)

    def _afresh(self, value: float) -> Job:
        return Job(value, (), next(self._branches))

    def _given(self) -> list[Job]:
        if self.values is None or len(self.done) > 1:
            return []
        jobs = [self._from(self._origin, value)._replace(branch=next(self._branches)) for value in self.values]
        return jobs if self.ridge.method.noisy else jobs + [self._afresh(value) for value in self.values]

    def _climbs(self) -> list[Job]:
        """With the parameter free, from each point that is on the way to another peak."""
        points, jobs = self.points(), []
        climbed = [point.job.starts[0] for point in self.done if point.job.value is None]
        for i, point in enumerate(points):
            beside = [other.loglik for other in points[max(i - 1, 0) : i + 2] if other is not point]
            inner = points[i - 1] if point.value > self._origin.value else points[min(i + 1, len(points) - 1)]
            rises = point.loglik > min(inner.loglik, self.loglik) + self._gain
            if rises and point.loglik >= max(beside) and point.job.value is not None and point.params not in climbed:
                jobs.append(Job(None, (point.params,), point.job.branch))
        return jobs

    def _retries(self) -> list[Job]:
        """Each point again from a higher neighbour, if that has followed another local maximum."""
        points, tried = self.points(), {(point.value, point.job.branch) for point in self.done}
        floor = self._peak(points).loglik - self._inflation * self._reach**2 / 2
        jobs = []
        for pair in itertools.pairwise(points):
            low, high = sorted(pair, key=lambda point: point.loglik)
            if high.loglik > floor and (low.value, high.job.branch) not in tried:
                jobs.append(self._from(high, low.value))
        return jobs

    def _steps(self) -> list[Job]:
        jobs = []
        for side in -1, 1:
            points, z = self._outwards(side)
            found = [self._further(points, z, side), self._nearer(points, z)]
            jobs += [job for job in found if job is not None] or self._between(points, z)
        return jobs

    def _further(self, points: list[Point], z: list[float], side: int) -> Job | None:
        last = points[-1]
        if max(z) >= self._reach or self._exhausted(last, side):
            return None
        if len(points) == 1:
            before, step = None, _STRIDE * self.ridge.step
        else:
            before, rise = points[-2], z[-1] - z[-2]
            growth = 10 if rise < _STRIDE / 20 else min(_STRIDE / rise, 3)
            step = max(growth * abs(last.value - before.value), 0.1 * abs(last.value - points[0].value))
        lower, upper = self.ridge.limits
        return self._from(last, min(max(last.value + side * step, lower), upper), before)

    def _nearer(self, points: list[Point], z: list[float]) -> Job | None:
        """To the crossing."""
        i = _first_above(z, self._critical)
        if i is None or self._touching(points[i - 1], points[i]):
            return None
        inner, outer = points[i - 1], points[i]
        if math.isfinite(z[i]) and min(self._critical - z[i - 1], z[i] - self._critical) < _CLOSE:
            return None
        if z[i] < 2 * self._reach:
            share = (self._crossing(points, z, i, self._critical) - inner.value) / (outer.value - inner.value)
        elif outer.value in self.ridge.limits:  # The fall may be as in the logarithm of the distance from it.
            share = 0.9
        else:
            share = 0.1 if i == 1 else 0.5  # A first step is a guess, and may be far too long.
        return self._from(inner, inner.value + min(max(share, 0.002), 0.998) * (outer.value - inner.value), outer)

    def _between(self, points: list[Point], z: list[float]) -> list[Job]:
        """Where the points are too far apart to interpolate."""
        jobs = []
        for i in range(1, len(points)):
            inner, outer = points[i - 1], points[i]
            if z[i - 1] >= self._reach - _STRIDE / 10:
                break
            wide = abs(outer.value - inner.value) > 1e-3 * abs(outer.value - points[0].value)
            if abs(z[i] - z[i - 1]) > 1.6 * _STRIDE and wide and not self._touching(inner, outer):
                jobs.append(self._from(inner, (inner.value + outer.value) / 2, outer))
        return jobs

    def _checks(self) -> list[Job]:
        """The model's own starts, at each end of the interval and then far beyond it."""
        if self.ridge.method.noisy:  # Far from the data, simulation is slow and cannot be trusted.
            return []
        checked, values = {point.value for point in self.done if not point.job.starts}, []
        for side in -1, 1:
            points, z = self._outwards(side)
            if (i := _first_above(z, self._critical)) is None:
                continue
            values.append(points[i].value)
            limit, last, distance = self.ridge.limits[side > 0], points[-1].value, points[-1].value - points[0].value
            if self._scouted or last == limit:
                continue
            if math.isfinite(limit):
                # Were z to go on in a straight line, it would be hopeless after this many times the distance.
                times = math.sqrt(2 * self.ridge.method.hopeless) / self._reach
                farthest = min(limit, points[0].value + times * distance, key=lambda value: side * value)
                values += np.linspace(last, farthest, 5)[1:].tolist()
            else:
                values += [last + distance, last + 3 * distance]
        self._scouted = True
        return [self._afresh(value) for value in values if value not in checked]


def _first_above(z: list[float], critical: float) -> int | None:
    return next((i for i, root in enumerate(z) if root > critical), None)
