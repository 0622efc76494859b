"""The particle filter: resample, move, weigh and sum, one block at a time while it is in cache.

Threads claim blocks from a shared counter. Whoever finishes the last block of a time step merges the
blocks' sums, in block order, and releases the next step. So there is one wait per step, no thread is
needed for another to finish, and no number depends on which thread did what.
"""

import math

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.families.interface import Evidence, call
from ssm_kernels.gaussian.rows import Sparse, add, entries
from ssm_kernels.particle.atomics import fetch_add, wait_for
from ssm_kernels.particle.resample import find_parents
from ssm_kernels.particle.sums import merge, summarise
from ssm_kernels.particle.types import CLAIMED, FAILURE, FINISHED, READY, Counters, Course, Dynamics, Swarm, Workspace
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.random import fill_normal
from ssm_kernels.simd.vector import LANES, splat
from ssm_kernels.status import OK


@inline
def _fill(row: Floats, value: float) -> None:
    for k in range(0, row.size, LANES):
        store(row, k, splat(value))


@inline
def _affine(
    out: Floats, constant: float, fresh: bool, matrix: Sparse, t: int, i: int, rows: Floats, start: int
) -> None:
    """out = matrix_t[i] rows[:, start:], plus `constant` if `fresh` and plus the old `out` if not."""
    value = at(matrix.value, t)
    for entry in entries(matrix, i):
        factor, row = value[entry], rows[matrix.column[entry]][start:]
        if fresh:
            for k in range(0, out.size, LANES):
                store(out, k, constant + factor * load(row, k))
        else:
            add(out, factor, row, out.size)
        fresh = False
    if fresh:
        _fill(out, constant)


@inline
def _move(t: int, block: int, resample: bool, model: Dynamics, swarm: Swarm, offset: float, work: Workspace) -> None:
    """Draw this block's particles for time t from those of time t - 1."""
    m, width = work.parents.shape
    old, start = swarm.state[(t - 1) & 1], block * width
    if resample:
        find_parents(swarm, swarm.cumulative[(t - 1) & 1], block, offset, work.slots)
        for j in range(m):
            chosen, row, parent = work.parents[j], old[j], work.slots[0]
            for k in range(width):
                chosen[k] = row[parent[k]]
    for j in range(work.normals.shape[0]):
        fill_normal(swarm.streams[block], work.normals[j])
    for j in range(m):
        new = swarm.state[t & 1, j][start : start + width]
        parents, shift = (work.parents, 0) if resample else (old, start)
        _affine(new, at(model.c, t - 1)[j], True, model.T, t - 1, j, parents, shift)
        _affine(new, 0.0, False, model.S, t - 1, j, work.normals, 0)


@inline
def _weigh(
    t: int, state: Floats, start: int, model: Dynamics, evidence: Evidence, out: Floats, fresh: bool, rows: Floats
) -> None:
    """Add the log density of y_t to `out`, which counts as zero if `fresh`."""
    signal, values = rows[0], rows[1]
    for i in range(evidence.observed.shape[1]):
        if evidence.observed[t, i]:
            _affine(signal, at(model.d, t)[i], True, model.Z, t, i, state, start)
            call(evidence.density, evidence.terms[t, i], signal, out if fresh else values, signal.size)
            if not fresh:
                add(out, 1.0, values, out.size)
            fresh = False
    if fresh:
        _fill(out, 0.0)


@kernel
def advance(
    first: int,
    last: int,
    span: int,
    model: Dynamics,
    evidence: Evidence,
    swarm: Swarm,
    course: Course,
    counters: Counters,
    work: Workspace,
) -> None:
    """Filter times `first` to `last` - 1. Any number of threads may call this with the same `counters`,
    zero at first, and a workspace each; they claim `span` blocks at a time.

    At time 0 the swarm already holds draws of alpha_1. A failure leaves (status, time) in its counter.
    """
    blocks, width = swarm.cumulative.shape[1:]
    claims = (blocks + span - 1) // span
    while True:
        step, claim = divmod(fetch_add(counters[CLAIMED], 1), claims)
        t = first + step
        if t >= last:
            return
        wait_for(counters[READY], step)
        if counters[FAILURE, 0] != OK:
            return
        resample = t > 0 and course.ess[t - 1] < course.threshold
        for block in range(claim * span, min(claim * span + span, blocks)):
            if t > 0:
                _move(t, block, resample, model, swarm, course.offset[t], work)
            carried = swarm.log_weight.shape[0] > 0
            log_weight = swarm.log_weight[block] if carried else work.rows[2]
            fresh = resample or not carried
            if t > 0 and not fresh:
                for k in range(0, width, LANES):
                    store(log_weight, k, load(log_weight, k) - course.level[t - 1])
            _weigh(t, swarm.state[t & 1], block * width, model, evidence, log_weight, fresh, work.rows)
            for k in range(swarm.size - block * width, width):
                log_weight[k] = -math.inf
            summarise(t, block, log_weight, swarm, work.rows[0])
        if fetch_add(counters[FINISHED], 1) + 1 == (step + 1) * claims:
            status = merge(t, swarm, course)
            if status != OK:
                counters[FAILURE, 0], counters[FAILURE, 1] = status, t
            fetch_add(counters[READY], 1 if status == OK else last)
