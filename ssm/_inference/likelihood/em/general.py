"""One EM step for any Gaussian model, whatever `build` does with its parameters.

The M-step maximises the expected log density by Fisher scoring, which needs no filter. If the parameters are entries of
the arrays, that is generalised least squares, and ends at the closed forms of Shumway and Stoffer (1982).

A parameter of an equation without noise is pinned: the smoothed states allow only its present value. After the M-step,
those move to the maximum of the likelihood itself (ECME; Liu and Rubin 1994).
"""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.compiling import pass_on_users_error
from ssm._core.errors import InputError, NumericalError
from ssm._core.matrices import Matrices
from ssm._core.parameters import Params
from ssm._engines.kalman.lagged import smooth_with_shocks
from ssm._inference.likelihood.em.ascent import Region, Step
from ssm._inference.likelihood.em.jacobian import BranchError, Jacobian
from ssm._inference.likelihood.em.regressions import Regression
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.search import begin, climb
from ssm._inference.likelihood.space import Space
from ssm_kernels.compile import Flags, Floats

_ITERATIONS = 50  # Of Fisher scoring.
_NEGLIGIBLE = 1e-9  # A gain in the expected log density that rounding may hide.
_MANY_BUILDS, _ENOUGH = 30, 1e-3  # With so many for a Jacobian, the M-step may leave this share of its gain.
_RIDGE = 1e-9  # Keeps the step short along what the information does not determine.
_MOST_PINNED = 100
_SURVEYS = 1, 4, 16, 64  # The steps before which to look for entries that the parameters have begun to move.
_MOST_SURVEYS = 8  # In one step.


class _Trial(NamedTuple):
    theta: Floats
    entries: Floats
    expected: float


class _Shape(NamedTuple):
    """Of the expected log density, in all the parameters."""

    slopes: Floats
    information: Floats
    pinned: Flags


