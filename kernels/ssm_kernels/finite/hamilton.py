"""The likelihood of a switching autoregression (Hamilton 1989), its gradient, and a climb to a peak.

    u_t = y_t - x_t' b[S_t]        u_t = sum_i phi_i[S_t] u_{t-i} + e_t        e_t ~ N(0, exp(s[S_t]))
    P(S_t = j | S_{t-1} = i) is proportional to exp(z_t' g[i, j])

A state of the chain is a history of regimes, written in base k with the latest as the last digit. Given it, e_t is
linear in the row w_t of y and x at each lag. The gradient is the expected gradient of the log density of y and the
regimes together, given y (Fisher's identity), so one backward pass gives all of it.

A vector theta holds (b, phi, s) for each regime in turn, and then g.
"""

import math
from typing import NamedTuple

from ssm_kernels.compile import Flags, Floats, Ints, inline, large_kernel, light_kernel, on_demand
from ssm_kernels.finite.chain import Band, backward, fill, forward
from ssm_kernels.finite.regimes import ergodic, solve_chain
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, splat

_LOG_2PI = math.log(2 * math.pi)
_forward, _backward, _ergodic = on_demand(forward), on_demand(backward), on_demand(ergodic)


class Data(NamedTuple):
    rows: Floats  # (n, (order + 1) (1 + q)): y_t and x_t, then the same at each lag
    counted: Flags  # (n,): whether a row is complete
    drivers: Floats  # (1 or n, r): z_t
    regime: Ints  # (order + 1, states): that of each history at each lag


class Work(NamedTuple):
    band: Band  # Its weights are the transition matrices, (1 or n, k, k).
    loadings: Floats  # (width of a row, K): e_t = w_t' loadings
    scales: Floats  # (2, K): 1 / variance, and the constant of the log density
    errors: Floats  # (n, K), as are the next three
    log_density: Floats
    predicted: Floats
    smoothed: Floats
    moves: Floats  # As the band's weights.
    sums: Floats  # (width of a row + 1, K): the slopes in the loadings, and in s
    vectors: Floats  # (3, K)
    square: Floats  # (k, k)


@inline
def _set_transitions(g: Floats, drivers: Floats, P: Floats) -> None:
    k, r = P.shape[1], drivers.shape[1]
    for t in range(len(P)):
        for i in range(k):
            row, highest, mass = P[t, i], -math.inf, 0.0
            for j in range(k):
                row[j] = 0.0
                for c in range(r):
                    row[j] += g[(i * k + j) * r + c] * drivers[t, c]
                highest = max(highest, row[j])
            for j in range(k):
                row[j] = math.exp(row[j] - highest)
                mass += row[j]
            for j in range(k):
                row[j] /= mass


@inline
def _sizes(data: Data, work: Work) -> tuple[int, int, int, int]:
    """k, the order, q, and how many entries of theta each regime has."""
    order = len(data.regime) - 1
    q = data.rows.shape[1] // (order + 1) - 1
    return len(work.square), order, q, q + order + 1


@large_kernel
def loglik(theta: Floats, data: Data, work: Work) -> float:
    """The log-likelihood of the complete rows, from the long-run probabilities of the first transition matrix."""
    k, order, q, each = _sizes(data, work)
    _set_transitions(theta[k * each :], data.drivers, work.band.weights)
    for h in range(data.regime.shape[1]):
        own = theta[data.regime[0, h] * each :]
        work.scales[0, h], work.scales[1, h] = math.exp(-own[each - 1]), -0.5 * (_LOG_2PI + own[each - 1])
        for lag in range(order + 1):
            factor = 1.0 if lag == 0 else -own[q + lag - 1]
            work.loadings[lag * (1 + q), h] = factor
            for c in range(q):
                work.loadings[lag * (1 + q) + 1 + c, h] = -factor * theta[data.regime[lag, h] * each + c]

    for t in range(len(data.rows)):
        if not data.counted[t]:
            fill(work.log_density[t], 0.0)
            continue
        for h in range(0, work.errors.shape[1], LANES):
            e = splat(0.0)
            for c in range(len(work.loadings)):
                e = e + data.rows[t, c] * load(work.loadings[c], h)
            store(work.errors[t], h, e)
            store(work.log_density[t], h, load(work.scales[1], h) - 0.5 * e * e * load(work.scales[0], h))

    carried = work.vectors[0]
    fill(carried, 0.0)
    if not _ergodic(work.band.weights[0], carried[:k], work.square):
        return -math.inf
    value, done = _forward(work.log_density, work.band, True, carried, work.predicted, work.smoothed, work.vectors[1])
    return value if done == len(data.rows) else -math.inf


_loglik = on_demand(loglik)


@light_kernel
def logliks(thetas: Floats, data: Data, work: Work, out: Floats) -> None:
    for i in range(len(thetas)):
        out[i] = _loglik(thetas[i], data, work)


