"""The smoother over a last stretch of times in which P changes by rank one: N and V then change by rank two.

Time t has prior P_t and n - t observations ahead. Time t + 1 would have as many with one more after the end,
which adds a term of rank one to its N. The two then differ in the prior alone, which is a second such term.
"""

from numba import uint64

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.gaussian.rows import (
    Sparse,
    add,
    add_square,
    combination,
    copy,
    copy_rows,
    dot,
    fetch_earlier,
    row_times,
    sparse_row_dot,
)
from ssm_kernels.gaussian.types import Trace
from ssm_kernels.simd.memory import load, opaque, store
from ssm_kernels.simd.vector import LANES

# Rounding errors add up here, and do not fade. So the general recursions take over where much cancels:
# where sum_j P_jj N_jj is above the first of these, or a V_jj / P_jj below the second.
_CANCELLATION, _SHRUNK = 300.0, 1e-3
_NEGLIGIBLE = 1e-17  # A term this small beside N no longer changes it.


@inline
def _back(x: Floats, scaled: float, T: Floats, z: Floats, K: Floats, spare: Floats, m: int) -> None:
    """x = z' scaled + L' x, where L = T (I - K z)."""
    row_times(spare, x, T, m, x.size)
    u = scaled - dot(K, spare, x.size)
    for j in range(0, x.size, LANES):
        store(x, j, load(spare, j) + u * load(z, j))


@inline
def _negligible(precision: float, g: Floats, N: Floats, m: int) -> bool:
    """Whether adding g g' / F no longer changes N."""
    small = True
    for j in range(m):
        small &= precision * g[j] * g[j] <= _NEGLIGIBLE * N[j, j]
    return small


@inline
def _accurate(P: Floats, N: Floats, V: Floats, largest: Floats) -> bool:
    cancellation, kept = 0.0, True
    for j in range(largest.size):
        largest[j] = max(largest[j], N[j, j])
        cancellation += P[j, j] * largest[j]
        kept &= V[j, j] >= _SHRUNK * P[j, j]
    return kept and cancellation <= _CANCELLATION


@inline
def _begin(h: float, squares: Floats, rows: Floats, m: int) -> float:
    """After the end, V = P and g = z'. Returns 1 / F of the observation that would come there."""
    P, V, z, g, x, size = squares[1], squares[3], rows[0], rows[2], rows[4], rows.shape[1]
    copy_rows(V, P, m, size)
    copy(g, z, size)
    row_times(x, z, P, m, size)
    return 1.0 / (dot(z, x, size) + h)


@inline
def _add_observation(t: int, precision: float, K: Floats, squares: Floats, rows: Floats, m: int) -> bool:
    """N += g g' / F and V -= P g g' P / F, and g goes back a step. Returns whether more such terms are negligible."""
    T, P, N, V = squares[0], squares[1], squares[2], squares[3]
    z, g, x, spare = rows[0], rows[2], rows[4], rows[5]
    row_times(x, g, P, m, x.size)
    add_square(N, precision, g, spare, m)
    add_square(V, -precision, x, spare, m)
    _back(g, 0.0, T, z, K, spare, m)
    return t % LANES == 0 and _negligible(precision, g, N, m)


@inline
def _change_prior(mu: float, w: Floats, squares: Floats, rows: Floats, m: int) -> bool:
    """With b = N w and nu = mu / (1 - mu w' b): N += nu b b' and V -= nu (w - P b) (w - P b)'.

    Returns False, with neither changed, if too much would cancel.
    """
    P, N, V, b, x, spare = squares[1], squares[2], squares[3], rows[3], rows[4], rows[5]
    row_times(b, w, N, m, b.size)
    left = 1.0 - mu * dot(w, b, b.size)
    if not left > 0.5:
        return False
    for j in range(0, x.size, LANES):
        store(x, j, load(w, j) - combination(b, P, m, j))
    add_square(N, mu / left, b, spare, m)
    add_square(V, -mu / left, x, spare, m)
    return True


