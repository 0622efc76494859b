"""A sampler for the exact posterior of the stochastic volatility model with leverage, a mean, or both:

    y_t = W_t gamma + exp(s_t / 2) e_t       s_t = h_t + X_t beta
    h_{t+1} = mu + phi (h_t - mu) + sigma (rho e_t + sqrt(1 - rho^2) xi_t)

Write s = r + x for a fixed reference path r. With each log density quadratic in x_t, and each e_t linear in it, x is
normal with a tridiagonal precision, and can be made from standard normals u:

    x_t = MEAN_t - VARIANCE_t BESIDE_t x_{t+1} + sqrt(VARIANCE_t) u_t.

That approximation only makes proposals, which Metropolis's rule accepts on the exact joint density. The parameters
take random walk steps with u held, so that the path follows them, almost as if it were integrated out. And between
knots that stay where they are, u is drawn anew, each block on its own (Shephard and Pitt 1997).

A missing return has an error all the same, which the chain carries as e = C sqrt((nu - 2) (exp(2 E / nu) - 1)), with E
exponential and C the cosine of a uniform angle (Bailey 1994). Those two say nothing of nu, so gaps do not hold it back.

Rows have length N: the n times, padded with zeros to whole vectors and one more.
"""

import math
from typing import NamedTuple

from ssm_kernels.bayes.priors import log_prior
from ssm_kernels.bayes.variates import Variates, accept, normal, refill, uniform
from ssm_kernels.bayes.walk import Walk, propose, settle
from ssm_kernels.compile import Floats, Ints, inline, kernel
from ssm_kernels.gaussian.rows import add, copy
from ssm_kernels.simd.elementary import log, quick_exp
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, splat, sqrt, total, where

MU, PHI, SIGMA, NU, RHO, COEFFICIENTS = range(6)
# Rows of a point. h - mu and e at x = 0; the approximation; x; and see `log_joint`.
BASE, ERROR, DIAGONAL, BESIDE, LINEAR, MEAN, VARIANCE, X, SURPRISE, TERMS = range(10)
POINT_ROWS = 10
# Rows of the whole chain: r; exp(-r / 2); u; and 1 at the times that are not knots.
REFERENCE, SCALE, U, NEW_U, FREE = range(5)
CHAIN_ROWS = 5

_SWEEPS = 2  # Of the blocks, in an iteration.
_LONGEST_BLOCK = 128.0
_LEARNING = 0.02  # During the warm-up, how far the reference moves towards the path in an iteration.


class Returns(NamedTuple):
    n: int
    y: Floats  # (N,): zero where it is missing
    observed: Floats  # (N,): 1 or 0
    followed: Floats  # (N,): 1 at all times but the last
    gaps: Ints  # The times before the last at which y is missing.
    X: Floats  # (betas, N)
    W: Floats  # (gammas, N)
    slot: Ints  # For mu, phi, sigma_eta, nu, rho, each beta and each gamma: its place in theta, or -1 if it is fixed.
    fixed: Floats  # Their values if so. nu is inf for normal errors.


class Room(NamedTuple):
    point: Floats  # (POINT_ROWS, N): the chain's own
    trial: Floats  # (POINT_ROWS, N)
    rows: Floats  # (CHAIN_ROWS, N)
    hidden: Floats  # (gaps, 2): E and C


@inline
def _value(data: Returns, theta: Floats, role: int) -> float:
    return theta[data.slot[role]] if data.slot[role] >= 0 else data.fixed[role]


@inline
def _dynamics(data: Returns, theta: Floats) -> tuple[float, float, float, float]:
    """phi; sigma rho; and the precisions of a step given e, and of the first state."""
    phi, sigma, rho = _value(data, theta, PHI), _value(data, theta, SIGMA), _value(data, theta, RHO)
    return phi, sigma * rho, 1.0 / (sigma * sigma * (1.0 - rho) * (1.0 + rho)), (1.0 - phi) * (1.0 + phi) / sigma**2


@inline
def _hidden_error(nu: float, exponential: float, cosine: float) -> float:
    square = 2.0 * exponential if math.isinf(nu) else (nu - 2.0) * math.expm1(2.0 * exponential / nu)
    return cosine * math.sqrt(square)


