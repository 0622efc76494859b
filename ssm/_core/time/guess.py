"""Finding the calendar of some times. A guess stands only if every one of them lies on it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries import offsets
from pandas.tseries.frequencies import to_offset

from ssm._core.time.calendars import Calendar, Dates, Even, OneEach, WorkingDays, of_offset, wall_clock
from ssm_kernels.compile import Ints

_DAYS = {"W": 7, "M": 30, "Q": 91, "Y": 365}


def guess(times: Any, counted: bool = False) -> Calendar | None:
    """For rising, plain times. `counted` says that they are the ordinals of periods."""
    if not isinstance(times, pd.DatetimeIndex):
        return _numbers(times, counted)
    if times.freq is not None:
        return of_offset(times.freq)
    if len(times) < 3:
        return None
    fitting = []
    for calendar in _candidates(times):
        if (positions := calendar.positions(times)) is None:
            continue
        if positions[-1] == len(times) - 1:
            return calendar
        if _evident(calendar, times, positions):
            fitting.append((int(positions[-1]), calendar))
            if isinstance(calendar, WorkingDays):
                break
    return min(fitting, key=lambda pair: pair[0])[1] if fitting else _one_each(times)


def inferred(times: Any) -> Any:
    """The offset that pandas finds for some dates, if it does lead through them all."""
    with suppress(Exception):  # It refuses with errors of its own, and of each library of time zones.
        offset = times.freq or pd.DatetimeIndex(times, freq="infer").freq
        if offset is not None and (positions := of_offset(offset).positions(times)) is not None:
            return offset if positions[-1] == len(times) - 1 else None
    return None


def _numbers(times: Any, counted: bool) -> Calendar | None:
    if len(times) == 1:
        return None if times.dtype.kind == "m" else Even(1)
    gaps = np.diff(np.asarray(times))
    if counted:
        return Even(int(np.gcd.reduce(gaps)))
    calendar = Even(gaps.min())
    if times.dtype.kind == "f":  # The whole span gives the step to more digits.
        calendar = Even(float(times[-1] - times[0]) / (gaps / gaps.min()).round().sum())
    positions = calendar.positions(times)
    if positions is None or (positions[-1] >= len(times) and _are_codes(times)):
        return None
    return calendar if _mostly_present(positions) or _in_long_runs(positions) else None


def _are_codes(numbers: Any) -> bool:
    """Whether the last two digits count months, weeks or days, so that 201901 follows 201852, or 2019.01 2018.12."""
    if numbers.dtype.kind == "m":
        return False
    digits = np.asarray(numbers)
    if not (digits == digits.round()).all():
        digits = (100 * digits).round()
    hundreds, rest = np.divmod(digits, 100)
    return bool(0 < hundreds[0] < hundreds[-1] and 0 < rest.min() <= rest.max() <= 53)


def _in_long_runs(positions: Ints) -> bool:
    """Whether the gaps are few, though they may be long."""
    return bool(np.mean(np.diff(positions) == 1) >= 0.9 and positions[-1] <= 100 * len(positions))


def _mostly_present(positions: Ints) -> bool:
    return bool(np.mean(np.diff(positions) == 1) >= 0.5 and 2 * len(positions) > positions[-1])


def _candidates(times: Any) -> Iterator[Calendar]:
    wall = wall_clock(times)
    days, months = np.diff(np.asarray(wall, "datetime64[D]")).astype(int), np.diff(12 * wall.year + wall.month)
    apart = int(np.gcd.reduce(months)) if months.min() > 0 else 0
    if apart and wall.day.max() > 1 and not wall.is_month_end.all():
        yield Dates(offsets.DateOffset(months=apart, day=int(wall.day.max())))
    if (offset := inferred(times)) is not None:
        yield of_offset(offset)
    if apart:
        for kind in offsets.MonthBegin, offsets.MonthEnd, offsets.BusinessMonthBegin, offsets.BusinessMonthEnd:
            yield Dates(kind(apart))
        yield Dates(offsets.LastWeekOfMonth(apart, weekday=wall[0].day_of_week))
        yield Dates(offsets.WeekOfMonth(apart, week=min((wall[0].day - 1) // 7, 3), weekday=wall[0].day_of_week))
    if days.min() >= 13 and not apart:
        yield Dates(offsets.SemiMonthEnd())
        yield from (Dates(offsets.SemiMonthBegin(day_of_month=day)) for day in (15, 16))
    if days.min() > 0:
        yield from _working_days(wall, days)
        yield Dates(offsets.Day(int(np.gcd.reduce(days))))
    gap = (times[1:] - times[:-1]).min()
    yield Dates(offsets.Hour(gap // pd.Timedelta(hours=1)) if gap.value % (3600 * 10**9) == 0 else to_offset(gap))


def _working_days(wall: Any, days: Ints) -> Iterator[Calendar]:
    """Monday to Friday; or, once three weeks have shown it, another working week."""
    counts = np.bincount(wall.day_of_week, minlength=7)
    seen = counts > 0
    if days.min() > 1 or seen.all():
        return
    if days.sum() >= 21 and seen.tolist() != [True] * 5 + [False] * 2:
        if 3 * counts[seen].min() < counts.max():  # A day that is seldom worked is no part of the week.
            return
        names = np.array(["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"])
        yield WorkingDays(offsets.CustomBusinessDay(weekmask=" ".join(names[seen])))
    elif (np.diff(wall.day_of_week) != days).any():  # There has been a weekend.
        yield WorkingDays(offsets.BusinessDay())


def _evident(calendar: Calendar, times: Any, positions: Ints) -> bool:
    """Whether the times are this calendar's with some absent, rather than irregular ones that happen to lie on it."""
    assert isinstance(calendar, Dates)
    dense = _mostly_present(positions) or _in_long_runs(positions)
    if isinstance(calendar, WorkingDays):
        return dense
    step = (times[-1] - times[0]) / positions[-1]
    if step > pd.Timedelta(days=6):  # No chance puts dates on one day of the week or of the month,
        weekly = isinstance(calendar.offset, offsets.Day)  # but a rule that is not known here may put them on Fridays.
        sparse = 10 * len(times) > positions[-1] and (not weekly or np.mean(np.diff(positions) == 1) >= 0.25)
        return len(times) > 3 and bool(dense or sparse)
    if not dense:
        return False
    return not _has_closing_times(calendar, times, positions)


