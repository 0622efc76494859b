"""From lines to cells, and finding the delimiter that divides them."""

import csv
import re
from collections.abc import Iterable, Iterator

from ssm._core.errors import InputError
from ssm._files.reading import numerals
from ssm._files.reading.counted import counts
from ssm._files.reading.header import find_top
from ssm._files.reading.spellings import is_value
from ssm._files.reading.table import quote

ONE_COLUMN = "\x1f"  # a delimiter that no text file holds
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " ", "none": ONE_COLUMN}
_JUDGED = 40  # cells of each line

Row = tuple[int, list[str]]  # a line number and its cells, of which a blank line has none


class Spaced(list[str]):
    """Cells that spaces divide. Only their `line` shows where one has been left blank."""

    def __init__(self, cells: Iterable[str], line: str) -> None:
        super().__init__(cells)
        self.line = line


def ends(cells: list[str]) -> list[int]:
    """Where in its line each cell ends, if spaces divide them."""
    found = [word.end() for word in re.finditer(r"\S+", cells.line.expandtabs())] if isinstance(cells, Spaced) else []
    return found if len(found) == len(cells) else []


def split(lines: Iterable[str], delimiter: str, first: int = 1) -> Iterator[Row]:
    """The rows of `lines`, which start at line number `first`. No line is taken before it is needed."""
    taken: list[str] = []  # those of the row in hand

    def feed() -> Iterator[str]:
        for line in lines:
            taken.append(line)
            yield (line.replace("\t", " ").strip() if delimiter == " " else line) + "\n"

    try:
        for cells in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            if len(taken) > 1:
                spanned = [line.replace("\t", " ").strip() for line in taken] if delimiter == " " else taken
                _check_quotes(spanned, delimiter, len(cells))
            blank = len(cells) == 1 and not taken[0].strip()
            row = [] if blank else list(map(str.strip, cells))
            yield first, Spaced(row, taken[0]) if delimiter == " " else row
            first += len(taken)
            taken.clear()
    except csv.Error:
        raise InputError(f"line {first} has an unclosed quote or an overlong cell; correct it") from None


def _check_quotes(lines: list[str], delimiter: str, width: int) -> None:
    """A cell may span lines, but a stray quote must not swallow the rows below it."""
    next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    for line in lines[1:]:
        cells = line.split(delimiter)
        if len(cells) >= width and is_value(cells[0]):
            raise csv.Error


def _judged(line: str, delimiter: str) -> list[str]:
    """The first cells of a line. It is split alone, so that a quote which is stray under this delimiter stays on it."""
    return next(split([line[:5000]], delimiter))[1][:_JUDGED]


def detect(lines: list[str], above: int, decimal: str | None) -> str:
    """The delimiter that leaves the most digits in cells that read as numbers or dates."""
    scores, splits, headed = {}, {}, {}
    for delimiter in DELIMITERS.values():
        if delimiter != ONE_COLUMN and not any(
            delimiter in line or ("\t" in line and delimiter == " ") for line in lines
        ):
            continue
        rows = [_judged(line, delimiter) for line in lines]
        some = [row for row in rows if any(map(_is_datum, row))][-30:]
        divides = 2 * sum(len(row) > 1 for row in some) > len(some) or delimiter == ONE_COLUMN
        if delimiter == " " and 2 * sum(len(row) > 1 for row in rows[-30:]) <= sum(map(any, rows[-30:])):
            some = []  # spaces in a title or in stray text
        found = [row for row in rows if any(row)][-60:] if some else []
        digits = sum(sum(map(str.isdigit, cell)) for row in found for cell in row if _is_datum(cell))
        top = find_top(rows, delimiter) if digits else None
        splits[delimiter] = rows[top.start :] if top else []
        headed[delimiter] = top is not None and len(top.names) == len(rows[top.start]) > 1
        scores[delimiter] = (headed[delimiter] and delimiter != " ", digits, headed[delimiter], divides)
    best = max(scores, key=scores.__getitem__)
    if best not in ", " or headed[best]:
        return best
    # With no names to count, "1,5" and "1 234" are each one number or two.
    whole = [row[0] for row in splits[ONE_COLUMN] if row and not numerals.is_missing(row[0])]
    firsts = [row[0] for row in splits[best] if row]
    years = counts(firsts) and len(firsts[0]) == 4 and decimal != best
    if years or scores[ONE_COLUMN][1] < scores[best][1]:
        return best
    if decimal or not any(map(numerals.marks, whole)):
        fits = all(not decimal or decimal in numerals.marks(cell) for cell in whole)
        return ONE_COLUMN if fits else best
    example = next((cell for cell in whole if best in cell), None)
    if example is None:
        return ONE_COLUMN
    line = above + next((i for i, text in enumerate(lines, 1) if example in text), 1)
    raise InputError(
        f"line {line}: {quote(example)} may be one number or several; pass --delimiter none (or --decimal) "
        f"for one column, or --delimiter {'comma' if best == ',' else 'space'} for several"
    )


def _is_datum(cell: str) -> bool:
    return is_value(cell) or numerals.is_number(cell)
