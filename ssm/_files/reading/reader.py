"""The functions that read a file, and the checks of their keywords."""

import os
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from pathlib import Path
from typing import BinaryIO, TypeVar

import pandas as pd

from ssm._core.errors import InputError, warn
from ssm._files.reading import codes, frames, layout, source, splitting, workbook
from ssm._files.reading.columns import as_list
from ssm._files.reading.long import SeveralSeries
from ssm._files.reading.records import Request
from ssm._files.reading.table import Table

Result = TypeVar("Result")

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
    missing: str | float | Iterable[str | float] | None = None,
    by: str | Iterable[str] | None = None,
) -> pd.DataFrame:
    """Read a delimited text file or an .xlsx workbook as float64 columns, oldest row first.

    The keywords are detected where the file leaves no doubt. Otherwise `InputError` names the one to pass.

    Parameters
    ----------
    columns
        The names to read, by default all numeric columns. A file with no header has "1", "2", .... Where the series
        are in rows, these may be the names of series.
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
    missing
        One or several codes that stand for a missing value, such as -99.99 or "n.d.".
    by
        In a table with rows of a series, a time and a value, the column (or columns) that names the series. The
        result has a column for each series, on the union of their times.
    """
    request = _request(columns, index, by, decimal, date_order, missing)
    return _read(path, frames.one_frame, request, encoding, delimiter, header, sheet)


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
    missing: str | float | Iterable[str | float] | None = None,
    by: str | Iterable[str] | None = None,
) -> pd.Series:
    """Read `column`, or the file's only numeric column. The keywords are those of `read`."""
    request = replace(
        _request(None if column is None else [column], index, by, decimal, date_order, missing), single=True
    )
    return _read(path, frames.one_frame, request, encoding, delimiter, header, sheet).iloc[:, 0]


def read_groups(
    path: str | os.PathLike[str],
    by: str | Iterable[str],
    columns: str | Iterable[str] | None = None,
    *,
    index: str | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header: int | str | None = None,
    sheet: int | str | None = None,
    missing: str | float | Iterable[str | float] | None = None,
) -> dict[str, pd.DataFrame | InputError]:
    """Each series of a long table with its own rows, oldest first. The keywords are those of `read`.

    A series with a repeated time or a faulty cell has the error in place of its frame.
    """
    request = replace(_request(columns, index, by or [], decimal, date_order, missing), grouped=True)
    return _read(path, frames.frame_for_each, request, encoding, delimiter, header, sheet)


def _request(
    columns: str | Iterable[str] | None,
    index: str | None,
    by: str | Iterable[str] | None,
    decimal: str | None,
    date_order: str | None,
    missing: str | float | Iterable[str | float] | None,
) -> Request:
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', not {decimal!r}")
    if date_order not in (None, "dmy", "mdy"):
        raise InputError(f"--date-order must be dmy or mdy, not {date_order!r}")
    names = None if columns is None else as_list(columns)
    if names == []:
        raise InputError("no columns were asked for; name at least one with --column")
    time = None if index is None else str(index)
    return Request(names, time, None if by is None else as_list(by), decimal, date_order, codes.given(missing, decimal))


def _read(
    path: str | os.PathLike[str],
    make: Callable[[Table, Request], Result],
    request: Request,
    encoding: str | None,
    delimiter: str | None,
    header: int | str | None,
    sheet: int | str | None,
) -> Result:
    """Open the file, `make` the result from its table, and put the file's name before every message."""
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"expected the path of a file, not {type(path).__name__}")
    delimiter, line = _delimiter(delimiter), _header_line(header)
    table, text = None, None
    try:
        with source.opened(Path(path)) as file:
            table, text = _table(file, encoding, delimiter, line, sheet, request)
            result = make(table, request)
    except InputError as error:
        message = f"{os.fspath(path)}: {error}"
        if text and text.guessed and "--column" in str(error) and not str(error).isascii():
            message += f" ({_CODE_PAGE})"
        if table is not None and header is None:
            message += _perhaps_names(table, error)
        raise SeveralSeries(message, error.by) if isinstance(error, SeveralSeries) else InputError(message) from None
    names = result.keys() if isinstance(result, dict | pd.DataFrame) else ()
    if text and text.guessed and not "".join(set(names) - set(request.columns or ())).isascii():
        table.notes.append(_CODE_PAGE)
    for note in dict.fromkeys(table.notes):
        warn(f"{os.fspath(path)}: {note}")
    return result


def _perhaps_names(table: Table, error: InputError) -> str:
    """In a table with no names, a fault in the first row may mean that it holds them."""
    if not table.header and re.match(rf"line {table.first}\b", str(error)):
        return f". If it is the line of the names, pass --header {table.first}"
    return ""


def _delimiter(given: str | None) -> str | None:
    if given is None:
        return None
    delimiter = {**splitting.DELIMITERS, "\\t": "\t"}.get(str(given).lower(), str(given))
    if len(delimiter) != 1 or delimiter in '"\r\n\0':
        words = ", ".join(splitting.DELIMITERS)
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
    file: BinaryIO,
    encoding: str | None,
    delimiter: str | None,
    header: int | None,
    sheet: int | str | None,
    request: Request,
) -> tuple[Table, source.Text | None]:
    """The file's cells, and its text unless it is a workbook."""
    if source.is_workbook(file):
        notes: list[str] = []
        rows = workbook.rows(source.whole(file, "the workbook"), sheet, notes)
        return layout.from_sheet(rows, header, request.codes.words, notes), None
    if sheet is not None:
        raise InputError("this is a text file, which has no sheets; leave out --sheet")
    text = source.Text(file, None if encoding is None else str(encoding))
    return layout.from_text(text, delimiter, request.decimal, header, request.codes.words), text