@kernel
def approximate(data: Returns, theta: Floats, room: Room, point: Floats) -> None:
    """Fill the rows up to LINEAR, for a log density of LINEAR'x - x'Px / 2. P has DIAGONAL, and BESIDE next to it."""
    base, error, size, betas = point[BASE], point[ERROR], data.y.size, data.X.shape[0]
    mu, nu, (phi, pull, precision, first) = _value(data, theta, MU), _value(data, theta, NU), _dynamics(data, theta)
    copy(error, data.y, size)
    for j in range(data.W.shape[0]):
        add(error, -_value(data, theta, COEFFICIENTS + betas + j), data.W[j], size)
    for t in range(0, size, LANES):
        store(base, t, load(room.rows[REFERENCE], t) - mu)
        store(error, t, load(error, t) * load(room.rows[SCALE], t) * load(data.observed, t))
    for j in range(betas):
        add(base, -_value(data, theta, COEFFICIENTS + j), data.X[j], size)
    for i in range(data.gaps.size):
        error[data.gaps[i]] = _hidden_error(nu, room.hidden[i, 0], room.hidden[i, 1])
    surprise = point[SURPRISE]
    for t in range(0, data.n, LANES):  # A step's surprise is about its value at x = 0, plus x_{t+1} - T x_t.
        e, seen, weight = load(error, t), load(data.observed, t), precision * load(data.followed, t)
        T, step = phi - 0.5 * pull * e * seen, load(base, t + 1) - phi * load(base, t) - pull * e
        force, curvature = e * e, e * e
        if nu < math.inf:
            share = 1.0 / (nu - 2.0 + e * e)
            force = (nu + 1.0) * e * e * share
            curvature = force * (nu - 2.0) * share
        store(surprise, t, step)
        store(point[DIAGONAL], t, 0.5 * seen * curvature + weight * T * T + precision)
        store(point[BESIDE], t, 0.0 - weight * T)
        store(point[LINEAR], t, 0.5 * seen * (force - 1.0) + weight * T * step)
    add(point[LINEAR][1:], -precision, surprise, data.n)
    point[DIAGONAL, 0] += first - precision
    point[LINEAR, 0] -= first * base[0]


@kernel
def eliminate(n: int, point: Floats, free: Floats) -> None:
    """The MEAN and VARIANCE of each x_t given x_{t+1} = 0, by Cholesky's recursion. A knot keeps its x."""
    mean = variance = beside = 0.0
    for t in range(n):
        variance = free[t] / (point[DIAGONAL, t] - beside * beside * variance)
        mean = variance * (point[LINEAR, t] - beside * mean) if free[t] else point[X, t]
        point[MEAN, t], point[VARIANCE, t], beside = mean, variance, point[BESIDE, t]


@kernel
def standardise(n: int, point: Floats, u: Floats) -> None:
    """The normals behind the point's x. They are zero at knots."""
    for t in range(0, n, LANES):
        variance = load(point[VARIANCE], t)
        mean = load(point[MEAN], t) - variance * load(point[BESIDE], t) * load(point[X], t + 1)
        store(u, t, where(variance > 0.0, (load(point[X], t) - mean) / sqrt(variance), 0.0))


@kernel
def make_path(n: int, point: Floats, u: Floats, x: Floats) -> None:
    """The inverse of `standardise`."""
    for t in range(0, n, LANES):
        store(x, t, load(point[MEAN], t) + sqrt(load(point[VARIANCE], t)) * load(u, t))
    following = x[n - 1]
    for t in range(n - 2, -1, -1):
        following = x[t] - point[VARIANCE, t] * point[BESIDE, t] * following
        x[t] = following


@kernel
def log_joint(data: Returns, theta: Floats, point: Floats, out: Floats) -> float:
    """The exact log density of y and of the path out[X], up to a constant, under the parameters of `point`.

    Leaves in `out` the SURPRISE of the step from each time, and the TERMS of each time that depend on the path.
    """
    nu, (phi, pull, precision, first) = _value(data, theta, NU), _dynamics(data, theta)
    base, x, sums, count = point[BASE], out[X], splat(0.0), splat(0.0)
    for t in range(0, data.n, LANES):
        seen, now = load(data.observed, t), load(x, t)
        e = load(point[ERROR], t) * quick_exp(-0.5 * seen * now)
        step = load(base, t + 1) + load(x, t + 1) - phi * (load(base, t) + now) - pull * e
        store(out[SURPRISE], t, step * load(data.followed, t))
        store(out[TERMS], t, e * e)
    for t in range(0, data.n, LANES):
        seen, step, misfit = load(data.observed, t), load(out[SURPRISE], t), load(out[TERMS], t)
        if nu < math.inf:
            misfit = (nu + 1.0) * log(1.0 + misfit * (1.0 / (nu - 2.0)))
        term = -0.5 * (seen * (load(x, t) + misfit) + precision * step * step)
        store(out[TERMS], t, term)
        sums, count = sums + term, count + seen
    start = -0.5 * first * (base[0] + x[0]) ** 2
    out[TERMS, 0] += start
    constant = 0.5 * (math.log(first) + (data.n - 1) * math.log(precision))
    if nu < math.inf:
        constant += total(count) * (math.lgamma(0.5 * (nu + 1.0)) - math.lgamma(0.5 * nu) - 0.5 * math.log(nu - 2.0))
    return total(sums) + start + constant


@kernel
def log_jacobian(n: int, point: Floats) -> float:
    """log |dx / du|."""
    logs = splat(0.0)
    for t in range(0, n, LANES):
        variance = load(point[VARIANCE], t)
        logs += log(where(variance == 0.0, 1.0, variance))
    return 0.5 * total(logs)


