"""From starting values to an `Optimum`."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from ssm._errors import InputError
from ssm._estimation.methods import Kalman, Method
from ssm._estimation.parameters import Params, Space
from ssm._estimation.search import Summit, Surface, begin, climb, finish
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


def maximise(method: Method, starts: Sequence[Params], typical: Params, fixed: Params) -> Optimum:
    """Climb from each start, and finish from the best."""
    blueprint = method.blueprint
    scale = (
        blueprint.scale
        if isinstance(method, Kalman) and not any(fixed.get(name) for name in blueprint.scale)
        else ()
    )
    scale = tuple(name for name in scale if name not in fixed)

    def surface_at(start: Params, held: Params, loglik: Callable[[Params], float]) -> Surface:
        space = Space(blueprint.parameters, blueprint.joints, start, typical, held)
        return Surface(space, loglik, method.noisy, method.score(start) if loglik == method.loglik else None)

    def rescaled(params: Params) -> Params:
        factor = method.likelihood(params).best_scale() if isinstance(method, Kalman) and scale else 1.0
        return params | {name: params[name] * factor for name in scale}

    def concentrated(params: Params) -> float:
        assert isinstance(method, Kalman)
        return method.likelihood(params).concentrated()

    climbs: list[tuple[Surface, Summit]] = []
    failures: list[InputError] = []
    for start in starts:
        try:
            method.loglik(start)
        except InputError as error:
            failures.append(error)
            continue
        start = rescaled(start)
        if len(scale) == 1:  # One variance scales the system: concentrate it out of the search.
            surface = surface_at(start, fixed | {scale[0]: start[scale[0]]}, concentrated)
        else:
            surface = surface_at(start, fixed, method.loglik)
        point = begin(surface)
        if math.isfinite(point.value):
            climb(surface, point, 1e-3)
            climbs.append((surface, point))
    if not climbs:
        raise (
            failures[0]
            if failures
            else InputError(f"the likelihood cannot be evaluated near the start {starts[0]}")
        )
    peaks = [-point.value for _, point in climbs]
    surface, point = climbs[int(np.argmax(peaks))]
    if len(scale) == 1:
        surface = surface_at(rescaled(surface.space.params(point.x)), fixed, method.loglik)
        point = begin(surface)
    finish(surface, point)

    space, step = surface.space, 1e-3
    neighbours = [
        (space.params(point.x - move), space.params(point.x + move)) for move in point.steps(step / 2)
    ]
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
