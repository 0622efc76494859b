"""The state given the path of the signal, by a square root Kalman filter: the part that all particles share."""

import math

from ssm_kernels.compile import Flags, Floats, inline, kernel
from ssm_kernels.gaussian.rows import Sparse, copy, sparse_row_dot
from ssm_kernels.simd.memory import at


@inline
def _gather(rows: Floats, values: Floats, pivot: int) -> None:
    """Rotate rows[pivot:] until a linear function of a row, now `values`, is zero for all but the first of them."""
    for k in range(pivot + 1, rows.shape[0]):
        if values[k] != 0.0:
            length = math.hypot(values[pivot], values[k])
            cos, sin = values[pivot] / length, values[k] / length
            values[pivot] = length
            for j in range(rows.shape[1]):
                upper, lower = rows[pivot, j], rows[k, j]
                rows[pivot, j], rows[k, j] = cos * upper + sin * lower, cos * lower - sin * upper


@kernel
def condition_on_signals(
    T: Sparse, S: Floats, Z: Sparse, observed: Flags, roots: Floats, gains: Floats, rows: Floats, values: Floats
) -> None:
    """If alpha_{t-1} is N(a, P) given the signals so far, then given the next signal too it is N(a', P'), with

        a' = c + T a + K N(0, I)        K K' + P' = T P T' + S S'        Z P' = 0

    A particle holds only a, and moves by K in place of S (Chen and Liu 2000). P = U'U is held as U, and is only ever
    rotated, so that it may be singular. A signal whose y is missing is left out.

    S : (1 or n, m, r).  roots : (n + 1, m, m), U before each time and after the last; the first is given.
    gains : (n, m, p), K, given as zeros.  Scratch: rows (m + r, m) and values (m + r,).
    """
    (n, p), m = observed.shape, roots.shape[1]
    for t in range(n):
        for j in range(m):
            for k in range(m):
                rows[k, j] = sparse_row_dot(T, t, j, roots[t, k])
            for k in range(S.shape[2]):
                rows[m + k, j] = at(S, t)[j, k]
        for i in range(p):
            if observed[t, i]:
                for k in range(rows.shape[0]):
                    values[k] = sparse_row_dot(Z, t, i, rows[k])
                _gather(rows, values, 0)
                for j in range(m):
                    gains[t, j, i], rows[0, j] = rows[0, j], 0.0
        for j in range(m):
            for k in range(j, rows.shape[0]):
                values[k] = rows[k, j]
            _gather(rows, values, j)
            copy(roots[t + 1, j], rows[j], m)
