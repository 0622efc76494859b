"""The score of a factor model and its EM step, both from the expected log density of the data and the unknowns."""

import math

from ssm_kernels.compile import Floats, inline, large_kernel, on_demand
from ssm_kernels.factors.autoregressions import improve, slopes
from ssm_kernels.factors.dense import cholesky, fill, solve_free
from ssm_kernels.factors.posterior import find_mean, find_moments
from ssm_kernels.factors.types import Free, Gaps, Model, Slopes, Solution

LEAST_VARIANCE = 1e-8  # Of the error of a standardised series. Below it, the precision matrix loses too many digits.

_find_mean = on_demand(find_mean)


@inline
def _add_over_lags(out: Floats, K: Floats, moments: Floats, width: int) -> None:
    for k in range(K.shape[0]):
        for lag in range(K.shape[0]):
            for a in range(width):
                for b in range(width):
                    out[a, b] += K[k, lag] * moments[k * width + a, lag * width + b]


@inline
def _quadratic(model: Model, solution: Solution, i: int, out: Floats) -> None:
    """The S for which a change d in series i's loadings gives the expected log density -(1, -d) S (1, -d)' / 2."""
    width = model.loadings.shape[1] + 1
    fill(out, 0.0)
    _add_over_lags(out, model.noise.precision[i], solution.later[i], width)
    _add_over_lags(out, model.noise.first_precision[i], solution.first[i], width)


@inline
def _error_products(out: Floats, moments: Floats, change: Floats, r: int) -> None:
    """Those of e - change' g."""
    for k in range(out.shape[0]):
        for lag in range(out.shape[0]):
            out[k, lag] = 0.0
            for a in range(r + 1):
                for b in range(r + 1):
                    weight = (-change[a - 1] if a else 1.0) * (-change[b - 1] if b else 1.0)
                    out[k, lag] += weight * moments[k * (r + 1) + a, lag * (r + 1) + b]


@on_demand
def _score(model: Model, solution: Solution, out: Slopes) -> None:
    """By Fisher's identity, the slopes of the log-likelihood are those of the expected log density."""
    (p, r), S, no_change = model.loadings.shape, solution.squares[0], solution.rows[0]
    fill(no_change, 0.0)
    for i in range(p):
        _quadratic(model, solution, i, S)
        for j in range(r):
            out.loadings[i, j] = S[0, 1 + j]
        _error_products(model.noise.later[i], solution.later[i], no_change, r)
        _error_products(model.noise.first[i], solution.first[i], no_change, r)
        slopes(model.noise, i, out.ar, out.variance)
    slopes(model.dynamics, 0, out.A, out.Q)


@inline
def _times_root(matrix: Floats, first: int, C: Floats) -> None:
    """Multiply r columns, from `first` on, by the lower triangular C."""
    r = C.shape[0]
    for i in range(matrix.shape[0]):
        for j in range(r):
            total = 0.0
            for k in range(j, r):
                total += matrix[i, first + k] * C[k, j]
            matrix[i, first + j] = total


@inline
def _to_unit_shocks(model: Model) -> None:
    """The same model in terms of the factors C^-1 f, where Q = C C'."""
    A, C, r = model.dynamics.A[0], model.dynamics.Q[0], model.loadings.shape[1]
    cholesky(C, r)
    _times_root(model.loadings, 0, C)
    for first in range(0, A.shape[1], r):
        _times_root(A, first, C)
    for i in range(r):
        for b in range(A.shape[1]):
            for k in range(i):
                A[i, b] -= C[i, k] * A[k, b]
            A[i, b] /= C[i, i]
    fill(C, 0.0)
    for i in range(r):
        C[i, i] = 1.0


@on_demand
def _maximise(model: Model, solution: Solution, free: Free) -> None:
    """Raise the expected log density in the loadings, then in the errors' autoregressions, then in the factors'.

    Where Q is free it is estimated, and the factors are then scaled back to unit shocks. That is parameter expansion
    (Liu, Rubin and Wu 1998): without it, many series would hold the factors' scale almost still.
    """
    (p, r), S, change = model.loadings.shape, solution.squares[0], solution.rows[0]
    for i in range(p):
        _quadratic(model, solution, i, S)
        solve_free(S, 1, S[0, 1:], free.loadings[i], change, solution.squares[1])
        for j in range(r):
            model.loadings[i, j] += change[j]
        _error_products(model.noise.later[i], solution.later[i], change, r)
        _error_products(model.noise.first[i], solution.first[i], change, r)
        improve(model.noise, i, free.ar, free.variance, LEAST_VARIANCE)
    improve(model.dynamics, 0, free.A, free.Q, 0.0)
    _to_unit_shocks(model)


@large_kernel
def em_steps(gaps: Gaps, model: Model, solution: Solution, free: Free, score: Slopes, steps: int) -> float:
    """Take so many EM steps, in place. The log-likelihood, as `find_mean` gives it, and the score are those from which
    the last step is taken; with no steps, they are the model's own."""
    loglik = math.nan
    for step in range(max(steps, 1)):
        loglik = _find_mean(gaps, model, solution)
        if not math.isfinite(loglik):
            return math.nan
        find_moments(gaps, model, solution)
        if step >= steps - 1:
            _score(model, solution, score)
        if steps:
            _maximise(model, solution, free)
    return loglik
