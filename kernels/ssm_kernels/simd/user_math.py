"""Lets a user's function, written for numbers, run on a `Vec`. Importing this module teaches Numba how.

A function that branches on its arguments, or calls something not taught here, does not compile for a
`Vec`; it then runs one number at a time.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from ssm_kernels.compile import inline
from ssm_kernels.simd.elementary import ROUNDER, exp, log
from ssm_kernels.simd.random import COSINE_SERIES, SINE_SERIES
from ssm_kernels.simd.vector import FLOATS, Vec, absolute, as_bits, as_floats, polynomial, splat, sqrt, where

# pi / 2 in two parts. The first has 33 significant bits, so it is exact times any count below a million.
_RIGHT_ANGLE_HEAD = math.floor(math.pi / 2 * 2**32) / 2**32
_RIGHT_ANGLE_TAIL = 6.077100506506192e-11


@inline
def sine(x: Vec, quarter_turns: int) -> Vec:
    """sin(x + quarter_turns pi / 2), within 3e-16 for |x| < 1e6 and within the rounding of x beyond."""
    rounded = x * (2 / math.pi) + ROUNDER
    k, quadrant = rounded - ROUNDER, as_bits(rounded) + quarter_turns
    angle = (x - k * _RIGHT_ANGLE_HEAD - k * _RIGHT_ANGLE_TAIL) * (2 / math.pi)
    across, along = angle * polynomial(angle * angle, SINE_SERIES), polynomial(angle * angle, COSINE_SERIES)
    return as_floats(as_bits(where((quadrant & 1) == 0, across, along)) ^ ((quadrant >> 1) << 63))


def _teach(implementation: Callable[[Vec], Vec], *functions: Any) -> None:
    for function in functions:
        overload(function, jit_options={"forceinline": True}, strict=False)(
            lambda x: implementation if x == FLOATS else None
        )


_teach(lambda x: exp(x), math.exp, np.exp)
_teach(lambda x: log(x), math.log, np.log)
_teach(lambda x: sqrt(x), math.sqrt, np.sqrt)
_teach(lambda x: sine(x, 0), math.sin, np.sin)
_teach(lambda x: sine(x, 1), math.cos, np.cos)
_teach(lambda x: absolute(x), abs, np.abs)
_teach(lambda x: -1.0 * x, operator.neg)


@overload(operator.pow, jit_options={"forceinline": True}, strict=False)
def _whole_power(x: Any, power: Any) -> Any:
    def repeat(x: Vec, power: int) -> Vec:
        value = splat(1.0)
        for _ in range(abs(power)):
            value *= x
        return value if power >= 0 else 1.0 / value

    return repeat if x == FLOATS and isinstance(power, types.Integer) else None
