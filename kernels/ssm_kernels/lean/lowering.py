"""From Numba's IR to LLVM's, in fewer instructions.

Numba copies a value to the stack to read one of its fields, and keeps most variables there. LLVM undoes all that,
but writing and undoing it is much of the time that compiling takes.
"""

import operator
from collections import defaultdict
from functools import partial, reduce
from typing import Any

from numba.core import cgutils, ir, types
from numba.core.analysis import compute_cfg_from_blocks, compute_use_defs, must_use_alloca
from numba.core.lowering import Lower
from numba.core.types.containers import BaseTuple
from numba.core.types.misc import unliteral

from ssm_kernels.simd.vector import VecType


def _is_plain(kind: Any) -> bool:
    return type(kind) is types.Array and kind.layout == "C" and kind.aligned and kind.ndim > 0


def _are_integers(index: Any) -> bool:
    return all(isinstance(kind, types.Integer) for kind in (index if isinstance(index, BaseTuple) else [index]))


def _assigned_before_use(blocks: dict[int, Any]) -> set[str]:
    """The variables with one assignment, which comes before every use both on the page and when the code runs."""
    places = defaultdict(list)
    for label, block in blocks.items():
        for statement in block.find_insts(ir.Assign):
            places[statement.target.name].append(label)
    names = {name for name, labels in places.items() if len(labels) == 1} - must_use_alloca(blocks)
    dominators = compute_cfg_from_blocks(blocks).dominators()
    for label, used in compute_use_defs(blocks).usemap.items():
        for name in used & names:
            (place,) = places[name]
            if place >= label or place not in dominators.get(label, ()):
                names.discard(name)
    return names


class DirectLower(Lower):
    """Indexes contiguous arrays and reads their shapes in registers. Anything else is left to Numba."""

    def _find_singly_assigned_variable(self) -> None:
        self._singly_assigned_vars = _assigned_before_use(self.func_ir.blocks)
        self._blk_local_varmap: dict[str, Any] = {}

    def lower_expr(self, resty: Any, expr: Any) -> Any:
        if expr.op in ("getattr", "static_getitem") and _is_plain(kind := self.typeof(expr.value.name)):
            if expr.op == "getattr" and expr.attr in ("shape", "size"):
                field = "shape" if expr.attr == "shape" else "nitems"
                found = self.context.data_model_manager[kind].get_type(field)
                return self.context.cast(self.builder, self._field(expr.value, field), found, resty)
            if expr.op == "static_getitem" and expr.index_var is not None:
                return self.lower_getitem(resty, expr, expr.value, expr.index_var, self.fndesc.calltypes[expr])
        return super().lower_expr(resty, expr)

    def lower_binop(self, resty: Any, expr: Any, op: Any) -> Any:
        """Numba looks for a special form of each operator with a constant operand. Only powers have one."""
        signature = self.fndesc.calltypes[expr]
        numeric = all(isinstance(kind, types.Number | VecType) for kind in signature.args)
        if op in (operator.pow, operator.ipow) or not numeric:
            return super().lower_binop(resty, expr, op)
        signature = signature.replace(args=tuple(map(unliteral, signature.args)))
        operands = [self._as(*pair) for pair in zip((expr.lhs, expr.rhs), signature.args, strict=True)]
        value = self.context.get_function(op, signature)(self.builder, operands)
        return self.context.cast(self.builder, value, signature.return_type, resty)

    def lower_getitem(self, resty: Any, expr: Any, value: Any, index: Any, signature: Any) -> Any:
        if not self._is_direct(value, index):
            return super().lower_getitem(resty, expr, value, index, signature)
        result, place = signature.return_type, self._place(value, index)
        if isinstance(result, types.Array):
            found = self._view(value, result, place)
        else:
            found = self.context.unpack_value(self.builder, result, place)
        return self.context.cast(self.builder, found, result, resty)

    def lower_setitem(self, target_var: Any, index_var: Any, value_var: Any, signature: Any) -> Any:
        kind, index = self.typeof(target_var.name), self.typeof(index_var.name)
        count = len(index) if isinstance(index, BaseTuple) else 1
        if not (self._is_direct(target_var, index_var) and count == kind.ndim):
            return super().lower_setitem(target_var, index_var, value_var, signature)
        value = self.context.cast(self.builder, self._as(value_var, signature.args[2]), signature.args[2], kind.dtype)
        return self.context.pack_value(self.builder, kind.dtype, value, self._place(target_var, index_var))

    def _is_direct(self, array: Any, index: Any) -> bool:
        plain = _is_plain(self.typeof(array.name)) and _are_integers(self.typeof(index.name))
        return plain and not self.context.enable_boundscheck

    def _as(self, variable: Any, kind: Any) -> Any:
        return self.context.cast(self.builder, self.loadvar(variable.name), self.typeof(variable.name), kind)

    def _field(self, array: Any, name: str, *within: int) -> Any:
        position = self.context.data_model_manager[self.typeof(array.name)].get_field_position(name)
        return self.builder.extract_value(self.loadvar(array.name), [position, *within])

    def _place(self, array: Any, index: Any) -> Any:
        """The address of array[index], or of its first element. A negative index counts from the end."""
        builder, kinds, given = self.builder, self.typeof(index.name), self.loadvar(index.name)
        if isinstance(kinds, BaseTuple):
            indices = list(zip(cgutils.unpack_tuple(builder, given, len(kinds)), kinds, strict=True))
        else:
            indices = [(given, kinds)]
        offset = None
        for axis in range(self.typeof(array.name).ndim):
            length = self._field(array, "shape", axis)
            if offset is not None:
                offset = builder.mul(offset, length)
            if axis < len(indices):
                i, kind = indices[axis]
                i = self.context.cast(builder, i, kind, types.intp if kind.signed else types.uintp)
                if kind.signed and getattr(kind, "literal_value", -1) < 0:
                    i = builder.select(builder.icmp_signed("<", i, i.type(0)), builder.add(i, length), i)
                offset = i if offset is None else builder.add(offset, i)
        return builder.gep(self._field(array, "data"), [offset])

    def _view(self, array: Any, kind: Any, data: Any) -> Any:
        """The last axes of `array`, from `data` on. It has no owner, as nothing counts references."""
        builder, model = self.builder, self.context.data_model_manager[kind]
        axes = range(self.typeof(array.name).ndim)[-kind.ndim :]
        shape, strides = ([self._field(array, name, axis) for axis in axes] for name in ("shape", "strides"))
        fields = {
            "nitems": reduce(partial(builder.mul, flags=["nsw"]), shape),
            "itemsize": self._field(array, "itemsize"),
            "data": data,
            "shape": cgutils.pack_array(builder, shape),
            "strides": cgutils.pack_array(builder, strides),
        }
        view = model.get_value_type()(None)
        for name, value in fields.items():
            view = builder.insert_value(view, value, model.get_field_position(name))
        return view
