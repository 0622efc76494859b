"""Putting particles in order: by value for one state, and along a Hilbert curve for several.

Each particle has a word of 64 bits: its key, a byte that the caller may use, and its place in the low 32. The keys are
cells of a grid, so a radix sort orders them in one or two passes. It is stable, and so does not depend on how the
words are shared among threads.
"""

from numba import uint64

from ssm_kernels.compile import Floats, Ints, Streams, inline
from ssm_kernels.simd.elementary import ROUNDER, ROUNDER_BITS
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, absolute, as_bits, splat, where

PLACE_BITS, KEY_SHIFT, KEY_BITS = 32, 40, 24
_HALFWAY = 3.0  # So many standard deviations from the centre lie half way to the edge of the grid.


@inline
def find_cells(out: Streams, x: Floats, centre: float, scale: float, bits: int) -> None:
    """Which of 2^bits cells each x lies in. They widen in the tails, so as to cover the line. NaN is in the first."""
    half = 0.5 * (1 << bits)
    for k in range(0, out.size, LANES):
        z = (load(x, k) - centre) * scale
        cell = (half - 0.5) * (1.0 + z / (_HALFWAY + absolute(z)))
        store(out, k, as_bits(where(cell > 0.0, cell, 0.0) + ROUNDER) - ROUNDER_BITS)


@inline
def _turn_to_hilbert(cells: Streams, bits: int) -> None:
    """Skilling's (2004) transform. The distance along the curve is then the rows' bits, taken in turn."""
    m, width = cells.shape
    for level in range(bits - 1, 0, -1):
        bit, lower = 1 << level, (1 << level) - 1
        for j in range(m):
            for k in range(0, width, LANES):
                first, own = load(cells[0], k), load(cells[j], k)
                exchange = where((own & bit) > 0, 0, (first ^ own) & lower)
                store(cells[j], k, own ^ exchange)
                store(cells[0], k, first ^ where((own & bit) > 0, lower, exchange))
    for k in range(0, width, LANES):
        for j in range(1, m):
            store(cells[j], k, load(cells[j], k) ^ load(cells[j - 1], k))
        flips = splat(0)
        for level in range(1, bits):
            flips ^= load(cells[m - 1], k) >> level
        for j in range(m):
            store(cells[j], k, load(cells[j], k) ^ flips)


@inline
def add_keys(words: Streams, cells: Streams, bits: int) -> None:
    """Give each word the distance of its cell along the curve. cells : (m, B), of `bits` bits each; overwritten."""
    m, width = cells.shape
    if m > 1:
        _turn_to_hilbert(cells, bits)
    for k in range(0, width, LANES):
        key = load(cells[0], k)
        if m > 1:
            key = splat(0)
            for level in range(bits - 1, -1, -1):
                for j in range(m):
                    key = (key << 1) | ((load(cells[j], k) >> level) & 1)
        store(words, k, load(words, k) | (key << KEY_SHIFT))


@inline
def count_digits(words: Streams, shift: int, counts: Ints) -> None:
    """Add to `counts`, whose size is a power of two, the digits that begin at bit `shift`."""
    for word in words:
        counts[(word >> uint64(shift)) & uint64(counts.size - 1)] += 1


@inline
def counts_to_places(counts: Ints) -> None:
    """counts[span, digit] becomes the place of that span's first word with that digit."""
    place = 0
    for digit in range(counts.shape[1]):
        for span in range(counts.shape[0]):
            counts[span, digit], place = place, place + counts[span, digit]


@inline
def deal(words: Streams, shift: int, places: Ints, out: Streams) -> None:
    """Move each word to the next place for its digit."""
    for word in words:
        digit = (word >> uint64(shift)) & uint64(places.size - 1)
        out[uint64(places[digit])] = word
        places[digit] += 1
