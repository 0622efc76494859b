"""Which observations reveal the diffuse vector delta, and what still depends on the part that none does."""

import math

from ssm_kernels.compile import Flags, Floats, inline, kernel, light_kernel
from ssm_kernels.gaussian.rows import Sparse, copy, copy_rows, dot, entries
from ssm_kernels.gaussian.types import Belief, Form, Scratch
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES, Vec, absolute, splat, where

_CANCELLED = 1e-11  # A sum this small beside its terms is rounding error.
_DRIFT = 5e-14  # So is this much a step: the waves of a seasonal slip out of phase, as their angles are rounded.


@inline
def _unless_cancelled(value: Vec, size: Vec, tolerance: float) -> Vec:
    return where(absolute(value) > tolerance * size, value, 0.0)


@inline
def _clean_row_times(out: Floats, left: Sparse, t: int, i: int, X: Floats) -> None:
    value, tolerance = at(left.value, t), max(_CANCELLED, _DRIFT * t)
    for j in range(0, X.shape[1], LANES):
        result, size = splat(0.0), splat(0.0)
        for entry in entries(left, i):
            term = value[entry] * load(X[left.column[entry]], j)
            result += term
            size += absolute(term)
        store(out, j, _unless_cancelled(result, size, tolerance))


@inline
def _longest(row: Floats, k: int) -> int:
    """Where row[:k] is largest in size, or -1 if it is all zero."""
    place, size = -1, 0.0
    for j in range(k):
        if abs(row[j]) > size:
            place, size = j, abs(row[j])
    return place


@inline
def _householder(u: Floats, first: int, pivot: int, k: int) -> None:
    """Swap two entries of u[:k], then make it the normal of the reflection that takes it to axis `first`."""
    u[first], u[pivot] = u[pivot], u[first]
    u[first] += math.copysign(math.sqrt(dot(u, u, u.size)), u[first])
    length = math.sqrt(0.5 * dot(u, u, u.size))
    for j in range(k):
        u[j] /= length


@inline
def _reflect(X: Floats, first: int, pivot: int, normal: Floats) -> None:
    """Swap two columns, then X = X (I - normal normal')."""
    for i in range(X.shape[0]):
        row = X[i]
        row[first], row[pivot] = row[pivot], row[first]
        along = dot(row, normal, row.size)
        if along != 0.0:
            for j in range(0, row.size, LANES):
                old, change = load(row, j), along * load(normal, j)
                store(row, j, _unless_cancelled(old - change, absolute(old), _CANCELLED))


@inline
def _typical_variance(form: Form, t: int, i: int, spread: Floats) -> float:
    """The order of magnitude of an innovation variance of series i. `spread` is two scratch rows."""
    m = form.T.start.size - 1
    now, then = spread[0], spread[1]
    T, RQR = at(form.T.value, t), at(form.RQR.value, t)
    for j in range(m):
        now[j] = 0.0
        for entry in entries(form.RQR, j):
            if form.RQR.column[entry] == j:
                now[j] = RQR[entry]
    for step in range(m + 1):  # A shock can take m steps to reach the observation.
        for j in range(m):
            then[j] = now[j]
            for entry in entries(form.T, j):
                then[j] = max(then[j], T[entry] ** 2 * now[form.T.column[entry]])
        now, then = then, now
        variance = at(form.h, t)[i]
        for entry in entries(form.Z, i):
            variance += form.peak[entry] ** 2 * now[form.Z.column[entry]]
        if variance > 0.0 and step > 0:
            return variance
    return 1.0


@inline
def _add_variance(P: Floats, A: Floats, column: int, variance: float) -> None:
    """P += variance a a', where a is a column of A."""
    for j in range(A.shape[0]):
        if A[j, column] != 0.0:
            for other in range(A.shape[0]):
                P[j, other] += variance * (A[j, column] * A[other, column])


@light_kernel
def prepare(y: Floats, form: Form, belief: Belief, scratch: Scratch, unknown: Flags) -> int:
    """Rotate delta so that the observations reveal its elements one at a time; count those revealed.

    This depends on Z, T and which values are missing, never on a variance. It fills `belief.reveals`.

    Each revealed element also gets a proper variance -D, of the problem's own scale, added to P. A flat
    prior plus a normal is the same flat prior, so no result changes; but F given delta is then never
    zero or tiny merely because H is.

    unknown : (n or 0, 2, m). Set for the predicted and the filtered states whose variance is infinite.
    """
    n, p = y.shape
    A, k = belief.X, belief.reveals.size
    m, width = A.shape
    X, u = belief.B, scratch.rows[0][:width]  # X is A moved to time t, less the revealed columns.
    copy_rows(X, A, m, k)
    seen = 0
    for t in range(n):
        if unknown.shape[0]:
            for j in range(m):
                unknown[t, 0, j] = _longest(X[j], k) >= 0
        for i in range(p):
            _clean_row_times(u, form.Z, t, i, X)
            pivot = _longest(u, k)
            if pivot < 0 or math.isnan(y[t, i]):
                continue
            _householder(u, seen, pivot, k)
            _reflect(X, seen, pivot, u)
            _reflect(A, seen, pivot, u)
            reach = 0.0
            for entry in entries(form.Z, i):
                reach += form.peak[entry] * abs(X[form.Z.column[entry], seen])
            belief.D[seen] = -_typical_variance(form, t, i, scratch.rows[1:]) / reach**2
            _add_variance(belief.P, A, seen, -belief.D[seen])
            for j in range(m):
                X[j, seen] = 0.0
            belief.reveals[seen] = t * p + i
            seen += 1
        if seen == k:
            break
        for j in range(m):
            _clean_row_times(scratch.columns[j], form.T, t, j, X)
            if unknown.shape[0]:
                unknown[t, 1, j] = _longest(X[j], k) >= 0
        copy_rows(X, scratch.columns, m, width)
    return seen


@kernel
def propagate(Z: Sparse, T: Sparse, first: int, X: Floats, state: Floats, signal: Floats) -> None:
    """From X_0, write X_t to `state` (n, m, u) and Z_t X_t to `signal` (n, p, u), from time `first` on.

    X_{t+1} = T_t X_t, and what cancels is exactly zero. X : (2, m, u padded), X_0 and scratch.
    """
    (n, m, u), now, then = state.shape, X[0], X[1]
    for t in range(first + n):
        if t >= first:
            copy_rows(state[t - first], now, m, u)
            for i in range(signal.shape[1]):
                _clean_row_times(then[0], Z, t, i, now)
                copy(signal[t - first, i], then[0], u)
        for j in range(m):
            _clean_row_times(then[j], T, t, j, now)
        now, then = then, now
