"""Tests on one series of standardised innovations, with NaN where there is none (Durbin and Koopman, 2.12)."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssm_kernels.compile import Floats


class Test(NamedTuple):
    """Two numbers; or, for several series, two arrays with one entry a series."""

    statistic: float | Floats
    pvalue: float | Floats


def for_each_series(test: Callable[..., Test], values: Floats, *options: float) -> Test:
    results = [test(column, *options) for column in values.T]
    return Test(*results[0]) if len(results) == 1 else Test(*np.array(results).T)


def shape(e: Floats) -> tuple[float, float]:
    """Skewness, and kurtosis, which is 3 for a normal distribution."""
    z = (e - np.nanmean(e)) / np.nanstd(e)
    return float(np.nanmean(z**3)), float(np.nanmean(z**4))


def normality(e: Floats) -> Test:
    """Bowman and Shenton's test, also named after Jarque and Bera."""
    skewness, kurtosis = shape(e)
    statistic = int(np.count_nonzero(~np.isnan(e))) * (skewness**2 / 6 + (kurtosis - 3) ** 2 / 24)
    return Test(statistic, math.exp(-statistic / 2))


def heteroskedasticity(e: Floats) -> Test:
    """The sum of squares of the last third over that of the first; two-sided."""
    from scipy.special import fdtr

    squares = e[~np.isnan(e)] ** 2
    h = round(len(squares) / 3)
    early, late = float(squares[:h].sum()), float(squares[-h:].sum())
    if not min(early, late):
        return Test(1.0, 1.0) if early == late else Test(math.inf if late else 0.0, 0.0)
    return Test(late / early, 2 * float(fdtr(h, h, min(late / early, early / late))))


def autocorrelations(e: Floats, lags: int) -> tuple[Floats, Floats]:
    """At lags 1 to `lags`, and the number of pairs behind each. Gaps are not closed up, which would mix lags."""
    seen = ~np.isnan(e)
    sums, pairs = (
        np.correlate(np.pad(x, (0, lags)), x) for x in (np.where(seen, e - np.nanmean(e), 0), seen.astype(float))
    )
    return sums[1:] / sums[0], pairs[1:]


def ljung_box(e: Floats, lags: int, estimated: int) -> Test:
    """With gaps each lag is weighted by its own number of pairs, and a lag with none does not count."""
    from scipy.special import chdtrc

    n, (rho, pairs) = np.count_nonzero(~np.isnan(e)), autocorrelations(e, lags)
    statistic = float(n * (n + 2) * np.sum(rho**2 / np.maximum(pairs, 1)))
    return Test(statistic, float(chdtrc(max(np.count_nonzero(pairs) - estimated, 1), statistic)))


def cusum(e: Floats, level: float) -> tuple[Floats, Floats]:
    """The running sum in standard deviations, and the line that its size stays under with probability `level`
    (Brown, Durbin and Evans 1975)."""
    from scipy.optimize import brentq
    from scipy.special import ndtr

    height = brentq(lambda a: ndtr(-3 * a) + math.exp(-4 * a * a) * ndtr(a) - (1 - level) / 2, 0, 10)
    seen = ~np.isnan(e)
    steps = np.cumsum(seen)
    band = height * math.sqrt(steps[-1]) * (1 + 2 * steps / steps[-1])
    return np.where(seen, np.nancumsum(e) / np.nanstd(e, ddof=1), np.nan), np.where(seen, band, np.nan)
