"""`Fit`: estimates, their uncertainty, and what can be done with them."""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, Generic, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.handles import handle_of
from ssm._api.news import News
from ssm._api.online import Online
from ssm._api.profile import Profile
from ssm._api.responses import Responses
from ssm._api.statespace import StateSpace
from ssm._core.checks import given
from ssm._core.errors import InputError, warn
from ssm._core.estimate import Estimate
from ssm._core.parameters import Params
from ssm._core.results import Forecast, Frozen, Summary
from ssm._core.types import AModel, DataFrame, Executor, Figure, FileName, Labels, Panels, PathFunction, Seed
from ssm._diagnostics.report import Diagnostics, diagnose
from ssm._files.saving import save_fit
from ssm._inference.fitted import FitHandle, Fitted
from ssm._inference.impulses import impulses
from ssm._inference.likelihood.method import Filtering, Smoothing
from ssm._inference.live import begin
from ssm._inference.news import Split, require_gaussian
from ssm._inference.profile import check_name, profile
from ssm._inference.profile.again import with_data
from ssm._inference.risk.paths import FuturePaths
from ssm._inference.risk.result import Risk
from ssm._inference.vintages import Given, vintages
from ssm_kernels.compile import Floats

OwnSeed: TypeAlias = Seed | Literal["fit"]


