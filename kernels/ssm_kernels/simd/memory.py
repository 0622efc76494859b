"""Unchecked access to arrays, mostly a `Vec` at a time."""

import operator
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ssm_kernels.simd.vector import BITS, FLOATS, LANES, VecType, call, shuffle, spread


def _contents(row: Any) -> VecType:
    if isinstance(row, types.Array) and (row.ndim, row.layout) != (1, "C"):
        raise TypeError(f"vectors move to and from contiguous rows, not {row}")
    return FLOATS if row.dtype == types.float64 else BITS


def _data(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    return context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value


def _place(builder: Any, data: Any, offset: Any, vector: Any) -> Any:
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


@intrinsic
def at(_: Any, array: Any, t: Any) -> Any:
    """array[t], or array[0] if that is all there is: the value at time t of what may be constant.

    It is an intrinsic because a function without reference counts may not return a view.
    """
    item = array.dtype if array.ndim == 1 else array.copy(ndim=array.ndim - 1)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        length = builder.extract_value(context.make_array(array)(context, builder, args[0]).shape, 0)
        index = builder.select(builder.icmp_signed(">", length, length.type(1)), args[1], length.type(0))
        return context.get_function(operator.getitem, item(array, types.uintp))(builder, [args[0], index])

    return item(array, types.intp), emit


@intrinsic
def opaque(_: Any, counter: Any) -> Any:
    """The same integer, through an empty instruction. LLVM cannot count, and so does not unroll, its loop."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.asm(ir.FunctionType(args[0].type, [args[0].type]), "", "=r,0", args, False)

    return counter(counter), emit


@intrinsic
def load(_: Any, row: Any, start: Any) -> Any:
    """row[start : start + 8], from a contiguous array or a pointer."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        vector = context.get_value_type(signature.return_type)
        return builder.load(_place(builder, _data(context, builder, row, args[0]), args[1], vector), align=8)

    return _contents(row)(row, types.intp), emit


@intrinsic
def load_rest(_: Any, row: Any, start: Any) -> Any:
    """row[start : start + 8], with zeros past the end of the array, which is not read."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        array, vector = context.make_array(row)(context, builder, args[0]), context.get_value_type(FLOATS)
        left = spread(builder, builder.sub(builder.extract_value(array.shape, 0), args[1]))
        inside = builder.icmp_signed("<", ir.Constant(left.type, list(range(LANES))), left)
        operands = _place(builder, array.data, args[1], vector), ir.IntType(32)(8), inside, ir.Constant(vector, None)
        return call(builder, f"llvm.masked.load.v{LANES}f64.p0", vector, *operands)

    return _contents(row)(row, types.intp), emit


@intrinsic
def store(_: Any, row: Any, start: Any, value: Any) -> Any:
    """row[start : start + 8] = value."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place = _place(builder, _data(context, builder, row, args[0]), args[1], args[2].type)
        builder.store(args[2], place, align=8)

    return types.none(row, types.intp, _contents(row)), emit


@intrinsic
def store_chosen(_: Any, row: Any, start: Any, value: Any, mask: Any) -> Any:
    """Store the lanes of `mask` side by side from row[start], and return how many they are."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        place = builder.gep(_data(context, builder, row, args[0]), [args[1]])
        call(builder, f"llvm.masked.compressstore.v{LANES}f64", ir.VoidType(), args[2], place, args[3])
        return builder.zext(builder.ctpop(builder.bitcast(args[3], ir.IntType(LANES))), args[1].type)

    return types.intp(row, types.intp, FLOATS, mask), emit


@intrinsic
def prefetch(_: Any, row: Any, start: Any) -> Any:
    """Start fetching the cache line of row[start]. Past the end of the row it is harmless."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        place, flag = _place(builder, _data(context, builder, row, args[0]), args[1], ir.IntType(8)), ir.IntType(32)
        call(builder, "llvm.prefetch.p0", ir.VoidType(), place, flag(0), flag(2), flag(1))

    return types.none(row, types.intp), emit


@intrinsic
def transpose_tile(_: Any, source: Any, i: Any, j: Any, target: Any) -> Any:
    """target[j : j + 8, i : i + 8] = source[i : i + 8, j : j + 8]', for C-ordered matrices."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        vector = context.get_value_type(FLOATS)

        def places(kind: Any, value: Any, row: Any, column: Any) -> list[Any]:
            matrix = context.make_array(kind)(context, builder, value)
            width = builder.extract_value(matrix.shape, 1)
            starts = (builder.mul(builder.add(row, ir.IntType(64)(k)), width) for k in range(LANES))
            return [_place(builder, matrix.data, builder.add(start, column), vector) for start in starts]

        rows = [builder.load(place, align=8) for place in places(source, args[0], args[1], args[2])]
        for step in 1, 2, 4:  # Swap the off-diagonal corners of squares of side 2, then 4, then 8.
            upper = [LANES + k - step if k & step else k for k in range(LANES)]
            lower = [LANES + k if k & step else k + step for k in range(LANES)]
            rows = [
                shuffle(builder, rows[k & ~step], rows[k | step], lower if k & step else upper) for k in range(LANES)
            ]
        for value, place in zip(rows, places(target, args[3], args[2], args[1]), strict=True):
            builder.store(value, place, align=8)

    return types.none(source, types.intp, types.intp, target), emit
