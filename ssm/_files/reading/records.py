"""A table's rows as times and numbers, in the file's order."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssm._core.errors import InputError
from ssm._files.reading import columns, counted, long, timeline, wide
from ssm._files.reading.codes import Codes
from ssm._files.reading.numbers import Numbers
from ssm._files.reading.table import Table, listing, quote
from ssm._files.reading.timeline import Time


@dataclass(frozen=True)
class Request:
    """What the caller wants of a table."""

    columns: list[str] | None
    index: str | None
    by: list[str] | None
    decimal: str | None
    date_order: str | None
    codes: Codes
    single: bool = False  # one series
    grouped: bool = False  # a frame for each series


@dataclass(frozen=True)
class Records:
    table: Table  # the rows that were read
    time: Time | None
    times: pd.Index
    values: dict[str, np.ndarray]
    series: long.Groups | None  # in a long table
    chosen: bool  # whether the series were asked for by name
    course: np.ndarray | None  # if the values are the months or quarters of each row's year, their `wide.course`


def read(table: Table, request: Request) -> Records:
    by = columns.by_columns(table, request.by)
    wanted, named_series = _wanted(table, request.columns, by)
    time = _time(table, request.index, wanted + by)
    taken = by + (time.columns if time else [])
    reader = Numbers(table, request.decimal, request.codes)
    repeats = time is not None and len({tuple(row) for row in table.head[:, time.columns].tolist()}) < len(table.head)
    labels = long.label_columns(table, taken + wanted) if wanted and repeats and not by else []
    counters = [time.column] if time and timeline.is_counted(table, time) else []
    values_in = wanted or [j for j in range(len(table.names)) if j not in taken]
    reader.expect(values_in + counters, [j for j in taken + labels if j not in counters])
    table = _without_dashes(without_padding(table, bool(taken)), time is not None)

    within = [] if wanted or time is None else _within_year(table, time)
    is_chosen = bool(wanted)
    wanted = wanted or within
    series = long.groups(table, by) if by else None
    if time is not None and timeline.frequencies(table, time):
        # Each series may have frequencies of its own, so they are told apart, by the times as written, first.
        series = series or long.recognise(table, pd.Index(long.groups(table, time.columns).codes), taken + wanted)
        if series and named_series:
            rows, series = _only(table, series, named_series, taken + wanted)
            table = table.take(rows)
        table, series = _finest(table, time, reader, wanted, series)
    times = timeline.build(table, time, request.date_order) if time else pd.RangeIndex(len(table.lines))
    table.body.forget(time.columns if time else [])
    if series is not None:
        is_nameless = np.array([not name for name in series.names])[series.codes]
        table.reject(is_nameless, series.columns[0], "names no series; fill it in")
        times = times if time else long.positions(series)
    elif time is not None and not _runs_one_way(times):
        series = long.recognise(table, times, taken + wanted)
    table.body.forget(series.columns if series else [])
    taken = taken + (series.columns if series else [])
    wanted = wanted or columns.numeric(table, reader, taken)
    if within:
        _note_the_rest(table, within, taken)
    elif series and not is_chosen and len(wanted) > 1:
        wanted = _without_attributes(table, reader, series, wanted)

    if len(wanted) > 1 and not within and (request.single or (series and not is_chosen and not request.grouped)):
        fix = "name one as well, with a further --column" if named_series else "choose one with --column"
        raise InputError(f"several numeric columns ({listing([table.names[j] for j in wanted])}); {fix}")
    if named_series:
        if series is None:
            columns.position(table.names, named_series[0], "--column")
        else:
            rows, series = _only(table, series, named_series, taken + wanted)
            table, times = table.take(rows), times[rows]
    values = _values(table, reader, wanted)
    table.body.forget(wanted)
    if not within and not request.grouped:
        values = _with_values(table, values, is_chosen)
    if not is_chosen and not taken and len(values) == 1:
        _check_not_times(table.names[wanted[0]])
    return Records(
        table, time, times, values, series, bool(named_series), wide.course(table, within) if within else None
    )


def _wanted(table: Table, names: list[str] | None, by: list[int]) -> tuple[list[int], list[str]]:
    """The columns among `names`, and the other names, which a long table may have for its series."""
    wanted: list[int] = []
    others: list[str] = []
    if names == ["value"] and "value" not in table.names and wide.within_year(table.names):
        return [], []  # the name that the months are given when they are joined
    for name in names or ():
        if columns.matches(table.names, name, table.aliases) or not _may_name_a_series(table, name, by):
            wanted.append(columns.position(table.names, name, "--column", table.aliases))
        else:
            others.append(name)
    return wanted, others


def _may_name_a_series(table: Table, name: str, by: list[int]) -> bool:
    if by:
        return True
    time = timeline.find(table, [])
    labels = long.label_columns(table, time.columns) if time else []
    return any(columns.matches(long.groups(table, [j]).names, name) for j in labels)


def _time(table: Table, index: str | None, wanted: list[int]) -> Time | None:
    if index is None:
        return timeline.find(table, wanted)
    if columns.fold(index) == "none":
        return None
    return timeline.at(table, columns.position(table.names, index, "--index", table.aliases), wanted)


def _runs_one_way(times: pd.Index) -> bool:
    keys = timeline.ticks(times)
    return bool((keys[1:] > keys[:-1]).all() or (keys[1:] < keys[:-1]).all())


def without_padding(table: Table, timed: bool) -> Table:
    """Drop rows of bare delimiters, except where position is time and they stand for missing values."""
    if not table.body.empty():
        return table
    filled = np.delete(np.arange(len(table.lines)), table.body.empty())
    if timed:
        return table.take(filled)
    end = filled[-1] + 1
    if end < len(table.lines):
        table.notes.append(f"line {table.lines[end]}: skipped the empty rows at the end; write NA to keep them")
    return table.take(np.arange(end))


def _without_dashes(table: Table, timed: bool) -> Table:
    """A dash means both "no unit" and "no value", so a first row of them is data only if it can be."""
    first = table.head[0 if table.rows is None else min(table.rows[0], len(table.head) - 1)]
    if set(first) - {""} not in ({"-"}, {"---"}) or len(table.lines) == 1:
        return table
    if timed:
        table.notes.append(f"line {table.lines[0]}: skipped a row of dashes as part of the header")
        return table.take(np.arange(1, len(table.lines)))
    table.notes.append(
        f"line {table.lines[0]}: read {max(first)!r} as a missing value; remove the row if it gives units"
    )
    return table


def _within_year(table: Table, time: Time) -> list[int]:
    """The columns of months or quarters, in a table with a row for each year."""
    if time.parts or not counted.are_years([cell for cell in table.top(time.column) if cell]):
        return []
    if not table.header and len(table.names) == 13 and time.column == 0:
        table.notes.append("read the 12 unnamed columns as the months of each year; if they are series, give --column")
        return list(range(1, 13))
    return wide.within_year(table.names)


def _note_the_rest(table: Table, within: list[int], taken: list[int]) -> None:
    """Say what was left out of a table with a row for each year."""
    rest = [j for j in range(len(table.names)) if j not in within + taken and not table.is_unnamed(j)]
    if rest:
        names = listing([table.names[j] for j in rest])
        table.notes.append(f"read each row as the course of its year, and left out {names}; --column reads one by year")
    elif table.header and table.names[within[0]].isdecimal():
        table.notes.append("read the columns 1 to 12 as the months of each year; if they are series, give --column")


def _without_attributes(table: Table, reader: Numbers, series: long.Groups, numeric: list[int]) -> list[int]:
    """Of a long table's columns of numbers, the only one that changes within a series, or else all of them."""
    changing = [j for j in numeric if _changes(reader.read(replace(table, faults={}), j), series)]
    if len(changing) != 1:
        return numeric
    names = listing([table.names[j] for j in numeric if j not in changing])
    table.notes.append(f"left out {names}, with one value for each series; name a column with --column to read it")
    return changing


