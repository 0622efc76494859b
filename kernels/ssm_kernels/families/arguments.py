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

    kind: Any = namedtuple("Named", names, rename=True)  # type: ignore[misc]
    kind.__getitem__, kind._labels = item, names
    return kind


@overload(operator.getitem, prefer_literal=True, strict=False, jit_options={"forceinline": True})
def _item_by_name(items: Any, key: Any) -> Any:
    labels = getattr(getattr(items, "instance_class", None), "_labels", ())
    if not isinstance(key, types.StringLiteral) or key.literal_value not in labels:
        return None
    place = labels.index(key.literal_value)
    return lambda items, key: items[place]


def _type(argument: Argument, number: Any) -> Any:
    if argument.kind != TUPLE:
        return types.int64 if argument.kind == TIME else number
    if argument.names:
        return types.NamedUniTuple(number, len(argument.places), named_tuple(argument.names))
    return types.UniTuple(number, len(argument.places))


def reader(form: Form, lanes: Any) -> Any:
    """read(terms, given, j, size) is the tuple of particle j's arguments."""
    from ssm_kernels.simd.vector import FLOATS, spread

    numbers = [lanes if any(place >= 0 for place in each.places) else types.float64 for each in form.arguments]
    result = types.Tuple([_type(*pair) for pair in zip(form.arguments, numbers, strict=True)])

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        terms, given, j, size = args

        def load(place: int, number: Any) -> Any:
            if place < 0:
                value = builder.load(builder.gep(terms, [size.type(~place)]))
                return spread(builder, value) if number == FLOATS else value
            at = builder.gep(given, [builder.add(j, builder.mul(size, size.type(place)))])
            return builder.load(builder.bitcast(at, context.get_value_type(number).as_pointer()), align=8)

        values = []
        for argument, number, kind in zip(form.arguments, numbers, result, strict=True):
            items = [load(place, number) for place in argument.places]
            if argument.kind == TIME:
                values.append(builder.sub(builder.fptosi(items[0], size.type), size.type(form.lag)))
            else:
                values.append(items[0] if argument.kind == NUMBER else context.make_tuple(builder, kind, items))
        return context.make_tuple(builder, result, values)

    @intrinsic
    def read(_: Any, terms: Any, given: Any, j: Any, size: Any) -> Any:
        return result(terms, given, types.int64, types.int64), emit

    return read


def writer(count: int | None, lanes: Any, counts: list[int]) -> Any:
    """write(out, j, size, values) stores what a function has returned for particle j. `counts` learns how many."""

    @intrinsic
    def write(_: Any, out: Any, j: Any, size: Any, values: Any) -> Any:
        several = isinstance(values, types.BaseTuple)
        kinds = list(values) if several else [values]
        numbers = all(item == lanes or (lanes == types.float64 and isinstance(item, _REAL)) for item in kinds)
        if not numbers or count not in (None, len(kinds)):
            raise numba.TypingError(f"it returns {values}, not {count or 'a tuple of'} numbers")
        counts.append(len(kinds))

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
            items = cgutils.unpack_tuple(builder, args[3]) if several else [args[3]]
            for row, (item, kind) in enumerate(zip(items, kinds, strict=True)):
                at = builder.gep(args[0], [builder.add(args[1], builder.mul(args[2], args[2].type(row)))])
                at = builder.bitcast(at, context.get_value_type(lanes).as_pointer())
                builder.store(context.cast(builder, item, kind, lanes), at, align=8)

        return types.none(out, types.int64, types.int64, values), emit

    return write
