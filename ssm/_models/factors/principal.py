"""Principal components: starting values, and Bai and Ng's (2002) criteria for the number of factors."""

import numpy as np

from ssm._core.factors import Factors
from ssm._engines.factors.autoregressions import solve_free
from ssm._engines.factors.step import turned
from ssm._models.factors.layout import Layout
from ssm_kernels.compile import Floats

_EXACT = 200  # Times or series, up to which the whole eigenproblem is solved.
_FILLS, _FILLED = 200, 1e-7


def components(x: Floats, k: int) -> Floats:
    """The first k of complete data, (n, k), as orthonormal columns."""
    n, p = x.shape
    if min(n, p) > max(_EXACT, 2 * k):  # Subspace iteration, whose time is linear in both.
        basis = x @ np.random.default_rng(0).standard_normal((p, 2 * k + 10))
        for _ in range(12):
            basis = np.linalg.qr(x @ (x.T @ basis))[0]
        return basis @ components(basis.T @ x, k) if basis.shape[1] < min(n, p) else _exact(x, k)
    return _exact(x, k)


def _exact(x: Floats, k: int) -> Floats:
    if len(x) <= x.shape[1]:
        return np.asarray(np.linalg.eigh(x @ x.T)[1][:, : -k - 1 : -1])
    return np.asarray(np.linalg.qr(x @ np.linalg.eigh(x.T @ x)[1][:, : -k - 1 : -1])[0])


def unexplained(x: Floats, most: int) -> Floats:
    """The mean square of the observed values that 0, 1, ..., `most` components leave.

    Gaps are filled by the components, and those found again, until the fit settles (Stock and Watson 2002).
    """
    seen = ~np.isnan(x)
    filled = np.where(seen, x, 0.0)
    left = [float(np.mean(filled[seen] ** 2))]
    for k in range(1, most + 1):
        basis, square = components(filled, k), np.inf
        for _ in range(_FILLS):
            slopes = basis.T @ filled
            fitted, before = basis @ slopes, square
            filled, square = np.where(seen, x, fitted), float(np.mean((x - fitted)[seen] ** 2))
            if before - square < _FILLED:
                break
            basis = np.linalg.qr(filled @ slopes.T)[0]
        left.append(square)
    return np.array(left)


def criteria(left: Floats, n: int, p: int) -> Floats:
    """IC1, IC2 and IC3 as columns, from what `unexplained` gives."""
    size, least = n * p / (n + p), min(n, p)
    penalties = np.array([np.log(size) / size, np.log(least) / size, np.log(least) / least])
    return np.log(np.maximum(left, 1e-14))[:, None] + np.arange(len(left))[:, None] * penalties


def guesses(x: Floats, layout: Layout) -> list[Floats]:
    """At the path of the factors."""
    return [first_factors(x, layout, np.ones(x.shape[1]))]


def first_factors(x: Floats, layout: Layout, emphasis: Floats) -> Floats:
    """For each block, the components of what the blocks before it leave. `emphasis` weighs the series."""
    rest, paths = x.copy(), []
    for i in layout.slow:  # A value stands for every month of its quarter.
        for lag in range(1, layout.design.period):
            rest[:-lag, i] = np.where(np.isnan(x[lag:, i]), rest[:-lag, i], x[lag:, i])
    rest = np.where(np.isnan(rest), 0.0, rest) * emphasis
    for group in layout.groups:
        part = rest[:, group.series]
        paths.append(components(part, len(group.factors)))
        rest[:, group.series] = part - paths[-1] @ (paths[-1].T @ part)
    return np.column_stack(paths) * np.sqrt(len(x))


def start_from(x: Floats, f: Floats, layout: Layout) -> Factors:
    """Regressions of standardised data x on a guess f at the factors, and autoregressions of both."""
    (n, p), r, design, seen = x.shape, f.shape[1], layout.design, ~np.isnan(x)
    x, counts = np.where(seen, x, 0.0), seen.sum(axis=0)
    cross, squares = x.T @ f, (seen.T @ (f[:, :, None] * f[:, None]).reshape(n, -1)).reshape(p, r, r)
    summed = {i: np.column_stack([np.convolve(each, layout.weights[i])[:n] for each in f.T]) for i in layout.slow}
    for i, sums in summed.items():
        cross[i], squares[i] = x[:, i] @ sums, (sums.T * seen[:, i]) @ sums
    loadings = solve_free(squares + 1e-3 * np.eye(r), cross, layout.loads)
    errors = x - f @ loadings.T
    for i, sums in summed.items():
        errors[:, i] = x[:, i] - sums @ loadings[i]
    errors *= seen

    ar, variance = _yule_walker(errors.T[:, :, None] * np.sqrt(n / counts)[:, None, None], design.error_order, 0.05)
    A, roots = np.zeros(layout.linked.shape), np.zeros((r, r))
    for group in layout.groups:
        (own,), (Q,) = _yule_walker(f[None, :, group.factors], design.order, 1e-3)
        A[group.factors[:, None], np.flatnonzero(layout.linked[group.factors[0]])] = own
        roots[group.factors[:, None], group.factors] = np.linalg.cholesky(Q)
    variance = variance[:, 0, 0] / (layout.weights**2).sum(axis=1)
    return turned(Factors(np.zeros(p), loadings, A, ar[:, 0], variance, layout.weights), roots)


def _yule_walker(x: Floats, order: int, noise: float) -> tuple[Floats, Floats]:
    """A and Q of paths (k, n, r), as if white noise of this variance were added. They are always stationary."""
    k, n, r = x.shape
    lagged = np.zeros((k, n + order, order + 1, r))
    for lag in range(order + 1):
        lagged[:, lag : n + lag, lag] = x
    z = lagged.reshape(k, n + order, -1)
    S = z.mT @ z / n + noise * np.eye(z.shape[2])
    A = np.linalg.solve(S[:, r:, r:], S[:, r:, :r]).mT
    return A, S[:, :r, :r] - A @ S[:, r:, :r]
