"""The search for a model that has a `Batch`: compiled climbs find the peak, and scipy finishes on compiled trials."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssm._core.errors import InputError
from ssm._core.parameters import Params, admissible
from ssm._inference.batch import Batch, Peaks
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.maximise import Optimum, Search, maximise
from ssm._inference.likelihood.search import Surface
from ssm._inference.likelihood.space import Space
from ssm_kernels.compile import Floats

_AGREEMENT = 1e-7  # Of a batch's sum of squares with the filter's.
_SMOOTH = 2e-8  # Rounding errors above this would keep the last steps from converging.
_MISLED = 0.01  # Beyond this the batch may have chosen the wrong peak.


class BatchSurface(Surface):
    def __init__(self, space: Space, batch: Batch) -> None:
        super().__init__(space, lambda params: batch.likelihood(params).value)
        self._batch = batch

    def many(self, points: Floats) -> Floats:
        return -self._batch.logliks(self.space.table(points, self._batch.names))


class Batched(Kalman):
    def maximise(self, search: Search) -> Optimum:
        y, blueprint, fixed = self.data.values, self.blueprint, search.fixed
        wanted = search.rough or (len(fixed) < len(search.typical) and blueprint.rough_start(y) is not None)
        batch = blueprint.batch(y) if wanted else None
        peaks = batch.peaks(fixed) if batch is not None and search.own else Peaks()
        screened = admissible([search.starts[0] | start | fixed for start in peaks.starts], blueprint.joints, fixed)

        def with_starts() -> Search:
            return (Search.of(blueprint, y, fixed) if search.rough else search)._replace(screened=screened)

        if batch is not None and batch.faithful and batch.noisy:
            top = search._replace(starts=screened[:1], climbed=True)
            with suppress(InputError):
                if found := self._by_batch(top if peaks.final and screened else with_starts(), batch, peaks.heights):
                    return found
        return super().maximise(with_starts())

    def _by_batch(self, search: Search, batch: Batch, peaks: Sequence[float]) -> Optimum | None:
        """An optimum stands only if the Kalman filter finds the same sum of squares there. If the two nearly agree,
        a finer batch goes on from it, and at last the filter itself."""
        heights, trying = list(peaks), [batch]
        if search.climbed and not self._rounding(batch, search.starts[0]) < _SMOOTH:
            trying = [batch.finer() or batch]
        for each in trying:
            found = _maximise(search, each)
            heights = heights if search.climbed else found.peaks
            disagreement = self._disagreement(each, found.params)
            if disagreement > _MISLED:
                return None
            if disagreement < _AGREEMENT and not found.problem:
                return replace(found, peaks=heights)
            search = search._replace(starts=[found.params], screened=(), climbed=True)
            if finer := each.finer():
                trying.append(finer)
        return replace(maximise(search, self.loglik, self.surface), peaks=heights)

    def _rounding(self, batch: Batch, params: Params) -> float:
        """The effect of a common factor on the variances is known, so any other change is rounding error."""
        factors, scaled = np.array([1.0, 1.1, 1.3, 1.7]), [name in self.blueprint.scale for name in batch.names]
        logs, squares = batch.sums([params[name] for name in batch.names] * factors[:, None] ** scaled).T
        errors = (logs - batch.terms * np.log(factors) + squares * factors).tolist()
        return float(max(errors) - min(errors))

    def _disagreement(self, batch: Batch, params: Params) -> float:
        difference = abs(batch.likelihood(params).squares - self.likelihood(params).squares)
        return difference if np.isfinite(difference) else math.inf


def _maximise(search: Search, batch: Batch) -> Optimum:
    def loglik(params: Params) -> float:
        return batch.likelihood(params).value

    # At a peak there is no scale left to concentrate out.
    likelihood = None if search.climbed else batch.likelihood
    return maximise(search, loglik, lambda space, start: BatchSurface(space, batch), likelihood)
