"""The decorators that every kernel shares, and where compiled code is cached.

Kernels allocate nothing: the caller passes outputs and scratch space. That lets them compile without
reference counting, so a view such as `P[i]` is free inside a hot loop and threads share no counter.
"""

import hashlib
import os
import re
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.int64]
Flags: TypeAlias = NDArray[np.bool_]
Streams: TypeAlias = NDArray[np.uint64]

Function = TypeVar("Function", bound=Callable[..., Any])

# Fused multiply-adds are the only liberty: sums keep their order, and NaN and infinity their meaning.
_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "_nrt": False}
_PACKAGE = Path(__file__).parent
_IMPORT = re.compile(r"^from ssm_kernels\.([\w.]+) import", re.MULTILINE)
_CONFIG_LOCK = threading.RLock()


def kernel(function: Function) -> Function:
    """Compile on first use a function that Python calls. It is cached on disk and releases the GIL."""
    compiled = numba.njit(nogil=True, no_cfunc_wrapper=True, **_OPTIONS)(function)
    try:
        with _cache_folder(function):
            compiled.enable_caching()
    except (RuntimeError, OSError):
        pass  # Nowhere to write: each process compiles for itself.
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
    try:
        with _cache_folder(function):
            compiled = numba.cfunc(signature, cache=True, **_OPTIONS)(function)
    except (RuntimeError, OSError):
        compiled = numba.cfunc(signature, **_OPTIONS)(function)
    _ALIVE.append(compiled)
    return int(compiled.address)


_ALIVE: list[object] = []


@contextmanager
def _cache_folder(function: Callable[..., Any]) -> Iterator[None]:
    """Point Numba at a folder named after all the source that `function` can reach.

    Numba looks at the function's own file alone, and would run stale code after an edit to a callee.
    """
    digest = _digest(function.__module__.partition(".")[2])
    with _CONFIG_LOCK:
        config: Any = numba.config
        chosen = config.CACHE_DIR
        config.CACHE_DIR = os.path.join(chosen or _PACKAGE / "__pycache__", digest)
        try:
            yield
        finally:
            config.CACHE_DIR = chosen


@cache
def _digest(module: str) -> str:
    source = (_PACKAGE / f"{module.replace('.', '/')}.py").read_text(encoding="utf-8")
    imported = "".join(_digest(name) for name in _IMPORT.findall(source))
    return hashlib.sha256((source + imported).encode()).hexdigest()[:12]
