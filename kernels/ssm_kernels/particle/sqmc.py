"""Sequential quasi-Monte Carlo (Gerber and Chopin 2015).

The particles of the time before are in order. Child i takes the parent at (i + U) / N of their cumulative weights, and
the shocks Phi^-1(s_i xor V), for Sobol points s_i and uniform U and V. Each child is thus drawn as in the bootstrap
filter, so the likelihood is unbiased, but together they fill the space evenly.

A step has phases: move; for each digit of the sort, count and deal; weigh. In each, threads claim spans of blocks, and
whoever finishes last does what is left for the whole swarm.
"""

import math
from typing import NamedTuple

import numpy as np
from numba import uint64
from numpy.typing import NDArray

from ssm_kernels.compile import Floats, Ints, Streams, inline, kernel, large_kernel
from ssm_kernels.families.interface import Evidence
from ssm_kernels.particle.ancestry import GENERATION, add_wear
from ssm_kernels.particle.atomics import claim, fetch_add, wait_for
from ssm_kernels.particle.filter import remember, tally_swarm
from ssm_kernels.particle.ordering import (
    KEY_SHIFT,
    PLACE_BITS,
    add_keys,
    count_digits,
    counts_to_places,
    deal,
    find_cells,
)
from ssm_kernels.particle.resample import choose_parents
from ssm_kernels.particle.step import find_law, move, weigh
from ssm_kernels.particle.sums import breadth, merge, summarise
from ssm_kernels.particle.types import (
    AGE,
    CLANS,
    FAILURE,
    FINISHED,
    HANDFUL,
    READY,
    TICKETS,
    Counters,
    Course,
    Dynamics,
    Extras,
    Swarm,
    Workspace,
)
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.quantile import normal_quantile, tail_depth
from ssm_kernels.simd.random import to_uniform
from ssm_kernels.simd.vector import LANES, lane_numbers, splat, total
from ssm_kernels.status import OK

_PLACE = (1 << PLACE_BITS) - 1
# 2^32 over the golden ratio, which scatters places among the clans. A place's own low bits would fix its shock's size.
_GOLDEN = 0x9E3779B9
_CLAN_SAMPLE = 256  # The clans' shares come from a sample with at least this ESS, if the swarm has as much.
_AGEING = 0.25  # What a step counts for, besides its wear. Resampling at every time makes old clans uneven by chance.


class Room(NamedTuple):
    """The points, and the arrays in which particles are put in order. Fractions of 1 are in units of 2^-64."""

    firsts: Streams  # (r, blocks): s_i is the first point of its block,
    within: Streams  # (r, B): xor one of these
    shifts: Streams  # (n, r): V
    moved: Floats  # (m, blocks * B): the children, not yet in order
    words: Streams  # (2, blocks * B); see `ordering`
    counts: Ints  # (spans, 2^digit)
    digit: int  # Bits that one pass of the sort takes,
    passes: int
    bits: int  # and that each of the states in `frame` adds to a key.
    moments: Floats  # (blocks, states, 2): the mean and the variance of each block's children
    frame: Floats  # (states, 2): their mean in the whole swarm, and 1 / sd
    # Order does not keep a clan together, as it does in `ancestry`, so each particle carries one from each of two sets.
    clans: NDArray[np.uint8]  # (blocks * B,)
    cuts: Ints  # (1,): how many new sets the next children begin
    census: Floats  # (2, CLANS), scratch
    parents: NDArray[np.int32]  # (blocks * B or 0,): of the children, not yet in order


@inline
def _fill_shocks(out: Floats, depth: Floats, within: Streams, shift: int) -> None:
    """Those of one block. `shift` includes its first point."""
    for k in range(0, out.size, LANES):
        store(depth, k, tail_depth(to_uniform(load(within, k) ^ shift)))
    for k in range(0, out.size, LANES):
        store(out, k, normal_quantile(to_uniform(load(within, k) ^ shift), load(depth, k)))


@kernel
def first_normals(out: Floats, scratch: Floats, firsts: Streams, within: Streams) -> None:
    """out : (m, blocks, B), the standard normals of a new swarm, from shifted points.  scratch : (B,)."""
    for j in range(out.shape[0]):
        for block in range(out.shape[1]):
            _fill_shocks(out[j, block], scratch, within[j], firsts[j, block])


