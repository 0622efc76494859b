"""The Kalman filter for any system, one observed value at a time (Durbin and Koopman, section 6.4)."""

import math

from numba import int64

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.gaussian.chandrasekhar import rank_one, run_chandrasekhar
from ssm_kernels.gaussian.diffuse import fold_in, regress
from ssm_kernels.gaussian.likelihood import LOG_2PI, contradicts, multiply
from ssm_kernels.gaussian.rows import (
    congruence,
    copy,
    copy_rows,
    entries,
    scale,
    sparse_row_dot,
    sparse_row_times,
    sparse_times,
    subtract_outer,
    whole,
)
from ssm_kernels.gaussian.steady import LOOK_EVERY, run_steady_state, unchanged, well_scaled
from ssm_kernels.gaussian.types import Belief, Form, Scratch, Snapshots, Steady, Trace
from ssm_kernels.simd.memory import at
from ssm_kernels.status import IMPOSSIBLE, OK, OVERFLOW

_ZERO_F = 1e-12  # A variance this small beside the variances it came from is zero.
_ZERO_P = 1e-13


@inline
def _snapshot(out: Snapshots, t: int, belief: Belief, k: int) -> None:
    t -= out.first
    if not 0 <= t < out.mean.shape[0]:
        return
    m = belief.X.shape[0]
    copy_rows(out.cov[t], belief.P, m, m)
    if k == 0:
        for j in range(m):
            out.mean[t, j] = belief.X[j, 0]
        return
    copy_rows(out.X[t], belief.X, m, k + 1)
    if out.U.shape[0]:
        copy_rows(out.U[t], belief.U, k + 1, k + 1)
        copy(out.D[t], belief.D, k + 1)


@inline
def _clear_known(P: Floats, before: Floats, m: int) -> None:
    """Zero the variances that have cancelled, lest a later step divide by their rounding error."""
    for j in range(m):
        if P[j, j] <= _ZERO_P * before[j] and P[j, j] != 0.0:
            for other in range(m):
                P[j, other] = P[other, j] = 0.0


@inline
def _predict(form: Form, t: int, belief: Belief, k: int, scratch: Scratch) -> None:
    """X = T X + (0, c) and P = T P T' + R Q R'."""
    X, P, m, width = belief.X, belief.P, belief.X.shape[0], whole(k + 1)
    sparse_times(scratch.columns, form.T, t, X, width)
    copy_rows(X, scratch.columns, m, width)
    c, T, RQR = at(form.c, t), at(form.T.value, t), at(form.RQR.value, t)
    before = scratch.rows[3]
    if form.exact:
        for j in range(m):
            size = 0.0
            for entry in entries(form.T, j):
                size += T[entry] ** 2 * P[form.T.column[entry], form.T.column[entry]]
            before[j] = size
    congruence(P, form.T, t, scratch.squares)
    if form.exact:
        _clear_known(P, before, m)
    for j in range(m):
        if c[j] != 0.0:
            X[j, k] += c[j]
        for entry in entries(form.RQR, j):
            P[j, form.RQR.column[entry]] += RQR[entry]


