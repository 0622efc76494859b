"""A sampler for the exact posterior of the stochastic volatility model.

Given the mixture's components the model is Gaussian, so the parameters move with h integrated out (Kim,
Shephard and Chib 1998) and h is then drawn whole. That pair of moves is reversible for the approximate
posterior, so accepting it with the ratio of `log_weight` makes it reversible for the exact one.
A Student-t error is sqrt(tau) N(0, 1), with tau ~ IG(nu / 2, (nu - 2) / 2).
"""

import math
from typing import NamedTuple

from ssm_kernels.bayes.mixture import Mixture, draw_components, log_weight
from ssm_kernels.bayes.priors import log_prior
from ssm_kernels.bayes.variates import Variates, accept, gamma, normal
from ssm_kernels.bayes.walk import Walk, propose, settle
from ssm_kernels.compile import Floats, Ints, inline, kernel
from ssm_kernels.gaussian.likelihood import multiply
from ssm_kernels.gaussian.rows import add, copy, scale
from ssm_kernels.simd.elementary import exp, log
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, splat, total

MU, PHI, SIGMA, NU, BETA = range(5)
STATE, SIGNAL, NEW_STATE, NEW_SIGNAL, OFFSET, MEAN, VARIANCE, SQUARES = range(8)
_STEPS, _NU_STEPS = 5, 2  # Random walk steps in an iteration.


class Returns(NamedTuple):
    n: int
    log_square: Floats  # (N,): log y^2
    X: Floats  # (regressors, N)
    slot: Ints  # For mu, phi, sigma_eta, nu and each beta: its position in theta, or -1 if it is fixed.
    fixed: Floats  # Their values if so. nu is inf for normal errors.


@inline
def _value(data: Returns, theta: Floats, role: int) -> float:
    return theta[data.slot[role]] if data.slot[role] >= 0 else data.fixed[role]


@kernel
def integrate(data: Returns, quadratic: Floats, theta: Floats, rows: Floats) -> float:
    """log E exp(sum b s - c s^2 / 2) over the signal s = d + h: the Kalman filter in information form,

        k = 1 / (1 + c P)     u = b - c (d + a)     a|t = a + P k u     P|t = P k,

    which allows c = 0. Leaves d = X beta and the filtered moments in `rows`, shape (8, N).
    """
    mu, phi, Q = _value(data, theta, MU), _value(data, theta, PHI), _value(data, theta, SIGMA) ** 2
    offset = rows[OFFSET]
    for j in range(data.X.shape[0]):
        if j:
            add(offset, _value(data, theta, BETA + j), data.X[j], offset.size)
        else:
            scale(offset, _value(data, theta, BETA), data.X[0], offset.size)
    a, P, intercept = mu, Q / ((1.0 - phi) * (1.0 + phi)), mu * (1.0 - phi)
    product, logs, exponent = 1.0, 0.0, 0.0
    for t in range(data.n):
        b, c, s = quadratic[0, t], quadratic[1, t], offset[t] + a
        u, F = b - c * s, 1.0 + c * P
        P /= F
        a += P * u
        exponent += s * (b + u) + P * u * u
        product, logs = multiply(product, logs, F)
        rows[MEAN, t], rows[VARIANCE, t] = a, P
        a, P = intercept + phi * a, phi * phi * P + Q
    return 0.5 * (exponent - logs - math.log(product))


@inline
def _draw_path(data: Returns, theta: Floats, rows: Floats, variates: Variates) -> None:
    mu, phi, Q = _value(data, theta, MU), _value(data, theta, PHI), _value(data, theta, SIGMA) ** 2
    h = 0.0
    for t in range(data.n - 1, -1, -1):
        a, P = rows[MEAN, t], rows[VARIANCE, t]
        if t < data.n - 1:
            share = P / (phi * phi * P + Q)
            a, P = a + phi * share * (h - mu - phi * (a - mu)), Q * share
        h = a + math.sqrt(P) * normal(variates)
        rows[NEW_STATE, t], rows[NEW_SIGNAL, t] = h, h + rows[OFFSET, t]