@inline
def _moments(x: Floats, out: Floats) -> None:
    sums, squares = splat(0.0), splat(0.0)
    for k in range(0, x.size, LANES):
        apart = load(x, k) - x[0]
        sums, squares = sums + apart, squares + apart * apart
    out[0], out[1] = x[0] + total(sums) / x.size, total(squares) / x.size - (total(sums) / x.size) ** 2


@inline
def _move(
    t: int, block: int, model: Dynamics, evidence: Evidence, swarm: Swarm, course: Course, room: Room, work: Workspace
) -> None:
    m, width = work.moved.shape
    before, start, parent = (course.origin + t + 1) & 1, block * width, work.parents
    words = room.words[0, start : start + width]
    if course.origin + t > 0:
        choose_parents(swarm, swarm.cumulative[before], block, course.offset[t], parent, None)
        for j in range(m):
            chosen, old = work.given[j], swarm.state[before, j]
            for k in range(width):
                chosen[k] = old[parent[k]]
        for j in range(room.within.shape[0]):
            _fill_shocks(work.given[m + j], work.rows[0], room.within[j], room.firsts[j, block] ^ room.shifts[t, j])
        find_law(t, model, swarm.streams[block], work)
        move(t, model, evidence, room.moved, start, swarm.streams[block], work)
        for k in range(width):
            words[k] = room.clans[parent[k]]
        for k in range(width if room.parents.size else 0):
            room.parents[start + k] = parent[k]
    for k in range(0, width, LANES):
        clans, place = load(words, k), lane_numbers() + (start + k)
        for _ in range(room.cuts[0]):
            clans = ((clans << 4) | (((place * _GOLDEN) >> 28) & (CLANS - 1))) & 255
        store(words, k, (clans << PLACE_BITS) | place)
    for j in range(room.frame.shape[0]):
        _moments(room.moved[j, start : start + width], room.moments[block, j])


@inline
def _set_frame(room: Room) -> None:
    blocks = room.moments.shape[0]
    for j in range(room.frame.shape[0]):
        mean, variance = 0.0, 0.0
        for b in range(blocks):
            mean += room.moments[b, j, 0] / blocks
        for b in range(blocks):
            variance += (room.moments[b, j, 1] + (room.moments[b, j, 0] - mean) ** 2) / blocks
        room.frame[j, 0], room.frame[j, 1] = mean, 1.0 / math.sqrt(variance)


@inline
def _count(turn: int, span: int, first: int, stop: int, size: int, room: Room, cells: Streams) -> None:
    """The digits of blocks `first` to `stop` - 1. The first turn makes the keys."""
    width, words, counts = cells.shape[1], room.words[turn & 1], room.counts[span]
    for digit in range(counts.size):
        counts[digit] = 0
    for start in range(first * width, stop * width, width):
        if turn == 0:
            for j in range(cells.shape[0]):
                find_cells(cells[j], room.moved[j][start:], room.frame[j, 0], room.frame[j, 1], room.bits)
            add_keys(words[start:], cells, room.bits)
        count_digits(words[start : min(start + width, size)], KEY_SHIFT + turn * room.digit, counts)


@inline
def _weigh(
    t: int, block: int, model: Dynamics, evidence: Evidence, swarm: Swarm, course: Course, room: Room, work: Workspace
) -> None:
    """Gather a block of children in their order, and weigh them. The last is repeated to fill a short block."""
    m, width = work.moved.shape
    now, start, words = (course.origin + t) & 1, block * width, room.words[room.passes & 1]
    count, place, clans = min(width, swarm.size - start), work.parents, room.clans[start:]
    for k in range(0, width, LANES):
        store(place, k, load(words, start + k) & _PLACE)
    for k in range(count):
        clans[k] = words[uint64(start + k)] >> uint64(PLACE_BITS)
    for k in range(count, width):
        place[k] = place[count - 1]
    for j in range(m):
        new, moved = swarm.state[now, j][start:], room.moved[j]
        for k in range(width):
            new[k] = moved[place[k]]
    log_weight = work.rows[2]
    weigh(t, model, evidence, swarm.state[now], start, swarm.streams[block], work, log_weight, True)
    for k in range(count, width):
        log_weight[k] = -math.inf
    summarise(now, block, log_weight, swarm, work.rows[0], start)


