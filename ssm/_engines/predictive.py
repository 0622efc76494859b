"""Forecasts from weighted draws of future states."""

from typing import Any

import numpy as np

from ssm._core.estimate import Estimate
from ssm._core.matrices import diagonal, square_root
from ssm._core.observations import Observations
from ssm._core.quantiles import Sample
from ssm._core.results import Forecast
from ssm._core.systems import LinearSystem
from ssm._engines.kalman.outcome import Moments
from ssm_kernels.compile import Floats

NO_ESTIMATE: Any = None  # `Forecast.obs`, where there is no way to draw y.


def from_draws(
    values: Floats, weights: Floats, index: Any, names: tuple[str, ...] | None, exact: Moments | None = None
) -> Estimate:
    """`values` has shape (n, k, draws), and the weights sum to 1."""
    return Estimate(*(exact or Moments.of(values, weights)), index, names, Sample.of(values, weights))


def predictive(
    future: LinearSystem, state: Floats, weights: Floats, labels: Observations, rng: np.random.Generator
) -> Forecast:
    """`future` is the system over the forecast's own times, and `state` has shape (steps, m, draws)."""
    system, family = future.matrices, future.family
    signal = system.d[:, :, None] + system.Z @ state
    draws, exact = signal.transpose(2, 0, 1), None
    obs: Floats | None = None
    if family is None:
        obs = signal + square_root(system.H) @ rng.standard_normal(signal.shape)
    elif family.simulates:
        obs = family.simulate(draws, rng).transpose(1, 2, 0)
    if family is not None and (given := family.moments(draws)) is not None:
        # Averaging these leaves out the noise of drawing y.
        mean, variance = (np.broadcast_to(each, draws.shape).transpose(1, 2, 0) for each in given)
        exact = Moments.of(mean, weights)
        diagonal(exact.cov)[...] += variance[:, :, weights > 0] @ weights[weights > 0]
    return Forecast(
        from_draws(state, weights, labels.index, system.state_names),
        from_draws(signal, weights, labels.index, labels.names),
        NO_ESTIMATE if obs is None else from_draws(obs, weights, labels.index, labels.names, exact),
    )
