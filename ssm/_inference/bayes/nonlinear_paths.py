"""The signals and the forecasts that go with a nonlinear model's paths. Each path has a system of its own."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ssm._core.nonlinear import NonlinearSystem
from ssm._core.observations import Observations
from ssm._core.results import Forecast
from ssm._core.systems import System
from ssm._engines.particle import simulation
from ssm._engines.predictive import NO_ESTIMATE
from ssm._inference.bayes.chain import Path
from ssm._inference.bayes.paths import Sampled, sampled


def smoothed(systems: Iterable[System], paths: Sequence[Path], data: Observations) -> tuple[Sampled, Sampled]:
    """The state and the signal, which is the state again unless the system has `observation`."""
    signals, rng = [], np.random.default_rng(0)
    for system, path in zip(systems, paths, strict=True):
        assert isinstance(system, NonlinearSystem)
        if system.observation is None:
            break
        signals.append(simulation.signal_of(system, 0, path.state[:, :, None], rng)[:, :, 0])
    state = sampled(np.array([path.state for path in paths]), data.index, system.state_names)
    return state, sampled(np.array(signals), data.index, data.names) if signals else state


def forecast(
    systems: Iterable[System],
    paths: Sequence[Path],
    data: Observations,
    index: Any,
    steps: int,
    rng: np.random.Generator,
) -> Forecast:
    """The systems reach `steps` beyond the data."""
    ahead = []
    for system, path in zip(systems, paths, strict=True):
        assert isinstance(system, NonlinearSystem)
        system.data(data, steps)
        ahead.append(simulation.onwards(system, len(path.state), path.state[-1:].T, steps, rng))
    assert isinstance(system, NonlinearSystem)

    def gathered(part: str, names: Any) -> Sampled:
        return sampled(np.array([getattr(each, part)[:, :, 0] for each in ahead]), index, names)

    state = gathered("state", system.state_names)
    signal = state if system.observation is None else gathered("signal", data.names)
    return Forecast(state, signal, gathered("obs", data.names) if simulation.can_draw(system) else NO_ESTIMATE)
