"""A file's cells as text, before they are read as numbers or times."""

from dataclasses import dataclass, field, replace

import numpy as np

from ssm._core.errors import InputError


class StoredNumber(str):
    """A workbook's number cell, which means the same whatever the decimal mark of the text cells."""


def quote(text: str) -> str:
    """`text` as a message shows it."""
    return repr(text if len(text) <= 40 else text[:37] + "...")


def listing(names: list[str]) -> str:
    """`names` as a message shows them."""
    more = f" and {len(names) - 20} more" if len(names) > 20 else ""
    return ", ".join(map(quote, names[:20])) + more


@dataclass(frozen=True)
class Table:
    names: list[str]
    cells: np.ndarray  # trimmed strings, one row for each row of data
    lines: np.ndarray  # where each row is in the file
    delimiter: str
    notes: list[str] = field(default_factory=list)  # become warnings if the read succeeds

    def take(self, rows: np.ndarray | slice) -> "Table":
        return replace(self, cells=self.cells[rows], lines=self.lines[rows])

    def column(self, j: int) -> list[str]:
        return self.cells[:, j].tolist()

    def error(self, i: int, j: int, problem: str) -> InputError:
        """An error about one cell. `problem` continues a sentence that starts with its value."""
        cell = quote(self.cells[i, j]) if self.cells[i, j] else "an empty cell"
        return InputError(f"line {self.lines[i]}, column {quote(self.names[j])}: {cell} {problem}")
