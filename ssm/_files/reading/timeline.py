"""Finding the time column, and making an index of it."""

import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from itertools import pairwise

import numpy as np
import pandas as pd

from ssm._files.reading import counted, dates, numbers, numerals, parts, spellings
from ssm._files.reading.shapes import by_shape, distinct
from ssm._files.reading.table import Table, quote

_WITH_YEAR = re.compile(r"(?:.*\D)?((?:19|20)\d\d)(?:\D.*)?")
_FREQUENCIES = "year", "quarter", "month"


@dataclass(frozen=True)
class Time:
    column: int
    parts: dict[str, int] = field(default_factory=dict)  # the columns that refine it

    @property
    def columns(self) -> list[int]:
        return [self.column, *self.parts.values()]

    @property
    def is_from_year(self) -> bool:
        return bool(self.parts.keys() & {"quarter", "month", "week", "day of the year"})


def _spelled(some: list[str]) -> str | None:
    kinds = Counter(map(spellings.kind_of, some))
    return max(kinds, key=lambda kind: (kinds[kind], kind is not None), default=None)


def find(table: Table, wanted: list[int]) -> Time | None:
    """The columns that hold the time, other than those `wanted` as data."""
    candidates = _candidates(table, wanted)
    first = next(candidates, None)
    if first is None:
        return _by_place(table, wanted)
    if 2 * len({tuple(row) for row in table.head[:, first.columns].tolist()}) > len(table.head):
        return first
    # A column that hardly changes, such as the date of the download, gives way to one that does.
    every = list({time.column: time for time in (first, *candidates) if time.column not in first.columns[1:]}.values())
    if len(every) == 1 or first.parts:
        return first
    table.body.expect([], [time.column for time in every])
    sizes = [len(distinct(table.texts(time.column))[1]) for time in every]
    sure = spellings.is_time_name(table.names[first.column]) and _spelled(numbers.sample(table.top(first.column)))
    if sure and sizes[0] > 1:
        return first
    return next(time for time, size in zip(every, sizes, strict=True) if 2 * size > max(sizes))


