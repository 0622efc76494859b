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


def maximise(method: Method, starts: Sequence[Params], climbs: int, typical: Params, fixed: Params) -> Optimum:
    """Climb from the `climbs` likeliest starts, and finish from the highest point reached."""
    blueprint = method.blueprint
    scalable = isinstance(method, Kalman) and not any(fixed.get(name) for name in blueprint.scale)
    scale = [name for name in blueprint.scale if scalable and name not in fixed]

    def surface_at(start: Params, concentrate: bool) -> Surface:
        held = fixed | {scale[0]: start[scale[0]]} if concentrate else fixed
        space = Space(blueprint.parameters, blueprint.joints, start, typical, held)
        if concentrate:
            return Surface(space, lambda params: rescaled(params)[0], method.noisy)
        return Surface(space, method.loglik, method.noisy, method.score(start))

    def rescaled(params: Params) -> tuple[float, Params]:
        """The log-likelihood and the parameters, at the best common scale of the variances."""
        if not (scale and isinstance(method, Kalman)):
            return method.loglik(params), params
        likelihood = method.likelihood(params)
        factor = likelihood.best_scale()
        return likelihood.concentrated(), params | {name: params[name] * factor for name in scale}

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
    surface, point = tops[int(np.argmax(peaks))]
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
