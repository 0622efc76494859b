"""L D L' factors of covariance matrices that may be singular, and what is built on them."""

import math

from ssm_kernels.compile import Floats, Ints, inline, kernel
from ssm_kernels.simd.memory import at

_CANCELLED = 1e-12  # A difference this small beside its terms is rounding error.
_MAGNIFIED = 4e-15  # The rounding error of an earlier row, which a large entry of L passes on.
_PIVOT = 1e-3  # A row waits while the share of its variance that is left is this far below another's.


@inline
def _row(order: Ints | None, step: int) -> int:
    if order is None:
        return step
    return order[step]


@inline
def _pivot(S: Floats, D: Floats, order: Ints, step: int) -> None:
    """Bring forward a better row than one that earlier rows all but determine; it would make L huge."""
    best, share, own = step, 0.0, 0.0
    for later in range(step, D.size):
        i = order[later]
        left = D[i] / S[i, i] if D[i] > 0.0 else 0.0
        own = left if later == step else own
        if left > share:
            best, share = later, left
    if 0.0 < own < _PIVOT * share:
        order[step], order[best] = order[best], order[step]


@inline
def _factor(S: Floats, present: Floats, L: Floats, D: Floats, order: Ints | None) -> None:
    """S = (I + L) D (I + L)', over the rows where `present` is not NaN. L is triangular in `order`."""
    for i in range(D.size):
        D[i] = 0.0 if math.isnan(present[i]) else S[i, i]
        if order is not None:
            order[i] = i
    for step in range(D.size):
        if order is not None:
            _pivot(S, D, order, step)
        j = _row(order, step)
        rounding = _CANCELLED * S[j, j]
        if order is not None:
            for earlier in range(step):
                rounding += _MAGNIFIED * L[j, order[earlier]] ** 2 * S[order[earlier], order[earlier]]
        D[j] = D[j] if D[j] > rounding else 0.0
        for later in range(step + 1, D.size):
            i = _row(order, later)
            L[i, j] = 0.0
            if D[j] > 0.0 and not math.isnan(present[i]):
                shared = S[i, j]
                for earlier in range(step):
                    k = _row(order, earlier)
                    shared -= L[i, k] * D[k] * L[j, k]
                L[i, j] = shared / D[j]
                D[i] -= L[i, j] * shared


@kernel
def square_roots(S: Floats, out: Floats, D: Floats) -> None:
    """Lower triangular out_t, given as zeros, with out_t out_t' = S_t. Shapes (n, k, k); D is scratch (k,).

    Without pivoting the root is a smooth function of S, as common random numbers require.
    """
    for t in range(S.shape[0]):
        _factor(S[t], S[t, 0], out[t], D, None)
        for j in range(D.size):
            out[t, j, j] = 1.0
            for i in range(j, D.size):
                out[t, i, j] *= math.sqrt(D[j])


@inline
def _solve(S: Floats, L: Floats, D: Floats, order: Ints, X: Floats, present: Floats, rounding: Floats) -> None:
    """X = (I + L)^-1 X, so that a series that repeats others becomes exactly zero. `rounding` is a row of scratch."""
    rows, columns = X.shape
    for step in range(rows):
        i = order[step]
        if math.isnan(present[i]):
            continue
        for column in range(columns):
            rounding[column] = _CANCELLED * abs(X[i, column])
        for earlier in range(step):
            j = order[earlier]
            weight, doubt = L[i, j], _CANCELLED
            if weight != 0.0:
                if D[i] == 0.0:  # A column of L is only as accurate as its pivot.
                    doubt += _MAGNIFIED * S[j, j] / D[j]
                for column in range(columns):
                    term = weight * X[j, column]
                    X[i, column] -= term
                    rounding[column] += doubt * abs(term)
        for column in range(columns):
            if not abs(X[i, column]) > rounding[column]:
                X[i, column] = 0.0


@kernel
def decorrelate(y: Floats, H: Floats, Z: Floats, h: Floats, L: Floats, order: Ints, row: Floats) -> None:
    """Multiply the observation equation in place by (I + L_t)^-1, where H_t = (I + L_t) h_t (I + L_t)'
    over the observed series. The errors become independent, and the likelihood does not change.

    y : (n, p), less its intercept.  H : (1 or n, p, p).  L : (p, p), order : (p,) and row : (m,) are scratch.
    Z : (n, p, m) and h : (n, p); or length 1 if they are constant and no row of y is partly missing.
    """
    factored = -1
    for t in range(y.shape[0]):
        slot = t if Z.shape[0] > 1 else 0
        observed, stale = False, factored < 0 or H.shape[0] > 1
        for i in range(y.shape[1]):
            observed |= not math.isnan(y[t, i])
            stale |= math.isnan(y[t, i]) != math.isnan(y[factored, i])
        if not observed:
            continue
        if stale:
            _factor(at(H, t), y[t], L, h[slot], order)
        elif slot:
            for i in range(y.shape[1]):
                h[slot, i] = h[factored, i]
        if stale or slot:
            _solve(at(H, t), L, h[slot], order, Z[slot], y[t], row)
        _solve(at(H, t), L, h[slot], order, y[t, :, None], y[t], row)
        factored = t
