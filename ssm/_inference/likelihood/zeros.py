"""Returns of exactly zero, under a volatility family.

The density of a zero is proportional to exp(-h / 2), which has no bound as the log variance h falls. So with any zero
the likelihood is unbounded at some huge variance of h. A few zeros, or those that rounding explains, leave the ordinary
maximum as it is. Zeros that stand for days without a price drag it that way, and enough of them remove it.
Once the mean is taken off they are no longer zero, and the likelihood has a bound, but they drag it just the same.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ssm._core.errors import InputError
from ssm._core.families.base import Family
from ssm._core.families.several import members_of
from ssm._core.families.volatility import Volatility, log_square
from ssm._core.observations import Observations
from ssm_kernels.compile import Floats

# In simulations, zeros begin to move the estimates by one or two standard errors at this share, or in a run
# somewhat longer than this.
_SHARE, _RUN = 0.06, 10
_ABYSS = 15.0  # A fall in the log variance at a zero, since the start, from which no search comes back.


class NoMaximumError(InputError):
    """The zeros leave the likelihood no maximum."""


class _RunawayError(Exception):
    """Ends a search, which would take a ValueError as a trial to turn back from."""


class ZeroReturns:
    """The zeros of the data, and a watch on what they do to a search. With any other family there are none."""

    def __init__(self, family: Family | None, data: Observations) -> None:
        self._data, self._y, self._zero = data, data.values, np.zeros((0, 0), bool)
        self._shifts = [0.0]
        if any(returns := [isinstance(each, Volatility) for each in members_of(family)]):
            y = np.where(returns, data.values, np.nan)
            self._shifts = [_former_zero(series) for series in y.T]
            self._y = y - self._shifts
            self._zero = self._y == 0
        self._count = int(self._zero.sum())
        self._best, self._floor = -math.inf, -math.inf

    def doubt(self) -> str:
        """A warning, if there are enough to distort the estimates."""
        if self._count < _RUN:
            return ""
        observed = np.count_nonzero(~np.isnan(self._y), axis=0)
        unexplained = np.array([_beyond_rounding(series) for series in self._y.T])
        if self._longest_run()[0] < _RUN and not (unexplained > _SHARE * observed).any():
            return ""
        return (
            f"{self._described()}. These zeros pass for a fall in volatility, and bias the estimates. {self._advice()}"
        )

    def watch(self, loglik: float, signal: Floats) -> None:
        """Take note of a trial, and end the search if it gains by sinking the volatility at the zeros."""
        if not self._count or any(self._shifts) or not loglik > self._best:
            return
        lowest = float(signal[self._zero].min())
        if self._best == -math.inf:
            typical = float(np.median(log_square(self._y[np.abs(self._y) > 0])))
            self._floor = min(lowest, typical) - _ABYSS
        self._best = loglik
        if lowest < self._floor:
            raise _RunawayError

    @contextmanager
    def guard(self) -> Iterator[None]:
        """Around a search that calls `watch`."""
        try:
            if self._count and not (np.abs(self._y) > 0).any():
                raise _RunawayError
            yield
        except _RunawayError:
            raise NoMaximumError(
                f"{self._described()}. These zeros leave the likelihood no maximum: it grows without limit as the "
                f"volatility at them sinks to nothing. {self._advice()}"
            ) from None

    def _advice(self) -> str:
        zero = (self._shifts if len(self._shifts) > 1 else self._shifts[0]) if any(self._shifts) else 0
        return f"If they are times without a new price, make them missing: y = np.where(y == {zero!r}, np.nan, y)"

    def _described(self) -> str:
        observed, (length, start) = np.count_nonzero(~np.isnan(self._y)), self._longest_run()
        text = f"{self._count:,} of the {observed:,} returns ({self._count / observed:.0%}) are exactly zero"
        if any(self._shifts):
            text += " but for the mean that was taken off"
        if length < _RUN:
            return text
        index = self._data.index
        return f"{text}, {length:,} of them in a row from {f'y[{start}]' if index is None else index[start]}"

    def _longest_run(self) -> tuple[int, int]:
        """Its length and its first time. A missing value does not end a run."""
        longest = 0, 0
        for series in self._y.T:
            times = np.flatnonzero(~np.isnan(series))
            starts, stops = np.flatnonzero(np.diff(series[times] == 0, prepend=False, append=False)).reshape(-1, 2).T
            if len(starts):
                which = np.argmax(stops - starts)
                longest = max(longest, (int(stops[which] - starts[which]), int(times[starts[which]])))
        return longest


def _former_zero(y: Floats) -> float:
    """The small value that many returns share, which is what zeros become when a mean is taken off; or else 0."""
    values, counts = np.unique(y[~np.isnan(y)], return_counts=True)
    if counts.max(initial=0) < _RUN or 0 in values:
        return 0.0
    commonest = float(values[counts.argmax()])
    return commonest if abs(commonest) < 0.5 * np.nanstd(y) else 0.0


def _beyond_rounding(y: Floats) -> float:
    """How many more zeros there are than the rounding of prices explains.

    Rounding to a tick leaves a gap on each side of zero, and then a cluster of moves of one tick, which holds between
    one and two times as many returns as are zero. Without rounding, the smallest returns are spread evenly.
    """
    zeros, sizes = int(np.count_nonzero(y == 0)), np.sort(np.abs(y[np.abs(y) > 0]))
    if len(sizes) == 0:
        return zeros
    tick = sizes[min(zeros // 10, len(sizes) - 1)]
    return zeros - 0.75 * np.count_nonzero(sizes < 1.5 * tick)
