"""How often to difference a series: by the strength of its season, and then by KPSS tests. The likelihood cannot say,
as each choice makes it that of other data."""

import math
from typing import NamedTuple

import numpy as np

from ssm._engines.unit_roots import kpss, seasonal_strength
from ssm_kernels.compile import Floats

_STRONG = 0.64  # Hyndman and Athanasopoulos, Forecasting: Principles and Practice, section 9.1.
_CRITICAL = 0.463  # Of the KPSS statistic, at 5%.
_MOST = 2
_FEWEST = 4  # The values that a difference must leave, besides one for each regressor.


class Differences(NamedTuple):
    d: int
    D: int
    reasons: list[str]


def rounding(y: Floats) -> float:
    """A residual of y that is no larger than this is rounding error."""
    low, high = float(np.fmin.reduce(y)), float(np.fmax.reduce(y))
    return 2e-14 * max(-low, high) + 1e-11 * (high - low)


def choose_differences(y: Floats, X: Floats, period: int, d: int | None, D: int | None) -> Differences:
    """Those that are None, for the errors of the regression of y on X. y is scaled to be at most 1."""
    seen = np.flatnonzero(~np.isnan(y))
    noise, spare, reasons = rounding(y), len(seen) - X.shape[1] - _FEWEST, []
    y, X = y[seen[0] : seen[-1] + 1], X[seen[0] : seen[-1] + 1]
    if D is None and period > 1:
        D, reason = _seasonal(y, X, period, noise, spare - (d or 0))
        reasons.append(f"D = {D}, as {reason}")
    D = D or 0
    if d is None:
        e = _residuals(y, X)
        for _ in range(D):
            e = e[period:] - e[:-period]
        d, reason = _ordinary(e, noise, spare - period * D)
        reasons.append(f"d = {d}, as {reason}")
    return Differences(d, D, reasons)


def _residuals(y: Floats, X: Floats) -> Floats:
    """Of least squares on a constant and X."""
    seen = ~np.isnan(y)
    y = y - y[seen].mean()
    if not X.shape[1]:
        return y
    X = X - X[seen].mean(axis=0)
    X = X / np.maximum(np.abs(X[seen]).max(axis=0), 1e-300)
    return np.asarray(y - X @ np.linalg.lstsq(X[seen], y[seen])[0])


def _is_flat(e: Floats, noise: float) -> bool:
    return bool(np.fmax.reduce(e) - np.fmin.reduce(e) <= 4 * noise)


def _seasonal(y: Floats, X: Floats, period: int, noise: float, spare: int) -> tuple[int, str]:
    pairs = np.count_nonzero(~np.isnan(y[period:] - y[:-period]))
    if pairs <= period or spare < period:
        return 0, "the series is too short to measure its season"
    # STL starts from no trend, and in its two passes would leave some of a steep one in the season. The line is
    # fitted together with X, as seasonal regressors would otherwise take up its rise within each year.
    e = _residuals(y, np.column_stack([X, np.arange(len(y))]))
    strength = 0.0 if _is_flat(e, noise) else seasonal_strength(e, period)
    return int(strength > _STRONG), f"the strength of the season is {strength:.3f}, against a limit of {_STRONG}"


def _lags(n: int, d: int) -> int:
    """Of the test after d differences. With few lags it takes persistence for a unit root. That does little harm in
    the first test, as a moving average can undo the difference; but a needless second one carries the latest slope on
    for ever. So the second test has the longer rule l4 of Kwiatkowski and others."""
    return int(4 * (n / 100) ** 0.25 if d else 3 * math.sqrt(n) / 13)


def _ordinary(e: Floats, noise: float, spare: int) -> tuple[int, str]:
    """Across a gap, the difference is the slope between the values on either side."""
    times = np.flatnonzero(~np.isnan(e)).astype(float)
    e, d, statistics = e[~np.isnan(e)], 0, list[float]()
    while d < min(_MOST, spare) and len(e) > _FEWEST and not _is_flat(e, noise):
        statistics.append(kpss(e, _lags(len(e), d)))
        if statistics[-1] <= _CRITICAL:
            break
        e, times, d = (e[1:] - e[:-1]) / (times[1:] - times[:-1]), (times[1:] + times[:-1]) / 2, d + 1
    if not statistics:
        return 0, "too few values or too little variation is left for a test"
    shown = " and then ".join(f"{statistic:.3f}" for statistic in statistics)
    return d, f"the KPSS statistic is {shown}, against a limit of {_CRITICAL}"
