"""A regression with ARIMA errors, differenced, for a search that tries many coefficients."""

import math
from collections.abc import Sequence

import numpy as np

from ssm._core.buffers import aligned
from ssm._core.errors import NumericalError
from ssm._engines.kalman.outcome import Likelihood
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.arima import MEANS, arima_trials
from ssm_kernels.gaussian.arima_search import climb_arima
from ssm_kernels.gaussian.likelihood import LOG_2PI
from ssm_kernels.simd.vector import LANES

_MOST_GAPS = 60  # Their cost grows as their square. With more, the ordinary filter is about as fast.
_DISTINCT = 1e-6  # Sums of squares lose a column if the others explain all but this share of it.


class DifferencedSeries:
    """w = (y - X beta) differenced, less any mean, as a stationary ARMA series. It serves one thread.

    orders : (p, q, P, Q, s).  w : (n,).  design : (n, r), whose coefficients take their best values.
    integrated : (n, g), columns whose coefficients have a flat prior, in the order in which they begin.
    """

    def __init__(self, orders: Sequence[int], w: Floats, design: Floats, integrated: Floats) -> None:
        (p, q, P, Q, s), (n, g) = orders, integrated.shape
        m, columns = max(p + s * P, q + s * Q, 1), 1 + design.shape[1] + g
        self.W, self.terms = np.column_stack([w, design, integrated]), n - g
        begun = np.full(n, columns - g)
        if g:
            first = np.minimum.accumulate((integrated != 0).argmax(axis=0)[::-1])[::-1]
            begun += np.searchsorted(first, np.arange(n), "right")
        lags = np.array(sorted({i + s * j for i in range(p + 1) for j in range(P + 1)} - {0}), np.int64)
        self._trials, self._S = aligned(p + q + P + Q, LANES), aligned(columns + 1, columns, LANES)
        work = aligned(MEANS + columns, 2 * m + 2, LANES)
        self._arguments = self._trials, np.array([*orders, g], np.int64), lags, self.W, begun, work, self._S

    def likelihood(self, coefficients: Sequence[float], variance: float) -> Likelihood:
        """Up to a constant, if there are integrated columns."""
        self._trials.T[:] = coefficients
        squares, logs = arima_trials(*self._arguments)
        if not (math.isfinite(squares + logs) and variance > 0):
            raise NumericalError("the autoregression is not stationary, or the autocovariances are singular")
        squares /= variance
        return Likelihood(-0.5 * (self.terms * (LOG_2PI + math.log(variance)) + logs + squares), squares, self.terms)

    def regression(self) -> Floats:
        """The coefficients on the columns after the first, at the latest `likelihood`."""
        S = self._S[:-1, :, 0]
        slopes = np.zeros(len(S))
        slopes[0] = -1
        for c in range(1, len(S)):  # Row c was left as it stood when its column was swept out.
            slopes[c] = -(S[c, :c] @ slopes[:c]) / S[c, c]
        return slopes[1:]

    def climb(self, points: Floats) -> Floats:
        """Move each row to a peak, as `climb_arima` does. Returns the log-likelihoods, up to a constant."""
        values, k = np.empty(len(points)), points.shape[1]
        climb_arima(points, values, np.zeros((k + 5, k)), self._arguments)
        return -values


def first_dependent(columns: Floats) -> int | None:
    """The first column that those before it explain. Sweeping it out would divide by rounding error."""
    if columns.shape[1] < 2:
        return None if columns.any(axis=0).all() else 0
    left = np.zeros(columns.shape[1])
    left[: len(columns)] = np.abs(np.asarray(np.linalg.qr(columns, mode="r")).diagonal())
    dependent = left <= _DISTINCT * np.linalg.norm(columns, axis=0)
    return int(dependent.argmax()) if dependent.any() else None


def independent(columns: Floats) -> Floats:
    """Without the columns that add nothing, as the last pulse of a season that is never observed does not."""
    while (j := first_dependent(columns)) is not None:
        columns = np.delete(columns, j, axis=1)
    return columns


def differenced(differences: Floats, y: Floats, X: Floats) -> tuple[Floats, Floats, Floats] | None:
    """y, the columns of X, and a pulse for each gap, after the lag polynomial; None if the gaps are too many.

    Missing values at the ends only change the likelihood by a constant, and are cut off.
    """
    gaps = np.flatnonzero(np.isnan(y))
    if len(gaps):
        seen = np.flatnonzero(~np.isnan(y))
        if not len(seen):
            return None
        span = np.arange(seen[0], seen[-1] + 1)
        y, X, gaps = np.interp(span, seen, y[seen]), X[span], gaps[(gaps > seen[0]) & (gaps < seen[-1])] - seen[0]
    n = len(y) - len(differences) + 1
    if len(gaps) > _MOST_GAPS or n <= len(gaps):
        return None
    columns = np.zeros((len(y), 1 + X.shape[1] + len(gaps)))
    columns[:, 0], columns[:, 1 : 1 + X.shape[1]] = y, X
    columns[gaps, 1 + X.shape[1] + np.arange(len(gaps))] = 1
    out = columns[len(y) - n :].copy()
    for lag in np.flatnonzero(differences)[1:].tolist():
        out += differences[lag] * columns[len(y) - n - lag : -lag]
    return out[:, 0], out[:, 1 : 1 + X.shape[1]], out[:, 1 + X.shape[1] :]
