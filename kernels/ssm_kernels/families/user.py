"""Wraps a user's functions of one draw into C functions of a block, with the signature `DENSITY`.

Each is compiled for eight draws at a time if it can be, and otherwise for one. They are closures, so
they are compiled once a process and never cached on disk.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba import types
from numba.core import cgutils
from numba.core.errors import NumbaError
from numba.extending import intrinsic, is_jitted

import ssm_kernels.simd.user_math  # noqa: F401
from ssm_kernels.families.interface import DENSITY, Pointer
from ssm_kernels.simd.vector import FLOATS, LANES

_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}


def _places(context: Any, builder: Any, args: Any, kind: Any, count: int) -> list[Any]:
    """Element `start` of each of `count` rows that lie `stride` apart; args is (pointer, start, stride)."""
    offsets = (builder.add(args[1], builder.mul(args[2], args[2].type(row))) for row in range(count))
    return [builder.bitcast(builder.gep(args[0], [at]), context.get_value_type(kind).as_pointer()) for at in offsets]


def _reader(kind: Any, count: int, bare: bool = False) -> Any:
    """Reads a tuple, or its one element if `bare`."""
    result = kind if bare else types.UniTuple(kind, count) if count else types.Tuple(())

    @intrinsic
    def read(_: Any, pointer: Any, start: Any, stride: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [builder.load(place, align=8) for place in _places(context, builder, args, kind, count)]
            return values[0] if bare else context.make_tuple(builder, result, values)

        return result(pointer, types.int64, types.int64), emit

    return read


def _writer(kind: Any, count: int) -> Any:
    @intrinsic
    def write(_: Any, pointer: Any, start: Any, stride: Any, values: Any) -> Any:
        several = isinstance(values, types.BaseTuple)
        kinds = list(values) if several else [values]
        if len(kinds) != count or not all(
            item == kind or (kind != FLOATS and isinstance(item, types.Number)) for item in kinds
        ):
            raise numba.TypingError(f"it returns {values}, not {count} numbers")

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            items = cgutils.unpack_tuple(builder, args[3]) if several else [args[3]]
            for item, given, place in zip(items, kinds, _places(context, builder, args, kind, count), strict=True):
                builder.store(context.cast(builder, item, given, kind), place, align=8)

        return types.none(pointer, types.int64, types.int64, values), emit

    return write


def _compile(function: Any, wrap: Callable[[Any, Any, int], Any]) -> Any:
    plain = function.py_func if is_jitted(function) else function

    def attempt(kind: Any, step: int) -> Any:
        inner = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(plain)
        return numba.cfunc(DENSITY, **_OPTIONS)(wrap(inner, kind, step))

    try:
        return attempt(FLOATS, LANES)
    except (NumbaError, NotImplementedError, TypeError, AttributeError):
        return attempt(types.float64, 1)


@cache
def family_density(function: Any, parameters: int) -> Any:
    """For log_density(y, signal, params), with terms (y, params...)."""

    def wrap(inner: Any, kind: Any, step: int) -> Any:
        settings, read, write = _reader(types.float64, parameters), _reader(kind, 1, bare=True), _writer(kind, 1)

        def density(terms: Pointer, signal: Pointer, out: Pointer, size: int) -> None:
            y, params = terms[0], settings(terms, 1, 1)
            for j in range(0, size, step):
                write(out, j, 0, inner(y, read(signal, j, 0), params))

        return density

    return _compile(function, wrap)


@cache
def state_density(function: Any, m: int, p: int, parameters: int) -> Any:
    """For log_density(y, state, t, params), with terms (t, params..., y...) and the m rows of the state."""

    def wrap(inner: Any, kind: Any, step: int) -> Any:
        settings, data = _reader(types.float64, parameters), _reader(types.float64, p, bare=p == 1)
        read, write = _reader(kind, m), _writer(kind, 1)

        def density(terms: Pointer, state: Pointer, out: Pointer, size: int) -> None:
            t, params, y = int(terms[0]), settings(terms, 1, 1), data(terms, 1 + parameters, 1)
            for j in range(0, size, step):
                write(out, j, 0, inner(y, read(state, j, size), t, params))

        return density

    return _compile(function, wrap)


@cache
def transition(function: Any, m: int, r: int, parameters: int) -> Any:
    """For transition(state, shock, t, params), with the terms of time t + 1 and m + r rows of input."""

    def wrap(inner: Any, kind: Any, step: int) -> Any:
        settings, write = _reader(types.float64, parameters), _writer(kind, m)
        states, shocks = _reader(kind, m), _reader(kind, r)

        def move(terms: Pointer, given: Pointer, out: Pointer, size: int) -> None:
            t, params = int(terms[0]) - 1, settings(terms, 1, 1)
            for j in range(0, size, step):
                write(out, j, size, inner(states(given, j, size), shocks(given, m * size + j, size), t, params))

        return move

    return _compile(function, wrap)
