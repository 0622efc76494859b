"""The states given all the data, from the particles of every time.

Backward sampling moves a path from one line of ancestors to another, for which the transition needs a density. With
singular noise it has none, and an ordinary filter's lines all meet a short way back. Twisted particles have seen all
the data and have nearly equal weights, so their lines stay apart: a linear system is then smoothed by those. They can
miss a second mode, so unless the density is log-concave they are only a second choice.
"""

import dataclasses
from contextlib import suppress

import numpy as np
from numpy.random import Generator

from ssm._core.errors import NumericalError, both, warn
from ssm._core.estimate import Estimate
from ssm._core.observations import Observations
from ssm._core.quantiles import Sample
from ssm._core.systems import LinearSystem, System
from ssm._core.threads import progress_bar
from ssm._engines.kalman.outcome import Moments
from ssm._engines.particle import collapse, paths
from ssm._engines.particle.run import Particles, Settings
from ssm._engines.particle.stages import Plan, plan
from ssm_kernels.compile import Floats
from ssm_kernels.particle.types import Extras

_ENOUGH_LINES = 100  # The error of a smoothed mean is then about a tenth of its standard deviation.
_FEWEST_LINES = 10  # With fewer, even doubtful twisted particles do better.
_POORLY_TWISTED = (
    "the state's noise is singular, so smoothing rests on a normal approximation, which misses part of the posterior: "
    "near outliers the smoothed states may be wrong, and their intervals too narrow. Use many more particles, or give "
    "every state some noise"
)


def needs_history(system: System, steps: Plan) -> bool:
    """Whether smoothing may use the particles of the filter that follows this plan."""
    if steps.approximation or not isinstance(system, LinearSystem) or paths.whitened(steps.stages) is not None:
        return True
    return system.family is not None and not system.family.concave


@dataclasses.dataclass(frozen=True)
class Smoother:
    system: System
    data: Observations
    settings: Settings
    quantiles: bool
    rng: Generator
    threads: int
    progress: bool | None

    def smoothed(self, steps: Plan, history: Extras | None, worn_out: bool) -> Estimate:
        """A swarm that is `worn_out` has states with so little noise that their density is of no use."""
        size, linear = self.settings.size, isinstance(self.system, LinearSystem)
        if history is None or not len(history.states):
            estimate, doubt = self._by_twisting()
            warn(doubt)
            return estimate
        if not worn_out and (density := paths.density_of(self.system, steps.stages)) is not None:
            return self._estimate(paths.trace(history, size, density, self.rng), np.full(size, 1 / size))
        lines = paths.effective_lines(history, size)
        if linear and not steps.approximation and self._too_few(lines):
            with suppress(NumericalError):  # The density has no normal approximation.
                estimate, doubt = self._by_twisting()
                if not doubt or lines < _FEWEST_LINES:
                    warn(doubt)
                    return estimate
        warn(self._too_few(lines))
        return self._from_lines(history)

    def _by_twisting(self) -> tuple[Estimate, str]:
        """From a filter of its own, which resamples seldom so as to keep its lines. Also returns any doubt of it."""
        settings, y = Settings(self.settings.size, threshold=0.5), self.data.values
        steps = plan(self.system, y, twisted=True, guided=self.settings.guided)
        swarm = Particles(settings, len(self.system.state_names), self.rng)
        history = swarm.extras(len(y), quantiles=False, history=True)
        assert history is not None
        with progress_bar(self.progress, len(y), "particle smoother", "step") as report:
            record = swarm.follow(steps, history, self.threads, report)
        doubt = self._too_few(paths.effective_lines(history, settings.size))
        if collapse.doubt(record, settings) or collapse.missed_by_twisting(steps, 0.05)[1]:
            doubt = both(_POORLY_TWISTED, doubt)
        return self._from_lines(history), doubt

    def _too_few(self, lines: float) -> str:
        if lines >= min(_ENOUGH_LINES, self.settings.size / 5):
            return ""
        other = "" if isinstance(self.system, LinearSystem) else ", or give the system transition_log_density"
        return (
            "the transition has no density, so smoothing follows the lines of ancestors, and at the first time they "
            f"come from in effect {lines:.1f} particles. Use more particles{other}"
        )

    def _from_lines(self, history: Extras) -> Estimate:
        size = self.settings.size
        return self._estimate(paths.trace(history, size, None, self.rng), paths.last_weights(history, size))

    def _estimate(self, draws: Floats, weights: Floats) -> Estimate:
        spread = Sample.of(draws, weights) if self.quantiles else None
        return Estimate(*Moments.of(draws, weights), self.data.index, self.system.state_names, spread)
