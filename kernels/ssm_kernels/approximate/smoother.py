"""The smoother of Rauch, Tung and Striebel, on the standard normals behind each state.

The filter's reflections give those of one step as linear functions of those of the next, and of others that later data
says nothing about. Going backwards through them needs no inverse, so a singular variance is no special case.
"""

from ssm_kernels.approximate.roots import copy, copy_rows, gather, set_identity
from ssm_kernels.approximate.types import Record, Smoothed
from ssm_kernels.compile import Floats, inline, large_kernel


@inline
def _pull_back(G: Floats, mean: Floats, root: Floats, new_mean: Floats, A: Floats) -> None:
    """Of G (x, z), where x has m entries with this mean and lower triangular root, and z is standard normal.

    Its root is left in the top rows of A, lower triangular.
    """
    m, (rows, width) = len(mean), G.shape
    for i in range(rows):
        new_mean[i] = 0.0
        for j in range(m):
            new_mean[i] += G[i, j] * mean[j]
            total = 0.0
            for k in range(j, m):
                total += G[i, k] * root[k, j]
            A[i, j] = total
        for j in range(m, A.shape[1]):
            A[i, j] = G[i, j] if j < width else 0.0
    for i in range(rows):
        gather(A, i, i, rows, 0.0)


@large_kernel
def run_smoother(record: Record, first: int, stop: int, out: Smoothed, mean: Floats, A: Floats, B: Floats) -> None:
    """Fill these rows of `out`, the last first. Any later ones are filled already.

    Scratch: `mean` is (m + r,), A is as one of `record.moves`, and B as one of `record.turns`.
    """
    n, m = record.shifts.shape
    for t in range(stop - 1, first - 1, -1):
        if t == n - 1:
            set_identity(A, 0, len(mean))
            for i in range(len(mean)):
                mean[i] = 0.0
        else:
            _pull_back(record.moves[t + 1], out.u_mean[t + 1], out.u_root[t + 1], mean, A)
        copy(mean[m:], out.shock_mean[t])
        copy_rows(A[m:], out.shock_root[t])
        S = record.filtered_root[t]
        for i in range(m):
            out.state_mean[t, i] = record.filtered_mean[t, i]
            for j in range(m):
                out.state_mean[t, i] += S[i, j] * mean[j]
                total = 0.0
                for k in range(j, m):
                    total += S[i, k] * A[k, j]
                out.state_root[t, i, j] = total
        _pull_back(record.turns[t], mean[:m], A, out.u_mean[t], B)
        for i in range(m):
            out.u_mean[t, i] += record.shifts[t, i]
        copy_rows(B, out.u_root[t])
