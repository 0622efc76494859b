"""Forecasts from the grid. Those of the state and the signal are exact, and those of y come from draws."""

from dataclasses import replace
from typing import Any

import numpy as np

from ssm._core.estimate import Estimate
from ssm._core.observations import Observations
from ssm._core.results import Forecast
from ssm._core.systems import LinearSystem
from ssm._engines import leverage
from ssm._engines.grid.engine import Margins, by_kalman, draws_from, next_curve, signal_of
from ssm._engines.predictive import predictive

_MOST_DRAWS, _FEWEST_DRAWS = 100_000, 20_000
_IN_ALL = 2_000_000  # Draws times steps, beyond which the draws are fewer.


def forecast(system: LinearSystem, data: Observations, steps: int, index: Any, rng: np.random.Generator) -> Forecast:
    """`system` covers the data and the next `steps` times."""
    n = len(data.values)
    future, size = system.window(n, n + steps), min(max(_IN_ALL // steps, _FEWEST_DRAWS), _MOST_DRAWS)
    if system.gaussian:
        state = by_kalman(system, data.extended(steps), "predicted", n, index)
        signal = signal_of(future, state, data.names)
        return Forecast(state, signal, replace(signal, cov=signal.cov + future.matrices.H))

    matrices, curve = future.matrices, next_curve(system, data.values)
    c, T, Q = (np.broadcast_to(each.ravel(), steps) for each in (matrices.c, matrices.T, matrices.state_noise()))

    # With leverage too, a future shock is independent of the state that it moves.
    mean, variance, draws = np.empty(steps), np.empty(steps), np.empty((steps, size))
    mean[0], variance[0], draws[0] = curve.moments()[0], curve.moments()[1] ** 2, draws_from(curve, size, rng)
    for t in range(steps - 1):
        mean[t + 1], variance[t + 1] = c[t] + T[t] * mean[t], T[t] ** 2 * variance[t] + Q[t]
        draws[t + 1] = c[t] + T[t] * draws[t] + np.sqrt(Q[t]) * rng.standard_normal(size)

    labels = Observations(np.empty((steps, 0)), index, data.names)
    drawn = predictive(future, draws[:, None], np.full(size, 1 / size), labels, rng)
    if future.rho and leverage.family_of(future).nu is not None:
        # Shocks with Student-t tails reach further than any grid, so the quantiles are those of the draws.
        state = replace(drawn.state, _mean=mean[:, None], cov=variance[:, None, None])
    else:
        quantiles = Margins(system, data.extended(steps), "predicted", n)
        state = Estimate(mean[:, None], variance[:, None, None], index, system.state_names, quantiles)
    return Forecast(state, signal_of(future, state, data.names), drawn.obs)
