"""The posterior of a switching model. The filter sums over the regimes, so the chains move the parameters alone."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ssm._core.estimate import labelled
from ssm._core.observations import Observations
from ssm._core.switching import switching
from ssm._core.systems import LinearSystem, System
from ssm._engines.kalman import sampling
from ssm._engines.switching import engine
from ssm._engines.switching.results import RegimeForecast
from ssm._inference.bayes.chain import Path
from ssm._inference.bayes.paths import RegimePaths, continued, sampled
from ssm._inference.bayes.target import Target
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.finite.regimes import draw_regimes


def path(target: Target, theta: Floats, rng: np.random.Generator) -> Path:
    """The regimes given the data, and then the states given both."""
    system = switching(target.built(theta))
    regime = engine.sample_regimes(system, target.y, rng)
    return Path(sampling.sample(engine.along(system, regime), target.y, 1, rng).state[0], regime=regime)


def _shares(regimes: Ints, k: int, index: Any) -> Any:
    return labelled((regimes[:, :, None] == np.arange(k)).mean(axis=0), index, range(k))


def smoothed(
    systems: Iterable[System], paths: Sequence[Path], data: Observations, params: dict[str, Floats]
) -> RegimePaths:
    state, regimes, signal = np.array([each.state for each in paths]), np.array([each.regime for each in paths]), []
    for system, states, regime in zip(map(switching, systems), state, regimes, strict=True):
        signal.append(engine.signal_along(system, regime, states))
    return RegimePaths(
        state=sampled(state, data.index, system.names),
        signal=sampled(np.array(signal), data.index, data.names),
        params=params,
        regimes=regimes,
        probabilities=_shares(regimes, system.regimes, data.index),
    )


def forecast(
    systems: Iterable[System],
    paths: Sequence[Path],
    data: Observations,
    index: Any,
    steps: int,
    rng: np.random.Generator,
) -> RegimeForecast:
    """Each system covers the data and the next `steps` times."""
    n, draws = len(data.values), []
    for system, past in zip(map(switching, systems), paths, strict=True):
        assert past.regime is not None
        system.data(data, steps)
        future, later = system.rows(n, n + steps), np.zeros(steps, np.int64)
        draw_regimes(future.transition[0, past.regime[-1]], future.transition, rng.random(steps), later)
        ahead = continued(LinearSystem(engine.along(system, np.append(past.regime, later))), past, steps, rng)
        draws.append((ahead.state, engine.signal_along(future, later, ahead.state), ahead.obs, later))
    state, signal, obs, regimes = map(np.array, zip(*draws, strict=True))
    return RegimeForecast(
        state=sampled(state, index, system.names),
        signal=sampled(signal, index, data.names),
        obs=sampled(obs, index, data.names),
        probabilities=_shares(regimes, system.regimes, index),
    )
