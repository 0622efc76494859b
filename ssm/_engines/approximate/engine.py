"""The approximate filters' output as results, with the labels of the data."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.errors import warn
from ssm._core.estimate import Estimate
from ssm._core.matrices import tidy, times
from ssm._core.observations import Observations
from ssm._core.results import FilterResult, Forecast, SmoothResult
from ssm._engines.approximate.backward import r_and_N, smoothed, squared
from ssm._engines.approximate.forward import Belief, Filter, Filtered
from ssm._engines.kalman.engine import noise_regression
from ssm._engines.kalman.outcome import Moments
from ssm_kernels.compile import Floats


def errors(kalman: Filter, y: Floats, mean: Floats) -> Floats:
    """y - mean, the shorter way round for angles."""
    v, angles = y - mean, list(kalman.system.angles)
    v[:, angles] -= 2 * math.pi * np.floor(v[:, angles] / (2 * math.pi) + 0.5)
    return v


def loglik(kalman: Filter, data: Observations) -> float:
    out = kalman.run(data.values)
    warn(out.doubt)
    return out.loglik


def filter_(kalman: Filter, data: Observations) -> FilterResult:
    return filter_result(kalman, kalman.run(data.values, "filter"), data)


def filter_result(kalman: Filter, out: Filtered, data: Observations, before: float = 0.0) -> FilterResult:
    """`before` is the log-likelihood of any data that came before the filter's start."""
    warn(out.doubt)
    record, names = out.record, kalman.system.state_names
    v, F = errors(kalman, data.values, record.signal_mean), squared(record.signal_root) + kalman.H
    return FilterResult(
        Estimate(record.predicted_mean, squared(record.predicted_root), data.index, names),
        Estimate(record.filtered_mean, squared(record.filtered_root), data.index, names),
        Estimate(v, F, data.index, data.names),
        before + out.loglik,
    )


def response(kalman: Filter, y: Floats) -> Moments:
    """The mean and variance of each y given those before it."""
    return _response(kalman, kalman.run(y, "filter"), y)


def responses_from(kalman: Filter, y: Floats, origins: range, steps: int) -> Iterator[Moments]:
    """For each origin t, those of the `steps` values from y_t on, given the values before t."""
    last = kalman.run(y[: origins.start]).last
    for t in origins:
        later = y[t : t + steps]
        yield _response(kalman, kalman.run(np.full(later.shape, np.nan), "filter", t, last), later)
        last = kalman.run(y[t : t + 1], "filter", t, last).last


def _response(kalman: Filter, out: Filtered, y: Floats) -> Moments:
    """An angle's mean is given in the same turn as y."""
    record, angles = out.record, list(kalman.system.angles)
    mean = record.signal_mean
    mean[:, angles] += np.nan_to_num(y - mean - errors(kalman, y, mean))[:, angles]
    return Moments(mean, squared(record.signal_root) + kalman.H)


def smooth(kalman: Filter, data: Observations) -> SmoothResult:
    system, y = kalman.system, data.values
    forward = kalman.run(y, "smoother")
    warn(forward.doubt)
    out = smoothed(kalman, forward.record)
    mean, root = kalman.signal(out.state_mean, out.state_root)
    cov = squared(root)
    noise_mean, noise_cov = errors(kalman, y, mean), cov.copy()
    if np.isnan(y).any():  # The noise of a missing value is regressed on that of the others.
        gaps, H, J = noise_regression(kalman.H[None], np.isnan(y))
        noise_mean[gaps] = times(J, np.nan_to_num(noise_mean[gaps]))
        noise_cov[gaps] = tidy(J @ cov[gaps] @ J.mT + H - J @ H)
    return SmoothResult(
        Estimate(out.state_mean, squared(out.state_root), data.index, system.state_names),
        Estimate(mean, cov, data.index, data.names),
        Estimate(noise_mean, noise_cov, data.index, data.names),
        Estimate(out.shock_mean, squared(out.shock_root), data.index, [f"shock_{j}" for j in range(system.shocks)]),
        *r_and_N(forward.record, out),
        forward.loglik,
    )


def forecast(kalman: Filter, last: Belief, first: int, steps: int, index: Any, names: Any) -> Forecast:
    """For the rows of the system from `first`, given the filtered state just before them."""
    require_memory(steps * kalman.system.series, f"steps={steps:,}")
    record = kalman.run(np.full((steps, kalman.system.series), np.nan), "filter", first, last).record
    cov = squared(record.signal_root)
    return Forecast(
        Estimate(record.predicted_mean, squared(record.predicted_root), index, kalman.system.state_names),
        Estimate(record.signal_mean, cov, index, names),
        Estimate(record.signal_mean.copy(), cov + kalman.H, index, names),
    )
