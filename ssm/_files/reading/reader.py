"""The two public functions, and the choice of columns."""

import os
import re
import unicodedata
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd

from ssm._core.errors import InputError, warn
from ssm._files.reading import layout, numbers, source, timeline
from ssm._files.reading.table import Table, listing, quote

_CODE_PAGE = "the file is not UTF-8, so names were read as cp1252; pass --encoding if they look wrong"


def read(
    path: str | os.PathLike[str],
    columns: str | Iterable[str] | None = None,
    *,
    index: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header: int | str | None = None,
    sheet: int | str | None = None,
) -> pd.DataFrame:
    """Read a delimited text file or an .xlsx workbook as float64 columns, oldest row first.

    The keywords are detected where the file leaves no doubt. Otherwise `InputError` names the one to pass.

    Parameters
    ----------
    columns
        The names to read, by default all numeric columns. A file with no header has "1", "2", ....
    index
        The name of the time column, or "none" to number the rows in the file's order.
    encoding
        A Python codec name, such as "cp1251".
    delimiter
        One character, or "comma", "semicolon", "tab", "space", "pipe" or "none" (one column).
    decimal
        "." or ",".
    date_order
        "dmy" or "mdy", for dates such as 01/02/2024.
    header
        The line that holds the column names, counting from 1, or "none". Lines above it are skipped.
    sheet
        The name of a workbook's sheet, or its position, counting from 1.
    """
    return _read(path, columns, False, index, encoding, delimiter, decimal, date_order, header, sheet)


def read_series(
    path: str | os.PathLike[str],
    column: str | None = None,
    *,
    index: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header: int | str | None = None,
    sheet: int | str | None = None,
) -> pd.Series:
    """Read `column`, or the file's only numeric column. The keywords are those of `read`."""
    columns = None if column is None else [column]
    return _read(path, columns, True, index, encoding, delimiter, decimal, date_order, header, sheet).iloc[:, 0]


def _read(
    path: str | os.PathLike[str],
    columns: str | Iterable[str] | None,
    single: bool,
    index: str | None,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    date_order: str | None,
    header: int | str | None,
    sheet: int | str | None,
) -> pd.DataFrame:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}")
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order must be dmy or mdy, not {date_order!r}")
    delimiter, line, table = _delimiter(delimiter), _header_line(header), None
    try:
        table, guessed = _table(Path(path), encoding, delimiter, decimal, line, sheet)
        hint = f" ({_CODE_PAGE})" if guessed and not "".join(table.names).isascii() else ""
        frame = _frame(table, columns, single, index, decimal, date_order, hint)
    except InputError as error:
        raise InputError(f"{os.fspath(path)}: {error}{_perhaps_names(table, error) * (header is None)}") from None
    if guessed and columns is None and not "".join(frame.columns).isascii():
        table.notes.append(_CODE_PAGE)
    for note in table.notes:
        warn(f"{os.fspath(path)}: {note}")
    return frame


def _perhaps_names(table: Table | None, error: InputError) -> str:
    """In a table with no names, a fault in the first row may mean that it holds them."""
    if table and table.names == [str(j + 1) for j in range(len(table.names))]:
        line = table.lines[0]
        if re.match(rf"line {line}\b", str(error)):
            return f". If it is the line of the names, pass --header {line}"
    return ""


def _delimiter(given: str | None) -> str | None:
    if given is None:
        return None
    delimiter = {**layout.DELIMITERS, "\\t": "\t"}.get(str(given).lower(), str(given))
    if len(delimiter) != 1 or delimiter in '"\r\n\0':
        words = ", ".join(layout.DELIMITERS)
        raise InputError(f"--delimiter must be one character or one of {words}, not {given!r}")
    return delimiter


def _header_line(given: int | str | None) -> int | None:
    if given is None:
        return None
    if str(given).lower() == "none":
        return layout.NO_HEADER
    if not re.fullmatch(r"[1-9][0-9]{0,9}", str(given)):
        raise InputError(f"--header must be the line of the names, counting from 1, or 'none', not {given!r}")
    return int(given)


