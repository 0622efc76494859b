"""Exact Poisson and binomial draws, each lane with its own arguments, which the caller has checked.

Each operation for a count waits for the one before, so the processor is only kept busy by several vectors at once.
`poisson` and `binomial`, which are C functions, therefore take a `GROUP` of lanes in memory. `work` points at a
(ROWS, GROUP) matrix, whose first rows hold the arguments for `size` lanes, a multiple of 8. They write its row RESULT.

Small counts are found by inversion, which takes as many steps as the largest of them. Large ones are found by Hormann's
(1993) transformed rejection, PTRS and BTRS. A Poisson's mean is handled as n p, with p = 1.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numba import uint64

from ssm_kernels.compile import inline
from ssm_kernels.simd.elementary import log_scaled, quick_exp
from ssm_kernels.simd.memory import load, store, store_chosen
from ssm_kernels.simd.user_math import stirling_error
from ssm_kernels.simd.variates import Stream, next_uniform
from ssm_kernels.simd.vector import LANES, Vec, absolute, any_lane, floor, polynomial, splat, sqrt, where

Work: TypeAlias = Any

GROUP, ROWS = 8 * LANES, 14
# Where each row begins: those of the caller, those of inversion, and those of rejection.
_N, _P, RESULT, _FIRST, _A, _B, _REST, _MASS, _COUNT, _PLACE, _OWN_N, _OWN_P, _K, _V = range(0, ROWS * GROUP, GROUP)
_PLACES = np.arange(float(GROUP))

_MOST_FOR_INVERSION = 80.0  # If a group has a larger mean, inversion is left with only those below
_LEAST_FOR_REJECTION = 25.0  # this one. Hormann needs 10, and Stirling's series needs the lowest counts to be rare.
_STEPS = 8  # In a stride of inversion.
_RECIPROCALS = 1.0 / np.arange(1.0, 257.0).reshape(-1, _STEPS).cumprod(axis=1)
# log(1 - p) = -2 atanh(s) for s = p / (2 - p). Chebyshev's (2 atanh(s) / s - 2) / s^2 in powers of s^2, s <= 1 / 3:
_ATANH_SERIES = (
    0.1616404561194353,
    0.08800738486144674,
    0.12001072809590713,
    0.13314144209654935,
    0.15385570064958623,
    0.18181789436132859,
    0.22222222717427864,
    0.2857142856710876,
    0.40000000000014585,
    0.6666666666666666,
)


@inline
def _stride(work: Work, i: int, stride: int) -> Vec:
    """Take those of eight lanes that have come this far over the next `_STEPS` counts, if their uniforms pass all of
    them. Returns which did. The product of the factors a - b k is divided by that of the k, from a table."""
    rest, mass, count, b = load(work, _REST + i), load(work, _MASS + i), load(work, _COUNT + i), load(work, _B + i)
    start = float(stride * _STEPS)
    left, product, factor = rest, mass, load(work, _A + i) - b * start
    for step in range(_STEPS):
        factor -= b
        product *= factor
        left -= product * _RECIPROCALS[uint64(stride), step]
    onwards = (count == start) & (left > 0.0)
    store(work, _REST + i, where(onwards, left, rest))
    store(work, _MASS + i, where(onwards, product * _RECIPROCALS[uint64(stride), _STEPS - 1], mass))
    store(work, _COUNT + i, where(onwards, count + _STEPS, count))
    return onwards


@inline
def _last_steps(work: Work, i: int) -> Vec:
    """The counts of eight lanes, which lie within a stride. Multiplying the rest by k saves dividing the mass by it."""
    rest, mass, count, b = load(work, _REST + i), load(work, _MASS + i), load(work, _COUNT + i), load(work, _B + i)
    k, factor = count, load(work, _A + i) - b * count
    for _ in range(_STEPS):
        k += 1.0
        count = where(rest > 0.0, k, count)
        factor -= b
        mass *= factor
        rest = rest * k - mass
    return count


@inline
def _by_inversion(work: Work, size: int, stream: Stream) -> None:
    """For log P(0) = FIRST and P(k) = (A / k - B) P(k - 1): the number of cumulative probabilities that a uniform
    passes. At each COUNT k, MASS is P(k), and REST is what the uniform has left."""
    stride = len(_RECIPROCALS)
    while stride == len(_RECIPROCALS):  # About once in 1e14 draws, rounding leaves a uniform above them all.
        for i in range(0, size, LANES):
            mass = quick_exp(load(work, _FIRST + i))
            store(work, _MASS + i, mass)
            store(work, _REST + i, next_uniform(stream) - mass)
            store(work, _COUNT + i, splat(0.0))
        stride = 0
        while stride < len(_RECIPROCALS):
            onwards = _stride(work, 0, stride)
            for i in range(LANES, size, LANES):
                onwards |= _stride(work, i, stride)
            if not any_lane(onwards):
                break
            stride += 1
    for i in range(0, size, LANES):
        store(work, RESULT + i, _last_steps(work, i))


@inline
def _proposal(n: Vec, p: Vec, binomial: bool, stream: Stream) -> tuple[Vec, Vec]:
    """k = floor(G(u)), with G(u) = (2 a / (1/2 - |u|) + b) u + centre for a uniform |u| < 1/2; and a uniform level
    under the hat at k, on the scale of `_chance`. The level is -1 where it is so low that k is surely accepted."""
    if binomial:
        sd = sqrt(n * p * (1.0 - p))
        b = 1.15 + 2.53 * sd
        a, centre, narrow = 0.0248 * b + 0.01 * p - 0.0873, n * p + 0.5, 1.0 / b
        sure, height = 0.92 - 4.2 * narrow, (2.83 + 5.1 * narrow) * sd
    else:
        sd = sqrt(n)
        b = 0.931 + 2.53 * sd
        a, centre = 0.02483 * b - 0.059, n + 0.43
        sure, height = 0.9277 - 3.6224 / (b - 2.0), (1.1239 + 1.1328 / (b - 3.4)) * math.sqrt(2 * math.pi) * sd
    u, v = next_uniform(stream) - 0.5, next_uniform(stream)
    edge = 0.5 - absolute(u)
    level = where((edge >= 0.07) & (v <= sure), -1.0, v * height * edge * edge / (a + b * edge * edge))
    return floor((2.0 * a / edge + b) * u + centre), level


@inline
def _log_rise(x: Vec, steps: Vec) -> Vec:
    """lgamma(x + steps) - lgamma(x) - steps log x + stirling_error(x), in a form in which no large terms cancel."""
    growth = steps / x
    ratio = 1.0 + growth
    log_ratio = log_scaled(ratio, 0.0) + (growth - (ratio - 1.0)) / ratio
    return (x + steps - 0.5) * log_ratio - steps + stirling_error(x + steps)


@inline
def _chance(n: Vec, p: Vec, k: Vec, binomial: bool) -> Vec:
    """P(k) / P(the mode) for a binomial, and sqrt(2 pi n) P(k) for a Poisson."""
    if not binomial:
        return where(k >= 0.0, quick_exp(0.0 - _log_rise(n, k - n + 1.0)), 0.0)
    mode = floor((n + 1.0) * p)
    below, above = mode + 1.0, n - mode + 1.0
    tilt = (k - mode) * log_scaled(p * above / ((1.0 - p) * below), 0.0)
    rises = _log_rise(below, k - mode) + _log_rise(above, mode - k) - stirling_error(below) - stirling_error(above)
    return where((k >= 0.0) & (k <= n), quick_exp(tilt - rises), 0.0)


@inline
def _queue(work: Work, end: int, chosen: Vec, place: Vec, n: Vec, p: Vec) -> int:
    """Put the chosen lanes at the end of the queue, and return its new length."""
    store_chosen(work, _OWN_N + end, n, chosen)
    store_chosen(work, _OWN_P + end, p, chosen)
    return end + store_chosen(work, _PLACE + end, place, chosen)


@inline
def _by_rejection(work: Work, waiting: int, binomial: bool, stream: Stream) -> None:
    """For the lanes in the queue. Each pass closes up those that are left, so that few lanes of a vector are idle."""
    while waiting:
        for i in range(0, waiting, LANES):
            k, level = _proposal(load(work, _OWN_N + i), load(work, _OWN_P + i), binomial, stream)
            store(work, _K + i, k)
            store(work, _V + i, level)
        for j in range(waiting):  # A later proposal will replace one that is rejected.
            work[RESULT + int(work[_PLACE + j])] = work[_K + j]
        doubtful = 0
        for i in range(0, waiting, LANES):
            level = load(work, _V + i)
            chosen = (level >= 0.0) & (load(_PLACES, i) < waiting)
            store_chosen(work, _K + doubtful, load(work, _K + i), chosen)
            store_chosen(work, _V + doubtful, level, chosen)
            place, n, p = load(work, _PLACE + i), load(work, _OWN_N + i), load(work, _OWN_P + i)
            doubtful = _queue(work, doubtful, chosen, place, n, p)
        waiting = 0
        for i in range(0, doubtful, LANES):
            place, n, p = load(work, _PLACE + i), load(work, _OWN_N + i), load(work, _OWN_P + i)
            rejected = load(work, _V + i) >= _chance(n, p, load(work, _K + i), binomial)
            waiting = _queue(work, waiting, rejected & (load(_PLACES, i) < doubtful), place, n, p)


@inline
def _arguments(work: Work, i: int, binomial: bool) -> tuple[Vec, Vec]:
    """n and p. A binomial counts whichever of successes and failures are the rarer."""
    if not binomial:
        return load(work, _N + i), splat(1.0)
    p = load(work, _P + i)
    return load(work, _N + i), where(p > 0.5, 1.0 - p, p)


@inline
def _draw(work: Work, size: int, binomial: bool, stream: Stream) -> None:
    highest, waiting = splat(0.0), 0
    for i in range(0, size, LANES):
        n, p = _arguments(work, i, binomial)
        highest = where(n * p > highest, n * p, highest)
    limit = math.inf
    if any_lane(highest > _MOST_FOR_INVERSION):
        limit = _LEAST_FOR_REJECTION
        for i in range(0, size, LANES):
            n, p = _arguments(work, i, binomial)
            waiting = _queue(work, waiting, n * p >= limit, load(_PLACES, i), n, p)
    if waiting < size:
        for i in range(0, size, LANES):
            n, p = _arguments(work, i, binomial)
            n = where(n * p < limit, n, 0.0)
            if binomial:
                both = p / ((1.0 - p) * (2.0 - p))  # One division serves for two.
                odds, s = both * (2.0 - p), both * (1.0 - p)
                store(work, _FIRST + i, n * s * (-2.0 - s * s * polynomial(s * s, _ATANH_SERIES)))  # n log(1 - p)
                store(work, _A + i, (n + 1.0) * odds)
                store(work, _B + i, odds)
            else:
                store(work, _FIRST + i, 0.0 - n)
                store(work, _A + i, n)
                store(work, _B + i, splat(0.0))
        _by_inversion(work, size, stream)
    _by_rejection(work, waiting, binomial, stream)


def poisson(work: Work, size: int, stream: Stream) -> None:
    _draw(work, size, False, stream)


def binomial(work: Work, size: int, stream: Stream) -> None:
    _draw(work, size, True, stream)
    for i in range(0, size, LANES):
        n, count = load(work, _N + i), load(work, RESULT + i)
        count = where(count > n, n, count)
        store(work, RESULT + i, where(load(work, _P + i) > 0.5, n - count, count))
