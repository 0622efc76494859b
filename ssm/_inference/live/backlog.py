"""`Backlog`: the rows that have arrived since a `Tail` was made. Making one costs a hundred steps of a small filter.

It takes only short chunks, in the usual forms, with nothing wrong or doubtful about them. The rest are left to
`Tail.followed_by`, which has all the conversions, errors and warnings.
"""

import math
from array import array
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from ssm._core.checks import is_pandas
from ssm._core.families.counts import LARGEST
from ssm._inference.live.tail import Tail

if TYPE_CHECKING:
    from ssm._core.time.clocks import Clock

Rows: TypeAlias = list[list[float]]
# y, the regressors, and any exposure or trials. The last two have empty rows if there are none.
Chunk: TypeAlias = tuple[Rows, Rows, Rows]

LONGEST_CHUNK = 32
_LEAST_ROOM, _FIRST_ROOM, _MOST_ROOM = 2 * LONGEST_CHUNK, 256, 1024
_NUMBERS = frozenset([float, int, bool, *(np.dtype(code).type for code in "?bhilqBHILQefd")])
_FLOATS = float, np.float64
_NOTHING: Rows = [[]] * LONGEST_CHUNK


def _rows(given: Any, width: int) -> Rows | None:
    """Numbers that are finite or NaN, as a few rows. As in `Tail`, a vector of `width` is one row."""
    kind = type(given)
    shape: tuple[int, ...]
    if kind is list or kind is tuple or kind in _NUMBERS:
        if (found := _listed([given] if kind in _NUMBERS else given, width)) is None:
            return None
        flat, shape = found
    elif kind is np.ndarray or is_pandas(given):
        values = given if kind is np.ndarray else given.values
        if type(values) is not np.ndarray:  # A column of one of pandas' own types.
            values = given.to_numpy()
        if values.dtype.type not in _NUMBERS or not 0 < values.size <= width * LONGEST_CHUNK:
            return None
        values = values if values.dtype.type is np.float64 else values.astype(float)
        flat, shape = (values if values.ndim == 1 else values.ravel()).tolist(), values.shape or (1,)
    else:
        return None
    if math.inf in flat or -math.inf in flat:
        return None
    if shape == (width,) or shape == (1, width):
        return [flat]
    if shape[0] > LONGEST_CHUNK or not (shape[1:] == (width,) or (len(shape) == 1 == width)):
        return None
    return [flat[start : start + width] for start in range(0, len(flat), width)]


def _listed(given: Sequence[Any], width: int) -> tuple[list[float], tuple[int, ...]] | None:
    """The numbers in a list of numbers or of rows, and its shape."""
    if not 0 < len(given) <= max(width, LONGEST_CHUNK):
        return None
    shape: tuple[int, ...] = (len(given),)
    if type(given[0]) is list and all(type(row) is list and len(row) == width for row in given):
        given, shape = [value for row in given for value in row], (len(given), width)
    if not _NUMBERS.issuperset(map(type, given)):
        return None
    try:
        return list(map(float, given)), shape
    except OverflowError:
        return None


def _named(given: Any, names: tuple[Any, ...] | None) -> bool:
    """Whether a frame, or a row of one, has these columns in this order. Anything else has none to differ."""
    if names is None or not is_pandas(given):
        return True
    return tuple((given.columns if given.ndim == 2 else given.index).tolist()) == names


