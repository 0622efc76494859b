"""The filter again, over a few times, from a belief that was put by.

The first run has made every decision, and its trace tells them: which values were used, and where P was steady or
changed by rank one. So the beliefs of any stretch can be made again when they are wanted, and need not be kept.
"""

import math
from typing import NamedTuple

from numba import uint64

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.gaussian.diffuse import regress, reveal
from ssm_kernels.gaussian.exact import clear_known, rounding_variance
from ssm_kernels.gaussian.filter import _innovation, _predict, _update
from ssm_kernels.gaussian.rows import add, add_square, copy, copy_rows, subtract_outer
from ssm_kernels.gaussian.smoother import has_gain
from ssm_kernels.gaussian.types import Belief, Form, Scratch, Trace
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES


class Beliefs(NamedTuple):
    """Those of b times in a row, padded. Given delta, the state is N(X (delta, 1), P). Length 0 keeps nothing.

    If D is kept, then X (I + U)^-1 stands in place of X. Its last column is the mean with delta integrated out,
    and the others are the loadings on independent errors of variances D.
    """

    P: Floats  # (b, M, M)
    X: Floats  # (b or 0, m, W): only until delta is folded in
    D: Floats  # (b or 0, W)


@inline
def _solve(B: Floats, U: Floats, seen: int) -> None:
    """B = B (I + U)^-1, where U is strictly upper triangular and zero from row `seen` on.

    Eight columns at a time lose their parts in the earlier columns, four rows at once, and then in each other.
    """
    m, width = B.shape
    for start in range(0, width, LANES):
        for i in range(0, m, 4):
            one, two, three, four = B[i], B[min(i + 1, m - 1)], B[min(i + 2, m - 1)], B[min(i + 3, m - 1)]
            a, b, c, d = load(one, start), load(two, start), load(three, start), load(four, start)
            for j in range(uint64(min(start, seen))):
                above = load(U[j], start)
                a, b, c, d = a - one[j] * above, b - two[j] * above, c - three[j] * above, d - four[j] * above
            store(one, start, a)
            store(two, start, b)
            store(three, start, c)
            store(four, start, d)
        for column in range(start, min(start + LANES, seen)):
            above = load(U[column], start)
            for i in range(m):
                store(B[i], start, load(B[i], start) - B[i, column] * above)


@inline
def _keep(out: Beliefs, slot: int, belief: Belief, seen: int) -> None:
    if not out.P.shape[0]:
        return
    m, width = belief.X.shape
    copy_rows(out.P[slot], belief.P, m, belief.P.shape[1])
    if out.X.shape[0]:
        copy_rows(out.X[slot], belief.X, m, width)
    if out.D.shape[0]:
        copy(out.D[slot], belief.D, width)
        _solve(out.X[slot], belief.U, seen)


@inline
def _known_step(t: int, slot: int, form: Form, trace: Trace, belief: Belief, rows: Floats, filtered: Beliefs) -> None:
    """A time at which the filter took a short cut: the gains are as recorded, and P += mu w w' if it changes."""
    P, m = belief.P, belief.X.shape[0]
    spare, before = rows[1][: P.shape[1]], rows[3]
    if filtered.P.shape[0]:
        copy_rows(filtered.P[slot], P, m, P.shape[1])
        for i in range(trace.gain.shape[1]):
            add_square(filtered.P[slot], -1.0 / trace.precision[t, i], trace.gain[t, i], spare, m)
        if form.exact:
            for j in range(m):
                before[j] = P[j, j]
            clear_known(filtered.P[slot], before, m)
    if abs(trace.mu[t]) > 0.0:
        add_square(P, trace.mu[t], trace.w[t], spare, m)


@kernel
def replay(
    first: int,
    stop: int,
    seen: int,
    y: Floats,
    form: Form,
    trace: Trace,
    belief: Belief,
    scratch: Scratch,
    predicted: Beliefs,
    filtered: Beliefs,
) -> None:
    """Take `belief` from time `first` to `stop` by the steps of `run_filter`. Delta is not folded in on the way.

    seen : how many elements of delta were revealed before `first`.
    The regression on delta is left out if `belief.U` has length 0. Once delta is folded in, X means nothing.
    """
    X, P, reveals = belief.X, belief.P, belief.reveals
    (m, width), p, k, size = X.shape, y.shape[1], reveals.size, P.shape[1]
    M, K, e, before = scratch.rows[0], scratch.rows[1], scratch.rows[2], scratch.rows[3]
    for t in range(first, stop):
        _keep(predicted, t - first, belief, seen)
        if trace.repeats[t] or not math.isnan(trace.mu[t]):
            _known_step(t, t - first, form, trace, belief, scratch.rows, filtered)
            continue
        if form.exact:
            for j in range(m):
                before[j] = P[j, j]
        d, h = at(form.d, t), at(form.h, t)
        for i in range(p):
            if not has_gain(trace, t, i):
                continue
            F = max(_innovation(form.Z, t, i, y[t, i] - d[i], X, P, k, M, e), form.floor) + h[i]
            diffuse_step = seen < k and reveals[seen] == t * p + i
            for j in range(seen + 1 if diffuse_step else seen, k):
                e[j] = 0.0
            if trace.precision[t, i] == 0.0:  # F is 0, and the gain only removes rounding errors: see `exact`.
                gain = trace.gain[t, i]
                subtract_outer(X, gain, e, m, width)
                subtract_outer(P, gain, M, m, size)
                add(M, -F, gain, size)
                subtract_outer(P, M, gain, m, size)
                continue
            if h[i] == 0.0:
                F = max(F, rounding_variance(form.Z, t, i, before))
            _update(X, P, k, M, e, F, K)
            if h[i] == 0.0:
                clear_known(P, before, m)
            if belief.U.shape[0]:
                F = regress(belief, e, F, seen)
                if diffuse_step:
                    reveal(belief, e, F, seen)
            if diffuse_step:
                seen += 1
        _keep(filtered, t - first, belief, seen)
        _predict(form, t, belief, k, scratch)
