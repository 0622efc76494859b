"""The method "em"."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ssm._core.checks import plural
from ssm._core.errors import InputError, NumericalError
from ssm._core.parameters import Params
from ssm._core.threads import progress_bar, serial_blas
from ssm._inference.likelihood.em.ascent import WALLED, Ascent, Region, Step, Stepper
from ssm._inference.likelihood.em.general import GeneralStep
from ssm._inference.likelihood.exact import exact_fit
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.maximise import STEP, Optimum, Search, maximise
from ssm._inference.likelihood.method import Asked, Case
from ssm._inference.likelihood.search import Summit, Surface, begin, measure, settle
from ssm._inference.likelihood.space import Space
from ssm._inference.summary import some_of
from ssm_kernels.compile import Floats

_MOST_STEPS, _TOLERANCE = 5000, 1e-5  # If EM is to go all the way,
_STEPS_BEFORE_FINISH, _ROUGHLY = 100, 1e-2  # and if a search by the score takes over.
_ROUNDING, _ANOTHER_PEAK = 1e-6, 1e-3  # Differences in the log-likelihood.


class EM(Kalman):
    """A model with a step of its own subclasses this, and overrides `stepper`."""

    name, label, takes_iterations = "em", "maximum likelihood (EM)", True
    most_finished = 60  # With more free parameters there is no Hessian unless it is asked for.
    own_score = False  # Whether its steps give a score that is quicker than the Kalman smoother's.

    def stepper(self, fixed: Params) -> Stepper:
        """One EM step with these parameters held. The maxima of the likelihood must be its fixed points."""
        return GeneralStep(self, fixed)

    def region(self, fixed: Params) -> Region:
        """Where the theta of `stepper` lives. A subclass of `Region` can give it other coordinates."""
        return Region(self.blueprint.parameters, self.blueprint.joints, fixed)

    def maximise(self, search: Search) -> Optimum:
        asked = search
        if search.rough:
            search = Search.of(self.blueprint, self.data.values, search.fixed)._replace(effort=search.effort)
        free = [name for name in search.typical if name not in search.fixed]
        region, stepper = self.region(search.fixed), self.stepper(search.fixed)
        general, small = isinstance(stepper, GeneralStep), len(free) <= self.most_finished
        finishes = general or small
        if not free or (finishes and exact_fit(search, self.linear) is not None):  # There is nothing to climb.
            return self._direct().maximise(asked)
        # A model with a search of its own screens for peaks in less time than EM takes from one more start.
        screens = general and asked.own and type(self._direct()) is not Kalman
        with serial_blas():
            ascents, go_on = self._ascents(search._replace(climbs=1) if screens else search, stepper, region, finishes)
        found = [self._reached(ascent, region, free) for ascent in ascents]
        if finishes and go_on:
            found, go_on = self._finished(search, found, self._by_newton if small else self._by_score)
        best = max(range(len(found)), key=lambda i: found[i].trace[-1])
        self.notes = _notes(stepper, len(ascents[best].trace) - 1, finishes and go_on, small)
        optimum = replace(found[best], peaks=[each.trace[-1] for each in found])
        return self._highest(optimum, asked) if screens and small and go_on else optimum

    def _highest(self, reached: Optimum, search: Search) -> Optimum:
        other = self._direct().maximise(search)
        if (loglik := self.loglik(other.params)) < reached.trace[-1] + _ANOTHER_PEAK:
            return reached
        self.notes.append(f"The model's own search then found this peak, {loglik - reached.trace[-1]:.3g} higher.")
        return replace(other, trace=[*reached.trace, loglik])

    def _ascents(self, search: Search, stepper: Stepper, region: Region, rough: bool) -> tuple[list[Ascent], bool]:
        """From the likeliest starts; and whether to go on, as neither `iterations` nor Ctrl-C has stopped them.

        rough : whether another search is to finish the climb.
        """
        cap, typical = search.effort.iterations, region.vector(search.typical)
        steps = cap or (_STEPS_BEFORE_FINISH if rough else _MOST_STEPS)
        starts, ascents, ended = self._likeliest(search), list[Ascent](), True
        with progress_bar(search.effort.progress, cap and cap * len(starts), "EM", " steps") as report:
            try:
                for start in starts:
                    ascents.append(Ascent(stepper, region, region.vector(start)))
                    ended &= ascents[-1].climb(steps, _ROUGHLY if rough else _TOLERANCE, typical, report) or not cap
            except KeyboardInterrupt:
                if not any(len(ascent.trace) > 1 for ascent in ascents):
                    raise
                for ascent in ascents:
                    ascent.problem = "EM was interrupted; this is the best estimate so far"
                return ascents, False
        if rough and not ended:  # A rough end is no maximum without the finish.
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

    def _finished(
        self, search: Search, reached: list[Optimum], finish: Callable[[Search, Optimum], Optimum]
    ) -> tuple[list[Optimum], bool]:
        """Each carried on to the top; and False if Ctrl-C came first."""
        finished = []
        try:
            for optimum in reached:
                top = finish(search._replace(starts=[optimum.params], climbs=1, screened=(), own=False), optimum)
                if (loglik := self.loglik(top.params)) >= optimum.trace[-1]:
                    finished.append(replace(top, trace=[*optimum.trace, loglik]))
                elif loglik > optimum.trace[-1] - _ROUNDING:  # EM was at the top, but for rounding.
                    finished.append(replace(top, trace=optimum.trace))
                else:
                    problem = top.problem
                    if not problem and loglik < optimum.trace[-1] - 1e-4:
                        problem = "a search by the score ends lower than EM"
                    finished.append(replace(optimum, problem=problem))
        except KeyboardInterrupt:
            problem = "the search was interrupted; this is the best estimate so far"
            return [replace(optimum, problem=problem) for optimum in finished + reached[len(finished) :]], False
        return finished, True

    def _by_newton(self, search: Search, reached: Optimum) -> Optimum:
        """It also checks that the end is a maximum, and puts parameters on their bounds."""
        top = maximise(search, self.loglik, self.surface) if self.own_score else self._direct().maximise(search)
        unbounded = {item.name for item in self.blueprint.parameters if item.upper == -item.lower == math.inf}
        if reached.problem == WALLED and (top.flat.size or unbounded & set(top.at_bound)):  # It has met the same wall.
            return replace(top, problem=top.problem or WALLED)
        return top

    def _by_score(self, search: Search, reached: Optimum) -> Optimum:
        """The same without the Hessian. EM alone only creeps towards a singular covariance matrix."""
        space = Space(self.blueprint.parameters, self.blueprint.joints, reached.params, search.typical, search.fixed)
        point = begin(surface := self.surface(space, reached.params))
        problem = settle(surface, point)
        return Optimum.unmeasured(space.params(point.x), reached.free, _resting(space, point), problem, ())

    def measured(self, optimum: Optimum) -> Optimum:
        """With the Hessian at the estimate, which stays where it is."""
        params, free = optimum.params, set(optimum.free)
        fixed = {name: value for name, value in params.items() if name not in free}
        space = Space(self.blueprint.parameters, self.blueprint.joints, params, params, fixed)
        resting = [space.names.index(name) for name in optimum.at_bound]
        for i in resting:  # A space begins a little way inside its bounds.
            space.start[i] = space.axes[i].edge(space.start[i]) if space.axes[i].bounds else space.start[i]
        with np.errstate(all="ignore"), serial_blas():
            point = begin(surface := self.surface(space, params))
            point.moving = sorted(set(point.moving) - set(resting))
            measure(surface, point)
        inverse, flat = point.covariance()
        return replace(
            optimum,
            at_bound=_resting(space, point),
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


def _resting(space: Space, point: Summit) -> tuple[str, ...]:
    moving = set(point.moving)
    return tuple(name for i, name in enumerate(space.names) if i not in moving)


def _notes(stepper: Stepper, steps: int, finished: bool, small: bool) -> list[str]:
    finish = "Newton's method" if small else "a search by the score"
    took = f"EM took {plural(steps, 'step')}"
    notes = [f"{took}, and {finish} went on from there." if finished else f"{took}."]
    if isinstance(stepper, GeneralStep) and stepper.pinned:
        notes.append(
            f"Each step maximised the likelihood itself (ECME) over {some_of(stepper.pinned)}: EM cannot move what "
            "sits in an equation without noise."
        )
    return notes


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
