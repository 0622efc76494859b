"""Calendars: rules that number labels and continue them.

They work on numbers, durations and dates. `plain` turns other kinds of label into those, and `like` turns them back.
"""

import re
from abc import ABC, abstractmethod
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets

from ssm_kernels.compile import Ints

_LONGEST_HOLIDAY = 10  # Working days. Exchanges close for up to eight at the lunar new year.
ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ][\d:.]+)?)?")
_ADDED_AT_ONCE = {
    *(offsets.MonthBegin, offsets.MonthEnd, offsets.BusinessMonthBegin, offsets.BusinessMonthEnd),
    *(offsets.QuarterBegin, offsets.QuarterEnd, offsets.BQuarterBegin, offsets.BQuarterEnd),
    *(offsets.YearBegin, offsets.YearEnd, offsets.BYearBegin, offsets.BYearEnd),
    offsets.Week,
}


def plain(labels: Any) -> Any:
    """The labels as numbers, durations or dates; None if they are not times."""
    if isinstance(labels, pd.MultiIndex) or labels.hasnans:
        return None
    if isinstance(labels, pd.PeriodIndex):
        return labels.to_timestamp() if _within_a_day(labels) else pd.Index(labels.asi8)
    if labels.dtype.kind in "iuf":
        return pd.Index(np.asarray(labels, float if labels.dtype.kind == "f" else np.int64))
    with suppress(ValueError, TypeError):
        if labels.dtype.kind in "mM":
            return pd.TimedeltaIndex(labels) if labels.dtype.kind == "m" else pd.DatetimeIndex(labels)
        if labels.inferred_type in ("date", "datetime"):
            return pd.DatetimeIndex(labels)
        if is_text(labels) and all(map(ISO.fullmatch, labels)):
            return pd.to_datetime(labels, format="ISO8601")
    return None


def like(times: Any, labels: Any) -> Any:
    """Plain `times`, as labels of the same kind as `labels`."""
    if isinstance(labels, pd.PeriodIndex):
        step: Any = labels.freq
        times = times.to_period(step) if _within_a_day(labels) else pd.PeriodIndex.from_ordinals(times, freq=step)
    elif labels.dtype.kind != "M" and labels.inferred_type == "date":
        times = pd.Index(times.date)
    return times.rename(labels.name)


def is_text(labels: Any) -> bool:
    return bool(labels.inferred_type == "string")


def _within_a_day(periods: Any) -> bool:
    return isinstance(periods.freq, offsets.Day | offsets.Tick)


def wall_clock(times: Any) -> Any:
    return times if times.tz is None else times.tz_localize(None)


class Calendar(ABC):
    holidays = 0  # How many steps in a row may be absent with no cause for doubt.

    @abstractmethod
    def positions(self, times: Any) -> Ints | None:
        """How many steps each of some rising times lies after the first; None if one is not on the calendar."""

    @abstractmethod
    def after(self, times: Any, steps: int) -> Any:
        """The times that follow the last of these; None if they cannot be told."""

    def suits(self, times: Any) -> bool:
        return self.positions(times) is not None

    def whole(self, times: Any, steps: int) -> Any:
        """The first of `times`, and the `steps` that follow it."""
        return times[:1].append(self.after(times[:1], steps))


@dataclass(frozen=True)
class Even(Calendar):
    """Numbers or durations that lie `step` apart."""

    step: Any

    def positions(self, times: Any) -> Ints | None:
        steps = np.asarray((times - times[0]) / self.step, float)
        whole = steps.round()
        return whole.astype(np.int64) if np.allclose(steps, whole, rtol=1e-9, atol=1e-9) else None

    def after(self, times: Any, steps: int) -> Any:
        return pd.Index(np.asarray(times)[-1] + np.arange(1, steps + 1) * self.step)


