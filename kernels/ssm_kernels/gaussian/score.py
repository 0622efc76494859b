"""The slope of the log-likelihood in the entries of a system's matrices, from one backward pass.

The slope is the mean, given y, of the slope of log p(y, alpha) (Durbin and Koopman, section 7.3.3). Written in the
smoother's u and r it needs no inverse of H or Q, which may therefore be singular. With alpha^ the smoothed state,

    d_t : u_t        H_t : (u_t u_t' - D_t) / 2              Z_t : u_t alpha^_t' - Cov(u_t, alpha_t)
    c_t : r_t        R_t Q_t R_t' : (r_t r_t' - N_t) / 2     T_t : r_t alpha^_t' - Cov(r_t, alpha_t)

Each matrix has a product of smoothed means, less a covariance that does not depend on the data.
"""

from typing import NamedTuple

from numba import int64

from ssm_kernels.compile import Floats, inline, large_kernel
from ssm_kernels.gaussian.convergence import CHANGING, STEADY, next_stage
from ssm_kernels.gaussian.rows import (
    Sparse,
    add,
    congruence,
    copy_rows,
    dot,
    entries,
    row_times,
    scale,
    sparse_times,
    subtract_outer,
)
from ssm_kernels.gaussian.smoother import absorb, absorb_variance
from ssm_kernels.gaussian.types import Trace
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES, splat


class Slope(NamedTuple):
    """The slope in some entries of one matrix."""

    total: Sparse  # Its values have a row for each time, or one row for the sum over times.
    covariance: Floats  # (entries,): scratch, for the term that is subtracted at the present time.


class Slopes(NamedTuple):
    """Output, given as zeros. H and RQR get twice their slopes, and H only on and above its diagonal."""

    Z: Slope
    T: Slope
    H: Slope
    RQR: Slope
    d: Floats  # (1 or n, p)
    c: Floats  # (1 or n, m)


class Work(NamedTuple):
    """Scratch. M and P are m and p padded to vectors, and W is the width of r."""

    u: Floats  # (p, W)
    columns: Floats  # (2, m, W)
    squares: Floats  # (4, M, M)
    cross: Floats  # (m, P): Cov(r, u_j) for the series j already passed; (0, P) if only D's diagonal is wanted
    rows: Floats  # (4, the largest of M, P and W)


@inline
def _product(x: Floats, y: Floats) -> float:
    """The product of two smoothed means, each a row (mean, S, Y), with what not knowing delta adds to it."""
    half = (x.size - LANES) // 2
    if half == 0:
        return x[0] * y[0]
    return x[0] * y[0] + dot(x[LANES:], y[LANES + half :], half) + dot(x[LANES + half :], y[LANES:], half)


@inline
def _accumulate(slope: Slope, t: int, left: Floats, right: Floats) -> None:
    """total_t += left right' - covariance."""
    total = at(slope.total.value, t)
    for i in range(left.shape[0]):
        for entry in entries(slope.total, i):
            total[entry] += _product(left[i], right[slope.total.column[entry]]) - slope.covariance[entry]


@inline
def _transition_covariances(
    t: int, T: Sparse, trace: Trace, predicted: Floats, N: Floats, out: Slopes, work: Work
) -> None:
    """Var(r_t) = N_t and Cov(r_t, alpha_t) = N_t T_t P_{t|t}. P_{t|t} is left in the last of the squares."""
    m, size = work.columns.shape[1], N.shape[1]
    P, TP, M = work.squares[3], work.squares[0], work.rows[0]
    for i in range(m):
        for entry in entries(out.RQR.total, i):
            out.RQR.covariance[entry] = N[i, out.RQR.total.column[entry]]
    if not predicted.shape[0]:
        return
    copy_rows(P, predicted[t], m, m)
    for i in range(trace.gain.shape[1]):
        if trace.precision[t, i] != 0.0:
            scale(M, 1.0 / trace.precision[t, i], trace.gain[t, i], size)
            subtract_outer(P, trace.gain[t, i], M, m, size)
    sparse_times(TP, T, t, P, size)
    for i in range(m):
        row_times(M, N[i], TP, m if out.T.total.start[i + 1] > out.T.total.start[i] else 0, size)
        for entry in entries(out.T.total, i):
            out.T.covariance[entry] = M[out.T.total.column[entry]]


