"""Wraps a user's functions of one draw into C functions of a block, as `interface` describes them.

Each is compiled for eight draws at a time if it can be, and otherwise for one. None is cached on disk.
"""

import contextlib
import dis
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numba
from numba import types
from numba.core import cgutils
from numba.core.errors import NumbaError
from numba.extending import intrinsic

import ssm_kernels.simd.user_math  # noqa: F401
from ssm_kernels.families.generators import draws_random_numbers, with_generators
from ssm_kernels.families.guard import guard
from ssm_kernels.families.indexing import CheckedIndexing, LateIndexing
from ssm_kernels.families.interface import DENSITY, OF_STATE, Pointer
from ssm_kernels.simd.vector import FLOATS, LANES

# Makes the user's function afresh, with a decorator applied to it and to its helpers.
Source: TypeAlias = Callable[[Callable[..., Any]], Any]

_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}
_REAL = types.Integer, types.Float, types.Boolean
_INLINED = _OPTIONS | {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, "boundscheck": True}


def _places(context: Any, builder: Any, args: Any, kind: Any, count: int) -> list[Any]:
    """Element `start` of each of `count` rows that lie `stride` apart; args is (pointer, start, stride)."""
    offsets = (builder.add(args[1], builder.mul(args[2], args[2].type(row))) for row in range(count))
    return [builder.bitcast(builder.gep(args[0], [at]), context.get_value_type(kind).as_pointer()) for at in offsets]


def _reader(kind: Any, count: int, bare: bool = False) -> Any:
    """Reads a tuple, or its one element if `bare`."""
    result = kind if bare else types.UniTuple(kind, count)

    @intrinsic
    def read(_: Any, pointer: Any, start: Any, stride: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            values = [builder.load(place, align=8) for place in _places(context, builder, args, kind, count)]
            return values[0] if bare else context.make_tuple(builder, result, values)

        return result(pointer, types.int64, types.int64), emit

    return read


def _always_raises(function: Any) -> bool:
    return not any(step.opname.startswith("RETURN") for step in dis.get_instructions(function.py_func))


def _writer(function: Any, kind: Any, count: int) -> Any:
    """Writes what `function` returns."""

    @intrinsic
    def write(_: Any, pointer: Any, start: Any, stride: Any, values: Any) -> Any:
        if _always_raises(function):
            return types.none(pointer, types.int64, types.int64, values), lambda *_: None
        several = isinstance(values, types.BaseTuple)
        kinds = list(values) if several else [values]
        numbers = all(item == kind or (kind != FLOATS and isinstance(item, _REAL)) for item in kinds)
        if len(kinds) != count or not numbers:
            raise numba.TypingError(f"it returns {values}, not {count} numbers")

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            items = cgutils.unpack_tuple(builder, args[3]) if several else [args[3]]
            for item, given, place in zip(items, kinds, _places(context, builder, args, kind, count), strict=True):
                builder.store(context.cast(builder, item, given, kind), place, align=8)

        return types.none(pointer, types.int64, types.int64, values), emit

    return write


def _fastest(source: Source, loop: Callable[[Any, Any, int], Any]) -> Any:
    def attempt(kind: Any, step: int, compiler: type = CheckedIndexing) -> Any:
        function = source(partial(numba.njit, pipeline_class=compiler, **_INLINED))
        block = numba.njit(**_INLINED)(loop(function, kind, step))
        block.compile(DENSITY)
        return block

    # Numba has many ways to refuse a vector. Any fault of the function itself comes up again below.
    with contextlib.suppress(Exception):
        block = attempt(FLOATS, LANES)
        if not draws_random_numbers(block):  # Eight lanes would share each draw.
            return block
    try:
        return attempt(types.float64, 1)
    except NumbaError as error:
        if "tuple index out of range" not in str(error):
            raise
    return attempt(types.float64, 1, LateIndexing)


def _compile(name: str, source: Source, loop: Callable[[Any, Any, int], Any], signature: Any, lag: int = 0) -> Any:
    """`loop(function, kind, step)` gives the loop over a block, for numbers of this kind, `step` at a time.

    The function's t is `lag` less than the first of the terms.
    """
    block = _fastest(source, loop)
    guarded = guard(block, name, lag)

    def density(terms: Pointer, given: Pointer, out: Pointer, size: int) -> None:
        guarded(terms, given, out, size)

    def of_state(terms: Pointer, given: Pointer, out: Pointer, size: int, stream: Pointer) -> None:
        guarded(terms, given, out, size)

    if not draws_random_numbers(block):
        return numba.cfunc(signature, **_OPTIONS)(density if signature == DENSITY else of_state)
    if signature == DENSITY:
        raise numba.TypingError("it draws random numbers, which the density of a family must not")
    return numba.cfunc(signature, **_OPTIONS)(with_generators(guarded))


def family_density(source: Source, parameters: int) -> Any:
    """For log_density(y, signal, params), with terms (t, y, params...)."""

    def loop(function: Any, kind: Any, step: int) -> Any:
        settings = _reader(types.float64, parameters)
        read, write = _reader(kind, 1, bare=True), _writer(function, kind, 1)

        def density(terms: Pointer, signal: Pointer, out: Pointer, size: int) -> None:
            y, params = terms[1], settings(terms, 2, 1)
            for j in range(0, size, step):
                write(out, j, 0, function(y, read(signal, j, 0), params))

        return density

    return _compile("log_density", source, loop, DENSITY)


def state_density(source: Source, m: int, p: int, parameters: int) -> Any:
    """For log_density(y, state, t, params), with terms (t, params..., y...) and the m rows of the state."""

    def loop(function: Any, kind: Any, step: int) -> Any:
        settings, data = _reader(types.float64, parameters), _reader(types.float64, p, bare=p == 1)
        read, write = _reader(kind, m), _writer(function, kind, 1)

        def density(terms: Pointer, state: Pointer, out: Pointer, size: int) -> None:
            t, params, y = int(terms[0]), settings(terms, 1, 1), data(terms, 1 + parameters, 1)
            for j in range(0, size, step):
                write(out, j, 0, function(y, read(state, j, size), t, params))

        return density

    return _compile("log_density", source, loop, OF_STATE)


def transition(source: Source, m: int, r: int, parameters: int) -> Any:
    """For transition(state, shock, t, params), with the terms of time t + 1 and m + r rows of input."""

    def loop(function: Any, kind: Any, step: int) -> Any:
        settings, write = _reader(types.float64, parameters), _writer(function, kind, m)
        states, shocks = _reader(kind, m), _reader(kind, r)

        def move(terms: Pointer, given: Pointer, out: Pointer, size: int) -> None:
            t, params = int(terms[0]) - 1, settings(terms, 1, 1)
            for j in range(0, size, step):
                write(out, j, size, function(states(given, j, size), shocks(given, m * size + j, size), t, params))

        return move

    return _compile("transition", source, loop, OF_STATE, lag=1)
