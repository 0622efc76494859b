"""The likelihood of a regression with seasonal ARMA errors, for eight trials at once as the lanes of a vector.

A missing value is a pulse regressor with a flat prior (Gómez, Maravall and Peña 1999), so the recursions see no gaps.
If those are many, the filter of `arima_gaps` takes the place of the recursions.
Each row of eight numbers below is one quantity in the eight trials.
"""

import math

from numba import uint64

from ssm_kernels.compile import Floats, Ints, inline, kernel, on_demand
from ssm_kernels.gaussian.arima_gaps import whiten_with_gaps
from ssm_kernels.simd.elementary import log
from ssm_kernels.simd.memory import load, opaque, store
from ssm_kernels.simd.vector import LANES, Vec, absolute, splat, where

Gaps = tuple[Ints, Floats, Floats]  # The times, differences and P of `whiten_with_gaps`. With no times it is not used.
Series = tuple[Floats, Ints, Ints, Floats, Ints, Floats, Floats, Gaps]  # The arguments of `arima_trials`.

# The entries of `orders`. The coefficients come in the order of the first four.
AR, MA, SEASONAL_AR, SEASONAL_MA, PERIOD, INTEGRATED = range(6)
# The rows of `work`, each (m + 1, 8), for m as large as the order of either polynomial.
PHI, THETA, PARTIAL, LATTICE, GAMMA, GAIN, CHANGE, MEANS = range(8)
_FACTORS = 8  # How many F are multiplied together before a logarithm is taken.
_whiten_with_gaps = on_demand(whiten_with_gaps)


@inline
def _clear(rows: Floats) -> None:
    for j in range(rows.shape[0]):
        store(rows[j], 0, splat(0.0))


