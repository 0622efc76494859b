"""The user's data as the engines see it: one array, with its labels kept aside."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

import numpy as np

from ssm._core.checks import as_floats, first_position, foreign_frame, is_pandas
from ssm._core.errors import InputError
from ssm_kernels.compile import Flags, Floats

if TYPE_CHECKING:
    from ssm._core.time.axis import TimeAxis


@dataclass(frozen=True)
class Observations:
    values: Floats  # (n, p), NaN where missing. It may be the caller's array: never write to it.
    index: Any = None  # A pandas index, if the data had one.
    names: tuple[Any, ...] | None = None
    later: Any = None  # If these are the first rows of longer data: the labels of all of it, or its length.

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype)

    @property
    def gaps(self) -> Flags:
        """The times at which every series is missing."""
        return np.asarray(np.isnan(self.values).all(axis=1))

    def extended(self, steps: int) -> Floats:
        """The values, followed by `steps` missing ones."""
        return np.concatenate([self.values, np.full((steps, self.values.shape[1]), np.nan)])

    def future_index(self, steps: int, given: Any, fallback: Any = None, equal_steps: bool = True) -> Any:
        """The labels of the next `steps` times: those given; the data's own, continued; or `fallback`."""
        return future_labels(time_axis(self.index), steps, given, fallback, lambda labels: equal_steps)


def time_axis(index: Any, calendar: Any = None) -> "TimeAxis | None":
    if index is None:
        if calendar is not None:
            raise InputError("a calendar was given, but y has no labels; expected y labelled by dates")
        return None
    from ssm._core.time.axis import TimeAxis

    return TimeAxis(index, calendar)


def future_labels(
    axis: "TimeAxis | None", steps: int, given: Any, fallback: Any, equal_steps: Callable[[Any], bool]
) -> Any:
    if axis is not None:
        return axis.future(steps, given, fallback, equal_steps)
    if given is None:
        return None
    from ssm._core.time.axis import listed

    return listed(given, steps)


_SOUND: "WeakValueDictionary[int, Any]" = WeakValueDictionary()  # Indexes never change, and some come back often.


def label_fault(index: Any, equal_steps: bool = True, calendar: Any = None) -> str:
    """Why rows with these labels may not be equal steps forward, if there is a reason."""
    if calendar is None and (index is None or _SOUND.get(id(index)) is index or _plainly_even(index)):
        return ""
    axis = time_axis(index, calendar)
    fault = "" if axis is None else axis.fault(equal_steps=equal_steps)
    if not fault and equal_steps and calendar is None:
        _SOUND[id(index)] = index
    return fault


def _plainly_even(index: Any) -> bool:
    """A quick look that settles most cases: no gap is wide enough to hold another label."""
    if isinstance(step := getattr(index, "step", None), int):
        return step > 0
    values = getattr(index, "asi8", None) if index.dtype.kind not in "iuf" else np.asarray(index)
    if values is None or values.dtype.kind not in "if" or len(values) < 2:
        return False
    gaps = values[1:] - values[:-1]
    return bool(gaps.min() > 0 and gaps.max() < 1.2 * gaps.min())


def observations(y: Any, name: str = "y") -> Observations:
    """Check data of shape (n,) or (n, p)."""
    if isinstance(y, Observations):
        return y
    values = as_floats(name, y)
    if values.ndim not in (1, 2):
        raise InputError(f"{name} has shape {values.shape}; expected (n,) or (n, p), with time first")
    if values.size == 0:
        raise InputError(f"{name} is empty, with shape {values.shape}; expected at least one observation")
    infinite = np.isinf(values)
    if infinite.any():
        raise InputError(
            f"{name}{first_position(infinite)} is {values[infinite][0]}; "
            "expected a finite number, or NaN for a missing one"
        )
    values = values.reshape(len(values), -1)
    if not is_pandas(y):
        frame = foreign_frame(y)  # It has names, but no index.
        if frame is None:
            return Observations(values)
        return Observations(values, None, tuple(column or name for column in frame.columns))
    names = tuple(y.columns) if y.ndim == 2 else (name if y.name is None else y.name,)
    return Observations(values, y.index, names)


def series_names(names: Sequence[Hashable] | None, p: int) -> list[Any]:
    """The names of p series, for messages and plots."""
    return list(names or (["y"] if p == 1 else [f"y{i + 1}" for i in range(p)]))


def as_index(labels: Any) -> Any:
    import pandas as pd

    return pd.Index(labels)
