"""The Kalman filter for any system, one observed value at a time (Durbin and Koopman, section 6.4)."""

import math

from numba import int64

from ssm_kernels.compile import Floats, inline, large_kernel
from ssm_kernels.gaussian.chandrasekhar import run_chandrasekhar
from ssm_kernels.gaussian.convergence import CHANGING, NEARLY_STEADY, STEADY, filter_stage
from ssm_kernels.gaussian.dense import Dense, predict_dense, update_dense
from ssm_kernels.gaussian.diffuse import fold_in, regress, reveal
from ssm_kernels.gaussian.exact import (
    carried_rounding,
    clear_known,
    contradicted,
    predict_errors,
    remove_errors,
    rounding_variance,
    update_errors,
)
from ssm_kernels.gaussian.likelihood import LOG_2PI, multiply
from ssm_kernels.gaussian.rows import (
    Sparse,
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
from ssm_kernels.gaussian.steady import run_steady_state
from ssm_kernels.gaussian.types import Belief, Form, Scratch, Snapshots, Steady, Trace
from ssm_kernels.simd.memory import at
from ssm_kernels.status import IMPOSSIBLE, OK, OVERFLOW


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
def _innovation(Z: Sparse, t: int, i: int, centred: float, X: Floats, P: Floats, k: int, M: Floats, e: Floats) -> float:
    """Write M = P z' and the augmented innovation e = z X - (0, y - d), for which -v = e (delta, 1). Returns z M."""
    sparse_row_times(M, Z, t, i, P, P.shape[1])
    sparse_row_times(e, Z, t, i, X, whole(k + 1))
    e[k] -= centred
    return sparse_row_dot(Z, t, i, M)


@inline
def _update(X: Floats, P: Floats, k: int, M: Floats, e: Floats, F: float, K: Floats) -> None:
    """The measurement update for one value: K = M / F, X -= K e and P -= K M'."""
    m = X.shape[0]
    scale(K, 1.0 / F, M, P.shape[1])
    subtract_outer(X, K, e, m, whole(k + 1))
    subtract_outer(P, K, M, m, P.shape[1])


@inline
def _record(trace: Trace, t: int, i: int, k: int, e: Floats, F: float, K: Floats) -> None:
    """Keep what the smoother needs of one update."""
    copy(trace.gain[t, i], K, K.size)
    trace.precision[t, i] = 1.0 / F
    if k:
        copy(trace.augmented[t, i], e, whole(k + 1))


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
        clear_known(P, before, m)
    for j in range(m):
        if c[j] != 0.0:
            X[j, k] += c[j]
        for entry in entries(form.RQR, j):
            P[j, form.RQR.column[entry]] += RQR[entry]


@large_kernel
def run_filter(
    y: Floats,
    form: Form,
    belief: Belief,
    scratch: Scratch,
    steady: Steady,
    trace: Trace,
    predicted: Snapshots,
    filtered: Snapshots,
    errors: Floats,
    dense: Dense,
) -> tuple[int, int, float, float, int]:
    """Take `belief` through y, shape (n, p). For each value that is not NaN,

        v = y - d - z a     M = P z'     F = z M + h     a += M v / F     P -= M M' / F

    and after the last at each time, a = c + T a and P = T P T' + R Q R'. The mean a is column k of X.
    A value that earlier ones determine exactly (F = 0) adds nothing to the likelihood.
    `errors` is zeros, shape (3, m, m), if the form is singular: see `exact`.

    Returns the status; the time of a failure, or else the time at which delta was folded in (n if it
    never was); the log-likelihood; the sum of v^2 / F; and the number of terms in that sum.
    """
    n, p = y.shape
    X, P, reveals = belief.X, belief.P, belief.reveals
    m, k = X.shape[0], reveals.size
    M, e, before = scratch.rows[0], scratch.rows[2], scratch.rows[3]
    product, logs, squares, count = 1.0, 0.0, 0.0, 0
    seen, folded, next_try = 0, n if k else 0, n
    t, stage, steps = int64(0), int64(CHANGING), int64(0)  # `steps` in a row have had the same recursion for P.
    while t < n:
        if k and t >= next_try:
            next_try *= 2
            if fold_in(form, t, belief, scratch):
                k, folded = int64(0), t
        _snapshot(predicted, t, belief, k)
        if form.exact:
            for j in range(m):
                before[j] = P[j, j]
            if form.singular:
                predict_errors(errors, form.T, t, P)

        d, h, count_before = at(form.d, t), at(form.h, t), count
        batched = k == 0 and dense.batch.shape[0] > 0
        if batched:
            more_logs, more, terms = update_dense(t, y, form, dense, belief, scratch, steady, trace)
            logs, squares, count = logs + more_logs, squares + more, count + terms
            if not logs + squares < math.inf:
                return OVERFLOW, t, 0.0, 0.0, 0
        for i in range(0 if batched else p):
            if math.isnan(y[t, i]):
                continue
            F, K = _innovation(form.Z, t, i, y[t, i] - d[i], X, P, k, M, e), steady.gain[i]
            if not math.inf > F:
                return OVERFLOW, t, 0.0, 0.0, 0
            F = max(F, form.floor) + h[i]
            diffuse_step = seen < k and reveals[seen] == t * p + i
            if seen < k:  # Only rounding makes e depend on elements of delta that are yet to be revealed.
                for j in range(seen + 1 if diffuse_step else seen, k):
                    e[j] = 0.0
            if h[i] == 0.0:
                rounding = rounding_variance(form.Z, t, i, before)
                if form.singular:
                    rounding = max(rounding, carried_rounding(form.Z, t, i, errors))
                if rounding >= F and not diffuse_step:
                    if contradicted(form, t, i, y[t, i], X, k, e[k], rounding):
                        return IMPOSSIBLE, t, 0.0, 0.0, 0
                    if form.singular:
                        remove_errors(errors, form.Z, t, i, e, X, P, k, trace.gain)
                    continue
                F = max(F, rounding)
            _update(X, P, k, M, e, F, K)
            if h[i] == 0.0:
                clear_known(P, before, m)
            if form.singular:
                update_errors(errors, form.Z, t, i, K, F, P)
            if trace.gain.shape[0]:
                _record(trace, t, i, k, e, F, K)
            if k:
                F = regress(belief, e, F, seen)
            if diffuse_step:
                product, logs = multiply(product, logs + LOG_2PI, reveal(belief, e, F, seen))
                seen += 1
                if seen == k:
                    next_try = 2 * (t + 1)
                continue
            product, logs = multiply(product, logs, F)
            squares += e[k] ** 2 / F
            count, steady.F[i] = count + 1, F
            if not squares < math.inf:
                return OVERFLOW, t, 0.0, 0.0, 0
            if trace.innovation.shape[0]:
                trace.innovation[t, i], trace.variance[t, i] = -e[k], F

        _snapshot(filtered, t, belief, k)
        if stage == NEARLY_STEADY:
            copy_rows(steady.filtered, P, m, P.shape[1])
        if k == 0 and dense.transition.shape[0]:
            predict_dense(at(form.c, t), dense, belief, scratch)
        else:
            _predict(form, t, belief, k, scratch)
        t += 1

        if k or count - count_before < p or not steady.Z.shape[0]:
            stage, steps = CHANGING, 0
            continue
        steps += 1
        stage, mu = filter_stage(stage, steps, form, P, steady, m)
        if stage == STEADY or mu != 0.0:
            if p == 1:
                stop, more_logs, more = run_chandrasekhar(t, mu, y, form, belief, steady, trace, predicted, filtered)
            else:
                stop, more_logs, more = run_steady_state(t, y, form, belief, steady, trace, predicted, filtered)
            logs, squares, count = logs + more_logs, squares + more, count + (stop - t) * p
            t, stage, steps = stop, CHANGING, steps + stop - t
    for j in range(m):
        if not P[j, j] + abs(X[j, k]) + squares < math.inf:
            return OVERFLOW, n - 1, 0.0, 0.0, 0
    return OK, folded, -0.5 * (count * LOG_2PI + logs + math.log(product) + squares), squares, count
