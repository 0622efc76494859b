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
from numpy.typing import NDArray

from ssm_kernels.cache import DiskCache

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Streams: TypeAlias = NDArray[np.uint64]

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds are the only liberty: sums keep their order, and NaN and infinity their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}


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


def kernel(function: Function) -> Function:
    """Compile on first use a function that Python calls. It is cached on disk and releases the GIL."""
    if config.DISABLE_JIT:
        return _refusing(function)
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    compiled._cache = DiskCache(function)
    return cast(Function, compiled)


def inline(function: Function) -> Function:
    """Compile a step that only other kernels call, into their bodies. Python cannot call it."""
    compiled = numba.njit(forceinline=True, no_cpython_wrapper=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    return cast(Function, compiled)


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
def address(function: Callable[..., None], signature: Any) -> int:
    """Compile one of our functions with the C calling convention, and return its address.

    An engine that calls through an address is compiled and cached once, whatever it is given to call.
    """
    require_jit()
    compiled: Any = CFunc(function, sigutils.normalize_signature(signature), locals={}, options=dict(_OPTIONS))
    compiled._cache = DiskCache(function)
    compiled.compile()
    _ALIVE.append(compiled)
    return int(compiled.address)


_ALIVE: list[object] = []
