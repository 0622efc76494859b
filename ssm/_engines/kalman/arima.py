"""A regression with ARIMA errors, differenced, for a search that tries many coefficients."""

import math
from collections.abc import Sequence

import numpy as np

from ssm._core.buffers import aligned
from ssm._core.errors import NumericalError
from ssm._engines.kalman.outcome import Likelihood
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.arima import MEANS, arima_trials
from ssm_kernels.gaussian.arima_profile import arima_profile
from ssm_kernels.gaussian.arima_rows import arima_rows
from ssm_kernels.gaussian.arima_search import climb_arima
from ssm_kernels.gaussian.likelihood import LOG_2PI
from ssm_kernels.simd.vector import LANES

_MOST_GAPS = 60  # Their cost grows as their square. With more, the ordinary filter is about as fast,
_MOST_WORK = 3e6  # unless the series is so short that its length times that square is below this.
_DISTINCT = 1e-6  # Sums of squares lose a column if the others explain all but this share of it.


class DifferencedSeries:
    """w = (y - X beta) differenced, less any mean, as a stationary ARMA series. It serves one thread.

    orders : (p, q, P, Q, s).  w : (n,).  design : (n, r), whose coefficients take their best values.
    integrated : (n, g), columns whose coefficients have a flat prior, in the order in which they begin.
    """

    def __init__(self, orders: Sequence[int], w: Floats, design: Floats, integrated: Floats) -> None:
        (p, q, P, Q, s), (n, g) = orders, integrated.shape
        m, columns = max(p + s * P, q + s * Q, 1), 1 + design.shape[1] + g
        self.W, self.terms, self._regressors = np.column_stack([w, design, integrated]), n - g, design.shape[1]
        begun = np.full(n, columns - g)
        if g:  # A column is zero before its first value, and need not be filtered until then.
            first = np.minimum.accumulate((integrated != 0).argmax(axis=0)[::-1])[::-1]
            begun += first.searchsorted(np.arange(n), "right")
        lags = np.array(sorted({i + s * j for i in range(p + 1) for j in range(P + 1)} - {0}), np.int64)
        k, sums = p + q + P + Q, (columns + 1) * columns
        rows = aligned(k + sums + (MEANS + columns) * (m + 1), LANES)
        self._trials, self._S = rows[:k], rows[k : k + sums].reshape(-1, columns, LANES)
        work = rows[k + sums :].reshape(MEANS + columns, -1, LANES)
        self._arguments = self._trials, np.array([*orders, g], np.int64), lags, self.W, begun, work, self._S

    def likelihood(self, coefficients: Sequence[float], variance: float) -> Likelihood:
        """That of w, with the coefficients of the integrated columns integrated out."""
        self._trials.T[:] = coefficients
        squares, logs = arima_trials(*self._arguments)
        if not (math.isfinite(squares + logs) and variance > 0):
            raise NumericalError("the autoregression is not stationary, or the autocovariances are singular")
        squares /= variance
        return Likelihood(-0.5 * (self.terms * (LOG_2PI + math.log(variance)) + logs + squares), squares, self.terms)

    def profile(self, points: Floats) -> Floats:
        """For each row, as `arima_profile` has them: the coefficients, the design's, the variance and minus the
        log-likelihood."""
        out = np.empty((len(points), points.shape[1] + self._regressors + 2))
        arima_profile(points, out, self._arguments)
        return out

    def sums(self, rows: Floats) -> Floats:
        """Of log F and of v^2 / F, for each row of the coefficients, the design's and the variance."""
        out = np.empty((len(rows), 2))
        arima_rows(rows, out, np.empty((rows.shape[1], LANES)), self._arguments)
        return out

    def regression_root(self) -> Floats:
        """C such that the design's coefficients have covariance C C' times the variance, at the latest trial."""
        S = np.tril(self._S[1 : 1 + self._regressors, 1 : 1 + self._regressors, 0])
        return np.asarray(np.linalg.inv(S) * np.sqrt(S.diagonal()))

    def climb(self, points: Floats) -> Floats:
        """Move each row to a peak, as `climb_arima` does. Returns the log-likelihoods, up to a constant."""
        values, k = np.empty(len(points)), points.shape[1]
        climb_arima(points, values, np.zeros((k + 5, k)), self._arguments)
        return -values


def first_dependent(columns: Floats) -> int | None:
    """The first column that those before it explain. Sweeping it out would divide by rounding error."""
    if columns.shape[1] < 2:
        return None if columns.any(axis=0).all() else 0
    if _dominant(columns.T @ columns):
        return None
    left = np.zeros(columns.shape[1])
    left[: len(columns)] = np.abs(np.asarray(np.linalg.qr(columns, mode="r")).diagonal())
    dependent = left <= _DISTINCT * np.linalg.norm(columns, axis=0)
    return int(dependent.argmax()) if dependent.any() else None


def _dominant(squares: Floats) -> bool:
    """A quick proof of full rank, which holds for pulses that are apart (Gershgorin)."""
    return all(1.9 * row[i] > sum(map(abs, row)) for i, row in enumerate(squares.tolist()))


def independent(columns: Floats) -> Floats:
    """Without the columns that add nothing, as the last pulse of a season that is never observed does not."""
    while (j := first_dependent(columns)) is not None:
        columns = np.delete(columns, j, axis=1)
    return columns


def differenced(differences: Floats, y: Floats, X: Floats) -> tuple[Floats, Floats, Floats] | None:
    """y, the columns of X, and a pulse for each gap, after the lag polynomial; None if the gaps are too many.

    Missing values at the ends only change the likelihood by a constant, and are cut off.
    """
    missing = np.isnan(y)
    gaps = missing.nonzero()[0]
    if len(gaps):
        seen = (~missing).nonzero()[0]
        if not len(seen):
            return None
        y = y.copy()
        y[gaps] = np.interp(gaps, seen, y[seen])
        span = slice(seen[0], seen[-1] + 1)
        y, X, gaps = y[span], X[span], missing[span].nonzero()[0]
    n = len(y) - len(differences) + 1
    most = max(_MOST_GAPS, len(differences) // 2)  # The filter's own cost grows as the square of a season.
    if (len(gaps) > most and n * len(gaps) ** 2 > _MOST_WORK) or n <= len(gaps):
        return None
    columns = np.zeros((len(y), 1 + X.shape[1] + len(gaps)))
    columns[:, 0], columns[:, 1 : 1 + X.shape[1]] = y, X
    for j, gap in enumerate(gaps.tolist(), 1 + X.shape[1]):
        columns[gap, j] = 1
    out = columns[len(y) - n :]
    for lag in differences.nonzero()[0][1:].tolist():
        out = out + differences[lag] * columns[len(y) - n - lag : -lag]
    return out[:, 0], out[:, 1 : 1 + X.shape[1]], out[:, 1 + X.shape[1] :]