class Fit(FitHandle, Frozen, Generic[AModel]):
    """A fitted model. It is made by `Model.fit`, and does not change.

    loglik, loglik_se : the maximum, and its Monte Carlo standard error (0 unless simulated).
    aic, bic : they count the estimated parameters and the diffuse states.
    converged, message : whether the point was checked to be a maximum, and what was found.

    The keywords of `smooth`, `filter`, `components` and `forecast` are for a simulated fit, which passes them to
    `importance_sample` or `particle_filter`. By default it uses its own seed and method, and 10,000 draws or more.
    A fit by iterated filtering takes only `draws`, `seed`, `threads` and `progress`, except in `filter`.
    """

    model: AModel
    method: str
    loglik: float
    loglik_se: float
    aic: float
    bic: float
    nobs: int
    converged: bool
    message: str
    at_bound: tuple[str, ...]
    fixed: tuple[str, ...]

    def __init__(self, model: AModel, fitted: Fitted) -> None:
        vars(self).update(fitted.report._asdict(), model=model, _fitted=fitted)

    @cached_property
    def system(self) -> StateSpace:
        """The system at the estimates. Of a saved fit, one that varies in time covers only the last times."""
        return handle_of(self._fitted.system)

    @property
    def params(self) -> dict[str, float]:
        """The estimates by name, on the natural scale."""
        return dict(self._fitted.params)

    @property
    def stderr(self) -> dict[str, float]:
        """0 for a fixed parameter, NaN for one `at_bound`, and inf for one that the likelihood does not determine.

        A large fit by EM works them out when they are first read, which may take longer than the fit did.
        """
        return dict(self._fitted.stderr)

    @property
    def transform(self) -> float | None:
        """The lambda of the Box-Cox transform, which is 0 for the logarithm; None if there was no transform."""
        return None if self._fitted.transform is None else self._fitted.transform.power

    @property
    def trace(self) -> Floats:
        """The log-likelihood at the start and after each step of a fit by EM. Other fits have an empty one."""
        return np.array(self._fitted.found.trace, float)

    @property
    def matrices(self) -> dict[str, DataFrame]:
        """The estimates that form matrices, each as a DataFrame with labels, or as a Series if it is a vector."""
        return {name: table.labelled(table.estimate, name) for name, table in self._fitted.tables().items()}

    @property
    def matrix_stderr(self) -> dict[str, DataFrame]:
        """The standard errors of `matrices`, in the same form."""
        _ = self._fitted.stderr  # A large fit works them out now.
        return {name: table.labelled(table.stderr, name) for name, table in self._fitted.tables().items()}

    @property
    def gradient(self) -> dict[str, float]:
        """The slope of the log-likelihood in each parameter that is neither fixed nor at a bound."""
        return dict(self._fitted.gradient)

    @property
    def coefficients(self) -> DataFrame:
        """The constant coefficients that live in the state: a DataFrame of `estimate` and `stderr`."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._fitted.coefficients, orient="index", columns=["estimate", "stderr"])

    def summary(self) -> Summary:
        """The estimates and the report, as text."""
        return Summary(self._fitted.summary())

    def __repr__(self) -> str:
        return self._fitted.summary()

    def covariance(self, kind: str | None = None) -> DataFrame:
        """The covariance matrix of the estimates, as a DataFrame: of the fit's own kind, or of another.

        "hessian" inverts minus the Hessian, "opg" inverts the outer product of each time's score, and
        "sandwich" combines them, which is right also if the errors are not normal. Parameters that are
        fixed or at a bound count as known.
        """
        import pandas as pd

        return pd.DataFrame(self._fitted.covariance(kind), index=list(self.params), columns=list(self.params))

    def delta(self, function: Callable[[dict[str, float]], ArrayLike]) -> tuple[float | Floats, float | Floats]:
        """A function of the parameters, a number or an array, and its standard error by the delta method."""

        def value(params: Params) -> Floats:
            return np.asarray(function(dict(params)), float)

        return value(self.params)[()], self._fitted.errors(self._fitted.optimum.jacobian(value))[()]

    def profile(
        self,
        name: str,
        level: float = 0.95,
        *,
        values: ArrayLike | None = None,
        seed: OwnSeed = "fit",
        executor: Executor | None = None,
        progress: bool | None = None,
        y: ArrayLike | None = None,
        exog: ArrayLike | None = None,
    ) -> Profile:
        """The profile likelihood of one parameter, and its interval. Ctrl-C keeps the points so far.

        values : at which to hold the parameter. By default the profile finds its own, out to both ends.
        seed : of the searches, for a fit by particles. It fixes the result, whatever `executor` is.
        executor : an object with `submit`, as in `concurrent.futures`, to run each search as a task.
        y, exog : the data again, for a loaded fit.
        """
        check_name(self._fitted, name)
        fitted = with_data(self._fitted, y, exog)
        own = fitted.method.settings.seed if isinstance(seed, str) and seed == "fit" else seed
        result = profile(fitted, name, level, values, own, executor, progress)
        for doubt in result.doubts:
            warn(doubt)
        return Profile(result)

    def smooth(
        self,
        *,
        draws: int | None = None,
        method: str | None = None,
        seed: OwnSeed = "fit",
        threads: int | None = None,
        quantiles: bool | None = None,
        function: PathFunction | None = None,
        steps: int | None = None,
        index: Labels | None = None,
        nodes: int | None = None,
        control_variates: bool | None = None,
        progress: bool | None = None,
    ) -> Smoothing:
        """The states and signal given all the data."""
        return self._fitted.smooth(**_options(locals()))

    def filter(
        self,
        *,
        particles: int | None = None,
        method: str | None = None,
        resampling: str | None = None,
        ess_threshold: float | None = None,
        seed: OwnSeed = "fit",
        threads: int | None = None,
        quantiles: bool | None = None,
        paths: bool | None = None,
        smooth: bool | None = None,
        progress: bool | None = None,
    ) -> Filtering:
        """The states given the data so far."""
        return self._fitted.filter(**_options(locals()))

    def components(
        self,
        kind: str = "smoothed",
        *,
        draws: int | None = None,
        particles: int | None = None,
        method: str | None = None,
        resampling: str | None = None,
        ess_threshold: float | None = None,
        seed: OwnSeed = "fit",
        threads: int | None = None,
        quantiles: bool | None = None,
        function: PathFunction | None = None,
        steps: int | None = None,
        index: Labels | None = None,
        paths: bool | None = None,
        smooth: bool | None = None,
        nodes: int | None = None,
        control_variates: bool | None = None,
        progress: bool | None = None,
    ) -> dict[str, Estimate]:
        """Each component by name, "smoothed" or "filtered". The keywords go to `smooth` or `filter`."""
        return self._fitted.components(kind, **_options(locals(), "kind"))

    def fitted(self, *, seed: Seed = 0) -> Estimate:
        """The forecast of each y from the data before it, in the units of y. Its `mean` has the fitted values.

        They are NaN where the earlier data does not determine them. `seed` is for a model that needs particles.
        """
        from ssm._api.predictions import fitted_values  # It brings in the grid.

        return fitted_values(self._fitted, seed)

    def forecast(
        self,
        steps: int,
        exog: ArrayLike | None = None,
        *,
        index: Labels | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        draws: int | None = None,
        method: str | None = None,
        seed: OwnSeed = "fit",
        threads: int | None = None,
        quantiles: bool | None = None,
        function: PathFunction | None = None,
        nodes: int | None = None,
        control_variates: bool | None = None,
        progress: bool | None = None,
    ) -> Forecast:
        """The next `steps` states and observations, given the `exog`, `exposure` or `trials` of those times.

        `index` has the labels of those times, or is a pandas offset that leads to them. It is needed only if the
        labels of y follow no calendar, and `exog` has none.
        """
        return self._fitted.tail.forecast(steps, exog, index, _options(locals(), "steps", "exog", "index"))

    def news(
        self,
        updated: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        series: Hashable | Labels | None = None,
        at: Hashable | Labels | None = None,
        steps: int | None = None,
        previous: ArrayLike | None = None,
        previous_exog: ArrayLike | None = None,
    ) -> News:
        """Why forecasts differ between two vintages of the data: revisions, and the impact of each release.

        updated, exog : the whole of the later vintage. `exog` goes on to the last time that is forecast.
        series : which to forecast, by name or position. By default all.
        at : the label or labels of the times to forecast, past or future; positions if the data has no labels.
        steps : in place of `at`, that many times after the last row of `updated`. By default 1.
        previous, previous_exog : the earlier vintage, by default the fit's own. A loaded fit needs it.
            Where `previous_exog` ends, the values of `exog` are taken to have been known.
        """
        require_gaussian(self._fitted, "news")
        if self.transform is not None:
            raise InputError(
                "news() was asked of a fit with a transform, whose impacts do not add up on the scale of y; "
                "expected a fit to data that was transformed beforehand"
            )
        both = Given(updated, exog), Given(previous, previous_exog)
        return News(Split(vintages(self._fitted, *both, at, steps, series)))

    def impulse_responses(
        self,
        steps: int = 20,
        *,
        orthogonal: bool = False,
        cumulative: bool = False,
        order: Labels | None = None,
        series: Hashable | Labels | None = None,
        shocks: Hashable | Labels | None = None,
        states: bool = False,
        at: Hashable | None = None,
        draws: int | None = None,
        seed: Seed = None,
    ) -> Responses:
        """The response of each series to each shock of the state, from the time that it strikes to `steps` later.

        orthogonal : whether a shock is a column of the Cholesky factor of Q, and not a unit of one element of eta.
        cumulative : whether to sum over the horizons so far, which gives the levels of differenced series.
        order : the shocks that come first in the Cholesky factor. The others follow in their own order.
        series, shocks : which to keep, by name or position. By default all.
        states : whether to follow the states in place of the series.
        at : the time at which the shock strikes a system that varies. By default it is held as at its last time.
        draws, seed : of the parameters, for bands by simulation. By default they are by the delta method.
        """
        require_gaussian(self._fitted, "impulse_responses")
        every = impulses(self._fitted, steps, False, orthogonal, cumulative, order, states, at, draws, seed)
        return Responses(every.chosen(series, shocks))

    def variance_decomposition(
        self,
        steps: int = 20,
        *,
        cumulative: bool = False,
        order: Labels | None = None,
        series: Hashable | Labels | None = None,
        shocks: Hashable | Labels | None = None,
        states: bool = False,
        at: Hashable | None = None,
        draws: int | None = None,
        seed: Seed = None,
    ) -> Responses:
        """The share of each orthogonal shock, and of any noise, in the variance of each series 1 to `steps` times
        ahead, given the state. The keywords are those of `impulse_responses`."""
        require_gaussian(self._fitted, "variance_decomposition")
        every = impulses(self._fitted, steps, True, True, cumulative, order, states, at, draws, seed)
        return Responses(every.chosen(series, shocks))

    def paths(
        self,
        steps: int,
        exog: ArrayLike | None = None,
        *,
        index: Labels | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        draws: int = 10_000,
        seed: Seed = 0,
    ) -> FuturePaths:
        """Joint draws of the next `steps` values, whose `total()` is the forecast of their sum.

        exog, index, exposure, trials : as for `forecast`.
        seed : by default a call repeats. None draws afresh.
        """
        from ssm._inference.risk.draw import draw_paths

        return draw_paths(self._fitted.tail, steps, exog, index, given(exposure=exposure, trials=trials), draws, seed)

    def risk(
        self,
        steps: int = 1,
        exog: ArrayLike | None = None,
        *,
        level: float = 0.99,
        cumulative: bool = False,
        index: Labels | None = None,
        draws: int | None = None,
        seed: Seed = 0,
    ) -> Risk:
        """The volatility, value at risk and expected shortfall of the next `steps` values. A loss is -y.

        level : the value at risk is exceeded with probability 1 - level.
        cumulative : whether step h is of the sum of the first h values, such as the log return over h days.
        exog, index : as for `forecast`.
        draws, seed : of the paths behind any figure that has no exact form; by default 100,000 or more.
        """
        from ssm._inference.risk.measures import measure

        return measure(self._fitted.tail, steps, exog, index, level, cumulative, draws, seed)

    def online(
        self,
        particles: int | None = None,
        *,
        method: str | None = None,
        resampling: str | None = None,
        ess_threshold: float | None = None,
        seed: Seed = None,
        threads: int | None = None,
    ) -> Online:
        """A filter that stands at the end of the data and takes more as it arrives; see `StateSpace.online`."""
        options = given(
            particles=particles,
            method=method,
            resampling=resampling,
            ess_threshold=ess_threshold,
            seed=seed,
            threads=threads,
        )
        return Online(begin(self._fitted.tail, self.loglik, options))

    def save(self, path: FileName) -> None:
        """Write the fit, without its data, to a small file for `ssm.load`."""
        save_fit(self._fitted, path)

    def diagnostics(
        self, *, lags: int | None = None, threshold: float = 3.0, level: float = 0.95, seed: Seed = 0
    ) -> Diagnostics:
        """Residuals and tests on them, as `ssm.diagnose` gives them."""
        return diagnose(self, lags=lags, threshold=threshold, level=level, seed=seed)

    def plot(self, ax: Panels | None = None, level: float = 0.95, *, series: Hashable | Labels | None = None) -> Figure:
        """Plot the data and the smoothed signal, with a band: of all the series, or some. Returns the figure."""
        from ssm.plots import fit

        return fit(self, series=series, ax=ax, level=level)


def _options(arguments: dict[str, Any], *others: str) -> dict[str, Any]:
    """The keywords that the user set, from all the arguments of a call. A seed of None asks for fresh draws."""
    options = given(**{name: value for name, value in arguments.items() if name not in ("self", "seed", *others)})
    return options if arguments["seed"] == "fit" else options | {"seed": arguments["seed"]}
