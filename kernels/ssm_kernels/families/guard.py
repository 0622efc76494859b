"""Carries an exception out of a user's compiled function. A C function would print it and go on."""

import os
from types import FunctionType, TracebackType
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ssm_kernels.families.interface import OF_STATE, RAISED
from ssm_kernels.families.lines import Line, line_of


def _raise_with_place(name: str, lag: int, time: float, status: int, kind: type[BaseException], value: Any) -> None:
    """`value` is as Python's C interface leaves it: the exception, or only its arguments."""
    error = value if isinstance(value, BaseException) else kind(*value) if isinstance(value, tuple) else kind(value)
    t, line = int(time) - lag, line_of(status)
    place = f"(in {name}, at time {t})"
    if line is not None:
        place += f", from line {line.number} of {os.path.basename(line.file)}"
    if not error.args:
        error.args = (place,)
    elif len(error.args) == 1 and isinstance(error.args[0], str):
        error.args = (f"{error.args[0]} {place}",)
    if place not in str(error):  # It has several arguments, or makes its own message.
        error.add_note(place)
    vars(error)["_ssm_time"] = t
    raise error.with_traceback(None if line is None else _traceback(line))


def _traceback(line: Line) -> TracebackType:
    """One that ends at the user's line, as if Python had run it."""
    code = (lambda: (yield)).__code__
    code = code.replace(co_filename=line.file, co_name=line.function, co_firstlineno=line.number)
    frame = FunctionType(code, {})().gi_frame
    return TracebackType(None, frame, -1, line.number)


def raised_by_user(error: BaseException) -> bool:
    """Whether it came out of a user's compiled function."""
    return "_ssm_time" in vars(error)


def _call(context: Any, builder: Any, address: int, args: Any) -> Any:
    """Returns the status of a function that has the arguments of `OF_STATE`, and Numba's calling convention."""
    convention = context.call_conv
    kind = convention.get_function_type(types.none, OF_STATE.args).as_pointer()
    function = builder.inttoptr(cgutils.intp_t(address), kind)
    return convention.call_function(builder, function, types.none, OF_STATE.args, args)[0]


def unguarded(address: int) -> Any:
    """A call of such a function that passes its exception on to a caller in Numba."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        status = _call(context, builder, address, args)
        with builder.if_then(status.is_error, likely=False):
            context.call_conv.return_status_propagate(builder, status)

    return intrinsic(lambda _, terms, given, out, size, stream: (OF_STATE, emit))


def guard(address: int, name: str, lag: int) -> Any:
    """A call of such a function, whose first term is the time, that reports an exception as `interface` describes."""

    def report(context: Any, builder: Any, status: Any, terms: Any) -> None:
        python = context.get_python_api(builder)
        lock = python.gil_ensure()
        context.call_conv.raise_error(builder, python, status)
        places = [cgutils.alloca_once(builder, python.pyobj) for _ in range(3)]
        python.err_fetch(*places)
        kind, error, traceback = (builder.load(place) for place in places)
        hook, label, shift = (python.unserialize(python.serialize_object(x)) for x in (_raise_with_place, name, lag))
        time, code = python.float_from_double(builder.load(terms)), python.long_from_signed_int(status.code)
        python.call_function_objargs(hook, [label, shift, time, code, kind, error])
        for item in kind, error, traceback, hook, label, shift, time, code:
            python.decref(item)
        python.gil_release(lock)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        status = _call(context, builder, address, args)
        with builder.if_then(status.is_error, likely=False):
            report(context, builder, status, args[0])
            builder.store(builder.bitcast(ir.IntType(64)(RAISED), ir.DoubleType()), args[2])

    return intrinsic(lambda _, terms, given, out, size, stream: (OF_STATE, emit))
