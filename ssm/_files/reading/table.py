"""A file's cells, before they are read as numbers or times."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ssm._core.errors import InputError
from ssm._files.reading.shapes import text_of


class StoredNumber(str):
    """A workbook's number cell, which means the same whatever the decimal mark of the text cells."""


def quote(text: str) -> str:
    """`text` as a message shows it."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: list[str]) -> str:
    """`names` as a message shows them. They are given whole, since the user may have to type one."""
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return ", ".join(repr(name[:200]) for name in names[:20]) + more


def argument(text: str) -> str:
    """`text` as it is typed after a flag."""
    plain = text and all(character.isalnum() or character in "_-.,+" for character in text)
    return text if plain else repr(text)


class Body:
    """The rows of data, all held as strings. A long file has a subclass that fetches only what is needed."""

    def __init__(self, cells: np.ndarray, lines: np.ndarray, empty: list[int]) -> None:
        self._cells, self._lines, self._empty = cells, lines, empty

    def expect(self, numbers: Iterable[int], texts: Iterable[int], mark: str = ".") -> None:
        """Say which columns will be asked for, so that one pass over a long file can fetch them all."""

    def forget(self, columns: Iterable[int]) -> None:
        """Say which columns have been read. Only a message may need them again."""

    def texts(self, j: int) -> np.ndarray:
        """Column `j` as strings or as UTF-8 bytes."""
        return self._cells[:, j]

    def plain(self, j: int, mark: str | None) -> np.ndarray | None:
        """Column `j`, if it is known to hold only whole numbers (as int64), or plain ones with this decimal mark."""
        return None

    def lines(self) -> np.ndarray:
        """Where each row is in the file."""
        return self._lines

    def empty(self) -> list[int]:
        """The rows of bare delimiters."""
        return self._empty


@dataclass(frozen=True)
class Table:
    names: list[str]
    head: np.ndarray  # the first rows as trimmed strings, on which the columns are judged
    body: Body
    delimiter: str  # empty for a workbook
    notes: list[str]  # become warnings if the read succeeds
    header: int = 0  # the line of the names, or 0
    first: int = 0  # the line at which the data starts
    aliases: list[list[str]] = field(default_factory=list)  # further rows of the heading
    rows: np.ndarray | None = None  # those of the body that are kept, if not all
    faults: dict[int, InputError] | None = None  # by line, if a faulty cell is not to stop the reading

    def take(self, rows: np.ndarray) -> "Table":
        """The rows at these positions."""
        return replace(self, rows=rows if self.rows is None else self.rows[rows])

    def _kept(self, values: np.ndarray) -> np.ndarray:
        return values if self.rows is None else values[self.rows]

    @cached_property
    def lines(self) -> np.ndarray:
        return self._kept(self.body.lines())

    def texts(self, j: int) -> np.ndarray:
        return self._kept(self.body.texts(j))

    def plain(self, j: int, mark: str | None) -> np.ndarray | None:
        values = self.body.plain(j, mark)
        return None if values is None else self._kept(values)

    def top(self, j: int) -> list[str]:
        """The first cells of column `j`."""
        return self.head[:, j].tolist()

    def cell(self, i: int, j: int) -> str:
        return text_of(self.body.texts(j)[i if self.rows is None else self.rows[i]])

    def is_unnamed(self, j: int) -> bool:
        return self.names[j] == str(j + 1)

    def error(self, i: int, j: int, problem: str) -> InputError:
        """An error about one cell. `problem` continues a sentence that starts with its value."""
        cell = quote(self.cell(i, j)) if self.cell(i, j) else "an empty cell"
        return InputError(f"line {self.lines[i]}, column {quote(self.names[j])}: {cell} {problem}")

    def reject(self, bad: np.ndarray, j: int, problem: str | Callable[[str], str]) -> None:
        """Raise an error for the first cell of column `j` where `bad` is true, or record one for each."""
        for i in np.flatnonzero(bad):
            error = self.error(int(i), j, problem if isinstance(problem, str) else problem(self.cell(int(i), j)))
            if self.faults is None:
                raise error
            self.faults.setdefault(int(self.lines[i]), error)
