"""Telling titles, column names and data apart at the top of a file."""

import re
from collections import Counter
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from itertools import islice, takewhile

from ssm._files.reading import counted, heading, numerals, spellings
from ssm._files.reading.spellings import is_time_name, is_value

_JUDGED_COLUMNS = 40
_MARKED = re.compile(r"[<>~(]\s*[\d.,+-]+\)?|[\d.,+-]+\s*[^\d\s.,]{1,2}")  # such as <0.1 and 1.2*


@dataclass(frozen=True)
class Top:
    start: int  # the first row of data
    header: int | None  # the row of names
    names: list[str]
    aliases: list[list[str]] = field(default_factory=list)  # further rows of names


def _filled(row: list[str]) -> int:
    return sum(map(bool, row))


def _value_columns(rows: list[list[str]]) -> list[int]:
    """The columns of numbers or dates, the likeliest time column first."""
    body = list(islice((row for row in reversed(rows) if any(map(_is_datum, row))), 60))[::-1]
    usual = Counter(map(len, body)).most_common(1)
    while body and len(body[-1]) != usual[0][0] and 4 * sum(map(_is_datum, body[-1])) < len(body[-1]):
        body.pop()  # a note at the foot that holds a number
    body = body[len(body) // 2 :]  # well below any titles
    found = {}
    for j in range(max(map(len, body), default=0)):
        cells = [row[j] for row in body if j < len(row) and not numerals.is_missing(row[j])]
        if cells and 2 * sum(map(_is_datum, cells)) >= len(cells):
            found[j] = spellings.kind_of(cells[-1]) is None
        if len(found) == _JUDGED_COLUMNS:
            break
    return sorted(found, key=found.__getitem__)


def _is_datum(cell: str) -> bool:
    return numerals.is_number(cell) or is_value(cell)


def time_column(rows: list[list[str]]) -> int | None:
    """The column that holds dates, years or the like in these rows of data, if one plainly does."""
    columns = _value_columns(rows)
    if not columns or max(map(len, rows)) == 1:
        return None
    j = columns[0]
    usual = Counter(len(row) for row in rows if len(row) > j and is_value(row[j])).most_common(1)
    cells = [row[j] for row in rows if len(row) > j and is_value(row[j]) and 2 * len(row) > usual[0][0]]
    first = list(takewhile(lambda cell: len(cell) > 4, cells[:12]))  # A table of years may follow one of months.
    first = first if len(first) > 2 else cells[:12]
    if cells and (spellings.kind_of(cells[-1]) or counted.are_years(cells) or counted.kind_of(first, "", True)):
        return j
    return None


def find_top(rows: list[list[str]], delimiter: str, lines: list[str] | None = None) -> Top | None:
    """Where the names and the data are in the first `rows` of a file. None if they hold no values.

    `lines` are the same rows as they were written.
    """
    columns = _value_columns(rows)
    if not columns:
        return None
    key, single = columns[0], max(map(len, rows)) == 1
    timed = time_column(rows) == key
    keyed = [i for i, row in enumerate(rows) if len(row) > key and is_value(row[key])]
    keyed = keyed or [i for i, row in enumerate(rows) if len(row) > key and _is_datum(row[key])]
    if delimiter == " ":  # Prose holds numbers too, and so does a line that gives the first and the last year.
        usual = Counter(len(rows[i]) for i in keyed).most_common(1)[0][0]
        keyed = [i for i in keyed if 2 * len(rows[i]) > usual and not rows[i][0].startswith("#")] or keyed
    # Names can be numbers, as in "3,6,year".
    if any(j < len(rows[keyed[0]]) and is_time_name(rows[keyed[0]][j]) for j in columns):
        keyed = keyed[1:] or keyed
    # A year or a date alone on its line may be a title.
    start = next((i for i in keyed if _filled(rows[i]) > 1), keyed[0])
    above = [i for i in range(start) if any(rows[i])]
    if delimiter == " " and len(above) == 1 and len(rows[start]) > 4 and _is_a_span(rows[above[0]]):
        return Top(start, None, [])
    while above and not (timed and _is_labelled(rows, above, key)) and _is_data(rows, above, columns, single):
        start = above.pop()
    if not above:
        return Top(start, None, [])

    width = len(rows[start])
    header = above[-1]
    if timed and (top := _from_properties(rows, start, header, key)):
        return top
    if delimiter == " " and lines and (top := _from_alignment(rows, lines, start, header)):
        return top
    if not single:  # names can have units below them and group names above them
        block = [i for i in above[-3:] if all(map(any, rows[i:header])) and len(rows[i]) == len(rows[header])]
        header = max(block, key=lambda i: (_rank(rows[i], key), i))
    names = _names(rows[header], rows[start:], delimiter)
    if rows[header][0].startswith("#") and len(names) != width:
        return Top(start, None, [])  # only a comment
    if width > 1 and not any(names[1:]) and any(any(row[1:]) for row in rows[start:]):
        return Top(header if _MARKED.fullmatch(names[0]) else start, None, [])  # faulty data, or only a title
    return Top(start, header, names)


def _is_a_span(row: list[str]) -> bool:
    """Whether `row` only gives the first and the last year of the data."""
    return len(row) == 2 and counted.are_years(row)


def _is_labelled(rows: list[list[str]], above: list[int], key: int) -> bool:
    """Whether the last row in `above` has a word in place of a time, and stands below names."""
    row = rows[above[-1]]
    return len(above) > 1 and len(row) > key and heading.is_label(row[key]) and len(rows[above[-2]]) > 1


def _from_properties(rows: list[list[str]], start: int, last: int, key: int) -> Top | None:
    """A heading that ends in units, codes or notes, each row with its label in the time column `key`."""
    width = len(rows[start])
    places: list[int] = []
    for i in range(last, -2, -1):
        if i >= 0 and any(rows[i]) and 1 < len(rows[i]) <= width + 1:
            places.insert(0, i)
            continue
        block = [(rows[k] + [""] * width)[:width] for k in places]
        labelled = [[row[key], *row[:key], *row[key + 1 :]] for row in block]
        chosen = heading.names_row(labelled) if block else None
        if chosen is not None and len(rows[places[chosen]]) >= width:
            time, *names = heading.names_from(labelled, chosen)
            return Top(start, places[chosen], [*names[:key], time, *names[key:]], block)
        if i < 0 or any(rows[i]):  # The search goes on above a blank line, but not above a title.
            break
    return None


def _from_alignment(rows: list[list[str]], lines: list[str], start: int, last: int) -> Top | None:
    """Names with spaces in them, or with none over some columns, which only their places can assign."""
    words = [word for word in rows[last] if word != "#"]
    if last and len(words) < len(rows[last - 1]) == len(rows[start]):  # units, under some of the names
        pair = heading.aligned(lines[last - 1 : last + 1], lines[start : start + 30])
        if len(pair) == 2 and pair[0] == rows[last - 1]:
            return Top(start, last - 1, pair[0])
    is_spaced = "  " in lines[last].lstrip("# ") and re.search(r"[^\s#] \S", lines[last])
    if len(words) == len(rows[start]) and not (is_spaced and lines[last].startswith("#")):
        return None
    above = [line for line in lines[max(last - 2, 0) : last + 1] if line.startswith("#")]
    block = heading.aligned(above if lines[last].startswith("#") else [lines[last]], lines[start : start + 30])
    if not block or len(block[0]) != len(rows[start]):
        return None
    if block[-1] == [*words, ""] and time_column(rows[start:]) == 0 and not spellings.hints_at_time(words[0]):
        return None  # The names are all there, but stand a column too far to the left.
    return Top(start, last, [" ".join(cells).strip() for cells in zip(*block, strict=True)], block)


def named_top(rows: list[list[str]], delimiter: str) -> Top | None:
    """The same, given that the first row holds the names."""
    found = find_top([["name"] * len(rows[0]), *rows[1:]], delimiter)
    return found and Top(found.start, 0, _names(rows[0], rows[found.start :], delimiter))


def unnamed_top(rows: list[list[str]], delimiter: str) -> Top | None:
    """The same, given that there are no names: above the numbers, only a comment or a title is skipped."""
    found = find_top(rows, delimiter)
    if found is None:
        return None
    least = min(len(rows[found.start]), 2)  # A title fills one cell of several.
    data = (i for i, row in enumerate(rows[: found.start]) if _filled(row) >= least and not row[0].startswith("#"))
    return Top(next(data, found.start), None, [])


def _names(row: list[str], data: list[list[str]], delimiter: str) -> list[str]:
    names, width = list(row), len(data[0])
    if names[0].startswith("#"):  # NumPy writes the names as a comment
        if delimiter == " " and names[0] == "#" and (len(names) != width or not _has_row_numbers(data)):
            del names[0]
        else:
            names[0] = names[0].lstrip("# ") or "#"
    elif delimiter != "," and len(names) == width - 1 and _has_row_numbers(data):
        names.insert(0, "")  # R gives its row numbers no name
    elif delimiter == " " and len(names) == width - 1 and time_column(data) == 0 and not is_time_name(names[0]):
        names.insert(0, "")
    return names


def doubtful_row(rows: list[list[str]], top: Top) -> int | None:
    """The row at the top that could as well be data as names, if there is one."""
    columns = _value_columns(rows)
    if top.header is not None:
        names = [top.names[j] for j in columns if j < len(top.names)]
        if all(re.match(r"[<>~(+-]*\.?\d", name) for name in names) and not all(map(is_value, names)):
            return top.header
    first, *rest = (row for row in rows[top.start :] if any(row))
    filled = [j for j in columns if j < len(first) and first[j]]
    apart = (_stands_apart(first[j], (row[j] for row in rest if j < len(row)), top.header is not None) for j in filled)
    return top.start if filled and all(apart) else None


def _stands_apart(cell: str, column: Iterable[str], named: bool) -> bool:
    """Whether `cell` is a whole number, such as a year or a maturity, that is unlike the values below it."""
    if not cell.isdecimal():
        return False
    below = list(filter(is_value, column))
    decimals = _mostly_decimals(below[:10])
    if decimals and not named:
        return True
    if len(below) < 2 or not (1900 <= float(cell) <= 2100 or (decimals and len(below) > 2)):
        return False
    far = []
    for comma in ".", "":  # It may mark decimals or thousands.
        with suppress(ValueError):
            values = [float(text.replace(",", comma)) for text in below]
            far.append(max(min(values) - float(cell), float(cell) - max(values)) > 10 * (max(values) - min(values)))
    return bool(far) and all(far)


def _mostly_decimals(cells: list[str]) -> bool:
    return 2 * sum(bool(re.search(r"[.,]\d", cell)) for cell in cells) > len(cells)


def _is_data(rows: list[list[str]], above: list[int], columns: list[int], single: bool) -> bool:
    """Whether the last row in `above` is data, perhaps faulty, which must not be skipped as a heading."""
    row = rows[above[-1]]
    if len(above) == 1 and len(row) > 1 and row == ["", *map(str, range(len(row) - 1))]:
        return False  # the names pandas gives by default
    if len(above) > 1 and len(row) > 1 and all(cell.startswith("---") for cell in row if cell):
        return False  # a rule below the names
    cells = [row[j] for j in columns if j < len(row)]
    is_below_names = len(above) > 1 and len(rows[above[-2]]) == len(row) and not (single and " " in rows[above[-2]][0])
    if is_below_names and any(map(numerals.is_number, cells)) and all(map(_is_datum, cells)):
        return True  # such as (1.5) or 3M, which would be names in the first row
    if any(cells) and all(is_value(cell) or numerals.is_missing(cell) for cell in cells):
        return True
    if len(above) == 1 or above[-2] != above[-1] - 1:
        return False
    before = rows[above[-2]]
    if single:  # two lines of text are a title and a name only if the first reads like a title
        return not re.search(r"[ #:]", before[0]) or bool(re.search(r"\b\d", row[0]))
    is_named = len(row) > columns[0] and is_time_name(row[columns[0]])
    return not is_named and any(map(is_value, cells)) and _filled(before) >= max(2, _filled(row) - 1)


def _rank(row: list[str], key: int) -> tuple[int, bool]:
    """How much `row` looks like names: distinct, not in brackets as units are, and one names a time."""
    distinct = {cell for cell in row if cell and cell[0] not in "(["}
    return len(distinct), len(row) > key and is_time_name(row[key])


def _has_row_numbers(rows: list[list[str]]) -> bool:
    return rows[0][0] in ("0", "1") and counted.counts([row[0] for row in rows if row])
