"""Evidence on whether a series needs differencing. Both measures pass over missing values."""

import math

import numpy as np

from ssm_kernels.compile import Floats
from ssm_kernels.stl import stl

_SEASONAL_SPAN = 11  # In years.


def kpss(y: Floats, lags: int) -> float:
    """The statistic of Kwiatkowski, Phillips, Schmidt and Shin (1992), which is large if y is not stationary about its
    mean. The long-run variance has Bartlett's weights on this many lags."""
    e = y[~np.isnan(y)]
    e, n = e - e.mean(), len(e)
    sums = e.cumsum()
    variance = e @ e + 2 * sum((1 - lag / (lags + 1)) * (e[lag:] @ e[:-lag]) for lag in range(1, lags + 1))
    return float(sums @ sums / (n * variance))


def seasonal_strength(y: Floats, period: int) -> float:
    """1 - Var(remainder) / Var(seasonal + remainder) in an STL decomposition (Wang, Smith and Hyndman 2006)."""
    spans = _SEASONAL_SPAN, _odd(1.5 * period / (1 - 1.5 / _SEASONAL_SPAN)), _odd(period)
    seasonal, trend = np.empty(len(y)), np.empty(len(y))
    stl(y, period, spans, seasonal, trend, np.empty((5, len(y) + 2 * period)))
    seen = ~np.isnan(y)
    detrended = (y - trend)[seen]
    whole = float(detrended.var())
    return max(1 - float((detrended - seasonal[seen]).var()) / whole, 0.0) if whole else 0.0


def _odd(least: float) -> int:
    return math.ceil(least) // 2 * 2 + 1