def _table(
    path: Path,
    encoding: str | None,
    delimiter: str | None,
    decimal: str | None,
    header: int | None,
    sheet: int | str | None,
) -> tuple[Table, bool]:
    """The file's cells, and whether its encoding was guessed."""
    data = source.load(path)
    notes: list[str] = []
    if source.is_workbook(data):
        rows = source.workbook_rows(data, sheet, notes)
        while rows and not rows[-1]:
            rows.pop()
        width = max(map(len, rows), default=0)
        padded = (row or [""] * width if width > 1 else row for row in rows)
        return layout.from_rows(enumerate(padded, 1), "", header, notes), False
    if sheet is not None:
        raise InputError("this is a text file, which has no sheets; leave out --sheet")
    lines, guessed = source.decode(data, None if encoding is None else str(encoding))
    return layout.from_text(lines, delimiter, decimal, header, notes), guessed


def _fold(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold()


def _position(table: Table, name: object, flag: str, hint: str) -> int:
    text = str(name)
    found = [j for j, other in enumerate(table.names) if other == text]
    found = found or [j for j, other in enumerate(table.names) if _fold(other) == _fold(text)]
    if not found:
        raise InputError(f"no column {quote(text)}; give {flag} one of {listing(table.names)}{hint}")
    if len(found) > 1:
        matches = listing([table.names[j] for j in found])
        raise InputError(f"{flag} {quote(text)} matches several columns ({matches}); give them distinct names")
    return found[0]


def _frame(
    table: Table,
    columns: str | Iterable[str] | None,
    single: bool,
    index: str | None,
    decimal: str | None,
    date_order: str | None,
    hint: str,
) -> pd.DataFrame:
    wanted = []
    if columns is not None:
        names = [columns] if isinstance(columns, str) or not isinstance(columns, Iterable) else columns
        wanted = [_position(table, name, "--column", hint) for name in names]
        if not wanted:
            raise InputError("no columns were asked for; name at least one with --column")
    if index is None:
        time = timeline.find(table, wanted)
    elif _fold(str(index)) == "none":
        time = []
    else:
        time = timeline.with_parts(table, _position(table, index, "--index", hint), wanted)
    table = _without_dashes(_without_padding(table, bool(time)), bool(time))

    times: pd.Index
    times, newest_first = pd.RangeIndex(len(table.lines)), False
    if time:
        times, newest_first = timeline.build(table, time, index is not None, date_order)
    wanted = wanted or _numeric_columns(table, time, single, hint)
    data = {}
    for j in wanted:
        name = table.names[j]
        if name in data:
            raise InputError(f"column {quote(name)} appears twice; rename one, or choose with --column")
        data[name] = numbers.parse(table, j, decimal)
        if np.isnan(data[name]).all():
            raise InputError(f"column {quote(name)} has no values; choose another with --column")
    if columns is None and not time and len(data) == 1 and _fold(name) in ("year", "date", "time", "month", "quarter"):
        raise InputError(
            f"the only numbers are in {quote(name)}, which looks like times; if they are data, give --column"
        )
    frame = pd.DataFrame(data, index=times)
    return frame.iloc[::-1].copy() if newest_first else frame


def _without_padding(table: Table, timed: bool) -> Table:
    """Drop rows of bare delimiters, except where position is time and they stand for missing values."""
    filled = (table.cells != "").any(axis=1)
    if filled.all() or len(table.names) == 1:
        return table
    if timed:
        return table.take(filled)
    end = len(filled) - int(filled[::-1].argmax())
    if end < len(filled):
        table.notes.append(f"line {table.lines[end]}: skipped the empty rows at the end; write NA to keep them")
    return table.take(slice(end))


def _without_dashes(table: Table, timed: bool) -> Table:
    """A dash means both "no unit" and "no value", so a first row of them is data only if it can be."""
    if set(table.cells[0]) - {""} != {"-"} or len(table.lines) == 1:
        return table
    if timed:
        table.notes.append(f"line {table.lines[0]}: skipped a row of dashes as part of the header")
        return table.take(slice(1, None))
    table.notes.append(f"line {table.lines[0]}: read '-' as a missing value; remove the row if it gives units")
    return table


def _numeric_columns(table: Table, time: list[int], single: bool, hint: str) -> list[int]:
    found = [j for j in range(len(table.names)) if j not in time and numbers.is_numeric(table.column(j))]
    if not found:
        raise InputError(
            f"found no column of numbers among {listing(table.names)}; "
            "name one with --column, or pass the right --delimiter"
        )
    if single and len(found) > 1:
        names = listing([table.names[j] for j in found])
        raise InputError(f"several numeric columns ({names}); choose one with --column{hint}")
    return found
