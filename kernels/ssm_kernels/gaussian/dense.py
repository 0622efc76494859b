"""The filter's two steps for many dense states, as products of matrices. Only the lower half of P is computed.

The products are our own, as BLAS is no quicker at these sizes, cannot skip the zeros, and wakes threads.
Both steps are for a state that is no longer diffuse, and values that all have noise.
"""

import math
from typing import NamedTuple

from numba import uint64

from ssm_kernels.compile import Floats, inline, large_kernel, on_demand
from ssm_kernels.gaussian.likelihood import multiply
from ssm_kernels.gaussian.rows import add, copy, dot, entries, row_times, scale
from ssm_kernels.gaussian.types import Belief, Form, Scratch, Steady, Trace
from ssm_kernels.simd.memory import at, load, opaque, store, transpose_tile
from ssm_kernels.simd.vector import LANES, splat

BATCH = 16  # Values that update P together.
_ROWS, _COLUMNS = 4, 2 * LANES  # Of a tile, which stays in registers.


class Dense(NamedTuple):
    """An array of length 0 says that its step is to go the general way."""

    transition: Floats  # (3, M, M): a constant T, its transpose, and a constant R Q R'
    below: int  # How many diagonals below the main one T has.
    batch: Floats  # (3, BATCH, M): scratch


@inline
def _tile(
    out: Floats, i: int, j: int, left: Floats, down: int, along: int, right: Floats, first: int, stop: int
) -> None:
    """Add to the tile of `out` at (i, j) that of left[:, first:stop] right[first:stop].

    `left` is the start of a matrix whose entry (i, s) is at i * down + s * along.
    """
    k = min(j + LANES, out.shape[1] - LANES)
    one, two, three, four = out[uint64(i)], out[uint64(i + 1)], out[uint64(i + 2)], out[uint64(i + 3)]
    a, b, c, d = load(one, j), load(one, k), load(two, j), load(two, k)
    e, f, g, h = load(three, j), load(three, k), load(four, j), load(four, k)
    s = first
    while s < stop:
        x, y, place = load(right[uint64(s)], j), load(right[uint64(s)], k), i * down + s * along
        p, q = left[uint64(place)], left[uint64(place + down)]
        u, v = left[uint64(place + 2 * down)], left[uint64(place + 3 * down)]
        a, b, c, d = a + p * x, b + p * y, c + q * x, d + q * y
        e, f, g, h = e + u * x, f + u * y, g + v * x, h + v * y
        s = opaque(s + 1)
    for row, low, high in (one, a, b), (two, c, d), (three, e, f), (four, g, h):
        store(row, j, low)
        store(row, k, high)


@inline
def _clear(row: Floats) -> None:
    for j in range(0, row.size, LANES):
        store(row, j, splat(0.0))


@inline
def _mirror(P: Floats) -> None:
    """Copy the lower half of P to the upper."""
    for i in range(0, P.shape[1], LANES):
        for j in range(0, i, LANES):
            transpose_tile(P, i, j, P)
        for row in range(i + 1, i + LANES):
            for column in range(i, row):
                P[uint64(column), uint64(row)] = P[uint64(row), uint64(column)]


