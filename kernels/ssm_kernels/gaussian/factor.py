"""L D L' factors of covariance matrices that may be singular, and what is built on them."""

import math

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.simd.memory import at

_CANCELLED = 1e-12  # A difference this small beside its terms is rounding error.


@inline
def _factor(S: Floats, present: Floats, L: Floats, D: Floats) -> None:
    """S = (I + L) D (I + L)', over the rows where `present` is not NaN."""
    for i in range(D.size):
        left = 0.0 if math.isnan(present[i]) else S[i, i]
        for j in range(i):
            L[i, j] = 0.0
            if D[j] > 0.0 and not math.isnan(present[i]):
                shared = S[i, j]
                for k in range(j):
                    shared -= L[i, k] * D[k] * L[j, k]
                L[i, j] = shared / D[j]
                left -= L[i, j] * shared
        D[i] = left if left > _CANCELLED * S[i, i] else 0.0


@kernel
def square_roots(S: Floats, out: Floats, D: Floats) -> None:
    """Lower triangular out_t, given as zeros, with out_t out_t' = S_t. Shapes (n, k, k); D is scratch (k,).

    Without pivoting the root is a smooth function of S, as common random numbers require.
    """
    for t in range(S.shape[0]):
        _factor(S[t], S[t, 0], out[t], D)
        for j in range(D.size):
            out[t, j, j] = 1.0
            for i in range(j, D.size):
                out[t, i, j] *= math.sqrt(D[j])


@inline
def _solve(L: Floats, x: Floats, present: Floats) -> None:
    """x = (I + L)^-1 x, so that a series that repeats others becomes exactly zero."""
    for i in range(x.size):
        if not math.isnan(present[i]):
            value, size = x[i], abs(x[i])
            for j in range(i):
                if L[i, j] != 0.0:
                    value -= L[i, j] * x[j]
                    size += abs(L[i, j] * x[j])
            x[i] = value if abs(value) > _CANCELLED * size else 0.0


@kernel
def decorrelate(y: Floats, H: Floats, Z: Floats, h: Floats, L: Floats) -> None:
    """Multiply the observation equation in place by (I + L_t)^-1, where H_t = (I + L_t) h_t (I + L_t)'
    over the observed series. The errors become independent, and the likelihood does not change.

    y : (n, p), less its intercept.  H : (1 or n, p, p).  L : (p, p), scratch.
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
            _factor(at(H, t), y[t], L, h[slot])
        elif slot:
            for i in range(y.shape[1]):
                h[slot, i] = h[factored, i]
        if stale or slot:
            for j in range(Z.shape[2]):
                _solve(L, Z[slot, :, j], y[t])
        _solve(L, y[t], y[t])
        factored = t
