"""Evaluating one-step forecasts out of sample."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.fit import Fit
from ssm._api.model import Model
from ssm._core.checks import count, given, label_text, own_stream, plural
from ssm._core.errors import InputError, UnidentifiedError, held_warnings, warn
from ssm._core.estimate import Estimate, labelled, undetermined_at
from ssm._core.families.base import Family
from ssm._core.observations import Observations, label_fault
from ssm._core.parameters import Params
from ssm._core.regressors import Regressors
from ssm._core.results import Result
from ssm._core.types import DataFrame, Seed, Table, Values
from ssm._diagnostics.coverage import Coverage, coverage
from ssm._engines.outlook.laws import CANNOT_DRAW, FromQuantiles, Law, Prediction, together
from ssm._inference.blueprint import checked_data
from ssm._inference.fitted import fitted_of
from ssm._inference.risk.result import checked_tail
from ssm._inference.transformed import transformed
from ssm_kernels.compile import Floats

Cut = Callable[[Observations, Regressors | None, int], tuple[Any, Any]]


class _Outcomes(NamedTuple):
    y: Floats  # NaN where it has no forecast.
    law: Law
    family: Family | None
    seed: int


@dataclass(frozen=True, repr=False, eq=False)
class Backtest(Result):
    """`bias`, `mae` and `rmse` are numbers; for several series, arrays with one entry a series."""

    forecast: Estimate
    """Each y_t after the training sample, given the data before t."""
    errors: Table
    """y less its forecast; NaN where y is missing, or the data before it does not determine the forecast."""
    bias: float | Floats
    mae: float | Floats
    rmse: float | Floats
    params: DataFrame
    """A DataFrame with one row a fit, labelled by the first time that it forecast."""
    _outcomes: _Outcomes = field(repr=False)

    @cached_property
    def pit(self) -> Table:
        """The probability integral transform: each value's rank, from 0 to 1, in its forecast. Ties of counts are
        broken at random, by the backtest's `seed`."""
        from scipy.special import ndtr

        y, law, _, seed = self._outcomes
        return labelled(
            ndtr(law.ranks(y).scores(np.random.default_rng(seed))), self.forecast.index, self.forecast.names
        )

    def coverage(self, level: float = 0.99) -> Coverage:
        """The value at risk and expected shortfall of each forecast, and tests of them. A loss is -y."""
        y, law, family, _ = self._outcomes
        tail, forecast = checked_tail(level, family), self.forecast
        at_risk = -np.asarray(forecast.quantile(tail))
        beyond = np.where(np.isinf(at_risk), np.inf, -law.tail_mean(tail))
        return coverage(y, np.asarray(self.pit), at_risk, beyond, level, forecast.index, forecast.names)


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
    start, fixed, method, draws, seed, covariance : go to `model.fit`, as do `transform` and its other keywords.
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
    with held_warnings() as doubts:
        forecasts, estimates, family = _run(model, data, inputs.exog, origins, window, options)
        result = _collect(data, origins, forecasts, estimates, family, 0 if seed is None else seed)
    if label_fault(data.index):
        warn(label_fault(data.index, model.blueprint(inputs).build(estimates[-1]).equal_steps))
    _pass_on(doubts)
    return result


def _run(
    model: Model, data: Observations, exog: Regressors | None, origins: range, window: int, options: dict[str, Any]
) -> tuple[list[Prediction], list[Params], Family | None]:
    from ssm._api.predictions import has_one_pass, in_one_pass  # It brings in the grid.

    n, forecasts, estimates = len(data.values), list[Prediction](), list[Params]()
    earlier, rng = None, own_stream(options.get("seed", 0))
    for origin in origins:
        # Old data is blanked rather than cut, so that whatever a model places by position stays in place.
        known = replace(data, values=np.where(np.arange(n)[:, None] < origin - window, np.nan, data.values))
        try:
            fit, cut = _identified_fit(model, known, exog, origin, earlier, options)
        except UnidentifiedError:
            if earlier is None or origin <= window:
                raise
            warn("some windows do not identify the states, so their forecasts use all the earlier data")
            known = replace(data, values=data.values.copy())
            fit, cut = _held(model, *_head(known, exog, origin), earlier, options), _head
        stop = min(origin + origins.step, n)
        if math.isfinite(fit.loglik):
            earlier = fit
        else:  # With no noise the state is known, and later data could only contradict it.
            warn("the training data follows the model exactly, so the first forecasts claim to have no error")
            known.values[origin:, list(fitted_of(fit).found.exact)] = np.nan
        if has_one_pass(fitted_of(fit).system, fitted_of(fit).method):
            case = transformed(fit.model._case(*cut(known, exog, stop)), fitted_of(fit).transform)
            forecasts.append(in_one_pass(case, fit.method, fit.params, slice(origin, stop), rng))
        else:
            forecasts += [_stepped(fit, known, exog, t, options) for t in range(origin, stop)]
        estimates.append(fit.params)
    return forecasts, estimates, fitted_of(fit).system.family


def _head(data: Observations, exog: Regressors | None, stop: int) -> tuple[Any, Any]:
    index, later = (None, len(data.values)) if data.index is None else (data.index[:stop], data.index)
    return Observations(data.values[:stop], index, data.names, later), None if exog is None else exog.rows(0, stop)


