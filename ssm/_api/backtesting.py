"""Evaluating one-step forecasts out of sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.fit import Fit
from ssm._api.model import Model
from ssm._core.checks import count, given
from ssm._core.errors import InputError
from ssm._core.estimate import Estimate, labelled
from ssm._core.observations import Observations
from ssm._core.results import Result
from ssm._core.systems import linear
from ssm._core.types import DataFrame, Seed, Table, Values
from ssm._engines.kalman import engine
from ssm._engines.kalman.outcome import Moments
from ssm._inference.blueprint import checked_data
from ssm._inference.fitted import fitted_of
from ssm._inference.likelihood.method import Asked, choose_method
from ssm_kernels.compile import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Result):
    """`bias`, `mae` and `rmse` are numbers; for several series, arrays with one entry a series."""

    forecast: Estimate
    """Each y_t after the training sample, given the data before t."""
    errors: Table
    """y less its forecast; NaN where y is missing."""
    bias: float | Floats
    mae: float | Floats
    rmse: float | Floats
    params: DataFrame
    """A DataFrame with one row a fit, labelled by the first time that it forecast."""


def backtest(
    model: Model,
    y: ArrayLike,
    exog: ArrayLike | None = None,
    *,
    train: int,
    refit: int | None = None,
    window: int | None = None,
    start: Values | Sequence[Values] | None = None,
    fixed: Values | None = None,
    method: str | None = None,
    draws: int | None = None,
    seed: Seed = None,
    covariance: str | None = None,
    **own: object,
) -> Backtest:
    """Fit the first `train` times, and forecast each later one from the data before it.

    refit : estimate the parameters again every this many steps. By default they are estimated once.
    window : each fit, and the forecasts from it, ignore all but this many times before the fit.
    start, fixed, method, draws, seed, covariance : go to `model.fit`, with any keywords of the model's `own`.
        With every parameter in `fixed`, nothing is estimated.
    """
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; expected a model, such as fit.model")
    options = given(start=start, fixed=fixed, method=method, draws=draws, seed=seed, covariance=covariance, **own)
    data, inputs = checked_data(y, exog)
    n, train = len(data.values), count("train", train)
    if train >= n or np.isnan(data.values[train:]).all(axis=0).any():
        raise InputError(f"train is {train}; expected it to leave some observed values of the {n} to forecast")
    origins = range(train, n, n if refit is None else count("refit", refit))
    window = n if window is None else count("window", window)
    pieces, estimates = [], []
    for origin in origins:
        # Old data is blanked rather than cut, so that whatever a model places by position stays in place.
        known = replace(data, values=np.where(np.arange(n)[:, None] < origin - window, np.nan, data.values))
        fit = model.fit(_head(known, origin), _head(inputs.exog, origin), **options)
        stop = min(origin + origins.step, n)
        if fit.system.family is None:
            pieces.append(_filtered(fit, _head(known, stop), _head(inputs.exog, stop), origin))
        else:
            pieces += [_stepped(fit, known, inputs.exog, t, options) for t in range(origin, stop)]
        estimates.append(fit.params)
    return _collect(data, origins, Moments(*map(np.concatenate, zip(*pieces, strict=True))), estimates)


def _head(data: Observations | None, stop: int) -> Any:
    if data is None:
        return None
    return Observations(data.values[:stop], None if data.index is None else data.index[:stop], data.names)


def _filtered(fit: Fit[Model], y: Observations, exog: Observations | None, origin: int) -> Moments:
    """One run of the Kalman filter gives all the forecasts until the next fit."""
    method = choose_method(fit.model._case(y, exog), fit.params, Asked(fit.method))
    return engine.filter_(linear(method.system(fit.params)).matrices, y.values, origin).response


def _stepped(fit: Fit[Model], y: Observations, exog: Observations | None, t: int, options: dict[str, Any]) -> Moments:
    if t > len(fitted_of(fit).method.data.values):
        held: dict[str, Any] = options | {"start": None, "fixed": fit.params}
        fit = fit.model.fit(_head(y, t), _head(exog, t), **held)
    index = None if y.index is None else y.index[t : t + 1]
    forecast = fit.forecast(1, None if exog is None else exog.values[t : t + 1], index=index).obs
    if forecast is None:
        raise InputError("the family cannot draw observations; expected CustomFamily(..., draw=)")
    return Moments(forecast.values, forecast.cov)


def _collect(data: Observations, origins: range, forecast: Moments, estimates: list[dict[str, float]]) -> Backtest:
    import pandas as pd

    index = None if data.index is None else data.index[origins.start :]
    errors = data.values[origins.start :] - forecast.mean
    scores = np.nanmean(errors, axis=0), np.nanmean(np.abs(errors), axis=0), np.sqrt(np.nanmean(errors**2, axis=0))
    bias, mae, rmse = (score.item() if len(score) == 1 else score for score in scores)
    params = pd.DataFrame(estimates, index=origins if index is None else index[:: origins.step])
    return Backtest(
        Estimate(*forecast, index, data.names), labelled(errors, index, data.names), bias, mae, rmse, params
    )
