"""From columns of cells to quarters, months and dates."""

import datetime
import re

import numpy as np
import pandas as pd

from ssm._files.reading import spellings
from ssm._files.reading.shapes import Alike, by_shape
from ssm._files.reading.table import Table, quote

FIX = "correct or remove the row"
SECOND = 10**9  # in nanoseconds
DAY = 86_400 * SECOND


class Fields:
    """The parts of each time in a column. A row that could not be read keeps the first day of 1970."""

    def __init__(self, n: int) -> None:
        self.year = np.full(n, 1970, np.int16)
        self.month, self.day = np.ones((2, n), np.int8)
        self.clock = np.zeros(n, np.int64)  # nanoseconds since midnight
        self.offset = np.zeros(n, np.int16)  # minutes ahead of UTC
        self.read, self.invalid, self.zoned, self.short_year, self.either_order = np.zeros((5, n), bool)


def periods(years: np.ndarray, parts: np.ndarray, per_year: int) -> pd.PeriodIndex:
    """Quarters or months, from their years and their numbers within the year."""
    ordinals = (years.astype(np.int64) - 1970) * per_year + parts.astype(np.int64) - 1
    return pd.PeriodIndex.from_ordinals(ordinals, freq="Q" if per_year == 4 else "M")


def days(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The days since 1970, and which of the dates do not exist."""
    months = (year.astype(np.int32) - 1970) * 12 + month - 1
    low = months.min()
    starts = np.arange(low, months.max() + 2).astype("M8[M]").astype("M8[D]").astype(np.int32)
    months -= low
    invalid = (month < 1) | (month > 12) | (day < 1) | (day > np.diff(starts)[months])
    return starts[months] + day - 1, invalid


def stamps(day: np.ndarray, clock: np.ndarray | None = None) -> pd.DatetimeIndex:
    """Times from days since 1970 and nanoseconds since midnight, in the unit that pandas gives to dates in text."""
    nanoseconds = _needs_nanoseconds(clock)
    unit, size = ("ns", 1) if nanoseconds and abs(day).max() < 106_750 else ("us", 1000)
    ticks = day.astype(np.int64)
    ticks *= DAY // size
    if clock is not None:
        ticks += clock // size
    return pd.DatetimeIndex(ticks.view(f"M8[{unit}]"), copy=False)


def from_nanoseconds(ticks: np.ndarray) -> pd.DatetimeIndex:
    return pd.DatetimeIndex(
        ticks.view("M8[ns]") if _needs_nanoseconds(ticks) else (ticks // 1000).view("M8[us]"), copy=False
    )


def _needs_nanoseconds(ticks: np.ndarray | None) -> bool:
    if pd.to_datetime(["2000-01-01"], format="ISO8601").unit == "ns":  # before pandas 3
        return True
    pieces = [] if ticks is None else np.array_split(ticks, len(ticks) // 65_536 + 1)
    return any((piece // 1000 * 1000 != piece).any() for piece in pieces)


def fields(table: Table, j: int, kind: str) -> Fields:
    """The parts of column `j`, whose cells must all be of one `kind`."""
    cells = table.texts(j)
    found = Fields(len(cells))
    for group in by_shape(cells):
        if match := spellings.match(group.shape, kind):
            _fill(found, group, match)
    table.reject(~found.read, j, f"is not a {kind.removeprefix('packed ')} like the rest of the column; {FIX}")
    return found


def _fill(found: Fields, group: Alike, match: re.Match[str]) -> None:
    rows, texts = group.rows, {name: text for name, text in match.groupdict().items() if text}
    part = {name: group.number(*match.span(name)) for name, text in texts.items() if text[0] == "1" and name != "f"}
    found.read[rows] = True
    if "y" in part:
        found.year[rows], found.short_year[rows] = part["y"], len(texts["y"]) == 2
    if "a" in part:
        found.month[rows], found.day[rows], found.either_order[rows] = part["a"], part["b"], True
    for name in part.keys() & {"m", "q", "w", "half_year"}:
        found.month[rows] = part[name]
    if "m" in texts and "m" not in part:
        found.month[rows] = spellings.MONTHS[texts["m"].lower()]
    if "d" in part:
        found.day[rows] = part["d"]
    if "h" in part:
        hour, minute, second = part["h"], part.get("min", 0), part.get("s", 0)
        if "half" in texts:
            hour = np.where(hour <= 12, hour % 12 + (12 if texts["half"].upper() == "PM" else 0), hour)
        seconds = (hour * 60 + minute) * 60 + second
        found.invalid[rows] = (seconds > 86_400) | (minute > 59) | (second > 59)  # 24:00 ends a day
        found.clock[rows] = seconds * SECOND
    if "f" in texts:
        start, length = match.start("f"), min(len(texts["f"]), 9)
        found.clock[rows] += group.number(start, start + length) * 10 ** (9 - length)
    if "zone" in texts:
        found.zoned[rows] = True
    if "zh" in part:
        found.offset[rows] = (part["zh"] * 60 + part.get("zm", 0)) * (-1 if texts["sign"] == "-" else 1)
        found.invalid[rows] |= (part["zh"] > 23) | (part.get("zm", 0) > 59)


def parse(table: Table, j: int, kind: str, date_order: str | None) -> pd.Index:
    """Column `j`, whose cells must all be of one `kind`."""
    found = fields(table, j, kind)
    _add_centuries(table, j, found)
    kind = kind.removeprefix("packed ")
    if kind == "date":
        return _dates(table, j, found, date_order)
    year, part = found.year, found.month
    if kind == "month" and len(year) > 1 and (part == (year + 1) % 100).all() and table.cell(0, j)[4] in "-/":
        raise table.error(0, j, "looks like a fiscal year; write one year in each row")
    per_year = {"quarter": 4, "month": 12, "week": 53, "half-year": 2}[kind]
    table.reject((part < 1) | (part > per_year), j, f"is not a valid {kind}; {FIX}")
    if kind == "half-year":
        return stamps(days(year, 6 * part.astype(int) - 5, found.day)[0])
    if kind == "week":
        return weeks(table, j, year, part)
    return periods(year, part, per_year)


def new_year(year: np.ndarray) -> np.ndarray:
    """The first of January, in days since 1970."""
    return days(year, np.ones_like(year), np.ones_like(year))[0]


def weeks(table: Table, j: int, year: np.ndarray, week: np.ndarray) -> pd.DatetimeIndex:
    """The Mondays of the ISO weeks in column `j`. The first week of a year holds 4 January."""
    fourth = new_year(year) + 3
    monday = fourth - (fourth + 3) % 7 + 7 * (week.astype(int) - 1)
    fix = "write dates, or pass --index none if the rows are one series, oldest first"
    table.reject(monday + 3 >= new_year(year + 1), j, f"is a week that its year lacks in the ISO calendar; {fix}")
    return stamps(monday)


def _dates(table: Table, j: int, found: Fields, date_order: str | None) -> pd.DatetimeIndex:
    month, day, either = found.month, found.day, found.either_order
    if either.any() and (date_order or _date_order(table, j, found)) == "dmy":
        month, day = np.where(either, day, month), np.where(either, month, day)
    zoned = bool(found.zoned[found.read.argmax()])
    mixed = found.read & (found.zoned != zoned)
    table.reject(mixed, j, "mixes times with and without a time zone; give one to all or none")
    count, invalid = days(found.year, month, day)
    given = f" with --date-order {date_order}" if date_order else ""
    table.reject(invalid | found.invalid, j, f"is not a valid date{given}; {FIX}")
    if not zoned:
        return stamps(count, found.clock if found.clock.any() else None)
    if found.offset.any() and not found.clock.any():  # local midnights stand for their dates
        return stamps(count)
    return stamps(count, found.clock - found.offset.astype(np.int64) * 60 * SECOND).tz_localize("UTC")


def _add_centuries(table: Table, j: int, found: Fields) -> None:
    if found.short_year.any():
        latest = datetime.date.today().year + 1
        found.year[found.short_year] = latest - (latest - found.year[found.short_year]) % 100
        i = int(found.short_year.argmax())
        table.notes.append(
            f"line {table.lines[i]}: read {quote(table.cell(i, j))} as in {found.year[i]}; "
            "write four-digit years if that is wrong"
        )


def _date_order(table: Table, j: int, found: Fields) -> str:
    a, b, either = found.month, found.day, found.either_order
    day_first, month_first = either & (a > 12) & (b <= 12), either & (b > 12) & (a <= 12)
    if day_first.any() and month_first.any():
        other = f"line {table.lines[month_first.argmax()]} has the month first"
        raise table.error(int(day_first.argmax()), j, f"has the day first, but {other}; write all dates in one way")
    if day_first.any() or _runs_by_months(found.year[either], b[either], a[either]):
        return "dmy"
    doubtful = either & (a != b)
    if month_first.any() or not doubtful.any() or _runs_by_months(found.year[either], a[either], b[either]):
        return "mdy"
    raise table.error(int(doubtful.argmax()), j, "may have the day or the month first; pass --date-order dmy or mdy")


def _runs_by_months(year: np.ndarray, month: np.ndarray, day: np.ndarray) -> bool:
    """Whether these are the firsts of months or quarters, over a new year.

    The other reading would be a few days of January in each year.
    """
    if (day != 1).any() or month.max() > 12 or year.min() == year.max():
        return False
    steps = np.diff(np.unique(year.astype(int) * 12 + month))
    step = steps.min()
    return bool(len(steps) > 1 and step in (1, 3, 6) and np.mean(steps == step) > 0.95)