@kernel
def smooth_chandrasekhar(
    first: int,
    h: float,
    trace: Trace,
    mean: Floats,
    cov: Floats,
    all_r: Floats,
    all_N: Floats,
    largest: Floats,
    squares: Floats,
    rows: Floats,
) -> int:
    """Smooth one series from the end back to time `first`, or while it is accurate. Returns the last time done.

    g starts as z' and follows r without its input. Each step adds the two terms, with P = P_{t+1}.

    mean : (n, m) and cov : (n, m, m), predicted moments that become smoothed ones.
    all_r : (n + 1, m) and all_N : (n + 1, m, m) get r and N.  largest : (m,) gets the largest diagonal of N.
    squares : (4, M, M), with T and the P after the end.  rows : (6, M), with z.  The rest of both is zeros.
    """
    (n, m), size = mean.shape, rows.shape[1]
    T, P, N, V = squares[0], squares[1], squares[2], squares[3]
    z, r, x, spare = rows[0], rows[1], rows[4], rows[5]
    precision, converged = _begin(h, squares, rows, m), False
    for t in range(n - 1, first - 1, -1):
        fetch_earlier(cov, t)
        fetch_earlier(all_N, t)
        mu, K = trace.mu[t], trace.gain[t, 0]
        changed = mu != 0.0 or not converged
        if not converged:
            converged = _add_observation(t, precision, K, squares, rows, m)
        if mu != 0.0:
            if not _change_prior(mu, trace.w[t], squares, rows, m):
                return t + 1
            copy_rows(P, cov[t], m, m)
        if changed and not _accurate(P, N, V, largest):
            return t + 1
        _back(r, trace.innovation[t, 0] * trace.precision[t, 0], T, z, K, spare, m)
        row_times(x, r, P, m, size)
        copy(spare, mean[t], m)
        add(x, 1.0, spare, size)
        copy(mean[t], x, m)
        copy(all_r[t], r, m)
        copy_rows(all_N[t], N, m, m)
        copy_rows(cov[t], V, m, m)
    return first


@inline
def _quadratics(out: Floats, W: Sparse, V: Floats) -> None:
    """out = the diagonal of W V W', for a constant W."""
    value = W.value[0]
    for i in range(out.size):
        entry, result = uint64(W.start[uint64(i)]), 0.0
        while entry != W.start[uint64(i + 1)]:  # Most rows are too short to repay an unrolled loop.
            result += value[entry] * sparse_row_dot(W, 0, i, V[W.column[entry]])
            entry = opaque(entry + uint64(1))
        out[uint64(i)] = result


@kernel
def variances_chandrasekhar(
    first: int,
    h: float,
    trace: Trace,
    W: Sparse,
    QR: Sparse,
    out: Floats,
    shock: Floats,
    last_N: Floats,
    largest: Floats,
    squares: Floats,
    rows: Floats,
) -> int:
    """As `smooth_chandrasekhar`, for variances alone. No P need have been kept, as P_t = P_{t+1} - mu w w'.

    out : (n, c), gets the diagonal of W V W', for a constant W.
    shock : (n + 1, r), gets the diagonal of Q R' N R Q.  last_N : (M, M), gets the N of the last time done.
    """
    n, m, size = out.shape[0], largest.size, rows.shape[1]
    P, N, V = squares[1], squares[2], squares[3]
    precision, converged, done = _begin(h, squares, rows, m), False, n
    for t in range(n - 1, first - 1, -1):
        mu = trace.mu[t]
        if converged and mu == 0.0 and done == t + 1:
            copy(out[t], out[t + 1], out.shape[1])
            copy(shock[t], shock[t + 1], shock.shape[1])
            done = t
            continue
        if not converged:
            converged = _add_observation(t, precision, trace.gain[t, 0], squares, rows, m)
        if mu != 0.0:
            if not _change_prior(mu, trace.w[t], squares, rows, m):
                return done
            add_square(P, -mu, trace.w[t], rows[5], m)
        if t % LANES == 0:  # Accuracy is lost slowly, so it is looked at now and then.
            if not _accurate(P, N, V, largest):
                return done
            copy_rows(last_N, N, m, size)
            done = t
        _quadratics(out[t], W, V)
        _quadratics(shock[t], QR, N)
    return done
