"""Makes `np.random` and `random`, in a user's function of one particle at a time, draw from its block's stream.

In compiled code each of the two is a Mersenne twister that belongs to the thread. For the length of a block we fill
both from the block's own stream, so no draw depends on the thread, and a checkpoint needs only the streams.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types
from numba.core import cgutils
from numba.cpython import randomimpl
from numba.extending import intrinsic

from ssm_kernels.compile import Streams, inline
from ssm_kernels.families.interface import Pointer
from ssm_kernels.simd.memory import store
from ssm_kernels.simd.random import next_bits
from ssm_kernels.simd.vector import LANES
from ssm_kernels.widening.twins import DRAWS

_GENERATORS = "np", "py"
_WORDS = randomimpl.N // 2  # A twister's state, in 64-bit words: a whole number of vectors.


def draws_random_numbers(compiled: Any) -> bool:
    """Whether a compiled function, or any that it calls, uses one of the generators."""
    code = "".join(compiled.inspect_llvm().values())
    return any(f"@{name}(" in code for name in (*DRAWS, *(f"numba_get_{each}_random_state" for each in _GENERATORS)))


@intrinsic
def _replace(_: Any, words: Any) -> Any:
    """Give the generators the two rows of `words` as their states. Returns what they held."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data, saved = context.make_array(words)(context, builder, args[0]).data, []
        for row, name in enumerate(_GENERATORS):
            state = randomimpl.get_state_ptr(context, builder, name)
            saved.append(cgutils.alloca_once(builder, randomimpl.rnd_state_t))
            cgutils.memcpy(builder, saved[-1], state, cgutils.intp_t(1))
            source = builder.gep(data, [cgutils.intp_t(row * _WORDS)])
            cgutils.raw_memcpy(builder, randomimpl.get_array_ptr(builder, state), source, cgutils.intp_t(_WORDS), 8)
            builder.store(cgutils.int32_t(0), randomimpl.get_index_ptr(builder, state))
            builder.store(cgutils.int32_t(0), randomimpl.get_has_gauss_ptr(builder, state))
        addresses = [builder.bitcast(place, cgutils.voidptr_t) for place in saved]
        return context.make_tuple(builder, signature.return_type, addresses)

    return types.UniTuple(types.voidptr, len(_GENERATORS))(words), emit


@intrinsic
def _put_back(_: Any, saved: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        for name, place in zip(_GENERATORS, cgutils.unpack_tuple(builder, args[0]), strict=True):
            state = randomimpl.get_state_ptr(context, builder, name)
            cgutils.memcpy(builder, state, builder.bitcast(place, state.type), cgutils.intp_t(1))

    return types.none(saved), emit


@inline
def _fill(stream: Streams, words: Streams) -> None:
    for row in range(words.shape[0]):
        for k in range(0, _WORDS, LANES):
            store(words[row], k, next_bits(stream))


def with_generators(block: Any) -> Callable[..., None]:
    """`block`, of signature `OF_STATE`, with the generators filled from its stream. The user's own compiled code finds
    them as it left them."""

    def seeded(terms: Pointer, given: Pointer, out: Pointer, size: int, stream: Pointer) -> None:
        words = np.empty((len(_GENERATORS), _WORDS), np.uint64)
        _fill(numba.carray(stream, (4, LANES)), words)
        saved = _replace(words)
        block(terms, given, out, size, stream)
        _put_back(saved)

    return seeded
