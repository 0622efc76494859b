"""Two ways for a kernel to call a function: in its own body, or through an address that is found when it is needed."""

import inspect
from collections.abc import Callable
from functools import cache, partial
from typing import Any, get_args

from numba.core import cgutils, types
from numba.core.compiler import Flags, compile_extra
from numba.core.registry import cpu_target
from numba.core.types.containers import BaseTuple
from numba.core.types.misc import unliteral
from numba.extending import intrinsic

from ssm_kernels.lean.pipeline import LeanCompiler

_RESULTS = {None: types.none, bool: types.boolean, int: types.int64, float: types.float64}
_ON_DEMAND: dict[str, Any] = {}


def _intrinsic_like(function: Callable[..., Any], typer: Any) -> Any:
    """An intrinsic is typed without literals, so f(x, 0) and f(x, i) share their code."""
    own = inspect.signature(function)
    context = inspect.Parameter("_", inspect.Parameter.POSITIONAL_ONLY)
    typer.__signature__ = own.replace(parameters=[context, *own.parameters.values()])
    typer.__name__, typer.__doc__ = function.__name__, function.__doc__
    return intrinsic(typer)


def inlined(function: Callable[..., Any], options: dict[str, Any]) -> Any:
    """`function` as LLVM's IR alone, for each caller to take in."""

    @cache
    def lowered(kinds: tuple[Any, ...]) -> Any:
        flags = cpu_target.options.parse_as_flags(Flags(), options | {"nopython": True})
        flags.no_compile = True
        contexts = cpu_target.typing_context, cpu_target.target_context
        return compile_extra(*contexts, function, kinds, None, flags, {}, pipeline_class=LeanCompiler)

    def typer(_: Any, *kinds: Any, **named: Any) -> Any:
        step = lowered(inspect.signature(function).bind(*kinds, **named).args if named else kinds)

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            context.add_linking_libs([step.library])
            return context.call_internal(builder, step.fndesc, signature, args)

        return step.signature, emit

    return _intrinsic_like(function, typer)


def _declared_result(function: Callable[..., Any]) -> Any:
    declared = function.__annotations__["return"]
    parts = get_args(declared)
    return BaseTuple.from_types([_RESULTS[part] for part in parts]) if parts else _RESULTS[declared]


def _address(name: str, kinds: tuple[Any, ...]) -> int:
    """Compile a kernel, or read it from the cache."""
    kernel = _ON_DEMAND[name]
    kernel.compile(kinds)
    compiled = kernel.overloads[kinds]
    if unliteral(compiled.signature.return_type) != _declared_result(kernel.py_func):
        raise TypeError(f"{name} returns {compiled.signature.return_type}; expected what its annotation says")
    return int(compiled.library.get_pointer_to_function(compiled.fndesc.llvm_func_name))


def compile_on_demand(kernel: Any) -> None:
    """Compile all that the compiled forms of `kernel` can call by address."""
    for compiled in list(kernel.overloads.values()):
        for name, kinds in compiled.library.on_demand:
            _address(name, kinds)
            compile_on_demand(_ON_DEMAND[name])


def _emit_lookup(context: Any, builder: Any, name: str, kinds: tuple[Any, ...]) -> Any:
    """Call `_address`, holding the GIL. An exception, such as Ctrl-C, ends the caller."""
    python = context.get_python_api(builder)
    gil = python.gil_ensure()
    finder = python.unserialize(python.serialize_object(partial(_address, name, kinds)))
    address = cgutils.alloca_once_value(builder, cgutils.voidptr_t(None))
    with builder.if_then(cgutils.is_not_null(builder, finder)):
        found = python.call_function_objargs(finder, [])
        with builder.if_then(cgutils.is_not_null(builder, found)):
            builder.store(python.long_as_voidptr(found), address)
        python.decref(found)
        python.decref(finder)
    python.gil_release(gil)
    with builder.if_then(cgutils.is_null(builder, builder.load(address))):
        context.call_conv.return_exc(builder)
    return builder.load(address)


def by_address(kernel: Any) -> Any:
    """`kernel`, for other kernels to call without compiling it. The first call to be reached looks it up."""
    function = kernel.py_func
    name = f"{function.__module__}.{function.__qualname__}"
    _ON_DEMAND[name] = kernel

    def typer(_: Any, *kinds: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            context.active_code_library.on_demand.add((name, kinds))
            slot = cgutils.add_global_variable(builder.module, cgutils.voidptr_t, builder.module.get_unique_name(name))
            slot.linkage, slot.initializer = "internal", cgutils.voidptr_t(None)
            with cgutils.if_unlikely(builder, cgutils.is_null(builder, builder.load(slot))):
                builder.store(_emit_lookup(context, builder, name, kinds), slot)
            convention, result = context.call_conv, signature.return_type
            callee = builder.bitcast(builder.load(slot), convention.get_function_type(result, kinds).as_pointer())
            status, value = convention.call_function(builder, callee, result, kinds, args)
            with cgutils.if_unlikely(builder, status.is_error):
                convention.return_status_propagate(builder, status)
            return value

        return _declared_result(function)(*kinds), emit

    return _intrinsic_like(function, typer)
