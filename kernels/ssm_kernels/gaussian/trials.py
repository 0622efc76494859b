"""The likelihood of one series at many trial values of its variances, with eight trials as the lanes of a vector.

Each kernel writes, for every trial, the sum of log F and the sum of v^2 / F. The second is NaN if rounding has made
an F negative. `trials` is (k, a multiple of 8), with a row for each of the k variances; `out` is (2, the same).
"""

import math

from ssm_kernels.compile import Floats, Ints, inline, kernel
from ssm_kernels.simd.elementary import log
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES, Vec, splat, where

_FACTORS = 8  # How many F are multiplied together before a logarithm is taken.


@inline
def _combination(weights: Floats, trials: Floats, first: int) -> Vec:
    """The sum of weights[j] times variance j, for the eight trials from `first` on."""
    total = splat(0.0)
    for j in range(weights.size):
        total += weights[j] * load(trials[j], first)
    return total


@kernel
def moving_average_trials(w: Floats, design: Floats, trials: Floats, rows: Floats, out: Floats) -> None:
    """For a moving average w, (n,), whose autocovariances at lags 0 to m are `design`, (m + 1, k), times the variances.

    The recursions are those of `arma.chandrasekhar`. rows : (3, 8 (m + 1)), scratch.
    """
    m, a, K, L = design.shape[0] - 1, rows[0], rows[1], rows[2]
    for first in range(0, trials.shape[1], LANES):
        for j in range(m + 1):
            gamma = _combination(design[j + 1], trials, first) if j < m else splat(0.0)
            store(a, j * LANES, splat(0.0))
            store(K, j * LANES, gamma)
            store(L, j * LANES, gamma)
        F = _combination(design[0], trials, first)
        precision = 1.0 / F
        M, product, logs, squares = 0.0 - precision, splat(1.0), splat(0.0), splat(0.0)
        for t in range(w.size):
            v, lead = w[t] - load(a, 0), load(L, 0)
            product *= F
            squares += v * v * precision
            if t % _FACTORS == 0 or t == w.size - 1:
                product, logs = splat(1.0), logs + log(product)
            for j in range(0, m * LANES, LANES):
                gain, shifted = load(K, j), load(L, j + LANES)
                store(a, j, load(a, j + LANES) + v * precision * gain)
                store(K, j, gain + M * lead * shifted)
                store(L, j, shifted - lead * precision * gain)
            F += M * lead * lead
            precision = where(F > 0.0, 1.0 / F, math.nan)
            M -= M * lead * M * lead * precision
        store(out[0], first, logs)
        store(out[1], first, squares)


@inline
def _update(y: float, z: Floats, h: Vec, a: Floats, P: Floats, M: Floats) -> tuple[Vec, Vec]:
    """M = P z', F = z M + h, v = y - z a; then a += M v / F and P -= M M' / F. Returns v and F."""
    m, v, F = z.size, splat(y), h
    for i in range(m):
        store(M, i * LANES, splat(0.0))
    for j in range(m):
        if z[j] != 0.0:
            v -= z[j] * load(a, j * LANES)
            for i in range(0, m * LANES, LANES):
                store(M, i, load(M, i) + z[j] * load(P[j], i))
    for j in range(m):
        F += z[j] * load(M, j * LANES)
    precision = 1.0 / F
    for i in range(m):
        gain = load(M, i * LANES) * precision
        store(a, i * LANES, load(a, i * LANES) + gain * v)
        for j in range(0, m * LANES, LANES):
            store(P[i], j, load(P[i], j) - gain * load(M, j))
    return v, where(F > 0.0, F, math.nan)


@inline
def _row_times(T: Floats, columns: Ints, i: int, x: Floats) -> Vec:
    """Row i of T times x."""
    total = splat(0.0)
    for entry in range(1, columns[i, 0] + 1):
        j = columns[i, entry]
        total += T[i, j] * load(x, j * LANES)
    return total


@inline
def _predict(T: Floats, columns: Ints, c: Floats, q: Floats, a: Floats, P: Floats, M: Floats, W: Floats) -> None:
    """a = c + T a and P = T P T' + diag(q), by way of W = T P."""
    m = c.size
    for i in range(m):
        store(M, i * LANES, c[i] + _row_times(T, columns, i, a))
        for j in range(m):
            store(W[i], j * LANES, _row_times(T, columns, i, P[j]))
    for i in range(m):
        store(a, i * LANES, load(M, i * LANES))
        for j in range(i, m):
            value = _row_times(T, columns, i, W[j])
            store(P[i], j * LANES, value)
            store(P[j], i * LANES, value)
        store(P[i], i * LANES, load(P[i], i * LANES) + load(q, i * LANES))


@kernel
def filter_trials(
    y: Floats,
    Z: Floats,
    T: Floats,
    columns: Ints,
    means: Floats,
    noise: Floats,
    P1: Floats,
    vague: Floats,
    trials: Floats,
    rows: Floats,
    out: Floats,
) -> None:
    """For y, (n,), with gaps, by the ordinary Kalman filter.

    Z : (1 or n, m).  T : (m, m).  columns : (m, m + 1), how many entries of each row of T are not zero, then where.
    means : (2, m), a1 and c.  vague : (m,), added to the diagonal of P1 in place of a diffuse start.
    noise : (m + 1, k), and P1 : (m, m, k). Times the variances, they give the diagonal of R Q R' and then h; and P1.
    rows : (2 m + 3, 8 m), scratch.
    """
    m = T.shape[0]
    a, M, q, P, W = rows[0], rows[1], rows[2], rows[3 : 3 + m], rows[3 + m :]
    for first in range(0, trials.shape[1], LANES):
        for i in range(m):
            store(a, i * LANES, splat(means[0, i]))
            store(q, i * LANES, _combination(noise[i], trials, first))
            for j in range(m):
                store(P[i], j * LANES, _combination(P1[i, j], trials, first))
            store(P[i], i * LANES, load(P[i], i * LANES) + vague[i])
        h = _combination(noise[m], trials, first)
        product, logs, squares = splat(1.0), splat(0.0), splat(0.0)
        for t in range(y.size):
            if not math.isnan(y[t]):
                v, F = _update(y[t], at(Z, t), h, a, P, M)
                product *= F
                squares += v * v / F
            if t % _FACTORS == 0 or t == y.size - 1:
                product, logs = splat(1.0), logs + log(product)
            _predict(T, columns, means[1], q, a, P, M, W)
        store(out[0], first, logs)
        store(out[1], first, squares)