@on_demand
@large_kernel
def predict_dense(c: Floats, dense: Dense, belief: Belief, scratch: Scratch) -> None:
    """a = c + T a and P = T W + R Q R', with W = P T'.

    If T is zero below its first subdiagonal, the lower half of P needs little more than the lower half of W. The two
    products then take m^3 / 3 and m^3 / 6 multiplications, in place of m^3 and m^3 / 2.
    """
    T, T_transposed, RQR = dense.transition[0], dense.transition[1], dense.transition[2]
    X, P, W, a, moved = belief.X, belief.P, scratch.squares[0], scratch.rows[0], scratch.rows[1]
    m, size = X.shape[0], P.shape[1]
    for i in range(m):
        a[i] = X[i, 0]
        _clear(W[i])
    row_times(moved, a, T_transposed, m, size)
    for j in range(0, size, _COLUMNS):  # Column by column, so that these columns of T' stay in the nearest cache.
        first = max(j - dense.below, 0)
        for i in range(first & -_ROWS, m, _ROWS):
            _tile(W, i, j, P[0], size, 1, T_transposed, first, m)
    for i in range(m):
        X[i, 0] = c[i] + moved[i]
        copy(P[i], RQR[i], (i | (LANES - 1)) + 1)
    for j in range(0, size, _COLUMNS):
        for i in range(j, m, _ROWS):
            _tile(P, i, j, T[0], size, 1, W, max(i - dense.below, 0), m)
    _mirror(P)


@inline
def _gather(y: Floats, Z_t: Floats, form: Form, first: int, Z: Floats, M: Floats) -> tuple[int, int]:
    """Write to Z the loadings of the next observed values from series `first` on, and clear as many rows of M.

    Returns how many there are, and the series after them.
    """
    count, i = 0, first
    while i < y.size and count < BATCH:
        if not math.isnan(y[i]):
            _clear(Z[count])
            _clear(M[count])
            for entry in entries(form.Z, i):
                Z[count, form.Z.column[entry]] = Z_t[entry]
            count += 1
        i += 1
    return count, i


@on_demand
@large_kernel
def update_dense(
    t: int, y: Floats, form: Form, dense: Dense, belief: Belief, scratch: Scratch, steady: Steady, trace: Trace
) -> tuple[float, float, int]:
    """The updates of `run_filter` for the values of time t, but P changes only once for a batch of them:

        M_i = P z_i' - sum_{j < i} M_j K_j' z_i'     F_i = z_i M_i + h_i     K_i = M_i / F_i     P -= sum_i K_i M_i'

    Returns the sum of log F, the sum of v^2 / F, and the number of values.
    """
    X, P, a = belief.X, belief.P, scratch.rows[0]
    Z, M, minus_K = dense.batch[0], dense.batch[1], dense.batch[2]
    m, size, d, h = X.shape[0], P.shape[1], at(form.d, t), at(form.h, t)
    _clear(a[:size])
    for j in range(m):
        a[j] = X[j, 0]
    product, logs, squares, terms, first = 1.0, 0.0, 0.0, 0, 0
    while True:
        count, stop = _gather(y[t], at(form.Z.value, t), form, first, Z, M)
        if count == 0:
            break
        for j in range(0, size, _COLUMNS):
            for row in range(0, count, _ROWS):
                _tile(M, row, j, Z[0], size, 1, P, 0, m)
        row = 0
        for i in range(first, stop):
            if math.isnan(y[t, i]):
                continue
            for earlier in range(row):
                add(M[row], dot(minus_K[earlier], Z[row], size), M[earlier], size)
            F, v = max(dot(Z[row], M[row], size), 0.0) + h[i], y[t, i] - d[i] - dot(Z[row], a, size)
            scale(steady.gain[i], 1.0 / F, M[row], size)
            scale(minus_K[row], -1.0, steady.gain[i], size)
            add(a, v, steady.gain[i], size)
            product, logs = multiply(product, logs, F)
            squares, steady.F[i], row = squares + v * v / F, F, row + 1
            if trace.gain.shape[0]:
                copy(trace.gain[t, i], steady.gain[i], size)
                trace.precision[t, i] = 1.0 / F
            if trace.innovation.shape[0]:
                trace.innovation[t, i], trace.variance[t, i] = v, F
        for j in range(0, size, _COLUMNS):
            for i in range(j, m, _ROWS):
                _tile(P, i, j, minus_K[0], 1, size, M, 0, count)
        _mirror(P)
        terms, first = terms + count, stop
    for j in range(m):
        X[j, 0] = a[j]
    return logs + math.log(product), squares, terms
