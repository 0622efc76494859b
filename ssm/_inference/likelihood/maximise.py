"""From starting values to an `Optimum`."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ssm._core.errors import InputError
from ssm._core.parameters import MatrixJoint, Params
from ssm._core.types import Executor
from ssm._engines.kalman.outcome import Likelihood
from ssm._inference.blueprint import Blueprint
from ssm._inference.likelihood.search import Summit, Surface, begin, climb, finish
from ssm._inference.likelihood.space import Space
from ssm_kernels.compile import Floats

STEP = 1e-3  # Between an optimum's neighbours, in standard errors.
_SCREENED_CLIMBS = 4


@dataclass(frozen=True)
class Optimum:
    """The estimate, and the shape of the likelihood around it in a few well-scaled directions."""

    params: Params
    free: list[str]
    at_bound: tuple[str, ...]
    problem: str
    peaks: list[float]  # The log-likelihood that each start led to.
    neighbours: Sequence[tuple[Params, Params]]  # A small step back and forth in each direction.
    slopes: Floats  # Of the log-likelihood, per double step.
    inverse: Floats  # Of minus the Hessian, in double steps.
    flat: Floats  # Columns: the combinations of directions that the likelihood does not determine.
    exact: tuple[int, ...] = ()  # Series that are fitted exactly, so that the likelihood has no bound.
    idle: tuple[str, ...] = ()  # Parameters that then have no effect.
    trace: Sequence[float] = ()  # The log-likelihood at the start and after each step, if the search was by EM.
    measured: bool = True  # If not, the four fields of the shape are empty, and `Method.measured` fills them in.

    def jacobian(self, function: Callable[[Params], Floats]) -> Floats:
        """The change in `function` per double step, with directions along the last axis."""
        changes = [function(ahead) - function(behind) for behind, ahead in self.neighbours]
        return np.stack(changes, axis=-1) if changes else np.zeros((*function(self.params).shape, 0))

    def vector(self, params: Params) -> Floats:
        return np.array([params[name] for name in self.params])

    def errors(self, jacobian: Floats, inverse: Floats) -> Floats:
        """The standard errors of a function with this Jacobian; inf where it moves along a flat direction."""
        variance = (jacobian @ inverse * jacobian).sum(axis=-1)
        loose = ((jacobian @ self.flat) ** 2).sum(axis=-1) > 1e-3 * (jacobian**2).sum(axis=-1)
        return np.where(loose, np.inf, np.sqrt(np.maximum(variance, 0)))

    @staticmethod
    def unmeasured(
        params: Params, free: list[str], at_bound: tuple[str, ...], problem: str, trace: Sequence[float]
    ) -> "Optimum":
        shape = np.zeros(0), np.zeros((0, 0)), np.zeros((0, 0))
        return Optimum(params, free, at_bound, problem, [], [], *shape, trace=trace, measured=False)

    @staticmethod
    def of_covariance(params: Params, covariance: Floats) -> "Optimum":
        """For estimates that come with their covariance: the directions are its principal axes."""
        sd, centre = np.sqrt(covariance.diagonal()), np.array(list(params.values()))
        units = np.where(sd > 0, sd, 1)
        variances, axes = np.linalg.eigh(covariance / np.outer(units, units))
        moves = (sd[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T * STEP / 2

        def named(point: Floats) -> Params:
            return dict(zip(params, point.tolist(), strict=True))

        neighbours, k = [(named(centre - move), named(centre + move)) for move in moves], len(moves)
        return Optimum(params, [], (), "", [], neighbours, np.zeros(k), np.eye(k) / STEP**2, np.zeros((k, 0)))


class Effort(NamedTuple):
    """The arguments of `Model.fit` that say how iterated filtering is to run; None is the default."""

    particles: int | None = None
    iterations: int | None = None
    starts: int | None = None
    threads: int | None = None
    executor: Executor | None = None
    progress: bool | None = None


class Search(NamedTuple):
    """What a fit asks of a method."""

    blueprint: Blueprint
    starts: Sequence[Params]
    climbs: int  # How many of them, the likeliest first, to search from.
    typical: Params  # The model's own first start.
    fixed: Params
    screened: Sequence[Params] = ()  # Further starts, each at a peak along the variances.
    climbed: bool = False  # Whether the starts are at peaks already.
    own: bool = False  # Whether they are the model's own, and not the user's, so that a method may add to them.
    rough: bool = False  # Whether the one start is only of the right size, and the method is to find better.
    effort: Effort = Effort()

    @staticmethod
    def of(blueprint: Blueprint, y: Floats, fixed: Params, given: Sequence[Params] = ()) -> "Search":
        """From the user's starts, or else from the model's own."""
        defaults = blueprint.starts(y, fixed)
        first = blueprint.first_values(y, defaults[0])
        starts = []
        for values in given if any(given) else defaults:
            start, held = first | values | fixed, (values | fixed if any(given) else fixed)
            for joint in blueprint.joints if held else ():
                if isinstance(joint, MatrixJoint):
                    start = joint.completed(start, held)
            starts.append(start)
        starts = list({tuple(values.values()): values for values in starts}.values())
        return Search(blueprint, starts, len(starts) if any(given) else blueprint.climbs, first, fixed)


def maximise(
    search: Search,
    loglik: Callable[[Params], float],
    surface_of: Callable[[Space, Params], Surface],
    likelihood: Callable[[Params], Likelihood] | None = None,
) -> Optimum:
    """Climb from the likeliest starts, and finish from the highest point reached.

    surface_of : makes `loglik` a function of the free coordinates, for a climb from some start.
    likelihood : the same with its sum of squares, if a common scale of the variances can be concentrated out.
    """
    found = _from_starts(search, loglik, surface_of, likelihood)
    if (name := _far_and_vague(search, found)) is None:
        return found

    def again(start: Params, fixed: Params) -> tuple[float, Optimum]:
        with suppress(InputError):
            request = search._replace(starts=[start | fixed], fixed=fixed, screened=(), climbed=False)
            other = _from_starts(request, loglik, surface_of, likelihood)
            return loglik(other.params), other
        return -math.inf, found

    # A ridge that rises all the way to infinity often goes on from minus infinity, to the true peak.
    start, end, height = search.starts[0], found.params[name], loglik(found.params)
    other_height, other = again(start | {name: -math.copysign(start[name] or 1, end)}, search.fixed)
    if other_height > height + 0.01:
        return replace(other, peaks=[*found.peaks, *other.peaks])
    if again(found.params, search.fixed | {name: 2 * end})[0] > height + 1e-6:
        ridge = f"{name} ran from {start[name]:.3g} to {end:.3g} along a ridge that still rises; try another start"
        return replace(found, problem=ridge)
    return found


def _far_and_vague(search: Search, found: Optimum) -> str | None:
    """A parameter without bounds that has grown a hundredfold, and yet cannot be told from zero."""
    start, joined = search.starts[0], {name for joint in search.blueprint.joints for name in joint.names}
    unbounded = [item.name for item in search.blueprint.parameters if item.upper == -item.lower == math.inf]
    far = [name for name in unbounded if abs(found.params[name]) > 100 * (abs(start[name]) or 1) and name not in joined]
    if not far:
        return None
    errors = dict(zip(found.params, found.errors(found.jacobian(found.vector), found.inverse), strict=True))
    return next((name for name in far if errors[name] > abs(found.params[name])), None)


def _from_starts(
    search: Search,
    loglik: Callable[[Params], float],
    surface_of: Callable[[Space, Params], Surface],
    likelihood: Callable[[Params], Likelihood] | None,
) -> Optimum:
    blueprint, starts, climbs, typical, fixed, screened, climbed, *_ = search
    scalable = not any(fixed.get(name) for name in blueprint.scale)
    scale = [name for name in blueprint.scale if likelihood and scalable and name not in fixed]

    def surface_at(start: Params, concentrate: bool) -> Surface:
        held = fixed | {scale[0]: start[scale[0]]} if concentrate else fixed
        space = Space(blueprint.parameters, blueprint.joints, start, typical, held)
        if concentrate and likelihood:
            return Surface(space, lambda params: likelihood(params).concentrated())
        return surface_of(space, start)

    def rescaled(params: Params) -> tuple[float, Params]:
        """The log-likelihood and the parameters, at the best common scale of the variances."""
        if not (scale and likelihood):
            return loglik(params), params
        result = likelihood(params)
        return result.concentrated(), params | {name: params[name] * result.best_scale() for name in scale}

    failures: list[InputError] = []

    def likeliest(candidates: Sequence[Params], count: int) -> list[Params]:
        ranked = []
        for start in candidates:
            try:
                ranked.append(rescaled(start))
            except InputError as error:
                failures.append(error)
        return [start for _, start in sorted(ranked, key=lambda pair: -pair[0])[:count]]

    if climbs == 1 and scale:  # A screen has then seen the whole likelihood.
        chosen = likeliest([*starts, *screened], 1)
    else:  # Its starts would crowd out the others, which are lower but may lead higher.
        chosen = likeliest(starts, climbs) + likeliest(screened, _SCREENED_CLIMBS)

    def highest(careful: bool) -> tuple[Surface, Summit, list[float]]:
        tops: list[tuple[Surface, Summit]] = []
        for start in chosen:
            surface = surface_at(start, concentrate=len(scale) == 1)
            point = begin(surface)
            point.careful = careful
            if math.isfinite(point.value):
                if not climbed:
                    climb(surface, point, 1e-3)
                tops.append((surface, point))
        if not tops:
            raise failures[0] if failures else InputError(f"the likelihood cannot be evaluated near {starts[0]}")
        peaks = [-point.value for _, point in tops]
        surface, point = tops[peaks.index(max(peaks))]
        if len(scale) == 1:
            surface = surface_at(rescaled(surface.space.params(point.x))[1], concentrate=False)
            point = begin(surface)
        finish(surface, point)
        return surface, point, peaks

    surface, point, peaks = highest(careful=False)
    if point.astray(surface.space) and (again := highest(careful=True))[1].value < point.value - surface.negligible:
        surface, point, peaks = again
    return optimum_at(surface.space, point, peaks)


def optimum_at(space: Space, point: Summit, peaks: list[float]) -> Optimum:
    """From a point that has been finished."""
    problem = point.problem()
    if len(walled := point.walled(space)) > 1:  # No step along one axis can follow a slanting wall.
        problem = f"the model rejects further steps in {', '.join(walled)}; a higher point may lie along that edge"

    moves = point.steps(STEP / 2)
    neighbours = list(zip(space.points(point.x - moves), space.points(point.x + moves), strict=True))
    at_bound = tuple(name for i, name in enumerate(space.names) if i not in point.moving)
    inverse, flat = point.covariance()
    shape = neighbours, -point.gradient * STEP, inverse / STEP**2, flat
    return Optimum(space.params(point.x), space.names, at_bound, problem, peaks, *shape)
