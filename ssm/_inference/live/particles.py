"""The bootstrap and guided filters, on data as it arrives."""

from dataclasses import replace
from functools import partial
from typing import Any, ClassVar, Self

import numpy as np

from ssm._core.checks import generator, number
from ssm._core.errors import InputError, UnidentifiedError, both, warn
from ssm._core.estimate import Estimate, as_series
from ssm._core.families.several import has_users_density
from ssm._core.matrices import tidy
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.observations import Observations
from ssm._core.results import Forecast, deferred
from ssm._core.systems import LinearSystem, System, linear
from ssm._core.threads import progress_bar, thread_count
from ssm._engines.kalman.undetermined import NOTHING_HIDDEN, Loadings, freed
from ssm._engines.particle import checkpoint, collapse, stranded
from ssm._engines.particle.engine import ParticleResult, checked_settings
from ssm._engines.particle.renewal import particles_for
from ssm._engines.particle.run import SCHEMES, Particles, Record, Settings
from ssm._engines.particle.simulation import DRAWS, forecast_from
from ssm._engines.particle.stages import continuation, hidden_by_gaps, plan, proper_after, require_guidable, with_family
from ssm._engines.particle.stepwise import Stepwise, stepwise
from ssm._engines.predictive import predictive
from ssm._inference.live.backlog import Chunk
from ssm._inference.live.filter import Live
from ssm._inference.live.horizon import Horizon
from ssm._inference.live.tail import Tail
from ssm_kernels.compile import Floats

_WORTH_THREADS = 2**17  # Moves of one state of one particle, in one update.


