"""What is not observed, and an order of elimination that keeps its precision matrix sparse.

All of it follows from where the gaps are, so a fit lays it out once. Times here begin `lead` rows before the data.
"""

import copy
import math

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.factors import Factors
from ssm_kernels.compile import Flags, Floats, Ints
from ssm_kernels.factors.errors import list_unknowns
from ssm_kernels.factors.sparse import Pattern, fill_in
from ssm_kernels.factors.types import Gaps, Places, Terms

_TIED = 8  # Times of the factors, for each lag of an error, that a stretch of gaps may tie together.


class Unknowns:
    """For the values y, and a model of the shape of `factors`.

    whole : whether to include the errors before a series begins and after it ends. The likelihood needs none of them.
    """

    def __init__(self, y: Floats, factors: Factors, whole: bool = False) -> None:
        (p, r), q, weights = factors.loadings.shape, factors.ar.shape[1], factors.weights
        self.lead, lags = max(factors.factor_lags, q) - 1, np.count_nonzero(weights, axis=1)
        self.n = n = self.lead + len(y)
        self._most_terms = (self.lead + 2) * (r + 1) * (weights.shape[1] + 1)
        seen = np.zeros((p, n), bool)
        seen[:, self.lead :] = ~np.isnan(y.T)
        middles = weights[np.arange(p), lags // 2]
        self.constant = -float(seen.sum(axis=1) @ np.log(math.sqrt(2 * math.pi) * middles))
        self._lags, self._middles = lags, middles[:, None]
        self._values = self._at_middles(y)

        time, begin, end = np.arange(n), np.zeros((p, 1), int), np.full((p, 1), n - 1)
        if not whole:
            begin[:, 0] = np.minimum(seen.argmax(axis=1) - lags + 1, n - q)
            end[:, 0] = np.maximum(n - 1 - seen[:, ::-1].argmax(axis=1), begin[:, 0] + q - 1)
        inside = np.where(factors.error_lags[:, None] > 0, (time >= begin) & (time <= end), seen)
        later = inside & (time >= begin + q)
        plain = later & seen & (lags == 1)[:, None]
        for lag in range(1, q + 1):
            plain[:, lag:] &= seen[:, :-lag]
        first, others = windows((time == begin + q - 1) & (q > 0), q), windows(later & ~plain, q + 1)

        hidden = inside & np.isnan(self._values)
        places = Places(*_ordered(hidden, lags > 1, r, q), weights, lags)
        self.size, self.counts = n * r + int(np.count_nonzero(hidden)), later.sum(axis=1)
        tied = max(factors.order + 1, q + 1, factors.factor_lags if whole else 0)
        pattern = self._pattern(places, factors.loadings, tied, np.concatenate([first, others]))
        self.gaps = Gaps(places, pattern, later.astype(float), plain.astype(float), _runs(plain), first, others)

    def _at_middles(self, y: Floats) -> Floats:
        """(p, n). Each value tells the error at its middle lag."""
        values = np.full((y.shape[1], self.n), np.nan)
        values[:, self.lead :] = y.T
        for i in np.flatnonzero(self._lags > 1):
            values[i] = np.roll(values[i], -(self._lags[i] // 2))
        return values

    def with_values(self, y: Floats) -> "Unknowns":
        """For other values with the same gaps."""
        other = copy.copy(self)
        other._values = self._at_middles(y)
        return other

    def terms(self) -> Terms:
        return Terms(np.empty((self._most_terms, 3), np.int64), np.empty((self._most_terms, 2)))

    def known(self, factors: Factors) -> Floats:
        """What the errors would be if every unknown were zero."""
        return np.where(np.isnan(self._values), 0.0, (self._values - factors.mean[:, None]) / self._middles)

    def _pattern(self, places: Places, loadings: Floats, tied: int, some: Ints) -> Pattern:
        """The factors of `tied` successive times form a dense block, as do the unknowns of each of `some` windows."""
        r, tied = loadings.shape[1], min(tied, self.n)
        times = np.arange(self.n - tied + 1)[:, None] + np.arange(tied)
        sizes, members = np.full(len(times), tied * r), (places.factors[times][:, :, None] + np.arange(r)).ravel()
        if len(some):
            room = int(some[:, 2] @ places.lags[some[:, 0]]) * (r + 1)
            edges, listed = np.zeros(len(some) + 1, np.int64), np.empty(room, np.int64)
            list_unknowns(some, places, loadings, self.terms(), edges, listed)
            sizes, members = np.concatenate([sizes, np.diff(edges)]), np.concatenate([members, listed[: edges[-1]]])
        return _filled(sizes, members, self.size)


def windows(ends: Flags, length: int | Ints) -> Ints:
    """Rows of a series, a time and a length, for the flags (p, n). `length` is a number, or one a series."""
    series, times = np.nonzero(ends)
    out = np.empty((len(series), 3), np.int64)
    out[:, 0], out[:, 1], out[:, 2] = series, times, length[series] if isinstance(length, np.ndarray) else length
    return out


def _runs(flags: Flags) -> Ints:
    padded = np.zeros((len(flags), flags.shape[1] + 2), bool)
    padded[:, 1:-1] = flags
    series, edges = np.nonzero(padded[:, 1:] != padded[:, :-1])
    return np.column_stack([series[::2], edges[::2], edges[1::2]])


def _ordered(hidden: Flags, summed: Flags, r: int, q: int) -> tuple[Ints, Ints]:
    """The place of the factors at each time, and of each hidden error.

    Gaps fewer than q values apart form a stretch. Eliminating its errors first ties together the factors of the
    values in and around it, and leaves nothing of the series behind. That is best unless those values are many.
    Then the errors are eliminated in their turn, each with the factors of its time.
    """
    n, errors = hidden.shape[1], np.full(hidden.shape, -1)
    series, times = np.nonzero(hidden)
    if not len(series):
        return np.arange(n) * r, errors
    between = np.diff(times, prepend=0) - 1
    begins = (np.diff(series, prepend=-1) > 0) | (between >= max(q, 1))
    stretch = np.cumsum(begins) - 1
    tied = np.bincount(stretch, np.where(begins, 2 * q, between))
    early = (tied[stretch] <= _TIED * q) & ~summed[series]
    count = int(np.count_nonzero(early))
    errors[series[early], times[early]] = np.arange(count)
    times, series = np.nonzero((hidden & (errors < 0)).T)
    errors[series, times] = count + np.arange(len(times)) + r * times
    return count + np.cumsum(np.bincount(times, minlength=n)) + r * np.arange(n), errors


def _filled(sizes: Ints, members: Ints, size: int) -> Pattern:
    """The pattern of dense blocks of these sizes, whose members are listed one block after another."""
    edges = np.concatenate([[0], np.cumsum(sizes)])
    least = np.minimum.reduceat(members, edges[:-1])
    order, start, room = np.argsort(least), np.empty(size + 1, np.int64), size * (int(sizes.max()) + 2)
    while True:
        require_memory(5 * room, "a factor model with this many quarterly series, or series with many gaps,")
        row = np.empty(room, np.int64)
        if fill_in(edges, members, least, order, start, row, np.full((3, size), -1)):
            return Pattern(start, row[: start[-1]].copy())
        room *= 2
