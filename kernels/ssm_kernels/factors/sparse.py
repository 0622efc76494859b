"""L D L' factors of a sparse positive definite matrix, and the entries of its inverse on the same pattern.

Column j of the lower triangle is `row[start[j]:start[j + 1]]`, in rising order and so with the diagonal first. The
pattern includes all that elimination fills in. So if a column has the rows a < b, column a has the row b.
"""

import math
from typing import NamedTuple

from ssm_kernels.compile import Floats, Ints, inline, large_kernel, on_demand


class Pattern(NamedTuple):
    start: Ints  # (size + 1,)
    row: Ints  # (entries,)


@inline
def seek(row: Ints, entry: int, wanted: int) -> int:
    """The place of a row that the column is known to have, at or after `entry`."""
    while row[entry] != wanted:
        entry += 1
    return entry


@inline
def _include(row: Ints, first: int, stop: int, new: int) -> None:
    """Insert into the sorted row[first:stop]."""
    while stop > first and row[stop - 1] > new:
        row[stop] = row[stop - 1]
        stop -= 1
    row[stop] = new


@large_kernel
def fill_in(edges: Ints, members: Ints, least: Ints, order: Ints, start: Ints, row: Ints, work: Ints) -> bool:
    """The pattern of a sum of dense blocks. Returns whether `row` was long enough.

    Block c has the rows and columns members[edges[c]:edges[c + 1]], of which the first in order is least[c].
    `order` sorts the blocks by that. `work` is (3, size), and filled with -1.

    A column has the rows of the blocks that begin at it, and those of the columns whose second row it is.
    """
    seen, child, sibling = work[0], work[1], work[2]
    size, used, block = seen.size, 0, 0
    for j in range(size):
        if used + size - j > row.size:
            return False
        start[j], row[used], seen[j] = used, j, j
        used += 1
        earlier = child[j]
        while earlier >= 0:
            for i in row[start[earlier] + 1 : start[earlier + 1]]:
                if seen[i] != j:
                    _include(row, start[j], used, i)
                    seen[i], used = j, used + 1
            earlier = sibling[earlier]
        while block < order.size and least[order[block]] == j:
            for i in members[edges[order[block]] : edges[order[block] + 1]]:
                if seen[i] != j:
                    _include(row, start[j], used, i)
                    seen[i], used = j, used + 1
            block += 1
        if used > start[j] + 1:
            parent = row[start[j] + 1]
            sibling[j], child[parent] = child[parent], j
    start[size] = used
    return True


@on_demand
def solve(pattern: Pattern, value: Floats, x: Floats) -> float:
    """Replace the matrix by L below its diagonal and D on it, and x by the matrix's inverse times x.

    Returns the log-determinant, or NaN if the matrix is not positive definite.
    """
    (start, row), logdet = pattern, 0.0
    for j in range(x.size):
        pivot, stop = value[start[j]], start[j + 1]
        if not 0.0 < pivot < math.inf:
            return math.nan
        logdet += math.log(pivot)
        for a in range(start[j] + 1, stop):
            ratio, entry = value[a] / pivot, start[row[a]]
            for b in range(a, stop):
                entry = seek(row, entry, row[b])
                value[entry] -= ratio * value[b]
            value[a] = ratio
            x[row[a]] -= ratio * x[j]
    for j in range(x.size - 1, -1, -1):
        x[j] /= value[start[j]]
        for a in range(start[j] + 1, start[j + 1]):
            x[j] -= value[a] * x[row[a]]
    return logdet


@on_demand
def invert(pattern: Pattern, value: Floats, inverse: Floats) -> None:
    """The entries of V = (L D L')^-1 on the pattern, by V = D^-1 L^-1 + (I - L') V (Takahashi 1973)."""
    start, row = pattern
    for j in range(start.size - 2, -1, -1):
        stop, variance = start[j + 1], 1.0 / value[start[j]]
        for a in range(start[j] + 1, stop):
            inverse[a] = 0.0
        for a in range(start[j] + 1, stop):
            entry = start[row[a]]
            total = inverse[a] - inverse[entry] * value[a]
            for b in range(a + 1, stop):
                entry = seek(row, entry, row[b])
                total -= inverse[entry] * value[b]
                inverse[b] -= inverse[entry] * value[a]
            inverse[a] = total
            variance -= value[a] * total
        inverse[start[j]] = variance
