"""Regression coefficients by generalised least squares through the filter (Durbin and Koopman, 6.2.3)."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ssm._core.errors import UnidentifiedError
from ssm._core.matrices import Matrices
from ssm._core.results import Result
from ssm._engines.kalman import engine
from ssm_kernels.compile import Floats


@dataclass(frozen=True, repr=False, eq=False)
class GLSResult(Result):
    coefficients: dict[str, float]
    stderr: dict[str, float]
    cov: Floats
    loglik: float
    """With the coefficients at their estimates."""


def least_squares(system: Matrices, y: Floats, X: Floats, names: Sequence[str]) -> GLSResult:
    """The filter whitens y, shape (n, 1), and each column of X, and least squares does the rest."""
    loglik, (v, F) = engine.likelihood(system, y).value, engine.innovations(system, y)
    used = ~np.isnan(v[:, 0])
    centred = system._replace(d=0 * system.d, c=0 * system.c, a1=0 * system.a1)
    columns = [engine.innovations(centred, x[:, None] + 0 * y)[0][used] for x in X.T]
    sd = np.sqrt(F[used])
    units = np.linalg.norm(X[used] / sd, axis=0) + 1e-300
    design = np.hstack(columns) / sd / units
    left, singular, right = np.linalg.svd(np.vstack([design, np.zeros((len(names), len(names)))]), full_matrices=False)
    if (lost := singular < 1e-11).any():
        listed = ", ".join(names[j] for j in np.flatnonzero(np.abs(right[lost]).max(axis=0) > 1e-6).tolist())
        raise UnidentifiedError(
            f"exog does not identify {listed}; expected no collinearity, among them or with a diffuse state"
        )
    explained, root = left[: len(design)].T @ (v[used] / sd)[:, 0], right.T / singular / units[:, None]
    estimates = dict(zip(names, (root @ explained).tolist(), strict=True))
    errors = dict(zip(names, np.linalg.norm(root, axis=1).tolist(), strict=True))
    return GLSResult(estimates, errors, root @ root.T, loglik + float(explained @ explained) / 2)
