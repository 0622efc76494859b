"""Seasonal and trend decomposition by loess (Cleveland, Cleveland, McRae and Terpenning 1990), without its
robustness weights. A missing value has no weight."""

import math

from ssm_kernels.compile import Floats, inline, light_kernel, on_demand

_PASSES = 2


@on_demand
def _loess(y: Floats, span: int, linear: bool, out: Floats, first: int, spare: Floats) -> None:
    """out[i] is the local constant or line at time first + i, through the `span` nearest values of y that are not NaN,
    with tricube weights. It is 0 if y has none.  spare : (2, at least y.size)."""
    times, values, n = spare[0], spare[1], 0
    for t in range(y.size):
        if not math.isnan(y[t]):
            times[n], values[n] = t, y[t]
            n += 1
    low, width = 0, min(span, n)
    for i in range(out.size):
        t = first + i
        while low + width < n and times[low + width] - t < t - times[low]:
            low += 1
        reach = max(t - times[low], times[low + width - 1] - t) + (span - width) // 2 if n else 1.0
        total = sum_x = sum_y = sum_xx = sum_xy = 0.0
        for j in range(low, low + width):
            x = (times[j] - t) / reach
            weight = (1.0 - abs(x) ** 3) ** 3
            total, sum_x, sum_y = total + weight, sum_x + weight * x, sum_y + weight * values[j]
            sum_xx, sum_xy = sum_xx + weight * x * x, sum_xy + weight * x * values[j]
        spread = total * sum_xx - sum_x * sum_x
        if linear and spread > 1e-6 * total * total:
            out[i] = (sum_xx * sum_y - sum_x * sum_xy) / spread
        else:
            out[i] = sum_y / total if total > 0.0 else 0.0


@inline
def _moving_average(x: Floats, width: int) -> None:
    """In place, at the front of x. It is width - 1 shorter."""
    total = 0.0
    for t in range(width - 1):
        total += x[t]
    for t in range(x.size - width + 1):
        total, oldest = total + x[t + width - 1], x[t]
        x[t] = total / width
        total -= oldest


@light_kernel
def stl(y: Floats, period: int, spans: tuple[int, int, int], seasonal: Floats, trend: Floats, work: Floats) -> None:
    """spans : of the seasonal, the trend and the low-pass smoothers.  seasonal, trend : (n,), the outputs.
    work : (5, n + 2 period), scratch."""
    n, cycles, column, smoothed, spare = y.size, work[0], work[1], work[2], work[3:]
    for t in range(n):
        trend[t] = 0.0
    for _ in range(_PASSES):
        # Each season is smoothed over the years, from the year before the data to the year after.
        for season in range(period):
            years = (n - season + period - 1) // period
            for year in range(years):
                column[year] = y[season + year * period] - trend[season + year * period]
            _loess(column[:years], spans[0], False, smoothed[: years + 2], -1, spare)
            for year in range(years + 2):
                cycles[season + year * period] = smoothed[year]
        # What is slow in that belongs to the trend.
        for t in range(n):
            seasonal[t] = cycles[period + t]
        _moving_average(cycles, period)
        _moving_average(cycles[: n + period + 1], period)
        _moving_average(cycles[: n + 2], 3)
        _loess(cycles[:n], spans[2], True, smoothed[:n], 0, spare)
        for t in range(n):
            seasonal[t] -= smoothed[t]
            column[t] = y[t] - seasonal[t]
        _loess(column[:n], spans[1], True, trend, 0, spare)
