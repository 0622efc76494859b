"""A regression with ARIMA errors, differenced, for a search that tries many coefficients."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ssm._core.buffers import aligned
from ssm._core.errors import NumericalError
from ssm._engines.kalman.outcome import Likelihood
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.gaussian.arima import AR, MEANS, SEASONAL_AR, arima_trials
from ssm_kernels.gaussian.arima_chart import HELD, WALLED, WHOLE, Chart
from ssm_kernels.gaussian.arima_profile import arima_profile
from ssm_kernels.gaussian.arima_rows import arima_rows
from ssm_kernels.gaussian.arima_search import climb_arima
from ssm_kernels.gaussian.likelihood import LOG_2PI
from ssm_kernels.simd.vector import LANES

_MOST_GAPS = 60  # Their cost grows as their square. With more, the ordinary filter is about as fast,
_MOST_WORK = 3e6  # unless the series is so short that its length times that square is below this.
_DISTINCT = 1e-6  # Sums of squares lose a column if the others explain all but this share of it.
_NO_LEVELS = np.zeros(0, np.int64), np.ones(1)


class Levels(NamedTuple):
    """Of a series that is not differenced, as its gaps are many. It is zero before its first time."""

    times: Ints  # Of its rows.
    differences: Floats


@lru_cache(1024)
def _lags(p: int, P: int, s: int, differences: tuple[int, ...]) -> Ints:
    """Those at which the product of the autoregressions, and of a polynomial with these lags, is not zero."""
    lags = {i + s * j + lag for i in range(p + 1) for j in range(P + 1) for lag in differences}
    return np.array(sorted(lags - {0}), np.int64)


def chart_of(orders: Sequence[int], held: Sequence[float]) -> Chart:
    """held : the coefficients and then the variance, NaN where they are free."""
    groups = [group for group in range(4) for _ in range(orders[group])]
    places = [i for i in range(len(groups)) if math.isnan(held[i])]
    free, modes = [groups[i] for i in places], []
    for group in range(4):
        # Reflecting a root of a moving average changes the variance.
        whole = free.count(group) == orders[group] and (group in (AR, SEASONAL_AR) or math.isnan(held[-1]))
        modes.append(HELD if group not in free else WHOLE if whole else WALLED)
    return np.array(held, float), np.array(places, np.int64), np.array(free, np.int64), np.array(modes, np.int64)


@lru_cache(1024)
def free_chart(orders: tuple[int, ...]) -> Chart:
    return chart_of(orders, [math.nan] * (sum(orders[:4]) + 1))


class DifferencedSeries:
    """w = (y - X beta) differenced, less any mean, as a stationary ARMA series. It serves one thread.

    orders : (p, q, P, Q, s).  w : (n,).  design : (n, r), whose coefficients take their best values.
    integrated : (n, g), columns whose coefficients have a flat prior, in the order in which they begin.
    levels : if those three have been summed up again, and have only the rows that are observed.
    """

    def __init__(
        self, orders: Sequence[int], w: Floats, design: Floats, integrated: Floats, levels: Levels | None = None
    ) -> None:
        (n, g), self._regressors, self._levels = integrated.shape, design.shape[1], levels
        self.W, self.terms = np.column_stack([w, design, integrated]), n - g
        self._begun = np.full(n, 1 + self._regressors)
        if g:  # A column is zero before its first value, and need not be filtered until then.
            first = np.minimum.accumulate((integrated != 0).argmax(axis=0)[::-1])[::-1]
            self._begun += first.searchsorted(np.arange(n), "right")
        self._memory = np.empty((0, LANES))
        self.set_orders(orders)

    def set_orders(self, orders: Sequence[int]) -> None:
        """Take up another model of the same series, with all its coefficients free."""
        (p, q, P, Q, s), (n, columns) = orders, self.W.shape
        times, differences = self._levels or _NO_LEVELS
        m, k = max(p + s * P + len(differences) - 1, q + s * Q, 1), p + q + P + Q
        side = m + 1 if self._levels else 0
        sums_end = k + (columns + 1) * columns
        work_end = sums_end + (MEANS + columns) * (m + 1)
        if len(self._memory) < work_end + side * side:
            self._memory = aligned(work_end + side * side, LANES)
        rows = self._memory
        rows[:work_end] = 0  # The recursions shift zeros in from the last row of each part.
        self._trials, self._S = rows[:k], rows[k:sums_end].reshape(-1, columns, LANES)
        work = rows[sums_end:work_end].reshape(MEANS + columns, -1, LANES)
        gaps = times, differences, rows[work_end : work_end + side * side].reshape(side, side, LANES)
        lags = _lags(p, P, s, tuple(differences.nonzero()[0].tolist()))
        sizes = np.array([*orders, n - self.terms], np.int64)
        self._arguments = self._trials, sizes, lags, self.W, self._begun, work, self._S, gaps
        self.chart = free_chart(tuple(orders))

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
        out = np.empty((len(points), len(self._trials) + self._regressors + 2))
        arima_profile(points, out, self._arguments, self.chart)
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
        climb_arima(points, values, np.zeros((k + 5, k)), self._arguments, self.chart)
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
    """y, the columns of X, and a pulse for each gap, after the lag polynomial; None if the gaps are too many."""
    y, X, gaps = _filled(y, X)
    n = len(y) - len(differences) + 1
    most = max(_MOST_GAPS, len(differences) // 2)  # The filter's own cost grows as the square of a season.
    if (len(gaps) > most and n * len(gaps) ** 2 > _MOST_WORK) or n <= len(gaps):
        return None
    out = _with_pulses(differences, y, X, gaps)
    return out[:, 0], out[:, 1 : 1 + X.shape[1]], out[:, 1 + X.shape[1] :]


class Prepared(NamedTuple):
    """The columns of a `DifferencedSeries`."""

    w: Floats
    constant: Floats  # (n, 1), what a mean of the differenced series adds to w.
    X: Floats
    pulses: Floats
    levels: Levels | None


def prepared(differences: Floats, y: Floats, X: Floats, m: int) -> Prepared | None:
    """In the form that is quicker for ARMA polynomials of degree m; None if differencing leaves no values."""
    y, X, gaps = _filled(y, X)
    lags, r = len(differences) - 1, X.shape[1]
    if (n := len(y) - lags) <= len(gaps):
        return None
    # The cost of a step: a pulse is filtered from its own time on, and the levels need a whole covariance matrix.
    early = gaps[gaps < lags]
    if len(gaps) * (m + 5 + len(gaps) / 3) <= (m + lags + 5) * (m + lags + 5 + 2 * len(early)):
        out = _with_pulses(differences, y, X, gaps)
        return Prepared(out[:, 0], np.ones((n, 1)), out[:, 1 : 1 + r], out[:, 1 + r :], None)
    from scipy.linalg.lapack import dtbtrs

    times = np.delete(np.arange(n), gaps[len(early) :] - lags)
    out = np.column_stack([np.ones(n), _with_pulses(differences, y, X, early)])
    out = dtbtrs(np.repeat(differences[:, None], n, axis=1), out, uplo="L")[0][times]
    return Prepared(out[:, 1], out[:, :1], out[:, 2 : 2 + r], out[:, 2 + r :], Levels(times, differences))


def _filled(y: Floats, X: Floats) -> tuple[Floats, Floats, Ints]:
    """With a line drawn across each gap, and the places of those. Missing values at the ends only change the
    likelihood by a constant, and are cut off."""
    missing = np.isnan(y)
    gaps = missing.nonzero()[0]
    if not 0 < len(gaps) < len(y):
        return y, X, gaps
    seen, y = (~missing).nonzero()[0], y.copy()
    y[gaps] = np.interp(gaps, seen, y[seen])
    span = slice(seen[0], seen[-1] + 1)
    return y[span], X[span], missing[span].nonzero()[0]


def _with_pulses(differences: Floats, y: Floats, X: Floats, gaps: Ints) -> Floats:
    """The columns y, X and a pulse at each of `gaps`, after the lag polynomial."""
    n = len(y) - len(differences) + 1
    columns = np.zeros((len(y), 1 + X.shape[1] + len(gaps)))
    columns[:, 0], columns[:, 1 : 1 + X.shape[1]] = y, X
    for j, gap in enumerate(gaps.tolist(), 1 + X.shape[1]):
        columns[gap, j] = 1
    out = columns[len(y) - n :]
    for lag in differences.nonzero()[0][1:].tolist():
        out = out + differences[lag] * columns[len(y) - n - lag : -lag]
    return out
