"""The distribution of a factor model's unknowns u given the data y.

log p(y, u) is quadratic in u. In a plain window the shock of series i is its differenced value less b_i' (f_t, ...,
f_{t-q}), with b_i = (1, -ar_i) x loadings_i. So all the plain windows of one time collapse into the single matrix
sum_i b_i b_i' / variance_i, which changes only where a run of them begins or ends.
"""

import math

from ssm_kernels.compile import Floats, Ints, inline, kernel, large_kernel, on_demand
from ssm_kernels.factors.autoregressions import prepare
from ssm_kernels.factors.dense import fill
from ssm_kernels.factors.errors import add_densities, add_moments
from ssm_kernels.factors.sparse import invert, seek, solve
from ssm_kernels.factors.types import Gaps, Model, Solution
from ssm_kernels.simd.memory import load, load_rest
from ssm_kernels.simd.vector import LANES, splat, total


@inline
def _dot(x: Floats, y: Floats) -> float:
    products, whole = splat(0.0), x.size - x.size % LANES
    for t in range(0, whole, LANES):
        products += load(x, t) * load(y, t)
    return total(products + load_rest(x, whole) * load_rest(y, whole))


@inline
def _add(out: Floats, weight: float, x: Floats) -> None:
    for t in range(out.size):
        out[t] += weight * x[t]


@inline
def _add_matrix(out: Floats, weight: float, matrix: Floats, size: int) -> None:
    for a in range(size):
        for b in range(size):
            out[a, b] += weight * matrix[a, b]


@inline
def _differenced(out: Floats, e: Floats, ar: Floats, mask: Floats) -> None:
    """e_t - ar_1 e_{t-1} - ... where `mask` is 1, which it never is before the lags exist."""
    n = e.size
    for t in range(n):
        out[t] = e[t]
    for lag in range(1, ar.size + 1):
        _add(out[lag:n], -ar[lag - 1], e)
    for t in range(n):
        out[t] *= mask[t]


@inline
def _exchange(gaps: Gaps, r: int, t: int, lags: int, block: Floats, sparse: Floats, reading: bool) -> None:
    """Add to a matrix on the pattern a `block` for (f_t, ..., f_{t-lags+1}); or, if `reading`, copy that block out."""
    first, (start, row) = gaps.places.factors, gaps.pattern
    for lag in range(lags):
        for j in range(r):
            a, entry = lag * r + j, start[first[t - lag] + j]
            for later in range(lag, -1, -1):
                for k in range(j if later == lag else 0, r):
                    b, entry = later * r + k, seek(row, entry, first[t - later] + k)
                    if reading:
                        block[a, b] = block[b, a] = sparse[entry]
                    else:
                        sparse[entry] += block[a, b]


