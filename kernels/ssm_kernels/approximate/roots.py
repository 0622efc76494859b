"""Orthogonal transformations, which change a root A but not the variance A A'."""

import math

from ssm_kernels.compile import Floats, inline

ROUNDING = 1e-14  # A standard deviation this small, beside the numbers that it came from, is their rounding error.


@inline
def length(A: Floats, i: int, first: int) -> float:
    """Of A[i, first:]."""
    squares = 0.0
    for j in range(first, A.shape[1]):
        squares += A[i, j] * A[i, j]
    return math.sqrt(squares)


@inline
def gather(A: Floats, i: int, column: int, rows: int, floor: float) -> bool:
    """Gather A[i, column:] into A[i, column] by a Householder reflection, and reflect the later of A's first `rows`
    rows with it. If its length is at most `floor` it is only set to zero, and the result is False."""
    size, width = length(A, i, column), A.shape[1]
    if size <= floor < math.inf:  # A variance that has overflowed must not pass for zero.
        for j in range(column, width):
            A[i, j] = 0.0
        return False
    sign = 1.0 if A[i, column] >= 0.0 else -1.0
    A[i, column] += sign * size  # The row is now the normal of the mirror.
    scale = 1.0 / (size * abs(A[i, column]))
    for k in range(i + 1, rows):
        along = 0.0
        for j in range(column, width):
            along += A[k, j] * A[i, j]
        along *= scale
        for j in range(column, width):
            A[k, j] -= along * A[i, j]
        A[k, column] *= -sign
    A[i, column] = size
    for j in range(column + 1, width):
        A[i, j] = 0.0
    return True


@inline
def take_root(A: Floats, top: int, left: int, rows: int, mean: Floats, root: Floats, exact: bool) -> None:
    """Make the m rows of A from `top` lower triangular, in the columns from `left`, and copy them to `root`, (m, m).

    A state that the earlier ones determine, but for rounding, gets no column of its own. So a singular variance too
    has one root, and the sigma points do not depend on rounding errors.

    exact : whether data without noise has taken the columns before `left`. All that it leaves may then be rounding.
    """
    m, column = len(mean), left
    for i in range(m):
        floor = ROUNDING * (abs(mean[i]) + length(A, top + i, 0 if exact else left))
        if gather(A, top + i, column, rows, floor):
            column += 1
    for i in range(m):
        for j in range(m):
            root[i, j] = A[top + i, left + j]


@inline
def set_identity(A: Floats, top: int, count: int) -> None:
    """These rows then follow the first `count` standard normals through the reflections."""
    for i in range(count):
        for j in range(A.shape[1]):
            A[top + i, j] = 1.0 if i == j else 0.0


@inline
def copy_rows(source: Floats, target: Floats) -> None:
    """As much of the top left corner of `source` as fills `target`."""
    for i in range(target.shape[0]):
        for j in range(target.shape[1]):
            target[i, j] = source[i, j]


@inline
def copy(source: Floats, target: Floats) -> None:
    for i in range(len(target)):
        target[i] = source[i]
