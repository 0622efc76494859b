"""The method "em"."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ssm._core.errors import InputError, NumericalError
from ssm._core.parameters import Params
from ssm._core.threads import progress_bar, serial_blas
from ssm._inference.likelihood.em.ascent import Ascent, Region, Step, Stepper
from ssm._inference.likelihood.exact import exact_fit
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.maximise import STEP, Optimum, Search, maximise
from ssm._inference.likelihood.method import Asked, Case
from ssm._inference.likelihood.search import Surface, begin, measure
from ssm._inference.likelihood.space import Space
from ssm_kernels.compile import Floats

_MOST_STEPS, _TOLERANCE = 5000, 1e-5  # If EM is to go all the way,
_STEPS_BEFORE_FINISH, _ROUGHLY = 100, 1e-2  # and if Newton's method takes over.
_ROUNDING = 1e-6


class EM(Kalman):
    """A model with a step of its own subclasses this, and overrides `stepper`."""

    name, label, takes_iterations = "em", "maximum likelihood (EM)", True
    most_finished = 60  # With more free parameters there is no Hessian unless it is asked for.
    own_score = False  # Whether its steps give a score that is quicker than the Kalman smoother's.

    def stepper(self, fixed: Params) -> Stepper:
        """One EM step with these parameters held. The maxima of the likelihood must be its fixed points."""
        raise InputError(f"{self.model!r} has no EM step; expected method='kalman'")

    def region(self, fixed: Params) -> Region:
        """Where the theta of `stepper` lives. A subclass of `Region` can give it other coordinates."""
        return Region(self.blueprint.parameters, self.blueprint.joints, fixed)

    def maximise(self, search: Search) -> Optimum:
        if search.rough:
            search = Search.of(self.blueprint, self.data.values, search.fixed)._replace(effort=search.effort)
        free = [name for name in search.typical if name not in search.fixed]
        small = len(free) <= self.most_finished
        if not free or (small and exact_fit(search, self.linear) is not None):  # There is nothing to climb.
            return self._direct().maximise(search)
        region = self.region(search.fixed)
        with serial_blas():
            ascents, finish = self._ascents(search, region, small)
        found = [self._reached(ascent, region, free) for ascent in ascents]
        if small and finish:
            found = self._finished(search, found)
        best = max(found, key=lambda optimum: optimum.trace[-1])
        steps = len(ascents[found.index(best)].trace) - 1
        newton = ", and then Newton's method" if len(best.trace) > steps + 1 else ""
        self.notes = [f"EM took {steps:,} step{'s' * (steps != 1)}{newton}."]
        return replace(best, peaks=[optimum.trace[-1] for optimum in found])

    def _ascents(self, search: Search, region: Region, small: bool) -> tuple[list[Ascent], bool]:
        """From the likeliest starts; and whether to go on, as neither `iterations` nor Ctrl-C has stopped them."""
        cap, typical = search.effort.iterations, region.vector(search.typical)
        steps = cap or (_STEPS_BEFORE_FINISH if small else _MOST_STEPS)
        stepper, ascents, ended = self.stepper(search.fixed), list[Ascent](), True
        starts = self._likeliest(search)
        with progress_bar(search.effort.progress, cap and cap * len(starts), "EM", " steps") as report:
            try:
                for start in starts:
                    ascents.append(Ascent(stepper, region, region.vector(start)))
                    ended &= ascents[-1].climb(steps, _ROUGHLY if small else _TOLERANCE, typical, report) or not cap
            except KeyboardInterrupt:
                if not any(len(ascent.trace) > 1 for ascent in ascents):
                    raise
                for ascent in ascents:
                    ascent.problem = "EM was interrupted; this is the best estimate so far"
                return ascents, False
        if small and not ended:  # A rough end is no maximum without the finish.
            for ascent in ascents:
                ascent.problem = ascent.problem or f"EM was held to {steps:,} steps"
        return ascents, ended

    def _likeliest(self, search: Search) -> list[Params]:
        starts, ranked, failures = [*search.starts, *search.screened], [], []
        for start in starts:
            for joint in self.blueprint.joints:
                if not search.fixed.keys() >= set(joint.names):
                    joint.reduce([start[name] for name in joint.names])
            try:
                ranked.append((self.loglik(start) if len(starts) > 1 else 0.0, start))
            except InputError as error:
                failures.append(error)
        if not ranked:
            raise failures[0]
        return [start for _, start in sorted(ranked, key=lambda pair: -pair[0])[: search.climbs]]

    @staticmethod
    def _reached(ascent: Ascent, region: Region, free: list[str]) -> Optimum:
        theta = ascent.point.theta
        resting = region.free & ((theta <= region.least) | (theta >= region.most))
        at_bound = tuple(region.names[i] for i in np.flatnonzero(resting))
        return Optimum.unmeasured(region.params(theta), free, at_bound, ascent.problem, ascent.trace)

    def _direct(self) -> Kalman:
        """The model's method without EM, which knows its shortcuts."""
        kind = next((kind for kind in self.model.fit_methods if kind.name == Kalman.name), Kalman)
        assert issubclass(kind, Kalman)
        return kind(Case(self.model, self.blueprint, self.data, self.inputs), Asked(kind.name))

    def _finished(self, search: Search, reached: list[Optimum]) -> list[Optimum]:
        """Each carried on to the top. That also checks that it is one, and puts parameters on their bounds."""
        finished = []
        try:
            for optimum in reached:
                rest = search._replace(starts=[optimum.params], climbs=1, screened=(), own=False)
                top = maximise(rest, self.loglik, self.surface) if self.own_score else self._direct().maximise(rest)
                if (loglik := self.loglik(top.params)) >= optimum.trace[-1]:
                    finished.append(replace(top, trace=[*optimum.trace, loglik]))
                elif loglik > optimum.trace[-1] - _ROUNDING:  # EM was at the top, but for rounding.
                    finished.append(replace(top, trace=optimum.trace))
                else:
                    finished.append(self.measured(optimum, judge=True))
        except KeyboardInterrupt:
            problem = "the search was interrupted; this is the best estimate so far"
            return [replace(optimum, problem=problem) for optimum in finished + reached[len(finished) :]]
        return finished

    def measured(self, optimum: Optimum, judge: bool = False) -> Optimum:
        """With the Hessian at the estimate, which stays where it is. If `judge`, the Hessian gives the verdict."""
        params, moving = optimum.params, set(optimum.free) - set(optimum.at_bound)
        held = {name: value for name, value in params.items() if name not in moving}
        space = Space(self.blueprint.parameters, self.blueprint.joints, params, params, held)
        with np.errstate(all="ignore"):
            point = begin(surface := self.surface(space, params))
            measure(surface, point)
        inverse, flat = point.covariance()
        return replace(
            optimum,
            at_bound=optimum.at_bound + tuple(space.names[i] for i in np.setdiff1d(range(len(moving)), point.moving)),
            problem=point.problem() if judge else optimum.problem,
            neighbours=_Neighbours(space, point.x, point.steps(STEP / 2)),
            slopes=-point.gradient * STEP,
            inverse=inverse / STEP**2,
            flat=flat,
            measured=True,
        )

    def surface(self, space: Space, start: Params) -> Surface:
        if not self.own_score:
            return super().surface(space, start)
        moving = set(space.names)
        stepper = self.stepper({name: value for name, value in start.items() if name not in moving})
        return _OwnSurface(space, self.loglik, stepper, [item.name for item in self.blueprint.parameters])


