"""The states given all the data, from the particles of every time.

Backward sampling moves a path from one line of ancestors to another, for which the transition needs a density. With
singular noise it has none, and an ordinary filter's lines all meet a short way back. Twisted particles have seen all
the data and have nearly equal weights, so their lines stay apart: a linear system is then smoothed by those.
"""

import dataclasses

import numpy as np
from numpy.random import Generator

from ssm._core.errors import warn
from ssm._core.estimate import Estimate
from ssm._core.observations import Observations
from ssm._core.quantiles import Sample
from ssm._core.systems import LinearSystem, System
from ssm._core.threads import progress_bar
from ssm._engines.kalman.outcome import Moments
from ssm._engines.particle import collapse, paths
from ssm._engines.particle.run import Particles, Settings
from ssm._engines.particle.stages import Stage, plan
from ssm_kernels.compile import Floats
from ssm_kernels.particle.types import Extras


@dataclasses.dataclass(frozen=True)
class Smoother:
    system: System
    data: Observations
    settings: Settings
    quantiles: bool
    rng: Generator

    def needs_twisting(self, stages: list[Stage]) -> bool:
        return isinstance(self.system, LinearSystem) and paths.whitened(stages) is None

    def from_history(self, history: Extras, stages: list[Stage]) -> Estimate:
        size, density = self.settings.size, paths.density_of(self.system, stages)
        draws = paths.trace(history, size, density, self.rng)
        if density is not None:
            return self._estimate(draws, np.full(size, 1 / size))
        weights = paths.last_weights(history, size)
        remedy = "importance_sample" if isinstance(self.system, LinearSystem) else "a transition_log_density"
        warn(paths.doubt(history, weights, remedy))
        return self._estimate(draws, weights)

    def by_twisting(self, threads: int, progress: bool | None) -> Estimate:
        """From a filter of its own, which resamples seldom so as to keep its lines."""
        settings, y = Settings(self.settings.size, threshold=0.5), self.data.values
        swarm = Particles(settings, len(self.system.state_names), self.rng)
        history = swarm.extras(len(y), quantiles=False, history=True)
        steps = plan(self.system, y, twisted=True, guided=self.settings.guided)
        assert history is not None
        with progress_bar(progress, len(y), "particle smoother", "step") as report:
            record = swarm.follow(steps, history, threads, report)
        if doubt := collapse.doubt(record, settings):
            warn(f"in the twisted filter that smooths, {doubt}")
        return self.from_history(history, steps.stages)

    def _estimate(self, draws: Floats, weights: Floats) -> Estimate:
        spread = Sample.of(draws, weights) if self.quantiles else None
        return Estimate(*Moments.of(draws, weights), self.data.index, self.system.state_names, spread)
