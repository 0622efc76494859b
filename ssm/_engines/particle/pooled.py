"""Smoothing a nonlinear system by the paths of many independent filters.

The lines of ancestors of one filter meet in a few early particles, but those of independent filters never meet.
Weighing each filter by its estimate of the likelihood makes the pool consistent in the number of filters too.
"""

import math
from dataclasses import dataclass

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.estimate import Estimate
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.observations import Observations
from ssm._core.results import Result
from ssm._core.threads import in_order, progress_bar
from ssm._engines.particle import paths as lineage
from ssm._engines.particle.run import Particles, Settings
from ssm._engines.particle.simulation import signal_of
from ssm._engines.particle.stages import plan
from ssm._engines.predictive import from_draws
from ssm_kernels.compile import Floats

_FILTERS, _FILTERS_WITH_DENSITY = 50, 10  # Backward sampling keeps one filter's paths apart by itself.


@dataclass(frozen=True, repr=False, eq=False)
class PooledSmoothing(Result):
    """The states given all the data."""

    state: Estimate
    signal: Estimate
    """The mean of y if the system has `observation`, and otherwise the state."""
    loglik: float


def pooled_smoothing(
    system: NonlinearSystem,
    data: Observations,
    particles: int,
    paths: int,
    rng: np.random.Generator,
    threads: int,
    progress: bool | None,
) -> PooledSmoothing:
    filters = _FILTERS if system.transition_log_density is None else _FILTERS_WITH_DENSITY
    (n, p), m, each = data.values.shape, len(system.a1), -(-paths // filters)
    require_memory(4 * n * (m + p) * paths, f"draws={paths:,}")

    def one(own: np.random.Generator) -> tuple[float, Floats]:
        swarm, steps = Particles(Settings(particles, threshold=0.5), m, own), plan(system, data.values, twisted=False)
        history, density = swarm.extras(n, quantiles=False, history=True), lineage.density_of(system, steps.stages)
        assert history is not None
        loglik = float(swarm.follow(steps, history, 1, lambda done: None).level.sum())
        logs = history.log_weights[-1, :particles] if density is None else np.zeros(particles)
        sums = np.cumsum(np.exp(logs - logs.max()))
        chosen = np.searchsorted(sums, (np.arange(each) + own.random()) * sums[-1] / each)
        return loglik, lineage.trace(history, particles, density, own)[:, :, chosen]

    found = []
    with progress_bar(progress, filters, "smoothing", "filter") as report:
        for result in in_order(one, rng.spawn(filters), threads):
            found.append(result)
            report(1)
    logs, state = np.array([loglik for loglik, _ in found]), np.concatenate([part for _, part in found], axis=2)
    total = float(np.logaddexp.reduce(logs))
    weights = np.repeat(np.exp(logs - total) / each, each)
    states = signal = from_draws(state, weights, data.index, system.state_names)
    if system.observation is not None:
        signal = from_draws(signal_of(system, 0, state, rng), weights, data.index, data.names)
    return PooledSmoothing(states, signal, total - math.log(filters))
