"""Times that are written as numbers: years, counters, 20240131, Unix epochs and spreadsheets' serial dates."""

import re

import numpy as np
import pandas as pd

from ssm._files.reading import dates, numbers, numerals, spellings
from ssm._files.reading.codes import Codes
from ssm._files.reading.shapes import by_shape
from ssm._files.reading.table import Table, quote

_MONTH = r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])"
_PACKED = {
    "packed date": re.compile(rf"{_MONTH}(0[1-9]|[12]\d|3[01])(\.0|([01]\d|2[0-4])([0-5]\d){{1,2}})?"),
    "packed month": re.compile(rf"{_MONTH}(\.0)?"),
}
# Only the column's name tells these from months and from serial dates.
_PACKED_BY_NAME = {
    "packed week": (re.compile("week|woche|yyyyww"), re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")),
    "packed quarter": (re.compile("quarter|qtr|quartal|yyyyq"), re.compile(r"(19|20)\d\d[1-4]")),
}
_PACKED_HOUR = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([01]\d|2[0-4])")
_FIRST_EPOCH, _LAST_EPOCH = 1e8, 4.2e9  # in seconds: 1973 and 2103
_SERIAL_OF_1970 = 25_569


def mostly(pattern: re.Pattern[str] | str, some: list[str], share: float = 0.5) -> bool:
    return sum(bool(re.fullmatch(pattern, cell)) for cell in some) > share * len(some)


def counts(cells: list[str]) -> bool:
    """Whether `cells` run like years or row numbers. A few faults pass, so that they get reported."""
    whole = [int(cell) for cell in cells[:200] if re.fullmatch(r"\d{1,9}", cell)]
    if len(whole) < 2 or 2 * len(whole) <= len(cells[:200]):
        return False
    steps = np.diff(whole)
    if min(whole) >= 1500 and max(whole) <= 2200:
        evenly_spaced = len(steps) > 1 and steps[0] != 0 and (steps == steps[0]).all()
        return bool(evenly_spaced or np.mean(abs(steps) == 1) >= 0.5)
    return bool(len(steps) > 1 and min(whole) <= 1 and max(np.mean(steps == 1), np.mean(steps == -1)) > 0.8)


def are_years(some: list[str]) -> bool:
    return mostly(r"(1[5-9]|2[01])\d\d(\.0)?", some, 0.9)


def is_packed(cell: str) -> bool:
    return any(pattern.fullmatch(cell) for pattern in _PACKED.values())


def kind_of(some: list[str], name: str, sure: bool) -> str | None:
    """Which kind of time these cells are, if they are more than years or a counter.

    Unless the column is `sure` to hold times, its values must also run as times do, since data can have any size.
    """
    hinted = sure or spellings.hints_at_time(name)
    if hinted:
        some = [re.sub(r"^(19|20)[,. ](\d{3})[,. ](\d{3})$", r"\1\2\3", cell) for cell in some]
    values = np.array([float(cell.replace(",", ".")) for cell in some if re.fullmatch(r"\d{4,19}([.,]\d+)?", cell)])
    if 2 * len(values) <= len(some):
        return None
    steps = np.diff(values)
    steps = steps[steps != 0]
    steady = len(steps) > 1 and max(np.mean(steps > 0), np.mean(steps < 0)) >= 0.75
    for kind, (word, pattern) in _PACKED_BY_NAME.items():
        if word.search(name.lower()) and mostly(pattern, some, 0.99) and (hinted or steady):
            return kind
    for kind, pattern in _PACKED.items():
        # Only one number in eight of that size is a month, and a counter soon passes the twelfth.
        share = 0.5 if sure and kind == "packed date" else 0.9
        if mostly(pattern, some, share) and (hinted or steady):
            return kind
    if mostly(_PACKED_HOUR, some, 0.99) and (hinted or steady):
        return "packed date"
    if _are_epochs(values, hinted, steady):
        return "epoch"
    if _are_serials(values, name, sure, steady):
        return "serial"
    modern = values.min() >= 1500 and values.max() <= 2200
    return "fraction" if hinted and steady and modern and _year_parts(values, 0.9) else None


def _are_epochs(values: np.ndarray, hinted: bool, steady: bool) -> bool:
    seconds = values / 1000.0 ** np.floor(np.log10(np.maximum(values / _FIRST_EPOCH, 1)) / 3)
    if np.mean((seconds >= _FIRST_EPOCH) & (seconds < _LAST_EPOCH)) < 0.9:
        return False
    if hinted:
        return bool(np.ptp(seconds) > 0 or seconds[0] > 9e8)
    if not steady:
        return False
    steps = abs(np.diff(seconds))
    steps = steps[steps > 0]
    on_the_clock = (seconds % 60 == 0).all() and len(steps) > 0 and np.median(steps) <= 31 * 86_400
    # Trades come at any moment, but close together.
    ticks = len(steps) > 3 and seconds.min() > 1.2e9 and seconds.max() < 2e9 and np.median(steps) <= 86_400
    return bool(on_the_clock or ticks)


def _are_serials(values: np.ndarray, name: str, sure: bool, steady: bool) -> bool:
    if values.min() < 3000 or values.max() >= 80_000:
        return False
    if spellings.simple(name) in spellings.DATE_NAMES or "date" in spellings.simple(name).split("_"):
        return True
    if values.min() < 18_000 or values.max() > 55_000 or not steady:  # 1949 to 2050
        return False
    steps = abs(np.diff(values))
    if (values % 1).any():  # with a time of day
        on_minutes = (abs((values * 1440 + 0.5) % 1 - 0.5) < 0.1).all()
        return sure and bool(on_minutes and steps.max() < 5 and np.mean(abs(steps - np.median(steps)) < 2e-4) > 0.8)
    day = dates.stamps(values.astype(int) - _SERIAL_OF_1970)
    if day.is_month_start.all() or day.is_month_end.all():
        return True
    # Days in a row look just like a counter, which a column called "t" or "id" is more likely to be.
    weekdays = len(steps) > 5 and (values % 7 > 1).all() and np.isin(steps, (1, 3)).mean() > 0.8
    regular = np.isin(steps, (1, 7)).mean() > 0.8 and spellings.simple(name) not in ("t", "time", "period", "index")
    regular = regular and not name.lower().endswith("id")
    return bool(weekdays or (regular and (sure or spellings.hints_at_time(name))))


def _year_parts(values: np.ndarray, share: float) -> tuple[np.ndarray, int] | None:
    """Fractions of a year, at the start or the middle of each period, as whole periods and their number in a year.

    More than `share` of the steps must be one period.
    """
    if values.min() < 1000 or values.max() >= 3000 or not (values % 1).any():
        return None
    for per_year, place, tolerance in (1, 0.5, 1e-9), (4, 0, 0.004), (12, 0, 0.004), (4, 0.5, 0.01), (12, 0.5, 0.01):
        whole = (values * per_year - place).round()
        close = (abs(values - (whole + place) / per_year) < tolerance).all()
        if close and len(values) > 1 and np.mean(abs(np.diff(whole)) == 1) > share:
            return whole.astype(np.int64), per_year
    month = values % 1 * 100  # 1871.01 to 1871.12, where October is often 1871.1
    whole = values // 1 * 12 + month.round() - 1
    are_months = (abs(month - month.round()) < 1e-6).all() and month.min() > 0.5 and month.max() < 12.5
    if are_months and np.ptp(values // 1) > 0 and np.mean(abs(np.diff(whole)) == 1) > 0.9:
        return whole.astype(np.int64), 12
    return None


def epochs(table: Table, j: int) -> pd.DatetimeIndex:
    """Seconds, or their thousandths, millionths or billionths, since 1970."""
    whole, billionths = table.plain(j, None), None
    if whole is None:
        whole, billionths = _epoch_digits(table, j)
    # Each value's size gives its unit, as some exchanges have changed theirs. Times before 2001 take the usual unit.
    sizes = np.array([10**digits for digits in (9, 10, 12, 13, 15, 16, 18)])
    usual = _unit(float(np.median(abs(whole[:: len(whole) // 200 + 1]))))
    units: np.ndarray | int = usual
    if whole.min() * usual < 10**16 or whole.max() >= 10**19 // usual:
        place = np.searchsorted(sizes, whole, side="right")
        units = np.where(place % 2 == 1, 1000 ** (3 - place // 2), usual)
    limit = 9 * 10**18 // units
    table.reject((whole > limit) | (whole < -limit), j, _no_epoch)
    ticks = whole * units
    if billionths is not None:
        ticks += billionths * units // 10**9
    if not (table.is_unnamed(j) or spellings.hints_at_time(table.names[j])) and (ticks % (60 * dates.SECOND)).any():
        table.notes.append(f"read column {quote(table.names[j])} as Unix times; if it is data, name it with --column")
    return dates.from_nanoseconds(ticks)


def _unit(value: float) -> int:
    """The nanoseconds in the unit that puts `value` between 1973 and 5138."""
    return next((1000**k for k in (3, 2, 1) if value * 1000**k < 1e20), 1)


def _epoch_digits(table: Table, j: int) -> tuple[np.ndarray, np.ndarray]:
    """The whole part of each number and the billionths that follow it. A float64 would lose the last digits."""
    cells = table.texts(j)
    whole, billionths = np.zeros((2, len(cells)), np.int64)
    bad = np.ones(len(cells), bool)
    for group in by_shape(cells):
        if found := re.fullmatch(r"[+-]?(1{1,19})(?:[.,](1+))?", group.shape):
            sign, size = -1 if group.shape[0] == "-" else 1, group.number(*found.span(1))
            whole[group.rows], bad[group.rows] = sign * size, size < 0  # it has overflowed
            if found[2]:
                start, kept = found.start(2), min(len(found[2]), 9)
                billionths[group.rows] = sign * group.number(start, start + kept) * 10 ** (9 - kept)
    table.reject(bad, j, _no_epoch)
    return whole, billionths


def _no_epoch(cell: str) -> str:
    if numerals.is_number(cell) and "e" in cell.lower():
        return "is a Unix time that may have lost digits; save the column as whole numbers"
    return f"is not a Unix time like the rest of the column; {dates.FIX}"


def _values(table: Table, j: int) -> np.ndarray:
    cells = table.texts(j)
    bad = np.zeros(len(cells), bool)
    for group in by_shape(cells):
        shape = re.sub(f"{numerals.FOOTNOTE}$", "", group.shape)
        bad[group.rows] = not (numerals.marks(shape) and numerals.is_bare(shape))
    table.reject(bad, j, f"is not a year, a counter or a date such as 2024-01-31; {dates.FIX}")
    # A time is seldom written with thousands separators, so 1949.083 and 1949,083 have one reading.
    values = numbers.Numbers(table, "," if mostly(r"\d{4,},\d+", table.top(j)) else None, Codes()).read(table, j)
    return np.where(bad, np.fmin.reduce(values), values) if bad.any() else values


def serials(table: Table, j: int) -> pd.DatetimeIndex:
    """Days since 30 December 1899, as spreadsheets count them."""
    values = _values(table, j)
    bad = ~((values > 60) & (values < 110_000))
    table.reject(bad, j, f"is not a spreadsheet's serial number for a date like the rest of the column; {dates.FIX}")
    seconds = ((np.where(bad, 0, values) - _SERIAL_OF_1970) * 86_400).round().astype(np.int64)
    if (abs((seconds + 30) % 60 - 30) <= 4).all() and np.ptp(seconds) > 8:  # minutes, written with too few decimals
        seconds = (seconds + 30) // 60 * 60
    times = dates.stamps(seconds // 86_400, seconds % 86_400 * dates.SECOND)
    if "date" not in table.names[j].lower():
        table.notes.append(
            f"line {table.lines[0]}: read {quote(table.cell(0, j))} as {times[0].date()}, "
            "a spreadsheet's serial number for a date; call the column 'date' if that is right, or 't' if it counts"
        )
    return times


def plain(table: Table, j: int) -> pd.Index:
    """Years or a counter, or else fractions of a year."""
    if (counter := table.plain(j, None)) is not None:
        return pd.Index(counter, copy=False)
    values = _values(table, j)
    whole = (values == values.round()) & (abs(values) < 2**53)
    if not whole.all() and (parts := _year_parts(values, 0)):
        count, per_year = parts
        return pd.Index(count) if per_year == 1 else dates.periods(count // per_year, count % per_year + 1, per_year)
    fix = "write whole numbers or dates"
    if (np.diff(values) > 0).all():
        fix += ", or pass --index none to number the rows"
    table.reject(~whole, j, f"is not a whole number, a quarter or a month; {fix}")
    return pd.Index(np.where(whole, values, 0).astype(np.int64))
