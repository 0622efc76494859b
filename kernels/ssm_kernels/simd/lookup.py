"""Each lane picks one of a few values. That is one instruction with AVX-512, and eight loads without."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ssm_kernels.simd.vector import BITS, FLOATS, LANES, call


def _has_wide_registers(context: Any) -> bool:
    _, _, features = context.codegen().magic_tuple()
    return "+avx512f" in features.split(",")


@intrinsic
def lookups_are_quick(_: Any) -> Any:
    """A constant, so that the branch not taken is not compiled into the code."""
    return types.boolean(), lambda context, *_: ir.IntType(1)(_has_wide_registers(context))


def _pack(builder: Any, values: Any) -> Any:
    packed = ir.Constant(ir.VectorType(ir.DoubleType(), LANES), None)
    for lane, value in enumerate(values):
        packed = builder.insert_element(packed, value, ir.IntType(32)(lane))
    return packed


def _through_memory(builder: Any, table: Any, index: Any) -> Any:
    stored = builder.bitcast(cgutils.alloca_once_value(builder, table), ir.DoubleType().as_pointer())
    places = builder.and_(index, ir.Constant(index.type, [table.type.count - 1] * LANES))
    entries = [builder.gep(stored, [builder.extract_element(places, ir.IntType(32)(lane))]) for lane in range(LANES)]
    return _pack(builder, [builder.load(entry) for entry in entries])


@intrinsic
def lookup(_: Any, table: Any, index: Any) -> Any:
    """table[index % 16], from a constant tuple of floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _has_wide_registers(context):
            return _through_memory(builder, *args)
        values = cgutils.unpack_tuple(builder, args[0])
        low, high = _pack(builder, values[:LANES]), _pack(builder, values[LANES:])
        return call(builder, "llvm.x86.avx512.vpermi2var.pd.512", low.type, low, args[1], high)

    return FLOATS(table, BITS), emit


@intrinsic
def permute(_: Any, values: Any, index: Any) -> Any:
    """values[index % 8], from a `Vec` of floats."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        if not _has_wide_registers(context):
            return _through_memory(builder, *args)
        return call(builder, "llvm.x86.avx512.permvar.df.512", args[0].type, *args)

    return FLOATS(FLOATS, BITS), emit
