"""The five draws on which all of `draws` rests. Each is a call of a C function, by name.

`widening` replaces the call by one of its twin for eight lanes. Only code that runs one particle at a time reaches the
C functions themselves, which are made here and take their bits from the twister of `generators`.
"""

from functools import cache
from typing import Any

import numpy as np
from llvmlite import binding as llvm
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.cpython import randomimpl
from numba.extending import intrinsic

from ssm_kernels.compile import address
from ssm_kernels.simd.counts import GROUP, RESULT, ROWS
from ssm_kernels.simd.vector import LANES, call, spread
from ssm_kernels.widening.twins import DRAWS

_DOUBLE, _WORD = ir.DoubleType(), ir.IntType(64)


def primitive(name: str) -> Any:
    """For compiled code to call, with a tuple of the arguments."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        _provide(name)
        items = zip(cgutils.unpack_tuple(builder, args[0]), signature.args[0], strict=True)
        return call(builder, name, _DOUBLE, *(context.cast(builder, *item, types.float64) for item in items))

    return intrinsic(lambda _, arguments: (types.float64(arguments), emit))


def _one_uniform() -> float:
    """Never 0 or 1."""
    return np.random.random() * (1.0 - 2.0**-52) + 2.0**-53  # noqa: NPY002


def _one_normal() -> float:
    return np.random.standard_normal()  # noqa: NPY002


@cache
def _provide(name: str) -> None:
    own = {"ssm_uniform": _one_uniform, "ssm_normal": _one_normal}
    found = address(own[name], types.float64()) if name in own else _through_twin(name).get_pointer_to_function(name)
    llvm.add_symbol(name, found)


@cache
def _through_twin(name: str) -> Any:
    """A library with a function that calls the twin with a stream from the twister, and returns the first lane."""
    twin, context = DRAWS[name], cpu_target.target_context
    library = context.codegen().create_library(name)
    module = library.create_ir_module(name)
    function = ir.Function(module, ir.FunctionType(_DOUBLE, [_DOUBLE] * twin.arguments), name)
    builder = ir.IRBuilder(function.append_basic_block())
    stream, twister = builder.alloca(ir.VectorType(_WORD, LANES), 4), randomimpl.get_state_ptr(context, builder, "np")
    for row in range(4):
        high, low = (builder.zext(randomimpl.get_next_int32(context, builder, twister), _WORD) for _ in range(2))
        word = builder.or_(builder.shl(high, _WORD(32)), low)
        builder.store(spread(builder, word), builder.gep(stream, [_WORD(row)]))
    builder.ret(
        (_from_group if twin.grouped else _from_vector)(builder, twin.compiled().address, function.args, stream)
    )
    library.add_ir_module(module)
    return library


def _call(builder: Any, address: int, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(builder.inttoptr(_WORD(address), kind.as_pointer()), arguments)


def _from_vector(builder: Any, address: int, values: Any, stream: Any) -> Any:
    vectors = [spread(builder, value) for value in values]
    return builder.extract_element(_call(builder, address, vectors[0].type, *vectors, stream), _WORD(0))


def _from_group(builder: Any, address: int, values: Any, stream: Any) -> Any:
    room = cgutils.alloca_once(builder, _DOUBLE, ROWS * GROUP)
    for row, value in enumerate(values):
        vector = spread(builder, value)
        builder.store(vector, builder.bitcast(builder.gep(room, [_WORD(row * GROUP)]), vector.type.as_pointer()), 8)
    _call(builder, address, ir.VoidType(), room, _WORD(LANES), stream)
    return builder.load(builder.gep(room, [_WORD(RESULT)]))
