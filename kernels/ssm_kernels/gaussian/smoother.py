"""The backward recursions for r and N, and the smoothed state (Durbin and Koopman, sections 4.4, 6.4)."""

from typing import NamedTuple

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.gaussian.rows import (
    Sparse,
    add,
    congruence,
    copy,
    copy_rows,
    dot,
    entries,
    row_times,
    scale,
    sparse_row_times,
    sparse_times,
    subtract_outer,
)
from ssm_kernels.gaussian.types import Scratch, Trace
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES


class Cumulants(NamedTuple):
    """Output of the backward pass. Entry t of r, N and `extra` is their value before time t's data.

    N and `extra` are not written if they have length 0.
    """

    r: Floats  # (n + 1, m)
    N: Floats  # (n + 1, m, m), given delta
    extra: Floats  # (n + 1, m, 2 W): the columns S and Y
    u: Floats  # (n, p): the smoothing errors, E(eps | y) / h
    D: Floats  # (n, p): their variances
    shock: Floats  # (n + 1, r): the diagonal of R_{t-1}' N R_{t-1}


@inline
def absorb(r: Floats, u: Floats, Z: Sparse, t: int, i: int, K: Floats, spare: Floats) -> None:
    """With v / F in `u`: u = v / F - K' r, then r += z' u. Each column of r is a series of its own."""
    m, width = r.shape
    row_times(spare, K, r, m, width)
    add(u, -1.0, spare, width)
    value = at(Z.value, t)
    for entry in entries(Z, i):
        add(r[Z.column[entry]], value[entry], u, width)


@inline
def _correction(row: Floats, width: int) -> float:
    """2 S Y' for one row (r, S, Y): what not knowing delta takes off a variance given delta."""
    half = (width - LANES) // 2
    return 2.0 * dot(row[LANES:], row[LANES + half :], half)


@kernel
def run_smoother(
    first: int,
    errors: Floats,
    Z: Sparse,
    T_transposed: Sparse,
    R_transposed: Sparse,
    trace: Trace,
    r: Floats,
    N: Floats,
    scratch: Scratch,
    out: Cumulants,
) -> None:
    """Carry r and N from the end of `errors` back to time `first`. At each time r = T' r, N = T' N T, and
    for each observed value, last first,

        u = v / F - K' r     D = 1 / F + K' N K     r += z' u     N += z' D z - z' K' N - N K z

    errors : (times, p, 1), the innovations v; or (times, p, 8 + 2 W) while delta is apart from the state.
    r : (m, 8) or (m, 8 + 2 W), likewise. The two further blocks of columns S and Y follow the
        recursion of r, and N with delta unknown is N - S Y' - Y S'.
    """
    m, width = r.shape
    p, size = Z.start.size - 1, N.shape[1]
    u, spare, NK, z = scratch.rows[0], scratch.rows[1], scratch.rows[2], scratch.rows[3]
    for t in range(first + errors.shape[0] - 1, first - 1, -1):
        sparse_times(scratch.columns, T_transposed, t, r, width)
        copy_rows(r, scratch.columns, m, width)
        congruence(N, T_transposed, t, scratch.squares)
        for i in range(p - 1, -1, -1):
            precision, K = trace.precision[t, i], trace.gain[t, i]
            if precision == 0.0:
                continue
            if width == LANES:
                scale(u, 0.0, K, LANES)
                u[0] = precision * errors[t - first, i, 0]
            else:
                scale(u, precision, errors[t - first, i], width)
            absorb(r, u, Z, t, i, K, spare)
            row_times(NK, K, N, m, size)
            D = precision + dot(K, NK, size)
            out.u[t, i], out.D[t, i] = u[0], D - _correction(u, width)
            scale(z, 0.0, K, size)
            value = at(Z.value, t)
            for entry in entries(Z, i):
                z[Z.column[entry]] = value[entry]
            add(NK, -0.5 * D, z, size)
            subtract_outer(N, NK, z, m, size)
            for entry in entries(Z, i):
                add(N[Z.column[entry]], -value[entry], NK, size)
        for j in range(m):
            out.r[t, j] = r[j, 0]
        if out.N.shape[0]:
            copy_rows(out.N[t], N, m, m)
            if width > LANES:
                for j in range(m):
                    copy(out.extra[t, j], r[j][LANES:], width - LANES)
        if t > 0:
            value = at(R_transposed.value, t - 1)
            for j in range(out.shock.shape[1]):
                sparse_row_times(NK, R_transposed, t - 1, j, N, size)
                sparse_row_times(u, R_transposed, t - 1, j, r, width)
                variance = -_correction(u, width)
                for entry in entries(R_transposed, j):
                    variance += value[entry] * NK[R_transposed.column[entry]]
                out.shock[t, j] = variance


@kernel
def smooth_state(mean: Floats, cov: Floats, r: Floats, N: Floats, squares: Floats, rows: Floats) -> None:
    """Turn predicted moments into smoothed ones in place: a_t += P_t r_{t-1}, P_t -= P_t N_{t-1} P_t.

    mean, r : (n, m).  cov, N : (n, m, m).  squares : (2, M, M) and rows : (1, M) are scratch.
    """
    m, size = mean.shape[1], squares.shape[2]
    P, NP, row = squares[0], squares[1], rows[0]
    for t in range(mean.shape[0]):
        V = cov[t]
        copy_rows(P, V, m, m)
        row_times(row, r[t], P, m, size)
        for i in range(m):
            mean[t, i] += row[i]
            row_times(NP[i], N[t, i], P, m, size)
        for i in range(m):
            row_times(row, P[i], NP, m, size)
            for j in range(0, size, LANES):
                store(row, j, load(P[i], j) - load(row, j))
            copy(V[i], row, m)