def _has_closing_times(calendar: Dates, times: Any, positions: Ints) -> bool:
    """Whether what is absent is mostly nights or weekends, as between the sessions of a market."""
    if 5 * (positions[-1] + 1 - len(times)) < len(times) or (whole := calendar.after(times[:1], positions[-1])) is None:
        return False
    present, absent = wall_clock(times), wall_clock(whole.delete(positions[1:] - 1))
    if present[0].date() == present[-1].date():
        return False
    at_night = ~(absent - absent.normalize()).isin(present - present.normalize())
    rare_days = np.bincount(present.day_of_week, minlength=7) < 0.01 * len(present)
    return bool(np.mean(at_night | rare_days[absent.day_of_week]) >= 0.4)


def _one_each(times: Any) -> Calendar | None:
    usual = np.median((times[1:] - times[:-1]).days)
    for period, days in _DAYS.items():
        if abs(usual - days) <= 0.1 * days and len(times) > 5:
            positions = OneEach(period).positions(times)
            if positions is not None and _mostly_present(positions) and _keeps_its_place(times, positions, days):
                return OneEach(period)
    return None


def _keeps_its_place(times: Any, positions: Ints, days: int) -> bool:
    """Dates near the turn of a period can skip one by moving a day, and that is no absence."""
    return bool((np.abs(np.asarray((times[1:] - times[:-1]).days) / days - np.diff(positions)) < 0.45).all())


def same_periods(times: Any, others: Any, step: Any) -> bool:
    """Whether two lists of dates, about `step` apart, fall in the same weeks, months, quarters or years."""
    if isinstance(times, pd.DatetimeIndex):
        for period, days in _DAYS.items():
            if abs(step.days - days) <= 0.1 * days:
                return bool(wall_clock(times).to_period(period).equals(wall_clock(others).to_period(period)))
    return False
