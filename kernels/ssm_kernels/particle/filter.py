"""The particle filter: resample, move, weigh and sum, one block at a time while it is in cache.

Spans of blocks form a ring. A thread claims them from its own place onwards, where the particles are in its
cache from the step before, until it meets another's; and then backwards likewise. Whoever finishes last merges
the blocks' sums, in block order, and releases the next step. So there is one wait per step, no thread is needed
for another to finish, and no number depends on which thread did what.
"""

import math

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.families.interface import Evidence
from ssm_kernels.gaussian.rows import add, copy
from ssm_kernels.histogram import bin_of
from ssm_kernels.particle.ancestry import add_gains, add_wear, follow_clans, locate_borders, note_variance
from ssm_kernels.particle.atomics import claim, fetch_add, wait_for
from ssm_kernels.particle.guide import aim, note_moments, steer
from ssm_kernels.particle.resample import choose_parents
from ssm_kernels.particle.schemes import count_children
from ssm_kernels.particle.step import find_law, move, weigh
from ssm_kernels.particle.sums import breadth, merge, summarise
from ssm_kernels.particle.types import (
    ESS,
    FAILURE,
    FINISHED,
    HANDFUL,
    LEVEL,
    LIMIT,
    READY,
    SYSTEMATIC,
    TICKETS,
    WEAR,
    WORN,
    Counters,
    Course,
    Dynamics,
    Extras,
    Guide,
    Swarm,
    Workspace,
)
from ssm_kernels.simd.lookup import lookups_are_quick
from ssm_kernels.simd.memory import at, load, prefetch, store
from ssm_kernels.simd.random import PAIR, begin_pair, finish_pair, read_state, write_state
from ssm_kernels.simd.vector import LANES
from ssm_kernels.status import OK


@inline
def _take_parents(
    t: int, block: int, resample: bool, traced: bool, swarm: Swarm, course: Course, work: Workspace
) -> int:
    """Fill the first rows of `work.given`, and `work.parents` if they are to be `traced`. Returns where the next
    block's parents begin."""
    m, width = work.moved.shape
    before = (course.origin + t + 1) & 1
    old, sums = swarm.state[before], swarm.cumulative[before]
    if not resample:
        for j in range(m):
            copy(work.given[j], old[j][block * width :], width)
        return (block + 1) * width
    if m == 1 and not traced and lookups_are_quick():
        return choose_parents(swarm, sums, block, course.offset[t], None, (old[0], work.given[0]))
    ahead = choose_parents(swarm, sums, block, course.offset[t], work.parents, None)
    for j in range(m):
        chosen, values = work.given[j], old[j]
        for k in range(width):
            chosen[k] = values[work.parents[k]]
    return ahead


@inline
def _draw_shocks(now: int, block: int, swarm: Swarm, work: Workspace) -> None:
    """Fill the other rows. Drawing normals leaves memory idle, so meanwhile we fetch what this block will write."""
    m, width = work.moved.shape
    stream, sums = swarm.streams[block], swarm.cumulative[now, block]
    for j in range(work.given.shape[0] - m):
        normals, new, state = work.given[m + j], swarm.state[now, min(j, m - 1)][block * width :], read_state(stream)
        for k in range(0, width, PAIR):
            for line in k, k + LANES:
                prefetch(new, line)
            state = begin_pair(state, normals, k)
        write_state(stream, state)
        for k in range(0, width, PAIR):
            for line in k, k + LANES:
                prefetch(sums, line)
            finish_pair(normals, k)


@inline
def _step(
    t: int,
    block: int,
    resample: bool,
    traced: bool,
    model: Dynamics,
    evidence: Evidence,
    swarm: Swarm,
    course: Course,
    work: Workspace,
    guide: Guide | None,
) -> None:
    width = work.moved.shape[1]
    now, start, later = (course.origin + t) & 1, block * width, course.origin + t > 0
    moves, ahead = later, start + width
    if guide is not None:
        moves = True
    if moves:
        ahead = _take_parents(t, block, resample, traced, swarm, course, work)
        _draw_shocks(now, block, swarm, work)
        find_law(t, model, swarm.streams[block], work)
        if guide is not None:
            steer(guide, work.given, work.law[0][: width if model.leverage else 0], swarm.streams[block])
        move(t, model, evidence, swarm.state[now], start, swarm.streams[block], work)
    kept = swarm.log_weight.shape[0] > 0
    log_weight, fresh = swarm.log_weight[block] if kept else work.rows[2], resample or not later
    if not fresh:
        level = swarm.latest[LEVEL]
        for k in range(0, width, LANES):
            store(log_weight, k, load(log_weight, k) - level)
    weigh(t, model, evidence, swarm.state[now], start, swarm.streams[block], work, log_weight, fresh)
    if guide is not None:
        add(log_weight, -1.0, guide.excess, width)
    if moves and model.leverage and model.tilt.shape[1]:
        add(log_weight, 1.0, work.law[2], width)
    for k in range(swarm.size - start, width):
        log_weight[k] = -math.inf
    summarise(now, block, log_weight, swarm, work.rows[0], ahead)


