"""From a table to the frames that were asked for."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from ssm._core.errors import InputError
from ssm._files.reading import codes, columns, long, records, timeline, wide
from ssm._files.reading.numbers import Numbers
from ssm._files.reading.records import Records, Request
from ssm._files.reading.table import Table, argument, listing


def one_frame(table: Table, request: Request) -> pd.DataFrame:
    """A column for each series."""
    if across := _across(table, request):
        frame = _turned(table, across, request).frame(table, request)
    else:
        found = records.read(table, request)
        frame = _of_one_series(found, request) if found.series is None else _of_several(found, found.series, request)
    if not request.codes.complete and (note := codes.note(frame)):
        table.notes.append(note)
    return frame


def _of_one_series(found: Records, request: Request) -> pd.DataFrame:
    times, step = found.times, 1
    if found.time is not None and timeline.is_newest_first(found.table, found.time.column, times):
        times, step = times[::-1].copy(deep=True), -1
    cells = np.array([column[::step] for column in found.values.values()])
    frame = pd.DataFrame(cells.T, index=times, columns=list(found.values), copy=False)
    return frame if found.course is None else _folded(frame, found.course)


def _folded(frame: pd.DataFrame, course: np.ndarray) -> pd.DataFrame:
    """A row for each year as one series. The periods that only fill out the first and the last year are not kept."""
    times, values = wide.fold(frame.index, frame.to_numpy(), course)
    present = np.flatnonzero(~np.isnan(values))
    kept = slice(present[0], present[-1] + 1) if len(present) else slice(None)
    return pd.DataFrame({"value": values[kept]}, index=times[kept])


def _of_several(found: Records, series: long.Groups, request: Request) -> pd.DataFrame:
    table, source = found.table, series.source(found.table)
    if request.single and len(series.names) > 1:
        raise _several(series.names, source)
    frame, has_repeats = long.spread(series, found.times, found.values)
    if has_repeats and found.time is not None:
        raise next(long.repeats(table, found.time.column, series, found.times, long.ordered(series, found.times)))[1]
    if found.course is not None:
        size = len(series.names)
        each = {name: _folded(frame.iloc[:, k::size], found.course)["value"] for k, name in enumerate(series.names)}
        frame = pd.DataFrame(each).sort_index()
    return _with_values(frame, table, found.chosen).rename_axis(columns=source)


def _several(names: list[str], source: str) -> InputError:
    each = f", or take each in turn with --by {argument(source)}" if source else ""
    message = f"the table holds {len(names):,} series ({listing(names)}); choose one with --column{each}"
    return long.SeveralSeries(message, source) if source else InputError(message)


def _with_values(frame: pd.DataFrame, table: Table, chosen: bool) -> pd.DataFrame:
    is_empty = np.isnan(frame.to_numpy()).all(axis=0)
    if not is_empty.any():
        return frame
    names = listing(frame.columns[is_empty].tolist())
    if chosen or is_empty.all():
        raise InputError(f"there are no values for {names}; choose another with --column")
    table.notes.append(f"left out {names}, with no values")
    return frame.loc[:, ~is_empty]


def _across(table: Table, request: Request) -> list[int]:
    """The columns along which the times run. Naming one of them, or a time column, keeps the table as it is."""
    across = wide.is_across(table) if request.index is None else []
    names = [table.names[j] for j in across]
    return [] if any(name in names for name in request.columns or ()) else across


@dataclass(frozen=True)
class _Turned:
    """A table across, with its rows as series."""

    table: Table
    names: list[str]
    source: str
    times: pd.Index
    values: np.ndarray  # (series, times)

    def frame(self, table: Table, request: Request) -> pd.DataFrame:
        frame = pd.DataFrame(self.values.T, index=self.times, columns=self.names, copy=False)
        months = wide.within_year(["", *self.names]) if request.columns is None and frame.index.dtype == "int64" else []
        if months and not self.names[months[0] - 1].isdecimal():
            if others := [name for k, name in enumerate(self.names, 1) if k not in months]:
                table.notes.append(f"left out the rows {listing(others)}; name one with --column to read it")
            return _folded(frame.iloc[:, [k - 1 for k in months]], wide.course(table, months))
        frame = _with_values(frame, table, request.columns is not None)
        if request.single and frame.shape[1] > 1:
            raise _several(frame.columns.tolist(), self.source)
        return frame.rename_axis(columns=self.source or None)


def _turned(table: Table, across: list[int], request: Request) -> _Turned:
    reader = Numbers(table, request.decimal, request.codes)
    by = columns.by_columns(table, request.by)
    before = list(range(across[0])) + [j for j in by if j >= across[0]]
    after = [j for j in range(across[-1] + 1, len(table.names)) if j not in by and any(table.top(j))]
    if not any(any(table.top(j)) for j in before):  # the labels stand on the right
        before, after = after, []
    flags = set(range(across[0], across[-1])) - set(across)
    if flags and after[:1] == [across[-1] + 1] and table.is_unnamed(after[0]):
        flags.add(after.pop(0))
    if any(any(table.top(j)) for j in flags):
        table.notes.append("left out the flags in the unnamed columns beside the times")
    across, times = wide.across_times(table, across, request.date_order)
    reader.expect(across, before)
    table = records.without_padding(table, timed=True)
    labels = wide.labels(table, before, by)
    names = labels.names
    if after:
        table.notes.append(f"left out {listing([table.names[j] for j in after])}, beside the columns of times")
    if request.columns is not None and [columns.fold(name) for name in request.columns] != ["value"]:
        rows = [columns.position(names, name, "--column", labels.aliases) for name in dict.fromkeys(request.columns)]
        table, names = table.take(np.array(rows)), [names[i] for i in rows]
    return _Turned(table, names, labels.source, times, reader.read_rows(table, across))


def frame_for_each(table: Table, request: Request) -> dict[str, pd.DataFrame | InputError]:
    """Each series' own rows, or what is wrong with them."""
    faults: dict[int, InputError] = {}
    table = replace(table, faults=faults)
    failed: dict[int, InputError] = {}
    if across := _across(table, request):
        turned = _turned(table, across, request)
        table, names, size = turned.table, turned.names, len(turned.times)
        owners, ends = np.arange(len(names)), size * np.arange(1, len(names) + 1)
        times = turned.times[np.tile(np.arange(size), len(names))]
        frame, course = pd.DataFrame({"value": turned.values.ravel()}, index=times), None
    else:
        found = records.read(table, request)
        assert found.series is not None
        table, names, owners, course = found.table, found.series.names, found.series.codes, found.course
        order, ends = long.ordered(found.series, found.times), np.cumsum(np.bincount(owners))
        if found.time is not None:
            failed.update(long.repeats(table, found.time.column, found.series, found.times, order))
        cells = np.column_stack([column[order] for column in found.values.values()])
        frame = pd.DataFrame(cells, index=found.times[order], columns=list(found.values), copy=False)
    for line in sorted(faults, reverse=True):  # so that the first fault of a series is the one reported
        failed[int(owners[np.searchsorted(table.lines, line)])] = faults[line]
    if not request.codes.complete and (note := codes.note(frame)):
        table.notes.append(note)
    each: dict[str, pd.DataFrame | InputError] = {}
    for k, (name, start, end) in enumerate(zip(names, [0, *ends[:-1].tolist()], ends.tolist(), strict=True)):
        if k in failed:
            each[name] = failed[k]
        else:
            each[name] = frame.iloc[start:end] if course is None else _folded(frame.iloc[start:end], course)
    return each
