"""The distribution of variances and coefficients given the states.

Given the states, each of the p + m equations of `Equations` is a regression. A draw from the conjugate
posterior is put to a Metropolis-Hastings test for whatever that leaves out: the rest of a prior, bounds,
and the density of alpha_1. With none of those the test always passes.
"""

import math
from typing import NamedTuple

from ssm_kernels.bayes.ffbs import Equations, solve_lower, solve_upper
from ssm_kernels.bayes.priors import log_prior
from ssm_kernels.bayes.variates import Variates, accept, gamma, normal
from ssm_kernels.bayes.walk import Walk
from ssm_kernels.compile import Floats, Ints, inline, on_demand
from ssm_kernels.gaussian.factor import square_roots
from ssm_kernels.simd.memory import at, load
from ssm_kernels.simd.vector import LANES, splat, total


class Linear(NamedTuple):
    """How k parameters, of which c are coefficients, enter a system whose S is the identity."""

    base: Equations  # The system at theta = 0.
    terms: Ints  # (terms, 3): position in `coefficients`, equation and column; sorted by equation, then position
    weights: Floats  # (terms, 1 or n): the slope of that entry of `rows`
    coefficients: Ints  # (c,): their positions in theta
    owner: Ints  # (p + m,): the parameter that an equation's variance is a multiple of, or -1
    multiple: Floats  # (p + m, 1 or n)
    start: Floats  # (k or 0, m + 1, m): the slopes of P1 and a1, if there are any
    conjugate: Floats  # (k, 2): a normal prior's mean and precision, or an inverse gamma's shape and scale


class Scratch(NamedTuple):
    normal: Floats  # (2, c, c): X'X and its root
    first: Floats  # (2, m, m): P1 and its root
    rows: Floats  # (3, the larger of c and m)
    series: Floats  # (c + 2, N): the regressors of one equation, its residuals and their precisions, padded with 0


@on_demand
def fill(linear: Linear, theta: Floats, system: Equations) -> None:
    """Write the system at theta."""
    for term in range(linear.terms.shape[0]):
        e, column = linear.terms[term, 1], linear.terms[term, 2]
        for t in range(system.rows.shape[2]):
            system.rows[e, column, t] = linear.base.rows[e, column, t]
    for term in range(linear.terms.shape[0]):
        value, e, column = (
            theta[linear.coefficients[linear.terms[term, 0]]],
            linear.terms[term, 1],
            linear.terms[term, 2],
        )
        for t in range(system.rows.shape[2]):
            system.rows[e, column, t] += value * linear.weights[term, t]
    for e in range(linear.owner.size):
        if linear.owner[e] >= 0:
            for t in range(system.noise.shape[1]):
                system.noise[e, t] = theta[linear.owner[e]] * linear.multiple[e, t]
    if linear.start.shape[0]:
        for i in range(system.start.shape[0]):
            for j in range(system.start.shape[1]):
                system.start[i, j] = _start(linear, theta, i, j)


@inline
def _start(linear: Linear, theta: Floats, i: int, j: int) -> float:
    value = linear.base.start[i, j]
    for a in range(theta.size):
        value += theta[a] * linear.start[a, i, j]
    return value


@on_demand
def first_density(linear: Linear, theta: Floats, alpha: Floats, scratch: Scratch) -> float:
    """log N(alpha; a1, P1) over the states that have a variance, up to a constant."""
    m, gap, root = alpha.size, scratch.rows[0], scratch.first[1]
    for i in range(m):
        gap[i] = alpha[i] - _start(linear, theta, m, i)
        for j in range(m):
            scratch.first[0, i, j] = _start(linear, theta, i, j)
    square_roots(scratch.first[:1], scratch.first[1:], scratch.rows[1][:m])
    solve_lower(root, gap, m)
    value = 0.0
    for i in range(m):
        if root[i, i] > 0.0:
            value -= math.log(root[i, i]) + 0.5 * gap[i] ** 2
    return value


@inline
def _residuals(y: Floats, system: Equations, state: Floats, e: int, out: Floats) -> None:
    """The errors of equation e; NaN where its left side is missing."""
    (n, p), m = y.shape, state.shape[1]
    for t in range(n):
        out[t] = (y[t, e] if e < p else state[t + 1, e - p] if t + 1 < n else math.nan) - at(system.rows[e, m], t)
    for j in range(m):
        slope = system.rows[e, j]
        if slope.size > 1 or slope[0] != 0.0:
            for t in range(n):
                out[t] -= at(slope, t) * state[t, j]


@inline
def _weighted_dot(weight: Floats, first: Floats, second: Floats) -> float:
    products = splat(0.0)
    for t in range(0, weight.size, LANES):
        products += load(weight, t) * load(first, t) * load(second, t)
    return total(products)


