"""The decorators that every kernel shares.

Kernels allocate nothing: the caller passes outputs and scratch space. That lets them compile without
reference counting, so a view such as `P[i]` is free inside a hot loop and threads share no counter.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache, wraps
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core import config, event, sigutils
from numba.core.ccallback import CFunc
from numba.extending import is_jitted
from numpy.typing import NDArray

from ssm_kernels.cache import DiskCache

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Streams: TypeAlias = NDArray[np.uint64]

# `lean` reaches into Numba's compiler. A later Numba compiles in its own way, which takes about three times as long.
_LEAN = numba.version_info.short <= (0, 68)
if _LEAN:
    from ssm_kernels.lean.calls import by_address, compile_on_demand, inlined
    from ssm_kernels.lean.pipeline import COMPILERS

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds are the only liberty: sums keep their order, and NaN and infinity their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
_KERNELS: list[Any] = []


class JitDisabledError(RuntimeError):
    """Kernels are written in vector instructions, which have no meaning to the interpreter."""

    def __str__(self) -> str:
        return "NUMBA_DISABLE_JIT is set, but ssm only runs compiled; expected it to be unset, or 0, when Python starts"


def require_jit() -> None:
    if config.DISABLE_JIT:
        raise JitDisabledError


def _refusing(function: Function) -> Function:
    @wraps(function)
    def refuse(*arguments: object) -> None:
        raise JitDisabledError

    return cast(Function, refuse)


def _cached(function: Callable[..., Any], effort: str = "full", **options: Any) -> Any:
    if _LEAN:
        options["pipeline_class"] = COMPILERS[effort]
    compiled = numba.njit(forceinline=False, no_cfunc_wrapper=True, **options, **_OPTIONS)(function)
    compiled._cache = DiskCache(function)
    _KERNELS.append(compiled)
    return compiled


def kernel(function: Function) -> Function:
    """Compile on first use a function that Python calls. It is cached on disk and releases the GIL."""
    return _refusing(function) if config.DISABLE_JIT else cast(Function, _cached(function, nogil=True))


def large_kernel(function: Function) -> Function:
    """A kernel of many short loops. They are not unrolled, which would double its code and gain nothing."""
    return _refusing(function) if config.DISABLE_JIT else cast(Function, _cached(function, "rolled", nogil=True))


def light_kernel(function: Function) -> Function:
    """A kernel whose own loops take little of a call's time. It is only lightly optimised."""
    return _refusing(function) if config.DISABLE_JIT else cast(Function, _cached(function, "light", nogil=True))


def inline(function: Function) -> Function:
    """Compile a step that only other kernels call, into their bodies. Python cannot call it."""
    options = {"forceinline": True, "no_cpython_wrapper": True, "no_cfunc_wrapper": True, **_OPTIONS}
    return cast(Function, inlined(function, options) if _LEAN else numba.njit(**options)(function))


def on_demand(function: Function) -> Function:
    """Compile a part of other kernels by itself, and only once a call reaches it. Python cannot call the result.

    It suits a large part that many calls never reach, or that several kernels share: `function` may be a kernel.
    Its annotation must give its result, as None, bool, int, float or a tuple of those.
    """
    if config.DISABLE_JIT:
        return function
    compiled = function if is_jitted(function) else _cached(function, no_cpython_wrapper=True)
    return cast(Function, by_address(compiled) if _LEAN else compiled)


def compile_unreached() -> None:
    """Compile the parts `on_demand` of every kernel that has been used, whether or not a call has reached them."""
    if _LEAN:
        for each in _KERNELS:
            compile_on_demand(each)


@contextmanager
def on_first_compile(notice: Callable[[], object]) -> Iterator[None]:
    """Call `notice` once if, within the block, Numba has to compile rather than read its cache."""
    notices = [notice]

    class Listener(event.Listener):
        def on_start(self, _: object) -> None:
            while notices:
                notices.pop()()

        def on_end(self, _: object) -> None:
            pass

    with event.install_listener("numba:run_pass", Listener()):
        yield


@cache
def c_function(function: Callable[..., Any], signature: Any) -> Any:
    """Compile one of our functions with the C calling convention. It is cached on disk, and lives for good."""
    require_jit()
    compiled: Any = CFunc(function, sigutils.normalize_signature(signature), locals={}, options=dict(_OPTIONS))
    compiled._cache = DiskCache(function)
    compiled.compile()
    return compiled


def address(function: Callable[..., Any], signature: Any) -> int:
    """Of a `c_function`. An engine that calls through one is compiled and cached once, whatever it is given to call."""
    return int(c_function(function, signature).address)