@inline
def from_partials(rows: Floats) -> None:
    """Partial autocorrelations become coefficients, in place (Durbin and Levinson)."""
    for k in range(1, rows.shape[0]):
        partial = load(rows[k], 0)
        for j in range((k + 1) // 2):
            low, high = load(rows[j], 0), load(rows[k - 1 - j], 0)
            store(rows[j], 0, low - partial * high)
            store(rows[k - 1 - j], 0, high - partial * low)


@inline
def _product(out: Floats, sign: float, short: Floats, long: Floats, period: int) -> None:
    """(1 + sign short(L)) (1 + sign long(L^period)), lowest power first."""
    _clear(out)
    for j in range(long.shape[0] + 1):
        outer = sign * load(long[j - 1], 0) if j else splat(1.0)
        for i in range(short.shape[0] + 1):
            inner = sign * load(short[i - 1], 0) if i else splat(1.0)
            store(out[period * j + i], 0, load(out[period * j + i], 0) + outer * inner)


@inline
def _to_lattice(work: Floats, p: int, m: int) -> None:
    """Write w = theta(L) x, for phi(L) x = eta, as sum nu_k b_k over the uncorrelated backward residuals b_k of x
    (Gray and Markel 1973). Levinson's recursion goes down from order m.

    THETA becomes nu, PARTIAL the partial autocorrelations, and LATTICE Cov(b_k, w), NaN if w is not stationary.
    """
    nu, phi, covariance = work[THETA], work[PARTIAL], work[LATTICE]
    for j in range(1, m + 1):
        store(phi[j], 0, 0.0 - load(work[PHI, j], 0))
    variance = splat(1.0)
    for k in range(m, 0, -1):
        weight, partial = load(nu[k], 0), load(phi[k], 0)
        store(covariance[k], 0, variance * weight)
        for j in range(1, min(k, p) + 1):
            store(nu[k - j], 0, load(nu[k - j], 0) + weight * load(phi[j], 0))
        if k <= p:
            shrink = where(absolute(partial) < 1.0, 1.0 / ((1.0 - partial) * (1.0 + partial)), math.nan)
            variance *= shrink
            for j in range(1, k // 2 + 1):
                low, high = load(phi[j], 0), load(phi[k - j], 0)
                store(phi[j], 0, (low + partial * high) * shrink)
                store(phi[k - j], 0, (high + partial * low) * shrink)
    store(covariance[0], 0, variance * load(nu[0], 0))


@inline
def _autocovariances(work: Floats, m: int) -> None:
    """Those of w at lags 0 to m, by running the lattice on from Cov(b, w) with no shocks. Unlike those of x filtered
    by theta, they keep their digits where roots of the two polynomials cancel on the unit circle."""
    nu, partial, b = work[THETA], work[PARTIAL], work[LATTICE]
    for lag in range(m + 1):
        gamma, forward = load(nu[0], 0) * load(b[0], 0), splat(0.0)
        for k in range(m, 0, -1):
            gamma += load(nu[k], 0) * load(b[k], 0)
            forward += load(partial[k], 0) * load(b[k - 1], 0)
            store(b[k], 0, load(b[k - 1], 0) - load(partial[k], 0) * forward)
        store(b[0], 0, forward)
        store(work[GAMMA, lag], 0, gamma)


@inline
def _filtered(W: Floats, t: int, c: int, phi: Floats, lags: Ints) -> Vec:
    """phi(L) W[t, c], with zeros before the data."""
    u = splat(W[t, c])
    for lag in lags:
        if lag > t:
            break
        u += load(phi[uint64(lag)], 0) * W[uint64(t - lag), c]
    return u


# The next two loops are short. With an opaque counter they are not unrolled, which would cost more than it saves.


@inline
def _add_scaled(out: Floats, x: Floats, factor: Vec, y: Floats, rows: int) -> None:
    j = 0
    while j < rows * LANES:
        store(out[0], j, load(x[0], j) + factor * load(y[0], j))
        j = opaque(j + LANES)


@inline
def _rotate(K: Floats, L: Floats, rho: Vec, rows: int) -> None:
    j = 0
    while j < rows * LANES:
        gain, shifted = load(K[0], j), load(L[1], j)
        store(K[0], j, gain - rho * shifted)
        store(L[0], j, shifted - rho * gain)
        j = opaque(j + LANES)


@inline
def whiten(W: Floats, begun: Ints, lags: Ints, m: int, work: Floats, S: Floats) -> Vec:
    """S = sum v v' / F over the innovations v of the columns of W. Returns the sum of log F.

    Chandrasekhar's recursions for u = phi(L) w, with w zero before the data. If ' shifts a vector up by one,

        v = u - a[0],  a <- a' + K v / F,  rho = L[0] / F,  K <- K - rho L',  L <- L' - rho K,  F <- F - rho L[0].
    """
    phi, gamma, K, L, v = work[PHI], work[GAMMA], work[GAIN], work[CHANGE], S[-1]
    F = load(gamma[0], 0)
    for j in range(m):
        change, last = load(gamma[j + 1], 0), splat(0.0)
        for lag in lags:
            if lag <= j:
                change += load(phi[lag], 0) * load(gamma[j + 1 - lag], 0)
            elif lag == j + 1:
                last = load(phi[lag], 0) * F
        store(L[j], 0, change)
        store(K[j], 0, change + last)
    for c in range(W.shape[1]):
        _clear(work[MEANS + c])
        _clear(S[c])
    product, logs = splat(1.0), splat(0.0)
    for t in range(W.shape[0]):
        precision = 1.0 / F
        for c in range(begun[t]):
            innovation = _filtered(W, t, c, phi, lags) - load(work[MEANS + c, 0], 0)
            store(v[c], 0, innovation)
            _add_scaled(work[MEANS + c], work[MEANS + c, 1:], innovation * precision, K, m)
            _add_scaled(S[c], S[c], innovation * precision, v, c + 1)
        product *= where(F > 0.0, F, math.nan)
        if t % _FACTORS == 0 or t == W.shape[0] - 1:
            product, logs = splat(1.0), logs + log(product)
        rho = load(L[0], 0) * precision
        F -= rho * load(L[0], 0)
        _rotate(K, L, rho, m)
    return logs


@inline
def regress(S: Floats, integrated: int) -> Vec:
    """Sweep every column but the first out of S, from the last back, which leaves the residual sum of squares in
    S[0, 0]. Returns the log determinant of the last `integrated` columns' part."""
    columns, logs = S.shape[1], splat(0.0)
    for c in range(columns - 1, 0, -1):
        pivot = load(S[c, c], 0)
        if c >= columns - integrated:
            logs += log(pivot)
        for i in range(c):
            slope = load(S[c, i], 0) / pivot
            for j in range(i + 1):
                store(S[i, j], 0, load(S[i, j], 0) - slope * load(S[c, j], 0))
    return logs


@kernel
def arima_trials(
    trials: Floats, orders: Ints, lags: Ints, W: Floats, begun: Ints, work: Floats, S: Floats, gaps: Gaps
) -> tuple[float, float]:
    """The two parts of minus twice the log-likelihood of W[:, 0], at shocks of unit variance, given the best
    coefficients on the other columns. The last orders[INTEGRATED] of those have a flat prior instead.

    trials : (k, 8), the ARMA coefficients.  lags : those at which phi is not zero.
    W : (n, c), differenced.  begun : (n,), how many of its columns have been other than zero by each time.
    work : (7 + c, m + 1, 8).  S : (c + 1, c, 8), which gets the sums of squares in S[0, 0] and the sums of log F,
    with the determinant, in S[c, 0]. Returns those two for the first trial; either is NaN if it cannot be evaluated.
    """
    ar, ma, seasonal_ar, period = orders[AR], orders[MA], orders[SEASONAL_AR], orders[PERIOD]
    m, long = work.shape[1] - 1, trials[ar + ma :]
    _product(work[PHI], -1.0, trials[:ar], long[:seasonal_ar], period)
    _product(work[THETA], 1.0, trials[ar : ar + ma], long[seasonal_ar:], period)
    _to_lattice(work, ar + period * seasonal_ar, m)
    _autocovariances(work, m)
    times, differences, P = gaps
    if times.size:
        phi, psi, gamma = work[PHI], work[THETA], work[GAMMA]
        _product(psi, 1.0, trials[ar : ar + ma], long[seasonal_ar:], period)
        _whiten_with_gaps(W, times, differences, lags, phi, psi, gamma, work[GAIN], work[MEANS:], P, S)
        logs = load(S[-1, 0], 0)
    else:
        logs = whiten(W, begun, lags, m, work, S)
    store(S[-1, 0], 0, logs + regress(S, orders[INTEGRATED]))
    return S[0, 0, 0], S[-1, 0, 0]
