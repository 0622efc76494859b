"""Carries an exception out of a user's compiled function. A C function would print it and go on."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ssm_kernels.families.interface import DENSITY, RAISED


def _raise_with_time(name: str, lag: int, time: float, kind: type[BaseException], value: Any) -> None:
    """`value` is as Python's C interface leaves it: the exception, or only its arguments."""
    error = value if isinstance(value, BaseException) else kind(*value) if isinstance(value, tuple) else kind(value)
    t = int(time) - lag
    place = f"in {name}, at time {t}"
    if not error.args:
        error.args = (place,)
    elif len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]} ({place})",)
    if place not in str(error):  # It has several arguments, or makes its own message.
        error.add_note(place)
    vars(error)["_ssm_time"] = t
    raise error


def raised_by_user(error: BaseException) -> bool:
    """Whether it came out of a user's compiled function."""
    return "_ssm_time" in vars(error)


def guard(block: Any, name: str, lag: int) -> Any:
    """A call of `block`, a compiled function of signature `DENSITY` whose first term is the time, which reports an
    exception in the way that `interface` describes."""
    compiled = block.overloads[DENSITY.args]

    def report(context: Any, builder: Any, status: Any, terms: Any) -> None:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        context.call_conv.raise_error(builder, python, status)
        places = [cgutils.alloca_once(builder, python.pyobj) for _ in range(3)]
        python.err_fetch(*places)
        kind, error, traceback = (builder.load(place) for place in places)
        hook, label, shift = (python.unserialize(python.serialize_object(x)) for x in (_raise_with_time, name, lag))
        time = python.float_from_double(builder.load(terms))
        python.call_function_objargs(hook, [label, shift, time, kind, error])
        for item in kind, error, traceback, hook, label, shift, time:
            python.decref(item)
        python.gil_release(lock)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        context.add_linking_libs([compiled.library])
        function = context.declare_function(builder.module, compiled.fndesc)
        status, _ = context.call_conv.call_function(builder, function, types.none, DENSITY.args, args)
        with builder.if_then(status.is_error, likely=False):
            report(context, builder, status, args[0])
            builder.store(builder.bitcast(ir.IntType(64)(RAISED), ir.DoubleType()), args[2])

    @intrinsic
    def guarded(_: Any, terms: Any, given: Any, out: Any, size: Any) -> Any:
        return DENSITY, emit

    return guarded
