"""Linear algebra on padded rows, for matrices too small to repay a call to BLAS.

A padded matrix has rows whose length is a multiple of 8, with zeros in the padding. A padded square
matrix has that many rows too. `width` is how much of each row to use, a multiple of 8.
"""

from typing import NamedTuple

from ssm_kernels.compile import Floats, Ints, inline, kernel
from ssm_kernels.simd.memory import at, load, store, transpose_tile
from ssm_kernels.simd.vector import LANES, splat, total


class Sparse(NamedTuple):
    """A matrix by rows. Row i holds the entries start[i]:start[i + 1] of `column` and `value`."""

    start: Ints  # (rows + 1,)
    column: Ints  # (entries,), the same at all times
    value: Floats  # (1 or n, entries)


@kernel
def compress(dense: Floats, start: Ints, column: Ints, value: Floats) -> None:
    """Write `dense`, shape (times, rows, columns), as the three arrays of a `Sparse`."""
    times, rows, columns = dense.shape
    entries = start[0] = 0
    for i in range(rows):
        for j in range(columns):
            for t in range(times):
                if dense[t, i, j] != 0.0:
                    column[entries] = j
                    entries += 1
                    break
        start[i + 1] = entries
    for t in range(times):
        for i in range(rows):
            for entry in range(start[i], start[i + 1]):
                value[t, entry] = dense[t, i, column[entry]]


@inline
def entries(matrix: Sparse, i: int) -> range:
    return range(matrix.start[i], matrix.start[i + 1])


@inline
def whole(size: int) -> int:
    """`size` rounded up to whole vectors."""
    return (size + LANES - 1) & -LANES


@inline
def copy(target: Floats, source: Floats, size: int) -> None:
    """target[:size] = source[:size]. Neither needs padding."""
    if size < LANES:
        for j in range(LANES - 1):
            if j < size:
                target[j] = source[j]
    else:
        for j in range(0, size - LANES, LANES):
            store(target, j, load(source, j))
        store(target, size - LANES, load(source, size - LANES))


@inline
def copy_rows(target: Floats, source: Floats, rows: int, size: int) -> None:
    for i in range(rows):
        copy(target[i], source[i], size)


@inline
def scale(target: Floats, factor: float, source: Floats, width: int) -> None:
    """target = factor * source."""
    for j in range(0, width, LANES):
        store(target, j, factor * load(source, j))


@inline
def add(target: Floats, factor: float, source: Floats, width: int) -> None:
    """target += factor * source."""
    for j in range(0, width, LANES):
        store(target, j, load(target, j) + factor * load(source, j))


@inline
def dot(x: Floats, y: Floats, width: int) -> float:
    products = splat(0.0)
    for j in range(0, width, LANES):
        products += load(x, j) * load(y, j)
    return total(products)


@inline
def subtract_outer(target: Floats, x: Floats, y: Floats, rows: int, width: int) -> None:
    """target -= x y'."""
    for j in range(0, width, LANES):
        part = load(y, j)
        for i in range(rows):
            store(target[i], j, load(target[i], j) - x[i] * part)


@inline
def row_times(out: Floats, x: Floats, matrix: Floats, rows: int, width: int) -> None:
    """out = x' matrix."""
    for j in range(0, width, LANES):
        even, odd = splat(0.0), splat(0.0)  # Two sums, so that one need not wait for the other.
        for i in range(0, rows - 1, 2):
            even += x[i] * load(matrix[i], j)
            odd += x[i + 1] * load(matrix[i + 1], j)
        if rows & 1:
            even += x[rows - 1] * load(matrix[rows - 1], j)
        store(out, j, even + odd)


@inline
def sparse_row_times(out: Floats, left: Sparse, t: int, i: int, matrix: Floats, width: int) -> None:
    """out = left_t[i] matrix."""
    value = at(left.value, t)
    for j in range(0, width - LANES, 2 * LANES):
        low, high = splat(0.0), splat(0.0)
        for entry in entries(left, i):
            row = matrix[left.column[entry]]
            low += value[entry] * load(row, j)
            high += value[entry] * load(row, j + LANES)
        store(out, j, low)
        store(out, j + LANES, high)
    if width & LANES:
        rest = splat(0.0)
        for entry in entries(left, i):
            rest += value[entry] * load(matrix[left.column[entry]], width - LANES)
        store(out, width - LANES, rest)


@inline
def sparse_times(out: Floats, left: Sparse, t: int, matrix: Floats, width: int) -> None:
    """out = left_t matrix."""
    for i in range(left.start.size - 1):
        sparse_row_times(out[i], left, t, i, matrix, width)


@inline
def congruence(P: Floats, T: Sparse, t: int, scratch: Floats) -> None:
    """P = T_t P T_t', exactly symmetric. `scratch` holds two padded matrices like P.

    Rounding errors that are not symmetric would be carried along by T and never damped by the data.
    """
    m, width = T.start.size - 1, P.shape[1]
    TP, PT = scratch[0], scratch[1]
    sparse_times(TP, T, t, P, width)
    for i in range(0, width, LANES):
        for j in range(0, width, LANES):
            transpose_tile(TP, i, j, PT)
    for i in range(m):
        sparse_row_times(P[i], T, t, i, PT, whole(i + 1))
    for i in range(0, width, LANES):
        for j in range(0, i, LANES):
            transpose_tile(P, i, j, P)
        transpose_tile(P, i, i, PT)
        for row in range(i, min(i + LANES, m)):
            store(P[row], i, 0.5 * (load(P[row], i) + load(PT[row], i)))
