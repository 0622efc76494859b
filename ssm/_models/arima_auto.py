"""`AutoARIMA`: an ARIMA model whose orders are chosen from the data."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.fit import Fit
from ssm._api.model import Model
from ssm._api.posterior import Posterior
from ssm._core.boxcox import BoxCox
from ssm._core.checks import choice, count, given, plural
from ssm._core.commands import COUNT, ORDERS, WHOLE, Command, Option
from ssm._core.errors import InputError, held_warnings, warn
from ssm._core.observations import Observations
from ssm._core.parameters import Params
from ssm._core.spans import usual_period
from ssm._core.terms import Exog
from ssm._core.types import Distribution, Executor, Offset, Seed, Values
from ssm._engines.kalman.arima import prepared
from ssm._inference.blueprint import Blueprint, Inputs, checked_data
from ssm._inference.fitted import fitted_of
from ssm._inference.transformed import ESTIMATED, checked_transform
from ssm._models.arima import ARIMA
from ssm._models.arima_differences import choose_differences, rounding
from ssm._models.arima_stepwise import CRITERIA, Candidate, Regression, Stepwise
from ssm._models.differencing import difference_polynomial, differenced_away
from ssm_kernels.compile import Floats

_DEFAULTS = {"max_order": (5, 5), "max_seasonal": (2, 2), "criterion": "aicc"}
_INSTEAD = "expected an ARIMA, such as AutoARIMA(...).fit(y).model"


class _Choice(NamedTuple):
    model: ARIMA
    start: Params
    notes: list[str]
    held: Params | None = None


def _from_flags(flags: Any) -> "AutoARIMA":
    differences = given(d=flags.differences, D=flags.seasonal_differences)
    bounds = given(max_order=flags.max_order, max_seasonal=flags.max_seasonal)
    return AutoARIMA(**given(period=flags.period, criterion=flags.criterion), **differences, **bounds)


class AutoARIMA(Model):
    """Chooses an `ARIMA` model for each series that it is fitted to (Hyndman and Khandakar 2008): the differences by
    tests, and the orders and the mean by a stepwise search on the exact likelihood.

    A fit is that of the chosen model, which is `fit.model`. Its summary lists the models that were tried.

    period : the length of the season, such as 12 for monthly data; 1 for none. By default there is none, with a
        warning if dated data has a strong one.
    d, D : the numbers of ordinary and of seasonal differences. By default they are chosen, up to 2 and 1.
    max_order, max_seasonal : the largest (p, q) and (P, Q).
    mean : whether the differenced series has a mean, which is a drift after one difference. By default that is chosen
        if d + D is at most 1, and otherwise there is none.
    criterion : "aicc", "aic" or "bic".
    """

    commands = (
        Command(
            "auto-arima",
            "ARIMA with its orders chosen from the data; give --period for a season",
            _from_flags,
            (
                Option("--period", "for auto-arima: the length of the season", "N", COUNT),
                Option("--differences", "for auto-arima: d, in place of tests", "N", WHOLE),
                Option("--seasonal-differences", "for auto-arima: D, likewise", "N", WHOLE),
                Option("--max-order", "for auto-arima (default 5,5)", "p,q", ORDERS),
                Option("--max-seasonal", "for auto-arima (default 2,2)", "P,Q", ORDERS),
                Option("--criterion", "for auto-arima: %(choices)s", "NAME", choices=lambda: CRITERIA),
            ),
        ),
    )

    def __init__(
        self,
        period: int | None = None,
        *,
        d: int | None = None,
        D: int | None = None,
        max_order: tuple[int, int] = (5, 5),
        max_seasonal: tuple[int, int] = (2, 2),
        mean: bool | None = None,
        criterion: str = "aicc",
    ) -> None:
        self._given_period = None if period is None else count("period", period)
        self._period, self._criterion = self._given_period or 1, choice("criterion", criterion, CRITERIA)
        self._d = None if d is None else count("d", d, least=0)
        self._D = None if D is None else count("D", D, least=0)
        if self._D and self._period == 1:
            raise InputError(f"D is {D}, but period is 1; expected the length of the season as period")
        self._max_order = _pair("max_order", max_order, "p, q")
        self._max_seasonal = _pair("max_seasonal", max_seasonal, "P, Q")
        if mean not in (None, True, False):
            raise InputError(f"mean is {mean!r}; expected True, False, or None to have it chosen")
        self._mean = None if mean is None else bool(mean)

    def saved_arguments(self) -> dict[str, object]:
        return {
            "period": self._given_period,
            "d": self._d,
            "D": self._D,
            "max_order": self._max_order,
            "max_seasonal": self._max_seasonal,
            "mean": self._mean,
            "criterion": self._criterion,
        }

    def __repr__(self) -> str:
        shown = [f"{name}={value!r}" for name, value in self.saved_arguments().items() if value != _DEFAULTS.get(name)]
        return f"AutoARIMA({', '.join(shown)})"

    def blueprint(self, inputs: Inputs) -> Blueprint:
        raise InputError(f"an AutoARIMA has no parameters until it has chosen its orders; {_INSTEAD}")

    def fit(  # type: ignore[override]
        self,
        y: ArrayLike,
        exog: Exog | None = None,
        start: Values | None = None,
        fixed: Values | None = None,
        *,
        method: str | None = None,
        draws: int | None = None,
        seed: Seed = None,
        covariance: str | None = None,
        calendar: Offset | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        transform: str | float | None = None,
        point: str = "mean",
    ) -> Fit[ARIMA]:
        """Choose a model, and fit it. The keywords are those of `Model.fit`, but for `start`, `fixed` and `bounds`.

        The choice is made after any `transform`. A lambda to be estimated is first found for the model of the logs.
        """
        _refuse(start=start, fixed=fixed, bounds=bounds)
        options = given(method=method, draws=draws, seed=seed, covariance=covariance, calendar=calendar)
        options |= given(transform=transform, point=point)
        data, inputs = checked_data(y, exog, calendar)
        scale = checked_transform(transform, point, data.values)
        if transform == ESTIMATED:
            with held_warnings():
                model, peak, _, held = self._choose(data, inputs, scale)
                scale = fitted_of(model.fit(y, exog, peak, held, **options)).transform
        model, peak, notes, held = self._choose(data, inputs, scale)
        fit = model.fit(y, exog, peak, held, **options)
        fitted_of(fit).method.notes += notes
        return fit

    def sample(  # type: ignore[override]
        self,
        y: ArrayLike,
        exog: Exog | None = None,
        *,
        draws: int | None = None,
        chains: int = 4,
        priors: Mapping[str, Distribution] | None = None,
        seed: Seed = None,
        warmup: int = 1000,
        start: Values | None = None,
        fixed: Values | None = None,
        paths: int = 1000,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> Posterior[ARIMA]:
        """Choose a model as `fit` does, and draw from its posterior, which takes the orders as known."""
        _refuse(start=start, fixed=fixed)
        options = given(draws=draws, chains=chains, priors=priors, seed=seed, warmup=warmup, paths=paths)
        options |= given(threads=threads, executor=executor, progress=progress)
        return self._choose(*checked_data(y, exog)).model.sample(y, exog, **options)

    def _choose(self, data: Observations, inputs: Inputs, transform: BoxCox | None = None) -> _Choice:
        if inputs.series != 1:
            raise InputError(f"y has {inputs.series} series; expected one, or ssm.fit_panel for each of many")
        y = (data if transform is None else transform.applied(data)).values[:, 0]
        X = np.zeros((len(y), 0)) if inputs.exog is None else inputs.exog.values
        observed = int(np.count_nonzero(~np.isnan(y)))
        if observed == 1 and not X.shape[1]:
            warn("y has one observed value, so it is taken for a constant, and its intervals have no width")
            return _Choice(ARIMA(mean=True), {}, [], {"mean": float(np.nansum(y)), "variance": 0.0})
        if observed < 2 + X.shape[1]:
            raise InputError(f"y has {plural(observed, 'observed value')}; expected at least {2 + X.shape[1]}")
        unit = float(np.fmax.reduce(np.abs(y))) or 1.0
        y, d = y / unit, self._d
        if self._given_period is None and inputs.given_names == inputs.exog_names:  # Fourier terms may be its season.
            _warn_of_a_season(y, X, usual_period(data.index))
        if d is None and observed == 2 + X.shape[1]:
            d = 1  # A mean and a variance would be as many parameters as there are values.
        d, D, reasons = choose_differences(y, X, self._period, d, self._D)
        heading = f"Chosen by {self!r}" + (f": {'; '.join(reasons)}." if reasons else ".")
        with np.errstate(all="ignore"):
            model, start, notes, _ = self._search(y, X, d, D, unit)
        return _Choice(model, start, ["", heading, *notes])

    def _search(self, y: Floats, X: Floats, d: int, D: int, unit: float) -> _Choice:
        regressions = self._regressions(y, X, d, D)
        for mean in sorted(regressions):
            if np.abs(regressions[mean].residuals).max() <= rounding(y) and _has_room(regressions[mean]):
                return _Choice(self._model(Candidate(0, 0, 0, 0, mean), d, D), {}, ["It fits exactly, with no search."])
        preferred = next(iter(regressions.values()))
        # AICc needs two more values than parameters.
        criterion = "aic" if self._criterion == "aicc" and preferred.terms < preferred.size + 3 else self._criterion
        search = Stepwise(regressions, self._period, self._largest(y), criterion, unit)
        if (best := search.run()) is None:
            simplest = Candidate(0, 0, 0, 0, min(regressions))
            return _Choice(self._model(simplest, d, D), {}, ["The series is too short for a search."])
        return _Choice(self._model(best, d, D), search.coefficients(best), self._listed(search, criterion, d, D))

    def _regressions(self, y: Floats, X: Floats, d: int, D: int) -> dict[bool, Regression]:
        """With a mean and without, or the one of them that is open."""
        differences, seen = difference_polynomial(d, D, self._period), ~np.isnan(y)
        lost = differenced_away(differences, X, seen)
        columns = prepared(differences, y, np.delete(X, lost, axis=1), self._period + 2)
        if columns is None:
            raise InputError(
                f"y has {plural(seen.sum(), 'observed value')}, of which d = {d} and D = {D} leave none; "
                "expected more values, or fewer differences"
            )
        if self._mean is not None or d + D > 1 or differenced_away(differences, X, seen, drift=True) != lost:
            return {bool(self._mean): Regression(columns, bool(self._mean))}
        both = {mean: Regression(columns, mean) for mean in (True, False)}
        return both if both[True].size > both[False].size else {False: both[False]}  # The regressors may hold one.

    def _largest(self, y: Floats) -> tuple[int, ...]:
        """No lag is longer than a third of the series."""
        third = int(np.count_nonzero(~np.isnan(y))) // 3
        seasons = third // self._period if self._period > 1 else 0
        return *(min(most, third) for most in self._max_order), *(min(most, seasons) for most in self._max_seasonal)

    def _model(self, candidate: Candidate, d: int, D: int) -> ARIMA:
        p, q, P, Q, mean = candidate
        return ARIMA((p, d, q), (P, D, Q, self._period), mean=mean)

    def _listed(self, search: Stepwise, criterion: str, d: int, D: int) -> list[str]:
        lines = [
            f"{plural(len(search.trials), 'model')} tried, with the {CRITERIA[criterion]} of the differenced series:"
        ]
        for candidate, trial in sorted(search.trials.items(), key=lambda item: item[1].score):
            p, q, P, Q, mean = candidate
            name = f"({p},{d},{q})" + (f"({P},{D},{Q})" if self._period > 1 else "")
            name += "" if not mean else " with drift" if d + D else " with mean"
            score = f"{trial.score:.2f}" if math.isfinite(trial.score) else "failed"
            remark = "  rejected: roots too near the unit circle" if candidate in search.rejected else ""
            lines.append(f"  {name:<26}{score:>12}{remark}")
        return lines


def _warn_of_a_season(y: Floats, X: Floats, period: int) -> None:
    if period > 1 and choose_differences(y, X, period, 0, None).D:
        warn(
            f"y has a strong season of length {period}, which the model leaves out as no period was given; "
            f"expected the period {period}, or 1 for none"
        )


def _has_room(regression: Regression) -> bool:
    """Whether it could have failed to fit exactly."""
    return regression.terms > regression.size


def _pair(name: str, orders: Any, meaning: str) -> tuple[int, int]:
    if not isinstance(orders, tuple | list) or len(orders) != 2:
        raise InputError(f"{name} is {orders!r}; expected ({meaning})")
    return count(f"{name}[0]", orders[0], least=0), count(f"{name}[1]", orders[1], least=0)


def _refuse(**values: Any) -> None:
    for name, value in values.items():
        if value is not None and len(value):
            raise InputError(f"{name} was given, but the parameters depend on the orders to be chosen; {_INSTEAD}")
