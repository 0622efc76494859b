"""The density of series that each have a family of their own."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from ssm_kernels.families.interface import Pointer, shifted


@intrinsic
def _hand_over(_: Any, address: Any, terms: Any, signal: Any, out: Any, size: Any) -> Any:
    """As `interface.call`, but a failure is left in `out` for the engine to see."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        function = ir.FunctionType(ir.VoidType(), [value.type for value in args[1:]])
        builder.call(builder.inttoptr(args[0], function.as_pointer()), args[1:])

    return types.none(types.int64, terms, signal, out, types.int64), emit


def own_density(terms: Pointer, signal: Pointer, out: Pointer, size: int) -> None:
    """The terms are the address of the series' own density, which a float holds exactly, and then its terms."""
    _hand_over(int(terms[0]), shifted(terms, 1), signal, out, size)
