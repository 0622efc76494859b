"""Fitting and forecasting a panel of series."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from ssm._api.fit import Fit
from ssm._api.model import Model
from ssm._core.checks import count, given, is_pandas
from ssm._core.errors import InputError, held_warnings, warn
from ssm._core.jobs import gather, seeds
from ssm._core.results import Forecast
from ssm._core.types import DataFrame, Executor, Seed, Values

Each = ArrayLike | Mapping[Any, ArrayLike]  # One for all the series, or one for each by its name.


@dataclass(frozen=True, repr=False, eq=False)
class Panel:
    """`fits` maps each series' name to its `Fit`; `failures` and `warnings` map names to messages."""

    fits: dict[Hashable, Fit[Model]]
    failures: dict[Hashable, str]
    warnings: dict[Hashable, str]

    @property
    def params(self) -> DataFrame:
        """A DataFrame with a row for each series that was fitted."""
        import pandas as pd

        return pd.DataFrame([fit.params for fit in self.fits.values()], index=list(self.fits))

    def forecast(self, steps: int, exog: Each | None = None) -> dict[Hashable, Forecast]:
        """Each series' forecast from its own end. One that fails is left out, with a warning."""
        count("steps", steps)
        forecasts, failures = {}, {}
        for name, fit in self.fits.items():
            try:
                forecasts[name] = fit.forecast(steps, _own(exog, name))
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


def _own(exog: Any, name: Any) -> Any:
    return exog.get(name) if isinstance(exog, Mapping) else exog


def _span(y: Any) -> slice:
    seen = y.notna().to_numpy().nonzero()[0]
    return slice(seen[0], seen[-1] + 1) if len(seen) else slice(None)


def _cut(exog: Any, span: slice, n: int) -> Any:
    """Regressors that cover the whole frame are cut as their series is."""
    return getattr(exog, "iloc", exog)[span] if hasattr(exog, "__len__") and len(exog) == n else exog


def _by_name(panel: Any, exog: Any) -> tuple[Mapping[Hashable, Any], Any]:
    if is_pandas(panel) and panel.ndim == 2:
        if not panel.columns.is_unique:
            raise InputError("panel has two columns of the same name; expected different names")
        spans = {name: _span(y) for name, y in panel.items()}
        exog = {name: _cut(_own(exog, name), span, len(panel)) for name, span in spans.items()}
        panel = {name: y.iloc[spans[name]] for name, y in panel.items()}
    elif hasattr(panel, "columns"):
        panel = {name: panel[name] for name in panel.columns}
    elif isinstance(panel, list | tuple) or getattr(panel, "ndim", 0) == 2:
        panel = dict(enumerate(getattr(panel, "T", panel)))
    if not isinstance(panel, Mapping) or not panel:
        raise InputError("panel has no series; expected a mapping, a list, a DataFrame or a 2-D array of them")
    return panel, exog


def _fit_one(model: Model, y: Any, exog: Any, options: dict[str, Any]) -> tuple[Fit[Model] | None, str]:
    """The fit and its warnings, or None and the reason."""
    try:
        with held_warnings() as doubts:
            return model.fit(y, exog, **options), "; ".join(doubts)
    except Exception as error:  # Also whatever a user's own model raises.
        return None, str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def fit_panel(
    model: Model,
    panel: Each | Sequence[ArrayLike],
    exog: Each | None = None,
    *,
    executor: Executor | None = None,
    workers: int | None = None,
    seed: Seed = None,
    start: Values | Sequence[Values] | None = None,
    fixed: Values | None = None,
    method: str | None = None,
    draws: int | None = None,
    covariance: str | None = None,
    **own: object,
) -> Panel:
    """Fit a model to each of many series. One that fails is reported, and loses none of the others.

    panel : a mapping from name to series, a list of series, or a DataFrame or 2-D array with a column
        each. A DataFrame's columns are cut to run from their first value to their last.
    exog : regressors for all the series, or a mapping from each name to its own.
    executor : a Dask `Client` or a `concurrent.futures` executor. Without one, a long job uses `workers`
        local processes, by default one a core.
    start, fixed, method, draws, covariance : go to `model.fit`, with any keywords of the model's `own`.
    """
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; expected a Model")
    series, exog = _by_name(panel, exog)
    options = given(start=start, fixed=fixed, method=method, draws=draws, covariance=covariance) | own
    pairs = zip(series.items(), seeds(seed, len(series)), strict=True)
    jobs = [(model, y, _own(exog, name), options | {"seed": each}) for (name, y), each in pairs]
    results = dict(zip(series, gather(_fit_one, jobs, executor, workers, "fitting"), strict=True))
    fits = {name: fit for name, (fit, _) in results.items() if fit is not None}
    failures = {name: message for name, (fit, message) in results.items() if fit is None}
    doubts = {name: message for name, (fit, message) in results.items() if fit is not None and message}
    _report(failures, "could not be fitted (see .failures)")
    _report(doubts, "have doubtful fits (see .warnings)")
    return Panel(fits, failures, doubts)