class LiveParticles(Live):
    """Until diffuse states have a proper posterior, data is held back and `update` returns None."""

    kind = "particles"
    method: ClassVar[str] = "bootstrap"
    _runs: stranded.Runs | None = None  # Of outliers. A checkpoint does not keep them.

    def __init__(self, tail: Tail, loglik: float, swarm: Particles, threads: int | None = None) -> None:
        super().__init__(_with_own_density(tail), loglik)
        self._swarm, self._threads = swarm, threads
        self._ahead: tuple[Horizon, Stepwise | None] | None = None
        self._longest = _WORTH_THREADS // swarm.swarm.state[0].size  # Of the chunks that go the quick way.

    @classmethod
    def begin(cls, tail: Tail, loglik: float, **options: Any) -> Self:
        size, scheme = options.get("particles", 10_000), options.get("resampling", "systematic")
        settings = checked_settings(size, cls.method, scheme, options.get("ess_threshold"))
        system, threads = tail.system(), options.get("threads")
        if settings.guided:
            require_guidable(system)
        swarm = particles_for(system, settings, generator(options.get("seed")))
        if len(tail.y):  # At its last time a twisted filter is an ordinary one, and it gets there in better shape.
            steps = plan(system, tail.y, twisted=isinstance(system, LinearSystem), guided=settings.guided)
            record = swarm.follow(steps, None, thread_count(threads), lambda done: None)
            warn(collapse.doubt(record, settings, tail.inputs.start))
            tail = _needed(tail, swarm, system)
        return cls(tail, loglik, swarm, threads)

    def _update(self, tail: Tail) -> ParticleResult | None:
        old, swarm, system = self.time - tail.inputs.start, self._swarm, tail.system()
        new, guided = len(tail.y) - old, swarm.settings.guided
        hidden = self._hidden(system, tail.y[:old], new)
        _require_still_hidden(hidden, tail.y[old:])
        if swarm.time:
            steps = continuation(system, tail.y, old, swarm.time, guided)
        elif _ready(system, tail.y, guided):
            steps = plan(system, tail.y, twisted=False, guided=guided)
        else:
            self.tail = tail
            return None
        before = swarm.snapshot()
        try:
            with progress_bar(None, new, "particle filter", "step") as report:
                record = swarm.follow(steps, None, thread_count(self._threads), report)
            level, ess, mean, cov = record.level, record.ess, record.mean, record.cov
            stop, sides = tail.inputs.start + len(tail.y), stranded.sides(system, tail.y, mean[-new:])
            self._judge(collapse.doubt(record, swarm.settings, stop - len(level)), sides, stop)
            loglik = self.loglik + float(level.sum() + sum(stage.constant for stage in steps.stages))
            index = None if tail.labels is None else tail.inputs.index[old:]
            filtered = Estimate(mean[-new:], cov[-new:], index, system.state_names)
            result = ParticleResult(loglik, as_series(ess[-new:], index, "ess"), swarm.settings.size, filtered, level)
            self.tail, self.loglik = _needed(tail, swarm, system), loglik
        except BaseException:
            swarm.restore(before)
            raise
        return freed(result, hidden)

    def _judge(self, doubt: str, sides: Floats | None, stop: int) -> None:
        """Warn of `doubt`, and of a run of outliers in the new rows, which end before time `stop`."""
        if sides is None or not collapse.is_judged(self._swarm.settings):
            warn(doubt)
            return
        left_behind, runs = stranded.doubt(sides, stop - len(sides), self._runs or {})
        warn(both(doubt, left_behind))
        self._runs = runs

    def _prepared(self, steps: int) -> bool:
        backlog, swarm, ahead = self._backlog, self._swarm, self._ahead
        if steps > self._longest:
            return False
        if ahead is not None and ahead[0].serves(backlog.first + backlog.count + steps):
            return ahead[1] is not None
        tail = self.tail
        if not swarm.time or self._hidden(tail.system(), tail.y, 0).state.shape[2]:
            return False
        if (later := self._horizon(steps, swarm.swarm.state.shape[1], Tail.system)) is None:
            return False
        self._ahead = later, stepwise(swarm, later.system, later.effects, (later.length, tail.inputs.series))
        return self._ahead[1] is not None

    def _step(self, numbers: Chunk) -> ParticleResult | None:
        assert self._ahead is not None
        backlog, swarm, (ahead, particles), (y, x, known) = self._backlog, self._swarm, self._ahead, numbers
        assert particles is not None
        time, n, loglik = backlog.first + backlog.count, len(y), self.loglik
        first, before, result = time - ahead.first, particles.snapshot(), None
        try:
            for t, row in enumerate(y):
                if (term := particles.step(first + t, row, x[t], known[t])) is None:
                    return None
                loglik += term
            doubt = ""
            if n > 1 or not particles.sound(first):
                record = Record.of(particles.course, first, first + n, twisted=False)
                doubt = collapse.doubt(record, swarm.settings, time)
            if doubt or particles.sides is not None:
                self._judge(doubt, None if particles.sides is None else particles.sides[first : first + n], time + n)
            names, size = ahead.system.state_names, swarm.settings.size
            source = partial(_field, particles, first, first + n, backlog.labels, names, size)
            made = deferred(ParticleResult, source, loglik)
            backlog.count, self.loglik, result = backlog.count + n, loglik, made
        finally:
            if result is None:
                swarm.restore(before)
        return result

    def _caught_up(self) -> Tail:
        return self._backlog.last(_rows_to_keep(self._swarm, len(self._backlog.tail.y) + self._backlog.count))

    def forecast(self, steps: int, exog: Any, index: Any, options: dict[str, Any]) -> Forecast:
        tail = self.tail
        future, index = tail.ahead(steps, exog, index, options)
        if options:
            raise InputError(f"got the keyword {next(iter(options))}; expected none, as the filter has its own draws")
        system, steps, rng = future.system(), int(steps), np.random.default_rng(self._swarm.time)
        # Copies run on with random numbers of their own, so that a forecast changes nothing that follows.
        if isinstance(system, NonlinearSystem):
            return forecast_from(system, len(tail.y), self.last_states(rng), steps, tail.data, index, rng)
        scouts = Particles(Settings(DRAWS, threshold=0), len(system.state_names), rng)
        scouts.swarm.state[0, :, :DRAWS], scouts.time = self.last_states(rng), 1
        history = scouts.extras(steps, quantiles=False, history=True)
        assert history
        first = len(tail.y)
        onwards = continuation(system, future.y, first, scouts.time, self._swarm.settings.guided)
        scouts.follow(onwards, history, 1, lambda done: None)
        state, weights = history.states[:, :, :DRAWS], np.full(DRAWS, 1 / DRAWS)
        labels = Observations(future.y[first - 1 :], index, future.inputs.names)
        result = predictive(linear(system).window(first, first + steps), state, weights, labels, rng)
        return freed(result, self._hidden(system, tail.y, steps))

    def last_states(self, rng: np.random.Generator) -> Floats:
        """Equally likely draws of the state at the last time, (m, draws)."""
        if not self._swarm.time:
            raise InputError("the data so far does not determine the diffuse states; expected more")
        return self._swarm.draw(DRAWS, rng)

    def _hidden(self, system: System, y: Floats, steps: int) -> Loadings:
        """How the next times depend on what gaps have hidden in the tail's y. It is only cut if that is nothing."""
        rows = len(y)
        if rows == 0 or rows != self._swarm.time:
            return NOTHING_HIDDEN
        return hidden_by_gaps(system, y, steps).between(rows, rows + steps)

    def record(self) -> dict[str, Any]:
        size, scheme, threshold, _ = self._swarm.settings
        settings = {"particles": size, "resampling": SCHEMES[scheme], "ess_threshold": threshold}
        return super().record() | settings | {"swarm": self._swarm.snapshot(copy=False)}

    @classmethod
    def restored(cls, tail: Tail, record: dict[str, Any]) -> Self:
        settings = checked_settings(record["particles"], cls.method, record["resampling"], record["ess_threshold"])
        swarm, rows = checkpoint.restored(tail.system(), settings, record["swarm"]), len(tail.y)
        if swarm.time and not 0 < rows <= swarm.time:
            raise InputError(f"it has {rows} rows of data; expected from 1 to {swarm.time}, the particles' time")
        if swarm.time and rows not in (1, swarm.rows_needed, swarm.time):
            raise InputError(f"it has {rows} rows of data; expected {swarm.rows_needed or 1}, which the particles need")
        return cls(tail, number("loglik", record["loglik"]), swarm)

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_swarm": self._swarm, "_threads": self._threads}


