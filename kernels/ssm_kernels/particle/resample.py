"""Systematic resampling, one block of children at a time and with no unpredictable branch."""

from typing import TypeAlias

from numba import int64, uint64

from ssm_kernels.compile import Floats, Streams, inline
from ssm_kernels.particle.types import SPARE, Swarm
from ssm_kernels.simd.elementary import ROUNDER, ROUNDER_BITS
from ssm_kernels.simd.lookup import permute
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import (
    LANES,
    Vec,
    as_bits,
    lane_numbers,
    last,
    last_lane,
    splat,
    total_in_every_lane,
    where,
)

Copies: TypeAlias = tuple[Floats, Floats]  # One state of the whole swarm, and of a block of its children.

_ONES = 0x1111_1111_1111_1111


@inline
def count_below(values: Floats, size: int, start: float, stretch: float, limit: float) -> int:
    """How many of the increasing numbers start + stretch * values[:size] are at most `limit`."""
    low = 0
    while size > 1:  # Arithmetic in place of a branch, which would go either way.
        half = size >> 1
        low += half * (start + stretch * values[uint64(low + half - 1)] <= limit)
        size -= half
    return low + (start + stretch * values[uint64(low)] <= limit)


@inline
def _parent_lanes(ends: Vec, first: Vec) -> tuple[Vec, Vec]:
    """For the sixteen children from `first` on, which of eight particles is the parent: in a lane's lowest three bits.

    That is the number of `ends` that the child has reached. All sixteen are counted at once, as the hexadecimal digits
    of one word.
    """
    shift = (ends - first) << 2
    digits = total_in_every_lane(where(shift < 64, splat(_ONES) << shift, 0))
    return digits >> (lane_numbers() << 2), digits >> ((lane_numbers() + LANES) << 2)


@inline
def _hand_out(ends: Vec, first: Vec, group: int, child: int, places: Streams | None, copies: Copies | None) -> None:
    low, high = _parent_lanes(ends, first)
    if places is not None:
        store(places, child, group + (low & 7))
        store(places, child + LANES, group + (high & 7))
    if copies is not None:
        old, new = copies
        own = load(old, group)
        store(new, child, permute(own, low))
        store(new, child + LANES, permute(own, high))


@inline
def choose_parents(
    swarm: Swarm, cumulative: Floats, block: int, offset: float, places: Streams | None, copies: Copies | None
) -> int:
    """Find the parent of each child in `block`: child k takes the particle that covers k + offset. Write its place to
    `places`, or copy its value. Returns about where the next block's parents begin.

    Eight particles at a time write sixteen children, and the next eight overwrite those that are too many. So what
    is written needs `SPARE` more entries than the block.
    """
    blocks, width = cumulative.shape
    origin, done = block * width + offset, 0
    source = max(count_below(swarm.edge, blocks, 0.0, 1.0, origin) - 1, 0)
    i = count_below(cumulative[source], width, swarm.edge[source] - origin, swarm.stretch[source], 0.0) & -LANES
    first = splat(ROUNDER_BITS)  # `done`, as `ends` holds it.
    while True:
        start, stretch, sums = swarm.edge[source] - origin + 0.5, swarm.stretch[source], cumulative[source]
        while i < width and done < width:
            # The first child beyond each particle's, in the low bits.
            ends = as_bits((start + stretch * load(sums, i)) + ROUNDER)
            ends = where(ends > first, ends, first)
            stop = min(int64(last_lane(ends)) - ROUNDER_BITS, width)
            _hand_out(ends, first, source * width + i, done, places, copies)
            while done + SPARE < stop:
                done, first = done + SPARE, first + SPARE
                _hand_out(where(ends > first, ends, first), first, source * width + i, done, places, copies)
            done, first, i = stop, last(ends), i + LANES
        if done == width or source == blocks - 1:
            break
        source, i = source + 1, 0
    # The last block has room for more children than there are, and rounding can leave one without a parent.
    for k in range(done, width):
        if places is not None:
            places[k] = places[k - 1] if k else swarm.size - 1
        if copies is not None:
            old, new = copies
            new[k] = new[k - 1] if k else old[swarm.size - 1]
    return source * width + i