@kernel
def draw_blocks(data: Returns, theta: Floats, room: Room, variates: Variates) -> None:
    """Between evenly spaced knots propose u' = a u + sqrt(1 - a^2) z, which leaves N(0, I) as it is.

    The spacing and a are random. Long blocks go furthest, but at a crash only short or timid ones may be accepted.
    """
    n, point, trial = data.n, room.point, room.trial
    u, new, free = room.rows[U], room.rows[NEW_U], room.rows[FREE]
    spacing, a = int(4.0 * (_LONGEST_BLOCK / 4.0) ** uniform(variates)), max(3.0 * uniform(variates) - 2.0, 0.0)
    knot = int(spacing * uniform(variates))
    for t in range(knot, n, spacing):
        free[t] = 0.0
    eliminate(n, point, free)
    standardise(n, point, u)
    refill(variates.stream, new, True)
    for t in range(0, n, LANES):
        store(new, t, (a * load(u, t) + math.sqrt(1.0 - a * a) * load(new, t)) * load(free, t))
    make_path(n, point, new, trial[X])
    log_joint(data, theta, point, trial)
    for first in range(knot - spacing, n, spacing):
        times, ratio = range(max(first, 0), min(first + spacing, n)), 0.0
        for t in times:
            ratio += trial[TERMS, t] - point[TERMS, t] + 0.5 * (new[t] * new[t] - u[t] * u[t])
        if accept(variates, ratio):
            for t in times:
                point[X, t], point[SURPRISE, t], point[TERMS, t] = trial[X, t], trial[SURPRISE, t], trial[TERMS, t]
        free[max(first, 0)] = 1.0


@inline
def _draw_hidden(data: Returns, theta: Floats, room: Room, variates: Variates) -> None:
    """The error of each missing return, proposed from its own distribution."""
    nu, (_, pull, precision, _) = _value(data, theta, NU), _dynamics(data, theta)
    for i in range(data.gaps.size):
        t, exponential, cosine = data.gaps[i], -math.log(uniform(variates)), math.cos(math.pi * uniform(variates))
        old = room.point[SURPRISE, t]
        new = old + pull * (room.point[ERROR, t] - _hidden_error(nu, exponential, cosine))
        if accept(variates, 0.5 * precision * (old * old - new * new)):
            room.hidden[i, 0], room.hidden[i, 1], room.point[SURPRISE, t] = exponential, cosine, new


@inline
def _draw_mu(data: Returns, walk: Walk, point: Floats, variates: Variates) -> None:
    """mu given h. Interweaving this step follows the spread of mu, which has no bound as phi nears 1."""
    j, (phi, _, precision, first), surprises = data.slot[MU], _dynamics(data, walk.theta), splat(0.0)
    for t in range(0, data.n, LANES):
        surprises += load(point[SURPRISE], t)
    weight = first + (data.n - 1) * precision * (1.0 - phi) ** 2
    slope = first * (point[BASE, 0] + point[X, 0]) + precision * (1.0 - phi) * total(surprises)
    mu = walk.theta[j] + slope / weight + normal(variates) / math.sqrt(weight)
    if accept(variates, log_prior(walk.priors[j], mu) - log_prior(walk.priors[j], walk.theta[j])):
        walk.theta[j] = mu


@inline
def _learn(n: int, room: Room) -> None:
    """Move the reference towards the signal, which itself stays as it is."""
    for t in range(n):
        room.rows[REFERENCE, t] += _LEARNING * room.point[X, t]
        room.point[X, t] -= _LEARNING * room.point[X, t]
    for t in range(0, n, LANES):
        store(room.rows[SCALE], t, quick_exp(-0.5 * load(room.rows[REFERENCE], t)))


@kernel
def run_leverage(
    data: Returns, room: Room, walk: Walk, variates: Variates, tune: bool, out: Floats, keep: Ints, paths: Floats
) -> int:
    """Write theta to out[i, 0], shape (iterations, 2, k), and h to paths[keep[i]] where that is not negative.

    Returns the number of iterations in which the random walk's last step was accepted.
    """
    n, theta, u, moves = data.n, walk.theta, room.rows[U], 0
    for i in range(out.shape[0]):
        point, trial = room.point, room.trial
        approximate(data, theta, room, point)
        log_joint(data, theta, point, point)
        for _ in range(_SWEEPS):
            draw_blocks(data, theta, room, variates)
        eliminate(n, point, room.rows[FREE])
        standardise(n, point, u)
        current = log_joint(data, theta, point, point) + log_jacobian(n, point)
        moved = False
        for _ in range(theta.size + 1):
            ratio = propose(walk, variates)
            approximate(data, walk.trial, room, trial)
            eliminate(n, trial, room.rows[FREE])
            make_path(n, trial, u, trial[X])
            offered = log_joint(data, walk.trial, trial, trial) + log_jacobian(n, trial)
            moved = settle(walk, variates, ratio + offered - current, tune)
            if moved:
                point, trial, current = trial, point, offered
        moves += moved
        for row in BASE, ERROR, X, SURPRISE:
            copy(room.point[row], point[row], n)
        if keep[i] >= 0:
            for t in range(n):
                paths[keep[i], t] = point[BASE, t] + point[X, t] + _value(data, theta, MU)
        _draw_hidden(data, theta, room, variates)
        if data.slot[MU] >= 0:
            _draw_mu(data, walk, room.point, variates)
        if tune:
            _learn(n, room)
        copy(out[i, 0], theta, theta.size)
    return moves
