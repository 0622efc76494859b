"""The Kalman engine's output as results, with the labels of the data."""

from typing import Any

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.matrices import Matrices, diagonal, tidy
from ssm._core.observations import Observations
from ssm._core.on_demand import LargeSmoothResult, estimate_of
from ssm._core.results import FilterResult, Forecast, SmoothResult
from ssm._engines.kalman import engine, lean
from ssm._engines.kalman.outcome import Filtered, Moments


def filter_(system: Matrices, data: Observations) -> FilterResult:
    out = lean.filter_(system, data.values)
    out.identification.report(system)
    return filter_result(system, out, data)


def filter_result(
    system: Matrices, out: Filtered | lean.Filter, data: Observations, before: float = 0.0
) -> FilterResult:
    """`before` is the log-likelihood of any data that came before the filter's start."""
    mean, cov = out.response
    unknown = out.unknown if isinstance(out, lean.Filter) else np.isinf(diagonal(out.response.cov))
    innovations = estimate_of((np.where(unknown, np.nan, data.values - mean), cov), data.index, data.names)
    predicted, filtered = (estimate_of(path, data.index, system.state_names) for path in (out.predicted, out.filtered))
    return FilterResult(predicted, filtered, innovations, before + out.loglik)


def smooth(system: Matrices, data: Observations) -> SmoothResult:
    out = lean.smooth(system, data.values)
    out.identification.report(system)
    state = estimate_of(out.state, data.index, system.state_names)
    signal, obs_noise = (estimate_of(path, data.index, data.names) for path in (out.signal, out.obs_noise))
    state_noise = estimate_of(out.state_noise, data.index, [f"shock_{j}" for j in range(system.Q.shape[1])])
    kind: Any = LargeSmoothResult if isinstance(out, lean.Smoothed) else SmoothResult
    result: SmoothResult = kind(state, signal, obs_noise, state_noise, out.r, out.N, out.loglik)
    return result


def forecast(system: Matrices, data: Observations, steps: int, index: Any) -> Forecast:
    n, (p, m) = len(data.values), system.Z.shape[1:]
    large = lean.suits_filter(system, steps)
    require_memory(2 * steps * ((4 * m if large else m * m) + p * p + 4), f"steps={steps:,}")
    index = data.future_index(steps, index, equal_steps=system.equal_steps)
    whole, future, y = system.window(0, n + steps), system.window(n, n + steps), data.extended(steps)
    out = (lean.Filter if large else engine.filter_)(whole, y, first=n)
    identification = out.identification.excusing_idle(whole, y)
    identification.require(system)
    identification.report(system)
    if isinstance(out, lean.Filter):
        signal = out.signal
    elif out.settled:
        signal = engine.signal_of(future, out.predicted)
    else:  # The states' variances may be infinite, or huge, and cancel in the signal's.
        signal = Moments(out.response.mean.copy(), tidy(out.response.cov - future.H))
    series = (estimate_of(path, index, data.names) for path in (signal, out.response))
    return Forecast(estimate_of(out.predicted, index, system.state_names), *series)