@inline
def _transition_slopes(data: Data, work: Work, slopes: Floats) -> None:
    """The start adds pi_i P_ij u_j to the expected moves, where (I - P + 1 1') u = smoothed_1 / pi."""
    P, pi, u = work.band.weights, work.predicted[0], work.vectors[0, : len(work.square)]
    k, r = len(u), data.drivers.shape[1]
    for j in range(k):
        u[j] = work.smoothed[0, j] / pi[j] if pi[j] > 0.0 else 0.0
    solve_chain(P[0], False, u, work.square)
    for i in range(k):
        for j in range(k):
            work.moves[0, i, j] += pi[i] * P[0, i, j] * u[j]
    for t in range(len(P)):
        for i in range(k):
            leaving = 0.0
            for j in range(k):
                leaving += work.moves[t, i, j]
            for j in range(k):
                for c in range(r):
                    slopes[(i * k + j) * r + c] += (work.moves[t, i, j] - leaving * P[t, i, j]) * data.drivers[t, c]


@large_kernel
def gradient(theta: Floats, data: Data, work: Work, slopes: Floats) -> None:
    """The slopes at the theta that `loglik` was last given. It leaves the smoothed probabilities in `work`."""
    k, order, q, each = _sizes(data, work)
    for t in range(len(work.moves)):
        for i in range(k):
            for j in range(k):
                work.moves[t, i, j] = 0.0
    _backward(work.predicted, work.smoothed, work.band, work.smoothed, work.moves, work.vectors[0])

    width, sums = len(work.loadings), work.sums
    for c in range(width + 1):
        fill(sums[c], 0.0)
    for t in range(len(data.rows)):
        if data.counted[t]:
            for h in range(0, sums.shape[1], LANES):
                weight, e = load(work.smoothed[t], h), load(work.errors[t], h)
                pull = weight * e * load(work.scales[0], h)
                store(sums[width], h, load(sums[width], h) + 0.5 * (pull * e - weight))
                for c in range(width):
                    store(sums[c], h, load(sums[c], h) - data.rows[t, c] * pull)

    for i in range(len(slopes)):
        slopes[i] = 0.0
    for h in range(data.regime.shape[1]):
        own = data.regime[0, h] * each
        slopes[own + each - 1] += sums[width, h]
        for lag in range(order + 1):
            place, then = lag * (1 + q), data.regime[lag, h] * each
            in_factor = sums[place, h]
            for c in range(q):
                slopes[then + c] -= work.loadings[place, h] * sums[place + 1 + c, h]
                in_factor -= theta[then + c] * sums[place + 1 + c, h]
            if lag > 0:
                slopes[own + q + lag - 1] -= in_factor
    _transition_slopes(data, work, slopes[k * each :])


_gradient = on_demand(gradient)


@inline
def _times(A: Floats, x: Floats, out: Floats) -> None:
    for i in range(len(A)):
        out[i] = _dot(A[i], x)


@inline
def _dot(x: Floats, y: Floats) -> float:
    value = 0.0
    for i in range(min(len(x), len(y))):
        value += x[i] * y[i]
    return value


@light_kernel
def climb(
    theta: Floats, axes: Floats, inverse: Floats, steps: int, negligible: float, data: Data, work: Work, scratch: Floats
) -> tuple[float, bool]:
    """Move theta uphill along the rows of `axes`, (f, len(theta)), by at most so many steps of BFGS.
    It ends when the next step promises a `negligible` gain.

    `inverse`, (f, f), estimates minus the inverse Hessian along them, and is kept up to date. `scratch` is
    (6, len(theta)). Returns the log-likelihood, and whether the climb has ended.
    """
    f = len(axes)
    trial, slopes = scratch[0], scratch[1]
    g, step, change, bent = scratch[2, :f], scratch[3, :f], scratch[4, :f], scratch[5, :f]
    value = _loglik(theta, data, work)
    if not math.isfinite(value):
        return value, True
    _gradient(theta, data, work, slopes)
    _times(axes, slopes, g)
    for _ in range(steps):
        _times(inverse, g, step)
        promise = _dot(step, g)
        if not promise > negligible:
            return value, True
        size, higher = min(1.0, math.sqrt(len(data.rows) / _dot(step, step))), -math.inf
        while not higher > value + 1e-4 * size * promise:
            if size * promise < 1e-12:
                return value, True
            for j in range(len(theta)):
                trial[j] = theta[j]
                for i in range(f):
                    trial[j] += size * step[i] * axes[i, j]
            higher = _loglik(trial, data, work)
            if not higher > value + 1e-4 * size * promise:
                size *= 0.3
        value = higher
        for j in range(len(theta)):
            theta[j] = trial[j]
        _gradient(theta, data, work, slopes)
        for i in range(f):
            slope = _dot(axes[i], slopes)
            step[i], change[i], g[i] = size * step[i], g[i] - slope, slope
        curvature = _dot(step, change)
        if curvature > 1e-14:
            _times(inverse, change, bent)
            stretch = 1.0 + _dot(change, bent) / curvature
            for i in range(f):
                for j in range(f):
                    inverse[i, j] += (stretch * step[i] * step[j] - step[i] * bent[j] - bent[i] * step[j]) / curvature
        else:  # The slope has not eased, so the next step in this direction may be longer.
            for i in range(f):
                for j in range(f):
                    inverse[i, j] += step[i] * step[j] / promise
    return value, False
