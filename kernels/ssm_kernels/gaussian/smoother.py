"""The backward recursions for r and N, and the smoothed state (Durbin and Koopman, sections 4.4, 6.4)."""

from typing import NamedTuple

from numba import int64

from ssm_kernels.compile import Flags, Floats, Ints, inline, kernel
from ssm_kernels.gaussian.convergence import CHANGING, STEADY, next_stage
from ssm_kernels.gaussian.rows import (
    Sparse,
    add,
    congruence,
    copy,
    copy_rows,
    dot,
    entries,
    fetch_earlier,
    row_times,
    scale,
    sparse_row_dot,
    sparse_row_times,
    sparse_times,
    subtract_outer,
    times,
)
from ssm_kernels.gaussian.types import Scratch, Trace
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES, splat

_LEEWAY = 100.0  # A T with large entries can take the error of P - P N P this far past its estimate.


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
    repeats: Flags  # (n,): whether N, like the filter's P, has converged, and is that of the next time
    largest: Floats  # (m,): the largest that each diagonal element of N has been


@inline
def has_gain(trace: Trace, t: int, i: int) -> bool:
    """Whether the filter updated on this value."""
    K = trace.gain[t, i]
    return trace.precision[t, i] != 0.0 or dot(K, K, K.size) > 0.0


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
def absorb_variance(
    N: Floats, Z: Sparse, t: int, i: int, K: Floats, precision: float, m: int, NK: Floats, z: Floats
) -> float:
    """N += z' D z - z' K' N - N K z. Returns D = 1 / F + K' N K. NK and z are scratch."""
    size, value = N.shape[1], at(Z.value, t)
    row_times(NK, K, N, m, size)
    D = precision + dot(K, NK, size)
    scale(z, 0.0, K, size)
    for entry in entries(Z, i):
        z[Z.column[entry]] = value[entry]
    add(NK, -0.5 * D, z, size)
    subtract_outer(N, NK, z, m, size)
    for entry in entries(Z, i):
        add(N[Z.column[entry]], -value[entry], NK, size)
    return D


@inline
def _correction(row: Floats, width: int) -> float:
    """2 S Y' for one row (r, S, Y): what not knowing delta takes off a variance given delta."""
    half = (width - LANES) // 2
    return 2.0 * dot(row[LANES:], row[LANES + half :], half)


@inline
def _record(out: Cumulants, t: int, r: Floats, N: Floats) -> None:
    m, width = r.shape
    for j in range(m):
        out.r[t, j] = r[j, 0]
    if out.N.shape[0]:
        fetch_earlier(out.N, t)
        copy_rows(out.N[t], N, m, m)
        if width > LANES:
            for j in range(m):
                copy(out.extra[t, j], r[j][LANES:], width - LANES)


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
    stage, steps = int64(CHANGING), int64(0)  # `steps` in a row have had the same recursion for N.
    for t in range(first + errors.shape[0] - 1, first - 1, -1):
        steps = steps + 1 if trace.repeats[t] and R_transposed.value.shape[0] == 1 else 0
        settled = stage == STEADY and steps > 0
        sparse_times(scratch.columns, T_transposed, t, r, width)
        copy_rows(r, scratch.columns, m, width)
        if not settled:
            congruence(N, T_transposed, t, scratch.squares)
        for i in range(p - 1, -1, -1):
            precision, K = trace.precision[t, i], trace.gain[t, i]
            if not has_gain(trace, t, i):
                continue
            if precision == 0.0:
                for j in range(0, width, LANES):
                    store(u, j, splat(0.0))
            elif width == LANES:
                store(u, 0, splat(precision * errors[t - first, i, 0]))
            else:
                scale(u, precision, errors[t - first, i], width)
            absorb(r, u, Z, t, i, K, spare)
            out.u[t, i] = u[0]
            if settled:
                out.D[t, i] = out.D[t + 1, i]
            else:
                out.D[t, i] = absorb_variance(N, Z, t, i, K, precision, m, NK, z) - _correction(u, width)
        _record(out, t, r, N)
        out.repeats[t] = settled
        for j in range(out.shock.shape[1] if t > 0 else 0):
            if settled:
                out.shock[t, j] = out.shock[t + 1, j]
                continue
            sparse_row_times(NK, R_transposed, t - 1, j, N, size)
            sparse_row_times(u, R_transposed, t - 1, j, r, width)
            out.shock[t, j] = sparse_row_dot(R_transposed, t - 1, j, NK) - _correction(u, width)
        if not settled:
            for j in range(m):
                out.largest[j] = max(out.largest[j], N[j, j])
            stage = next_stage(stage, steps, N, scratch.squares[2], m)


