"""Times that are spread over several columns: a year and its month, or a date and its time of day."""

import re

import numpy as np
import pandas as pd

from ssm._files.reading import counted, dates, numbers, spellings
from ssm._files.reading.shapes import by_shape, distinct
from ssm._files.reading.table import Table, quote

Parts = dict[str, int]  # from "month", "day" and the like to the column that holds it

_NAMES = {
    "quarter": ("quarter", "qtr", "quartal", "trimestre"),
    "month": ("month", "mon", "mo", "mm", "monat", "mois", "mes"),
    "day": ("day", "dy", "dd", "tag", "jour", "dia"),
    "week": ("week", "wk", "woche", "kw"),
    "day of the year": ("doy", "day_of_year", "dayofyear", "yday"),
    "hour": ("hour", "hr", "hh"),
    "minute": ("minute", "mn", "mm"),
}
_RANGES = {"year": (1, 9999), "quarter": (1, 4), "month": (1, 12), "day": (1, 31), "hour": (0, 24), "minute": (0, 59)}
_RANGES |= {"week": (1, 53), "day of the year": (1, 366)}
_WORDS = spellings.MONTHS | spellings.SEASONS
_WHOLE = re.compile(r"[QM]?(\d{1,6})(?:\.\d)?", re.IGNORECASE | re.ASCII)


def _repeats(table: Table, columns: list[int]) -> bool:
    rows = [tuple(row) for row in table.head[:, columns].tolist() if any(row)]
    return len(set(rows)) < len(rows)


def _has_blanks(table: Table, j: int) -> bool:
    return any(not row[j] and any(row) for row in table.head.tolist())


def _at_top(table: Table, j: int) -> np.ndarray:
    return _whole(table.head[(table.head != "").any(axis=1), j])


def _fits(table: Table, j: int, part: str) -> bool:
    low, high = _RANGES[part]
    values = _at_top(table, j)
    return bool(np.mean((values >= low) & (values <= high)) > 0.9)


def _next_part(table: Table, used: list[int], free: list[int], part: str) -> int | None:
    """The column that holds `part`, by its name or, in a file without names, by its place and its values."""
    named = [k for k in free if k not in used and spellings.simple(table.names[k]) in _NAMES[part]]
    if named and table.names[named[0]].lower() in ("month", "day", "quarter", "qtr"):
        return named[0]
    k = named[0] if named else used[-1] + 1
    possible = bool(named) or (k in free and table.is_unnamed(k) and part in ("day", "hour", "minute"))
    return k if possible and _repeats(table, used) and _fits(table, k, part) else None


def of_year(table: Table, j: int, free: list[int]) -> Parts:
    """The columns that refine the years in column `j`."""
    month = _next_part(table, [j], free, "month")
    if month is None:
        if (quarter := _next_part(table, [j], free, "quarter")) is not None:
            return {"quarter": quarter}
        if (day := _next_part(table, [j], free, "day of the year")) is not None:
            return {"day of the year": day} | _hours(table, [j, day], free)
        if (week := _next_part(table, [j], free, "week")) is not None:
            return {"week": week}
        if j - 1 in free and _repeats(table, [j]) and _are_months(numbers.sample(table.top(j - 1))):
            return {"month": j - 1}
        part = _part_by_values(table, j) if j + 1 in free else None
        if part != "month":
            return {part: j + 1} if part else {}
        month = j + 1
    found = {"month": month}
    for part in "day", "hour", "minute":
        if (k := _next_part(table, [j, *found.values()], free, part)) is None:
            break
        found[part] = k
    return found


def _are_months(some: list[str]) -> bool:
    return counted.mostly(rf"(?i){'|'.join(_WORDS)}", some, 0.9)


def _part_by_values(table: Table, j: int) -> str | None:
    """Whether the column after the years in `j` counts their months or quarters."""
    if not (_repeats(table, [j]) or _has_blanks(table, j)):
        return None
    some = numbers.sample(table.top(j + 1))
    if counted.mostly(r"[Qq]0?[1-4]", some, 0.9):
        return "quarter"
    if counted.mostly(r"[Mm]\d\d", some, 0.9) or _are_months(some):
        return "month"
    year, part = _at_top(table, j), _at_top(table, j + 1)
    anonymous = table.is_unnamed(j + 1) or spellings.is_time_name(table.names[j + 1])
    for name, per_year in ("quarter", 4), ("month", 12):
        # Under a name of their own, numbers from 1 to 4 are more likely to tell four series apart.
        if _fits(table, j + 1, name) and (anonymous or name == "month") and (name == "month" or np.ptp(year) > 0):
            steps = abs(np.diff(year * per_year + part))
            if steps.any() and np.mean(steps[steps > 0] == 1) > 0.95 and (anonymous or np.ptp(year) > 0):
                return name
    return None


