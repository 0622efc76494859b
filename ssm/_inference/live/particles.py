"""The bootstrap filter, on data as it arrives."""

from typing import Any, Self

import numpy as np

from ssm._core.checks import generator, number
from ssm._core.errors import InputError, UnidentifiedError, warn
from ssm._core.estimate import Estimate, as_series
from ssm._core.observations import Observations
from ssm._core.results import Forecast
from ssm._core.systems import LinearSystem, System, linear
from ssm._core.threads import progress_bar, thread_count
from ssm._engines.kalman.undetermined import NOTHING_HIDDEN, Loadings, freed
from ssm._engines.particle import checkpoint, collapse
from ssm._engines.particle.engine import ParticleResult, checked_settings
from ssm._engines.particle.renewal import particles_for
from ssm._engines.particle.run import SCHEMES, Particles, Settings
from ssm._engines.particle.stages import continuation, hidden_by_gaps, plan, proper_after, with_family
from ssm._engines.predictive import NO_ESTIMATE, from_draws, predictive
from ssm._inference.live.filter import Live
from ssm._inference.live.tail import Tail
from ssm_kernels.compile import Floats

_FORECAST_DRAWS = 20_000


class LiveParticles(Live):
    """Until diffuse states have a proper posterior, data is held back and `update` returns None."""

    kind = "particles"

    def __init__(self, tail: Tail, loglik: float, swarm: Particles, threads: int | None = None) -> None:
        super().__init__(tail, loglik)
        self._swarm, self._threads = swarm, threads

    @classmethod
    def begin(cls, tail: Tail, loglik: float, **options: Any) -> Self:
        size, scheme = options.get("particles", 10_000), options.get("resampling", "systematic")
        settings = checked_settings(size, "bootstrap", scheme, options.get("ess_threshold"))
        system, threads = tail.system(), options.get("threads")
        swarm = particles_for(system, settings, generator(options.get("seed")))
        if len(tail.y):  # At its last time a twisted filter is an ordinary one, and it gets there in better shape.
            record = swarm.follow(plan(system, tail.y, twisted=True), None, thread_count(threads), lambda done: None)
            warn(collapse.doubt(record, settings, tail.inputs.start))
            tail = _needed(tail, swarm, system)
        return cls(tail, loglik, swarm, threads)

    def update(self, tail: Tail) -> ParticleResult | None:
        old, swarm, system = len(self.tail.y), self._swarm, tail.system()
        new = len(tail.y) - old
        hidden = self._hidden(system, new)
        _require_still_hidden(hidden, tail.y[old:])
        if swarm.time:
            steps = continuation(system, tail.y, old, swarm.time)
        elif _ready(system, tail.y):
            steps = plan(system, tail.y, twisted=False)
        else:
            self.tail = tail
            return None
        before = swarm.snapshot()
        try:
            with progress_bar(None, new, "particle filter", "step") as report:
                record = swarm.follow(steps, None, thread_count(self._threads), report)
            level, ess, mean, cov = record.level, record.ess, record.mean, record.cov
            warn(collapse.doubt(record, swarm.settings, tail.inputs.start + len(tail.y) - len(level)))
            loglik = self.loglik + float(level.sum() + sum(stage.constant for stage in steps.stages))
            index = None if tail.labels is None else tail.inputs.index[old:]
            filtered = Estimate(mean[-new:], cov[-new:], index, system.state_names)
            result = ParticleResult(loglik, as_series(ess[-new:], index, "ess"), swarm.settings.size, filtered, level)
            self.tail, self.loglik = _needed(tail, swarm, system), loglik
        except BaseException:
            swarm.restore(before)
            raise
        return freed(result, hidden)

    def forecast(self, steps: int, exog: Any, index: Any, options: dict[str, Any]) -> Forecast:
        future, index = self.tail.ahead(steps, exog, index, options)
        if options:
            raise InputError(f"got the keyword {next(iter(options))}; expected none, as the filter has its own draws")
        if not self._swarm.time:
            raise InputError("the data so far does not determine the diffuse states; expected more")
        system, steps, rng = future.system(), int(steps), np.random.default_rng(self._swarm.time)
        # A copy runs on with random numbers of its own, so that a forecast changes nothing that follows.
        scouts = Particles(Settings(_FORECAST_DRAWS, threshold=0), len(system.state_names), rng)
        scouts.swarm.state[0, :, :_FORECAST_DRAWS], scouts.time = self._swarm.draw(_FORECAST_DRAWS, rng), 1
        history = scouts.extras(steps, quantiles=False, history=True)
        assert history
        first = len(self.tail.y)
        scouts.follow(continuation(system, future.y, first, scouts.time), history, 1, lambda done: None)
        state, weights = history.states[:, :, :_FORECAST_DRAWS], np.full(_FORECAST_DRAWS, 1 / _FORECAST_DRAWS)
        if not isinstance(system, LinearSystem):
            path = from_draws(state, weights, index, system.state_names)
            return Forecast(path, path, NO_ESTIMATE)
        labels = Observations(future.y[first - 1 :], index, future.inputs.names)
        return freed(
            predictive(system.window(first, first + steps), state, weights, labels, rng), self._hidden(system, steps)
        )

    def _hidden(self, system: System, steps: int) -> Loadings:
        """How the next times depend on what gaps have hidden so far. The tail is only cut if that is nothing."""
        rows = len(self.tail.y)
        if rows == 0 or rows != self._swarm.time:
            return NOTHING_HIDDEN
        return hidden_by_gaps(system, self.tail.y, steps).between(rows, rows + steps)

    def record(self) -> dict[str, Any]:
        size, scheme, threshold = self._swarm.settings
        settings = {"particles": size, "resampling": SCHEMES[scheme], "ess_threshold": threshold}
        return super().record() | settings | {"swarm": self._swarm.snapshot(copy=False)}

    @classmethod
    def restored(cls, tail: Tail, record: dict[str, Any]) -> Self:
        settings = checked_settings(record["particles"], "bootstrap", record["resampling"], record["ess_threshold"])
        swarm, rows = checkpoint.restored(tail.system(), settings, record["swarm"]), len(tail.y)
        if swarm.time and not 0 < rows <= swarm.time:
            raise InputError(f"it has {rows} rows of data; expected from 1 to {swarm.time}, the particles' time")
        return cls(tail, number("loglik", record["loglik"]), swarm)


def _needed(tail: Tail, swarm: Particles, system: System) -> Tail:
    """The rows that the swarm may go through again, if they are all there, and otherwise the last.

    All are kept while their gaps hide a state.
    """
    if len(tail.y) == swarm.time and hidden_by_gaps(system, tail.y).state.size:
        return tail
    keep = swarm.rows_needed if 0 < swarm.rows_needed <= len(tail.y) else 1
    return tail if keep == len(tail.y) else tail.last(keep)


def _require_still_hidden(hidden: Loadings, y: Floats) -> None:
    if hidden.signal.size and hidden.signal[~np.isnan(y)].any():
        raise InputError(
            "chunk has the first value of a season, or of an effect, that was never observed before, and particles "
            "cannot start a diffuse state midway; expected a new fit to all the data, and its online()"
        )


def _ready(system: System, y: Floats) -> bool:
    if not system.diffuse.any():
        return True
    try:
        system, y = with_family(linear(system), y)
        assert system.family
        system.family.check(y)
        return proper_after(system, y, final=False) is not None
    except UnidentifiedError:
        return False
