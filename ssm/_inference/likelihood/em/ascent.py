"""Repeating an EM step until the likelihood stops rising. A longer stride is taken only if it leads higher."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from ssm._core.checks import plural
from ssm._core.compiling import pass_on_users_error
from ssm._core.parameters import Constraint, Parameter, Params
from ssm._inference.likelihood.space import NEAREST
from ssm_kernels.compile import Flags, Floats

WALLED = "the model rejects the next EM step; a higher point may lie along that edge"
_PLAIN = 3  # Steps at the start that are not accelerated.
_NEAR = 0.01  # Strides begin when a step gains less than this share of all the gain so far, or less than 1.
_MEMORY = 40  # Moves from which the curvature is learnt.
_WINDOW = 10  # The fewest steps over which the likelihood must be level.
_SHAKEN = 50  # Steps that may be needed to leave a saddle point.
_LONGEST = 3.0  # The largest change in the logarithm of a distance to a bound, in one stride.


class Step(NamedTuple):
    """What one EM step finds at theta, the vector of all the parameters in the blueprint's order."""

    loglik: float  # At theta.
    following: Floats  # The next theta. Fixed parameters keep their values.
    score: Floats | None = None  # The slopes of the log-likelihood at theta. Those of fixed parameters are ignored.
    barred: float = 0.0  # A gain that the M-step saw but could not take, as the model rejects the way there.


Stepper: TypeAlias = Callable[[Floats], Step]  # It raises ValueError or ArithmeticError to reject a theta.


class Point(NamedTuple):
    theta: Floats
    step: Step


class Region:
    """The values that theta may take. Strides are straight in x, the logarithm or logit of a bounded parameter."""

    def __init__(self, parameters: Sequence[Parameter], joints: Sequence[Constraint], fixed: Params) -> None:
        self.names = [item.name for item in parameters]
        self.free: Flags = np.array([name not in fixed for name in self.names], bool)
        self.lower, self.upper = np.array([(item.lower, item.upper) for item in parameters], float).reshape(-1, 2).T
        self._above, self._below = np.isfinite(self.lower), np.isfinite(self.upper)
        self.bounded, self._between = self._above | self._below, self._above & self._below
        margin = np.where(self._between, NEAREST * (self.upper - self.lower) / 2, 0)
        self.least, self.most = self.lower + margin, self.upper - margin  # An estimate stays inside two bounds.
        place = {name: i for i, name in enumerate(self.names)}
        self._joints = [
            (joint, [place[name] for name in joint.names]) for joint in joints if not fixed.keys() >= set(joint.names)
        ]

    def vector(self, params: Params) -> Floats:
        return np.array([params[name] for name in self.names], float)

    def params(self, theta: Floats) -> Params:
        return dict(zip(self.names, theta.tolist(), strict=True))

    def require(self, theta: Floats) -> None:
        """Raise ValueError unless theta obeys every constraint."""
        if not (np.isfinite(theta) & (self.lower <= theta) & (theta <= self.upper)).all():
            raise ValueError("a parameter is out of its bounds")
        for joint, places in self._joints:
            joint.reduce(theta[places].tolist())

    def room(self, theta: Floats) -> Floats:
        """The distance to the nearer bound."""
        return np.minimum(theta - self.lower, self.upper - theta)

    def _distances(self, theta: Floats) -> tuple[Floats, Floats]:
        """From each bound; 1 if there is none."""
        low, high = np.where(self._above, theta - self.lower, 1), np.where(self._below, self.upper - theta, 1)
        return np.maximum(low, 1e-300), np.maximum(high, 1e-300)

    def change(self, theta: Floats, other: Floats) -> Floats:
        """In x, on going from theta to the other."""
        (low, high), (other_low, other_high) = self._distances(theta), self._distances(other)
        change = np.where(self.bounded, np.log(other_low / low) - np.log(other_high / high), other - theta)
        return np.where((self.room(theta) > 0) & (self.room(other) > 0), change, 0)

    def rates(self, theta: Floats) -> Floats:
        """d theta / dx, or 0 for a fixed parameter."""
        low, high = self._distances(theta)
        return np.asarray(self.free * low * high / np.where(self._between, low + high, 1))

    def moved(self, theta: Floats, change: Floats) -> Floats:
        """theta after this change in x."""
        (low, high), growth = self._distances(theta), np.exp(np.clip(change, -_LONGEST, _LONGEST))
        between = self.lower + (low + high) * low * growth / (low * growth + high)
        beside = np.where(self._above, self.lower + low * growth, self.upper - high / growth)
        moved = np.where(self._between, between, np.where(self.bounded, beside, theta + change))
        return np.where(self.free & (change != 0), np.clip(moved, self.least, self.most), theta)


