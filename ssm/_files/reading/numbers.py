"""From cells to float64: missing values, decimal marks and thousands separators."""

import re

import numpy as np

from ssm._files.reading.table import StoredNumber, Table

_MISSING_WORDS = ("na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "missing")
_MISSING = frozenset((*_MISSING_WORDS, "", ".", "..", "...", "-", "--", "\u2013", "\u2014", "?", ":"))

# Unicode normalisation would be shorter, but it turns a footnote's superscript into a digit.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {
    0x2212: ord("-"),
    0x2013: ord("-"),
    0x2019: ord("'"),
    **dict.fromkeys((0xA0, 0x2009, 0x202F), ord(" ")),
}
_CURRENCY = re.compile("^([+-]?)[$€£¥] ?| ?[$€£¥]$")


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}
_NOT_PLAIN = re.compile(r"[^0-9eE+\-.]")
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)


def is_missing(cell: str) -> bool:
    return cell.lower() in _MISSING


def _tidy(cell: str) -> str:
    if cell.isascii() and "$" not in cell:
        return cell
    return _CURRENCY.sub(r"\1", cell.translate(_TO_ASCII))


def marks(cell: str) -> str:
    """The decimal marks with which `cell` is a number: "", ".", "," or ".,"."""
    cell = _tidy(cell)
    return "".join(mark for mark, grammar in _GRAMMAR.items() if grammar.fullmatch(cell))


def is_number(cell: str) -> bool:
    """Whether `cell` is meant as a number, even one that `parse` refuses."""
    return bool(marks(cell.rstrip("% ")) or _INFINITY.fullmatch(cell))


def sample(cells: list[str]) -> list[str]:
    """Some hundreds of the cells that are not missing, from all along a column."""
    present = [cell for cell in cells[:: len(cells) // 200 + 1] if not is_missing(cell)]
    if len(present) < 20:  # a sparse column
        present = [cell for cell in cells if not is_missing(cell)]
    return present[:: len(present) // 200 + 1]


def is_numeric(cells: list[str]) -> bool:
    """Half is enough, so that stray text in a number column is reported and does not hide the column."""
    some = sample(cells)
    return bool(some) and 2 * sum(map(is_number, some)) >= len(some)


def _evidence(cells: list[str]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    for cell in cells:
        if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber) and len(marks(cell)) == 1:
            return marks(cell)
    return None


def _decimal_mark(table: Table, j: int) -> str:
    cells = table.column(j)
    if mark := _evidence(cells):
        return mark
    in_doubt = (
        i
        for i, cell in enumerate(cells)
        if ("." in cell or "," in cell) and not isinstance(cell, StoredNumber) and marks(cell)
    )
    if (i := next(in_doubt, None)) is None:
        return "."
    columns = map(table.column, range(len(table.names)))
    found = {mark for other in columns if is_numeric(other) and (mark := _evidence(sample(other)))}
    if table.delimiter == "," and "." in cells[i]:
        found.add(".")
    if len(found) == 1:
        return found.pop()
    point, comma = (_tidy(cells[i]).translate(_TO_PLAIN[mark]) for mark in ".,")
    raise table.error(i, j, f"is ambiguous; pass --decimal . to read {point} or --decimal , to read {comma}")


def _problem(cell: str, mark: str) -> str:
    if marks(cell):
        return f"is not a number with the decimal mark {mark!r}; correct it or pass --decimal {marks(cell)}"
    if _INFINITY.fullmatch(cell):
        return "is infinite; correct it, or write NA for a missing value"
    if is_number(cell):
        return "has a percent sign; save the column as plain numbers"
    if cell.startswith("="):
        return "is a formula with no saved result; open the file in a spreadsheet and save it"
    return "is not a number; correct it, or write NA for a missing value"


def _parse_plain(cells: list[str]) -> np.ndarray | None:
    """The common case, with no pattern to match for each cell."""
    if _NOT_PLAIN.search("".join(cells)):  # float() also takes "1_0" and "infinity"
        return None
    try:
        return np.array([float(cell) if cell else np.nan for cell in cells])
    except ValueError:
        return None


def parse(table: Table, j: int, decimal: str | None) -> np.ndarray:
    """Column `j` as float64, with NaN where a value is missing."""
    cells = table.column(j)
    mark = decimal or _decimal_mark(table, j)
    values = _parse_plain(cells) if mark == "." else None
    if values is None:
        values = np.full(len(cells), np.nan)
        for i, cell in enumerate(cells):
            if isinstance(cell, StoredNumber):
                values[i] = float(cell)
            elif _GRAMMAR[mark].fullmatch(text := _tidy(cell)):
                values[i] = float(text.translate(_TO_PLAIN[mark]))
            elif not is_missing(cell):
                raise table.error(i, j, _problem(cell, mark))
    if (overflow := np.isinf(values)).any():
        raise table.error(int(overflow.argmax()), j, "is too large for float64; correct or rescale it")
    return values
