"""Weighing and summing a block of importance draws. Draws lie along the last axis, L long.

A draw is held as its error e from the mean of the importance density, and stands for the antithetic
pair mean + e and mean - e.
"""

from ssm_kernels.compile import Floats, Ints, kernel
from ssm_kernels.families.interface import Evidence, call
from ssm_kernels.gaussian.rows import dot
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES


@kernel
def weigh(evidence: Evidence, quadratic: Floats, loading: Floats, errors: Floats, edges: Ints, out: Floats) -> None:
    """Add log p(y | signal) - log g(signal) + log g(mean), summed over each block of time, to a row of `out`.

    With x = loading * e the signal is mean +- x, and log g rises by +- slope x - curvature x^2 / 2.

    quadratic : (3, n, p), the mean, slope and curvature.  loading : (1 or n,).  errors : (n, p, L).
    edges : (blocks + 1,), rising from 0 to n.
    out : (blocks + 2, 2 L). A row takes the L draws and then their mirror images; the last two are scratch.
    """
    n, p, width = errors.shape
    block, signal, values = 0, out[-2], out[-1]
    for t in range(n):
        if t == edges[block + 1]:
            block += 1
        weights = out[block]
        for i in range(p):
            if not evidence.observed[t, i]:
                continue
            mean, slope, half = quadratic[0, t, i], quadratic[1, t, i], 0.5 * quadratic[2, t, i]
            for j in range(0, width, LANES):
                x = at(loading, t) * load(errors[t, i], j)
                store(signal, j, mean + x)
                store(signal, width + j, mean - x)
            call(evidence.density, evidence.terms[t, i], signal, values, 2 * width)
            for j in range(0, 2 * width, LANES):
                x = load(signal, j) - mean
                store(weights, j, load(weights, j) + (load(values, j) + x * (half * x - slope)))


@kernel
def fold(errors: Floats, weights: Floats, first: Floats, second: Floats) -> None:
    """Add the weighted sums of e to `first`, shape (n, k), and of e e' to `second`, shape (n, k, k).

    errors : (n, k, L).  weights : (3, L): the difference and the sum of each pair's weights, and scratch.
    """
    n, k, width = errors.shape
    for t in range(n):
        for i in range(k):
            first[t, i] += dot(weights[0], errors[t, i], width)
            for j in range(0, width, LANES):
                store(weights[2], j, load(weights[1], j) * load(errors[t, i], j))
            for j in range(i + 1):
                second[t, j, i] = second[t, i, j] = second[t, i, j] + dot(weights[2], errors[t, j], width)
