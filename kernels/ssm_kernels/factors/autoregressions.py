"""Stationary autoregressions whose values are known only through expected products.

    x_t = A (x_{t-1}, ..., x_{t-order}) + N(0, Q),    z_t = (x_t, ..., x_{t-order}),    W = (I, -A)

The first `order` values have the stationary variance G = T G T' + Q, with T the companion matrix. Twice the log density
is -log|G| - tr(G^-1 first) - count log|Q| - tr(W' Q^-1 W later). The factors are one such autoregression, and the
errors are p of one variable each.
"""

import math
from typing import NamedTuple

from ssm_kernels.compile import Flags, Floats, Ints, inline, on_demand
from ssm_kernels.factors.dense import copy, invert, lyapunov, product, product_transposed, solve_free

_HALVINGS = 12
# The matrices of scratch space. `_SPARE` is the first of three.
_W, _Q_INVERSE, _T, _G, _IN_A, _IN_Q, _ONE, _OTHER, _OLD_A, _OLD_Q, _SPARE = range(11)
SCRATCH = _SPARE + 3


class Autoregressions(NamedTuple):
    """k of them, each of r variables, with m = order r."""

    A: Floats  # (k, r, m)
    Q: Floats  # (k, r, r)
    counts: Ints  # (k,): of the values after the first
    later: Floats  # (k, r + m, r + m): the sum over those of E(z z')
    first: Floats  # (k, m, m): the same of the first values, the latest first
    precision: Floats  # (k, r + m, r + m): W' Q^-1 W
    first_precision: Floats  # (k, m, m): G^-1
    work: Floats  # (SCRATCH, r + m, r + m)


@on_demand
def prepare(stack: Autoregressions, i: int) -> float:
    """Fill in the precisions of number i. Returns count log|Q| + log|G|, or NaN if it is not stationary."""
    A, Q, work = stack.A[i], stack.Q[i], stack.work
    (r, m), W, T, G = A.shape, work[_W], work[_T], work[_G]
    for a in range(r):
        for b in range(r + m):
            W[a, b] = -A[a, b - r] if b >= r else 1.0 if a == b else 0.0
    copy(work[_Q_INVERSE], Q, r, r)
    logdet = stack.counts[i] * invert(work[_Q_INVERSE], r)
    product(work[_ONE], work[_Q_INVERSE], W, r, r, r + m)
    for a in range(r + m):
        for b in range(r + m):
            stack.precision[i, a, b] = 0.0
            for k in range(r):
                stack.precision[i, a, b] += W[k, a] * work[_ONE, k, b]
    for a in range(m):
        for b in range(m):
            T[a, b] = A[a, b] if a < r else 1.0 if a == b + r else 0.0
            G[a, b] = Q[a, b] if a < r and b < r else 0.0
    if m:
        lyapunov(T, G, m, work[_SPARE:])
    copy(stack.first_precision[i], G, m, m)
    return logdet + invert(stack.first_precision[i], m)


@inline
def _expected(stack: Autoregressions, i: int) -> float:
    """Twice the expected log density. It prepares number i."""
    total, (r, m) = -prepare(stack, i), stack.A[i].shape
    for a in range(r + m):
        for b in range(r + m):
            total -= stack.precision[i, a, b] * stack.later[i, a, b]
            if a < m and b < m:
                total -= stack.first_precision[i, a, b] * stack.first[i, a, b]
    return total


@on_demand
def _first_slopes(stack: Autoregressions, i: int) -> None:
    """Those of the first values' density, once number i is prepared: 2 X T G in A, and X in Q.

    X = T' X T + (G^-1 first G^-1 - G^-1) / 2 is the adjoint of the equation for G.
    """
    (r, m), work, inverse = stack.A[i].shape, stack.work, stack.first_precision[i]
    X, one, other = work[_IN_Q], work[_ONE], work[_OTHER]
    if m == 0:
        X[0, 0] = 0.0
        return
    product(one, inverse, stack.first[i], m, m, m)
    product(X, one, inverse, m, m, m)
    for a in range(m):
        for b in range(m):
            X[a, b], other[a, b] = (X[a, b] - inverse[a, b]) / 2, work[_T, b, a]
    lyapunov(other, X, m, work[_SPARE:])
    product(one, X, work[_T], r, m, m)
    product(other, one, work[_G], r, m, m)
    for a in range(r):
        for b in range(m):
            work[_IN_A, a, b] = 2 * other[a, b]


