"""Calling a kernel many times for very little work."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

from ssm_kernels.compile import require_jit

_ENTRIES: dict[object, Callable[..., Any]] = {}


def compiled_for(kernel: Any, *arguments: object) -> Callable[..., Any]:
    """The kernel's machine code for arguments of these types. It must be given no others, as it does not look.

    An ordinary call works out the type of each array in each tuple, which takes several times as long as a step of a
    small filter.
    """
    key = kernel, _kind(arguments)
    if key not in _ENTRIES:
        require_jit()
        _ENTRIES[key] = kernel.compile(tuple(map(numba.typeof, arguments)))
    return _ENTRIES[key]


def _kind(value: object) -> object:
    """All that Numba's type of a value depends on, found in a small part of the time."""
    if isinstance(value, np.ndarray):
        return value.dtype, value.ndim, value.flags.c_contiguous, value.flags.f_contiguous, value.flags.writeable
    return (type(value), *map(_kind, value)) if isinstance(value, tuple) else type(value)
