"""From columns of cells to float64: missing values, decimal marks and thousands separators."""

from collections.abc import Iterable, Iterator
from functools import cached_property

import numpy as np

from ssm._files.reading import numerals
from ssm._files.reading.codes import Codes
from ssm._files.reading.numerals import Numeral, is_missing, marks
from ssm._files.reading.shapes import Alike, by_shape, distinct, text_of
from ssm._files.reading.table import StoredNumber, Table, quote

_EXACT_DIGITS = 15  # so many digits, and powers of ten up to 1e22, are exact in float64


def sample(cells: np.ndarray | list[str], words: frozenset[str] = frozenset()) -> list[str]:
    """Some hundreds of the cells that are not missing, from all along a column."""

    def present(some: Iterable[str]) -> list[str]:
        return [cell for cell in some if not is_missing(cell) and cell not in words]

    spaced = cells[:: len(cells) // 200 + 1]
    found = present(cell if isinstance(cell, str) and not cell[-1:].isspace() else text_of(cell) for cell in spaced)
    if len(found) < 20 and len(spaced) < len(cells):  # a sparse column
        found = present(cells if isinstance(cells, list) else distinct(cells)[1])
    return found[:: len(found) // 200 + 1]


def are_numbers(some: list[str]) -> bool:
    """Half is enough, so that stray text in a number column is reported and does not hide the column."""
    return bool(some) and 2 * sum(numerals.is_number(cell) or numerals.is_bound(cell) for cell in some) >= len(some)


def _has_mark(cell: str) -> bool:
    return ("." in cell or "," in cell) and not isinstance(cell, StoredNumber)


def _evidence(cells: Iterable[str]) -> str | None:
    """The decimal mark of the first cell that can be read in one way only."""
    return next((marks(cell) for cell in cells if _has_mark(cell) and len(marks(cell)) == 1), None)


class Numbers:
    """Reads the number columns of one table."""

    def __init__(self, table: Table, decimal: str | None, codes: Codes) -> None:
        self._table, self._decimal, self._codes = table, decimal, codes
        self._flags_noted = False

    def expect(self, columns: Iterable[int], texts: list[int]) -> None:
        """Have `columns` fetched as numbers if their first cells are plain, and with them `texts`."""
        mark = self._decimal or ("," if self._marks_at_top == {","} else ".")
        signs = str.maketrans("", "", "0123456789eE+-" + mark)
        plain: list[int] = []
        other = list(texts)
        for j in columns:
            cells = self._table.top(j)
            is_plain = not "".join(cells).translate(signs) or not "".join(sample(cells)).translate(signs)
            (plain if is_plain else other).append(j)
        self._table.body.expect(plain, other, mark)

    def is_numeric(self, table: Table, j: int) -> bool:
        values = self._plain(table, j)
        if values is not None:
            return not np.isnan(values).all()
        return are_numbers(sample(table.texts(j), self._codes.words))

    def read(self, table: Table, j: int) -> np.ndarray:
        """Column `j` of `table`, which is the whole table or some of its rows, with NaN where a value is missing."""
        values, percent = self._with_percent(table, j)
        if percent.any():
            _check_percent(table, j, percent, ~percent & (abs(values) > 0))
        return values

    def read_rows(self, table: Table, columns: list[int]) -> np.ndarray:
        """The same for a table with a series in each row, where one row may be in percent and the next not."""
        values, percent = map(np.column_stack, zip(*(self._with_percent(table, j) for j in columns), strict=True))
        if percent.any():
            bare = ~percent & (abs(values) > 0) & percent.any(axis=1, keepdims=True)
            for j, bad in zip(columns, bare.T, strict=True):
                table.reject(bad, j, "has no percent sign, unlike others in its row; write all in one way")
        return values

    def _with_percent(self, table: Table, j: int) -> tuple[np.ndarray, np.ndarray]:
        """The values of column `j`, and which of them have a percent sign."""
        values = self._plain(table, j)
        if values is None:
            values, percent = self._convert(table, j)
        else:
            percent = np.zeros(len(values), bool)
        if self._codes.values:
            values = np.where(np.isin(values, self._codes.values), np.nan, values)
        return values.astype(float, copy=False), percent

    @cached_property
    def _marks_at_top(self) -> set[str]:
        head = self._table.head[: max(2, 2000 // len(self._table.names))]
        return self._marks_in(column.tolist() for column in head.T)

    @cached_property
    def _marks_in_file(self) -> set[str]:
        if self._marks_at_top or self._table.delimiter == ",":
            return self._marks_at_top
        columns = range(len(self._table.names))
        self._table.body.expect([], columns)
        return self._marks_in(sample(self._table.texts(j)) for j in columns)

    def _marks_in(self, columns: Iterable[list[str]]) -> set[str]:
        found = ((_evidence(cells), cells) for cells in columns)
        return {mark for mark, cells in found if mark and are_numbers(sample(cells, self._codes.words))}

    def _plain(self, table: Table, j: int) -> np.ndarray | None:
        """The column as pandas has read it, if the first rows settle that its decimal mark was the right one."""
        mark = self._decimal or _evidence(table.top(j))
        if mark is None:
            found = self._marks_at_top | ({"."} if table.delimiter == "," else set())
            mark = found.pop() if len(found) == 1 else None
        return table.plain(j, mark)

    def _convert(self, table: Table, j: int) -> tuple[np.ndarray, np.ndarray]:
        cells = table.texts(j)
        values = np.full(len(cells), np.nan)
        if self._codes.words:
            codes, words = distinct(cells)
            cells = cells.copy()
            cells[np.array([word in self._codes.words for word in words])[codes]] = ""
        if not table.delimiter:
            stored = np.array([isinstance(cell, StoredNumber) for cell in cells], dtype=bool)
            values[stored] = cells[stored].astype(float)
            cells = np.where(stored, "", cells)
        groups = [part for group in by_shape(cells) if not is_missing(group.shape) for part in _by_first_digit(group)]
        mark = self._decimal or self._mark(table, j, groups)
        bad, percent, flagged = np.zeros((3, len(cells)), bool)
        for shape, group in groups:
            if number := numerals.numeral(shape, mark):
                values[group.rows] = _values(group, number, cells, mark)
                percent[group.rows], flagged[group.rows] = number.percent, number.flagged
            else:
                bad[group.rows] = True
        table.reject(bad, j, lambda cell: numerals.problem(cell, mark))
        table.reject(np.isinf(values), j, "is too large for float64; correct or rescale it")
        if flagged.any() and not self._flags_noted:
            self._flags_noted, i = True, int(flagged.argmax())
            cell = quote(table.cell(i, j))
            table.notes.append(f"line {table.lines[i]}: read {cell} as {values[i]:.15g}, and so all flagged values")
        return values, percent

    def _mark(self, table: Table, j: int, groups: list[tuple[str, Alike]]) -> str:
        marked = sorted((int(group.rows[0]), shape) for shape, group in groups if _has_mark(shape) and marks(shape))
        if not marked:
            return "."
        if mark := _evidence(shape for _, shape in marked):
            return mark
        i, shape = marked[0]
        found = self._marks_in_file | ({"."} if table.delimiter == "," and "." in shape else set())
        if not found and table.delimiter == ",":  # "1,234" in quotes: the rest of the file may settle it
            found = self._marks_in(sample(self._table.texts(k)) for k in range(len(table.names)))
        if len(found) == 1:
            return found.pop()
        point, comma = (number.plain for mark in ".," if (number := numerals.numeral(table.cell(i, j), mark)))
        raise table.error(i, j, f"is ambiguous; pass --decimal . to read {point} or --decimal , to read {comma}")


def _by_first_digit(group: Alike) -> Iterator[tuple[str, Alike]]:
    """A leading zero matters: 1,234 may have a thousands separator, and 0,234 may not."""
    zero = group.digits[0] == 0 if len(group.digits) else np.zeros(len(group.rows), bool)
    for shape, chosen in (group.shape, ~zero), (group.shape.replace("1", "0", 1), zero):
        if chosen.all():
            yield shape, group
        elif chosen.any():
            yield shape, Alike(group.shape, group.rows[chosen], group.digits[:, chosen])


def _values(group: Alike, number: Numeral, cells: np.ndarray, mark: str) -> np.ndarray:
    """The numbers in `group`, each the float64 that is nearest to its text."""
    plain = number.plain
    places = [k for k, character in enumerate(plain) if character.isdigit()]
    if len(places) != len(group.digits):  # digits of another script, or a dash for zero
        return np.array([one.value() for cell in cells[group.rows] if (one := numerals.numeral(text_of(cell), mark))])
    if len(places) <= _EXACT_DIGITS and "e" not in plain.lower():
        whole = group.number(0, len(group.shape)).astype(float)
        power = number.power - len(plain.partition(".")[2])
        size = whole * 10.0**power if power > 0 else whole / 10.0**-power
        return -size if plain.startswith("-") else size
    template = (f"{plain}e{number.power}" if number.power else plain).encode()
    characters = np.tile(np.frombuffer(template, np.uint8), (len(group.rows), 1))
    characters[:, places] = group.digits.T + ord("0")
    with np.errstate(over="ignore"):
        return characters.view(f"S{len(template)}")[:, 0].astype(float)


def _check_percent(table: Table, j: int, percent: np.ndarray, bare: np.ndarray) -> None:
    """Beside 5%, a bare 0.05 may be the same or a hundredth of it."""
    if percent.sum() <= bare.sum():
        table.reject(percent, j, "has a percent sign, unlike the rest of the column; write all in one way")
    else:
        table.reject(bare, j, "has no percent sign, unlike the rest of the column; write all in one way")
