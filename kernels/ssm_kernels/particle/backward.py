"""Paths back through the particles of every time."""

import math

import numpy as np
from numpy.typing import NDArray

from ssm_kernels.compile import Floats, Ints, Streams, inline, kernel
from ssm_kernels.particle.schemes import sorted_uniforms
from ssm_kernels.simd.memory import at
from ssm_kernels.simd.random import fill_uniform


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
def _distance(whitened: Floats, child: Floats, k: int, parent: Floats, i: int) -> float:
    """Minus twice the log density of the step from parent i to child k, less a constant."""
    m, total = child.shape[0], 0.0
    for row in range(m):
        error = whitened[row, 2 * m]
        for j in range(m):
            error += whitened[row, j] * child[j, k] + whitened[row, m + j] * parent[j, i]
        total += error * error
    return total


@kernel
def trace_back(
    first: int,
    last: int,
    moves: int,
    states: Floats,
    log_weights: Floats,
    parents: NDArray[np.int32],
    whitened: Floats,
    stream: Streams,
    points: Floats,
    chosen: Ints,
    paths: Floats,
) -> None:
    """Fill paths[t], shape (n, m, N), for t from `last` - 1 down to `first`. Row 0 of `chosen`, shape (3, N),
    holds each path's particle at time `last`, and carries over between calls.

    With no `moves` the paths are the lines of ancestors of the last particles. Otherwise they are draws
    given all the data: each parent is offered `moves` replacements, drawn by the filter's weights and
    accepted by Metropolis's rule on the transition density (Bunch and Godsill 2013).

    whitened : (1 or n, m, 2 m + 1). Its product with (alpha_t, alpha_{t-1}, 1) is standard normal.
    """
    n, m, size = paths.shape
    current, children, offers = chosen[0], chosen[1], chosen[2]
    for t in range(last - 1, first - 1, -1):
        for k in range(size):
            children[k] = current[k]
            current[k] = k if t == n - 1 else parents[t + 1, current[k]]
        for _ in range(moves):
            _draw(log_weights[t], stream, points, offers)
            fill_uniform(stream, points, size)
            for k in range(size):
                change = -math.inf
                if t < n - 1:
                    step, child, parent = at(whitened, t + 1), states[t + 1], states[t]
                    change = _distance(step, child, children[k], parent, offers[k])
                    change -= _distance(step, child, children[k], parent, current[k])
                if points[k] < math.exp(-0.5 * change):
                    current[k] = offers[k]
        for j in range(m):
            for k in range(size):
                paths[t, j, k] = states[t, j, current[k]]
