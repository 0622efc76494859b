"""What stands in for some functions of single numbers, where Numba's own differ from Python's or are missing."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from ssm_kernels.families.draws import OPTIONS

_INTEGERS_END = 2.0**63


def _are_numbers(*kinds: Any) -> bool:
    return all(isinstance(kind, types.Integer | types.Float | types.Boolean) for kind in kinds)


def _checked(to_integer: Callable[[Any], int]) -> Callable[[Any], int]:
    """Numba's gives an arbitrary integer for a float that has none."""

    def whole(x: Any) -> int:
        if math.isnan(x):
            raise ValueError("NaN is made an integer; expected a finite number")
        if not -_INTEGERS_END <= x < _INTEGERS_END:
            raise OverflowError(
                "a number beyond 9e18 is made an integer; expected a smaller one, or np.floor or np.rint"
            )
        return to_integer(x)

    @overload(whole, strict=False, jit_options=OPTIONS)
    def choose(x: Any) -> Any:
        return whole if isinstance(x, types.Float) else lambda x: to_integer(x)

    return whole


def as_float(x: Any) -> Any:
    """Also of a comparison."""


@overload(as_float, strict=False, prefer_literal=True, jit_options=OPTIONS)  # The literal is for float("inf").
def _as_float(x: Any) -> Any:
    return (lambda x: 1.0 * x) if isinstance(x, types.Boolean) else lambda x: float(x)


def clip(a: Any, a_min: Any, a_max: Any) -> Any:
    """Also of a number."""


@overload(clip, strict=False, jit_options=OPTIONS)
def _clip(a: Any, a_min: Any, a_max: Any) -> Any:
    if not _are_numbers(a):
        return lambda a, a_min, a_max: np.clip(a, a_min, a_max)
    if a_max == types.none:
        return lambda a, a_min, a_max: np.maximum(a, a_min)
    if a_min == types.none:
        return lambda a, a_min, a_max: np.minimum(a, a_max)
    return lambda a, a_min, a_max: np.minimum(np.maximum(a, a_min), a_max)


def where(condition: Any, x: Any, y: Any) -> Any:
    """Of numbers it is a number, where Numba's makes an array."""


@overload(where, strict=False, jit_options=OPTIONS)
def _where(condition: Any, x: Any, y: Any) -> Any:
    if _are_numbers(condition, x, y):
        return lambda condition, x, y: x if condition else y
    return lambda condition, x, y: np.where(condition, x, y)


@register_jitable(**OPTIONS)
def log_to_base(x: float, base: float) -> float:
    return math.log(x) / math.log(base)


# By the function that each stands in for. A call with other arguments, such as round(x, 2), is left to Numba.
FOR_SCALARS: dict[Any, Callable[..., Any]] = {float: as_float, np.clip: clip, np.where: where, math.log: log_to_base}
FOR_SCALARS |= {each: _checked(each) for each in (int, round, math.floor, math.ceil, math.trunc)}
