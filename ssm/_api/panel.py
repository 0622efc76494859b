"""Fitting and forecasting a panel of series."""

import inspect
from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, cast

from numpy.typing import ArrayLike

from ssm._api.fit import Fit
from ssm._api.model import Model
from ssm._core.checks import count, given
from ssm._core.errors import InputError, held_warnings, warn
from ssm._core.jobs import gather, seeds
from ssm._core.panels import Layout, by_name, each_own, own
from ssm._core.results import Forecast
from ssm._core.terms import Exog, split_terms, with_terms
from ssm._core.types import DataFrame, Executor, Offset, Seed, Values

Each = ArrayLike | Mapping[Any, ArrayLike]  # One for all the series, or one for each by its name.


@dataclass(frozen=True, repr=False, eq=False)
class Panel:
    """`fits` maps each series' name to its `Fit`; `failures` and `warnings` map names to messages."""

    fits: dict[Hashable, Fit[Model]]
    failures: dict[Hashable, str]
    warnings: dict[Hashable, str]
    _layout: Layout = Layout()  # noqa: RUF009 (it cannot change)

    @property
    def params(self) -> DataFrame:
        """A DataFrame with a row for each series that was fitted."""
        import pandas as pd

        return pd.DataFrame([fit.params for fit in self.fits.values()], index=list(self.fits))

    def forecast(self, steps: int, exog: Each | None = None) -> dict[Hashable, Forecast]:
        """Each series' forecast from its own end. One that fails is left out, with a warning.

        `exog` is for all the series, a mapping from each name to its own, or a long table like the panel.
        """
        count("steps", steps)
        forecasts, failures, exog = {}, {}, each_own(exog, self._layout)
        for name, fit in self.fits.items():
            try:
                forecasts[name] = fit.forecast(steps, own(exog, name))
            except InputError as error:
                failures[name] = str(error)
        _report(failures, "could not be forecast")
        return forecasts

    def __repr__(self) -> str:
        return f"Panel({len(self.fits)} fits, {len(self.failures)} failures, {len(self.warnings)} with warnings)"


def _report(messages: dict[Hashable, str], what: str) -> None:
    if messages:
        name, message = next(iter(messages.items()))
        warn(f"{len(messages)} series {what}; the first is {name!r}: {message}")


@lru_cache(maxsize=8)
def _fit_of(kind: type) -> Callable[..., Fit[Model]]:
    """A model's `fit`; or the one that it inherits, if its class has replaced that by one that takes no seed."""
    for fit in (vars(base)["fit"] for base in kind.__mro__ if "fit" in vars(base)):
        arguments = inspect.getfullargspec(fit)
        if arguments.varkw or "seed" in arguments.args + arguments.kwonlyargs:
            return cast(Callable[..., Fit[Model]], fit)
    return Model.fit


def _fit_one(model: Model, y: Any, exog: Any, options: dict[str, Any]) -> tuple[Fit[Model] | None, str]:
    """The fit and its warnings, or None and the reason."""
    try:
        with held_warnings() as doubts:
            return _fit_of(cast(type, type(model)))(model, y, exog, **options), "; ".join(doubts)
    except Exception as error:  # Also whatever a user's own model raises.
        return None, str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def fit_panel(
    model: Model,
    panel: Each | Sequence[ArrayLike],
    exog: Each | Exog | None = None,
    *,
    executor: Executor | None = None,
    workers: int | None = None,
    seed: Seed = None,
    start: Values | Sequence[Values] | None = None,
    fixed: Values | None = None,
    method: str | None = None,
    draws: int | None = None,
    covariance: str | None = None,
    calendar: Offset | None = None,
    by: Hashable | list[Hashable] | None = None,
    time: Hashable | None = None,
    value: Hashable | None = None,
    **others: object,
) -> Panel:
    """Fit a model to each of many series. One that fails is reported, and loses none of the others.

    panel : a mapping from name to series, a list of series, or a DataFrame or 2-D array with a column
        each. A DataFrame's columns are cut to run from their first value to their last. Or a long table
        of pandas or polars, with rows of (series, time, value) in any order.
    exog : regressors for all the series, or a mapping from each name to its own. With a long table, also
        the names of its columns that are regressors. A list may add a `Fourier` or `CalendarEffects` to any of these.
    by, time, value : the columns of a long table, if it leaves any doubt. `by` may be a list.
    executor : a Dask `Client` or a `concurrent.futures` executor. Without one, a long job uses `workers`
        local processes, by default one a core.
    start, fixed, method, draws, covariance, calendar : go to `model.fit`, with any keywords of the model's own.
    """
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; expected a Model")
    keys = by if by is None or isinstance(by, list) else [by]
    terms, exog = split_terms(exog)
    series, exog, layout = by_name(panel, exog, Layout(keys, time, value))
    options = given(
        start=start, fixed=fixed, method=method, draws=draws, covariance=covariance, calendar=calendar, **others
    )
    pairs = zip(series.items(), seeds(seed, len(series)), strict=True)
    jobs = [(model, y, with_terms(own(exog, name), terms), options | {"seed": each}) for (name, y), each in pairs]
    results = dict(zip(series, gather(_fit_one, jobs, executor, workers, "fitting"), strict=True))
    fits = {name: fit for name, (fit, _) in results.items() if fit is not None}
    failures = {name: message for name, (fit, message) in results.items() if fit is None}
    doubts = {name: message for name, (fit, message) in results.items() if fit is not None and message}
    _report(failures, "could not be fitted (see .failures)")
    _report(doubts, "have doubtful fits (see .warnings)")
    return Panel(fits, failures, doubts, layout)