class LiveGuided(LiveParticles):
    kind = "guided"
    method = "guided"

    def record(self) -> dict[str, Any]:
        """Release 0.1.0 takes a file of any unknown kind for a bootstrap filter's, but refuses an unknown scheme."""
        record = super().record()
        return record | {"resampling": f"guided {record['resampling']}"}

    @classmethod
    def restored(cls, tail: Tail, record: dict[str, Any]) -> Self:
        return super().restored(tail, record | {"resampling": record["resampling"].removeprefix("guided ")})


def _with_own_density(tail: Tail) -> Tail:
    """A user's density keeps the values that it reads now, if the tail comes from a file and so has none."""
    if tail.family is None and has_users_density(family := tail.system().family):
        return replace(tail, family=family)
    return tail


def _field(
    particles: Stepwise, first: int, stop: int, labels: Any, names: tuple[str, ...], size: int, field: str
) -> object:
    """One field of the `ParticleResult` of some times."""
    course, times = particles.course, slice(first, stop)
    if field == "_filtered":
        return Estimate(course.mean[times].copy(), tidy(course.cov[times].copy()), labels, names)
    if field == "ess":
        return as_series(course.ess[times].copy(), labels() if callable(labels) else labels, "ess")
    return size if field == "particles" else course.level[times].copy()


def _rows_to_keep(swarm: Particles, rows: int) -> int:
    """Those that the swarm may go through again, if they are all there, and otherwise the last."""
    return swarm.rows_needed if 0 < swarm.rows_needed <= rows else 1


def _needed(tail: Tail, swarm: Particles, system: System) -> Tail:
    """All rows are kept while their gaps hide a state."""
    if len(tail.y) == swarm.time and hidden_by_gaps(system, tail.y).state.size:
        return tail
    keep = _rows_to_keep(swarm, len(tail.y))
    return tail if keep == len(tail.y) else tail.last(keep)


def _require_still_hidden(hidden: Loadings, y: Floats) -> None:
    if hidden.signal.size and hidden.signal[~np.isnan(y)].any():
        raise InputError(
            "chunk has the first value of a season, or of an effect, that was never observed before, and particles "
            "cannot start a diffuse state midway; expected a new fit to all the data, and its online()"
        )


def _ready(system: System, y: Floats, guided: bool) -> bool:
    if not system.diffuse.any():
        return True
    try:
        system, y = with_family(linear(system), y, guided)
        assert system.family
        system.family.check(y)
        return proper_after(system, y, final=False) is not None
    except UnidentifiedError:
        return False
