"""From lines to a table: the delimiter, and which rows are data."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, dropwhile, islice

import numpy as np

from ssm._core.errors import InputError
from ssm._files.reading import numbers
from ssm._files.reading.header import HEAD_ROWS, doubtful_row, find_top, is_value, named_top, unnamed_top
from ssm._files.reading.table import Table, quote
from ssm._files.reading.timeline import counts

ONE_COLUMN = "\x1f"  # a delimiter that no text file holds
DELIMITERS = {"tab": "\t", "semicolon": ";", "pipe": "|", "comma": ",", "space": " ", "none": ONE_COLUMN}
_TOTAL = re.compile(r"(grand )?(totals?|sum|mean|average):?", re.IGNORECASE)

NO_HEADER = 0  # in place of the line number of the names
Row = tuple[int, list[str]]  # a line number and its cells, of which a blank line has none


def from_text(
    lines: list[str], delimiter: str | None, decimal: str | None, header: int | None, notes: list[str]
) -> Table:
    while lines and (not lines[-1].strip() or lines[-1].startswith("```")):
        lines.pop()
    if lines and (declared := re.fullmatch(r'"?sep=([^"])"?\s*', lines[0], re.IGNORECASE)):
        delimiter, lines[0] = delimiter or declared[1], ""
    if lines and lines[0].startswith("```"):
        lines[0] = ""
    above = min(header - 1, len(lines)) if header else 0
    lines[:above] = [""] * above  # A stray quote in a title must do no harm.
    delimiter = delimiter or _detect(lines[above : above + HEAD_ROWS], above, decimal)
    return from_rows(_split(lines, delimiter), delimiter, header, notes)


def _split(lines: list[str], delimiter: str) -> Iterator[Row]:
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=delimiter, skipinitialspace=True)
    done = 0
    try:
        for cells in reader:
            if reader.line_num > done + 1:
                _check_quotes(lines[done : reader.line_num], delimiter, len(cells))
            blank = len(cells) == 1 and not lines[done].strip()
            yield done + 1, [] if blank else list(map(str.strip, cells))
            done = reader.line_num
    except csv.Error:
        raise InputError(f"line {done + 1} has an unclosed quote or an overlong cell; correct it") from None


def _check_quotes(lines: list[str], delimiter: str, width: int) -> None:
    """A cell may span lines, but a stray quote must not swallow the rows below it."""
    next(csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True))
    for line in lines[1:]:
        cells = line.split(delimiter)
        if len(cells) >= width and is_value(cells[0]):
            raise csv.Error


def _detect(lines: list[str], above: int, decimal: str | None) -> str:
    """The delimiter that leaves the most digits in cells that read as numbers or dates."""
    scores, splits, headed = {}, {}, {}
    for delimiter in DELIMITERS.values():
        # Line by line, so that a quote which is stray under the wrong delimiter stays on its line.
        rows = [cells for line in lines for _, cells in _split([line[:5000]], delimiter)]
        some = [row for row in rows if any(row)][-30:]
        divides = 2 * sum(len(row) > 1 for row in some) > len(some) or delimiter == ONE_COLUMN
        if delimiter == " " and not divides:  # spaces in a title or in stray text
            some = []
        digits = sum(sum(map(str.isdigit, cell)) for row in some for cell in row if is_value(cell))
        top = find_top(rows, delimiter) if digits else None
        splits[delimiter] = rows[top.start :] if top else []
        headed[delimiter] = top is not None and len(top.names) == len(rows[top.start]) > 1
        scores[delimiter] = (headed[delimiter] and delimiter != " ", digits, headed[delimiter], divides)
    best = max(scores, key=scores.__getitem__)
    if best not in ", " or headed[best]:
        return best
    # With no names to count, "1,5" and "1 234" are each one number or two.
    whole = [row[0] for row in splits[ONE_COLUMN] if row and not numbers.is_missing(row[0])]
    firsts = [row[0] for row in splits[best] if row]
    years = counts(firsts) and len(firsts[0]) == 4 and decimal != best
    if years or scores[ONE_COLUMN][1] < scores[best][1]:
        return best
    if decimal or not any(map(numbers.marks, whole)):
        fits = all(not decimal or decimal in numbers.marks(cell) for cell in whole)
        return ONE_COLUMN if fits else best
    example = next((cell for cell in whole if best in cell), None)
    if example is None:
        return ONE_COLUMN
    line = above + next((i for i, text in enumerate(lines, 1) if example in text), 1)
    raise InputError(
        f"line {line}: {quote(example)} may be one number or several; pass --delimiter none (or --decimal) "
        f"for one column, or --delimiter {'comma' if best == ',' else 'space'} for several"
    )


def from_rows(rows: Iterable[Row], delimiter: str, header: int | None, notes: list[str]) -> Table:
    """`header` is the line of the names, `NO_HEADER`, or None to look for it."""
    rows = dropwhile(lambda row: row[0] < (header or 0), rows)
    head = list(islice(rows, HEAD_ROWS))
    if header and not (head and head[0][0] == header and any(head[0][1])):
        raise InputError(f"line {header} is blank or past the end; give --header the line of the column names")
    find = find_top if header is None else named_top if header else unnamed_top
    if not any(any(cells) for _, cells in head):
        raise InputError("the file is empty" if len(head) < HEAD_ROWS else "the top of the file is blank")
    top = find([cells for _, cells in head], delimiter)
    if top is None and len(head) == HEAD_ROWS:  # a long run of missing values
        head += rows
        valued = (cells for _, cells in head[HEAD_ROWS:] if any(map(is_value, cells)))
        top = find([*(cells for _, cells in head[:HEAD_ROWS]), *islice(valued, 30)], delimiter)
    if top is None:
        raise InputError("found no rows of numbers; if the file has some, pass --delimiter, --encoding or --header")
    start = min(top.start, HEAD_ROWS)
    if header is None and top.start < HEAD_ROWS:
        row = doubtful_row([cells for _, cells in head[:HEAD_ROWS]], top)
        if row is not None:
            notes.append(_doubt(*head[row], row == top.header, None if top.header is None else head[top.header][0]))
    if top.header is None:
        lengths = Counter(len(cells) for _, cells in head[start:] if cells)
        names = [""] * lengths.most_common(1)[0][0]
        used = (j + 1 for _, cells in head[start:] for j, cell in enumerate(cells[: len(names)]) if cell)
        least = max(used, default=1)
    else:
        names = top.names
        least = max((j + 1 for j, name in enumerate(names) if name), default=1)
        for line, cells in head[top.header + 1 : start]:
            if any(cells):
                notes.append(f"line {line}: skipped {quote(' '.join(cells))} as part of the header")
        while start > top.header + 1 and not any(head[start - 1][1]):
            start -= 1  # these may be missing values
    cells_array, lines = _collect(chain(head[start:], rows), least, len(names), notes)
    names = [" ".join(name.split()) or str(j) for j, name in enumerate(names, 1)]
    return Table(names, cells_array, lines, delimiter, notes)


def _doubt(line: int, cells: list[str], as_names: bool, header: int | None) -> str:
    read = f"line {line}: read {quote(' '.join(cells))} as"
    if as_names:
        return f"{read} column names; pass --header {line} if that is right, or --header none if it is data"
    return f"{read} data; pass --header {header or 'none'} if that is right, or --header {line} if it names the columns"


def _collect(rows: Iterable[Row], least: int, width: int, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """The data as an array `width` cells wide. Each row needs `least` cells."""
    flat: list[str] = []  # a million small lists would keep the garbage collector busy
    lines: list[int] = []
    blank: list[int] = []
    footer: list[Row] = []
    for line, cells in rows:
        if len(cells) != width or footer or cells[0] == "#":
            if not cells and width == 1:
                blank.append(line)
            elif not any(cells) or re.match(r"#( |$)", cells[0]):
                continue
            elif len(cells) < least and not any(map(is_value, cells)) and cells[0][:1].isalpha():
                footer.append((line, cells))
                continue
            elif footer or len(cells) < least or any(cells[width:]):
                raise _ragged(*(footer[0] if footer else (line, cells)), width)
            cells = (cells + [""] * width)[:width]
        flat += cells
        lines.append(line)
    if footer:
        notes.append(f"line {footer[0][0]}: skipped {quote(' '.join(footer[0][1]))} as a note below the data")
    if blank:
        notes.append(
            f"line {blank[0]}: read a blank line as a missing value ({len(blank)} in all); "
            "write NA there, or remove the line if it is not one"
        )
    if not any(flat):
        raise InputError("found no rows of numbers; if the file has some, pass --delimiter")
    if total := next(filter(_TOTAL.fullmatch, flat[-width:][:1]), None):
        raise InputError(f"line {lines[-1]}: {quote(total)} starts a summary, not data; remove the row")
    return np.array(flat, dtype=object).reshape(-1, width), np.array(lines)


def _ragged(line: int, cells: list[str], width: int) -> InputError:
    fix = "quote any value that holds the delimiter" if len(cells) > width else "write NA for a missing value"
    return InputError(
        f"line {line} has {len(cells)} cell{'s' * (len(cells) != 1)} where the table has {width} "
        f"({quote(' | '.join(cells))}); {fix}, or pass the right --delimiter or --header"
    )
