"""Forward filtering, backward sampling (Carter and Kohn 1994; Fruhwirth-Schnatter 1994).

There are n times, p series, m states, r shocks and k diffuse states. The filter carries the diffuse vector
delta as k more columns of the mean (de Jong 1991) to the end, so that delta can be drawn first and the
backward pass sees a proper system. It sets up nothing in Python, which lets a compiled loop call it.
"""

import math
from typing import NamedTuple

from ssm_kernels.bayes.variates import Variates, normal
from ssm_kernels.compile import Floats, Ints, inline, kernel
from ssm_kernels.gaussian.factor import square_roots
from ssm_kernels.gaussian.likelihood import LOG_2PI, multiply
from ssm_kernels.simd.memory import at

_ZERO_F = 1e-12
# Only what is below rounding is cleared: going backwards, a tiny variance can grow into a large one.
_ZERO_P = 1e-16
_FADED = 1e-100  # The columns of delta decay, and subnormal numbers are slow.
HELD = -1  # In place of a diffuse state that stays at a1, since the data does not determine it.


class Equations(NamedTuple):
    """(y_t, alpha_{t+1}) = rows_t (alpha_t, 1) + (eps_t, S_t xi_t), with independent errors."""

    rows: Floats  # (p + m, m + 1, 1 or n): [[Z, d], [T, c]]
    noise: Floats  # (p + r, 1 or n): the variances of eps and xi
    S: Floats  # (1 or n, m, r)
    start: Floats  # (m + 1, m): P1 above a1
    diffuse: Ints  # (k,): positions of states, or HELD
    spread: Floats  # (m, m): added to P1 where it is flat anyway, so that F > 0 given delta


class Record(NamedTuple):
    """Given delta and the data to t, alpha_t ~ N(X_t (delta, 1), P_t)."""

    X: Floats  # (n + 1, m, k + 1)
    P: Floats  # (2, n, m, m): P_t|t and P_{t+1}
    roots: Floats  # (2, n, m, m): of those
    sums: Floats  # (2, k + 1, k + 1): the sum of e e' / F, where -v = e (delta, 1); and its root
    square: Floats  # (m, m), scratch
    work: Floats  # (4, the larger of m + 1 and r), scratch


@inline
def solve_lower(L: Floats, x: Floats, size: int) -> None:
    """x = L^-1 x, with 0 where L has no pivot."""
    for i in range(size):
        for j in range(i):
            x[i] -= L[i, j] * x[j]
        x[i] = x[i] / L[i, i] if L[i, i] > 0.0 else 0.0


@inline
def solve_upper(L: Floats, x: Floats, size: int) -> None:
    """x = L'^-1 x, likewise."""
    for i in range(size - 1, -1, -1):
        for j in range(i + 1, size):
            x[i] -= L[j, i] * x[j]
        x[i] = x[i] / L[i, i] if L[i, i] > 0.0 else 0.0


@inline
def _clear(P: Floats, before: Floats) -> None:
    for j in range(P.shape[0]):
        if P[j, j] <= _ZERO_P * before[j]:
            for i in range(P.shape[0]):
                P[i, j] = P[j, i] = 0.0


@inline
def _observe(system: Equations, t: int, i: int, y: float, record: Record) -> float:
    """Update on one value. Returns F, or 0 if earlier values determine this one."""
    X, P, sums = record.X[t], record.P[0, t], record.sums[0]
    M, e, before = record.work[0], record.work[1], record.work[2]
    m, k, h = X.shape[0], X.shape[1] - 1, at(system.noise[i], t)
    for j in range(m + 1):
        M[j] = e[j] = 0.0
    F = size = 0.0
    for j in range(m):
        z = at(system.rows[i, j], t)
        if z != 0.0:
            size += z * z * before[j]
            for a in range(m):
                M[a] += z * P[j, a]
            for a in range(k + 1):
                e[a] += z * X[j, a]
    e[k] += at(system.rows[i, m], t) - y
    for j in range(m):
        F += at(system.rows[i, j], t) * M[j]
    if h == 0.0 and _ZERO_F * size >= F:
        return 0.0
    F = max(F, 0.0) + h
    precision = 1.0 / F
    for j in range(m):
        K = M[j] * precision
        for a in range(k + 1):
            X[j, a] -= K * e[a]
        for a in range(j + 1):
            P[a, j] = P[j, a] = P[j, a] - K * M[a]
    for j in range(k + 1):
        for a in range(j + 1):
            sums[j, a] += e[j] * precision * e[a]
    _clear(P, before)
    return F


@inline
def _predict(system: Equations, t: int, p: int, record: Record) -> None:
    X, ahead_X, P, ahead = record.X[t], record.X[t + 1], record.P[0, t], record.P[1, t]
    TP, before, S = record.square, record.work[2], at(system.S, t)
    m, k = X.shape[0], X.shape[1] - 1
    for i in range(m):
        for a in range(m):
            TP[i, a] = ahead[i, a] = 0.0
        for a in range(k):
            ahead_X[i, a] = 0.0
        ahead_X[i, k], before[i] = at(system.rows[p + i, m], t), 0.0
        for j in range(m):
            T = at(system.rows[p + i, j], t)
            if T != 0.0:
                before[i] += T * T * P[j, j]
                for a in range(m):
                    TP[i, a] += T * P[j, a]
                for a in range(k + 1):
                    ahead_X[i, a] += T * X[j, a]
        for a in range(k):
            if abs(ahead_X[i, a]) < _FADED:
                ahead_X[i, a] = 0.0
        for j in range(m):
            T = at(system.rows[p + i, j], t)
            if T != 0.0:
                for a in range(i + 1):
                    ahead[i, a] += T * TP[a, j]
    _clear(ahead, before)
    for i in range(m):
        for j in range(S.shape[1]):
            if S[i, j] != 0.0:
                Sq = S[i, j] * at(system.noise[p + j], t)
                for a in range(i + 1):
                    ahead[i, a] += Sq * S[a, j]
        for a in range(i):
            ahead[a, i] = ahead[i, a]


