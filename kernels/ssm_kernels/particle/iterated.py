"""One pass of iterated filtering: a bootstrap filter in which each particle also has parameters, which wander.

A particle has a place z in the box [-1, 1]^k. Every few times it takes a random step, z <- z + K u, where u has
independent entries of variance 1. A `Chart` turns the place into the numbers of the particle's own system. Between
steps no place changes, so a particle carries only the position of the ancestor that made the last step.
"""

import math
from typing import NamedTuple

from numba import uint64

from ssm_kernels.compile import Flags, Floats, Ints, Streams, inline, kernel
from ssm_kernels.families.interface import Evidence, call_on_state
from ssm_kernels.gaussian.rows import add, copy
from ssm_kernels.particle.resample import choose_parents
from ssm_kernels.particle.step import fill
from ssm_kernels.particle.sums import merge, summarise
from ssm_kernels.particle.types import Course, Swarm
from ssm_kernels.simd.elementary import exp
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.random import fill_normal, fill_uniform
from ssm_kernels.simd.vector import LANES, Vec, ceil, splat, total, where
from ssm_kernels.status import OK

NODES = 7  # Of a chart along each axis, and so the coefficients of each polynomial.
IMPOSSIBLE_TIME = -1e3  # The log-likelihood of a time that no particle explains.
_ROOT_TWELVE = math.sqrt(12)


class Chart(NamedTuple):
    """Some numbers of a system as functions of z. Each is a sum of polynomials in one coordinate, or exp of that.

    The numbers are the q that the functions read, and then for each of m states its entry of a1 and its row of the
    lower triangular root of P1.
    """

    constant: Floats  # (numbers,)
    first: Ints  # (numbers + 1,): where each number's polynomials begin
    axis: Ints  # (polynomials,)
    coefficients: Floats  # (polynomials, NODES), the highest power first
    limits: Floats  # (numbers, 2): the least and the greatest sum
    sign: Floats  # (numbers,): 0 if the number is the sum itself, and otherwise the factor of exp(sum)
    whole: Flags  # (numbers,): whether it is rounded


class Functions(NamedTuple):
    """Addresses of functions whose rows are the m states, the q numbers and the r shocks."""

    initial: int  # 0 if there is none.
    transition: int
    lead_in: bool


class Cargo(NamedTuple):
    """What N particles carry, in blocks of B. Each array has a buffer for the time before, too."""

    state: Floats  # (2, m, N)
    origin: Streams  # (2, N): a particle's column in the next two
    place: Floats  # (2, k, N)
    numbers: Floats  # (2, q, N)
    given: Floats  # (m + q + r, B), scratch like the rest
    moved: Floats  # (m, B)
    rows: Floats  # (2 + k, B)
    parents: Streams  # (B + SPARE,)


@inline
def _clamped(x: Vec, least: float, most: float) -> Vec:
    return where(x < least, splat(least), where(x > most, splat(most), x))


@inline
def _read_off(chart: Chart, number: int, place: Floats, start: int, out: Floats) -> None:
    """One number, for the block of particles whose places begin at place[:, start]."""
    fill(out, chart.constant[number])
    for term in range(chart.first[number], chart.first[number + 1]):
        row, c = place[chart.axis[term]][start:], chart.coefficients[term]
        c0, c1, c2, c3, c4, c5, c6 = c[0], c[1], c[2], c[3], c[4], c[5], c[6]
        for i in range(0, out.size, LANES):
            z = load(row, i)
            store(out, i, load(out, i) + ((((((c0 * z + c1) * z + c2) * z + c3) * z + c4) * z + c5) * z + c6))
    least, most, sign, whole = chart.limits[number, 0], chart.limits[number, 1], chart.sign[number], chart.whole[number]
    for i in range(0, out.size, LANES):
        value = _clamped(load(out, i), least, most)
        if sign != 0.0:
            value = sign * exp(value)
        store(out, i, ceil(value - 0.5) if whole else value)


@inline
def _gather(out: Floats, source: Floats, chosen: Streams) -> None:
    for i in range(out.size):
        out[uint64(i)] = source[chosen[uint64(i)]]


@inline
def _wander(new: int, start: int, origin: Streams, K: Floats, chart: Chart, cargo: Cargo, stream: Streams) -> None:
    """Step a block from its ancestors' places into buffer `new`. The steps are uniform, which is cheapest."""
    k, width, place = len(K), origin.size, cargo.place[new]
    for j in range(k):
        z = place[j][start : start + width]
        _gather(z, cargo.place[1 - new, j], origin)
        fill_uniform(stream, cargo.rows[2 + j], width)
        for earlier in range(j + 1):
            u, factor = cargo.rows[2 + earlier], _ROOT_TWELVE * K[j, earlier]
            for i in range(0, width, LANES):
                store(z, i, load(z, i) + factor * (load(u, i) - 0.5))
        for i in range(0, width, LANES):
            store(z, i, _clamped(load(z, i), -1.0, 1.0))
    for j in range(cargo.numbers.shape[1]):
        _read_off(chart, j, place, start, cargo.numbers[new, j][start : start + width])
    for i in range(width):
        origin[i] = start + i


