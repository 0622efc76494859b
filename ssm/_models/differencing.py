"""Which regressors differencing removes."""

from dataclasses import replace

import numpy as np

from ssm._inference.likelihood.maximise import Optimum
from ssm._models.polynomials import filtered, lag_polynomial
from ssm_kernels.compile import Flags, Floats

_LEFT = 2e-5  # Less than this share of a regressor is what rounding to a few decimals leaves of it.


def difference_polynomial(d: int, D: int, period: int) -> Floats:
    """(1 - L)^d (1 - L^period)^D."""
    differences = np.ones(1)
    for spacing in [1] * d + [period] * D:
        differences = np.convolve(differences, lag_polynomial([-1], spacing))
    return differences


def differenced_away(differences: Floats, X: Floats, observed: Flags, drift: bool = False) -> list[int]:
    """The columns of X that, with earlier ones, make at the observed times a series that the lag polynomial
    takes to zero, as (1 - L)^2 does a line and 1 - L^12 a yearly wave. With a `drift` to estimate, a series
    that it takes to a constant is lost too."""
    if drift and len(differences) > 1:
        differences = np.convolve(differences, [1, -1])
    lags, n = len(differences) - 1, len(observed)
    if not lags or not X.shape[1] or observed.sum() <= lags + X.shape[1]:
        return []
    if _clearly_kept(differences, X, observed):
        return []
    from scipy.linalg import orth

    removed = orth(_solutions(differences, n)[observed])
    X = X[observed]
    centred = X - X.mean(axis=0)
    remains = centred - removed @ (removed.T @ centred)
    kept: list[int] = []
    lost = []
    for j in range(X.shape[1]):
        size, rounding = np.linalg.norm(centred[:, j]), 1e-13 * np.linalg.norm(X[:, j])
        before, after = (_unexplained(columns[:, j], columns[:, kept]) for columns in (centred, remains))
        if size > rounding and before <= 1e-10 * size:
            continue  # Collinear with or without differencing, which the fit reports.
        if after > _LEFT * before + rounding:
            kept.append(j)
        elif X[:, j].any():
            lost.append(j)
    return lost


def stand_for_mean(differences: Floats, X: Floats, observed: Flags) -> bool:
    """Whether the lag polynomial takes some combination of the columns to a constant other than zero."""
    lost = differenced_away(np.convolve(differences, [1, -1]), X, observed)
    return bool(lost) and len(lost) > len(differenced_away(differences, X, observed))


def _clearly_kept(differences: Floats, X: Floats, observed: Flags) -> bool:
    """A quick look, which spares most fits the full one: no combination of the columns has small differences."""
    sizes = np.sqrt(np.square(X[observed]).sum(axis=0))
    if not sizes.all():
        return False
    complete = filtered(np.abs(differences), 1.0 * ~observed) == 0
    W = np.array([filtered(differences, x)[complete] for x in (X / sizes).T])
    return bool(np.linalg.eigvalsh(W @ W.T)[0] > (10 * _LEFT * np.abs(differences).sum()) ** 2)


def _solutions(differences: Floats, n: int) -> Floats:
    """A basis of the series that the polynomial takes to zero: its response to an impulse, at each delay."""
    from scipy.linalg import solve_banded, toeplitz

    lags = len(differences) - 1
    response = solve_banded((lags, 0), np.repeat(differences[:, None], n, axis=1), np.eye(1, n)[0])
    return toeplitz(response, np.zeros(lags))


def _unexplained(x: Floats, others: Floats) -> float:
    basis = np.linalg.qr(others)[0]
    return float(np.linalg.norm(x - basis @ (basis.T @ x)))


def with_flat(optimum: Optimum, names: list[str]) -> Optimum:
    """With parameters that were held counted as free, and as undetermined."""
    if not names:
        return optimum
    params, k, more = optimum.params, len(optimum.neighbours), len(names)
    return replace(
        optimum,
        free=[name for name in params if name in optimum.free or name in names],
        neighbours=[*optimum.neighbours, *((params, params | {name: params[name] + 1}) for name in names)],
        slopes=np.pad(optimum.slopes, (0, more)),
        inverse=np.pad(optimum.inverse, (0, more)),
        flat=np.hstack([np.pad(optimum.flat, ((0, more), (0, 0))), np.eye(k + more, more, -k)]),
    )