@kernel
def filter_forwards(y: Floats, system: Equations, record: Record) -> float:
    """Filter y, shape (n, p), into `record`. For each value that is not NaN,

        e = z X - (0, y - d)     M = P z'     F = z M + h     X -= M e / F     P -= M M' / F

    Returns the diffuse log-likelihood; -inf if delta is not determined, or something overflowed.
    """
    n, p = y.shape
    m, k = system.start.shape[1], system.diffuse.size
    for i in range(m):
        for j in range(k):
            record.X[0, i, j] = 1.0 if system.diffuse[j] == i else 0.0
        record.X[0, i, k] = system.start[m, i]
    for i in range(k + 1):
        for j in range(k + 1):
            record.sums[0, i, j] = 0.0
    product, logs = 1.0, 0.0
    for t in range(n):
        for i in range(m):
            for j in range(m):
                record.P[0, t, i, j] = record.P[1, t - 1, i, j] if t else system.start[i, j] + system.spread[i, j]
            record.work[2, i] = record.P[0, t, i, i]
        for i in range(p):
            if not math.isnan(y[t, i]):
                F = _observe(system, t, i, y[t, i], record)
                if F != 0.0:
                    product, logs = multiply(product, logs + LOG_2PI, F)
        _predict(system, t, p, record)
    square_roots(record.sums[:1], record.sums[1:], record.work[0][: k + 1])
    for j in range(k):
        if system.diffuse[j] != HELD:
            logs += 2.0 * math.log(record.sums[1, j, j])
    loglik = -0.5 * (logs + math.log(product) + record.sums[1, k, k] ** 2)
    return loglik if abs(loglik) + record.sums[0, k, k] < math.inf else -math.inf


@kernel
def take_roots(record: Record) -> None:
    """What all backward passes from one filtering share."""
    for i in range(2):
        square_roots(record.P[i], record.roots[i], record.work[0][: record.P.shape[2]])


@inline
def _condition_on_next(system: Equations, record: Record, t: int, following: Floats, x: Floats, xi: Floats) -> None:
    """Correct the draws x and xi of time t by their regression on alpha_{t+1}, which is `following`."""
    m, r, S, w = x.size, xi.size, at(system.S, t), record.work[2]
    p = system.rows.shape[0] - m
    for i in range(m):
        value = following[i] - at(system.rows[p + i, m], t)
        for j in range(m):
            value -= at(system.rows[p + i, j], t) * x[j]
        for j in range(r):
            value -= S[i, j] * xi[j]
        w[i] = value
    solve_lower(record.roots[1, t], w, m)
    solve_upper(record.roots[1, t], w, m)
    for j in range(m):
        value = 0.0
        for i in range(m):
            value += at(system.rows[p + i, j], t) * w[i]
        for i in range(m):
            x[i] += record.P[0, t, j, i] * value
    for j in range(r):
        for i in range(m):
            xi[j] += at(system.noise[p + j], t) * S[i, j] * w[i]


@kernel
def sample_backwards(system: Equations, record: Record, variates: Variates, state: Floats, shock: Floats) -> None:
    """Draw delta, then `state` (n, m) and xi, `shock` (n, r), from the last time to the first.

    Each step draws x ~ N(a_t|t, P_t|t) and xi, and corrects them by their regression on alpha_{t+1}:

        w = P_{t+1}^- (alpha_{t+1} - c - T x - S xi)     alpha_t = x + P_t|t T' w     xi += Var(xi) S' w

    Any generalised inverse will do, and no variance is found by subtraction, so Q may be singular.
    """
    (n, m), k = state.shape, system.diffuse.size
    p, r = system.rows.shape[0] - m, shock.shape[1]
    delta, z = record.work[0], record.work[1]
    for j in range(k):
        delta[j] = normal(variates) - record.sums[1, k, j]
    solve_upper(record.sums[1], delta, k)
    delta[k] = 1.0
    for t in range(n - 1, -1, -1):
        x, xi = state[t], shock[t]
        for i in range(m):
            z[i], value = normal(variates), 0.0
            for j in range(k + 1):
                value += record.X[t, i, j] * delta[j]
            for j in range(i + 1):
                value += record.roots[0, t, i, j] * z[j]
            x[i] = value
        for j in range(r):
            variance = at(system.noise[p + j], t)
            xi[j] = math.sqrt(variance) * normal(variates) if variance > 0.0 else 0.0
        if t < n - 1:
            _condition_on_next(system, record, t, state[t + 1], x, xi)


@kernel
def sample_many(system: Equations, record: Record, variates: Variates, state: Floats, shock: Floats) -> None:
    """`sample_backwards` into each of `state` (draws, n, m) and `shock` (draws, n, r)."""
    for i in range(state.shape[0]):
        sample_backwards(system, record, variates, state[i], shock[i])
