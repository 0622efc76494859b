"""`LaneKalman`: the exact likelihood, searched through a model's own `Objective`."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence

import numpy as np

from ssm._core.kinds.covariance import CovarianceMatrix
from ssm._core.parameters import MatrixJoint, Params
from ssm._engines.kalman.stationary_score import TooLargeError
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.lanes.climbs import Climbs
from ssm._inference.likelihood.lanes.surface import LaneSurface, Objective, VectorSpace
from ssm._inference.likelihood.maximise import Optimum, Search, optimum_at
from ssm._inference.likelihood.search import Summit, finish

_STAGES = 100


class LaneKalman(Kalman):
    """The coefficients of a VAR are searched as they are: the likelihood falls away before they leave their
    constraint, and the objective has none beyond it."""

    @abstractmethod
    def objective(self) -> Objective: ...

    @abstractmethod
    def sizes(self, start: Params) -> Mapping[str, float]:
        """For each parameter without bounds, in its own units, a change that would matter much."""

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
        climbs, surface = self.climbed([*search.starts, *search.screened], search.fixed, objective)
        return self.finished(climbs, surface) if np.isfinite(climbs.values).any() else None

    def climbed(self, starts: Sequence[Params], fixed: Params, objective: Objective) -> tuple[Climbs, LaneSurface]:
        joints: list[MatrixJoint] = [joint for joint in self.blueprint.joints if isinstance(joint, CovarianceMatrix)]
        space = VectorSpace(self.blueprint.parameters, joints, starts[0], fixed, self.sizes(starts[0]))
        surface = LaneSurface(space, objective)
        climbs = Climbs(surface, np.array([space.start, *map(space.locate, starts[1:])]))
        for _ in range(_STAGES):
            going = climbs.stage()
            better = self.equivalents(space.points(climbs.x), fixed)
            for lane, params in better.items():
                climbs.move(lane, space.locate(params))
            if not going and not better:
                break
        return climbs, surface

    def finished(self, climbs: Climbs, surface: LaneSurface) -> Optimum:
        best, size = int(climbs.values.argmin()), climbs.x.shape[1]
        shape = list(range(size)), np.zeros(size), np.ones(size), np.eye(size)
        point = Summit(climbs.x[best], float(climbs.values[best]), climbs.units.copy(), *shape)
        finish(surface, point)
        return optimum_at(surface.space, point, (-climbs.values[np.isfinite(climbs.values)]).tolist())
