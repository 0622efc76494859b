"""Points a user's calls of `np.random`, scipy and a few others at our own functions, in Numba's intermediate code."""

import inspect
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
from numba.core import ir
from numba.core.errors import TypingError
from numba.core.ir_utils import build_definitions

from ssm_kernels.families.densities import FOR_SCIPY
from ssm_kernels.families.draws import FOR_NUMPY, is_counts, multinomial, multinomial_array
from ssm_kernels.families.scalars import FOR_SCALARS


def substitute(code: Any, tuples: bool) -> None:
    """`tuples` says whether a multinomial draw may be a tuple, in place of NumPy's array."""
    code._definitions = build_definitions(code.blocks)
    for block in code.blocks.values():
        for statement in list(block.find_insts(ir.Assign)):
            call = statement.value
            if not (isinstance(call, ir.Expr) and call.op == "call"):
                continue
            ours = _replacement(_constant(code, call.func))
            if ours is None or not _fits(ours, call):
                continue
            if ours is multinomial and not tuples:
                ours = multinomial_array
            elif ours is multinomial:
                _list_as_tuple(code, dict(call.kws).get("pvals") or call.args[1])
            call.func = block.scope.make_temp(call.loc)
            named = ir.Assign(ir.Global(ours.__name__, ours, call.loc), call.func, call.loc)
            block.body.insert(block.body.index(statement), named)
    _drop_unused_scipy(code)
    code._definitions = build_definitions(code.blocks)


def refuse_sliced_counts(code: Any, kinds: Any) -> None:
    """A slice of a multinomial's tuple is a plain one, which + would join. The error brings in the array's version."""
    for block in code.blocks.values():
        for read in block.find_exprs("static_getitem"):
            if isinstance(read.index, slice) and is_counts(kinds[read.value.name]):
                raise TypingError("a multinomial draw is sliced, so it must be an array")


def _definition(code: Any, variable: Any) -> Any:
    """What a variable is set to, if that happens just once."""
    found = code._definitions.get(variable.name, ())
    return found[0] if len(found) == 1 else None


def _constant(code: Any, value: Any) -> Any:
    """The object behind a global, or behind a chain of attributes of one. None for anything else."""
    if isinstance(value, ir.Var):
        return _constant(code, _definition(code, value))
    if isinstance(value, ir.Global | ir.FreeVar):
        return value.value
    if isinstance(value, ir.Expr) and value.op == "getattr":
        owner = _constant(code, value.value)
        if isinstance(owner, ModuleType) or _is_distribution(owner):
            return getattr(owner, value.attr, None)
    return None


def _is_distribution(value: Any) -> bool:
    stats = sys.modules.get("scipy.stats")  # Whoever names a distribution has imported it.
    return stats is not None and isinstance(value, stats.rv_continuous | stats.rv_discrete)


def _scipy_name(function: Any) -> str:
    owner = getattr(function, "__self__", None)
    if _is_distribution(owner) and type(owner).__module__.startswith("scipy."):
        return f"{owner.name}.{function.__name__}"  # type: ignore[union-attr]
    name = getattr(function, "__name__", "")
    return name if function is not None and getattr(sys.modules.get("scipy.special"), name, None) is function else ""


def _replacement(function: Any) -> Callable[..., Any] | None:
    name = getattr(function, "__name__", "")
    if function is not None and getattr(np.random, name, None) is function:
        return FOR_NUMPY.get(function)
    for theirs, ours in FOR_SCALARS.items():
        if function is theirs:
            return ours
    return FOR_SCIPY.get(_scipy_name(function))


def _fits(ours: Callable[..., Any], call: Any) -> bool:
    """A call with a `size` does not, and is left to Numba."""
    try:
        inspect.signature(ours).bind(*call.args, **dict(call.kws))
    except TypeError:
        return False
    return call.vararg is None


def _list_as_tuple(code: Any, argument: Any) -> None:
    """If it is a list that is written out for one call alone."""
    made = _definition(code, argument)
    if isinstance(made, ir.Expr) and made.op == "build_list" and _uses(code).count(argument.name) == 1:
        made.op = "build_tuple"


def _uses(code: Any) -> list[str]:
    names = []
    for block in code.blocks.values():
        for statement in block.body:
            names += [variable.name for variable in statement.list_vars()]
            if isinstance(statement, ir.Assign):
                names.remove(statement.target.name)
    return names


def _drop_unused_scipy(code: Any) -> None:
    """Numba would refuse to give a type to scipy's objects, though nothing now uses them."""
    while True:
        used = set(_uses(code))
        unused = [
            (block, statement)
            for block in code.blocks.values()
            for statement in block.find_insts(ir.Assign)
            if statement.target.name not in used
            and (_is_distribution(value := _constant(code, statement.value)) or _scipy_name(value))
        ]
        if not unused:
            return
        for block, statement in unused:
            block.body.remove(statement)
