"""Regression coefficients by generalised least squares through the filter (Durbin and Koopman, 6.2.3)."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ssm._api.statespace import StateSpace, checked_system
from ssm._core.errors import InputError, UnidentifiedError
from ssm._core.results import Result
from ssm._engines.kalman import engine
from ssm._inference.blueprint import Inputs, regressors
from ssm_kernels.compile import Floats


@dataclass(frozen=True, repr=False, eq=False)
class GLSResult(Result):
    coefficients: dict[str, float]
    stderr: dict[str, float]
    cov: Floats
    loglik: float
    """With the coefficients at their estimates."""


def gls(system: StateSpace, y: Any, exog: Any) -> GLSResult:
    """Estimate beta in y_t = x_t' beta + e_t, where the one series e_t follows a Gaussian system.

    The filter whitens y and each regressor, and least squares does the rest. The estimates equal those
    of `Regression()`, which puts beta in the state.
    """
    matrices, data = checked_system(system)._gaussian("gls"), system._data(y)
    if data.values.shape[1] != 1:
        raise InputError(f"y has {data.values.shape[1]} series; expected one")
    X = regressors(exog, len(data.values), data.index)
    names, loglik = Inputs(exog=X).exog_names, engine.likelihood(matrices, data.values).value
    v, F = engine.innovations(matrices, data.values)
    used = ~np.isnan(v[:, 0])
    centred = matrices._replace(d=0 * matrices.d, c=0 * matrices.c, a1=0 * matrices.a1)
    columns = [engine.innovations(centred, x[:, None] + 0 * data.values)[0][used] for x in X.values.T]
    sd = np.sqrt(F[used])
    units = np.linalg.norm(X.values[used] / sd, axis=0) + 1e-300
    design = np.hstack(columns) / sd / units
    left, singular, right = np.linalg.svd(np.vstack([design, np.zeros((len(names), len(names)))]), full_matrices=False)
    if (lost := singular < 1e-11).any():
        listed = ", ".join(
            name for name, weight in zip(names, np.abs(right[lost]).max(axis=0), strict=True) if weight > 1e-6
        )
        raise UnidentifiedError(
            f"exog does not identify {listed}; expected no collinearity, among them or with a diffuse state"
        )
    explained, root = left[: len(design)].T @ (v[used] / sd)[:, 0], right.T / singular / units[:, None]
    estimates, errors = (
        dict(zip(names, x.tolist(), strict=True)) for x in (root @ explained, np.linalg.norm(root, axis=1))
    )
    return GLSResult(estimates, errors, root @ root.T, loglik + float(explained @ explained) / 2)