@kernel
def smooth_state(
    mean: Floats,
    cov: Floats,
    r: Floats,
    N: Floats,
    repeats: Flags,
    largest: Floats,
    cancellation: Floats,
    squares: Floats,
    rows: Floats,
) -> None:
    """Turn predicted moments into smoothed ones in place: a_t += P_t r_{t-1}, P_t -= P_t N_{t-1} P_t.

    mean, r : (n, m).  cov, N : (n, m, m).  repeats : (n,), whether P and N are those of the next time.
    cancellation : (n,), gets sum_j P_jj largest_j, which bounds how much cancels.
    squares : (3, M, M) and rows : (2, M) are scratch.
    """
    (n, m), size, bound = mean.shape, squares.shape[2], 0.0
    P, NP, V, row, a = squares[0], squares[1], squares[2], rows[0], rows[1]
    for t in range(n - 1, -1, -1):
        fetch_earlier(cov, t)
        if t == n - 1 or not repeats[t]:
            fetch_earlier(N, t)
            copy_rows(P, cov[t], m, m)
            bound = 0.0
            for j in range(m):
                bound += cov[t, j, j] * largest[j]
            times(NP, N[t, 0], P, m, m, False)
            times(V, cov[t, 0], NP, m, m, False)
            for i in range(m):
                for j in range(0, size, LANES):
                    store(V[i], j, load(P[i], j) - load(V[i], j))
                if V[i, i] < 0.0:
                    V[i, i] = 0.0
        cancellation[t] = bound
        copy_rows(cov[t], V, m, m)
        copy(a, mean[t], m)
        row_times(row, r[t], P, m, size)
        add(row, 1.0, a, size)
        copy(mean[t], row, m)


@inline
def _add_sandwich(out: Floats, J: Floats, V: Floats, half: Floats) -> None:
    """out += J V J'."""
    m = J.shape[0]
    for i in range(m):
        for j in range(m):
            half[j] = 0.0
            for s in range(m):
                half[j] += J[i, s] * V[s, j]
        for j in range(m):
            for s in range(m):
                out[i, j] += half[s] * J[j, s]


@kernel
def regress_backwards(
    when: Ints, slopes: Floats, rest: Floats, rounding: Floats, cov: Floats, errors: Floats, half: Floats
) -> None:
    """V_t = rest + J V_{t+1} J' at each of the increasing times `when`, last first, with J in `slopes`.

    The error of cov[t][i, j] is about rounding[t, i] rounding[t, j]. The same recursion carries the error of the
    new V, which replaces cov[t] only if that is smaller and the two agree.

    slopes, rest : (len(when), m, m).  rounding : (n, m).  cov : (n, m, m).  half : (m,), scratch.
    errors : (2, m, m), by the parity of t. It carries over between calls; -1 in `rounding` says that it holds.
    """
    n, m, _ = cov.shape
    for place in range(when.size - 1, -1, -1):
        t, J, V = when[place], slopes[place], rest[place]
        error, later, better = errors[t & 1], errors[1 - (t & 1)], True
        for i in range(m):
            for j in range(m):
                error[i, j] = 0.0
                if t + 1 < n and rounding[t + 1, 0] >= 0.0:
                    later[i, j] = rounding[t + 1, i] ** 2 if i == j else 0.0
        if t + 1 < n:
            _add_sandwich(V, J, cov[t + 1], half)
            _add_sandwich(error, J, later, half)
        for i in range(m):
            error[i, i] += 1e-16 * V[i, i]
            better &= error[i, i] <= rounding[t, i] ** 2
            for j in range(m):
                better &= abs(V[i, j] - cov[t, i, j]) <= _LEEWAY * rounding[t, i] * rounding[t, j]
        if better:
            copy_rows(cov[t], V, m, m)
            rounding[t, 0] = -1.0