def _blanked(data: Observations, exog: Regressors | None, stop: int) -> tuple[Any, Any]:
    """As `_head`, but with the later times kept as gaps."""
    values = data.values.copy()
    values[stop:] = np.nan
    return _head(replace(data, values=values), exog, len(values))


def _identified_fit(
    model: Model,
    data: Observations,
    exog: Regressors | None,
    origin: int,
    earlier: Fit[Model] | None,
    options: dict[str, Any],
) -> tuple[Fit[Model], Cut]:
    """The fit before `origin`, and how its data was cut. A regressor that has yet to change is collinear with a
    level; its later rows show that the model is sound, and that only y is lacking."""
    when = str(origin) if data.index is None else label_text(data.index[origin])
    try:
        return _refit(model, *_head(data, exog, origin), when, earlier, options), _head
    except UnidentifiedError:
        fit = _refit(model, *_blanked(data, exog, origin), when, earlier, options)
        if not fitted_of(fit).system.gaussian:  # Its forecasts go on from the end of its data.
            raise
        return fit, _blanked


def _refit(
    model: Model, y: Any, exog: Any, when: str, earlier: Fit[Model] | None, options: dict[str, Any]
) -> Fit[Model]:
    """A window that cannot give estimates keeps the earlier ones."""
    try:
        with held_warnings() as doubts:
            fit = model.fit(y, exog, **options)
        problem = "" if math.isfinite(fit.loglik) else "it follows the model exactly"
    except InputError as error:
        if earlier is None:
            raise
        problem = str(error)
    if not problem:
        for doubt in doubts:
            warn(doubt)
    if earlier is None or not problem:
        return fit
    fit = _held(model, y, exog, earlier, options)
    warn(f"the data before {when} gave no estimates, so the earlier ones were kept: {problem}")
    return fit


def _held(model: Model, y: Any, exog: Any, earlier: Fit[Model], options: dict[str, Any]) -> Fit[Model]:
    held: dict[str, Any] = options | {"start": None, "fixed": earlier.params}
    if (transform := fitted_of(earlier).transform) is not None:
        held["transform"] = transform
    return model.fit(y, exog, **held)


def _stepped(fit: Fit[Model], y: Observations, exog: Regressors | None, t: int, options: dict[str, Any]) -> Prediction:
    if t > len(fitted_of(fit).method.data.values):
        fit = _held(fit.model, *_head(y, exog, t), fit, options)
    # The labels are settled, whatever they skip.
    tail, ahead = replace(fitted_of(fit).tail, axis=None), None if exog is None else exog.rows(t, t + 1)
    forecast = tail.forecast(1, ahead, None if y.index is None else y.index[t : t + 1], {}).obs
    if forecast is None:
        raise InputError(CANNOT_DRAW)
    if ahead is not None and ahead.unknown is not None and ahead.unknown.any():
        forecast = undetermined_at(forecast, np.ones(forecast.values.shape, bool))
    return Prediction(forecast, FromQuantiles(forecast))


def _collect(
    data: Observations,
    origins: range,
    forecasts: list[Prediction],
    estimates: list[Params],
    family: Family | None,
    seed: Seed,
) -> Backtest:
    import pandas as pd

    index = None if data.index is None else data.index[origins.start :]
    forecast, law = together(forecasts, index, data.names)
    errors = data.values[origins.start :] - forecast.values
    # A first sight of an event has a forecast with no bounds, and so no error. A heavy tail alone leaves a mean.
    if (blind := np.isinf(np.asarray(forecast.quantile(0.75))) & ~np.isnan(errors)).any():
        t = int(blind.any(axis=1).argmax())
        when = origins.start + t if index is None else label_text(index[t])
        warn(f"the scores leave out {plural(blind.sum(), 'forecast')} that no earlier data determines, from {when}")
        errors[blind] = np.nan
    if np.isnan(errors).all(axis=0).any():
        raise InputError(f"train is {origins.start}, which leaves no value that the data before it can forecast")
    scores = np.nanmean(errors, axis=0), np.nanmean(np.abs(errors), axis=0), np.sqrt(np.nanmean(errors**2, axis=0))
    bias, mae, rmse = (score.item() if len(score) == 1 else score for score in scores)
    params = pd.DataFrame(estimates, index=origins if index is None else index[:: origins.step])
    y = np.where(np.isnan(errors), np.nan, data.values[origins.start :])
    outcomes = _Outcomes(y, law, family, int(own_stream(seed).integers(2**62)))
    return Backtest(forecast, labelled(errors, index, data.names), bias, mae, rmse, params, outcomes)


def _pass_on(doubts: list[str]) -> None:
    """Each kind of doubt once, however many fits and forecasts had it."""
    kinds: dict[str, list[str]] = {}
    for doubt in doubts:
        kinds.setdefault(re.sub(r"\S*\d\S*", "", doubt), []).append(doubt)
    for same in kinds.values():
        warn(same[0] if len(same) == 1 else f"{same[0]} (and {len(same) - 1} more like it in this backtest)")
