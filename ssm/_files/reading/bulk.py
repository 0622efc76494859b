"""The body of a long file, read by pandas' parser.

pandas forgives what this reader reports: it pads a short row, and cuts a long one when only some columns are asked
for. So the text reaches it in blocks. A block in which every line has the table's delimiters goes as it is. Any other
goes through the same `Sieve` as a short file, and is written out again.
"""

import io
from collections import deque
from collections.abc import Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from functools import cache
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd

from ssm._core.threads import thread_count
from ssm._files.reading import numerals, source
from ssm._files.reading.rows import Plan, Sieve
from ssm._files.reading.screen import Screen
from ssm._files.reading.splitting import Row, split
from ssm._files.reading.table import Body

_SMALL_BLOCK = 8192
_BATCH_BYTES, _MOST_THREADS = 2**23, 4
_MISSING = sorted({form(word) for word in numerals.MISSING for form in (str.lower, str.upper, str.title)} | {"NaN"})


class Bulk(Body):
    def __init__(self, text: source.Text, plan: Plan, first: int, header: str, head: np.ndarray, notes: list[str]):
        """`first` is the line at which the data starts, and `header` the line of names as it was written."""
        self._text, self._plan, self._first, self._head, self._notes = text, plan, first, head, notes
        self._screen = Screen(plan, header)
        self._texts: dict[int, np.ndarray] = {}
        self._numbers: dict[int, np.ndarray | None] = {}
        self._marks: dict[int, str] = {}  # the decimal mark with which each was read
        self._passes = 0

    def expect(self, numbers: Iterable[int], texts: Iterable[int], mark: str = ".") -> None:
        widths = {j: self._width(j) for j in texts if j not in self._texts}
        numbers = [j for j in numbers if j not in self._numbers and j not in self._texts and j not in widths]
        while numbers or widths:
            self._fetch(numbers, widths, mark)
            # A second pass gets the text of what was not plain, and the whole of what was cut short.
            cut = {j: 0 for j in widths if j not in self._texts}
            numbers, widths = [], cut | {j: self._width(j) for j in numbers if self._numbers[j] is None}

    def texts(self, j: int) -> np.ndarray:
        self.expect([], [j])
        return self._texts[j]

    def forget(self, columns: Iterable[int]) -> None:
        for j in columns:
            self._texts.pop(j, None)
            self._numbers.pop(j, None)

    def plain(self, j: int, mark: str | None) -> np.ndarray | None:
        values = self._numbers.get(j)
        if values is None or (values.dtype.kind == "f" and mark != self._marks[j]):
            return None
        return values

    def lines(self) -> np.ndarray:
        if not self._passes:
            deque(self._blocks(), maxlen=0)
        return self._lines

    def empty(self) -> list[int]:
        self.lines()
        return self._empty

    def _width(self, j: int) -> int:
        """Bytes enough for the cells of column `j`, by the first of them. Zero asks for strings of any length."""
        longest = max(len(cell.encode()) for cell in self._head[:, j])
        return (longest + 12) // 8 * 8 if longest < 100 else 0

    def _fetch(self, numbers: list[int], widths: dict[int, int], mark: str) -> None:
        pieces: dict[int, list[np.ndarray]] = {j: [] for j in (*numbers, *widths)}
        for chunk in self._chunks(numbers, widths, mark):
            for j in pieces:
                values = chunk[j].to_numpy()
                pieces[j].append(values.astype(f"S{widths[j]}", copy=False) if widths.get(j) else values)
        for j in numbers:
            self._numbers[j], self._marks[j] = _joined(pieces.pop(j)), mark
        for j, width in widths.items():
            cells = np.concatenate(pieces.pop(j))
            if not (width and cells.view(np.uint8)[width - 1 :: width].any()):
                self._texts[j] = cells

    def _chunks(self, numbers: list[int], widths: dict[int, int], mark: str) -> Iterator[pd.DataFrame]:
        """These columns, some rows at a time. Text comes as bytes of a fixed width, which need no Python objects."""
        delimiter = self._plan.delimiter
        options: dict[str, Any] = {
            "sep": r"\s+" if delimiter == " " else delimiter,
            "names": range(self._plan.width),
            "usecols": [*numbers, *widths],
            "dtype": {j: f"S{width}" if width else object for j, width in widths.items()},
            # One list is quicker, but it would also be applied to columns of strings.
            "na_values": _MISSING if all(widths.values()) else dict.fromkeys(numbers, _MISSING),
            # This only spares a second pass for a padded " NA", and it slows the parser.
            "skipinitialspace": f"{delimiter} ".encode() in next(self._text.blocks())[-1000:],
            **_exact_floats(),
        }

        def parse(blocks: list[bytes]) -> pd.DataFrame:
            stream: Any = _Stream(iter(blocks))
            return pd.read_csv(stream, header=None, decimal=mark, keep_default_na=False, low_memory=False, **options)

        # The parser releases the GIL, so it runs beside the checking of the next blocks.
        threads, pending = min(thread_count(None), _MOST_THREADS), deque[Future[pd.DataFrame]]()
        with ThreadPoolExecutor(threads) as pool:
            for batch in _batches(self._blocks()):
                pending.append(pool.submit(parse, batch))
                if len(pending) > threads:
                    yield pending.popleft().result()
            yield from (each.result() for each in pending)

    def _blocks(self) -> Iterator[bytes]:
        """The rows of data, one to a line and all of one width."""
        sieve = Sieve(self._plan)
        notes: list[str] = []
        blocks = _Ahead(self._text.blocks())
        lines: list[range | list[int]] = []
        line = 1
        while not sieve.ended and (block := blocks.take()):
            # The top holds the heading, and the foot may hold notes that look like rows.
            inside = sieve.count and sieve.is_settled and not blocks.near_the_end
            if inside and (count := self._screen.ordinary_lines(block)):
                lines.append(range(line, line + count))
                line, sieve.count = line + count, sieve.count + count
                yield block
            elif not blocks.divide(block):
                rows, line = self._sifted(block, line, blocks, sieve)
                lines.append([number for number, _ in rows])
                yield self._written(rows)
        rows = list(sieve.finish(notes))
        lines.append([number for number, _ in rows])
        if not self._passes:
            kind = np.int32 if line < 2**31 else np.int64
            runs = (
                np.arange(a.start, a.stop, dtype=kind) if isinstance(a, range) else np.array(a, kind) for a in lines
            )
            self._lines, self._empty = np.concatenate(list(runs)), sieve.empty
            self._notes += notes
        self._passes += 1
        yield self._written(rows)

    def _sifted(self, block: bytes, line: int, blocks: "_Ahead", sieve: Sieve) -> tuple[list[Row], int]:
        """The data in `block`, which starts at `line`, and the line that comes next."""
        waiting = deque(source.lines_of(block))
        end = line + len(waiting)
        while waiting and line < self._first:
            waiting.popleft()
            line += 1

        def feed() -> Iterator[str]:
            nonlocal end
            while waiting:
                yield waiting.popleft()
                if not waiting and (more := blocks.take()):  # a quoted cell runs on into the next block
                    waiting.extend(source.lines_of(more))
                    end += len(waiting)

        rows: list[Row] = []
        for row in split(feed(), self._plan.delimiter, line):
            rows += sieve.sift(*row)
            if sieve.ended or not waiting:
                break
        return rows, end

    def _written(self, rows: list[Row]) -> bytes:
        between = f'"{self._plan.delimiter}"'
        lines = (between.join(cell.replace('"', '""') for cell in cells) for _, cells in rows)
        return "".join(f'"{line}"\n' for line in lines).encode()


