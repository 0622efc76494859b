"""From a path to text, or to the rows of a workbook."""

import codecs
import datetime
import io
import re
import warnings
import zipfile
from itertools import islice
from pathlib import Path
from typing import Any

from ssm._core.errors import InputError
from ssm._files.reading.numbers import is_number
from ssm._files.reading.table import StoredNumber, listing, quote

MAX_BYTES = 200_000_000
MAX_SHEET_CELLS = 20_000_000

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook; save it as .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip; unpack it first",
    b"%PDF": "a PDF document; save the table as CSV",
}
_CONTROL = re.compile("[\x00-\x08\x0e-\x19\x1c-\x1f]")


def _check_size(size: int, what: str = "the file") -> None:
    if size > MAX_BYTES:
        raise InputError(f"{what} is over the limit of {MAX_BYTES / 1e6:g} MB; keep fewer rows or columns")


def load(path: Path) -> bytes:
    try:
        path = path.expanduser()
        if path.is_dir():
            raise InputError("this is a folder; name a file in it")
        _check_size(path.stat().st_size)
        with path.open("rb") as file:
            data = file.read(MAX_BYTES + 1)
    except InputError:
        raise
    except FileNotFoundError:
        raise InputError("no such file") from None
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(f"cannot open the file: {getattr(error, 'strerror', None) or error}") from None
    _check_size(len(data))  # a pipe has no size until it is read
    for magic, what in _FORMATS.items():
        if data.startswith(magic):
            raise InputError(f"the file is {what}")
    return data


def _evident_encoding(data: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if data.startswith(mark):
            return encoding
    # In UTF-16 every other byte of a digit is zero.
    head = data[:4096]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def decode(data: bytes, encoding: str | None) -> tuple[list[str], bool]:
    """The lines of a text file, and whether its encoding had to be guessed."""
    encoding = encoding or _evident_encoding(data)
    guessed = False
    try:
        text = data.decode(encoding or "utf-8")
    except LookupError:
        raise InputError(f"unknown --encoding {encoding!r}; try utf-8, utf-16 or cp1252") from None
    except ValueError as error:
        if encoding:
            line = data.count(b"\n", 0, getattr(error, "start", 0)) + 1
            raise InputError(f"line {line} is not {encoding} text; pass the right --encoding") from None
        # Code pages agree on digits and separators, so a wrong guess can only garble names.
        text, guessed = data.decode("cp1252", errors="replace"), True
    if _CONTROL.search(text, 0, 65536):
        raise InputError("the file holds binary data; save it as CSV or .xlsx, or pass the right --encoding")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    if "\r" in text:  # CR CR LF is what Python's csv writer leaves in a Windows text file
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if re.match(r"\s*(<[!?]|<html|<table|\{|\[\s*[\[{])", text, re.IGNORECASE):
        raise InputError("the file holds HTML, XML or JSON, not a table; save it as CSV")
    return text.split("\n"), guessed


def is_workbook(data: bytes) -> bool:
    return data.startswith(b"PK\x03\x04")


def workbook_rows(data: bytes, wanted: int | str | None, notes: list[str]) -> list[list[str]]:
    """The sheet `wanted`, or else the first visible one that holds numbers, as rows of equal length."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError("this zip archive is not an .xlsx workbook; unpack it or save it as CSV")
            _check_size(sum(item.file_size for item in archive.infolist()), "the unpacked workbook")
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # openpyxl remarks on styles and extensions
            return _sheet_rows(data, wanted, notes)
    except InputError:
        raise
    except ImportError:
        raise InputError("reading a workbook needs openpyxl, the xlsx extra: pip install openpyxl") from None
    except Exception as error:  # openpyxl has no error class for a damaged file
        raise InputError(f"the workbook is damaged ({error}); save it again") from None


def _sheet_rows(data: bytes, wanted: int | str | None, notes: list[str]) -> list[list[str]]:
    import openpyxl  # type: ignore[import-untyped, import-not-found, unused-ignore]

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    formulas = openpyxl.load_workbook(io.BytesIO(data), read_only=True)
    for sheet in (*book.worksheets, *formulas.worksheets):
        sheet.reset_dimensions()  # some writers state a wrong size, which would cut the table short
    chosen = _likeliest(book.worksheets, notes) if wanted is None else _named(book.worksheets, wanted)
    if chosen is None:
        return []
    rows: list[list[str]] = []
    unsaved = []
    width = 0
    for i, cells in enumerate(chosen.iter_rows()):
        rows.append([_cell_text(cell.value) for cell in cells])
        width = max(width, len(cells))
        if width * len(rows) > MAX_SHEET_CELLS:
            raise InputError(f"the sheet is over the limit of {MAX_SHEET_CELLS:,} cells; save it as CSV")
        unsaved += [(i, j) for j, cell in enumerate(cells) if cell.value is None and cell.data_type == "n"]
    if unsaved:  # a formula that was never calculated must not pass for a missing value
        written = list(formulas[chosen.title].values)
        for i, j in unsaved:
            rows[i][j] = _cell_text(written[i][j])
    return [row + [""] * (width - len(row)) if any(row) else [] for row in rows]


def _likeliest(every: list[Any], notes: list[str]) -> Any:
    visible = [sheet for sheet in every if sheet.sheet_state == "visible"]
    sheets = [sheet for sheet in visible if _holds_numbers(sheet)]
    if len(sheets) > 1:
        titles = [sheet.title for sheet in sheets]
        notes.append(
            f"read sheet {quote(titles[0])}, the first of {len(titles)} that hold numbers; "
            f"give --sheet one of {listing(titles)}"
        )
    return sheets[0] if sheets else next((sheet for sheet in visible if any(map(any, sheet.values))), None)


def _named(every: list[Any], wanted: int | str) -> Any:
    """A name comes before a position, since sheets are often named after years."""
    titles = [sheet.title for sheet in every]
    for keys in [title.strip().casefold() for title in titles], [str(i + 1) for i in range(len(every))]:
        if (key := str(wanted).strip().casefold()) in keys:
            return every[keys.index(key)]
    raise InputError(f"no sheet {quote(str(wanted))}; give --sheet one of {listing(titles)}, or 1 to {len(titles)}")


def _holds_numbers(sheet: Any) -> bool:
    """Two rows are needed, since a cover sheet may give a year or a version."""
    numeric = (row for row in sheet.values if any(is_number(_cell_text(cell)) for cell in row))
    return len(list(islice(numeric, 2))) == 2


def _cell_text(value: Any) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return StoredNumber(value)
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    return "" if value is None else str(value).strip()
