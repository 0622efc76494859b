"""The smoother over a last stretch of times in which P changes by rank one: N and V then change by rank two.

Time t has prior P_t and n - t observations ahead. Time t + 1 would have as many with one more after the end,
which adds a term of rank one to its N. The two then differ in the prior alone, which is a second such term.
"""

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.gaussian.rows import add, add_square, combination, copy, copy_rows, dot, fetch_earlier, row_times
from ssm_kernels.gaussian.types import Trace
from ssm_kernels.simd.memory import load, store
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

    g starts as z' and follows r without its input; F belongs to the observation after the end. With P = P_{t+1},

        N += g g' / F     V -= P g g' P / F
        b = N w     nu = mu / (1 - mu w' b)     N += nu b b'     V -= nu (w - P b) (w - P b)'

    mean : (n, m) and cov : (n, m, m), predicted moments that become smoothed ones.
    all_r : (n + 1, m) and all_N : (n + 1, m, m) get r and N.  largest : (m,) gets the largest diagonal of N.
    squares : (4, M, M), with T and the P after the end.  rows : (6, M), with z.  The rest of both is zeros.
    """
    (n, m), size = mean.shape, rows.shape[1]
    T, P, N, V = squares[0], squares[1], squares[2], squares[3]
    z, r, g, b, x, spare = rows[0], rows[1], rows[2], rows[3], rows[4], rows[5]
    copy_rows(V, P, m, size)
    copy(g, z, size)
    row_times(x, z, P, m, size)
    precision, converged = 1.0 / (dot(z, x, size) + h), False
    for t in range(n - 1, first - 1, -1):
        fetch_earlier(cov, t)
        fetch_earlier(all_N, t)
        mu, w, K, changed = trace.mu[t], trace.w[t], trace.gain[t, 0], not converged
        if not converged:
            row_times(x, g, P, m, size)
            add_square(N, precision, g, spare, m)
            add_square(V, -precision, x, spare, m)
            _back(g, 0.0, T, z, K, spare, m)
            converged = t % LANES == 0 and _negligible(precision, g, N, m)
        if mu != 0.0:
            row_times(b, w, N, m, size)
            left, changed = 1.0 - mu * dot(w, b, size), True
            if not left > 0.5:
                return t + 1
            for j in range(0, size, LANES):
                store(x, j, load(w, j) - combination(b, P, m, j))
            add_square(N, mu / left, b, spare, m)
            add_square(V, -mu / left, x, spare, m)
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
