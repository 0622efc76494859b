"""Makes an exception say which line of a user's function it came from, at no cost until one is raised.

A compiled function returns a status, and Numba takes any from 1 upwards to mean an exception, though it only uses 1.
On its way out of a user's statement, a 1 is replaced by the number of that statement's `Line`.
"""

from typing import Any, NamedTuple

from llvmlite import ir as llvm
from numba.core.lowering import Lower

_UNPLACED = 1


class Line(NamedTuple):
    file: str
    number: int
    function: str


_STATUS: dict[Line, int] = {}


def line_of(status: int) -> Line | None:
    return next((line for line, number in list(_STATUS.items()) if number == status), None)


class LowerWithLines(Lower):
    def lower_inst(self, inst: Any) -> None:
        current, known = self.builder.block, len(self.function.blocks)
        super().lower_inst(inst)
        for block in current, *self.function.blocks[known:]:
            if isinstance(leaving := block.terminator, llvm.Ret):
                line = Line(inst.loc.filename, inst.loc.line, self.func_ir.func_id.func_name)
                status, builder = leaving.return_value, llvm.IRBuilder(block)
                builder.position_before(leaving)
                placed = status.type(_STATUS.setdefault(line, _UNPLACED + 1 + len(_STATUS)))
                unplaced = builder.icmp_signed("==", status, status.type(_UNPLACED))
                leaving.operands = [builder.select(unplaced, placed, status)]
