"""Clocks: a time axis that goes on label by label, at the cost of comparing two numbers.

Any operation on a pandas index takes longer than a step of a small filter. So a clock works on keys, which are plain
Python values, and makes an index only when asked. It accepts only labels that `TimeAxis.continued_by` would accept
with no doubt and no change of calendar. The rest are left to that.
"""

from abc import ABC, abstractmethod
from bisect import bisect_right
from contextlib import suppress
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from ssm._core.time.axis import LATEST, TRUSTED, TimeAxis
from ssm._core.time.calendars import ISO, Even, OneEach, is_text, plain, wall_clock

Keys: TypeAlias = list[Any]

_NANOSECONDS = {"s": 10**9, "ms": 10**6, "us": 10**3, "ns": 1}
_SHORTEST_WEEK = 4 * 86_400 * 10**9  # Dates that are closer than this are not one in each week or month.


def clock(axis: TimeAxis, room: int) -> "Clock | None":
    """One that is good for about `room` more labels, if the axis is long enough to be trusted."""
    if isinstance(axis.labels, pd.MultiIndex) or not (axis.chosen or len(axis.labels) >= TRUSTED):
        return None
    if axis.times is None:
        return _Names(axis) if is_text(axis.labels) else None
    if axis.calendar is None:
        return _Scattered(axis) if axis.forward and axis.labels.dtype.kind in "iufmM" else None
    if isinstance(axis.calendar, OneEach):
        return _Periods(axis, axis.calendar.period, room) if isinstance(axis.labels, pd.DatetimeIndex) else None
    if isinstance(axis.calendar, Even) and axis.labels.dtype == np.float64:
        return _Fractions(axis, float(axis.calendar.step))
    with suppress(ValueError, OverflowError):  # The labels may run out of their range.
        if (ahead := _ahead(axis, room)) is not None and ahead.dtype == axis.labels.dtype:
            return _Listed(axis, ahead, axis.calendar.holidays)
    return None


def _ahead(axis: TimeAxis, steps: int) -> Any:
    labels = axis.labels
    if is_text(labels):
        unit = {len("2000-01"): "M", len("2000-01-01"): "D"}.get(len(labels[-1]))
        if unit is None or axis.calendar is None or (times := axis.calendar.after(axis.times, steps)) is None:
            return None
        text = pd.Index(np.asarray(times, f"datetime64[{unit}]").astype(str), labels.dtype, name=labels.name)
        return text if times.equals(plain(text)) else None
    following = axis.following(steps)
    if isinstance(labels, pd.RangeIndex) and following is not None:
        first, second = following[:2].tolist()
        return pd.RangeIndex(first, first + steps * (second - first), second - first, name=labels.name)
    if isinstance(following, pd.DatetimeIndex) and getattr(labels, "freq", None) is None:
        return pd.DatetimeIndex(following, freq=None)  # type: ignore[arg-type]
    return following


class Clock(ABC):
    """`taken` has the keys of the labels after those of the axis. Its owner adds to it."""

    def __init__(self, axis: TimeAxis) -> None:
        labels = axis.labels
        self.axis, self.taken = axis, list[Any]()
        self._dtype, self._name = labels.dtype, labels.name
        self._dates = isinstance(labels, pd.DatetimeIndex)
        self._counted = isinstance(labels, pd.DatetimeIndex | pd.TimedeltaIndex | pd.PeriodIndex)
        self._zone: Any = labels.tz if self._dates else None
        self._tick = _NANOSECONDS[labels.unit] if self._dates else 1
        self._earlier = self._keys(labels)

    def _keys(self, index: Any) -> Keys:
        keys: Keys = index.asi8.tolist() if self._counted else index.tolist()
        return keys

    def keys(self, index: Any) -> Keys | None:
        """None unless the labels would join those of the axis with no change of type or name."""
        if self._name is not None and index.name != self._name:
            return None
        if index.dtype is self._dtype or index.dtype == self._dtype:
            return self._keys(index)
        if self._dates and isinstance(index, pd.DatetimeIndex):
            return self._in_own_unit(self._keys(index), index.unit, index.tz)
        return None

    def alike(self, index: Any) -> bool:
        """Whether labels that it accepts would stay just as they are."""
        return bool(index.name == self._name and (index.dtype is self._dtype or index.dtype == self._dtype))

    def key(self, label: Any) -> Keys | None:
        """Likewise for one label on its own."""
        if self._name is not None:
            return None
        if self._dates and isinstance(label, pd.Timestamp):
            return self._in_own_unit([int(label.asm8.view(np.int64))], label.unit, label.tz)
        if isinstance(label, pd.Period):
            return [label.ordinal] if label.freq == getattr(self._dtype, "freq", None) else None
        label = label.item() if isinstance(label, np.int64 | np.float64) else label
        return [label] if not self._counted and type(label) is type(self._earlier[-1]) else None

    def _in_own_unit(self, keys: Keys, unit: str, zone: Any) -> Keys | None:
        factor = _NANOSECONDS[unit] // self._tick
        if not factor or zone != self._zone or not all(abs(key * factor) < 2**63 for key in keys):
            return None
        return [key * factor for key in keys]

    def _last(self) -> Any:
        return (self.taken or self._earlier)[-1]

    @abstractmethod
    def accepts(self, keys: Keys) -> bool:
        """Whether these may come next."""

    def following(self, steps: int) -> Keys | None:
        """The keys for values that come with no labels, if those get any."""
        return None

    def labels(self, first: int, stop: int) -> Any:
        """Some of those taken, as an index."""
        keys, like = self.taken[first:stop], self.axis.labels
        if isinstance(like, pd.PeriodIndex):
            return pd.PeriodIndex.from_ordinals(keys, freq=self._dtype.freq, name=self._name)
        if not self._counted:
            return pd.Index(keys, self._dtype, name=self._name)
        index: Any = pd.Index(np.array(keys).view(f"{self._dtype.kind}8[{like.unit}]"), name=self._name)
        return index if self._zone is None else index.tz_localize("UTC").tz_convert(self._zone)

    def after(self, count: int) -> TimeAxis:
        """The axis, with the first `count` labels taken."""
        axis, labels = self.axis, self.labels(max(count - LATEST, 0), count)
        labels = labels if count >= LATEST else axis.labels.append(labels)
        return TimeAxis.remembered(labels, axis.calendar, axis.chosen, axis.complete).latest()


