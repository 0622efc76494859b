"""Principal components, and Bai and Ng's (2002) criteria for the number of factors."""

import numpy as np

from ssm_kernels.compile import Floats

_EXACT = 200  # Times or series, up to which the whole eigenproblem is solved.
_FILLS, _FILLED = 200, 1e-7


def components(x: Floats, k: int) -> Floats:
    """The first k of complete data, (n, k), as orthonormal columns."""
    n, p = x.shape
    if min(n, p) > max(_EXACT, 2 * k + 10):  # Subspace iteration, whose time is linear in both.
        basis = x @ np.random.default_rng(0).standard_normal((p, 2 * k + 10))
        for _ in range(12):
            basis = np.linalg.qr(x @ (x.T @ basis))[0]
        return basis @ _exact(basis.T @ x, k)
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