@inline
def _kinship(ess: float, swarm: Swarm, cumulative: Floats, room: Room) -> float:
    """The larger sum of the clans' squared shares of the weight, less 1 / ESS."""
    width, census, largest = cumulative.shape[1], room.census, 0.0
    for clan in range(CLANS):
        census[0, clan] = census[1, clan] = 0.0
    every, mass = int(ess / _CLAN_SAMPLE / 2) * 2 + 1, 0.0
    for i in range(0, swarm.size, every):
        b, k = divmod(uint64(i), uint64(width))
        weight = swarm.stretch[b] * (cumulative[b, k] - (cumulative[b, k - uint64(1)] if k else 0.0))
        census[0, room.clans[i] & (CLANS - 1)] += weight
        census[1, room.clans[i] >> 4] += weight
        mass += weight
    for row in range(2):
        squares = 0.0
        for clan in range(CLANS):
            squares += (census[row, clan] / mass) ** 2
        largest = max(largest, squares)
    return largest - every / ess


@inline
def _conclude(t: int, swarm: Swarm, course: Course, room: Room, extras: Extras | None) -> int:
    now, status = (course.origin + t) & 1, merge(t, swarm, course)
    if status != OK:
        return status
    ess = course.ess[t]
    add_wear(t, float(swarm.size), swarm, course)
    course.breadth[t] = breadth(swarm, swarm.cumulative[now]) if ess < HANDFUL else math.inf
    course.kinship[t] = _kinship(ess, swarm, swarm.cumulative[now], room)
    swarm.wear[AGE] += _AGEING
    room.cuts[0] = 2 if ess < HANDFUL else 1 if swarm.wear[AGE] > GENERATION else 0
    if room.cuts[0]:
        swarm.wear[AGE] = 0.0
    if extras is not None:  # noqa: SIM102 (Numba prunes the branch only if it stands alone)
        if extras.counts.shape[0]:
            tally_swarm(t, now, swarm, course, extras.scores, extras.counts[t])
    return OK


@large_kernel
def advance_sqmc(
    first: int,
    last: int,
    home: int,
    model: Dynamics,
    evidence: Evidence,
    swarm: Swarm,
    course: Course,
    extras: Extras | None,
    counters: Counters,
    work: Workspace,
    room: Room,
    cells: Streams,
) -> None:
    """As `filter.advance`, but a new swarm has its draws of alpha_1 in `room.moved`. cells : (states, B), scratch."""
    blocks, width = swarm.cumulative.shape[1:]
    spans, phases = room.counts.shape[0], 2 * room.passes + 2
    for tick in range((last - first) * phases):
        wait_for(counters[READY], tick)
        if counters[FAILURE, 0] != OK:
            return
        t, phase, done = first + tick // phases, tick % phases, 0
        moving, weighing, turn = phase == 0, phase == phases - 1, (phase - 1) // 2
        counting = phase % 2 == 1 and not weighing
        for further in range(spans):
            span = (home + further) % spans
            if not claim(counters[TICKETS + span], tick):
                continue
            low, high, done = span * blocks // spans, (span + 1) * blocks // spans, done + 1
            if moving:
                for block in range(low, high):
                    _move(t, block, model, evidence, swarm, course, room, work)
            elif weighing:
                for block in range(low, high):
                    _weigh(t, block, model, evidence, swarm, course, room, work)
                    if extras is not None:  # noqa: SIM102
                        if extras.states.shape[0]:
                            for k in range(width):
                                work.parents[k] = room.parents[work.parents[k]]
                            remember(t, block, True, swarm, swarm.state[(course.origin + t) & 1], work, extras)
            elif counting:
                _count(turn, span, low, high, swarm.size, room, cells)
            else:
                words = room.words[turn & 1][low * width : min(high * width, swarm.size)]
                deal(words, KEY_SHIFT + turn * room.digit, room.counts[span], room.words[1 - (turn & 1)])
        if not done or fetch_add(counters[FINISHED], done) + done < (tick + 1) * spans:
            continue
        if moving:
            _set_frame(room)
        elif counting:
            counts_to_places(room.counts)
        elif weighing:
            status = _conclude(t, swarm, course, room, extras)
            if status != OK:
                counters[FAILURE, 0], counters[FAILURE, 1] = status, t
                fetch_add(counters[READY], last * phases)
                return
        fetch_add(counters[READY], 1)
