"""The likelihood of one series under a structural model, for eight trials at once as the lanes of a vector.

A trial is the variances, the shapes of `stationary_parts.py`, and any correlation of the first two states' shocks.
The series is the first column of W. The others are regressors: first those whose coefficients are parameters, such as
a drift, and then those with a flat prior. Either of two filters whitens the columns, and least squares does the rest.
"""

import math

from numba import uint64

from ssm_kernels.compile import Floats, Ints, inline, large_kernel
from ssm_kernels.gaussian.arima import GAMMA, PHI, regress, whiten
from ssm_kernels.gaussian.stationary_parts import ENTRY, IS_CYCLE, ORDER, SHAPE, STATE, autocovariances, from_parameters
from ssm_kernels.simd.elementary import log
from ssm_kernels.simd.memory import at, load, opaque, store
from ssm_kernels.simd.vector import LANES, Vec, splat, sqrt, where

# trials : (k, 8).  parts : (components, 6).  W : (n, c).  S : (c + 1, c, 8).  Last, how many columns have a flat prior.
Series = tuple[Floats, Ints, Floats, Floats, int]
Reduced = tuple[Floats, Floats, Ints, Ints, Floats, Floats]
Full = tuple[Floats, Ints, Ints, Floats, Floats, Floats, int, Floats]

_FACTORS = 8  # How many F are multiplied together before a logarithm is taken.


@inline
def _combination(weights: Floats, trials: Floats) -> Vec:
    """The sum of weights[j] times variance j."""
    total = splat(0.0)
    for j in range(weights.size):
        total += weights[j] * load(trials[j], 0)
    return total


@inline
def _whiten_reduced(series: Series, reduced: Reduced) -> Vec:
    """The columns are differenced, which leaves an ARMA series of order at most m. Returns the sum of log F.

    design : (m + 1, variances), the autocovariances that a unit of each adds, but for the stationary components.
    folded : (d + 1,), those of the weights of the differences.  lags, begun, work : as `arima_trials` takes them.
    spare : (2, m + d + 1, 8), scratch.
    """
    trials, parts, W, S, _ = series
    design, folded, lags, begun, work, spare = reduced
    m, gamma, phi, own, own_phi = design.shape[0] - 1, work[GAMMA], work[PHI], spare[0], spare[1]
    for k in range(m + 1):
        store(gamma[k], 0, _combination(design[k], trials))
        store(phi[k], 0, splat(0.0 if k else 1.0))
    for part in range(parts.shape[0]):
        autocovariances(parts[part], trials, own_phi, own)
        for j in range(parts[part, ORDER]):  # Not even rounding errors depend on the shape of a component that is 0.
            store(own_phi[j], 0, where(load(own[0], 0) == 0.0, 0.0, load(own_phi[j], 0)))
        for k in range(m, -1, -1):
            value = load(gamma[k], 0) + folded[0] * load(own[k], 0)
            for lag in range(1, folded.size):
                value += folded[lag] * (load(own[k + lag], 0) + load(own[abs(k - lag)], 0))
            store(gamma[k], 0, value)
            for j in range(min(k, parts[part, ORDER])):  # The autoregressions multiply.
                store(phi[k], 0, load(phi[k], 0) - load(own_phi[j], 0) * load(phi[k - 1 - j], 0))
    return whiten(W, begun, lags, m, work, S)


@inline
def _start(series: Series, full: Full) -> None:
    """Write what depends on the trial: T, the diagonal of R Q R', and P_1 and a_1 = 0."""
    trials, parts = series[0], series[1]
    _, _, _, T, noise, vague, _, work = full
    m = vague.size
    G, q, phi, gamma = work[:m], work[2 * m + 1], work[2 * m], work[2 * m + 2]
    size = splat(0.0)
    for j in range(noise.shape[1]):
        size += load(trials[j], 0)
    for i in range(m):
        for j in range(G.shape[1]):
            store(G[i, j], 0, size * (vague[i] if i == j else 0.0))
        store(q[i], 0, _combination(noise[i], trials))
    for each in range(parts.shape[0]):
        part = parts[each]
        first, entry, p = part[STATE], part[ENTRY], part[ORDER]
        store(q[first], 0, autocovariances(part, trials, phi, gamma[: p + 1]))
        for i in range(p):
            store(T[entry + i], 0, load(phi[i], 0))
            for j in range(p):
                store(G[first + i, first + j], 0, load(gamma[abs(i - j)], 0))
        if part[IS_CYCLE]:
            cos, rho = load(trials[part[SHAPE]], 0), load(trials[part[SHAPE] + 1], 0)
            sin = sqrt((1.0 - cos) * (1.0 + cos))
            store(T[entry], 0, rho * cos)
            store(T[entry + 1], 0, rho * sin)
            store(T[entry + 2], 0, 0.0 - rho * sin)
            store(T[entry + 3], 0, rho * cos)
            store(q[first + 1], 0, load(q[first], 0))
            store(G[first, first + 1], 0, splat(0.0))
            store(G[first + 1, first], 0, splat(0.0))


@inline
def _add(out: Floats, base: Floats, factor: Vec, x: Floats, stride: int, count: int) -> None:
    """out[j] = base[j] + factor x[stride j], for `count` vectors from where each begins. An opaque counter keeps so
    short a loop from being unrolled."""
    j = 0
    while j < count * LANES:
        store(out, j, load(base, j) + factor * load(x, stride * j))
        j = opaque(j + LANES)


