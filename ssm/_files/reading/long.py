"""Long tables: rows of a series, a time and a value."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from ssm._core.errors import InputError
from ssm._files.reading import numbers, timeline
from ssm._files.reading.shapes import distinct
from ssm._files.reading.table import Table, argument, listing, quote

_MOST_CELLS = 500_000_000


class SeveralSeries(InputError):
    """One series was asked for, and the table has several. `by` is the column that tells them apart."""

    def __init__(self, message: str, by: str = "") -> None:
        super().__init__(message)
        self.by = by


@dataclass(frozen=True)
class Groups:
    columns: list[int]  # those that name the series
    names: list[str]  # in the order in which they first appear
    codes: np.ndarray  # for each row, its series' position in `names`

    def source(self, table: Table) -> str:
        return ",".join(table.names[j] for j in self.columns)


def groups(table: Table, columns: list[int]) -> Groups:
    codes, names = distinct(table.texts(columns[0]))
    found = Groups(columns[:1], names, codes)
    for j in columns[1:]:
        found = _refined(found, groups(table, [j]))
    return found


def _refined(first: Groups, second: Groups) -> Groups:
    size = len(second.names)
    codes, pairs = pd.factorize(first.codes * size + second.codes)
    names = [f"{first.names[pair // size]},{second.names[pair % size]}" for pair in pairs.tolist()]
    return Groups(first.columns + second.columns, names, codes)


def label_columns(table: Table, taken: list[int]) -> list[int]:
    """The columns of text, which could name series."""
    tops = ((j, numbers.sample(table.top(j)[:50])) for j in range(len(table.names)) if j not in taken)
    return [j for j, some in tops if some and not numbers.are_numbers(some)]


def other_names(table: Table, series: Groups, taken: list[int]) -> list[list[str]]:
    """The series' labels, such as a country's code, in each column of text that has one for each."""
    found = []
    for j in label_columns(table, taken):
        labels = groups(table, [j])
        own = np.zeros(len(series.names), np.int64)
        own[series.codes] = labels.codes
        if (own[series.codes] == labels.codes).all():
            found.append([labels.names[k] for k in own.tolist()])
    return found


def recognise(table: Table, times: pd.Index, taken: list[int]) -> Groups | None:
    """The series of a table whose times repeat, if one column of text accounts for that.

    If other columns may, an error says what to give to --by. None means that the repeats are a fault.
    """
    when, found = pd.factorize(timeline.ticks(times), size_hint=1024)
    n, repeats = len(times), len(times) - len(found)

    def remaining(series: Groups) -> int:
        keys = series.codes * len(found)
        keys += when
        if (keys[1:] < keys[:-1]).any():
            keys.sort()
        return int((keys[1:] == keys[:-1]).sum())

    def usable(columns: list[int]) -> list[Groups]:
        table.body.expect([], columns)
        every = (groups(table, [j]) for j in columns)
        return [one for one in every if 1 < len(one.names) <= 0.75 * n and "" not in one.names]

    if not repeats or (repeats == 1 and n > 4):
        return None
    texts = label_columns(table, taken)
    options = usable(texts)
    exact = [one for one in options if not remaining(one)]
    if exact and 5 * repeats >= n and all((one.codes == exact[0].codes).all() for one in exact):
        return exact[0]
    if not exact:
        whole = (j for j in range(len(table.names)) if j not in taken + texts and "".join(table.top(j)).isdecimal())
        options += usable(list(whole))
    best, left = None, repeats
    while left and options:
        joined = [one if best is None else _refined(best, one) for one in options]
        counts = [remaining(one) if len(one.names) <= 0.75 * n else left for one in joined]
        k = min(range(len(joined)), key=lambda k: (counts[k], len(joined[k].names)))
        if counts[k] >= left or (best is not None and 100 * left < repeats):
            break
        best, left = joined[k], counts[k]
        del options[k]
    # Any column of many values parts a few repeated rows by chance.
    if best is None or 4 * left > repeats or (best.columns[0] not in texts and 5 * repeats < n):
        return None
    others = [table.names[one.columns[0]] for one in exact if one.columns != best.columns]
    choice = f" (or else {listing(others)})" if others else ""
    raise InputError(
        f"the times repeat, as in a table of several series; pass --by {argument(best.source(table))}{choice} "
        f"if that tells them apart ({listing(best.names[:3])}, ...)"
    )


def repeats(
    table: Table, j: int, series: Groups, times: pd.Index, order: np.ndarray
) -> Iterator[tuple[int, InputError]]:
    """Each series that has a time twice, with its error. `order` sorts the rows by series and time."""
    codes, keys = series.codes[order], timeline.ticks(times)[order]
    same = np.flatnonzero((codes[1:] == codes[:-1]) & (keys[1:] == keys[:-1]))
    for k in same[np.unique(codes[same], return_index=True)[1]]:
        name, line = quote(series.names[codes[k]]), table.lines[order[k]]
        problem = f"is a duplicate of the time on line {line} in series {name}; remove one row, or add a column to --by"
        yield int(codes[k]), table.error(int(order[k + 1]), j, problem)


def ordered(series: Groups, times: pd.Index) -> np.ndarray:
    """The rows by series, and within each by time."""
    codes, keys = series.codes, timeline.ticks(times)
    if ((codes[1:] > codes[:-1]) | ((codes[1:] == codes[:-1]) & (keys[1:] >= keys[:-1]))).all():
        return np.arange(len(codes))
    when, found = pd.factorize(keys, sort=True)
    return np.argsort(codes * len(found) + when, kind="stable")


def positions(series: Groups) -> pd.Index:
    """In a table with no times, each row's number within its series."""
    return pd.Index(pd.Series(series.codes).groupby(series.codes).cumcount().to_numpy())


def spread(series: Groups, times: pd.Index, values: dict[str, np.ndarray]) -> tuple[pd.DataFrame, bool]:
    """A column for each series, on the union of their times, and whether some place was filled twice."""
    when, found = pd.factorize(timeline.ticks(times), sort=True, size_hint=1024)
    size = len(series.names)
    if len(found) * size * len(values) > _MOST_CELLS:
        raise InputError(
            f"{size:,} series on {len(found):,} different times are too many for one frame; choose some with --column"
        )
    rows = np.empty(len(found), np.int64)
    rows[when] = np.arange(len(when))
    places = when + series.codes * len(found)
    filled = np.zeros(size * len(found), bool)
    filled[places] = True
    cells = np.full((len(values), len(filled)), np.nan)
    for block, column in zip(cells, values.values(), strict=True):
        block[places] = column
    names = series.names if len(values) == 1 else [f"{value} {name}" for value in values for name in series.names]
    frame = pd.DataFrame(cells.reshape(-1, len(found)).T, index=times[rows], columns=names, copy=False)
    return frame, bool(np.count_nonzero(filled) < len(places))
