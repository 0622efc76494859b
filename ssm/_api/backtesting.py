"""Evaluating forecasts out of sample."""

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.evaluation import Backtest, Outcomes, Setting, backtest_of, checked_period
from ssm._api.fit import Fit
from ssm._api.model import Model
from ssm._core.checks import count, given, label_text, own_stream, plural
from ssm._core.errors import InputError, UnidentifiedError, held_warnings, warn
from ssm._core.observations import Observations, label_fault
from ssm._core.parameters import Params
from ssm._core.regressors import Regressors
from ssm._core.terms import Exog
from ssm._core.types import DataFrame, Seed, Values
from ssm._engines.outlook.laws import Prediction, together, unbounded
from ssm._inference.blueprint import checked_data
from ssm._inference.fitted import fitted_of
from ssm._inference.transformed import transformed

Cut = Callable[[Observations, Regressors | None, int], tuple[Any, Any]]


def backtest(
    model: Model,
    y: ArrayLike,
    exog: Exog | None = None,
    *,
    train: int,
    steps: int = 1,
    refit: int | None = None,
    window: int | None = None,
    period: int | None = None,
    start: Values | Sequence[Values] | None = None,
    fixed: Values | None = None,
    method: str | None = None,
    draws: int | None = None,
    seed: Seed = None,
    covariance: str | None = None,
    **own: object,
) -> Backtest:
    """Fit the first `train` times, and forecast each later one from the data before it.

    steps : forecast from each origin 1 to this many times ahead. `scores()` has a row for each horizon.
    refit : estimate the parameters again every this many steps. By default they are estimated once.
    window : each fit, and the forecasts from it, ignore all but this many times before the fit.
    period : the lag of the naive forecast that scales the MASE. By default 12 for monthly labels, 4 for quarterly,
        24 for hourly, and otherwise 1.
    start, fixed, method, draws, seed, covariance : go to `model.fit`, as do `transform` and its other keywords.
        With every parameter in `fixed`, nothing is estimated.
    """
    import pandas as pd

    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; expected a model, such as fit.model")
    options = given(start=start, fixed=fixed, method=method, draws=draws, seed=seed, covariance=covariance, **own)
    data, inputs = checked_data(y, exog)
    n, train = len(data.values), count("train", train)
    if train >= n or np.isnan(data.values[train:]).all(axis=0).any():
        raise InputError(f"train is {train}; expected it to leave some observed values of the {n} to forecast")
    if count("steps", steps) > n - train:
        raise InputError(f"steps is {steps}; expected at most the {n - train} times after train")
    period = checked_period(period, data.index, train)
    origins = range(train, n, n if refit is None else count("refit", refit))
    window = n if window is None else count("window", window)
    with held_warnings() as doubts:
        forecasts, estimates, last = _run(model, data, inputs.exog, origins, steps, window, options)
        params = pd.DataFrame(estimates, index=origins if data.index is None else data.index[train :: origins.step])
        own_seed = int(own_stream(0 if seed is None else seed).integers(2**62))
        setting = Setting(data, train, period, fitted_of(last).system.family, own_seed)
        first, *later = (_collect(data, origins, k + 1, parts, setting, params) for k, parts in enumerate(forecasts))
    if label_fault(data.index):
        warn(label_fault(data.index, last.model.blueprint(inputs).build(last.params).equal_steps))
    _pass_on(doubts)
    return replace(first, _later=tuple(later))


def _run(
    model: Model,
    data: Observations,
    exog: Regressors | None,
    origins: range,
    steps: int,
    window: int,
    options: dict[str, Any],
) -> tuple[list[list[Prediction]], list[Params], Fit[Model]]:
    """For each horizon, the forecasts of each fit; the estimates of each fit; and the last fit."""
    from ssm._api.predictions import Request, affordable_draws, in_one_pass  # It brings in the grid.

    n, forecasts, estimates = len(data.values), [list[Prediction]() for _ in range(steps)], list[Params]()
    draws = affordable_draws(data.values[origins.start :].size * steps)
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
            fit, cut = _held(earlier, *_head(known, exog, origin), options), _head
        stop = min(origin + origins.step, n)
        if math.isfinite(fit.loglik):
            earlier = fit
        else:  # With no noise the state is known, and later data could only contradict it.
            warn("the training data follows the model exactly, so the first forecasts claim to have no error")
            known.values[origin:, list(fitted_of(fit).found.exact)] = np.nan
        case = transformed(fit.model._case(*cut(known, exog, min(stop + steps - 1, n))), fitted_of(fit).transform)
        found = in_one_pass(case, fit.method, fit.params, Request(range(origin, stop), steps, draws, rng))
        for parts, part in zip(forecasts, found, strict=False):
            parts.append(part)
        estimates.append(fit.params)
    return forecasts, estimates, fit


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
        if not fitted_of(fit).system.gaussian:  # Only the Kalman filter can go on while a sum of states is diffuse.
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
    fit = _held(earlier, y, exog, options)
    warn(f"the data before {when} gave no estimates, so the earlier ones were kept: {problem}")
    return fit


def _held(earlier: Fit[Model], y: Any, exog: Any, options: dict[str, Any]) -> Fit[Model]:
    """The same estimates on other data. The model is the fit's own, which may have been chosen from the data."""
    held: dict[str, Any] = options | {"start": None, "fixed": earlier.params}
    if (transform := fitted_of(earlier).transform) is not None:
        held["transform"] = transform
    return earlier.model.fit(y, exog, **held)


def _collect(
    data: Observations, origins: range, horizon: int, forecasts: list[Prediction], setting: Setting, params: DataFrame
) -> Backtest:
    """The result for one horizon."""
    first = origins.start + horizon - 1
    y, index = data.values[first:], None if data.index is None else data.index[first:]
    forecast, law = together(forecasts, index, data.names)
    # A first sight of an event has a forecast with no bounds, and so no error.
    if (blind := unbounded(forecast) & ~np.isnan(y)).any():
        t = int(blind.any(axis=1).argmax())
        when = first + t if index is None else label_text(index[t])
        warn(f"the scores leave out {plural(blind.sum(), 'forecast')} that no earlier data determines, from {when}")
    y = np.where(blind, np.nan, y)
    if np.isnan(y).all(axis=0).any():
        remedy = "" if horizon == 1 else f" {horizon} steps ahead; expected fewer steps"
        raise InputError(
            f"train is {origins.start}, which leaves no value that the data before it can forecast{remedy}"
        )
    return backtest_of(forecast, Outcomes(y, law, horizon), setting, params)


def _pass_on(doubts: list[str]) -> None:
    """Each kind of doubt once, however many fits and forecasts had it."""
    kinds: dict[str, list[str]] = {}
    for doubt in doubts:
        kinds.setdefault(re.sub(r"\S*\d\S*", "", doubt), []).append(doubt)
    for same in kinds.values():
        warn(same[0] if len(same) == 1 else f"{same[0]} (and {len(same) - 1} more like it in this backtest)")
