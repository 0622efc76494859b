"""The Kalman filter of an ARIMA series with many gaps, for eight trials at once (Gómez and Maravall 1994).

The series is y = w / differences(L), with zeros before the data, for a stationary ARMA series w. The state is y_t with
its forecasts up to m steps ahead. If ' shifts a vector up by one, and phi(L) differences(L) gives its new last element,

    alpha <- alpha' + psi eta,  where psi is the response of y to a shock.

The variance of the predicted state is held as P + psi psi'. Each row of eight numbers is one quantity in the trials.
"""

import math

from ssm_kernels.compile import Floats, Ints, inline, large_kernel
from ssm_kernels.simd.elementary import log
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import Vec, splat, where

_FACTORS = 8  # How many F are multiplied together before a logarithm is taken.


@inline
def _continued(rows: Floats, j: int, phi: Floats, lags: Ints) -> Vec:
    """What the autoregression makes of rows[j], from the rows before it."""
    value = splat(0.0)
    for lag in lags:
        if lag <= j:
            value -= load(phi[lag], 0) * load(rows[j - lag], 0)
    return value


@inline
def _integrate(rows: Floats, differences: Floats) -> None:
    """Divide by differences(L), in place."""
    for j in range(rows.shape[0]):
        for lag in range(1, min(j + 1, differences.size)):
            if differences[lag] != 0.0:
                for i in range(rows.shape[1]):
                    rows[j, i] -= differences[lag] * rows[j - lag, i]


@inline
def _begin(differences: Floats, lags: Ints, phi: Floats, psi: Floats, gamma: Floats, P: Floats) -> None:
    """psi, which comes as the moving average, and P: first those of w, then of y. phi takes in the differences."""
    size = psi.shape[0]
    for j in range(size):
        store(psi[j], 0, load(psi[j], 0) + _continued(psi, j, phi, lags))
    for i in range(size):
        for j in range(i + 1):
            earlier = load(P[i - 1, j - 1], 0) if j else load(gamma[i], 0)
            store(P[i, j], 0, earlier - load(psi[i], 0) * load(psi[j], 0))
            store(P[j, i], 0, load(P[i, j], 0))
    _integrate(psi, differences)
    for _ in range(2):  # Along the rows, and then along what were the columns.
        for i in range(size):
            _integrate(P[i], differences)
            for j in range(i):
                below, above = load(P[i, j], 0), load(P[j, i], 0)
                store(P[i, j], 0, above)
                store(P[j, i], 0, below)
    for j in range(size - 1, 0, -1):
        for lag in range(1, min(j + 1, differences.size)):
            store(phi[j], 0, load(phi[j], 0) + differences[lag] * load(phi[j - lag], 0))


@inline
def _next_variance(P: Floats, K: Floats, precision: Vec, psi: Floats, phi: Floats, lags: Ints) -> None:
    """P <- T (P + psi psi' - K K' / F) T', in its lower triangle."""
    m = psi.shape[0] - 1
    for i in range(m):
        response, gain, row, below = load(psi[i + 1], 0), load(K[i + 1], 0) * precision, P[i], P[i + 1]
        for j in range(i + 1):
            store(row[j], 0, load(below[j + 1], 0) + response * load(psi[j + 1], 0) - gain * load(K[j + 1], 0))
    for j in range(m):
        value = splat(0.0)
        for lag in lags:
            value -= load(phi[lag], 0) * load(P[max(m - lag, j), min(m - lag, j)], 0)
        store(P[m, j], 0, value)
    store(P[m, m], 0, _continued(P[m], m, phi, lags))


@large_kernel
def whiten_with_gaps(
    W: Floats,
    times: Ints,
    differences: Floats,
    lags: Ints,
    phi: Floats,
    psi: Floats,
    gamma: Floats,
    K: Floats,
    means: Floats,
    P: Floats,
    S: Floats,
) -> None:
    """S[:c] = sum v v' / F over the innovations v of the columns of W, and S[c, 0] = sum log F.

    W : (n, c), the rows of y that are observed, at `times`.  lags : those at which phi(L) differences(L) is not zero.
    phi, psi, gamma : (m + 1, 8), the two polynomials and the autocovariances of w. The first two are overwritten.
    K : (m + 1, 8), means : (c, m + 1, 8) and P : (m + 1, m + 1, 8) are scratch.  S : (c + 1, c, 8).
    """
    m, columns, v = psi.shape[0] - 1, W.shape[1], S[-1]
    _begin(differences, lags, phi, psi, gamma, P)
    for c in range(columns):
        for j in range(m + 1):
            store(means[c, j], 0, splat(0.0))
        for j in range(columns):
            store(S[c, j], 0, splat(0.0))
    product, logs, row = splat(1.0), splat(0.0), 0
    for t in range(times[-1] + 1):
        for j in range(m + 1):
            store(K[j], 0, load(P[j, 0], 0) + load(psi[j], 0))
        F, observed = load(K[0], 0), times[row] == t
        precision = 1.0 / F if observed else splat(0.0)
        for c in range(columns):
            a = means[c]
            store(v[c], 0, W[row, c] - load(a[0], 0))
            weight = load(v[c], 0) * precision
            for j in range(m):
                store(a[j], 0, load(a[j + 1], 0) + weight * load(K[j + 1], 0))
            store(a[m], 0, _continued(a, m, phi, lags))
            for j in range(c + 1):
                store(S[c, j], 0, load(S[c, j], 0) + weight * load(v[j], 0))
        _next_variance(P, K, precision, psi, phi, lags)
        if observed:
            product *= where(F > 0.0, F, math.nan)
            if row % _FACTORS == 0:
                product, logs = splat(1.0), logs + log(product)
            row += 1
    store(S[-1, 0], 0, logs + log(product))