class _Neighbours(Sequence[tuple[Params, Params]]):
    """Kept as an array. As dicts, those of thousands of parameters would take gigabytes."""

    def __init__(self, space: Space, x: Floats, moves: Floats) -> None:
        self._names = list(space.params(x))
        self._values = np.empty((len(moves), 2, len(self._names)))
        for row, move in zip(self._values, moves, strict=True):
            row[0], row[1] = list(space.params(x - move).values()), list(space.params(x + move).values())

    def __len__(self) -> int:
        return len(self._values)

    def __getitem__(self, i: Any) -> Any:
        return tuple(dict(zip(self._names, values, strict=True)) for values in self._values[i].tolist())


class _OwnSurface(Surface):
    """Slopes and curvature from the score that comes with a model's own step."""

    def __init__(self, space: Space, loglik: Callable[[Params], float], stepper: Stepper, names: list[str]) -> None:
        super().__init__(space, loglik)
        self._stepper, self._names = stepper, names
        self._moving = np.isin(names, space.names)

    def _theta(self, x: Floats) -> Floats:
        params = self.space.params(x)
        return np.array([params[name] for name in self._names])

    def _scored(self, theta: Floats) -> tuple[float, Floats]:
        step: Step = self._stepper(theta)
        if step.score is None or not math.isfinite(step.loglik + step.score[self._moving].sum()):
            raise NumericalError("the step has no score here")
        return step.loglik, np.where(self._moving, step.score, 0)

    def with_slopes(self, x: Floats, steps: Floats) -> tuple[float, Floats]:
        with suppress(ValueError, ArithmeticError):
            loglik, score = self._scored(theta := self._theta(x))
            return -loglik, np.array([score @ (theta - self._theta(point)) for point in x + steps])
        return super().with_slopes(x, steps)

    def second_differences(self, x: Floats, value: float, steps: Floats, bends: Floats) -> Floats:
        """The curvature in theta, along the steps. Where the score is not zero the bend of the steps adds to it, and
        that matters only beside a bound, on the diagonal."""
        with suppress(ValueError, ArithmeticError):
            moves, falls = np.empty((2, len(steps), len(self._names)))
            score, turns = self._scored(theta := self._theta(x))[1], np.empty(len(steps))
            for i, step in enumerate(steps):
                ahead, behind = self._theta(x + step), self._theta(x - step)
                moves[i], falls[i] = ahead - behind, self._scored(behind)[1] - self._scored(ahead)[1]
                turns[i] = score @ (2 * theta - ahead - behind)
            hessian = moves @ falls.T / 4
            return np.asarray((hessian + hessian.T) / 2 + np.diag(turns))
        return super().second_differences(x, value, steps, bends)