def _candidates(table: Table, wanted: list[int]) -> Iterator[Time]:
    """The columns that could be the time, the likeliest first."""
    free = [j for j in range(len(table.names)) if j not in wanted] if len(table.names) > 1 else []
    named = [j for j in free if spellings.is_time_name(table.names[j])]
    rows = max(10, 20_000 // len(table.names))

    def some(j: int) -> list[str]:
        return numbers.sample(table.top(j)[:rows])

    for j in dict.fromkeys(named + free):
        if _spelled(some(j)):
            yield at(table, j, wanted)
    calendar = spellings.YEAR_NAMES | spellings.DATE_NAMES
    named.sort(key=lambda j: spellings.simple(table.names[j]) not in calendar)
    # A year with its month beside it outranks a column that only has the name of a part, such as "month".
    if not named or spellings.simple(table.names[named[0]]) not in calendar:
        yield from (time for j in free if counted.are_years(some(j)) and (time := at(table, j, wanted)).parts)
    yield from (at(table, j, wanted) for j in named)
    if 0 in free and counted.are_years(some(0)) and counted.counts(table.top(0)):
        yield Time(0)
    numeric = [j for j in range(len(table.names)) if numbers.are_numbers(some(j)) or not some(j)]
    others = sorted(set(numeric) & set(free) - set(named)) if len(numeric) > 1 else []
    found = [j for j in others if _runs_as_time(table, j, some(j))]
    # The running number of a trade can be as large as a Unix time, but it is shorter than one in milliseconds.
    found.sort(key=lambda j: (not spellings.hints_at_time(table.names[j]), len(some(j)[0]) == 10))
    yield from (at(table, j, wanted) for j in found)


def _runs_as_time(table: Table, j: int, some: list[str]) -> bool:
    kind = counted.kind_of(some, table.names[j], sure=False)
    if kind is None and j == 0:  # the first column needs less proof
        kind = counted.kind_of(some, table.names[j], sure=True)
        return kind in ("serial", "fraction") or (str(kind).startswith("packed") and table.is_unnamed(0))
    if kind is not None:
        return True
    if len(some) < 4 or not counted.are_years(some):
        return False
    steps = np.diff([float(cell) for cell in some if cell[:4].isdecimal() and numerals.marks(cell) and len(cell) < 7])
    return bool(max(np.mean(steps == 1), np.mean(steps == -1)) >= 0.75)


def _by_place(table: Table, wanted: list[int]) -> Time | None:
    if len(table.names) == 1:
        return None
    some = numbers.sample(table.top(0))
    # Times in an unknown spelling are reported: ignoring them could leave the rows newest first.
    unknown = not numbers.are_numbers(some) and counted.mostly(_WITH_YEAR, some)
    if 0 not in wanted and (unknown or counted.counts(table.top(0))):
        return Time(0)
    # In a long table the name of the series comes first, and then a counter that starts anew for each.
    is_label = not numbers.are_numbers(some) or len(set(some)) <= len(some) / 2
    if is_label and len(table.names) > 2 and 1 not in wanted and counted.counts(table.top(1)):
        return Time(1) if len(distinct(table.texts(1))[1]) <= 0.75 * len(table.lines) else None
    return None


def at(table: Table, j: int, wanted: list[int]) -> Time:
    """Column `j` and the columns that refine it: a quarter, a month and a day, or a time of day."""
    free = [k for k in range(len(table.names)) if k != j and k not in wanted]
    some = numbers.sample(table.top(j))
    kind = _spelled(some) or counted.kind_of(some, table.names[j], sure=True)
    if kind is None and (spellings.simple(table.names[j]) in spellings.YEAR_NAMES or counted.are_years(some)):
        return Time(j, parts.of_year(table, j, free))
    if kind in ("date", "packed date", "serial") and not any(":" in cell.replace("00:00", "") for cell in some):
        return Time(j, parts.of_date(table, j, free))
    return Time(j)


def is_counted(table: Table, time: Time) -> bool:
    """Whether the times start as whole numbers that are read by their values, and not by their digits."""
    cells = table.top(time.column)
    some = numbers.sample(cells)
    by_digits = time.parts or counted.are_years(some) or any(map(counted.is_packed, some[:1]))
    return not by_digits and "".join(cells).isdecimal()


def frequencies(table: Table, time: Time) -> dict[str, np.ndarray]:
    """The rows of years, of quarters and of months, if the column gives one span of time in several of them."""
    j = time.column
    if "month" in time.parts and re.match(r"M\d", table.top(time.parts["month"])[0]):
        codes, names = distinct(table.texts(time.parts["month"]))
        is_year = np.array([name == "M13" for name in names])[codes]  # a "13th month" is the year's average
        return {"year": np.flatnonzero(is_year), "month": np.flatnonzero(~is_year)} if is_year.any() else {}
    some = numbers.sample(table.top(j))
    if time.parts or not any(spellings.kind_of(cell) in _FREQUENCIES or counted.are_years([cell]) for cell in some):
        return {}
    cells = table.texts(j)
    kinds, years = np.full(len(cells), -1, np.int8), np.zeros(len(cells), np.int16)
    for group in by_shape(cells):
        kind = "year" if group.shape == "1111" else spellings.kind_of(group.shape)
        if kind not in _FREQUENCIES or "1111" not in group.shape:
            return {}
        start = group.shape.index("1111")
        kinds[group.rows], years[group.rows] = _FREQUENCIES.index(kind), group.number(start, start + 4)
    found = {kind: rows for k, kind in enumerate(_FREQUENCIES) if len(rows := np.flatnonzero(kinds == k))}
    for coarse, fine in pairwise(found.values()):
        stray = len(fine) == 1 or (len(coarse) == 1 and fine[0] < coarse[0] < fine[-1])
        if stray or not np.isin(years[coarse], years[fine]).any():
            return {}
    return found if len(found) > 1 else {}


def build(table: Table, time: Time, date_order: str | None) -> pd.Index:
    """The index in the file's order."""
    j = time.column
    if time.is_from_year:
        return parts.from_year(table, j, time.parts)
    whole = table.plain(j, None)
    some = numbers.sample(table.texts(j) if whole is None else whole[:: len(whole) // 200 + 1].astype(str).tolist())
    kind = _spelled(some) or counted.kind_of(some, table.names[j], sure=True)
    index: pd.Index
    if kind == "epoch":
        index = counted.epochs(table, j)
    elif kind == "serial":
        index = counted.serials(table, j)
    elif kind is not None and kind != "fraction":
        index = dates.parse(table, j, kind, date_order)
    elif some and not numbers.are_numbers(some):
        raise table.error(0, j, _unknown_spelling(some))
    else:
        index = counted.plain(table, j)
    if time.parts and isinstance(index, pd.DatetimeIndex):
        index = parts.with_clock(table, index, time.parts)
    return index.rename(table.names[j])


def _unknown_spelling(some: list[str]) -> str:
    problem = "is not a year, a counter or a date; write the times like 2024-01-31, or name their column with --index"
    years = [int(found[1]) for cell in some if (found := _WITH_YEAR.fullmatch(cell))]
    if years == sorted(years) and len(set(some)) == len(some):
        return f"{problem}. If the rows are one series, oldest first, pass --index none"
    return problem


def is_newest_first(table: Table, j: int, index: pd.Index) -> bool:
    """Whether the times of one series run backwards. They must run one way, and not repeat."""
    keys = ticks(index)
    rising, falling = keys[1:] > keys[:-1], keys[1:] < keys[:-1]
    if rising.all() or falling.all():
        return not rising.all()
    if not index.is_unique:
        i = int(index.duplicated().argmax())
        fix = "remove one row, or name the time column with --index"
        if not falling.any():
            fix += ". If the rows are successive values of one series, pass --index none"
        first = table.lines[int((keys == keys[i]).argmax())]
        raise table.error(i, j, f"is a duplicate of the time on line {first}; {fix}")
    i = int((rising if 2 * rising.sum() < len(rising) else falling).argmax()) + 1
    before = quote(table.cell(i - 1, j))
    raise table.error(i, j, f"is out of order after {before}; sort the rows, or name the time column with --index")


def ticks(index: pd.Index) -> np.ndarray:
    """Whole numbers in the order of the times."""
    if isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return np.asarray(index.view("i8"))
    return index.to_numpy()
