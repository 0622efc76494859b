"""Paths of a system of functions, drawn onwards from its first state or from the particles at the end of the data."""

from typing import Any, NamedTuple

import numpy as np
from numpy.random import Generator

from ssm._core.buffers import aligned, padded, require_memory, streams
from ssm._core.checks import plural
from ssm._core.errors import InputError, NumericalError, warn
from ssm._core.matrices import square_root
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.observations import Observations
from ssm._core.results import Forecast, Simulation
from ssm._core.threads import progress_bar
from ssm._engines.kalman.outcome import Moments
from ssm._engines.particle import collapse
from ssm._engines.particle.nonlinear import FirstState
from ssm._engines.particle.run import Particles, Settings
from ssm._engines.particle.stages import plan
from ssm._engines.predictive import NO_ESTIMATE, from_draws
from ssm_kernels.compile import Floats
from ssm_kernels.particle.onwards import at_each_time

DRAWS = 20_000  # Behind a forecast.
_BURST = 2**17  # Moves of one path between returns to Python, where Ctrl-C is heard.


class Paths(NamedTuple):
    """Each has shape (times, ., draws)."""

    state: Floats
    signal: Floats  # The mean of y if the system has `observation`, and otherwise the state.
    obs: Floats | None  # None if there is no way to draw y.


def can_draw(system: NonlinearSystem) -> bool:
    """Beside a `log_density`, `observation` and H are only an approximation."""
    return system.draw_observation is not None or system.log_density is None


def _through_time(
    system: NonlinearSystem, name: str, start: int, carried: Floats, inputs: Floats, rng: Generator
) -> Floats:
    """`at_each_time`, from row `start` of the system."""
    function, (n, rows, size), carried = system.compiled(name), inputs.shape, np.array(carried, order="C")
    out, inputs = np.empty((n, function.results, size)), np.ascontiguousarray(inputs)
    scratch = aligned(len(carried) + rows, padded(size)), aligned(function.results, padded(size)), streams(rng, 1)[0]
    burst = max(1, _BURST // padded(size))
    for first in range(0, n, burst):
        times = slice(first, min(first + burst, n))
        terms = system.terms(np.empty((times.stop - first, 0)), start + first)
        at_each_time(function.address, terms, carried, inputs[times], out[times], *scratch)
    _require_finite(out, name, system.origin + start)
    return out


def _require_finite(values: Floats, name: str, first: int) -> None:
    if (lost := ~np.isfinite(values).all(axis=(1, 2))).any():
        raise NumericalError(
            f"{name} gave NaN or infinity for time {first + lost.argmax()}; "
            "expected a system that does not explode, and functions that are defined for every state"
        )


def _moved(system: NonlinearSystem, start: int, state: Floats, steps: int, rng: Generator) -> Floats:
    size = state.shape[1]
    require_memory(steps * size * (4 * len(state) + system.shocks + 6), f"a path of {plural(steps, 'step')}")
    return _through_time(system, "transition", start, state, rng.standard_normal((steps, system.shocks, size)), rng)


def signal_of(system: NonlinearSystem, start: int, state: Floats, rng: Generator) -> Floats:
    """For states of shape (times, m, draws), from row `start` of the system on."""
    nothing = np.empty((0, state.shape[2]))
    return state if system.observation is None else _through_time(system, "observation", start, nothing, state, rng)


def _observed(system: NonlinearSystem, start: int, state: Floats, rng: Generator) -> Paths:
    nothing, signal = np.empty((0, state.shape[2])), signal_of(system, start, state, rng)
    if system.draw_observation is not None:
        return Paths(state, signal, _through_time(system, "draw_observation", start, nothing, state, rng))
    if not can_draw(system):
        return Paths(state, signal, None)
    assert system.H is not None
    noise = np.einsum("ij,tjk->tik", square_root(system.H[None])[0], rng.standard_normal(signal.shape))
    return Paths(state, signal, signal + noise)


def onwards(system: NonlinearSystem, start: int, state: Floats, steps: int, rng: Generator) -> Paths:
    """Rows `start` to `start + steps - 1` of the system, from draws of the state at the row before, (m, draws)."""
    return _observed(system, start, _moved(system, start, state, steps, rng), rng)


def from_the_start(system: NonlinearSystem, n: int, draws: int, rng: Generator) -> Paths:
    """The first n rows of the system."""
    first = FirstState(system)
    state = first.drawn(rng.standard_normal((first.normals, draws)), rng)
    _require_finite(state[None], "the first draw", 0)
    return _observed(system, 0, np.concatenate([state[None], _moved(system, 1, state, n - 1, rng)]), rng)


def simulate(system: NonlinearSystem, n: int, rng: Generator) -> Simulation:
    if not can_draw(system):
        raise InputError("the system has a log_density, but no way to draw y; expected draw_observation too")
    system.cover(n, f"n is {n}")
    paths = from_the_start(system, n, 1, rng)
    assert paths.obs is not None
    return Simulation(paths.obs[:, :, 0], paths.state[:, :, 0], paths.signal[:, :, 0].copy())


def forecast_from(
    system: NonlinearSystem, start: int, state: Floats, steps: int, data: Observations, index: Any, rng: Generator
) -> Forecast:
    """`onwards`, from equally weighted states, as a result. `data` gives the number and the names of the series."""
    paths, weights = onwards(system, start, state, steps, rng), np.full(state.shape[1], 1 / state.shape[1])
    states = from_draws(paths.state, weights, index, system.state_names)
    signal = states if system.observation is None else from_draws(paths.signal, weights, index, data.names)
    if paths.obs is None:
        return Forecast(states, signal, NO_ESTIMATE)
    if (drawn := paths.obs.shape[1]) != (p := data.values.shape[1]):
        raise InputError(f"draw_observation returns {plural(drawn, 'number')}; expected {p}, one for each series of y")
    exact = None
    if system.draw_observation is None and system.H is not None:  # Adding H leaves out the error of drawing y.
        mean, cov = Moments.of(paths.signal, weights)
        exact = Moments(mean, cov + system.H)
    return Forecast(states, signal, from_draws(paths.obs, weights, index, data.names, exact))


def forecast(
    system: NonlinearSystem, data: Observations, steps: int, index: Any, size: int, rng: Generator, threads: int
) -> Forecast:
    """By a bootstrap filter of `size` particles through the data. The system reaches `steps` further."""
    n, settings = len(data.values), Settings(size, threshold=0.5)
    swarm = Particles(settings, len(system.a1), rng)
    with progress_bar(None, n, "particle filter", "step") as report:
        record = swarm.follow(plan(system, data.values, twisted=False), None, threads, report)
    warn(collapse.doubt(record, settings))
    return forecast_from(system, n, swarm.draw(DRAWS, rng), steps, data, index, rng)