def _changes(values: np.ndarray, series: long.Groups) -> bool:
    one = np.empty(len(series.names))
    one[series.codes] = values
    return not np.array_equal(one[series.codes], values, equal_nan=True)


def _finest(
    table: Table, time: Time, reader: Numbers, wanted: list[int], series: long.Groups | None
) -> tuple[Table, long.Groups | None]:
    """Of rows that give the same years in several frequencies, those of the finest that has values."""
    found = timeline.frequencies(table, time)
    if not found:
        return table, series
    others = wanted or [j for j in range(len(table.names)) if j not in time.columns and reader.is_numeric(table, j)]
    valued = [kind for kind, rows in found.items() if any(reader.is_numeric(table.take(rows), j) for j in others)]
    kind = (valued or list(found))[-1]
    rows = found.pop(kind)
    left = " and ".join(f"{len(rows)} {other}s" if len(rows) > 1 else f"1 {other}" for other, rows in found.items())
    own = "; --column reads a column at the finest frequency that it has" if len(others) > 1 else ""
    table.notes.append(f"line {table.lines[rows[0]]}: read the {kind}s, and skipped the rows of {left}{own}")
    if series is None:
        return table.take(rows), None
    kept = long.groups(table.take(rows), series.columns)
    if lost := sorted(set(series.names) - set(kept.names)):
        table.notes.append(f"left out {listing(lost)}, with no {kind}s; name one alone with --column to read it")
    return table.take(rows), kept


def _only(table: Table, series: long.Groups, names: list[str], taken: list[int]) -> tuple[np.ndarray, long.Groups]:
    """The rows of the series that have these names, or these labels in a column that is not `taken`."""
    is_known = all(columns.matches(series.names, name) for name in names)
    aliases = [] if is_known else long.other_names(table, series, taken)
    chosen = list(dict.fromkeys(columns.position(series.names, name, "--column", aliases) for name in names))
    places = np.full(len(series.names), -1)
    places[chosen] = np.arange(len(chosen))
    rows = np.flatnonzero(places[series.codes] >= 0)
    kept = long.Groups(series.columns, [series.names[k] for k in chosen], places[series.codes[rows]])
    return rows, kept


def _values(table: Table, reader: Numbers, wanted: list[int]) -> dict[str, np.ndarray]:
    values: dict[str, np.ndarray] = {}
    for j in wanted:
        name = table.names[j]
        if name in values:
            raise InputError(f"column {quote(name)} appears twice; rename one, or choose with --column")
        values[name] = reader.read(table, j)
    return values


def _with_values(table: Table, values: dict[str, np.ndarray], is_chosen: bool) -> dict[str, np.ndarray]:
    empty = [name for name, column in values.items() if np.isnan(column).all()]
    if empty and (is_chosen or len(empty) == len(values)):
        raise InputError(f"column {quote(empty[0])} has no values; choose another with --column")
    if empty:  # all were codes for a missing value
        table.notes.append(f"left out {listing(empty)}, with no values")
    return {name: column for name, column in values.items() if name not in empty}


def _check_not_times(name: str) -> None:
    if columns.fold(name) in ("year", "date", "time", "month", "quarter"):
        raise InputError(
            f"the only numbers are in {quote(name)}, which looks like times; if they are data, give --column"
        )