@inline
def _test(linear: Linear, walk: Walk, ratio: float, alpha: Floats, scratch: Scratch, variates: Variates) -> None:
    if ratio > -math.inf and linear.start.shape[0]:
        ratio += first_density(linear, walk.trial, alpha, scratch) - first_density(linear, walk.theta, alpha, scratch)
    if accept(variates, ratio):
        for j in range(walk.theta.size):
            walk.theta[j] = walk.trial[j]


@inline
def _normal_equations(
    y: Floats, linear: Linear, system: Equations, state: Floats, theta: Floats, scratch: Scratch
) -> None:
    """Write A = k0 + sum x x' / h to `scratch.normal[0]`, and k0 (b0 - b) + sum x u / h to `scratch.rows[2]`."""
    c, (n, m), terms = linear.coefficients.size, state.shape, linear.terms
    A, change = scratch.normal[0], scratch.rows[2]
    x, u, precision = scratch.series, scratch.series[c], scratch.series[c + 1]
    for i in range(c):
        j = linear.coefficients[i]
        for a in range(i):
            A[i, a] = 0.0
        A[i, i], change[i] = linear.conjugate[j, 1], linear.conjugate[j, 1] * (linear.conjugate[j, 0] - theta[j])
    first = 0
    while first < terms.shape[0]:
        e, stop = terms[first, 1], first
        while stop < terms.shape[0] and terms[stop, 1] == e:
            stop += 1
        _residuals(y, system, state, e, u)
        for t in range(n):
            if math.isnan(u[t]):
                u[t] = precision[t] = 0.0
            else:
                precision[t] = 1.0 / at(system.noise[e], t)
        for term in range(first, stop):
            i, column = terms[term, 0], terms[term, 2]
            more = term > first and terms[term - 1, 0] == i
            for t in range(n):
                value = at(linear.weights[term], t) * (state[t, column] if column < m else 1.0)
                x[i, t] = x[i, t] + value if more else value
            if term + 1 < stop and terms[term + 1, 0] == i:
                continue
            change[i] += _weighted_dot(precision, x[i], u)
            for other in range(first, term + 1):
                if other == first or terms[other, 0] != terms[other - 1, 0]:
                    A[i, terms[other, 0]] += _weighted_dot(precision, x[i], x[terms[other, 0]])
        first = stop


@on_demand
def draw_coefficients(
    y: Floats, linear: Linear, system: Equations, state: Floats, walk: Walk, scratch: Scratch, variates: Variates
) -> None:
    """All coefficients b at once. With residuals u, regressors x, variances h and the prior N(b0, 1 / k0),

    A = k0 + sum x x' / h       b' - b ~ N(A^-1 (k0 (b0 - b) + sum x u / h), A^-1).
    """
    c, root, change = linear.coefficients.size, scratch.normal[1], scratch.rows[2]
    _normal_equations(y, linear, system, state, walk.theta, scratch)
    square_roots(scratch.normal[:1], scratch.normal[1:], scratch.rows[1][:c])
    solve_lower(root, change, c)
    for i in range(c):
        if root[i, i] == 0.0:
            return  # Nothing here tells these coefficients apart; the random walk moves them.
        change[i] += normal(variates)
    solve_upper(root, change, c)
    for j in range(walk.theta.size):
        walk.trial[j] = walk.theta[j]
    ratio = 0.0
    for i in range(c):
        j = linear.coefficients[i]
        old, mean, precision = walk.theta[j], linear.conjugate[j, 0], linear.conjugate[j, 1]
        new = walk.trial[j] = old + change[i]
        ratio += log_prior(walk.priors[j], new) - log_prior(walk.priors[j], old)
        ratio += 0.5 * precision * ((new - mean) ** 2 - (old - mean) ** 2)
    _test(linear, walk, ratio, state[0], scratch, variates)


@inline
def draw_variances(
    y: Floats, linear: Linear, system: Equations, state: Floats, walk: Walk, scratch: Scratch, variates: Variates
) -> None:
    """Each variance in turn: IG(shape + N / 2, scale + sum u^2 / (2 multiple)) over its N residuals u."""
    for j in range(walk.theta.size):
        count, squares = 0, 0.0
        for e in range(linear.owner.size):
            if linear.owner[e] == j:
                _residuals(y, system, state, e, scratch.series[0])
                for t in range(state.shape[0]):
                    u, multiple = scratch.series[0, t], at(linear.multiple[e], t)
                    if multiple > 0.0 and not math.isnan(u):
                        count, squares = count + 1, squares + u * u / multiple
        if count == 0:
            continue
        for i in range(walk.theta.size):
            walk.trial[i] = walk.theta[i]
        old, shape, scale = walk.theta[j], linear.conjugate[j, 0], linear.conjugate[j, 1]
        new = walk.trial[j] = (scale + 0.5 * squares) / gamma(variates, shape + 0.5 * count)
        ratio = log_prior(walk.priors[j], new) - log_prior(walk.priors[j], old)
        ratio += (shape + 1.0) * math.log(new / old) + scale * (1.0 / new - 1.0 / old)
        _test(linear, walk, ratio, state[0], scratch, variates)
