"""Numba's type for an argument whose items have names, such as a state.

Numba keeps its named tuples apart from plain ones. This one mixes with them as in Python, so a function may return its
state on one branch and a new tuple on another, set the state anew in a loop, or join it to the shocks.
"""

import operator
from typing import Any

from numba import types
from numba.core import cgutils
from numba.core.datamodel.models import UniTupleModel
from numba.extending import lower_cast, overload, register_model


class NamedFloats(types.NamedUniTuple):
    def __init__(self, kind: Any) -> None:
        super().__init__(types.float64, len(kind._fields), kind)

    def can_convert_to(self, context: Any, other: Any) -> Any:
        return types.UniTuple(self.dtype, self.count).can_convert_to(context, other)

    def unify(self, context: Any, other: Any) -> Any:
        plain = types.UniTuple(self.dtype, self.count)
        if isinstance(other, types.BaseAnonymousTuple) and context.unify_pairs(plain, other) is not None:
            return self
        return None


register_model(NamedFloats)(UniTupleModel)


@lower_cast(NamedFloats, types.BaseAnonymousTuple)
@lower_cast(types.BaseAnonymousTuple, NamedFloats)
def _cast(context: Any, builder: Any, source: Any, target: Any, value: Any) -> Any:
    items = zip(cgutils.unpack_tuple(builder, value), source, target, strict=True)
    return context.make_tuple(builder, target, [context.cast(builder, *item) for item in items])


@overload(operator.add, strict=False, jit_options={"forceinline": True})
def _joined(left: Any, right: Any) -> Any:
    kinds = left, right
    if any(isinstance(kind, NamedFloats) for kind in kinds) and all(
        isinstance(kind, NamedFloats | types.BaseAnonymousTuple) for kind in kinds
    ):
        return lambda left, right: left[:] + right[:]  # A slice is a plain tuple.
    return None