class Ascent:
    """The climb from one start.

    trace : the log-likelihood at the start and after each step. It never falls.
    problem : why the last point may not be a maximum.
    """

    def __init__(self, stepper: Stepper, region: Region, start: Floats) -> None:
        self._stepper, self._region = stepper, region
        self.point = Point(start, stepper(start))
        self.trace, self.problem = [self.point.step.loglik], "EM was interrupted"
        self._promise = 0.0  # The gain still to come, by the curvature that has been learnt.
        self._fall = 0.0  # By how much a plain step would have lowered the likelihood, if it was the last one tried.
        self._boost = np.zeros(len(start))  # Times the score, it adds to the EM step of a parameter that has frozen.

    def climb(self, steps: int, tolerance: float, typical: Floats, report: Callable[[int], object]) -> bool:
        """Go on until less than `tolerance` is left to gain, and say so; or until there are `steps` in all."""
        points = self._points()
        while len(self.trace) <= steps:
            point = None if self._is_level(tolerance) else next(points, None)
            if point is None:
                point = self._released(typical, tolerance) or self._thawed(tolerance) or self._shaken(tolerance)
                points = self._points()
            if point is None:
                self.problem = self._why_stalled(10 * tolerance)
                return True
            self.point = point
            self.trace.append(point.step.loglik)
            report(1)
        gain = self.trace[-1] - self.trace[-2]
        self.problem = f"EM stopped after {plural(steps, 'step')}, and the last still gained {gain:.2g}"
        return False

    def _is_level(self, tolerance: float) -> bool:
        """The window grows with the climb, so that even gains that shrink as 1 / steps^2 add up to little more."""
        window = max(_WINDOW, len(self.trace) // 5)
        return len(self.trace) > window and max(self.trace[-1] - self.trace[-1 - window], self._promise) < tolerance

    def _why_stalled(self, tolerance: float) -> str:
        if self._fall == math.inf or self.point.step.barred > tolerance:
            return WALLED
        if self._fall > tolerance:
            return f"the next EM step would lower the log-likelihood by {self._fall:.2g}, so this may not be a maximum"
        return ""

    def _tried(self, theta: Floats) -> Point | None:
        try:
            self._region.require(theta)
            step = self._stepper(theta)
        except (ValueError, ArithmeticError) as error:
            pass_on_users_error(error)
            return None
        return Point(theta, step) if math.isfinite(step.loglik) else None

    def _higher(self, theta: Floats) -> Point | None:
        point = self._tried(theta)
        return point if point is not None and point.step.loglik > self.trace[-1] else None

    def _plain(self) -> Point | None:
        """The EM step; or a part of it, if the whole leaves the region or meets rounding errors."""
        theta, following = self.point.theta, self.point.step.following
        whole = self._tried(following)
        self._fall = math.inf if whole is None else self.trace[-1] - whole.step.loglik
        if self._fall < 0:
            return whole
        for share in (0.5, 0.1, 0.01) if self._fall > 1e-12 * abs(self.trace[-1]) else ():
            if part := self._higher(theta + share * (following - theta)):
                return part
        return None

    def _points(self) -> Iterator[Point]:
        """Ever higher points, each of which the caller accepts. Far from the top, strides may lead to a poorer peak."""
        while len(self.trace) <= _PLAIN or self.trace[-1] - self.trace[-2] > max(1, _NEAR * self._risen()):
            if (point := self._plain()) is None:
                return
            yield point
        yield from self._quasi_newton()
        if self.point.step.score is None:
            yield from self._squared()

    def _risen(self) -> float:
        """Since the first step, whose gain says only how poor the start was."""
        return self.trace[-1] - self.trace[1]

    def _squared(self) -> Iterator[Point]:
        """SQUAREM (Varadhan and Roland 2008): extrapolate the path of two steps, and take a third from there."""
        region, limit = self._region, 4.0
        while True:
            theta = self.point.theta
            if (point := self._plain()) is None:
                return
            yield point
            r = region.change(theta, point.theta)
            v = region.change(point.theta, point.step.following) - r
            length = min(math.sqrt((r @ r) / (v @ v)), limit) if v.any() else 1.0
            if length > 1:
                far = self._tried(region.moved(theta, 2 * length * r + length**2 * v))
                if far is not None and (settled := self._higher(far.step.following)):
                    limit *= 4 if length == limit else 1
                    yield settled
                else:
                    limit = max(length / 4, 2)

    def _slopes(self, point: Point) -> tuple[Floats, Floats]:
        """In x: the score, and the EM step."""
        assert point.step.score is not None
        score = np.where(self._region.free, point.step.score, 0) * self._region.rates(point.theta)
        return score, self._region.change(point.theta, point.step.following) + self._boost * score

    def _quasi_newton(self) -> Iterator[Point]:
        """The EM step is about the score times the inverse information of the complete data. So it can stand for the
        first guess of BFGS at the inverse Hessian (Jamshidian and Jennrich 1997), here with limited memory."""
        moves: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=_MEMORY)
        while self.point.step.score is not None:
            before, point = self.point, None
            score, step = self._slopes(before)
            stride = _bfgs_stride(score, step, moves)
            self._promise = float(score @ stride) / 2
            if (moves or self._boost.any()) and self._promise > 0:
                point = self._along(stride)
            if point is None:
                moves.clear()
                if (point := self._plain()) is None:
                    return
            yield point
            if point.step.score is None:
                self._promise = 0.0
                return
            move, (new_score, new_step) = self._region.change(before.theta, point.theta), self._slopes(point)
            if move @ (score - new_score) > 0:
                moves.append((move, score - new_score, step - new_step))

    def _along(self, stride: Floats) -> Point | None:
        stride = stride / max(1, np.abs(stride[self._region.bounded]).max(initial=0) / _LONGEST)
        for share in 1, 0.3, 0.05:
            if point := self._higher(self._region.moved(self.point.theta, share * stride)):
                self._fall = 0.0
                return point
        return None

    def _released(self, typical: Floats, tolerance: float) -> Point | None:
        """EM hardly moves a variance that is nearly zero, even if it should grow. Look further from such a bound."""
        region, (theta, step) = self._region, self.point
        inward = np.where(region.bounded & region.free, typical - theta, 0)
        near = (inward != 0) & (region.room(theta) < 1e-3 * region.room(typical))
        if step.score is not None:
            near &= step.score * inward > tolerance
        for i in np.flatnonzero(near):
            for share in 0.1, 1e-2, 1e-4:
                trial = theta.copy()
                trial[i] += share * inward[i]
                if (point := self._higher(trial)) and point.step.loglik > self.trace[-1] + tolerance:
                    return point
        return None

    def _thawed(self, tolerance: float) -> Point | None:
        """As a series loses its noise, EM stops moving its loadings, whatever their slopes. So follow the score."""
        if self.point.step.score is None:
            return None
        score = self._slopes(self.point)[0]
        slope = math.sqrt(score @ score)
        for length in 0.1, 1e-2, 1e-3, 1e-4:
            if length * slope > tolerance:
                point = self._higher(self._region.moved(self.point.theta, length * score / slope))
                if point is not None and point.step.loglik > self.trace[-1] + tolerance:
                    self._boost[np.abs(score) > 0.01 * slope] = length / slope
                    return point
        return None

    def _shaken(self, tolerance: float) -> Point | None:
        """EM never leaves a saddle point, such as a factor whose loadings are all zero. Go on from beside it."""
        region, theta = self._region, self.point.theta
        stuck = region.free & (theta == 0) & (region.room(theta) > 0)
        if not stuck.any():
            return None
        theta = theta + stuck * np.minimum(region.room(theta), 1) * (2 + np.cos(np.arange(len(theta)))) / 100
        for _ in range(_SHAKEN):
            point = self._tried(theta)
            if point is None or point.step.loglik > self.trace[-1] + tolerance:
                return point
            theta = point.step.following
        return None


def _bfgs_stride(score: Floats, step: Floats, moves: Sequence[tuple[Floats, Floats, Floats]]) -> Floats:
    """Nocedal's two loops. Each of `moves` has a change in x, and the falls in the score and the EM step along it."""
    weights = []
    for move, fall, step_fall in reversed(moves):
        weights.append(move @ score / (move @ fall))
        score, step = score - weights[-1] * fall, step - weights[-1] * step_fall
    for (move, fall, _), weight in zip(moves, reversed(weights), strict=True):
        step = step + (weight - fall @ step / (move @ fall)) * move
    return step