class _Ahead:
    """Blocks, with a view of at least the next two."""

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks, self._next = blocks, deque(islice(blocks, 2))

    def take(self) -> bytes:
        if len(self._next) < 3:
            self._next.extend(islice(self._blocks, 1))
        return self._next.popleft() if self._next else b""

    def divide(self, block: bytes) -> bool:
        """Put `block` back in two halves, so that only the lines near an odd one are sifted. False if it is small."""
        middle = block.find(b"\n", len(block) // 2) + 1
        if len(block) < _SMALL_BLOCK or middle == len(block):
            return False
        self._next.extendleft([block[middle:], block[:middle]])
        return True

    @property
    def near_the_end(self) -> bool:
        return len(self._next) < 2


class _Stream:
    """Blocks as a file for pandas, whose parser takes as many bytes as it is given.

    A subclass of the binary files in `io` would be decoded and then encoded again.
    """

    def __init__(self, blocks: Iterator[bytes]) -> None:
        self._blocks = filter(None, blocks)

    def read(self, size: int = -1, /) -> bytes:
        return next(self._blocks, b"")

    def __iter__(self) -> Iterator[bytes]:
        return self._blocks


def _batches(blocks: Iterator[bytes]) -> Iterator[list[bytes]]:
    batch, size = [], 0
    for block in blocks:
        batch.append(block)
        size += len(block)
        if size >= _BATCH_BYTES:
            yield batch
            batch, size = [], 0
    if size:
        yield batch


def _joined(pieces: list[np.ndarray]) -> np.ndarray | None:
    """A column as int64 or float64, if pandas found only finite numbers in it."""
    if any(piece.dtype.kind not in "iuf" for piece in pieces):
        return None
    kind = np.int64 if all(piece.dtype.kind == "i" for piece in pieces) else np.float64
    values = pieces[0].astype(kind, copy=False) if len(pieces) == 1 else np.concatenate(pieces, dtype=kind)
    return None if np.isinf(values).any() else values


@cache
def _exact_floats() -> dict[str, str]:
    """The option, if this pandas needs one, by which each number is the float64 nearest to its text."""
    texts = ["0.00012345678901234567", "0.30000000000000004", "1.1234567890123457e-30", "123456.78901234567"]
    found = pd.read_csv(io.StringIO("\n".join(texts)), header=None)[0]
    return {} if found.tolist() == list(map(float, texts)) else {"float_precision": "round_trip"}