class Backlog:
    """Rows are first `offered`. They count only once the filter has been through them and has raised `count`."""

    def __init__(self, tail: Tail, earlier: "Backlog | None" = None) -> None:
        self.tail, self.count, inputs = tail, 0, tail.inputs
        self.first = inputs.start + len(tail.y)  # The time of the first row.
        self._series, self._regressors = inputs.series, len(inputs.exog_names)
        self._open = len(tail.y) > 0 and not (inputs.exog and (inputs.exog.levels or inputs.exog.generated))
        self._width = self._series + self._regressors + self._series * len(tail.known)
        self._numbers = array("d")
        self._clock: Clock | None = None
        self.labels: Any = None  # Those of the rows on offer, or a function that gives them.
        # Labels that are worked out and never used are wasted, so there is room for about as many as last time.
        self._room = _FIRST_ROOM if earlier is None else min(max(4 * earlier.count, _LEAST_ROOM), _MOST_ROOM)

    def read(self, chunk: Any, exog: Any, known: dict[str, Any]) -> Chunk | None:
        """The numbers in the arguments of an update."""
        p = self._series
        if p == 1 and type(chunk) in _FLOATS and not math.isinf(chunk):
            y: Rows | None = [[float(chunk)]]
        else:
            y = _rows(chunk, p) if p == 1 or (p and _named(chunk, self.tail.inputs.names)) else None
        if y is None or not self._open:
            return None
        if (transform := self.tail.inputs.transform) is not None:
            with np.errstate(over="ignore"):
                if (np.array(y) <= 0).any() or np.isinf(z := transform.forward(np.array(y))).any():
                    return None
            y = z.tolist()
        x = _NOTHING if exog is None and not self._regressors else self._read_regressors(exog, len(y))
        sizes = _NOTHING if not known and not self.tail.known else self._read_known(known, len(y))
        return None if x is None or sizes is None else (y, x, sizes)

    def _read_regressors(self, exog: Any, n: int) -> Rows | None:
        k, earlier = self._regressors, self.tail.inputs.exog
        if earlier is None or (x := _rows(exog, k)) is None or len(x) != n:
            return None
        if (k > 1 or getattr(exog, "ndim", 0) == 2) and not _named(exog, earlier.names):
            return None
        if k > 1 and earlier.names is None and is_pandas(exog) and not exog.axes[-1].is_unique:
            return None
        return None if math.isnan(sum(map(sum, x))) else x

    def _read_known(self, known: dict[str, Any], n: int) -> Rows | None:
        if known.keys() != self.tail.known.keys() or len(known) > 1:
            return None
        [given], p = known.values(), self._series
        rows = _rows(given, p if getattr(given, "ndim", 0) == 2 else 1)
        if rows is None or len(rows) not in (1, n) or not all(size > 0 for row in rows for size in row):
            return None
        if "trials" in known and not all(size % 1 == 0 and size <= LARGEST for row in rows for size in row):
            return None
        return [row * (p // len(row)) for row in rows] * (n // len(rows))

    def offered(self, numbers: Chunk, chunk: Any, exog: Any) -> bool:
        """Write down what `read` found, unless there is no room or the labels need a closer look."""
        y, x, sizes = numbers
        if self.count + len(y) > self._room:
            return False
        if self.tail.axis is not None and not self._labelled(len(y), chunk, exog):
            return False
        kept = self._numbers
        del kept[self.count * self._width :]
        for t, row in enumerate(y):
            kept.fromlist(row + x[t] + sizes[t])
        return True

    def _labelled(self, n: int, chunk: Any, exog: Any) -> bool:
        if (clock := self._clock) is None:
            from ssm._core.time import clocks

            assert self.tail.axis is not None
            if (clock := clocks.clock(self.tail.axis, self._room)) is None:
                return False
            self._clock = clock
        del clock.taken[self.count :]
        own = None
        if type(chunk) in _NUMBERS or not is_pandas(chunk):
            keys = clock.following(n)
        else:
            if self._series > 1 and chunk.ndim == 1:  # One row of a frame.
                keys = clock.key(chunk.name)
            elif (keys := clock.keys(index := chunk.index)) is not None and clock.alike(index):
                own = index
            if keys is not None and not clock.accepts(keys):
                return False
        if keys is None:
            return False
        # The index of one row of a frame names the regressors.
        if exog is not None and is_pandas(exog) and (exog.ndim == 2 or n > 1) and clock.keys(exog.index) != keys:
            return False
        clock.taken += keys
        self.labels = partial(clock.labels, self.count, self.count + n) if own is None else own
        return True

    def last(self, keep: int) -> Tail:
        """The tail with the rows that count, cut to the last `keep` rows. Its start is left as it was."""
        tail, inputs, count, p, k = self.tail, self.tail.inputs, self.count, self._series, self._regressors
        new = min(keep, count)
        rows = np.array(self._numbers[(count - new) * self._width : count * self._width]).reshape(new, self._width)
        old = slice(len(tail.y) - (keep - new), None)
        y, index, axis, exog = np.concatenate([tail.y[old], rows[:, :p]]), None, None, inputs.exog
        known = {name: np.concatenate([sizes[old], rows[:, p + k :]]) for name, sizes in tail.known.items()}
        if exog is not None:
            exog = replace(
                exog, values=np.concatenate([exog.values[old], rows[:, p : p + k]]), index=None, unknown=None
            )
        if self._clock is not None:
            axis, index = self._clock.after(count), self._clock.labels(count - new, count)
            index = inputs.index[old].append(index) if keep > new else index.copy(deep=True)
        inputs = replace(inputs, n=keep, index=index, exog=exog, start=self.first + count - keep)
        return replace(tail, y=y, inputs=inputs, axis=axis, known=known)
