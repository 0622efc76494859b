"""Evaluating one-step forecasts out of sample."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm._api.fit import Fit
from ssm._api.model import Model, _checked_data
from ssm._core.checks import count
from ssm._core.errors import InputError
from ssm._core.estimate import Estimate, labelled
from ssm._core.observations import Observations
from ssm._core.results import Result
from ssm._engines.kalman import engine
from ssm._engines.kalman.outcome import Moments
from ssm._inference.likelihood.methods import Asked


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Result):
    """`bias`, `mae` and `rmse` are numbers; for several series, arrays with one entry a series."""

    forecast: Estimate
    """Each y_t after the training sample, given the data before t."""
    errors: Any
    """y less its forecast; NaN where y is missing."""
    bias: Any
    mae: Any
    rmse: Any
    params: Any
    """A DataFrame with one row a fit, labelled by the first time that it forecast."""


def backtest(
    model: Model,
    y: Any,
    exog: Any = None,
    *,
    train: int,
    refit: int | None = None,
    window: int | None = None,
    **options: Any,
) -> Backtest:
    """Fit the first `train` times, and forecast each later one from the data before it.

    refit : estimate the parameters again every this many steps. By default they are estimated once.
    window : each fit, and the forecasts from it, ignore all but this many times before the fit.
    options : go to `model.fit`. With every parameter in `fixed`, nothing is estimated.
    """
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; expected a model, such as fit.model")
    data, inputs = _checked_data(y, exog)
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
    return data and Observations(data.values[:stop], None if data.index is None else data.index[:stop], data.names)


def _filtered(fit: Fit, y: Observations, exog: Observations | None, origin: int) -> Moments:
    """One run of the Kalman filter gives all the forecasts until the next fit."""
    data, inputs = _checked_data(y, exog)
    method = fit.model._method(fit.model._blueprint(inputs), data, inputs, fit.params, Asked(fit.method))
    return engine.filter_(method.system(fit.params)._matrices, data.values, origin).response


def _stepped(fit: Fit, y: Observations, exog: Observations | None, t: int, options: dict[str, Any]) -> Moments:
    if t > len(fit._method.data.values):
        held: dict[str, Any] = options | {"start": None, "fixed": fit.params}
        fit = fit.model.fit(_head(y, t), _head(exog, t), **held)
    index = None if y.index is None else y.index[t : t + 1]
    forecast = fit.forecast(1, exog and exog.values[t : t + 1], index=index).obs
    if forecast is None:
        raise InputError("the family cannot draw observations; expected CustomFamily(..., draw=)")
    return Moments(forecast._mean, forecast.cov)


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