@inline
def _observation_covariances(t: int, Z: Sparse, trace: Trace, N: Floats, out: Slopes, work: Work) -> None:
    """Take N, and P_{t|t} if Z is wanted, back through the values of time t, last first. For series i < j,

    Cov(u_i, alpha) = K_i' - K_i' N P     D_ij = -K_i' Cov(r, u_j)     Cov(r, u_i) = z_i' D_ii - N K_i

    where N and P are those after value i, and Cov(r, u_j) then follows the recursion of r.
    """
    m, size = work.columns.shape[1], N.shape[1]
    P, cross = work.squares[3], work.cross
    NK, z, D, spare = work.rows[0], work.rows[1], work.rows[2], work.rows[3]
    for j in range(cross.shape[0]):
        _clear(cross[j], cross.shape[1])
    for i in range(trace.gain.shape[1] - 1, -1, -1):
        precision, K = trace.precision[t, i], trace.gain[t, i]  # Both are zero for a missing value.
        if out.Z.covariance.size:
            row_times(NK, K, N, m, size)
            row_times(spare, NK, P, m, size)
            for entry in entries(out.Z.total, i):
                out.Z.covariance[entry] = K[out.Z.total.column[entry]] - spare[out.Z.total.column[entry]]
            scale(spare, -1.0 / precision if precision != 0.0 else 0.0, K, size)
            subtract_outer(P, K, spare, m, size)
        variance = absorb_variance(N, Z, t, i, K, precision, m, NK, z)
        if cross.shape[0]:
            _clear(D, cross.shape[1])
            absorb(cross, D, Z, t, i, K, spare)
            for j in range(m):
                cross[j, i] = 0.5 * variance * z[j] - NK[j]  # NK has had the other half taken off.
        D[i] = variance
        for entry in entries(out.H.total, i):
            out.H.covariance[entry] = D[out.H.total.column[entry]]


@inline
def _clear(row: Floats, width: int) -> None:
    for j in range(0, width, LANES):
        store(row, j, splat(0.0))


@inline
def _widen(row: Floats, factor: float, source: Floats) -> None:
    """row = factor * source, where `source` is as wide as `row`, or a single number."""
    if source.size == 1:
        store(row, 0, splat(factor * source[0]))
    else:
        for j in range(0, row.size, LANES):
            store(row, j, factor * load(source, j))


@large_kernel
def run_score(
    first: int,
    errors: Floats,
    means: Floats,
    predicted: Floats,
    Z: Sparse,
    T: Sparse,
    T_transposed: Sparse,
    trace: Trace,
    r: Floats,
    N: Floats,
    work: Work,
    out: Slopes,
) -> None:
    """Carry r and N back to time `first`, as `run_smoother` does, and add each time's terms to the slopes.

    errors : (times, p, 1), the innovations; or (times, p, W) while delta is apart from the state.
    means : (times, m, 1) or (times, m, W), the predicted means a_t, likewise.  r : (m, 8) or (m, W).
    predicted : (n, m, m), P_t. It and `means` have length 0 if no entry of Z or T is wanted.
    """
    (m, width), p = r.shape, errors.shape[1]
    u, later, state = work.u, work.columns[0], work.columns[1]
    stage, steps = int64(CHANGING), int64(0)  # `steps` in a row have had the same recursion for N.
    for t in range(first + errors.shape[0] - 1, first - 1, -1):
        steps = steps + 1 if trace.repeats[t] else 0
        if stage != STEADY or steps == 0:  # Otherwise the covariances are those of the time after.
            _transition_covariances(t, T, trace, predicted, N, out, work)
            congruence(N, T_transposed, t, work.squares)
            _observation_covariances(t, Z, trace, N, out, work)
            stage = next_stage(stage, steps, N, work.squares[2], m)

        copy_rows(later, r, m, width)
        sparse_times(r, T_transposed, t, later, width)
        for i in range(p - 1, -1, -1):
            if trace.precision[t, i] == 0.0:
                _clear(u[i], width)
            else:
                _widen(u[i], trace.precision[t, i], errors[t - first, i])
            absorb(r, u[i], Z, t, i, trace.gain[t, i], work.rows[0])
            at(out.d, t)[i] += u[i, 0]
        for j in range(m):
            at(out.c, t)[j] += later[j, 0]
        _accumulate(out.H, t, u, u)
        _accumulate(out.RQR, t, later, later)
        if predicted.shape[0]:
            for j in range(m):  # alpha^_t = a_t + P_t r_{t-1}
                _widen(state[j], 1.0, means[t - first, j])
                row_times(work.rows[0], predicted[t, j], r, m, width)
                add(state[j], 1.0, work.rows[0], width)
            _accumulate(out.Z, t, u, state)
            _accumulate(out.T, t, later, state)