def of_date(table: Table, j: int, free: list[int]) -> Parts:
    """The column that gives a time of day to the dates in column `j`."""
    if j + 1 in free:
        some = numbers.sample(table.top(j + 1))
        if 2 * sum(bool(spellings.match(cell, "time of day")) for cell in some) > len(some):
            return {"clock": j + 1}
        is_named = spellings.simple(table.names[j + 1]) == "time"
        if (is_named and counted.mostly(r"\d{1,6}", some, 0.9)) and _repeats(table, [j]):
            return {"packed clock": j + 1}
    return _hours(table, [j], free)


def _hours(table: Table, used: list[int], free: list[int]) -> Parts:
    """The columns named as the hour and the minute of the days in the columns `used`."""
    found: Parts = {}
    for part in "hour", "minute":
        k = _next_part(table, [*used, *found.values()], [k for k in free if not table.is_unnamed(k)], part)
        if k is None:
            break
        found[part] = k
    return found


def _whole(cells: np.ndarray) -> np.ndarray:
    """Cells such as 7, Q3, M07 and Jul as numbers, and the others as -1."""
    values = np.full(len(cells), -1, np.int32)
    for group in by_shape(cells):
        if found := _WHOLE.fullmatch(group.shape):
            fraction = group.number(found.end(1), len(group.shape))
            values[group.rows] = np.where(fraction == 0, group.number(*found.span(1)), -1)
        else:
            values[group.rows] = _WORDS.get(group.shape.lower().rstrip("."), -1)
    return values


def _years(table: Table, j: int, within: np.ndarray) -> np.ndarray:
    """Column `j`. A printed table gives a year in its first row only, so it holds while the parts `within` it rise."""
    year = _whole(table.texts(j))
    if (year < 0).any():
        codes, cells = distinct(table.texts(j))
        carried = np.array([not cell for cell in cells])[codes] & (np.diff(within, prepend=within[0]) > 0)
        year = year[np.maximum.accumulate(np.where(carried, 0, np.arange(len(year))))]
    year = _checked(table, j, "year", year)
    table.reject(year < 1000, j, "is not a year of four digits; write it in full")
    return year


def _read(table: Table, j: int, part: str) -> np.ndarray:
    return _checked(table, j, part, _whole(table.texts(j)))


def _checked(table: Table, j: int, part: str, values: np.ndarray) -> np.ndarray:
    low, high = _RANGES[part]
    bad = (values < low) | (values > high)
    table.reject(bad, j, f"is not a valid {part}; {dates.FIX}")
    return np.where(bad, 1970 if part == "year" else low, values)


def from_year(table: Table, j: int, parts: Parts) -> pd.Index:
    part, k = next(iter(parts.items()))
    within = _read(table, k, part)
    year = _years(table, j, within)
    name = table.names[k]
    if not (table.is_unnamed(k) or spellings.is_time_name(name) or spellings.simple(name) in _NAMES[part]):
        table.notes.append(f"read column {quote(name)} as the {part}; if it tells series apart, give it to --by")
    if part == "week":
        return dates.weeks(table, k, year, within).rename(name)
    if part == "day of the year":
        days = dates.new_year(year) + within - 1
        table.reject(days >= dates.new_year(year + 1), k, f"is not a day of that year; {dates.FIX}")
        return dates.stamps(days, _clock(table, parts)).rename("date")
    if "day" not in parts:
        return dates.periods(year, within, 4 if part == "quarter" else 12).rename(part if table.is_unnamed(k) else name)
    days, invalid = dates.days(year, within, _read(table, parts["day"], "day"))
    table.reject(invalid, parts["day"], f"is not a valid date in that month; {dates.FIX}")
    return dates.stamps(days, _clock(table, parts)).rename("date")


def with_clock(table: Table, days: pd.DatetimeIndex, parts: Parts) -> pd.DatetimeIndex:
    count = days.tz_localize(None).to_numpy().astype("M8[D]").astype(np.int64)
    return dates.stamps(count, _clock(table, parts))


def _clock(table: Table, parts: Parts) -> np.ndarray:
    """Nanoseconds since midnight."""
    if "clock" in parts:
        found = dates.fields(table, parts["clock"], "time of day")
        table.reject(found.invalid, parts["clock"], f"is not a valid time of day; {dates.FIX}")
        return found.clock
    seconds = np.zeros(len(table.lines), np.int64)
    if "packed clock" in parts:
        j = parts["packed clock"]
        packed = _whole(table.texts(j)).astype(np.int64)
        longest = max(map(len, table.top(j)))
        if packed.max() <= 2400 and longest <= 4:
            packed *= 10_000 if packed.max() <= 24 and longest <= 2 else 100
        hour, minute, second = packed // 10_000, packed // 100 % 100, packed % 100
        bad = (packed < 0) | (packed > 240_000) | (minute > 59) | (second > 59)
        table.reject(bad, j, f"is not a time of day such as 153000; {dates.FIX}")
        seconds = (hour * 60 + minute) * 60 + second
    for part, size in ("hour", 3600), ("minute", 60):
        if part in parts:
            seconds += size * _read(table, parts[part], part)
    return seconds * dates.SECOND