class _Listed(Clock):
    """The calendar's next labels are worked out together."""

    def __init__(self, axis: TimeAxis, ahead: Any, holidays: int) -> None:
        super().__init__(axis)
        self._ahead, self._listed, self._holidays = ahead, self._keys(ahead), holidays
        self._places = {key: place for place, key in enumerate(self._listed, 1)}
        self._continues = (axis.complete or axis.chosen) and not is_text(axis.labels)

    def accepts(self, keys: Keys) -> bool:
        place = self._places[self.taken[-1]] if self.taken else 0
        for key in keys:
            before, place = place, self._places.get(key, 0)
            if not 0 < place - before <= self._holidays + 1:
                return False
        return True

    def following(self, steps: int) -> Keys | None:
        place = self._places[self.taken[-1]] if self.taken else 0
        return self._listed[place : place + steps] if self._continues and place + steps <= len(self._listed) else None

    def labels(self, first: int, stop: int) -> Any:
        start, end = self._places[self.taken[first]] - 1, self._places[self.taken[stop - 1]]
        return self._ahead[start:end] if end - start == stop - first else super().labels(first, stop)


class _Fractions(Clock):
    """Floats a step apart, but for rounding."""

    def __init__(self, axis: TimeAxis, step: float) -> None:
        super().__init__(axis)
        self._step = step

    def accepts(self, keys: Keys) -> bool:
        last = self._last()
        return all(abs((key - last) / self._step - steps) <= 1e-9 * steps for steps, key in enumerate(keys, 1))

    def following(self, steps: int) -> Keys | None:
        keys = [self._last() + step * self._step for step in range(1, steps + 1)]
        return keys if self.axis.complete and self.accepts(keys) else None


class _Periods(Clock):
    """One date in each week, month, quarter or year."""

    def __init__(self, axis: TimeAxis, period: str, room: int) -> None:
        super().__init__(axis)
        self._starts: Keys = []
        with suppress(Exception):  # Dates run out of range, and each library of time zones has errors of its own.
            periods = pd.period_range(wall_clock(axis.labels)[-1], periods=min(room, 100), freq=period)
            self._starts = self._keys(periods.start_time.as_unit(axis.labels.unit).tz_localize(self._zone))

    def accepts(self, keys: Keys) -> bool:
        places = [bisect_right(self._starts, key) for key in (self._last(), *keys)]
        return places[-1] < len(self._starts) and places == list(range(places[0], places[0] + len(places)))


class _Scattered(Clock):
    """Rising times with no calendar. One might yet show, but not while few gaps are near the shortest: see `guess`."""

    def __init__(self, axis: TimeAxis) -> None:
        super().__init__(axis)
        self._gaps = [later - earlier for earlier, later in pairwise(self._earlier)]

    def accepts(self, keys: Keys) -> bool:
        gaps = self._gaps
        del gaps[len(self._earlier) - 1 + len(self.taken) :]
        gaps += [later - earlier for earlier, later in pairwise([self._last(), *keys])]
        if not all(0 < gap < np.inf for gap in gaps[-len(keys) :]):
            return False
        recent = sorted(gaps[1 - LATEST - len(keys) :])
        close = not self._dates or recent[0] * self._tick < _SHORTEST_WEEK
        return bool(close and recent[len(recent) // 3] > 1.1 * recent[0])

    def keys(self, index: Any) -> Keys | None:
        keys = super().keys(index)
        return None if keys is None or not all(isinstance(key, int | float) for key in keys) else keys


class _Names(Clock):
    """Text that is not dates, and has no order."""

    def accepts(self, keys: Keys) -> bool:
        names = all(type(key) is str and not ISO.fullmatch(key) for key in keys)
        return names and len({self._last(), *keys}) > len(keys)