class GeneralStep:
    """pinned : which parameters were, at the first step."""

    def __init__(self, method: Kalman, fixed: Params) -> None:
        self._method, self._y = method, method.data.values
        self._region = Region(method.blueprint.parameters, method.blueprint.joints, fixed)
        self._jacobian, self._calls = Jacobian(self._system, self._region, len(self._y)), 0
        self.pinned: list[str] = []

    def _system(self, theta: Floats) -> Matrices:
        return self._method.linear(self._region.params(theta))[0].window(0, len(self._y))

    def __call__(self, theta: Floats) -> Step:
        self._calls += 1
        where = theta if self._calls in _SURVEYS else None
        for _ in range(_MOST_SURVEYS):
            try:
                if where is not None:
                    self._jacobian.survey(where)
                return self._step(theta)
            except BranchError as error:
                where = error.theta
        raise BranchError(theta)

    def _step(self, theta: Floats) -> Step:
        system = self._jacobian.system(theta)
        entries, smoothed = self._jacobian.entries(theta, system), smooth_with_shocks(system, self._y)
        blocks = [each.block for each in self._jacobian.dependences]
        parts = [Regression(block, entries, system, self._y, smoothed.state) for block in blocks]
        start = _Trial(theta, entries, sum(part.expected(entries) for part in parts))
        if not math.isfinite(start.expected):
            raise NumericalError("the smoothed moments are not finite")
        shape = self._shape(parts, start)
        pinned = shape.pinned
        following, barred = self._maximised(parts, start, shape, self._region.free & ~pinned)
        if not pinned.any():
            return Step(smoothed.loglik, following, shape.slopes, barred)  # Fisher's identity: they are the score.
        if self._calls == 1:
            self.pinned = [self._region.names[i] for i in np.flatnonzero(pinned)]
        return Step(smoothed.loglik, self._by_likelihood(following, pinned), None, barred)

    def _shape(self, parts: list[Regression], point: _Trial) -> _Shape:
        size = len(point.theta)
        slopes, information, pinned = np.zeros(size), np.zeros((size, size)), np.zeros(size, bool)
        for part, (members, dB, dW) in zip(parts, self._jacobian.at(point.theta, point.entries), strict=True):
            own = part.derivatives(point.entries, dB, dW)
            slopes[members] += own[0]
            information[members[:, None], members] += own[1]
            pinned[members] |= part.pins(dB, dW)
        if not np.isfinite(information).all():
            raise NumericalError("the information is not finite")
        return _Shape(slopes, information, pinned)

    def _maximised(self, parts: list[Regression], start: _Trial, shape: _Shape, moving: Flags) -> tuple[Floats, float]:
        """The M-step, and any gain that is out of its reach."""
        point = start
        enough = _ENOUGH if self._jacobian.builds > _MANY_BUILDS else 0.0
        for _ in range(_ITERATIONS):
            step = self._scoring_step(point.theta, shape, moving)
            gain = float(shape.slopes @ step) / 2
            if gain < _NEGLIGIBLE:
                return self._moved(point.theta, step), 0.0
            if (higher := self._along(parts, point, step, gain)) is None:
                return point.theta, gain
            point = higher
            if gain < enough * (point.expected - start.expected):
                return point.theta, 0.0
            shape = self._shape(parts, point)
        return point.theta, gain

    def _moved(self, theta: Floats, step: Floats) -> Floats:
        return np.where(step != 0, np.clip(theta + step, self._region.least, self._region.most), theta)

    def _scoring_step(self, theta: Floats, shape: _Shape, moving: Flags) -> Floats:
        """A parameter on a bound stays there if the step would take it beyond."""
        region, precision = self._region, shape.information.diagonal()
        outward = np.where(theta <= region.least, -1, np.where(theta >= region.most, 1, 0))
        moving = moving & (precision > 0) & (outward * shape.slopes <= 0)
        while True:
            errors, step = 1 / np.sqrt(precision[moving]), np.zeros(len(theta))
            scaled = shape.information[np.ix_(moving, moving)] * np.outer(errors, errors) + _RIDGE * np.eye(len(errors))
            step[moving] = errors * np.linalg.solve(scaled, errors * shape.slopes[moving])
            if not (outward * step > 0).any():
                break
            moving &= outward * step <= 0
        # A parameter that is nearly without effect has a huge standard error, which says nothing of its scale.
        sizes = np.maximum(self._jacobian.units, np.abs(theta))[moving]
        self._jacobian.units[moving] = np.minimum(10 * errors, 10 * np.where(sizes > 0, sizes, 1))
        return step

    def _along(self, parts: list[Regression], point: _Trial, step: Floats, gain: float) -> _Trial | None:
        """Halve the step until it gains a fair part of what it promises, or its half gains less."""
        best = point
        for halvings in range(60):
            share = 0.5**halvings
            trial = self._tried(parts, self._moved(point.theta, share * step))
            if trial.expected > best.expected:
                best = trial
            elif best is not point or share * gain < _NEGLIGIBLE:
                break
            if best.expected - point.expected > share * gain / 2:
                break
        return None if best is point else best

    def _tried(self, parts: list[Regression], theta: Floats) -> _Trial:
        try:
            self._region.require(theta)
            entries = self._jacobian.entries(theta, self._jacobian.system(theta))
            return _Trial(theta, entries, sum(part.expected(entries) for part in parts))
        except (ValueError, ArithmeticError) as error:
            pass_on_users_error(error)
            return _Trial(theta, np.empty(0), -math.inf)

    def _by_likelihood(self, theta: Floats, pinned: Flags) -> Floats:
        """The highest point over the pinned parameters."""
        method, params = self._method, self._region.params(theta)
        if pinned.sum() > _MOST_PINNED:
            names = ", ".join(self._region.names[i] for i in np.flatnonzero(pinned)[:3])
            raise InputError(
                f"EM cannot move {pinned.sum():,} parameters, such as {names}, as they sit in equations without noise; "
                f"expected at most {_MOST_PINNED}. Give those equations some noise, or use method='kalman'"
            )
        held = {name: value for (name, value), moves in zip(params.items(), pinned, strict=True) if not moves}
        space = Space(method.blueprint.parameters, method.blueprint.joints, params, params, held)
        surface = method.surface(space, params)
        if math.isfinite((top := begin(surface)).value):
            climb(surface, top, 1e-4)
        return self._region.vector(space.params(top.x)) if -top.value > method.loglik(params) else theta