@dataclass(frozen=True)
class Dates(Calendar):
    """Dates that a pandas offset leads through. Hours and less are elapsed time; the rest is by the wall clock."""

    offset: Any

    @property
    def elapsed(self) -> bool:
        return isinstance(self.offset, offsets.Tick) and not isinstance(self.offset, offsets.Day)

    def positions(self, times: Any) -> Ints | None:
        if self.elapsed:
            return Even(pd.Timedelta(self.offset)).positions(times)
        wall = wall_clock(times)
        grid = pd.date_range(wall[0], wall[-1], freq=self.offset, unit=wall.unit)
        found = grid.get_indexer(wall)
        if times.tz is not None and (found < 0).any():  # A time that the clocks skipped stands a little later.
            found = np.maximum(found, _zoned(grid, times.tz).get_indexer(times))
        return None if (found < 0).any() else found.astype(np.int64)

    def after(self, times: Any, steps: int) -> Any:
        last = times[-1] if self.elapsed else wall_clock(times[-1:])[0]
        for unit in times.unit, "us":  # Nanoseconds end in 2262.
            with suppress(OverflowError, ValueError, NotImplementedError):
                first = last.as_unit(unit) + self.offset
                following = _date_range(first, steps, self.offset, unit)
                if len(following) == steps and last < following[0] <= following[-1]:
                    return following if self.elapsed or times.tz is None else _zoned(following, times.tz)
        return None


@dataclass(frozen=True)
class WorkingDays(Dates):
    """Business days. The past may lack some, as no list of holidays is complete."""

    holidays = _LONGEST_HOLIDAY

    def suits(self, times: Any) -> bool:
        """Whether most times are one working day apart. A market may have opened on the odd Saturday."""
        week = getattr(self.offset, "calendar", None) or np.busdaycalendar()
        days = np.asarray(wall_clock(times), "datetime64[D]")
        steps = np.busday_count(days[:-1], days[1:], busdaycal=week)
        return bool(np.is_busday(days, week.weekmask.tolist()).mean() > 0.9 and 3 * (steps == 1).sum() >= len(steps))

    def positions(self, times: Any) -> Ints | None:
        week = getattr(self.offset, "calendar", None) or np.busdaycalendar()
        days = np.asarray(wall_clock(times), "datetime64[D]")
        if not np.is_busday(days, week.weekmask.tolist()).all() or not np.diff(days).all():
            return None
        return np.busday_count(days[0], days, busdaycal=week).astype(np.int64)


@dataclass(frozen=True)
class OneEach(Calendar):
    """One date in each week, month, quarter or year, on no fixed day: the last trading day, say."""

    period: str

    def positions(self, times: Any) -> Ints | None:
        ordinals = wall_clock(times).to_period(self.period).asi8
        return ordinals - ordinals[0] if np.diff(ordinals).all() else None

    def after(self, times: Any, steps: int) -> None:
        return None

    def whole(self, times: Any, steps: int) -> Any:
        ends = pd.period_range(wall_clock(times)[0], periods=steps + 1, freq=self.period).end_time.normalize()
        return ends if times.tz is None else _zoned(ends, times.tz)


def of_offset(offset: Any) -> Dates:
    daily = isinstance(offset, offsets.BusinessDay) and offset.n == 1
    return WorkingDays(offset) if daily else Dates(offset)


def _date_range(first: Any, steps: int, offset: Any, unit: Any) -> Any:
    """pandas makes most ranges date by date, but adds a multiple of the usual offsets to many dates at once."""
    if steps <= 64 or type(offset) not in _ADDED_AT_ONCE or getattr(offset, "weekday", 0) is None:
        return pd.date_range(first, periods=steps, freq=offset, unit=unit)
    last = (first + (steps - 1) * offset).as_unit(unit)  # It raises if the dates would run out of range.
    dates: Any = pd.date_range(first, periods=16, freq=offset, unit=unit)
    while len(dates) < steps:
        dates = dates.append(dates[: steps - len(dates)] + len(dates) * offset)
    if dates[-1] != last:
        raise OverflowError
    return pd.DatetimeIndex(dates, freq=offset)


def _zoned(wall: Any, zone: Any) -> Any:
    """A time that the clocks skip moves to just after the change, and one that they repeat is its first."""
    return wall.tz_localize(zone, ambiguous=np.ones(len(wall), bool), nonexistent="shift_forward")
