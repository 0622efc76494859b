"""Finding columns by name, and choosing those that hold numbers."""

import unicodedata
from collections.abc import Iterable

import numpy as np

from ssm._core.errors import InputError
from ssm._files.reading import counted, numbers, spellings
from ssm._files.reading.shapes import distinct
from ssm._files.reading.table import Table, listing, quote


def fold(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold()


def as_list(names: object) -> list[str]:
    return [str(names)] if isinstance(names, str) or not isinstance(names, Iterable) else list(map(str, names))


def matches(names: list[str], text: str, aliases: Iterable[list[str]] = ()) -> list[int]:
    """The positions of `text` among `names`: as it is, else ignoring case and padding, else in a row of `aliases`."""
    found = [j for j, name in enumerate(names) if name == text]
    folded = fold(text)
    for row in names, [name.strip("<>") for name in names], *aliases:
        found = found or [j for j, name in enumerate(row) if name and fold(name) == folded]
    return found


def position(names: list[str], text: str, flag: str, aliases: Iterable[list[str]] = ()) -> int:
    found = matches(names, text, aliases)
    if not found:
        raise InputError(f"no column {quote(text)}; give {flag} one of {listing(names)}")
    if len(found) > 1:
        several = [names[j] for j in found]
        fix = "give one in full" if len(set(map(fold, several))) == len(several) else "give them distinct names"
        raise InputError(f"{flag} {quote(text)} matches several columns ({listing(several)}); {fix}")
    return found[0]


def by_columns(table: Table, by: str | Iterable[str] | None) -> list[int]:
    """The columns that name the series. Several may be given as "store,item"."""
    if by is None:
        return []
    given = as_list(by)
    if not given:
        raise InputError("--by needs the name of the column that tells the series apart")
    names = [name for text in given for name in ([text] if matches(table.names, text) else text.split(","))]
    return list(dict.fromkeys(position(table.names, name, "--by") for name in names))


def numeric(table: Table, reader: numbers.Numbers, taken: list[int]) -> list[int]:
    """The columns of numbers, other than those `taken`. A note names the rest, unless they say nothing."""
    free = [j for j in range(len(table.names)) if j not in taken]
    found = [j for j in free if reader.is_numeric(table, j)]
    if not found:
        raise InputError(
            f"found no column of numbers among {listing(table.names)}; "
            "name one with --column, or pass the right --delimiter"
        )
    if taken and len(found) > 1 and found[0] == 0 and _numbers_the_rows(table):
        table.notes.append("left out the first column, which has no name and numbers the rows")
        free, found = free[1:], found[1:]
    rest = sorted(set(free) - set(found))
    empty = [j for j in rest if _is_empty(table, j)]
    text = [j for j in rest if j not in empty and not _is_a_label(table, j)]
    for some, why in ([j for j in empty if not table.is_unnamed(j)], "no values"), (text, "text and not numbers"):
        if some:
            names = listing([table.names[j] for j in some])
            table.notes.append(f"left out {names}, with {why}; name the columns with --column to choose for yourself")
    return found


def _numbers_the_rows(table: Table) -> bool:
    cells = table.top(0)
    is_unnamed = bool(table.header) and (table.is_unnamed(0) or table.names[0] == "Unnamed: 0")
    return is_unnamed and (counted.counts(cells) or cells in (["0", "1"], ["1", "2"])) and not counted.are_years(cells)


def _is_empty(table: Table, j: int) -> bool:
    values = table.plain(j, ".")
    values = table.plain(j, ",") if values is None else values
    return bool(np.isnan(values).all()) if values is not None else not numbers.sample(table.texts(j))


def _is_a_label(table: Table, j: int) -> bool:
    """Whether column `j` holds no data: it has one word throughout, such as a ticker, or gives the times again."""
    some = numbers.sample(table.texts(j))
    if all(map(spellings.kind_of, some)):
        return True
    return len(set(some)) == 1 and len(distinct(table.texts(j))[1]) == 1
