"""Names that take more than one line: blocks of properties, and words set above their columns."""

import re

from ssm._files.reading import spellings
from ssm._files.reading.numerals import is_missing

_PROPERTY = re.compile(
    r":$|\b(units?|preunit|multiplier|decimals|notes?|comments?|source|release|updated?|frequency|transform"
    r"|einheit|dimension|dezimalstellen|bemerkung|quelle|stand vom)\b",
    re.IGNORECASE,
)


def is_label(cell: str) -> bool:
    """Whether `cell`, which stands where a time should, is a word such as "Decimals" and not a faulty time."""
    return not is_missing(cell) and not any(map(str.isdigit, cell)) and cell.lower() not in spellings.MONTHS


def _gives_a_property(row: list[str]) -> bool:
    """Whether `row` says something of each series, such as its unit, and so does not name it."""
    cells = [cell for cell in row[1:] if cell]
    if all(spellings.is_value(cell.split()[0]) for cell in cells):
        return True
    return bool(_PROPERTY.search(row[0])) and not row[0].lower().endswith(" date")  # "Release date" may head the times


def names_row(block: list[list[str]]) -> int | None:
    """Which row names the series in a heading with a label in each row, if the last row does not."""
    last = block[-1]
    if len(block) < 2 or not _gives_a_property(last) or (spellings.is_time_name(last[0]) and any(last[1:])):
        return None
    rows = [i for i, row in enumerate(block) if not _gives_a_property(row)]
    timed = [i for i in rows if spellings.is_time_name(block[i][0])]
    if timed:
        return timed[-1]
    return max(rows, key=lambda i: (len(set(filter(None, block[i][1:]))), -i), default=None)


def names_from(block: list[list[str]], chosen: int) -> list[str]:
    """The names in row `chosen`. Where they repeat, a row that tells them apart is added: "Close AAPL"."""
    names = block[chosen][1:]
    for row in block:
        if len(set(filter(None, names))) < sum(map(bool, names)) and not _gives_a_property(row):
            joined = [f"{name} {cell}".strip() for name, cell in zip(names, row[1:], strict=True)]
            names = joined if len(set(joined)) > len(set(names)) else names
    # The first cells label the rows of the heading, unless one of them names the time.
    labels = [row[0] for row in block if spellings.is_time_name(row[0])]
    own = block[chosen][0]
    return [labels[-1] if labels else "time" if own.lower() == "title" else own, *names]


def aligned(above: list[str], data: list[str]) -> list[list[str]]:
    """The words of the lines `above`, each given to the column of `data` that it stands over.

    Only the lines whose words keep to their columns count, from the last upwards.
    """
    spans = [[found.span() for found in re.finditer(r"\S+", line.expandtabs())] for line in data]
    same = [row for row in spans if len(row) == len(spans[0])]
    columns = [(min(start for start, _ in one), max(end for _, end in one)) for one in zip(*same, strict=True)]
    rows: list[list[str]] = []
    for line in reversed(above):
        row = [""] * len(columns)
        for phrase in re.finditer(r"\S+( \S+)*", re.sub("^#", " ", line.expandtabs())):
            under = [j for j, (start, end) in enumerate(columns) if start < phrase.end() and phrase.start() < end]
            if len(under) != 1 or row[under[0]]:
                return rows
            row[under[0]] = phrase[0]
        if sum(map(bool, row)) < 2:
            return rows
        rows.insert(0, row)
    return rows
