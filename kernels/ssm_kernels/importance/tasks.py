"""Many blocks of importance draws in one call. Threads claim tasks from a counter, and never wait for Python."""

import math
from typing import NamedTuple

from ssm_kernels.compile import Floats, Ints, Streams, inline, kernel, on_demand
from ssm_kernels.families.interface import Evidence
from ssm_kernels.gaussian.simulate import Errors, Sampler, draw_backwards, draw_errors
from ssm_kernels.gaussian.types import Form, Trace
from ssm_kernels.importance.draws import fold, weigh
from ssm_kernels.particle.atomics import fetch_add
from ssm_kernels.simd.elementary import exp
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, splat, total

_draw_backwards, _draw_errors = on_demand(draw_backwards), on_demand(draw_errors)
_weigh, _fold = on_demand(weigh), on_demand(fold)


class Tasks(NamedTuple):
    """Each makes `size` pairs, L at a time, from a stream of its own, and sums with weights exp(log weight - top)."""

    start: int  # The first pair of the first task.
    size: int
    claimed: Ints  # (1,), zero at first
    streams: Streams  # (tasks, 4, 8)
    top: Floats  # (tasks,), -inf at first
    mass: Floats  # (tasks,), zero at first like the next two
    first: Floats  # (tasks, n or 0, m): see `fold`
    second: Floats  # (tasks, n or 0, m, m)


class Room(NamedTuple):
    """One thread's scratch."""

    errors: Errors
    logs: Floats  # (3, 2 L): see `weigh`
    weights: Floats  # (3, L): see `fold`


@inline
def _add_to_sums(tasks: Tasks, task: int, room: Room) -> None:
    logs, weights, first, second = room.logs[0], room.weights, tasks.first[task], tasks.second[task]
    lanes, top = weights.shape[1], tasks.top[task]
    for j in range(2 * lanes):
        top = max(top, logs[j])
    if not math.isfinite(top):
        return
    if top > tasks.top[task]:
        factor, tasks.top[task] = math.exp(tasks.top[task] - top), top
        tasks.mass[task] *= factor
        for t in range(first.shape[0]):
            for i in range(first.shape[1]):
                first[t, i] *= factor
                for j in range(first.shape[1]):
                    second[t, i, j] *= factor
    mass = splat(0.0)
    for j in range(0, lanes, LANES):
        plus, minus = exp(load(logs, j) - top), exp(load(logs, lanes + j) - top)
        store(weights[0], j, plus - minus)
        store(weights[1], j, plus + minus)
        mass += plus + minus
    tasks.mass[task] += total(mass)
    _fold(room.errors.state, weights, first, second)


@kernel
def run_tasks(
    chain: tuple[Floats, Floats, Floats] | None,
    general: tuple[Form, Trace, Sampler, Floats, Floats] | None,
    density: tuple[Evidence, Floats, Floats, Ints],
    tasks: Tasks,
    room: Room,
    log_weights: Floats,
    last_errors: Floats,
) -> None:
    """Do tasks until none is left. Any number of threads may call this, with scratch of their own.

    chain, general : one has the other arguments of `draw_backwards` or of `draw_errors`, and one is None.
    density : those of `weigh`, for one block of time.
    log_weights : (2, pairs), written.  last_errors : (k, m, pairs), written: the state's, at the last k times.
    """
    evidence, quadratic, loading, edges = density
    pairs, lanes, logs, errors = log_weights.shape[1], room.weights.shape[1], room.logs[0], room.errors
    while True:
        task = fetch_add(tasks.claimed, 1)
        if task >= tasks.top.size:
            return
        begin, stream = tasks.start + task * tasks.size, tasks.streams[task]
        for start in range(begin, min(begin + tasks.size, pairs), lanes):
            if chain is not None:
                _draw_backwards(chain[0], chain[1], stream, chain[2])
            if general is not None:
                _draw_errors(general[0], general[1], general[2], stream, errors, general[3], general[4])
            for j in range(2 * lanes):
                logs[j] = 0.0
            _weigh(evidence, quadratic, loading, errors.signal, edges, room.logs)
            used = min(lanes, pairs - start)
            for j in range(used):
                log_weights[0, start + j], log_weights[1, start + j] = logs[j], logs[lanes + j]
            for j in range(used, lanes):
                logs[j] = logs[lanes + j] = -math.inf
            for back in range(1, last_errors.shape[0] + 1):
                for i in range(last_errors.shape[1]):
                    for j in range(used):
                        last_errors[-back, i, start + j] = errors.state[-back, i, j]
            if tasks.first.shape[1]:
                _add_to_sums(tasks, task, room)
