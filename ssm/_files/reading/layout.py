"""From a file to a table. The layout is studied on the first rows, and the rest is read by it."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import TypeVar

import numpy as np

from ssm._core.errors import InputError
from ssm._files.reading import header, source, splitting, wide
from ssm._files.reading.bulk import Bulk
from ssm._files.reading.header import Top
from ssm._files.reading.rows import Plan, Sieve
from ssm._files.reading.spellings import is_value
from ssm._files.reading.splitting import Row
from ssm._files.reading.table import Body, Table, quote

T = TypeVar("T")

NO_HEADER = 0  # in place of the line number of the names
BULK_BYTES = 1_000_000  # a longer file goes to pandas' parser
_HEAD_ROWS = 400  # how many rows the layout is judged on
_HEAD_CELLS, _LEAST_HEAD_ROWS = 20_000, 24  # fewer, if they are wide
_NO_NUMBERS = "found no rows of numbers; if the file has some, pass --delimiter"


@dataclass(frozen=True)
class Layout:
    plan: Plan
    names: list[str]
    aliases: list[list[str]]
    header: int  # the line of the names, or 0
    first: int  # the line at which the data starts


def from_text(
    text: source.Text, delimiter: str | None, decimal: str | None, line: int | None, words: frozenset[str]
) -> Table:
    """`line` is that of the names, `NO_HEADER`, or None to look for it. `words` stand for missing values."""
    above = line - 1 if line else 0  # These lines are not split, so a stray quote in a title does no harm.
    first = next(text.lines(), "")
    if declared := re.fullmatch(r'"?sep=([^"])"?\s*', first, re.IGNORECASE):
        delimiter = delimiter or declared[1]
    if line != 1 and (declared or first.startswith("```")):
        above = max(above, 1)
    lines = _first(islice(text.lines(), above, None), lambda line: len(line) // 8)
    while lines and (not lines[-1].strip() or lines[-1].startswith("```")):
        lines.pop()
    chosen = delimiter or splitting.detect(lines, above, decimal)

    def rows(start: int) -> Iterator[Row]:
        return splitting.split(islice(text.lines(), start - 1, None), chosen, start)

    notes: list[str] = []
    layout = _study(rows(above + 1), chosen, line, words, notes, dict(enumerate(lines, above + 1)))
    if text.size <= BULK_BYTES or not chosen.isascii():
        return _table(layout, rows(layout.first), notes)
    head = _head(_data(rows(layout.first), Sieve(layout.plan), []))
    names = next(islice(text.lines(), layout.header - 1, None)) if layout.header else ""
    body = Bulk(text, layout.plan, layout.first, names, head, notes)
    return Table(layout.names, head, body, chosen, notes, layout.header, layout.first, layout.aliases)


def from_sheet(cells: list[list[str]], line: int | None, words: frozenset[str], notes: list[str]) -> Table:
    while cells and not cells[-1]:
        cells.pop()
    width = max(map(len, cells), default=0)
    rows = [(i, row or ([""] * width if width > 1 else [])) for i, row in enumerate(cells, 1)]
    layout = _study(iter(rows[max((line or 0) - 1, 0) :]), "", line, words, notes, {})
    return _table(layout, rows[layout.first - 1 :], notes)


def _first(items: Iterable[T], size: Callable[[T], int]) -> list[T]:
    """The first lines or rows: as many as are studied. `size` is the number of cells in one."""
    found, cells = [], 0
    for item in items:
        found.append(item)
        cells += size(item)
        if len(found) >= _HEAD_ROWS or (cells > _HEAD_CELLS and len(found) >= _LEAST_HEAD_ROWS):
            break
    return found


def _head(data: Iterable[Row]) -> np.ndarray:
    rows = _first((cells for _, cells in data), len)
    if not rows:
        raise InputError(_NO_NUMBERS)
    return np.array(rows, dtype=object)


def _data(rows: Iterable[Row], sieve: Sieve, notes: list[str]) -> Iterator[Row]:
    for row in rows:
        yield from sieve.sift(*row)
        if sieve.ended:
            break
    yield from sieve.finish(notes)


def _table(layout: Layout, rows: Iterable[Row], notes: list[str]) -> Table:
    """The table with all its cells in memory."""
    sieve = Sieve(layout.plan)
    data = list(_data(rows, sieve, notes))
    if not any(any(cells) for _, cells in data):
        raise InputError(_NO_NUMBERS)
    cells = np.array([cells for _, cells in data], dtype=object)
    body = Body(cells, np.array([line for line, _ in data]), sieve.empty)
    return Table(
        layout.names, _head(data), body, layout.plan.delimiter, notes, layout.header, layout.first, layout.aliases
    )


def _study(
    rows: Iterator[Row],
    delimiter: str,
    line: int | None,
    words: frozenset[str],
    notes: list[str],
    written: dict[int, str],
) -> Layout:
    head = _first(rows, lambda row: len(row[1]))
    if line and not (head and head[0][0] == line and any(head[0][1])):
        raise InputError(f"line {line} is blank or past the end; give --header the line of the column names")
    if not any(any(cells) for _, cells in head):
        raise InputError("the file is empty" if len(head) < _HEAD_ROWS else "the top of the file is blank")
    cells = [["NA" if cell in words else cell for cell in row] if words else row for _, row in head]
    lines = [written.get(number, "") for number, _ in head]
    across = None if line == NO_HEADER else wide.find_top(cells[: 40 if line else None], given=bool(line))
    top = across or _top(cells, delimiter, line, lines)
    if top is None and len(head) >= _LEAST_HEAD_ROWS:  # a long run of missing values
        later = list(islice((row for _, row in rows if any(map(is_value, row))), 30))
        top = _top(cells + later, delimiter, line, None)
    if top is None:
        raise InputError(f"{_NO_NUMBERS}, --encoding or --header{_all_it_says(cells)}")
    if line is None and not across and top.start < len(head) and (row := header.doubtful_row(cells, top)) is not None:
        notes.append(_doubt(*head[row], row == top.header, None if top.header is None else head[top.header][0]))
    if top.header is not None and words:
        top = replace(top, names=_as_written(top.names, head[top.header][1], words))
    layout = _layout(head, top, delimiter, notes)
    return replace(layout, plan=replace(layout.plan, time=None, across=True)) if across else layout


def _top(cells: list[list[str]], delimiter: str, line: int | None, lines: list[str] | None) -> Top | None:
    if line is None:
        return header.find_top(cells, delimiter, lines)
    return header.named_top(cells, delimiter) if line else header.unnamed_top(cells, delimiter)


def _as_written(names: list[str], written: list[str], words: frozenset[str]) -> list[str]:
    """A name may be one of the `words` for a missing value, as "MM" is for the month. It was studied as "NA"."""
    own = (cell for cell in written if cell in words or cell == "NA")
    return [next(own, name) if name == "NA" else name for name in names]


def _all_it_says(cells: list[list[str]]) -> str:
    """A failed download often leaves one line, such as "No data"."""
    filled = [row for row in cells if any(row)]
    return f". It holds only {quote(' '.join(filled[0]))}" if len(filled) == 1 else ""


def _layout(head: list[Row], top: Top, delimiter: str, notes: list[str]) -> Layout:
    start = min(top.start, len(head) - 1)
    data = [cells for _, cells in head[start:] if cells]
    if top.header is None:
        names, written = [""] * Counter(map(len, data)).most_common(1)[0][0], []
        least = max((j + 1 for cells in data for j, cell in enumerate(cells[: len(names)]) if cell), default=1)
    else:
        names, written = top.names, head[top.header][1]
        least = max((j + 1 for j, name in enumerate(names) if name), default=1)
        if skipped := [row for row in head[top.header + 1 : start] if any(row[1])]:
            more = f", and all down to line {skipped[-1][0]}," if len(skipped) > 1 else ""
            text = quote(" ".join(skipped[0][1]).strip())
            notes.append(f"line {skipped[0][0]}: skipped {text}{more} as part of the header")
        while start > top.header + 1 and not any(head[start - 1][1]):
            start -= 1  # these may be missing values
    plan = Plan(len(names), least, delimiter, written, header.time_column(data), _edges(data, len(names)))
    names = [" ".join(name.split()) or str(j) for j, name in enumerate(names, 1)]
    return Layout(plan, names, top.aliases, 0 if top.header is None else head[top.header][0], head[start][0])


def _edges(data: list[list[str]], width: int) -> list[int]:
    """Where the columns end, if they are set flush right in every full row."""
    full = [splitting.ends(cells) for cells in data if len(cells) == width and is_value(cells[0])]
    return full[0] if full and all(row == full[0] for row in full) else []


def _doubt(line: int, cells: list[str], as_names: bool, header: int | None) -> str:
    read = f"line {line}: read {quote(' '.join(cells))} as"
    if as_names:
        return f"{read} column names; pass --header {line} if that is right, or --header none if it is data"
    return f"{read} data; pass --header {header or 'none'} if that is right, or --header {line} if it names the columns"
