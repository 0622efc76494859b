"""How engines call an observation density.

A density is a C function `density(terms, signal, out, size)` on pointers. It writes log p(y | signal[j]),
less any part that does not depend on the signal, to out[j] for j < size, a multiple of 8. `terms` holds
whatever the family worked out beforehand from one observation y and its own parameters. `out` never overlaps
`signal`, which is only read.

Engines take the function's address, so each is compiled once for all families.

The functions of a nonlinear system have the signature `OF_STATE`, which adds a stream of random numbers. They read
and write matrices with `size` columns, one for each particle.

A function that fails sets Python's exception and writes the bits `RAISED` to out[0]. The kernel that called it then
ends at once with that exception, so no engine has anything to check.
"""

import math
from typing import Any, NamedTuple, TypeAlias

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ssm_kernels.compile import Flags, Floats, Streams, kernel
from ssm_kernels.simd.memory import store
from ssm_kernels.simd.vector import LANES, splat

Pointer: TypeAlias = Any
_POINTER = types.CPointer(types.float64)
DENSITY = types.void(_POINTER, _POINTER, _POINTER, types.int64)
OF_STATE = types.void(_POINTER, _POINTER, _POINTER, types.int64, types.CPointer(types.uint64))
RAISED = 0x7FF8_0BAD_0BAD_0BAD  # A NaN that no arithmetic gives.


class Evidence(NamedTuple):
    """The data, as a density needs it."""

    density: int  # The function's address.
    terms: Floats  # (n, p, any)
    observed: Flags  # (n, p)


def _emit_call(context: Any, builder: Any, signature: Any, args: Any) -> None:
    values = []
    for kind, value in zip(signature.args[1:], args[1:], strict=True):
        if isinstance(kind, types.Array) and kind.layout != "C":
            raise TypeError("a density takes C-ordered arrays")
        values.append(
            context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        )
    function = ir.FunctionType(ir.VoidType(), [value.type for value in values])
    builder.call(builder.inttoptr(args[0], function.as_pointer()), values)
    first = builder.bitcast(builder.load(values[2]), ir.IntType(64))
    with builder.if_then(builder.icmp_unsigned("==", first, first.type(RAISED)), likely=False):
        context.call_conv.return_exc(builder)


@intrinsic
def call(_: Any, address: Any, terms: Any, signal: Any, out: Any, size: Any) -> Any:
    """Call a function of signature `DENSITY` with the data of three contiguous arrays."""
    return types.none(types.int64, terms, signal, out, types.int64), _emit_call


@intrinsic
def call_on_state(_: Any, address: Any, terms: Any, state: Any, out: Any, size: Any, stream: Any) -> Any:
    """Likewise for the signature `OF_STATE`."""
    return types.none(types.int64, terms, state, out, types.int64, stream), _emit_call


@intrinsic
def pointer_to(_: Any, array: Any) -> Any:
    """The data of an array of floats, which the caller keeps alive."""
    return _POINTER(array), lambda context, builder, _, args: context.make_array(array)(context, builder, args[0]).data


@intrinsic
def shifted(_: Any, pointer: Any, steps: Any) -> Any:
    return pointer(pointer, types.int64), lambda _, builder, __, args: builder.gep(args[0], [args[1]])


@intrinsic
def no_stream(_: Any) -> Any:
    """For a function that draws nothing."""
    return OF_STATE.args[-1](), lambda context, _, signature, __: context.get_constant_null(signature.return_type)


@kernel
def evaluate(address: int, terms: Floats, given: Floats, out: Floats, stream: Streams) -> None:
    """Call a function of signature `OF_STATE` on `given` and `out`, shapes (., size), with size a multiple of 8."""
    call_on_state(address, terms, given, out, out.shape[1], stream)


@kernel
def total_density(evidence: Evidence, signal: Floats, scratch: Floats) -> float:
    """The sum of the log densities at `signal`, shape (n, p); -inf if it is NaN. `scratch` is (2, 8)."""
    result = 0.0
    for t in range(signal.shape[0]):
        for i in range(signal.shape[1]):
            if evidence.observed[t, i]:
                store(scratch[0], 0, splat(signal[t, i]))
                call(evidence.density, evidence.terms[t, i], scratch[0], scratch[1], LANES)
                result += scratch[1, 0]
    return -math.inf if math.isnan(result) else result
