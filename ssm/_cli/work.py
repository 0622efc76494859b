"""Fitting and forecasting one series as the flags ask, and the results as tables and records."""

from argparse import Namespace
from typing import Any

import ssm
from ssm._cli.data import Data, calendar
from ssm._cli.setup import commands
from ssm._core.checks import given
from ssm._core.errors import InputError, held_warnings, warn
from ssm._core.observations import label_fault
from ssm._core.terms import Term, with_terms
from ssm._inference.fitted import fitted_of


def fit(options: Namespace, model: ssm.Model, data: Data) -> ssm.Fit:
    values, days = (dict(options.start or ()), dict(options.fix or ())), calendar(options)
    if options.point and options.box_cox is None:
        raise InputError("--box-cox is missing; expected it with --point")
    if options.box_cox is not None and commands()[options.model].returns:
        raise InputError(f"--box-cox does not go with --model {options.model}; expected a Gaussian model")
    if options.box_cox is not None and options.particles:
        raise InputError("--box-cox does not go with --particles; expected --transform log, or no particles")
    more = given(transform=options.box_cox, point=options.point, bounds=dict(options.bound) if options.bound else None)
    terms: list[Term] = list(options.fourier or ())
    if options.effect or options.effect_day:
        terms.append(ssm.CalendarEffects(*options.effect or (), holidays=options.effect_day))
    with held_warnings() as doubts:
        result = model.fit(
            data.y,
            with_terms(data.exog, terms),
            *values,
            method=options.method,
            draws=options.draws,
            seed=options.seed,
            calendar=days,
            **more,
        )
    # Its advice is for Python. Here the periods have been filled, or the user has asked for them not to be.
    unfilled = label_fault(data.y.index, calendar=days)
    for doubt in doubts:
        if doubt != unfilled:
            warn(doubt)
    return result


def _errors(result: ssm.Fit) -> dict[str, float]:
    """NaN for a large fit by EM, which has them only on request."""
    return fitted_of(result).latest_report().stderr or dict.fromkeys(result.params, float("nan"))


def facts(result: ssm.Fit, story: str) -> dict[str, Any]:
    names = "method", "nobs", "params", "stderr", "fixed", "at_bound", "loglik", "loglik_se", "aic", "bic", "converged"
    found: dict[str, Any] = {"model": repr(result.model), "data": story}
    found |= {name: _errors(result) if name == "stderr" else getattr(result, name) for name in names}
    found |= given(box_cox=result.transform)
    return found | {"coefficients": result.coefficients.to_dict("index")}


def estimates(result: ssm.Fit) -> Any:
    import pandas as pd

    frame = pd.DataFrame({"estimate": result.params, "stderr": _errors(result)})
    frame = pd.concat([frame, result.coefficients]) if len(result.coefficients) else frame
    return frame.rename_axis("parameter")


def forecast(options: Namespace, result: ssm.Fit, exog: Any) -> tuple[ssm.Forecast, str]:
    """The forecast, and a note if its rows are numbered rather than dated."""
    import pandas as pd

    axis, index, note = fitted_of(result).tail.axis, calendar(options), ""
    if exog is not None and len(exog := exog.iloc[: options.steps]) < options.steps:
        raise InputError(f"--future has {len(exog)} rows; expected {options.steps}, as --steps is {options.steps}")
    if axis is not None and index is None:
        known = axis.following(1) is not None
        if not (known and (axis.complete or axis.chosen or options.calendar)):
            index = pd.RangeIndex(1, options.steps + 1, name="step")
            note = "the times have no regular step, so forecasts are numbered from 1"
            if known:
                note += "; --calendar auto dates them"
    if exog is not None and (note or exog.index.name is None or axis is None or not axis.are_times(exog.index)):
        exog = exog.to_numpy()
    return result.forecast(options.steps, exog, index=index), note


def regressors_wanted(options: Namespace, names: list[str]) -> bool:
    if bool(names) != bool(options.future):
        raise InputError("expected --future, a file of the regressors' next values, exactly when the model has --exog")
    return bool(names)