@inline
def remember(t: int, block: int, resample: bool, swarm: Swarm, state: Floats, work: Workspace, extras: Extras) -> None:
    m, width = work.moved.shape
    start = block * width
    for j in range(m):
        copy(extras.states[t, j][start:], state[j][start:], width)
    copy(extras.log_weights[t][start:], swarm.log_weight[block] if swarm.log_weight.shape[0] else work.rows[2], width)
    for k in range(width):
        extras.parents[t, start + k] = work.parents[k] if resample else start + k


@inline
def tally_swarm(t: int, now: int, swarm: Swarm, course: Course, scores: Floats, counts: Floats) -> None:
    sums = swarm.cumulative[now]
    blocks, width = sums.shape
    for j in range(counts.shape[0]):
        centre, hidden, x = course.mean[t, j], at(course.hidden, t)[j], swarm.state[now, j]
        factor = 1.0 / math.sqrt(course.cov[t, j, j] + hidden * hidden)
        for b in range(blocks):
            for i in range(width):
                weight = swarm.stretch[b] * (sums[b, i] - (sums[b, i - 1] if i else 0.0))
                counts[j, bin_of((x[b * width + i] + hidden * scores[b * width + i] - centre) * factor)] += weight


@inline
def _conclude(t: int, swarm: Swarm, course: Course, extras: Extras | None) -> int:
    """The part of a step that one thread does for the whole swarm. Returns a status."""
    now, weighted = (course.origin + t) & 1, course.origin + t > 0 and swarm.latest[ESS] >= course.threshold
    earlier_ess = swarm.latest[ESS] if weighted else float(swarm.size)
    status = merge(t, swarm, course)
    if status != OK:
        return status
    add_wear(t, earlier_ess, swarm, course)
    course.breadth[t] = breadth(swarm, swarm.cumulative[now]) if course.ess[t] < HANDFUL else math.inf
    resample, last = course.ess[t] < course.threshold, t == course.ess.size - 1
    if resample or last:
        locate_borders(swarm, swarm.cumulative[now])
    if last:
        note_variance(swarm)
    if resample:
        add_gains(swarm)
    if extras is not None:
        if extras.counts.shape[0]:
            tally_swarm(t, now, swarm, course, extras.scores, extras.counts[t])
        if extras.scheme != SYSTEMATIC and resample:
            count_children(extras.scheme, swarm, swarm.cumulative[now], extras.points)
            locate_borders(swarm, swarm.cumulative[now])
    if resample:
        follow_clans(t, swarm, course)
    return WORN if swarm.wear[WEAR] > swarm.wear[LIMIT] else OK


@kernel
def advance(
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
    guide: Guide | None,
) -> None:
    """Filter a stage's times `first` to `last` - 1. Any number of threads may call this with the same
    `counters`, zero at first, and a workspace each; each begins a step at its `home` span of blocks.

    A new swarm already holds draws of alpha_1, unless there is a `guide`: `model` then leads into the first time too.
    A failure, or a swarm that is `WORN`, ends the call early and leaves (status, time) in its counter.
    """
    blocks, spans = swarm.stretch.size, counters.shape[0] - TICKETS
    traced = False
    if extras is not None:
        traced = extras.states.shape[0] > 0
    for step in range(last - first):
        wait_for(counters[READY], step)
        if counters[FAILURE, 0] != OK:
            return
        t, done, span, way = first + step, 0, home, 1
        now = (course.origin + t) & 1
        while True:
            if not claim(counters[TICKETS + span], step):
                if way < 0:
                    break
                span, way = (home - 1) % spans, -1
                continue
            if guide is not None:  # noqa: SIM102
                if not done:  # Every thread finds the same proposal, which is quicker than waiting for one to.
                    aim(t, model, evidence, guide)
            done, resample = done + 1, course.origin + t > 0 and swarm.latest[ESS] < course.threshold
            for block in range(span * blocks // spans, (span + 1) * blocks // spans):
                _step(t, block, resample, traced, model, evidence, swarm, course, work, guide)
                if extras is not None:  # noqa: SIM102 (Numba prunes the branch only if it stands alone)
                    if extras.states.shape[0]:
                        remember(t, block, resample, swarm, swarm.state[now], work, extras)
            span = (span + way) % spans
        if not done or fetch_add(counters[FINISHED], done) + done < (step + 1) * spans:
            continue
        status = _conclude(t, swarm, course, extras)
        if guide is not None:
            note_moments(t, course, guide.moments)
        if status != OK:
            counters[FAILURE, 0], counters[FAILURE, 1] = status, t
            fetch_add(counters[READY], last)
            return
        fetch_add(counters[READY], 1)
