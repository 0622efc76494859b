"""The user's data as the engines see it: one array, with its labels kept aside."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm._core.checks import as_floats, first_position, is_pandas
from ssm._core.errors import InputError
from ssm_kernels.compile import Floats


@dataclass(frozen=True)
class Observations:
    values: Floats  # (n, p), NaN where missing. It may be the caller's array: never write to it.
    index: Any = None  # A pandas index, if the data had one.
    names: tuple[Any, ...] | None = None

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> Floats:
        return np.array(self.values, dtype)

    def extended(self, steps: int) -> Floats:
        """The values, followed by `steps` missing ones."""
        return np.concatenate([self.values, np.full((steps, self.values.shape[1]), np.nan)])

    def future_index(self, steps: int, given: Any, fallback: Any = None) -> Any:
        """The labels of the next `steps` times: those given; the data's own, continued; or `fallback`."""
        if given is None and self.index is None:
            return None
        if given is not None:
            if np.ndim(given) != 1 or len(given) != steps:
                raise InputError(f"index has shape {np.shape(given)}; expected {steps} labels, one a step")
            return as_index(given)
        if (following := continued(self.index, steps)) is not None:
            return following
        if fallback is not None and len(fallback) == steps:
            return fallback
        raise InputError(
            f"the index of y has no regular step, so it cannot be continued; "
            f"expected index= with the {steps} labels of the forecasts"
        )


def continued(index: Any, steps: int) -> Any:
    """The next labels of a pandas index, or None if it has no regular step."""
    import pandas as pd

    ahead = np.arange(1, steps + 1)
    if index.dtype == object and index.inferred_type == "date":
        dates = continued(pd.DatetimeIndex(index), steps)
        return None if dates is None else pd.Index(dates.date, name=index.name)
    if isinstance(index, pd.DatetimeIndex):
        step = index.freq or pd.DatetimeIndex(index, freq="infer").freq
        if step is not None and index.is_monotonic_increasing:
            return pd.date_range(index[-1], periods=steps + 1, freq=step, name=index.name)[1:]
    elif isinstance(index, pd.PeriodIndex) and index.freq is not None:
        gaps = np.diff(index.asi8) if len(index) > 1 else np.array([index.freq.n])
        if gaps[0] > 0 and (gaps == gaps[0]).all():
            return pd.PeriodIndex.from_ordinals(index.asi8[-1] + ahead * gaps[0], freq=index.freq, name=index.name)
    elif index.dtype.kind in "iufm" and not index.hasnans:
        labels = np.asarray(index, np.int64 if index.dtype.kind in "iu" else float if index.dtype.kind == "f" else None)
        gaps = np.diff(labels) if len(index) > 1 else np.ones(int(index.dtype.kind != "m"), int)
        if len(gaps) and gaps[0] > 0 * gaps[0] and np.allclose(gaps / gaps[0], 1, rtol=1e-9, atol=0):
            return pd.Index(labels[-1] + ahead * gaps[0], name=index.name)
    return None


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
        if type(y).__module__.startswith("polars"):  # It has names, but no index.
            return Observations(values, None, tuple(y.columns) if hasattr(y, "columns") else (y.name or name,))
        return Observations(values)
    names = tuple(y.columns) if y.ndim == 2 else (name if y.name is None else y.name,)
    return Observations(values, y.index, names)


def series_names(names: Sequence[Hashable] | None, p: int) -> list[Any]:
    """The names of p series, for messages and plots."""
    return list(names or (["y"] if p == 1 else [f"y{i + 1}" for i in range(p)]))


def label_text(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")


def as_index(labels: Any) -> Any:
    import pandas as pd

    return pd.Index(labels)
