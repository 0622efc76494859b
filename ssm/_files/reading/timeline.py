"""Finding the time column, and making an index of it."""

import re
from collections import Counter
from dataclasses import replace

import numpy as np
import pandas as pd

from ssm._files.reading import dates, numbers
from ssm._files.reading.table import Table

_YEAR_NAMES = {"year", "years", "yr", "jahr", "année", "annee", "año", "ano", "anno"}
_DATE_NAMES = {"date", "dates", "datetime", "observation_date", "datum", "fecha", "yyyymmdd", "yyyymm"}
_OTHER_NAMES = {"time", "timestamp", "period", "time_period", "quarter", "month", "week", "day", "t"}
TIME_NAMES = _YEAR_NAMES | _DATE_NAMES | _OTHER_NAMES

_COMPACT_MONTH = re.compile(r"(1[6-9]|2[01])\d\d(0[1-9]|1[0-2])")
_COMPACT_DATE = re.compile(_COMPACT_MONTH.pattern + r"[0-3]\d")


def _kind(cells: list[str]) -> str | None:
    kinds = Counter(map(dates.kind_of, numbers.sample(cells)))
    return max(kinds, key=lambda kind: (kinds[kind], kind is not None), default=None)


def _mostly(pattern: re.Pattern[str] | str, cells: list[str]) -> bool:
    some = numbers.sample(cells)
    return 2 * sum(bool(re.fullmatch(pattern, cell)) for cell in some) > len(some)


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


def find(table: Table, wanted: list[int]) -> list[int]:
    """The column that holds the time, then any that complete it. Empty if there is none."""
    free = [j for j in range(len(table.names)) if j not in wanted] if len(table.names) > 1 else []
    named = [j for j in free if table.names[j].lower() in TIME_NAMES]
    for j in dict.fromkeys(named + free):
        if _kind(table.column(j)):
            return with_parts(table, j, wanted)
    named.sort(key=lambda j: table.names[j].lower() not in _YEAR_NAMES | _DATE_NAMES)
    if named:
        return with_parts(table, named[0], wanted)
    if 0 in free:
        cells = table.column(0)
        # Under another name, numbers such as 200104 could well be data.
        compact = _mostly(_COMPACT_DATE, cells) or _mostly(_COMPACT_MONTH, cells)
        if counts(cells) or (compact and table.names[0] == "1"):
            return [0]
        # Times in an unknown spelling are reported: ignoring them could leave the rows newest first.
        if not numbers.is_numeric(cells) and _mostly(r"(.*\D)?(19|20)\d\d(\D.*)?", cells):
            return [0]
    return []


def with_parts(table: Table, j: int, wanted: list[int]) -> list[int]:
    """Column `j` and the columns that refine it: a quarter, a month and a day, or a time of day."""
    others = {name.lower(): k for k, name in enumerate(table.names) if k != j and k not in wanted}
    if table.names[j].lower() in _YEAR_NAMES:
        for parts in (["month", "day"], ["month"], ["quarter"], ["qtr"]):
            if all(part in others for part in parts):
                return [j, *(others[part] for part in parts)]
    if j + 1 in others.values() and _mostly(dates.CLOCK, table.column(j + 1)):
        return [j, j + 1]
    return [j]


def build(table: Table, columns: list[int], chosen: bool, date_order: str | None) -> tuple[pd.Index, bool]:
    """The index in the file's order, and whether that is newest first. `chosen` is whether --index was."""
    j = columns[0]
    name = table.names[j]
    if len(columns) > 1 and name.lower() in _YEAR_NAMES:
        table = _joined(table, j, _from_parts(table, columns))
        name = "date" if len(columns) == 3 else table.names[columns[1]]
    elif len(columns) > 1:
        pairs = zip(table.column(j), table.column(columns[1]), strict=True)
        table = _joined(table, j, [f"{date} {clock}" for date, clock in pairs])
    cells = table.column(j)
    if kind := _kind(cells):
        index = dates.parse(table, j, kind, date_order)
    elif _mostly(_COMPACT_DATE, cells):
        index = dates.parse(_joined(table, j, [f"{c[:4]}-{c[4:6]}-{c[6:]}" for c in cells]), j, "date", None)
    elif all(map(_COMPACT_MONTH.fullmatch, numbers.sample(cells))) and _mostly(_COMPACT_MONTH, cells):
        index = dates.parse(_joined(table, j, [f"{c[:4]}-{c[4:]}" for c in cells]), j, "month", None)
    else:
        index = _from_numbers(table, j, chosen)
    return index.rename(name), _newest_first(table, j, index)


def _joined(table: Table, j: int, texts: list[str]) -> Table:
    cells = table.cells.copy()
    cells[:, j] = texts
    return replace(table, cells=cells)


def _from_parts(table: Table, columns: list[int]) -> list[str]:
    rows = table.cells[:, columns].tolist()
    if table.names[columns[1]].lower().startswith("q"):
        return [f"{year}Q{quarter.lstrip('Qq')}" for year, quarter in rows]
    return ["-".join(row) for row in rows]


def _from_numbers(table: Table, j: int, chosen: bool) -> pd.Index:
    cells = table.column(j)
    for i, cell in enumerate(cells):
        if not cell.isdecimal() and not numbers.marks(cell):
            raise table.error(i, j, f"is not a year, a counter or a date such as 2024-01-31; {dates.FIX}")
    # A time is seldom written with thousands separators, so 1949.083 and 1949,083 have one reading.
    values = numbers.parse(table, j, "," if _mostly(r"\d{4},\d+", cells) else None)
    whole = (values == values.round()) & (abs(values) < 2**53)
    if whole.all():
        serial = table.names[j].lower() in _DATE_NAMES and values.min() >= 3000 and values.max() < 80000
        if serial and not chosen:
            fix = f"save the column as dates, or pass --index {table.names[j]} to use it as a counter"
            raise table.error(0, j, f"looks like a spreadsheet's serial number for a date; {fix}")
        return pd.Index(values.astype(np.int64))
    if values.min() >= 1000 and values.max() < 3000:  # fractions of a year, as R writes them
        for per_year in (4, 12):
            steps = (values * per_year).round()
            if (abs(values - steps / per_year) < 0.004).all() and (abs(np.diff(steps)) == 1).any():
                return dates.periods(steps // per_year, steps % per_year + 1, per_year)
    raise table.error(int(whole.argmin()), j, f"is not a whole number, a quarter or a month; {dates.FIX}")


def _newest_first(table: Table, j: int, index: pd.Index) -> bool:
    fix = "name the time column with --index, or pass --index none to keep the rows as they are"
    if not index.is_unique:
        i = int(index.duplicated().argmax())
        first = table.lines[int((index == index[i]).argmax())]
        raise table.error(i, j, f"is a duplicate of the time on line {first}; remove one row, {fix}")
    rising = np.asarray(index[1:] > index[:-1])
    newest_first = 2 * int(rising.sum()) < len(rising)
    if (wrong := rising == newest_first).any():
        i = int(wrong.argmax()) + 1
        raise table.error(i, j, f"is out of order after {table.cells[i - 1, j]!r}; sort the rows, {fix}")
    return newest_first
