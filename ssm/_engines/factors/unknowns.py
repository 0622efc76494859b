"""What is not observed, and an order of elimination that keeps its precision matrix sparse.

All of it follows from where the gaps are, so a fit lays it out once. Times here begin `lead` rows before the data.
"""

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.factors import Factors
from ssm_kernels.compile import Flags, Floats, Ints
from ssm_kernels.factors.errors import Places, Terms, list_unknowns
from ssm_kernels.factors.sparse import Pattern, fill_in

_TIED = 8  # Times of the factors, for each lag of an error, that a stretch of gaps may tie together.


class Lagged:
    """Where the factors of `lags` successive times stand, the latest first, for each of some `times`."""

    def __init__(self, first: Ints, r: int, times: Ints, lags: int) -> None:
        self.unknowns = (first[times[:, None] - np.arange(lags)][:, :, None] + np.arange(r)).reshape(
            len(times), r * lags
        )

    def locate(self, keys: Ints, size: int) -> None:
        """Find the `entries` of their covariance matrices on a pattern, whose `keys` are column x size + row."""
        one, other = self.unknowns[:, :, None], self.unknowns[:, None, :]
        self.entries = keys.searchsorted(np.minimum(one, other) * size + np.maximum(one, other))


class Unknowns:
    """For the values y, and a model of the shape of `factors`.

    whole : whether to include the errors before a series begins and after it ends. The likelihood needs none of them.

    An error's density is that of its `first` window, of q values, times that of each later value given q lags. Later
    windows are `plain` if all their values were observed one by one, and otherwise among the `others`.
    """

    def __init__(self, y: Floats, factors: Factors, whole: bool = False) -> None:
        (p, r), q, order = factors.loadings.shape, factors.ar.shape[1], factors.order
        self.lead = max(factors.factor_lags, q) - 1
        lags = np.count_nonzero(factors.weights, axis=1)
        y = np.concatenate([np.full((self.lead, p), np.nan), y])
        n, seen, self.summed = len(y), ~np.isnan(y), np.flatnonzero(lags > 1)
        self.observed = int(np.count_nonzero(seen))

        # Each value tells the error at its middle lag. `known` is that error if every unknown were zero.
        told, self.known, self.log_jacobian = seen.copy(), np.where(seen, y, 0.0), 0.0
        for i in self.summed:
            middle = lags[i] // 2
            told[:, i] = np.roll(seen[:, i], -middle)
            self.known[:, i] = np.roll(self.known[:, i], -middle) / factors.weights[i, middle]
            self.log_jacobian -= seen[:, i].sum() * np.log(factors.weights[i, middle])
        self.told, self._middles = told, factors.weights[np.arange(p), lags // 2]

        time = np.arange(n)[:, None]
        begin, end = np.zeros(p, int), np.full(p, n - 1)
        if not whole:
            begin = np.minimum(seen.argmax(axis=0) - lags + 1, n - q)
            end = np.maximum(n - 1 - seen[::-1].argmax(axis=0), begin + q - 1)
        inside = np.where(factors.error_lags > 0, (time >= begin) & (time <= end), seen)
        self.later = inside & (time >= begin + q)
        plain = self.later & (lags == 1) & seen
        for lag in range(1, q + 1):
            plain[lag:] &= seen[:-lag]
        self.plain, self.counts = plain[q:].astype(float), self.later.sum(axis=0)
        self.others = windows(self.later & ~plain, q + 1)
        self.first = windows((time == begin + q - 1) & (q > 0), q)

        self.hidden = inside & ~told
        self.places = Places(*_ordered(self.hidden, lags > 1, r, q), factors.weights, lags)
        self.size = n * r + int(np.count_nonzero(self.hidden))
        most = (self.lead + 2) * (r + 1) * (int(lags.max()) + 1)
        self.terms = Terms(np.empty((most, 3), np.int64), np.empty((most, 2)))

        first = self.places.factors
        self.factors = first[:, None] + np.arange(r)
        self.start = Lagged(first, r, np.array([order - 1]), order)
        self.moves = Lagged(first, r, np.arange(order, n), order + 1)
        self.loaded = Lagged(first, r, np.arange(q, n), q + 1)
        if whole:
            self.states = Lagged(first, r, np.arange(self.lead, n), factors.factor_lags)
        self._lay_out(factors.loadings, (self.start, self.moves, self.loaded), (self.states,) if whole else ())

    @property
    def share(self) -> Floats:
        """Of a value, in `known`."""
        return self.told / self._middles

    def _lay_out(self, loadings: Floats, parts: tuple[Lagged, ...], also: tuple[Lagged, ...]) -> None:
        """`parts` enter the precision matrix, and the covariances of those that are `also` given will be read."""
        sizes = [np.full(len(part.unknowns), part.unknowns.shape[1]) for part in parts + also]
        members = [part.unknowns.ravel() for part in parts + also]
        for some in self.first, self.others:
            if len(some):
                room = int((some[:, 2] * self.places.lags[some[:, 0]]).sum()) * (loadings.shape[1] + 1)
                edges, listed = np.zeros(len(some) + 1, np.int64), np.empty(room, np.int64)
                list_unknowns(some, self.places, loadings, self.terms, edges, listed)
                sizes.append(np.diff(edges))
                members.append(listed[: edges[-1]])
        self.pattern = start, row = _filled(np.concatenate(sizes), np.concatenate(members), self.size)
        keys = np.repeat(np.arange(self.size) * self.size, np.diff(start)) + row
        for part in parts + also:
            part.locate(keys, self.size)
        self.all_entries = np.concatenate([part.entries.ravel() for part in parts])
        self.once = np.full(len(row), 0.5)  # Whole symmetric blocks count each entry off the diagonal twice.
        self.once[start[:-1]] = 1.0


def windows(ends: Flags, length: int | Ints) -> Ints:
    """Rows of a series, a time and a length, for the flags (n, p). `length` is a number, or one a series."""
    series, times = np.nonzero(ends.T)
    return np.column_stack([series, times, length[series] if isinstance(length, np.ndarray) else 0 * series + length])


def _ordered(hidden: Flags, summed: Flags, r: int, q: int) -> tuple[Ints, Ints]:
    """The place of the factors at each time, and of each hidden error.

    Gaps fewer than q values apart form a stretch. Eliminating its errors first ties together the factors of the
    values in and around it, and leaves nothing of the series behind. That is best unless those values are many.
    Then the errors are eliminated in their turn, each with the factors of its time.
    """
    n, errors = len(hidden), np.full(hidden.shape, -1)
    series, times = np.nonzero(hidden.T)
    if not len(series):
        return np.arange(n) * r, errors
    between = np.diff(times, prepend=0) - 1
    begins = (np.diff(series, prepend=-1) > 0) | (between >= max(q, 1))
    stretch = np.cumsum(begins) - 1
    tied = np.bincount(stretch, np.where(begins, 2 * q, between))
    early = (tied[stretch] <= _TIED * q) & ~summed[series]
    count = int(np.count_nonzero(early))
    errors[times[early], series[early]] = np.arange(count)
    times, series = np.nonzero(hidden & (errors < 0))
    errors[times, series] = count + np.arange(len(times)) + r * times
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
