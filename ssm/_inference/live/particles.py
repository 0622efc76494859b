"""The bootstrap filter, on data as it arrives."""

from typing import Any

import numpy as np

from ssm._api.nonlinear import Nonlinear
from ssm._api.online import Online
from ssm._api.statespace import StateSpace
from ssm._core.checks import Seed, generator
from ssm._core.errors import InputError, UnidentifiedError
from ssm._core.estimate import Estimate, as_series
from ssm._core.observations import Observations
from ssm._core.results import Forecast
from ssm._core.threads import progress_bar, thread_count
from ssm._engines.particle.engine import ParticleResult, checked_settings
from ssm._engines.particle.run import Particles, Settings
from ssm._engines.particle.stages import Plan, Stage, bootstrap_stage, nonlinear_stage, plan, proper_after, with_family
from ssm._engines.predictive import from_draws, predictive
from ssm._inference.live.tail import Tail

_FORECAST_DRAWS = 20_000


class OnlineParticles(Online):
    """Until diffuse states have a proper posterior, data is held back and `update` returns None."""

    def __init__(self, tail: Tail, loglik: float, swarm: Particles, threads: int | None = None) -> None:
        super().__init__(tail, loglik)
        self._swarm, self._threads = swarm, threads

    @staticmethod
    def begin(
        tail: Tail,
        loglik: float,
        particles: int,
        *,
        resampling: str = "systematic",
        ess_threshold: float | None = None,
        seed: Seed = None,
        threads: int | None = None,
    ) -> "OnlineParticles":
        system, settings = _system(tail), checked_settings(particles, "bootstrap", resampling, ess_threshold)
        swarm = Particles(settings, len(_names(system)), generator(seed))
        if len(tail.y):  # At its last time a twisted filter is an ordinary one, and it gets there in better shape.
            swarm.follow(plan(system, tail.y, twisted=True), None, thread_count(threads), lambda done: None)
            tail = tail.last(1)
        return OnlineParticles(tail, loglik, swarm, threads)

    def update(self, chunk: Any, exog: Any = None, **known: Any) -> Any:
        old, tail, swarm = len(self._tail.y), self._tail.followed_by(chunk, exog, known), self._swarm
        system, new = _system(tail), len(tail.y) - len(self._tail.y)
        if swarm.time:
            steps = Plan(np.empty(0), np.empty(0), [_stage(system, tail, old)])
        elif _ready(system, tail):
            steps = plan(system, tail.y, twisted=False)
        else:
            self._tail = tail
            return None
        before = swarm.snapshot()
        try:
            with progress_bar(None, new, "particle filter", "step") as report:
                level, ess, mean, cov = swarm.follow(steps, None, thread_count(self._threads), report)
            loglik = self._loglik + float(level.sum() + sum(stage.constant for stage in steps.stages))
            index = None if tail.labels is None else tail.inputs.index[old:]
            filtered = Estimate(mean[-new:], cov[-new:], index, _names(system))
            result = ParticleResult(loglik, as_series(ess[-new:], index, "ess"), swarm.settings.size, filtered, level)
            self._tail, self._loglik = tail.last(1), loglik
        except BaseException:
            swarm.restore(before)
            raise
        return result

    def forecast(self, steps: int, exog: Any = None, *, index: Any = None, **known: Any) -> Forecast:
        future, index = self._tail.ahead(steps, exog, index, known)
        if not self._swarm.time or known:
            raise InputError(
                f"got the keyword {next(iter(known))}"
                if known
                else "the data so far does not determine the diffuse states; expected more"
            )
        system, steps, rng = _system(future), int(steps), np.random.default_rng(self._swarm.time)
        # A copy runs on with random numbers of its own, so that a forecast changes nothing that follows.
        scouts = Particles(Settings(_FORECAST_DRAWS, threshold=0), len(_names(system)), rng)
        scouts.swarm.state[0, :, :_FORECAST_DRAWS], scouts.time = self._swarm.draw(_FORECAST_DRAWS), 1
        history = scouts.extras(steps, quantiles=False, history=True)
        assert history
        scouts.advance(_stage(system, future, 1), history, 1, lambda done: None)
        state, weights = history.states[:, :, :_FORECAST_DRAWS], np.full(_FORECAST_DRAWS, 1 / _FORECAST_DRAWS)
        if isinstance(system, Nonlinear):
            path = from_draws(state, weights, index, system._names)
            return Forecast(path, path, None)
        later = StateSpace._trusted(
            system._matrices.window(1, steps + 1), system.family and system.family._between(1, steps + 1)
        )
        return predictive(later, state, weights, Observations(future.y, index, future.inputs.names), rng)


def _system(tail: Tail) -> StateSpace | Nonlinear:
    given = getattr(tail.model, "given", None)
    if isinstance(given, Nonlinear) or (given is not None and len(tail.y) == 0):
        return given
    return tail.blueprint().build(tail.params)


def _names(system: StateSpace | Nonlinear) -> tuple[str, ...]:
    return system._names if isinstance(system, Nonlinear) else system.state_names


def _ready(system: StateSpace | Nonlinear, tail: Tail) -> bool:
    if isinstance(system, Nonlinear) or not system.diffuse.any():
        return True
    try:
        system, y = with_family(system, tail.y)
        assert system.family
        system.family._check(y)
        return proper_after(system, y) is not None
    except UnidentifiedError:
        return False


def _stage(system: StateSpace | Nonlinear, tail: Tail, first: int) -> Stage:
    if isinstance(system, Nonlinear):
        return nonlinear_stage(system, tail.y[first:], tail.inputs.start + first)
    system, y = with_family(system, tail.y)
    return bootstrap_stage(system, y[first:], first)
