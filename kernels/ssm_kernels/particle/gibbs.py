"""The two halves of particle Gibbs: a new path given the parameters, and the density of a path.

Arrays have a row for each of n times. A state that stands before the data has one too, at which nothing is observed.
"""

import math
from typing import NamedTuple

from ssm_kernels.compile import Flags, Floats, Ints, Streams, inline, kernel
from ssm_kernels.families.interface import call_on_state
from ssm_kernels.gaussian.rows import copy
from ssm_kernels.particle.schemes import sorted_uniforms
from ssm_kernels.particle.step import fill
from ssm_kernels.simd.elementary import exp
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.random import fill_normal
from ssm_kernels.simd.vector import LANES, splat, where


class Densities(NamedTuple):
    """The addresses of a system's functions, and what they read."""

    transition: int
    transition_log_density: int
    log_density: int
    terms: Floats  # (n, any)
    observed: Flags  # (n,)


class Lines(NamedTuple):
    """N particles of m states at every time."""

    states: Floats  # (n, m, N)
    parents: Ints  # (n, N)
    given: Floats  # (m + max(m, r), N), scratch like the rest
    rows: Floats  # (3, N)
    points: Floats  # (N + 8,)


@inline
def _choose(log_weight: Floats, weight: Floats, points: Floats, stream: Streams, out: Ints) -> bool:
    """Independent draws by weight, in increasing order. False if no particle has any; NaN counts as none."""
    top, mass, heaviest = -math.inf, 0.0, 0
    for i in range(weight.size):
        if top < log_weight[i] < math.inf:
            top = log_weight[i]
    for i in range(0, weight.size, LANES):
        value = load(log_weight, i)
        store(weight, i, where(value < math.inf, exp(value - top), splat(0.0)))
    if top == -math.inf:
        return False
    for i in range(weight.size):
        mass += weight[i]
        if weight[i] > 0.0:
            heaviest = i
    sorted_uniforms(stream, points, out.size, mass)
    i, reach = 0, weight[0]
    for k in range(out.size):
        while reach < points[k] and i < heaviest:
            i += 1
            reach += weight[i]
        out[k] = i
    return True


@kernel
def renew_path(model: Densities, shocks: int, conditional: bool, path: Floats, lines: Lines, stream: Streams) -> bool:
    """Replace `path`, shape (n, m), by a draw from a conditional filter with ancestor sampling (Lindsten, Jordan and
    Schön 2014). That leaves the distribution of the states given the data as it is, for any N.

    The last particle is held on the old path. At each time it draws a new parent, i with probability proportional to
    w_i p(path_t | state_i), so that the new path need not share the old one's past. Unless `conditional`, it is an
    ordinary particle. lines.states[0] holds draws of the first state. Returns False if every particle has died.
    """
    n, m, size = lines.states.shape
    given, log_weight, weight, backward = lines.given, lines.rows[0], lines.rows[1], lines.rows[2]
    free = size - 1 if conditional else size
    for t in range(n):
        state, parents, terms = lines.states[t], lines.parents[t], model.terms[t]
        if t > 0:
            if not _choose(log_weight, weight, lines.points, stream, parents[:free]):
                return False
            before = lines.states[t - 1]
            if conditional:
                for j in range(m):
                    copy(given[j], before[j], size)
                    fill(given[m + j], path[t, j])
                call_on_state(model.transition_log_density, terms, given, backward, size, stream)
                for i in range(size):
                    backward[i] += log_weight[i]
                if not _choose(backward, weight, lines.points, stream, parents[free:]):
                    return False
            for j in range(m):
                for i in range(size):
                    given[j, i] = before[j, parents[i]]
            for j in range(shocks):
                fill_normal(stream, given[m + j])
            call_on_state(model.transition, terms, given, state, size, stream)
        if conditional:
            for j in range(m):
                state[j, free] = path[t, j]
        if model.observed[t]:
            call_on_state(model.log_density, terms, state, log_weight, size, stream)
        else:
            fill(log_weight, 0.0)

    chosen = lines.parents[0][:1]
    if not _choose(log_weight, weight, lines.points, stream, chosen):
        return False
    i = chosen[0]
    for t in range(n - 1, -1, -1):
        for j in range(m):
            path[t, j] = lines.states[t, j, i]
        i = lines.parents[t, i]
    return True


@kernel
def path_density(model: Densities, path: Floats, given: Floats, out: Floats, stream: Streams) -> float:
    """log p(y, the later states | the first state), for `path` of shape (n, m). Scratch: given (2 m, 8), out (8,)."""
    n, m = path.shape
    result = 0.0
    for t in range(n):
        for j in range(m):
            store(given[j], 0, splat(path[max(t - 1, 0), j]))
            store(given[m + j], 0, splat(path[t, j]))
        if t > 0:
            call_on_state(model.transition_log_density, model.terms[t], given, out, LANES, stream)
            result += out[0]
        if model.observed[t]:
            call_on_state(model.log_density, model.terms[t], given[m:], out, LANES, stream)
            result += out[0]
    return result
