"""Memory for kernels: padded and aligned arrays, random streams, and refusing what cannot fit."""

import ctypes
import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ssm._core.errors import InputError
from ssm._core.limits import usable_memory
from ssm_kernels.compile import Floats, Streams
from ssm_kernels.simd.vector import LANES

_HUGE_PAGE = 2**18  # 2 MB of floats
_SURELY_FITS = 2**23  # 64 MB, which is less than Numba itself takes.


def padded(size: int, unit: int = LANES) -> int:
    """`size` rounded up to whole vectors."""
    return -(-size // unit) * unit


def _on_boundary(raw: NDArray[Any], unit: int, shape: tuple[int, ...]) -> NDArray[Any]:
    """The part of `raw` that has this shape and starts at a multiple of `unit` 8-byte numbers."""
    address = ctypes.addressof(ctypes.c_char.from_buffer(raw.data))  # Much faster than `raw.ctypes.data`.
    return np.ndarray(shape, raw.dtype, raw, -address % (8 * unit))


def aligned(*shape: int, dtype: Any = np.float64) -> NDArray[Any]:
    """Zeros that start on a cache line. A vector that straddles two lines loads at half the speed."""
    return _on_boundary(np.zeros(math.prod(shape) + LANES, dtype), LANES, shape)


def large(*shape: int) -> Floats:
    """An empty array. A big one lies on whole huge pages: its ends would otherwise fault in 4 kB at a time."""
    size = math.prod(shape)
    if size < 2 * _HUGE_PAGE:  # NumPy asks for huge pages from 4 MB.
        return np.empty(shape)
    return _on_boundary(np.empty(padded(size, _HUGE_PAGE) + _HUGE_PAGE), _HUGE_PAGE, shape)


def paged(*shape: int) -> Floats:
    """`large` from 1 MB or a little less. Clearing a huge page is then quicker than faulting in the small ones."""
    if math.prod(shape) < 3 * _HUGE_PAGE // 8:
        return np.empty(shape)
    return _on_boundary(np.empty(padded(math.prod(shape), _HUGE_PAGE) + _HUGE_PAGE), _HUGE_PAGE, shape)


def streams(rng: np.random.Generator, count: int) -> Streams:
    """`count` independent streams, shape (count, 4, 8): random points on a cycle of length 2^256."""
    out = aligned(count, 4, LANES, dtype=np.uint64)
    if isinstance(rng.bit_generator, np.random.PCG64):  # The same words, in a fraction of the time.
        out[...] = rng.bit_generator.random_raw(out.shape)
    else:
        out[...] = rng.integers(1, 2**64, out.shape, np.uint64)
    return out


def require_memory(floats: int, request: str) -> None:
    """Refuse at once a request for more 8-byte numbers than this process may hold."""
    if floats > _SURELY_FITS and 8 * floats > (limit := usable_memory()):
        raise InputError(
            f"{request} needs {8 * floats / 1e9:,.1f} GB of memory; "
            f"expected at most the {limit / 1e9:,.1f} GB that this machine, container or job has"
        )