@kernel
def run_filter(
    y: Floats,
    form: Form,
    belief: Belief,
    scratch: Scratch,
    steady: Steady,
    trace: Trace,
    predicted: Snapshots,
    filtered: Snapshots,
) -> tuple[int, int, float, float, int]:
    """Take `belief` through y, shape (n, p). For each value that is not NaN,

        v = y - d - z a     M = P z'     F = z M + h     a += M v / F     P -= M M' / F

    and after the last at each time, a = c + T a and P = T P T' + R Q R'. The mean a is column k of X.
    A value that earlier ones determine exactly (F = 0) adds nothing to the likelihood.

    Returns the status; the time of a failure, or else the time at which delta was folded in (n if it
    never was); the log-likelihood; the sum of v^2 / F; and the number of terms in that sum.
    """
    n, p = y.shape
    X, P, reveals = belief.X, belief.P, belief.reveals
    m, k = X.shape[0], reveals.size
    M, excess, before = scratch.rows[0], scratch.rows[2], scratch.rows[3]
    product, logs, squares, count = 1.0, 0.0, 0.0, 0
    seen, folded, next_try = 0, n if k else 0, n
    t, calm, nearly = int64(0), 0, False  # Steps in a row that used every series; whether P seems to have converged.
    probing = False  # Whether `steady.earlier` is the last P, and the rank of the change is to be measured.
    while t < n:
        if k and t >= next_try:
            next_try *= 2
            if fold_in(form, t, belief, scratch):
                k, folded = int64(0), t
        _snapshot(predicted, t, belief, k)
        earlier = count
        if form.exact:
            for j in range(m):
                before[j] = P[j, j]
        Z, d, h, width = at(form.Z.value, t), at(form.d, t), at(form.h, t), whole(k + 1)
        for i in range(p):
            if math.isnan(y[t, i]):
                continue
            sparse_row_times(M, form.Z, t, i, P, P.shape[1])
            sparse_row_times(excess, form.Z, t, i, X, width)
            excess[k] -= y[t, i] - d[i]
            F, K = sparse_row_dot(form.Z, t, i, M), steady.gain[i]
            if not math.inf > F:
                return OVERFLOW, t, 0.0, 0.0, 0
            F = max(F, form.floor) + h[i]
            revealing = seen < k and reveals[seen] == t * p + i
            for j in range(seen + revealing, k):
                excess[j] = 0.0
            if h[i] == 0.0:
                noise, size = 0.0, abs(y[t, i]) + abs(d[i])
                for entry in entries(form.Z, i):
                    noise += _ZERO_F * Z[entry] ** 2 * before[form.Z.column[entry]]
                    size += abs(Z[entry] * X[form.Z.column[entry], k])
                if noise >= F and not revealing:
                    if contradicts(max(abs(excess[k]) - 10 * math.sqrt(noise), 0.0), size):
                        return IMPOSSIBLE, t, 0.0, 0.0, 0
                    continue
                F = max(F, noise)
            scale(K, 1.0 / F, M, P.shape[1])
            subtract_outer(X, K, excess, m, width)
            subtract_outer(P, K, M, m, P.shape[1])
            if h[i] == 0.0:
                _clear_known(P, before, m)
            if trace.gain.shape[0]:
                copy(trace.gain[t, i], K, P.shape[1])
                trace.precision[t, i] = 1.0 / F
                if k:
                    copy(trace.excess[t, i], excess, width)
            if k:
                F = regress(belief, excess, F, seen)
            if revealing:
                x = excess[seen]
                belief.U[seen, k], belief.D[seen] = excess[k] / x, F / (x * x)
                product, logs = multiply(product, logs + LOG_2PI, x * x)
                seen += 1
                if seen == k:
                    next_try = 2 * (t + 1)
                continue
            product, logs = multiply(product, logs, F)
            squares += excess[k] ** 2 / F
            count, steady.F[i] = count + 1, F
            if not squares < math.inf:
                return OVERFLOW, t, 0.0, 0.0, 0
            if trace.innovation.shape[0]:
                trace.innovation[t, i], trace.variance[t, i] = -excess[k], F
        _snapshot(filtered, t, belief, k)
        if nearly:
            copy_rows(steady.filtered, P, m, P.shape[1])
        _predict(form, t, belief, k, scratch)
        t += 1
        calm = calm + 1 if count - earlier == p and k == 0 and steady.Z.shape[0] else 0
        mu = rank_one(P, steady, m) if calm and probing else 0.0
        same = calm > 0 and (nearly or calm % LOOK_EVERY == 0) and unchanged(P, steady.earlier, m)
        if (mu != 0.0 or (same and nearly)) and well_scaled(form, P):
            if p == 1:
                stop, more_logs, more = run_chandrasekhar(
                    t, 0.0 if same and nearly else mu, y, form, belief, steady, trace, predicted, filtered
                )
            else:
                stop, more_logs, more = run_steady_state(t, y, form, belief, steady, trace, predicted, filtered)
            logs, squares, count = logs + more_logs, squares + more, count + (stop - t) * p
            t, calm, same = stop, calm + stop - t, False
        nearly = same and not nearly
        # Ever more rarely, since after some starts the change in P never has rank one.
        probing = steady.chandrasekhar and calm >= LOOK_EVERY and calm & (calm - 1) == 0
    for j in range(m):
        if not P[j, j] + abs(X[j, k]) + squares < math.inf:
            return OVERFLOW, n - 1, 0.0, 0.0, 0
    return OK, folded, -0.5 * (count * LOG_2PI + logs + math.log(product) + squares), squares, count
