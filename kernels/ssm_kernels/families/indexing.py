"""Compilers for users' functions, under which an index out of range fails as it does in Python.

Numba's `boundscheck` sees to most of that. These passes over its intermediate code see to the rest.
"""

from typing import Any, ClassVar

import numpy as np
from numba.core import ir
from numba.core.compiler import CompilerBase, DefaultPassBuilder
from numba.core.compiler_machinery import FunctionPass, register_pass
from numba.core.untyped_passes import GenericRewrites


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


class CheckedIndexing(CompilerBase):
    added: ClassVar[tuple[type, ...]] = (_RavelForFlat,)

    def define_pipelines(self) -> list[Any]:
        passes = DefaultPassBuilder.define_nopython_pipeline(self.state)
        for each in self.added:
            passes.add_pass_after(each, GenericRewrites)
        passes.finalize()
        return [passes]


class LateIndexing(CheckedIndexing):
    """A constant index past the end of a tuple fails when it is reached, and does not stop the compiling."""

    added = (_RavelForFlat, _ForgetConstantIndices)