@inline
def _update(w: Floats, z: Floats, h: Vec, G: Floats, M: Floats, S: Floats) -> Vec:
    """With G = (P, a) and a column of a for each of w: M = z G - (0, w) = (z P, -v), and F = z P z' + h. Then
    G -= P z' M / F and S += v v' / F. Returns F."""
    m, width, F = z.size, G.shape[1], h
    for j in range(width):
        store(M[j], 0, splat(0.0 if j < m else -w[j - m]))
    for i in range(m):
        if z[i] != 0.0:
            _add(M[0], M[0], splat(z[i]), G[i, 0], 1, width)
    for i in range(m):
        F += z[i] * load(M[i], 0)
    precision = 1.0 / F
    for i in range(m):
        _add(G[i, 0], G[i, 0], 0.0 - load(M[i], 0) * precision, M[0], 1, width)
    for c in range(w.size):
        _add(S[c, 0], S[c, 0], load(M[m + c], 0) * precision, M[m], 1, c + 1)
    return where(F > 0.0, F, math.nan)


@inline
def _predict(begins: Ints, columns: Ints, T: Floats, q: Floats, G: Floats, U: Floats, zeros: Floats) -> None:
    """a = T a and P = T P T' + diag(q), by way of U = T G. The lower triangle of P is copied to the upper."""
    m, width = G.shape[:2]
    for i in range(m):
        for entry in range(begins[i], begins[i + 1]):
            base = zeros if entry == begins[i] else U[i, 0]
            _add(U[i, 0], base, load(T[0], entry * LANES), G[uint64(columns[uint64(entry)]), 0], 1, width)
    for i in range(m):
        for entry in range(begins[i], begins[i + 1]):
            base = zeros if entry == begins[i] else G[i, 0]
            _add(G[i, 0], base, load(T[0], entry * LANES), U[0, uint64(columns[uint64(entry)])], width, i + 1)
        store(G[i, i], 0, load(G[i, i], 0) + load(q[i], 0))
        for j in range(i):
            store(G[j, i], 0, load(G[i, j], 0))
        _add(G[i, m], U[i, m], splat(0.0), zeros, 1, width - m)


@inline
def _whiten_full(series: Series, full: Full) -> Vec:
    """The augmented Kalman filter (Durbin and Koopman, section 5.7): each diffuse state has a column of W, which is
    its effect on y. A missing y is NaN. Returns the sum of log F.

    Z : (1 or n, m).  T : (entries, 8), those that are not zero; row i has those from begins[i], in `columns`.
    noise : (m + 1, variances), what a unit of each adds to the diagonal of R Q R', and then to h.
    vague : (m,), times the sum of the variances is added to P_1. A flat prior absorbs it, and it keeps F positive.
    correlation : its row among the trials, or -1.  work : (2 m + 4, m + c, 8), scratch but for zeros at the end.
    """
    trials, _, W, S, _ = series
    Z, begins, columns, T, noise, vague, correlation, work = full
    m = vague.size
    G, U, M, q = work[:m], work[m : 2 * m], work[2 * m], work[2 * m + 1]
    _start(series, full)
    for c in range(W.shape[1]):
        for other in range(c + 1):
            store(S[c, other], 0, splat(0.0))
    h, covariance, product, logs = _combination(noise[m], trials), splat(0.0), splat(1.0), splat(0.0)
    if correlation >= 0:
        covariance = load(trials[correlation], 0) * sqrt(load(q[0], 0) * load(q[1], 0))
    for t in range(W.shape[0]):
        if not math.isnan(W[t, 0]):
            product *= _update(W[t], at(Z, t), h, G, M, S)
        if t % _FACTORS == 0 or t == W.shape[0] - 1:
            product, logs = splat(1.0), logs + log(product)
        _predict(begins, columns, T, q, G, U, work[2 * m + 3, 0])
        if correlation >= 0:
            store(G[0, 1], 0, load(G[0, 1], 0) + covariance)
            store(G[1, 0], 0, load(G[0, 1], 0))
    return logs


@inline
def squares_at(S: Floats, coefficients: Floats) -> Vec:
    """The sum of squares at these coefficients, (r, 8), on the columns after the first, in place of the best ones.
    Each row of S is as it stood when its column was swept out."""
    squares = load(S[0, 0], 0)
    for c in range(1, coefficients.shape[0] + 1):
        miss = load(S[c, 0], 0)
        for i in range(1, c + 1):
            miss -= load(S[c, i], 0) * load(coefficients[i - 1], 0)
        squares += miss * miss / load(S[c, c], 0)
    return squares


@large_kernel
def structural_trials(
    rows: Floats, parameters: bool, out: Floats, series: Series, reduced: Reduced | None, full: Full | None
) -> None:
    """For each row, `out` gets the sum of log F with the log determinant of the flat prior's columns, and the sum
    of squares. Either is NaN if it cannot be evaluated. One of `reduced` and `full` is None, and is not compiled.

    A row is a trial, and the coefficients take their best values; or it holds `parameters`, and then coefficients.
    """
    trials, parts, W, S, flat = series
    count, given = rows.shape[0], W.shape[1] - 1 - flat if parameters else 0
    for first in range(0, count, LANES):
        for lane in range(LANES):
            for j in range(rows.shape[1]):
                trials[j, lane] = rows[min(first + lane, count - 1), j]
        for part in range(parts.shape[0] if parameters else 0):
            from_parameters(parts[part], trials)
        logs = splat(0.0)
        if reduced is not None:
            logs = _whiten_reduced(series, reduced)
        if full is not None:
            logs = _whiten_full(series, full)
        store(S[-1, 0], 0, logs + regress(S, flat))
        store(S[0, 0], 0, squares_at(S, trials[trials.shape[0] - given :]))
        for lane in range(min(LANES, count - first)):
            out[first + lane, 0], out[first + lane, 1] = S[-1, 0, lane], S[0, 0, lane]
