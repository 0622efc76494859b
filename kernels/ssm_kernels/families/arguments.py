"""Where a user's function finds its arguments in a block, and where its results go.

A block is a matrix `given`, with a column for each particle, and a row `terms` of numbers that they all share.
"""

import operator
from collections import namedtuple
from functools import cache
from typing import Any, NamedTuple

import numba
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, overload

from ssm_kernels.families.named import NamedFloats

TUPLE, NUMBER, TIME = range(3)
_REAL = types.Integer, types.Float, types.Boolean


class Argument(NamedTuple):
    places: tuple[int, ...]  # A place i >= 0 is row i of `given`, and ~i is terms[i].
    kind: int = TUPLE
    names: tuple[str, ...] = ()  # Of a tuple's items, if they are read by name too.


class Form(NamedTuple):
    """How one function is called. Equal forms of equal functions share their compiled code."""

    name: str
    arguments: tuple[Argument, ...]
    results: int | None  # How many numbers it returns. None leaves that to the function.
    lag: int = 0  # Its t is this much less than terms[0].


def rows(first: int, count: int) -> tuple[int, ...]:
    return tuple(range(first, first + count))


def shared(first: int, count: int) -> tuple[int, ...]:
    return tuple(~i for i in range(first, first + count))


@cache
def named_tuple(names: tuple[str, ...]) -> Any:
    """A class whose items are read as x[0], x.name or x["name"]. The last serves for any name at all."""

    def item(self: Any, key: Any) -> Any:
        return tuple.__getitem__(self, names.index(key) if isinstance(key, str) else key)

    return type("Named", (namedtuple("Named", names, rename=True),), {"__getitem__": item, "_labels": names})


@overload(operator.getitem, prefer_literal=True, strict=False, jit_options={"forceinline": True})
def _item_by_name(items: Any, key: Any) -> Any:
    labels = getattr(getattr(items, "instance_class", None), "_labels", ())
    if not isinstance(key, types.StringLiteral) or key.literal_value not in labels:
        return None
    place = labels.index(key.literal_value)
    return lambda items, key: items[place]


def _type(argument: Argument) -> Any:
    if argument.kind != TUPLE:
        return types.int64 if argument.kind == TIME else types.float64
    if argument.names:
        return NamedFloats(named_tuple(argument.names))
    return types.UniTuple(types.float64, len(argument.places))


def _in_row(builder: Any, matrix: Any, row: int, size: Any) -> Any:
    return builder.gep(matrix, [builder.mul(size, size.type(row))])


def reader(form: Form) -> Any:
    """read(terms, given, size) is the tuple of arguments for the first column of `given`."""
    result = types.Tuple([_type(argument) for argument in form.arguments])

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms, given, size = args
        values = []
        for argument, kind in zip(form.arguments, result, strict=True):
            items = [
                builder.load(builder.gep(terms, [size.type(~i)]) if i < 0 else _in_row(builder, given, i, size))
                for i in argument.places
            ]
            if argument.kind == TIME:
                values.append(builder.sub(builder.fptosi(items[0], size.type), size.type(form.lag)))
            else:
                values.append(items[0] if argument.kind == NUMBER else context.make_tuple(builder, kind, items))
        return context.make_tuple(builder, result, values)

    return intrinsic(lambda _, terms, given, size: (result(terms, given, types.int64), emit))


def _from_sequence(count: int, kind: Any) -> Any:
    """`write`, for an array or a list, whose length is only known as it runs."""
    message = f"the result has the wrong length; expected {count} numbers"

    def copy(out: Any, size: int, values: Any) -> None:
        if len(values) != count:
            raise ValueError(message)
        for row in range(count):
            out[row * size] = values[row]

    signature = types.none(types.CPointer(types.float64), types.int64, kind)
    return signature, lambda context, builder, _, args: context.compile_internal(builder, copy, signature, args)


def writer(count: int | None, counts: list[int]) -> Any:
    """write(out, size, values) puts what a function returned in the first column. `counts` learns how many it was."""

    @intrinsic
    def write(_: Any, out: Any, size: Any, values: Any) -> Any:
        sequence = isinstance(values, types.List) or (isinstance(values, types.Array) and values.ndim == 1)
        if count is not None and sequence and isinstance(values.dtype, _REAL):
            return _from_sequence(count, values)
        several = isinstance(values, types.BaseTuple)
        kinds = list(values) if several else [values]
        if not kinds or not all(isinstance(item, _REAL) for item in kinds) or count not in (None, len(kinds)):
            raise numba.TypingError(f"it returns {values}, not {count or 'a tuple of'} numbers")
        counts.append(len(kinds))

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            items = cgutils.unpack_tuple(builder, args[2]) if several else [args[2]]
            for row, (item, kind) in enumerate(zip(items, kinds, strict=True)):
                builder.store(context.cast(builder, item, kind, types.float64), _in_row(builder, args[0], row, args[1]))

        return types.none(out, types.int64, values), emit

    return write
