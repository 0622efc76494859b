"""`LaneKalman`: the exact likelihood, searched through a model's own `Objective`."""

from abc import abstractmethod
from collections.abc import Sequence

import numpy as np

from ssm._core.kinds.covariance import CovarianceMatrix
from ssm._core.parameters import Coordinates, MatrixJoint, Params
from ssm._engines.kalman.stationary_score import TooLargeError
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.lanes.climbs import Climbs
from ssm._inference.likelihood.lanes.surface import LaneSurface, Objective, VectorSpace
from ssm._inference.likelihood.maximise import Optimum, Search, optimum_at
from ssm._inference.likelihood.search import Summit, finish

_STAGES = 20  # Of the climbs, and one more for each parameter.


class LaneKalman(Kalman):
    """The coefficients of a VAR are searched as they are: the likelihood falls away before they leave their
    constraint, and the objective has none beyond it."""

    @abstractmethod
    def objective(self) -> Objective: ...

    @abstractmethod
    def coefficients(self, start: Params, fixed: Params) -> Coordinates:
        """`whitened` coordinates for the free parameters that have no bounds and are in no covariance matrix."""

    def equivalents(self, points: Sequence[Params], fixed: Params) -> dict[int, Params]:
        """For those of the points that have them, parameters with the same likelihood that are to be preferred."""
        return {}

    def maximise(self, search: Search) -> Optimum:
        if len(search.fixed) == len(search.typical):
            return super().maximise(search)
        for joint in self.blueprint.joints:
            for start in () if search.own or set(joint.names) <= search.fixed.keys() else search.starts:
                joint.reduce([start[name] for name in joint.names])
        try:
            return self.search(search, self.objective()) or super().maximise(search)
        except TooLargeError:
            return super().maximise(search)

    def search(self, search: Search, objective: Objective) -> Optimum | None:
        """None if no start can be evaluated. The general search then says why."""
        climbs, surface = self.climbed(search, objective)
        return self.finished(climbs, surface) if np.isfinite(climbs.values).any() else None

    def climbed(self, search: Search, objective: Objective) -> tuple[Climbs, LaneSurface]:
        starts, fixed = [*search.starts, *search.screened], search.fixed
        covariances = [joint for joint in self.blueprint.joints if isinstance(joint, CovarianceMatrix)]
        joints: list[MatrixJoint | Coordinates] = [*covariances, self.coefficients(starts[0], fixed)]
        space = VectorSpace(self.blueprint.parameters, joints, starts[0], search.typical, fixed)
        surface = LaneSurface(space, objective)
        climbs = Climbs(surface, np.array([space.start, *map(space.locate, starts[1:])]))
        for _ in range(_STAGES + len(space.names)):
            climbs.stage()
            for lane, params in self.equivalents(space.points(climbs.x), fixed).items():
                climbs.move(lane, space.locate(params))
            if climbs.ended:
                break
        return climbs, surface

    def finished(self, climbs: Climbs, surface: LaneSurface) -> Optimum:
        """The highest climb, polished and measured."""
        lane, size = climbs.values.argmin(), climbs.x.shape[1]
        shape = list(range(size)), np.zeros(size), np.ones(size), np.eye(size)
        point = Summit(climbs.x[lane].copy(), float(climbs.values[lane]), climbs.units.copy(), *shape)
        finish(surface, point, 3 if climbs.ended else 1)  # More of a ridge would take long, and gain little.
        return optimum_at(surface.space, point, (-climbs.values[np.isfinite(climbs.values)]).tolist())
