"""Small dense algebra. A size says how much of an array's top left corner is the matrix."""

import math

from ssm_kernels.compile import Flags, Floats, inline, large_kernel, on_demand

_DOUBLINGS = 40  # Enough for a root within 1e-10 of the unit circle.


@inline
def copy(out: Floats, matrix: Floats, rows: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            out[i, j] = matrix[i, j]


@inline
def fill(out: Floats, value: float) -> None:
    """All of an array of any shape."""
    for i in range(out.size):
        out.flat[i] = value


@inline
def product(out: Floats, left: Floats, right: Floats, rows: int, inner: int, columns: int) -> None:
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(inner):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@inline
def product_transposed(out: Floats, left: Floats, right: Floats, rows: int, inner: int, columns: int) -> None:
    """out = left right'."""
    for i in range(rows):
        for j in range(columns):
            total = 0.0
            for k in range(inner):
                total += left[i, k] * right[j, k]
            out[i, j] = total


@inline
def invert(S: Floats, m: int) -> float:
    """In place, by Gauss and Jordan. Returns the log-determinant, or NaN unless S is positive definite."""
    logdet = 0.0
    for k in range(m):
        pivot = S[k, k]
        if not pivot > 0.0:
            return math.nan
        logdet, S[k, k] = logdet + math.log(pivot), 1.0
        for j in range(m):
            S[k, j] /= pivot
        for i in range(m):
            if i != k:
                ratio, S[i, k] = S[i, k], 0.0
                for j in range(m):
                    S[i, j] -= ratio * S[k, j]
    return logdet


@inline
def cholesky(S: Floats, m: int) -> None:
    """In place, the lower triangular root."""
    for j in range(m):
        for i in range(j, m):
            for k in range(j):
                S[i, j] -= S[i, k] * S[j, k]
        root = math.sqrt(S[j, j])
        for i in range(m):
            S[i, j] = S[i, j] / root if i >= j else 0.0


@inline
def solve_free(S: Floats, corner: int, slopes: Floats, free: Flags, out: Floats, work: Floats) -> None:
    """Newton's step in the `free` entries alone, for a quadratic whose curvature is -S[corner:, corner:]."""
    m = free.size
    for i in range(m):
        for j in range(m):
            work[i, j] = S[corner + i, corner + j] if free[i] and free[j] else 1.0 if i == j else 0.0
    solvable = not math.isnan(invert(work, m))
    for i in range(m):
        out[i] = 0.0
        for j in range(m):
            if solvable and free[i] and free[j]:
                out[i] += work[i, j] * slopes[j]


@on_demand
def lyapunov(T: Floats, X: Floats, m: int, work: Floats) -> None:
    """Replace V by the solution of X = T X T' + V, or by NaN if T is not stable. `work` has three matrices.

    Each pass doubles the number of terms in the sum of T^j V T'^j.
    """
    power, half, more, largest = work[0], work[1], work[2], 0.0
    copy(power, T, m, m)
    for _ in range(_DOUBLINGS):
        product(half, power, X, m, m, m)
        product_transposed(more, half, power, m, m, m)
        product(half, power, power, m, m, m)
        largest = 0.0
        for i in range(m):
            for j in range(m):
                X[i, j] += (more[i, j] + more[j, i]) / 2
                power[i, j], largest = half[i, j], max(largest, abs(half[i, j]))
        if not 1e-10 < largest < 1e50:
            break
    if not largest <= 1e-10:
        fill(X, math.nan)


@large_kernel
def stationary_variances(T: Floats, X: Floats, work: Floats) -> None:
    """`lyapunov` for stacks (k, m, m)."""
    for i in range(T.shape[0]):
        lyapunov(T[i], X[i], T.shape[1], work)