@on_demand
def _precision_of_factors(gaps: Gaps, model: Model, out: Solution) -> None:
    """What their own density and the plain windows give."""
    r, n, dynamics = model.loadings.shape[1], gaps.plain.shape[1], model.dynamics
    order, size = dynamics.A.shape[2] // r, model.noise.precision.shape[1] * r
    changes, block, lags = out.by_time[0], out.squares[0], out.by_time.shape[2] // r
    fill(changes, 0.0)
    _add_matrix(changes[order - 1], 1.0, dynamics.first_precision[0], order * r)
    _add_matrix(changes[order], -1.0, dynamics.first_precision[0], order * r)
    _add_matrix(changes[order], 1.0, dynamics.precision[0], (order + 1) * r)
    for c in range(gaps.runs.shape[0]):
        i = gaps.runs[c, 0]
        if c == 0 or i != gaps.runs[c - 1, 0]:
            K, loadings = model.noise.precision[i], model.loadings[i]
            for a in range(size):
                for b in range(size):
                    block[a, b] = K[a // r, b // r] * loadings[a % r] * loadings[b % r]
        _add_matrix(changes[gaps.runs[c, 1]], 1.0, block, size)
        _add_matrix(changes[gaps.runs[c, 2]], -1.0, block, size)
    for t in range(n):
        _exchange(gaps, r, t, min(lags, t + 1), changes[t], out.factor, False)
        _add_matrix(changes[t + 1], 1.0, changes[t], lags * r)


@on_demand
def _pull_of_plain_windows(gaps: Gaps, model: Model, out: Solution) -> None:
    """Their part of the precision matrix times the mean."""
    (p, r), n, ar = model.loadings.shape, gaps.plain.shape[1], model.noise.A
    shocks, pull = out.rows[0], out.rows[1]
    fill(out.path, 0.0)
    for i in range(p):
        _differenced(shocks, model.known[i], ar[i, 0], gaps.plain[i])
        for t in range(n):
            pull[t] = shocks[t]
        for lag in range(1, ar.shape[2] + 1):
            _add(pull[: n - lag], -ar[i, 0, lag - 1], shocks[lag:])
        for j in range(r):
            _add(out.path[j], model.loadings[i, j] / model.noise.Q[i, 0, 0], pull)
    for t in range(n):
        for j in range(r):
            out.mean[gaps.places.factors[t] + j] += out.path[j, t]


@on_demand
def _paths(gaps: Gaps, model: Model, out: Solution) -> None:
    """Those of the factors and the errors, from the mean of the unknowns."""
    (p, r), n, places, common = model.loadings.shape, gaps.plain.shape[1], gaps.places, out.rows[0]
    for t in range(n):
        for j in range(r):
            out.path[j, t] = out.mean[places.factors[t] + j]
    for i in range(p):
        e, w, place, middle = out.errors[i], places.weights[i], places.errors[i], places.lags[i] // 2
        fill(common, 0.0)
        for j in range(r):
            _add(common[:n], model.loadings[i, j], out.path[j])
        for t in range(n):
            e[t] = model.known[i, t] - common[t]
        for t in range(n if out.mean.size > n * r else 0):
            if place[t] >= 0:
                e[t] = out.mean[place[t]]
        for t in range(places.lags[i] - 1 - middle, n - middle if middle else 0):
            for lag in range(places.lags[i] if place[t] < 0 else 0):
                if lag != middle:
                    e[t] -= w[lag] / w[middle] * (common[t + middle - lag] + e[t + middle - lag])


@on_demand
def _squares(gaps: Gaps, model: Model, out: Solution) -> float:
    """Minus twice the exponent of p(y, u) at the mean of u. As a sum of squared shocks, it loses no digits."""
    (p, r), n, A, path = model.loadings.shape, gaps.plain.shape[1], model.dynamics.A[0], out.path
    order, q, shocks, squares = A.shape[1] // r, model.noise.A.shape[2], out.rows[0], 0.0
    for a in range(order * r):
        for b in range(order * r):
            form = model.dynamics.first_precision[0, a, b]
            squares += path[a % r, order - 1 - a // r] * form * path[b % r, order - 1 - b // r]
    for j in range(r):
        moves = shocks[: n - order]
        fill(moves, 0.0)
        _add(moves, 1.0, path[j, order:])
        for a in range(order * r):
            _add(moves, -A[j, a], path[a % r, order - 1 - a // r :])
        squares += _dot(moves, moves)
    for i in range(p):
        e = out.errors[i]
        _differenced(shocks, e, model.noise.A[i, 0], gaps.later[i])
        squares += _dot(shocks[:n], shocks[:n]) / model.noise.Q[i, 0, 0]
        for a in range(q):
            for b in range(q):
                squares += e[gaps.first[i, 1] - a] * model.noise.first_precision[i, a, b] * e[gaps.first[i, 1] - b]
    return squares


@kernel
def find_mean(gaps: Gaps, model: Model, out: Solution) -> float:
    """Fill in `factor`, `mean`, `path` and `errors`.

    Returns log p(y) = log p(y, u) - log p(u | y) at that mean, without its constant; NaN if there is none.
    """
    logdet = prepare(model.dynamics, 0)
    for i in range(model.loadings.shape[0]):
        logdet += prepare(model.noise, i)
    if not math.isfinite(logdet):
        return math.nan
    fill(out.factor, 0.0)
    fill(out.mean, 0.0)
    _precision_of_factors(gaps, model, out)
    _pull_of_plain_windows(gaps, model, out)
    if gaps.first.size:
        add_densities(gaps.first, gaps, model, model.noise.first_precision, out)
    if gaps.others.size:
        add_densities(gaps.others, gaps, model, model.noise.precision, out)
    logdet += solve(gaps.pattern, out.factor, out.mean)
    _paths(gaps, model, out)
    return -(logdet + _squares(gaps, model, out)) / 2


@on_demand
def _moments_of_factors(gaps: Gaps, model: Model, out: Solution) -> None:
    """Leave in `by_time` the sums, over earlier times, of Var(z) and of E(z z'), for z = (f_t, f_{t-1}, ...)."""
    (r, n), dynamics, lags = out.path.shape, model.dynamics, out.by_time.shape[2] // out.path.shape[0]
    covs, products, z, m = out.by_time[0], out.by_time[1], out.rows[0], dynamics.A.shape[2]
    fill(out.by_time, 0.0)
    for t in range(n):
        reach = min(lags, t + 1)
        _exchange(gaps, r, t, reach, covs[t + 1], out.cov, True)
        for lag in range(reach):
            for j in range(r):
                z[lag * r + j] = out.path[j, t - lag]
        for a in range(reach * r):
            for b in range(reach * r):
                products[t + 1, a, b] = products[t, a, b] + covs[t + 1, a, b] + z[a] * z[b]
                covs[t + 1, a, b] += covs[t, a, b]
    for a in range(r + m):
        for b in range(r + m):
            dynamics.later[0, a, b] = products[n, a, b] - products[m // r, a, b]
            if a < m and b < m:
                dynamics.first[0, a, b] = products[m // r, a, b] - products[m // r - 1, a, b]


@inline
def _moments_of_series(gaps: Gaps, model: Model, out: Solution, i: int, cov: Floats, products: Floats) -> None:
    """Over its plain windows, given the sums of the factors' moments there.

    In those g_t = f_t, and e_t less its mean is -loadings' (f_t less its mean).
    """
    (r, n), lags, loadings = out.path.shape, model.noise.precision.shape[1], model.loadings[i]
    moments, e, q = out.later[i], out.errors[i], lags - 1
    masked = out.rows[0, : n - q]
    for lag in range(lags):
        a = lag * (r + 1)
        for t in range(n - q):
            masked[t] = gaps.plain[i, q + t] * e[q + t - lag]
        for other in range(lags):
            b = other * (r + 1)
            moments[a, b] = _dot(masked, e[q - other : n - other])
            for k in range(r):
                shared = 0.0
                for j in range(r):
                    shared += loadings[j] * cov[lag * r + j, other * r + k]
                    moments[a + 1 + j, b + 1 + k] = products[lag * r + j, other * r + k]
                moments[a, b] += shared * loadings[k]
                moments[a, b + 1 + k] = _dot(masked, out.path[k, q - other : n - other]) - shared
                moments[b + 1 + k, a] = moments[a, b + 1 + k]


@on_demand
def find_moments(gaps: Gaps, model: Model, out: Solution) -> None:
    """After `find_mean`, fill in `cov`, `later` and `first`, and the products of the factors' autoregression."""
    invert(gaps.pattern, out.factor, out.cov)
    _moments_of_factors(gaps, model, out)
    (p, r), c = model.loadings.shape, 0
    size = model.noise.precision.shape[1] * r
    for i in range(p):
        fill(out.squares, 0.0)
        while c < gaps.runs.shape[0] and gaps.runs[c, 0] == i:
            for kind in range(2):
                _add_matrix(out.squares[kind], -1.0, out.by_time[kind, gaps.runs[c, 1]], size)
                _add_matrix(out.squares[kind], 1.0, out.by_time[kind, gaps.runs[c, 2]], size)
            c += 1
        _moments_of_series(gaps, model, out, i, out.squares[0], out.squares[1])
    if gaps.first.size:
        fill(out.first, 0.0)
        add_moments(gaps.first, gaps, model, out, out.first)
    if gaps.others.size:
        add_moments(gaps.others, gaps, model, out, out.later)


@large_kernel
def find_cov(gaps: Gaps, solution: Solution) -> None:
    invert(gaps.pattern, solution.factor, solution.cov)


@large_kernel
def factor_covariances(gaps: Gaps, solution: Solution, times: Ints, out: Floats) -> None:
    """After `find_cov`, those of (f_t, f_{t-1}, ...) at these times, for as many lags as `out` has room for."""
    r = solution.path.shape[0]
    for c in range(times.size):
        _exchange(gaps, r, times[c], out.shape[1] // r, out[c], solution.cov, True)