@inline
def _add_moments(place: Floats, start: int, width: int, moments: Floats) -> None:
    k = len(place)
    for j in range(k):
        z = place[j][start:]
        for other in range(j + 1):
            sums, products, row = splat(0.0), splat(0.0), place[other][start:]
            for i in range(0, width, LANES):
                sums += load(z, i)
                products += load(z, i) * load(row, i)
            moments[j, other] += total(products)
            if other == j:
                moments[k, j] += total(sums)
    moments[k, k] += width


@inline
def _first_state(
    functions: Functions, terms: Floats, chart: Chart, place: Floats, start: int, cargo: Cargo, stream: Streams
) -> None:
    """Fill the first m rows of `given` with a1 + root(P1) N(0, I), plus what `initial` returns."""
    (m, width), q = cargo.moved.shape, cargo.numbers.shape[1]
    factor, normals = cargo.rows[0], cargo.rows[1]
    for j in range(m):
        _read_off(chart, q + j * (1 + m), place, start, cargo.given[j])
    for column in range(m):
        fill_normal(stream, normals)
        for j in range(column, m):
            _read_off(chart, q + j * (1 + m) + 1 + column, place, start, factor)
            for i in range(0, width, LANES):
                store(cargo.given[j], i, load(cargo.given[j], i) + load(factor, i) * load(normals, i))
    if functions.initial:
        call_on_state(functions.initial, terms, cargo.given[m:], cargo.moved, width, stream)
        for j in range(m):
            add(cargo.given[j], 1.0, cargo.moved[j], width)


@kernel
def wandering_pass(
    functions: Functions,
    evidence: Evidence,
    chart: Chart,
    K: Floats,
    stride: int,
    swarm: Swarm,
    course: Course,
    cargo: Cargo,
    moments: Floats,
) -> float:
    """Filter all n times, from the places in buffer 0, and leave the last places there, equally weighted.

    Returns the log-likelihood of the wandering model. A weight that is NaN counts as zero, and a time that no
    particle explains is passed over.

    K : (k, k), lower triangular. The steps come before every `stride` times.
    swarm, course : of no states: they hold the weights alone. N is a whole number of blocks.
    moments : (k + 1, k + 1). The sums of (z, 1)(z, 1)' after each step are added to its lower triangle.
    """
    (m, width), q, n = cargo.moved.shape, cargo.numbers.shape[1], len(evidence.observed)
    given, parents, log_weight = cargo.given, cargo.parents, cargo.rows[0]
    loglik, side, weighted = 0.0, 0, False
    for i in range(swarm.size):
        cargo.origin[1, i] = i
    for t in range(n + 1):
        now, steps = t & 1, t % stride == 0 and t < n
        if steps:
            side = 1 - side
        for block in range(swarm.stretch.size):
            start, stream = block * width, swarm.streams[block]
            if weighted:
                choose_parents(swarm, swarm.cumulative[1 - now], block, course.offset[t - 1], parents, None)
            else:
                for i in range(width):
                    parents[i] = start + i
            origin = cargo.origin[now][start : start + width]
            _gather(origin, cargo.origin[1 - now], parents)
            if t == n:
                for j in range(len(K)):
                    _gather(cargo.place[1 - side, j][start : start + width], cargo.place[side, j], origin)
                continue

            if steps:
                _wander(side, start, origin, K, chart, cargo, stream)
                _add_moments(cargo.place[side], start, width, moments)
            for j in range(q):
                _gather(given[m + j], cargo.numbers[side, j], origin)
            terms = evidence.terms[t, 0]
            if t == 0:
                _first_state(functions, terms, chart, cargo.place[side], start, cargo, stream)
            else:
                for j in range(m):
                    _gather(given[j], cargo.state[1 - now, j], parents)
            if t > 0 or functions.lead_in:
                for j in range(m + q, len(given)):
                    fill_normal(stream, given[j])
                call_on_state(functions.transition, terms, given, cargo.moved, width, stream)
                for j in range(m):
                    copy(given[j], cargo.moved[j], width)
            for j in range(m):
                copy(cargo.state[now, j][start:], given[j], width)

            if evidence.observed[t, 0]:
                call_on_state(evidence.density, terms, given, log_weight, width, stream)
                for i in range(0, width, LANES):
                    value = load(log_weight, i)
                    store(log_weight, i, where(value < math.inf, value, splat(-math.inf)))
                summarise(now, block, log_weight, swarm, cargo.rows[1], 0)
        weighted = t < n and evidence.observed[t, 0]
        if weighted:
            weighted = merge(t, swarm, course) == OK
            loglik += course.level[t] if weighted else IMPOSSIBLE_TIME
    if side == 0:
        for j in range(len(K)):
            copy(cargo.place[0, j], cargo.place[1, j], swarm.size)
    return loglik
