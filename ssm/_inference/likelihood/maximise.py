"""From starting values to an `Optimum`."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from ssm._core.errors import InputError
from ssm._core.parameters import Params, Space
from ssm._engines.kalman.outcome import Likelihood
from ssm._inference.likelihood.methods import Kalman, Method
from ssm._inference.likelihood.search import Summit, Surface, begin, climb, finish
from ssm_kernels.compile import Floats


@dataclass(frozen=True)
class Optimum:
    """The estimate, and the shape of the likelihood around it in a few well-scaled directions."""

    params: Params
    free: list[str]
    at_bound: tuple[str, ...]
    problem: str
    peaks: list[float]  # The log-likelihood that each start led to.
    neighbours: list[tuple[Params, Params]]  # A small step back and forth in each direction.
    slopes: Floats  # Of the log-likelihood, per double step.
    inverse: Floats  # Of minus the Hessian, in double steps.
    flat: Floats  # Columns: the combinations of directions that the likelihood does not determine.

    def jacobian(self, function: Callable[[Params], Floats]) -> Floats:
        """The change in `function` per double step, with directions along the last axis."""
        changes = [function(ahead) - function(behind) for behind, ahead in self.neighbours]
        return np.stack(changes, axis=-1) if changes else np.zeros((*function(self.params).shape, 0))

    def vector(self, params: Params) -> Floats:
        return np.array([params[name] for name in self.params])


def maximise(method: Method, starts: Sequence[Params], climbs: int, typical: Params, fixed: Params) -> Optimum:
    """Climb from the `climbs` likeliest starts, and finish from the highest point reached.

    A shortcut works from autocovariances, which lose digits near a unit root. Its optimum stands only if
    the Kalman filter finds the same sum of squares there.
    """
    search = partial(_search, method, starts, climbs, typical, fixed)
    if not isinstance(method, Kalman):
        return search(None, False)
    if len(fixed) < len(typical) and (shortcut := method.blueprint.shortcut(method.data.values)):
        with suppress(InputError):
            found = search(shortcut, False)
            quick, exact = shortcut(found.params), method.likelihood(found.params)
            if not found.problem and abs(quick.squares - exact.squares) < 1e-8 + 1e-12 * exact.squares:
                return found
    return search(method.likelihood, True)


def _search(
    method: Method,
    starts: Sequence[Params],
    climbs: int,
    typical: Params,
    fixed: Params,
    likelihood: Callable[[Params], Likelihood] | None,
    scores: bool,
) -> Optimum:
    blueprint = method.blueprint
    scalable = not any(fixed.get(name) for name in blueprint.scale)
    scale = [name for name in blueprint.scale if likelihood and scalable and name not in fixed]
    loglik = method.loglik if likelihood is None else lambda params: likelihood(params).value

    def surface_at(start: Params, concentrate: bool) -> Surface:
        held = fixed | {scale[0]: start[scale[0]]} if concentrate else fixed
        space = Space(blueprint.parameters, blueprint.joints, start, typical, held)
        if concentrate and likelihood:
            return Surface(space, lambda params: likelihood(params).concentrated(), method.noisy)
        return Surface(space, loglik, method.noisy, method.score(start) if scores else None)

    def rescaled(params: Params) -> tuple[float, Params]:
        """The log-likelihood and the parameters, at the best common scale of the variances."""
        if not (scale and likelihood):
            return loglik(params), params
        result = likelihood(params)
        return result.concentrated(), params | {name: params[name] * result.best_scale() for name in scale}

    ranked, failures = [], []
    for start in starts:
        try:
            ranked.append(rescaled(start))
        except InputError as error:
            failures.append(error)
    tops: list[tuple[Surface, Summit]] = []
    for _, start in sorted(ranked, key=lambda pair: -pair[0])[:climbs]:
        surface = surface_at(start, concentrate=len(scale) == 1)
        point = begin(surface)
        if math.isfinite(point.value):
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

    space, step = surface.space, 1e-3
    neighbours = [(space.params(point.x - move), space.params(point.x + move)) for move in point.steps(step / 2)]
    at_bound = tuple(name for i, name in enumerate(space.names) if i not in point.moving)
    inverse, flat = point.covariance()
    params = space.params(point.x)
    return Optimum(
        params,
        space.names,
        at_bound,
        point.problem(),
        peaks,
        neighbours,
        -point.gradient * step,
        inverse / step**2,
        flat,
    )
