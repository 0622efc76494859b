"""Stationary variances of many small autoregressions."""

import math

from ssm_kernels.compile import Floats, inline, large_kernel

_DOUBLINGS = 40  # Enough for a root within 1e-10 of the unit circle.


@inline
def _product(out: Floats, left: Floats, right: Floats) -> None:
    m = out.shape[0]
    for i in range(m):
        for j in range(m):
            total = 0.0
            for k in range(m):
                total += left[i, k] * right[k, j]
            out[i, j] = total


@large_kernel
def lyapunov(T: Floats, X: Floats, work: Floats) -> None:
    """Replace each V in X by the solution of X = T X T' + V, or by NaN if T is not stable.

    T and X are (k, m, m), and `work` is (3, m, m). Each pass doubles the number of terms in the sum of T^j V T'^j.
    """
    m, power, half, square = T.shape[1], work[0], work[1], work[2]
    for each in range(T.shape[0]):
        V, largest = X[each], math.inf
        for i in range(m):
            for j in range(m):
                power[i, j] = T[each, i, j]
        for _ in range(_DOUBLINGS):
            _product(half, power, V)
            _product(square, power, power)
            for i in range(m):
                for j in range(i + 1):
                    for k in range(m):
                        V[i, j] += half[i, k] * power[j, k]
                    V[j, i] = V[i, j]
            largest = 0.0
            for i in range(m):
                for j in range(m):
                    power[i, j] = square[i, j]
                    largest = max(largest, abs(square[i, j]))
            if not 1e-10 < largest < 1e50:
                break
        if not largest <= 1e-10:
            for i in range(m):
                for j in range(m):
                    V[i, j] = math.nan