@on_demand
def slopes(stack: Autoregressions, i: int, in_A: Floats, in_Q: Floats) -> None:
    """Of the expected log density of number i, into place i of arrays like A and Q."""
    (r, m), work = stack.A[i].shape, stack.work
    prepare(stack, i)
    _first_slopes(stack, i)
    scaled, cross, squares = work[_ONE], work[_OTHER], work[_SPARE]
    product(scaled, work[_Q_INVERSE], work[_W], r, r, r + m)
    product(cross, scaled, stack.later[i], r, r + m, r + m)
    product_transposed(squares, cross, scaled, r, r + m, r)
    for a in range(r):
        for b in range(m):
            in_A[i, a, b] = work[_IN_A, a, b] + cross[a, r + b]
        for b in range(r):
            in_Q[i, a, b] = work[_IN_Q, a, b] + (squares[a, b] - stack.counts[i] * work[_Q_INVERSE, a, b]) / 2


@inline
def _least_squares(stack: Autoregressions, i: int, free_A: Flags, free_Q: Flags, least: float) -> None:
    """The A and Q at which the slopes would be zero, if those of the first values' density stayed as they are."""
    A, Q, later, work = stack.A[i], stack.Q[i], stack.later[i], stack.work
    (r, m), W, cross, pull, change = A.shape, work[_W], work[_ONE], work[_OTHER], work[_SPARE, 0]
    product(cross, W, later, r, r + m, r + m)
    product(pull, Q, work[_IN_A], r, r, m)
    for a in range(r):
        for b in range(m):
            pull[a, b] += cross[a, r + b]
        solve_free(later, r, pull[a], free_A[a], change, work[_SPARE + 1])
        for b in range(m):
            A[a, b] += change[b]
            W[a, r + b] = -A[a, b]
    squares, order = work[_SPARE], m // r
    product(cross, W, later, r, r + m, r + m)
    product_transposed(squares, cross, W, r, r + m, r)
    product(cross, Q, work[_IN_Q], r, r, r)
    product(pull, cross, Q, r, r, r)
    for a in range(r):
        for b in range(a + 1):
            if free_Q[a, b]:
                value = (squares[a, b] + 2 * pull[a, b] + order * Q[a, b]) / (stack.counts[i] + order)
                Q[a, b] = Q[b, a] = max(value, least) if a == b else value


@on_demand
def improve(stack: Autoregressions, i: int, free_A: Flags, free_Q: Flags, least: float) -> None:
    """Move the free entries of A and Q of number i so that its expected log density is no lower.

    The step stands still only where the slopes are zero, and is halved if it goes too far. Variables whose shocks are
    correlated must have the same free entries in their rows of A. `least` bounds the variances.
    """
    A, Q, work = stack.A[i], stack.Q[i], stack.work
    (r, m), before = A.shape, _expected(stack, i)
    copy(work[_OLD_A], A, r, m)
    copy(work[_OLD_Q], Q, r, r)
    _first_slopes(stack, i)
    _least_squares(stack, i, free_A[i], free_Q[i], least)
    for _ in range(_HALVINGS):
        if _expected(stack, i) >= before - 1e-13 * math.fabs(before):
            return
        for a in range(r):
            for b in range(m):
                A[a, b] = (A[a, b] + work[_OLD_A, a, b]) / 2
            for b in range(r):
                Q[a, b] = (Q[a, b] + work[_OLD_Q, a, b]) / 2
    copy(A, work[_OLD_A], r, m)
    copy(Q, work[_OLD_Q], r, r)
