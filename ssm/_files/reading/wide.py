"""Times that run across the columns: a row for each series, or a row for each year with a column for each month."""

import re
from dataclasses import dataclass
from itertools import zip_longest

import numpy as np
import pandas as pd

from ssm._core.errors import InputError
from ssm._files.reading import counted, dates, numbers, numerals, spellings, timeline
from ssm._files.reading.header import Top
from ssm._files.reading.shapes import distinct
from ssm._files.reading.table import Body, Table, listing

# R writes X2001, and the World Bank "2001 [YR2001]".
_TAGGED = re.compile(rf"(?:X|YR|FY)?(\d.*?)(?: \[\w+\]|{numerals.FOOTNOTE})?")


def _time_in(name: str) -> str | None:
    text = found[1] if (found := _TAGGED.fullmatch(name)) else name
    is_time = spellings.kind_of(text) or counted.are_years([text]) or counted.is_packed(text)
    return text if is_time else None


def time_columns(names: list[str]) -> list[int]:
    """The columns that are named after times, if they stand together and are enough to be no accident.

    Columns with no name, which hold flags, may stand between them.
    """
    names = ["" if name == str(j) and j < 1500 else name for j, name in enumerate(names, 1)]
    filled = list(filter(None, names))
    if len(filled) > 60 and not _time_in(filled[len(filled) * 2 // 3]):
        return []
    found = [j for j, name in enumerate(names) if _time_in(name)]
    if len(found) < 2 or sum(map(bool, names[found[0] : found[-1]])) >= len(found):
        return []
    if 2 * len(found) < sum(map(bool, names[found[0] :])):
        return []
    times = [_time_in(names[j]) or "" for j in found]
    if len(set(times)) < len(times):
        return []
    if all(map(spellings.kind_of, times)):
        return found
    if len(found) < 3:
        return []
    if not all(time.isdecimal() for time in times):
        return found if any(map(spellings.kind_of, times)) else []
    steps = np.diff([int(time) for time in times])
    if len(times[0]) == 4:
        return found if counted.counts(times) and ((steps > 0).all() or (steps < 0).all()) else []
    return found if len(found) > 3 and counted.kind_of(times, "", sure=False) else []


def find_top(rows: list[list[str]], given: bool) -> Top | None:
    """The row of times above rows of series, if the file has one. If it is `given`, it is the first."""
    for i, row in enumerate(rows[:1] if given else rows):
        under = next((k for k in range(i + 1, min(i + 3, len(rows))) if any(rows[k])), i)
        if joined := _with_years(row, rows[under]):
            i, row = under, joined
        below = [(k, cells) for k, cells in enumerate(rows[i + 1 : i + 31], i + 1) if any(cells)]
        columns = time_columns(row) if len(row) > 1 and below else []
        if columns and _are_series(row, columns, [cells for _, cells in below if len(cells) > columns[0]]):
            valued = (k for k, cells in below if not _gives_units(cells, columns))
            return Top(next(valued, below[0][0]), i, row)
        if sum(map(numerals.is_number, row[:50])) > 2 or (len(row) > 2 and spellings.is_time_name(row[0])):
            break  # the data has begun, or the names were others
    return None


def _with_years(above: list[str], row: list[str]) -> list[str]:
    """A `row` of quarters or months, each joined to the year that was last given `above` it. Empty if it is not one."""
    first = next((j for j, cell in enumerate(above[:50]) if counted.are_years([cell])), len(row))
    names, year = row[:first], ""
    for over, part in zip_longest(above[first:], row[first:], fillvalue=""):
        year = over or year
        if part and not (part[0].isalpha() and spellings.kind_of(f"{year} {part}")):
            return []
        names.append(f"{year} {part}" if part else "")
    return names if any(names[first:]) else []


def _gives_units(row: list[str], columns: list[int]) -> bool:
    """Whether `row` belongs to the heading: it has no number under the times, and either words there or no label."""
    cells = row[columns[0] : columns[-1] + 1]
    if any(map(numerals.is_number, cells)):
        return False
    return not any(map(numerals.is_missing, cells)) or all(map(numerals.is_missing, row))


def _are_series(names: list[str], columns: list[int], rows: list[list[str]]) -> bool:
    """Whether `rows` hold numbers under the times, and no times of their own before them."""
    for j in range(columns[0]):
        some = numbers.sample([row[j] for row in rows])
        if spellings.is_value(names[j]) and names[j] != str(j + 1):
            return False
        if some and (counted.are_years(some) or all(map(spellings.kind_of, some))) and len(set(some)) > 1:
            return False
        if spellings.is_time_name(names[j]) and not (_months_in(some) or _are_labels(some)):
            return False
    firsts = [row[columns[0]] for row in rows]
    if columns[0] == 0 and all(map(_time_in, firsts)):
        return False
    between = set(range(columns[0], columns[-1])) - set(columns)
    if any(numerals.is_number(row[j]) for row in rows for j in between if j < len(row)):
        return False
    valued = [row for row in rows if any(map(numerals.is_number, row[columns[0] :]))] if between else rows
    cells = numbers.sample([row[j] for row in valued for j in columns if j < len(row)])
    return bool(rows) and (not cells or numbers.are_numbers(cells)) and not (cells and counted.are_years(cells))


def _are_labels(some: list[str]) -> bool:
    """Whether these cells are words and no times. A name such as "TIME" above them then heads the row of times."""
    words = [cell for cell in some if not re.search(r"^\W*\d|^\w+\W?\d+$", cell)]
    return 2 * sum(cell.lower() not in spellings.MONTHS for cell in words) > len(some)


def is_across(table: Table) -> list[int]:
    """The columns of a table whose times run across them, or none."""
    columns = time_columns(table.names) if table.header else []
    return columns if columns and _are_series(table.names, columns, table.head[:30].tolist()) else []


def across_times(table: Table, columns: list[int], date_order: str | None) -> tuple[list[int], pd.Index]:
    """The columns of the finest frequency, oldest first, and their times."""
    cells = np.array([[_time_in(table.names[j])] for j in columns], dtype=object)
    names = Table(["time"], cells, Body(cells, np.full(len(cells), table.header), []), table.delimiter, table.notes)
    if kinds := timeline.frequencies(names, timeline.Time(0)):
        kind, kept = kinds.popitem()
        table.notes.append(f"read the {kind}s, and left out the columns of {' and '.join(f'{k}s' for k in kinds)}")
        names, columns = names.take(kept), [columns[k] for k in kept]
    times = timeline.build(names, timeline.Time(0), date_order)
    if not times.is_unique:
        raise names.error(int(times.duplicated().argmax()), 0, "repeats the time of another column; remove one")
    order = np.argsort(timeline.ticks(times))
    return [columns[k] for k in order], times[order]


@dataclass(frozen=True)
class Labels:
    """What the rows of a table across are called."""

    names: list[str]
    source: str  # the name of the column that gave them
    aliases: list[list[str]]


def labels(table: Table, columns: list[int], by: list[int]) -> Labels:
    """Names from the columns `by`, or else from the first of `columns` that tells the rows apart, or from several."""
    table.body.expect([], columns)
    cells = {}
    for j in columns:
        codes, found = distinct(table.texts(j))
        cells[j] = [found[code] for code in codes.tolist()]
    n = len(table.lines)
    words = {j: cells[j] for j in columns if not numbers.are_numbers(numbers.sample(cells[j]))}
    by = by or _telling_apart(words, n) or _telling_apart(cells, n) or columns
    if not by:
        return Labels([str(i + 1) for i in range(n)], "", [])
    names = [",".join(filter(None, row)) for row in zip(*(cells[j] for j in by), strict=True)]
    if len(set(names)) < n:
        i = int(pd.Index(names).duplicated().argmax())
        fix = (
            f"remove one, or give --by the columns that tell them apart, of {listing([table.names[j] for j in cells])}"
        )
        raise InputError(f"lines {table.lines[names.index(names[i])]} and {table.lines[i]} have one name; {fix}")
    aliases = list(cells.values())
    if len({name.count(",") for name in names}) == 1:  # one cell may hold several codes, as in "A,PC,AT"
        aliases += map(list, zip(*(name.split(",") for name in names), strict=True))
    return Labels(names, ",".join(table.names[j] for j in by), aliases)


def _telling_apart(cells: dict[int, list[str]], n: int) -> list[int]:
    """The first column that differs in all `n` rows, or else the first few that do so together, or none."""
    if single := [j for j, column in cells.items() if len(set(column)) == n and all(column)]:
        return single[:1]
    found: list[int] = []
    size = 1
    for j in cells:
        rows = set(zip(*(cells[k] for k in (*found, j)), strict=True))
        if len(rows) > size or (found and not all(cells[found[-1]])):
            found, size = [*found, j], len(rows)
    return found if size == n else []


def _months_in(names: list[str]) -> list[int]:
    """The positions of the twelve months or the four quarters among `names`, if all are there once."""
    months = [spellings.MONTHS.get(name.lower().rstrip(".")) for name in names]
    quarters = [int(found[1]) if (found := re.fullmatch(r"(?i)Q(?:tr)? ?([1-4])", name)) else None for name in names]
    for parts, per_year in (months, 12), (quarters, 4):
        if sorted(filter(None, parts)) == list(range(1, per_year + 1)):
            return [parts.index(part) for part in range(1, per_year + 1)]
    return []


def within_year(names: list[str]) -> list[int]:
    """The positions of the names that divide a year, in their order: months, quarters or the numbers 1 to 12."""
    twelve = [str(month) for month in range(1, 13)]
    numbered = [name.removeprefix("M").lstrip("0") for name in names]
    if [name for name in numbered if name.isdecimal()] == twelve and numbered[0] != "1":
        return [numbered.index(month) for month in twelve]
    return _months_in(names)


def course(table: Table, places: list[int]) -> np.ndarray:
    """For each month or quarter, at these `places` in the file, its number counted from the start of its row's year.

    Months from October to September span two years. The one that holds most of them is taken to name the row.
    """
    parts = np.arange(1, len(places) + 1)
    first = int(np.argmin(places))
    if first == 0 or (np.diff(np.roll(places, -first)) < 0).any():
        return parts
    ends_in_it = 2 * first >= len(places)
    table.notes.append(
        f"the year starts in {'month' if len(places) == 12 else 'quarter'} {first + 1}, so read each as "
        f"{'ending' if ends_in_it else 'starting'} in the year that names it; if not, the times are a year off"
    )
    parts[:first] += len(places)
    return parts - len(places) if ends_in_it else parts


def fold(years: pd.Index, values: np.ndarray, parts: np.ndarray) -> tuple[pd.Index, np.ndarray]:
    """A row of months or quarters for each year, as one column. `parts` is their `course`."""
    per_year = values.shape[1]
    values, parts = values[:, np.argsort(parts)], np.tile(np.sort(parts), len(years))
    times = dates.periods(np.repeat(years.to_numpy(), per_year), parts, per_year)
    return times.rename("month" if per_year == 12 else "quarter"), values.ravel()
