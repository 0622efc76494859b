"""A matrix of parameters, and the names of its entries."""

import math
import numbers
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.checks import as_floats, count, is_pandas
from ssm._core.errors import InputError
from ssm._core.parameters import Entry, Params, step_variance
from ssm_kernels.compile import Floats

Side: TypeAlias = int | Iterable[Hashable]  # The labels of the rows or columns, or their number.
StartingArray: TypeAlias = ArrayLike | Callable[[Floats], ArrayLike] | None


def labels_of(what: str, side: Side) -> tuple[Hashable, ...]:
    if isinstance(side, str) or not isinstance(side, Iterable):
        return tuple(range(count(what, side)))
    labels = tuple(side)
    if not labels or len({str(label) for label in labels}) < len(labels):
        raise InputError(f"{what} is {list(labels)}; expected one label or more, each once")
    return labels


def variances_on_scale(size: int, y: Floats) -> Floats:
    """As a variance starts. If there is one for each series, each has the scale of its own."""
    if size == y.shape[1]:
        return np.array([step_variance(y[:, i : i + 1]) / 3 for i in range(size)])
    return np.full(size, step_variance(y) / 3)


class ParameterMatrix:
    """A matrix of numbers to estimate, or a vector if it has no `columns`. `build` gets it as an array.

    rows, columns : their labels, or their number. An entry's name is `name[row,column]`, or `name[row]`.
    start : a number, an array, or a function of the data that gives one. By default as for a `Parameter`, but
        a vector of variances with an entry for each series starts on the scale of each.
    fixed : an array with NaN for each entry to estimate. The others are constants, and no parameters.
    lower, upper : the bounds of every entry.
    """

    def __init__(
        self,
        name: str,
        rows: Side,
        columns: Side | None = None,
        start: StartingArray = None,
        *,
        fixed: ArrayLike | None = None,
        lower: float = -math.inf,
        upper: float = math.inf,
    ) -> None:
        if not isinstance(name, str) or not name:
            raise InputError(f"name is {name!r}; expected some text")
        self.name, self.rows = name, labels_of(f"rows of {name}", rows)
        self.columns = None if columns is None else labels_of(f"columns of {name}", columns)
        self.shape = (len(self.rows),) if self.columns is None else (len(self.rows), len(self.columns))
        self.constants = np.full(self.shape, np.nan) if fixed is None else self._checked("fixed", fixed)
        self.places = self._free_places()  # The index of the entries that are parameters.
        cells = list(zip(*(axis.tolist() for axis in self.places), strict=True))
        self.names = tuple(self.entry_name(*cell) for cell in cells)
        self.holds_variances = self.columns is None and lower == 0 and upper == math.inf
        if start is None and self.holds_variances:
            start = partial(variances_on_scale, len(self.rows))
        self._start = start if start is None or callable(start) else self._checked("start", start)
        self._latest: tuple[Floats, Floats] | None = None
        self.parameters = tuple(
            Entry(entry, self._start_of(cell), lower=self._lower(cell, lower), upper=upper, matrix=self)
            for entry, cell in zip(self.names, cells, strict=True)
        )

    def __repr__(self) -> str:
        return f"{type(self).__name__}({self.name!r}, {' by '.join(map(str, self.shape))})"

    def entry_name(self, i: int, j: int = 0) -> str:
        if self.columns is None:
            return f"{self.name}[{self.rows[i]}]"
        return f"{self.name}[{self.rows[i]},{self.columns[j]}]"

    def array(self, params: Mapping[str, float]) -> Floats:
        """The matrix at these values of the parameters."""
        array = self.constants.copy()
        array[self.places] = [params[name] for name in self.names]
        return array

    def named(self, array: Floats) -> Params:
        """The reverse: the parameters, from an array that is trusted."""
        return dict(zip(self.names, array[self.places].tolist(), strict=True))

    def given(self, where: str, value: object) -> Params:
        """The parameters that a user's array gives. NaN gives none."""
        array = self._checked(where, value)
        if (differs := np.abs(array - self.constants) > 1e-12 * np.abs(self.constants)).any():
            cell = tuple(np.argwhere(differs)[0])
            raise InputError(
                f"{where}: {self.entry_name(*cell)} is {array[cell]:g}; "
                f"expected NaN or {self.constants[cell]:g}, at which the model holds it"
            )
        return {name: entry for name, entry in self.named(array).items() if not math.isnan(entry)}

    def synonyms(self) -> dict[str, str]:
        """Other names for its parameters."""
        return {}

    def _free_places(self) -> tuple[Any, ...]:
        return np.nonzero(np.isnan(self.constants))

    def _lower(self, cell: tuple[int, ...], lower: float) -> float:
        return lower

    def _start_of(self, cell: tuple[int, ...]) -> float | Callable[[Floats], float] | None:
        if callable(self._start):
            return partial(self._start_from_data, cell)
        return None if self._start is None else float(self._start[cell])

    def _start_from_data(self, cell: tuple[int, ...], y: Floats) -> float:
        assert callable(self._start)
        latest = self._latest  # Every entry asks in turn.
        if latest is None or latest[0] is not y:
            latest = self._latest = y, self._checked("start", self._start(y))
        return float(latest[1][cell])

    def _from_number(self, value: float) -> Floats:
        return np.full(self.shape, value)

    def _checked(self, where: str, value: Any) -> Floats:
        if isinstance(value, numbers.Real):
            return self._from_number(float(value))
        array = as_floats(f"{where}: {self.name}", self._in_order(value) if is_pandas(value) else value)
        if array.shape != self.shape:
            raise InputError(f"{where}: {self.name} has shape {array.shape}; expected {self.shape}")
        if np.isinf(array).any():
            raise InputError(f"{where}: {self.name} has an infinite entry; expected finite numbers")
        return array.copy()

    def _in_order(self, table: Any) -> Any:
        """A pandas table that has the labels of this matrix is read by them."""
        for axis, labels in zip(range(table.ndim), (self.rows, self.columns), strict=False):
            if labels is not None and table.axes[axis].is_unique and set(table.axes[axis]) == set(labels):
                table = table.take([table.axes[axis].get_loc(label) for label in labels], axis=axis)
        return table
