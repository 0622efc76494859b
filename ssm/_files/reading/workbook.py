"""From an .xlsx workbook to the rows of one sheet."""

import datetime
import io
import warnings
import zipfile
from itertools import islice
from typing import Any

from ssm._core.errors import InputError
from ssm._files.reading.numerals import is_number
from ssm._files.reading.source import check_size
from ssm._files.reading.table import StoredNumber, listing, quote

MAX_SHEET_CELLS = 20_000_000


def rows(data: bytes, wanted: int | str | None, notes: list[str]) -> list[list[str]]:
    """The sheet `wanted`, or else the first visible one that holds numbers, as rows of equal length."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            if "xl/workbook.xml" not in archive.namelist():
                raise InputError("this zip archive is not an .xlsx workbook; unpack it or save it as CSV")
            check_size(sum(item.file_size for item in archive.infolist()), "the unpacked workbook")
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
