"""Paths back through the particles of every time."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm_kernels.compile import Floats, Ints, Streams, inline, kernel
from ssm_kernels.families.interface import call_on_state
from ssm_kernels.particle.schemes import sorted_uniforms
from ssm_kernels.simd.memory import at
from ssm_kernels.simd.random import fill_uniform


class Steps(NamedTuple):
    """The density of the step into each time, in one of two forms."""

    whitened: Floats  # (1 or n, m, 2 m + 1). Its product with (alpha_t, alpha_{t-1}, 1) is standard normal.
    density: int  # If not 0, the address of a function of the state and the next,
    terms: Floats  # (n, any): its terms,
    given: Floats  # (2 m, N padded): and room for its arguments.
    stream: Streams


@inline
def _draw(log_weights: Floats, stream: Streams, points: Floats, out: Ints) -> None:
    """Independent draws of an index, at a cost linear in their number: sorted, and then shuffled."""
    size, top, mass = out.size, -math.inf, 0.0
    for i in range(size):
        top = max(top, log_weights[i])
    for i in range(size):
        mass += math.exp(log_weights[i] - top)
    sorted_uniforms(stream, points, size, mass)
    i, reach = 0, math.exp(log_weights[0] - top)
    for k in range(size):
        while reach < points[k] and i < size - 1:
            i += 1
            reach += math.exp(log_weights[i] - top)
        out[k] = i
    fill_uniform(stream, points, size)
    for k in range(size - 1, 0, -1):
        other = int(points[k] * (k + 1))
        out[k], out[other] = out[other], out[k]


@inline
def _log_densities(t: int, steps: Steps, states: Floats, parents: Ints, children: Ints, out: Floats) -> None:
    """Of each step from a parent at t - 1 to its child at t, less a constant."""
    m, size, given = states.shape[1], parents.size, steps.given
    if steps.density:
        for j in range(m):
            for k in range(out.size):
                pair = min(k, size - 1)
                given[j, k], given[m + j, k] = states[t - 1, j, parents[pair]], states[t, j, children[pair]]
        call_on_state(steps.density, steps.terms[t], given, out, out.size, steps.stream)
        return
    whitened, child, parent = at(steps.whitened, t), states[t], states[t - 1]
    for k in range(size):
        total = 0.0
        for row in range(m):
            error = whitened[row, 2 * m]
            for j in range(m):
                error += whitened[row, j] * child[j, children[k]] + whitened[row, m + j] * parent[j, parents[k]]
            total += error * error
        out[k] = -0.5 * total


@kernel
def trace_back(
    first: int,
    last: int,
    moves: int,
    states: Floats,
    log_weights: Floats,
    parents: NDArray[np.int32],
    steps: Steps,
    points: Floats,
    densities: Floats,
    chosen: Ints,
    paths: Floats,
) -> int:
    """Fill paths[t], shape (n, m, N), for t from `last` - 1 down to `first`. Row 0 of `chosen`, shape (3, N),
    holds each path's particle at time `last`, and carries over between calls. `densities` is scratch, (2, N padded).

    With no `moves` the paths are the lines of ancestors of the last particles. Otherwise they are draws
    given all the data: each parent is offered `moves` replacements, drawn by the filter's weights and
    accepted by Metropolis's rule on the transition density (Bunch and Godsill 2013).

    Returns -1, or a time from which the density is NaN, or rules out a step that the filter took.
    """
    n, m, size = paths.shape
    current, children, offers, held, offered = chosen[0], chosen[1], chosen[2], densities[0], densities[1]
    for t in range(last - 1, first - 1, -1):
        final = t == n - 1
        for k in range(size):
            children[k] = current[k]
            current[k] = k if final else parents[t + 1, current[k]]
        if moves and not final:
            _log_densities(t + 1, steps, states, current, children, held)
        for _ in range(moves):
            _draw(log_weights[t], steps.stream, points, offers)
            fill_uniform(steps.stream, points, size)
            if not final:
                _log_densities(t + 1, steps, states, offers, children, offered)
            for k in range(size):
                if not final and (math.isnan(offered[k]) or not held[k] > -math.inf):
                    return t
                if final or points[k] < math.exp(offered[k] - held[k]):
                    current[k], held[k] = offers[k], offered[k]
        for j in range(m):
            for k in range(size):
                paths[t, j, k] = states[t, j, current[k]]
    return -1
