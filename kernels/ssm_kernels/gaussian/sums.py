"""Variances of a few weighted sums of the states. Each costs m^2 a time, where the states' covariance costs m^3."""

from typing import NamedTuple

from numba import uint64

from ssm_kernels.compile import Floats, Ints, kernel
from ssm_kernels.gaussian.rows import Sparse, sparse_row_dot, sparse_times


class Pairs(NamedTuple):
    """The sums W alpha, and the c covariances among them that are wanted. The first q are their variances."""

    W: Sparse  # q rows
    left: Ints  # (c,)
    right: Ints  # (c,)


@kernel
def load_sums(first: int, W: Sparse, X: Floats, out: Floats) -> None:
    """out_t = W_t X_t from time `first` on, for X (b, m, width) and out (b, q, width)."""
    for slot in range(X.shape[0]):
        sparse_times(out[slot], W, first + slot, X[slot], X.shape[2])


@kernel
def sum_covariances(first: int, pairs: Pairs, V: Floats, G: Floats, out: Floats) -> None:
    """From time `first` on, G (b, q, M) gets W_t V_t, and out (b, c) the wanted entries of W_t V_t W_t'."""
    for slot in range(V.shape[0]):
        sparse_times(G[slot], pairs.W, first + slot, V[slot], V.shape[2])
        for c in range(out.shape[1]):
            out[slot, c] = sparse_row_dot(pairs.W, first + slot, pairs.left[c], G[slot, pairs.right[c]])


@kernel
def follow_copies(table: Floats, column: Ints, later: Ints, out: Floats) -> None:
    """Fill `out` (n + 1, s) back from its last row. Entry j is entry later[j] of the next row; or, if that is -1,
    entry column[j] of the same row of `table` (n, c), raised to 0 if rounding took it below."""
    for t in range(table.shape[0] - 1, -1, -1):
        for j in range(later.size):
            out[t, j] = out[t + 1, uint64(later[j])] if later[j] >= 0 else max(table[t, uint64(column[j])], 0.0)
