"""Reading a column of text without visiting each cell.

The shape of a cell is its text with every digit written as 1, so "2024-01-31" has the shape "1111-11-11". A million
cells have few shapes. A pattern is matched once for each shape, and the digits are then read by array arithmetic.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

_ONES = bytes.maketrans(b"0123456789", b"1111111111")
_CHUNK = 65_536  # rows at a time, which stay in the cache and whose shapes can be numbered in 16 bits
_LONGEST = 400  # bytes; no number or time is longer


def shape_of(cell: str) -> str:
    return cell.encode(errors="replace").translate(_ONES).decode()


def text_of(cell: bytes | str) -> str:
    """One element of a column, which holds either strings or their UTF-8 bytes."""
    return (cell.decode(errors="replace") if isinstance(cell, bytes) else cell).strip()


@dataclass(frozen=True)
class Alike:
    """Cells of one shape."""

    shape: str
    rows: np.ndarray  # their positions in the column
    digits: np.ndarray  # (digits in the shape, cells), each from 0 to 9

    def number(self, start: int, end: int) -> np.ndarray:
        """The whole number that the digits in `shape[start:end]` make in each cell."""
        first = self.shape.count("1", 0, start)
        values = np.zeros(len(self.rows), np.int64)
        for digit in self.digits[first : first + self.shape.count("1", start, end)]:
            values *= 10
            values += digit
        return values


def by_shape(cells: np.ndarray) -> Iterator[Alike]:
    """The cells in groups of one shape. A long column gives a shape more than once."""
    for start in range(0, len(cells), _CHUNK):
        chunk = _as_bytes(cells[start : start + _CHUNK])
        shapes = np.frombuffer(chunk.tobytes().translate(_ONES), chunk.dtype)
        characters = chunk.view(np.uint8).reshape(len(chunk), -1)
        codes = _codes(shapes)
        order = np.argsort(codes.astype(np.uint16), kind="stable")  # a radix sort
        for rows in np.split(order, np.cumsum(np.bincount(codes))[:-1]):
            shape = shapes[rows[0]]
            places = [k for k, character in enumerate(shape) if character == ord("1")]
            chosen = characters if len(rows) == len(chunk) else characters[rows]
            yield Alike(text_of(shape), start + rows, chosen.T[places] - np.uint8(ord("0")))


def distinct(cells: np.ndarray) -> tuple[np.ndarray, list[str]]:
    """The distinct cells in the order in which they first appear, and for each cell its position among them."""
    if cells.dtype.kind == "S":
        words = _words(_as_bytes(cells))
        is_new = np.zeros(len(cells), bool)
        is_new[:1] = True
        for word in words:
            is_new[1:] |= word[1:] != word[:-1]
        firsts = np.flatnonzero(is_new)  # A series' name fills many rows on end.
        runs = cells if is_new.all() else cells[firsts]
        codes = _codes(_as_bytes(runs))
        found = np.empty(codes.max(initial=-1) + 1, cells.dtype)
        found[codes] = runs
        codes = np.repeat(codes, np.diff(firsts, append=len(cells)))
    else:
        codes, found = pd.factorize(cells)
    merged, names = pd.factorize(np.array([text_of(cell) for cell in found.tolist()], dtype=object))
    return codes if len(names) == len(found) else merged[codes], names.tolist()


def _as_bytes(cells: np.ndarray) -> np.ndarray:
    """The cells as bytes of one width, which is a multiple of eight."""
    if cells.dtype.kind != "S":
        cells = np.array([cell.encode(errors="replace") if len(cell) < _LONGEST else b"long" for cell in cells], "S")
    return np.ascontiguousarray(cells, f"S{-(-cells.itemsize // 8) * 8}")


def _words(cells: np.ndarray) -> np.ndarray:
    """The first eight bytes of each cell as one number, then the next eight, and so on."""
    return cells.view(np.uint64).reshape(len(cells), cells.itemsize // 8).T


def _codes(cells: np.ndarray) -> np.ndarray:
    """Number the distinct cells. No Python object is made for them."""
    codes = np.zeros(len(cells), np.int64)
    for word in _words(cells):
        if (word != word[:1]).any():
            own, found = pd.factorize(word)
            codes = pd.factorize(codes * len(found) + own)[0] if codes.any() else own
    return codes
