"""Compilers for users' functions, under which an index out of range or an integer's misuse is an error.

Numba's `boundscheck` sees to most of that. These passes over its intermediate code see to the rest, and bring in
`substitution` and `lines`.
"""

import operator
from collections.abc import Callable
from typing import Any, ClassVar

import numpy as np
from numba.core import ir, types
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.typed_passes import NativeLowering
from numba.core.untyped_passes import GenericRewrites
from numba.extending import overload

from ssm_kernels.families.lines import LowerWithLines
from ssm_kernels.families.substitution import refuse_sliced_counts, substitute


class _Pass(FunctionPass):
    def __init__(self) -> None:  # Numba's own is abstract.
        super().__init__()


@register_pass(mutates_CFG=False, analysis_only=False)
class _RavelForFlat(_Pass):
    """An index into `x.flat` is never checked, and one into `np.ravel(x)` is."""

    _name = "ssm_ravel_for_flat"

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in list(block.find_insts(ir.Assign)):
                read = statement.value
                if isinstance(read, ir.Expr) and read.op == "getattr" and read.attr == "flat":
                    ravel = block.scope.make_temp(read.loc)
                    place = block.body.index(statement)
                    block.body.insert(place, ir.Assign(ir.Global("ravel", np.ravel, read.loc), ravel, read.loc))
                    statement.value = ir.Expr.call(ravel, [read.value], (), read.loc)
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _ForgetConstantIndices(_Pass):
    _name = "ssm_forget_constant_indices"

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in block.find_insts(ir.Assign):
                read = statement.value
                if isinstance(read, ir.Expr) and read.op == "static_getitem" and isinstance(read.index, int):
                    statement.value = ir.Expr.getitem(read.value, read.index_var, read.loc) if read.index_var else read
        return True


@register_pass(mutates_CFG=False, analysis_only=False)
class _CheckIntegers(_Pass):
    """Numba gives 0 for an integer to a negative power, and for an integer divided by zero."""

    _name = "ssm_check_integers"

    def run_pass(self, state: Any) -> bool:
        for block in state.func_ir.blocks.values():
            for statement in list(block.find_insts(ir.Assign)):
                operation = statement.value
                if not (isinstance(operation, ir.Expr) and operation.op in ("binop", "inplace_binop")):
                    continue
                check = _CHECKS.get(operation.fn if operation.op == "binop" else operation.immutable_fn)
                if check is not None:
                    loc, place = operation.loc, block.body.index(statement)
                    function, unused = block.scope.make_temp(loc), block.scope.make_temp(loc)
                    block.body[place:place] = [
                        ir.Assign(ir.Global(check.__name__, check, loc), function, loc),
                        ir.Assign(ir.Expr.call(function, [operation.lhs, operation.rhs], (), loc), unused, loc),
                    ]
        return True


def _check_power(base: Any, exponent: Any) -> None:
    if exponent < 0:
        raise ValueError("an integer has a negative integer power; expected a float as the base, such as 2.0")


def _check_divisor(dividend: Any, divisor: Any) -> None:
    if divisor == 0:
        raise ZeroDivisionError("integer division or modulo by zero")


def _for_integers(check: Callable[[Any, Any], None]) -> Callable[[Any, Any], None]:
    """Make a check callable from compiled code, where it does nothing unless both its arguments are integers."""

    @overload(check, strict=False)
    def choose(left: Any, right: Any) -> Any:
        if isinstance(left, types.Integer) and isinstance(right, types.Integer):
            return check
        return lambda left, right: None

    return check


_CHECKS = dict.fromkeys((operator.floordiv, operator.mod), _for_integers(_check_divisor))
_CHECKS[operator.pow] = _for_integers(_check_power)


@register_pass(mutates_CFG=False, analysis_only=False)
class _Substitute(_Pass):
    _name = "ssm_substitute"

    def run_pass(self, state: Any) -> bool:
        substitute(state.func_ir, state.pipeline.tuples)
        return True


class _Library(JITCodeLibrary):
    """Making machine code rewrites a module into forms that `widening` does not know, so a copy is taken first."""

    def _finalize_final_module(self) -> None:
        self._finalized = True
        self._get_module_for_linking()
        super()._finalize_final_module()


@register_pass(mutates_CFG=True, analysis_only=False)
class _Lowering(NativeLowering):
    _name = "ssm_users_lowering"
    lowering_class = LowerWithLines

    def run_pass(self, state: Any) -> bool:
        refuse_sliced_counts(state.func_ir, state.typemap)
        state.library = _Library(state.targetctx.codegen(), state.func_id.func_qualname)
        state.library.enable_object_caching()
        return bool(super().run_pass(state))


class CheckedIndexing(CompilerBase):
    added: ClassVar[tuple[type, ...]] = (_RavelForFlat, _CheckIntegers, _Substitute)
    tuples = True

    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        for each in self.added:
            passes.add_pass_after(each, GenericRewrites)
        passes.passes = [(_Lowering if kind is NativeLowering else kind, text) for kind, text in passes.passes]
        passes.finalize()
        return [passes]


class LateIndexing(CheckedIndexing):
    """A constant index past the end of a tuple fails when it is reached, and does not stop the compiling."""

    added = (*CheckedIndexing.added, _ForgetConstantIndices)


class WithArrays(LateIndexing):
    """A multinomial draw is always an array."""

    tuples = False