@inline
def _draw_mu(data: Returns, walk: Walk, h: Floats, variates: Variates) -> None:
    """mu given h. Interweaving this step follows the spread of mu, which has no bound as phi nears 1."""
    phi, j, steps = _value(data, walk.theta, PHI), data.slot[MU], 0.0
    for t in range(1, data.n):
        steps += h[t] - phi * h[t - 1]
    weight = (1.0 - phi) * (1.0 + phi + (data.n - 1) * (1.0 - phi))
    mean = (1.0 - phi) * ((1.0 + phi) * h[0] + steps) / weight
    mu = mean + _value(data, walk.theta, SIGMA) / math.sqrt(weight) * normal(variates)
    if accept(variates, log_prior(walk.priors[j], mu) - log_prior(walk.priors[j], walk.theta[j])):
        walk.theta[j] = mu


@kernel
def student_density(nu: float, squares: Floats, count: float) -> float:
    """The log density of `count` unit-variance t errors, up to a constant, from their squares (N,)."""
    logs = splat(0.0)
    for t in range(0, squares.size, LANES):
        logs += log(1.0 + load(squares, t) * (1.0 / (nu - 2.0)))
    constant = math.lgamma(0.5 * (nu + 1.0)) - math.lgamma(0.5 * nu) - 0.5 * math.log(nu - 2.0)
    return count * constant - 0.5 * (nu + 1.0) * total(logs)


@kernel
def draw_tails(data: Returns, mixture: Mixture, walk: Walk, rows: Floats, variates: Variates, tune: bool) -> None:
    """nu given the signal with tau integrated out; then tau_t ~ IG((nu + 1) / 2, (nu - 2 + e_t^2) / 2)."""
    squares, count = rows[SQUARES], 0.0
    for t in range(0, squares.size, LANES):
        store(squares, t, exp(load(data.log_square, t) - load(rows[SIGNAL], t)))
        count += total(load(mixture.observed, t))
    j = data.slot[NU]
    if j >= 0:
        current = student_density(walk.theta[j], squares, count)
        for _ in range(_NU_STEPS):
            ratio = propose(walk, variates)
            trial = student_density(walk.trial[j], squares, count)
            if settle(walk, variates, ratio + trial - current, tune):
                current = trial
    nu = _value(data, walk.theta, NU)
    for t in range(squares.size):
        squares[t] = 0.5 * (nu - 2.0 + squares[t]) / gamma(variates, 0.5 * (nu + 1.0))
    for t in range(0, squares.size, LANES):
        store(mixture.target, t, load(data.log_square, t) - log(load(squares, t)))


@kernel
def run_volatility(
    data: Returns,
    mixture: Mixture,
    walk: Walk,
    tails: Walk,
    rows: Floats,
    variates: Variates,
    tune: bool,
    exact: bool,
    out: Floats,
    keep: Ints,
    paths: Floats,
) -> int:
    """Write theta to out[i, 0], shape (iterations, 2, k), and h to paths[keep[i]] where that is not negative.

    `tails` shares theta with `walk`, and moves nu alone. Without `exact` every move is accepted, which
    suits the search for the bulk of the posterior. Returns the number of moves accepted.
    """
    theta, student = walk.theta, data.slot[NU] >= 0 or data.fixed[NU] < math.inf
    moves, weight, stale = 0, 0.0, True
    for i in range(out.shape[0]):
        if student:
            draw_tails(data, mixture, tails, rows, variates, tune)
        if student or stale:
            weight = log_weight(mixture, rows[SIGNAL])
        draw_components(mixture, variates)
        before = out[i, 0]
        copy(before, theta, theta.size)
        current, filtered = integrate(data, mixture.quadratic, theta, rows), True
        for _ in range(_STEPS):
            ratio = propose(walk, variates)
            trial = integrate(data, mixture.quadratic, walk.trial, rows)
            filtered = settle(walk, variates, ratio + trial - current, tune)
            if filtered:
                current = trial
        if not filtered:
            integrate(data, mixture.quadratic, theta, rows)
        _draw_path(data, theta, rows, variates)
        new_weight = log_weight(mixture, rows[NEW_SIGNAL])
        stale = exact and not accept(variates, new_weight - weight)
        if stale:
            copy(theta, before, theta.size)
        else:
            copy(rows[STATE], rows[NEW_STATE], data.n)
            copy(rows[SIGNAL], rows[NEW_SIGNAL], data.n)
            moves, weight = moves + 1, new_weight
        if data.slot[MU] >= 0:
            _draw_mu(data, walk, rows[STATE], variates)
        copy(out[i, 0], theta, theta.size)
        if keep[i] >= 0:
            copy(paths[keep[i]], rows[STATE], data.n)
    return moves
