"""Checks at the boundary. Each error names the argument, what was found and what is expected."""

import numbers
import sys
from collections.abc import Collection
from contextlib import suppress
from typing import Any

import numpy as np

from ssm._core.errors import InputError
from ssm._core.types import Seed
from ssm_kernels.compile import Flags, Floats

_NOT_FOREIGN = ("builtins", "pandas", "ssm")
_PLAIN = (np.ndarray, list, int, float, np.float64)


def is_pandas(value: object) -> bool:
    pandas = sys.modules.get("pandas")  # Whoever passes a pandas object has imported pandas.
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def foreign_frame(value: object) -> Any:
    """A table or a column of polars, Arrow or the like, as a narwhals frame; None for anything else."""
    if (
        isinstance(value, np.ndarray | np.generic)
        or is_pandas(value)
        or type(value).__module__.partition(".")[0] in _NOT_FOREIGN
    ):
        return None
    import narwhals.stable.v2 as nw

    found = nw.from_native(value, allow_series=True, pass_through=True)
    if isinstance(found, nw.LazyFrame):
        raise InputError("found a lazy frame; expected one that has been collected")
    return found.to_frame() if isinstance(found, nw.Series) else found if isinstance(found, nw.DataFrame) else None


def _require_numbers(value: Any) -> None:
    """A frame would turn dates into numbers without a word."""
    if is_pandas(value):
        columns = value.dtypes.items() if value.ndim == 2 else [(value.name, value.dtype)]
        wrong = [(name, kind) for name, kind in columns if kind.kind in "cmM" or kind.name in ("str", "string")]
    elif (frame := foreign_frame(value)) is not None:
        wrong = [(name, kind) for name, kind in frame.schema.items() if not (kind.is_numeric() or kind.is_boolean())]
    else:
        return
    for name, kind in wrong:
        what = "text" if str(kind).lower().startswith("str") else f"values of type {kind}"
        raise TypeError(f"{what} in the column {name!r}" if name else what)


def as_floats(name: str, value: Any) -> Floats:
    """`value` as a writable C-ordered float64 array, the one kind that kernels are compiled for.

    It may be the caller's own array. Masked and missing entries become NaN.
    """
    try:
        _require_numbers(value)
        if is_pandas(value):
            plain = value.ndim == 1 and value.dtype == np.float64
            value = value.to_numpy() if plain else value.astype(object).to_numpy(na_value=np.nan)
        if isinstance(value, np.ma.MaskedArray):
            value = np.where(np.ma.getmaskarray(value), np.nan, value.data)
        array = np.asarray(value)
        if array.dtype.kind not in "biufO":
            raise TypeError("text" if array.dtype.kind in "SU" else f"values of type {array.dtype}")
        if array.dtype.kind == "O" and any(isinstance(item, str | bytes) for item in array.flat):
            raise TypeError("text")
        if array.dtype.kind == "O" and any(isinstance(item, np.datetime64 | np.timedelta64) for item in array.flat):
            raise TypeError("dates")
        if array.dtype != np.float64 or not array.flags.carray:
            array = np.array(array, np.float64, order="C")
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"{name}: expected an array of real numbers; found {error}") from None
    return array


def first_position(flags: Flags) -> str:
    """The first flagged place, written as a subscript."""
    return str([int(i) for i in np.argwhere(flags)[0]]) if flags.ndim else ""


def finite(name: str, value: Any) -> Floats:
    """A private copy of an array of finite numbers."""
    if type(value) in _PLAIN:  # A fit builds thousands of systems, so the usual case goes first.
        with suppress(ValueError):
            array = np.array(value, order="C")
            if array.dtype.kind in "fib" and array.size:
                array = array.astype(np.float64, copy=False)
                if np.count_nonzero(np.isfinite(array)) == array.size:
                    return array
    array = as_floats(name, value)
    bad = ~np.isfinite(array)
    if bad.any():
        raise InputError(f"{name}{first_position(bad)} is {array[bad][0]}; expected a finite number")
    if array.size == 0:
        raise InputError(f"{name} is empty, with shape {array.shape}; expected at least one number")
    return array.copy()


def number(name: str, value: Any, lower: float = -np.inf, upper: float = np.inf) -> float:
    """A finite number strictly between two bounds."""
    if not isinstance(value, numbers.Real) or not lower < float(value) < upper:
        raise InputError(f"{name} is {value!r}; expected a number in ({lower:g}, {upper:g})")
    return float(value)


def count(name: str, value: Any, least: int = 1) -> int:
    """A whole number; 1e6 is welcome."""
    whole = isinstance(value, numbers.Integral) or (isinstance(value, float) and value.is_integer())
    if not whole or isinstance(value, bool) or value < least:
        raise InputError(f"{name} is {value!r}; expected a whole number, at least {least}")
    return int(value)


def choice(name: str, value: Any, options: Collection[str]) -> str:
    if not isinstance(value, str) or value not in options:
        raise InputError(f"{name} is {value!r}; expected one of {', '.join(map(repr, options))}")
    return value


def generator(seed: Seed) -> np.random.Generator:
    if seed is None or isinstance(seed, np.random.Generator):
        return np.random.default_rng(seed)
    if not isinstance(seed, numbers.Integral) or seed < 0:
        raise InputError(f"seed is {seed!r}; expected a whole number, at least 0, or a numpy Generator")
    return np.random.default_rng(seed)


def own_stream(seed: Seed) -> np.random.Generator:
    """Not the numbers that the seed itself gives, from which the user may have simulated the data."""
    return np.random.default_rng([int(generator(seed).integers(2**62)), 1])


def covariance(name: str, S: Floats) -> Floats:
    """Check a stack of covariance matrices, in units of their own diagonals. Returns it symmetric."""

    def refuse(bad: Flags, problem: str) -> None:
        if bad.any():
            when = f" at time {np.argwhere(bad)[0][0]}" if len(S) > 1 else ""
            raise InputError(
                f"{name}{when} {problem}; expected a covariance matrix (symmetric, positive semi-definite)"
            )

    variances = S.diagonal(0, 1, 2)
    if (least := variances.min()) < 0:
        refuse(variances < 0, f"has the negative variance {least:g}")
    if is_diagonal(S) or _is_definite(S):
        return S
    sd = np.sqrt(variances)
    scale = sd[:, :, None] * sd[:, None, :]
    refuse(np.abs(S - S.mT) > 1e-8 * np.maximum(scale, np.abs(S)), "is not symmetric")
    refuse((scale == 0) & (S != 0), "has a covariance with something of variance zero")
    S = 0.5 * (S + S.mT)
    smallest = np.linalg.eigvalsh(S / np.where(scale > 0, scale, 1))[:, 0]
    refuse(smallest < -1e-9, f"has a negative eigenvalue ({smallest.min():.3g} as a correlation matrix)")
    return S


def _is_definite(S: Floats) -> bool:
    """Whether a stack is exactly symmetric and has Cholesky factors, which leaves nothing to check."""
    try:
        np.linalg.cholesky(S)
    except np.linalg.LinAlgError:
        return False
    return S.tobytes() == S.mT.tobytes()


def is_diagonal(S: Floats) -> bool:
    return S.shape[1] == 1 or np.count_nonzero(S) == np.count_nonzero(S.diagonal(0, 1, 2))


def given(**options: object) -> dict[str, Any]:
    """The keywords that the user set."""
    return {name: value for name, value in options.items() if value is not None}


def plural(number: int, noun: str) -> str:
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


def label_text(label: object) -> str:
    return str(label).removesuffix(" 00:00:00")
