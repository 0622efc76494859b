"""Smoothed means from the filter's gains alone, with no variance (Durbin and Koopman, section 4.6.2)."""

import math

from numba import uint64

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.gaussian.rows import Sparse, add, copy, dot, entries, row_times, sparse_row_dot
from ssm_kernels.gaussian.types import Form, Trace
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES


@inline
def _product(out: Floats, A: Sparse, transposed: Floats, t: int, x: Floats) -> None:
    """out = A_t x: in whole vectors if A' is given, padded, and entry by entry if that has length 0."""
    if transposed.shape[0]:
        row_times(out, x, transposed, A.start.size - 1, out.size)
    else:
        for j in range(A.start.size - 1):
            out[uint64(j)] = sparse_row_dot(A, t, j, x)


@inline
def _unpack(z: Floats, Z: Sparse, t: int, i: int) -> None:
    for entry in entries(Z, i):
        z[Z.column[entry]] = at(Z.value, t)[entry]


@kernel
def sum_innovations(
    first: int,
    stop: int,
    v: Floats,
    Z: Sparse,
    T_transposed: Sparse,
    T: Floats,
    trace: Trace,
    all_r: Floats,
    u: Floats,
    rows: Floats,
) -> None:
    """From time `stop` back to `first`: r = T' r, and for each value, last first, u = v / F - K' r and r += z' u.

    v, u : (n, p).  all_r : (n + 1, m), of which row `stop` is given.  T : (m or 0, M), if it is small and constant.
    rows : (p + 2, M), zeros.
    """
    m, p, size = all_r.shape[1], v.shape[1], rows.shape[1]
    r, moved = rows[p], rows[p + 1]
    copy(r, all_r[stop], m)
    for t in range(stop - 1, first - 1, -1):
        _product(moved, T_transposed, T, t, r)
        r, moved = moved, r
        for i in range(p - 1, -1, -1):
            if t == stop - 1 or Z.value.shape[0] > 1:
                _unpack(rows[i], Z, t, i)
            precision = trace.precision[t, i]
            error = (precision * v[t, i] if precision != 0.0 else 0.0) - dot(trace.gain[t, i], r, size)
            add(r, error, rows[i], size)
            u[t, i] = error
        copy(all_r[t], r, m)


@kernel
def smooth_means(
    first: int,
    y: Floats,
    form: Form,
    T_transposed: Floats,
    RQR: Floats,
    trace: Trace,
    all_r: Floats,
    u: Floats,
    mean: Floats,
    rows: Floats,
) -> None:
    """From row `first` of `mean` (n, m), the later ones: alpha_{t+1} = c + T alpha_t + R Q R' r_t.

    By itself that would let rounding errors grow as the powers of T. But y - d - z alpha = h u, so adding
    K (y - d - h u - z alpha) for each value adds nothing, and makes the errors fade as the filter's do.
    With u = 0 and one row of zeros for `all_r`, it takes a predicted mean to the filtered ones.

    T_transposed, RQR : (m or 0, M), if they are small and constant.  rows : (p + 4, M), zeros.
    """
    (n, m), p, size = mean.shape, y.shape[1], rows.shape[1]
    alpha, moved, shock, c = rows[p], rows[p + 1], rows[p + 2], rows[p + 3]
    copy(alpha, mean[first], m)
    for t in range(first, n):
        for i in range(p):
            if t == first or form.Z.value.shape[0] > 1:
                _unpack(rows[i], form.Z, t, i)
            signal = y[t, i] - at(form.d, t)[i] - at(form.h, t)[i] * u[t, i]
            if not math.isnan(signal):
                add(alpha, signal - dot(rows[i], alpha, size), trace.gain[t, i], size)
        copy(mean[t], alpha, m)
        if t == first or form.c.shape[0] > 1:
            copy(c, at(form.c, t), m)
        _product(shock, form.RQR, RQR, t, at(all_r, t + 1))
        _product(moved, form.T, T_transposed, t, alpha)
        for j in range(0, size, LANES):
            store(alpha, j, load(moved, j) + (load(shock, j) + load(c, j)))
