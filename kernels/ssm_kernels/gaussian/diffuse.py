"""The exact diffuse start: alpha_1 = a1 + A delta + N(0, P1), with a flat prior on delta.

The filter runs given delta, and carries the state's dependence on it as extra columns beside the mean
(de Jong 1991). Each innovation is then one row of a weighted regression on delta, which Gentleman's
(1973) rotations solve as the rows arrive. When the estimate is well conditioned it is folded into the
state, and the ordinary filter goes on. This is the same limit as Durbin and Koopman's exact initial
filter, but it stays accurate when the first observations are nearly collinear.
"""

import math

from ssm_kernels.compile import Flags, Floats, inline, kernel
from ssm_kernels.gaussian.rows import Sparse, add, copy_rows, dot, entries, whole
from ssm_kernels.gaussian.types import Belief, Form, Scratch
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES, Vec, absolute, splat, where

_CANCELLED = 1e-11  # A sum this small beside its terms is rounding error.
_WELL_CONDITIONED = 1e4  # Folding delta in may cost F at most this factor in relative accuracy.


@inline
def _unless_cancelled(value: Vec, size: Vec) -> Vec:
    return where(absolute(value) > _CANCELLED * size, value, 0.0)


@inline
def _clean_row_times(out: Floats, left: Sparse, t: int, i: int, X: Floats) -> None:
    value = at(left.value, t)
    for j in range(0, X.shape[1], LANES):
        result, size = splat(0.0), splat(0.0)
        for entry in entries(left, i):
            term = value[entry] * load(X[left.column[entry]], j)
            result += term
            size += absolute(term)
        store(out, j, _unless_cancelled(result, size))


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
                store(row, j, _unless_cancelled(old - change, absolute(old)))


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


@kernel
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


@inline
def regress(belief: Belief, row: Floats, F: float, seen: int) -> float:
    """Add the equation row (delta, 1) ~ N(0, F) to the regression on the first `seen` elements.

    What they cannot explain is left in `row`. Returns its variance.
    """
    U, D = belief.U, belief.D
    for j in range(seen):
        x, row[j] = row[j], 0.0
        wider = F + x * x * D[j]
        keep, take = F / wider, x * D[j] / wider
        for start in range(j & -LANES, U.shape[1], LANES):
            old, new = load(U[j], start), load(row, start)
            store(U[j], start, keep * old + take * new)
            store(row, start, new - x * old)
        D[j] *= keep
        F = wider
    return F


@inline
def reveal(belief: Belief, row: Floats, F: float, seen: int) -> float:
    """The diffuse step: what `regress` left of the equation determines element `seen` of delta. Returns F_inf."""
    k, x = belief.reveals.size, row[seen]
    belief.U[seen, k], belief.D[seen] = row[k] / x, F / (x * x)
    return x * x


@inline
def fold_in(form: Form, t: int, belief: Belief, scratch: Scratch) -> bool:
    """Integrate delta out, X = B[:, k] and P += B D B', unless that would cost accuracy."""
    X, P, U, D, B, reveals = belief
    k, m, width = reveals.size, X.shape[0], X.shape[1]
    copy_rows(B, X, m, width)
    for i in range(m):
        for j in range(k):
            add(B[i], -B[i, j], U[j], width)
        for j in range(0, width, LANES):
            store(scratch.columns[i], j, load(B[i], j) * load(D, j))
    Z = at(form.Z.value, t)
    for i in range(form.Z.start.size - 1):
        F, size = at(form.h, t)[i], 0.0
        for entry in entries(form.Z, i):
            j = form.Z.column[entry]
            size += form.peak[entry] ** 2 * dot(scratch.columns[j], B[j], width)
            for other in entries(form.Z, i):
                F += Z[entry] * Z[other] * P[j, form.Z.column[other]]
        if not size <= _WELL_CONDITIONED * F:
            return False
    for i in range(m):
        for j in range(i + 1):
            P[i, j] = P[j, i] = P[i, j] + dot(scratch.columns[i], B[j], whole(k))
        store(X[i], 0, splat(0.0))
        X[i, 0] = B[i, k]
    return True
