"""The search for a model with covariance matrices whose estimates are likely to be singular."""

import math
from contextlib import suppress

from ssm._core.errors import InputError
from ssm._core.kinds.rotated import RotatedCovariance
from ssm._core.parameters import Params
from ssm._inference.likelihood.batched import Batched
from ssm._inference.likelihood.maximise import Optimum, Search
from ssm._inference.likelihood.search import approach, begin
from ssm._inference.likelihood.space import Space

_ROUNDS = 2
_SAME_PEAK = 0.01  # A short climb that ends this near the height of a better one is not finished.


class Rotating(Batched):
    """Only near the top is it clear in which directions they vanish. So short climbs come first, and each turns the
    coordinates afresh."""

    def maximise(self, search: Search) -> Optimum:
        matrices = [each for each in self.blueprint.matrices if isinstance(each, RotatedCovariance)]
        if not any(each.rank > 2 and search.fixed.keys().isdisjoint(each.names) for each in matrices):
            return super().maximise(search)
        starts = sorted(search.starts, key=self._scaled_loglik, reverse=True)[: search.climbs]
        ends = sorted((self._approached(start, search) for start in starts), key=self._scaled_loglik, reverse=True)
        heights = [math.inf, *map(self._scaled_loglik, ends)]
        apart = [end for k, end in enumerate(ends) if not heights[k] - heights[k + 1] < _SAME_PEAK]
        return super().maximise(search._replace(starts=apart))

    def _scaled_loglik(self, start: Params) -> float:
        with suppress(InputError):
            return self.likelihood(start).concentrated()
        return -math.inf

    def _approached(self, start: Params, search: Search) -> Params:
        with suppress(InputError):  # The search itself will say what is wrong.
            for _ in range(_ROUNDS):
                space = Space(self.blueprint.parameters, self.blueprint.joints, start, search.typical, search.fixed)
                point = begin(surface := self.surface(space, start))
                approach(surface, point)
                start = space.params(point.x)
        return start
