"""The fit of a factor model: EM on the factor engine, and what comes of the estimate."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from ssm._core.errors import InputError, NumericalError, both
from ssm._core.factors import FactorBelief, FactorSystem
from ssm._core.parameters import Params
from ssm._core.results import FilterResult, Forecast, SmoothResult
from ssm._core.systems import System
from ssm._engines.factors import results
from ssm._engines.factors.posterior import Posterior
from ssm._engines.factors.unknowns import Unknowns
from ssm._inference.likelihood.em.ascent import Stepper
from ssm._inference.likelihood.em.method import EM
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.maximise import STEP, Optimum, Search
from ssm._inference.likelihood.method import Asked, Case, Refit
from ssm._inference.likelihood.search import Summit
from ssm._models.factors import data as checks
from ssm._models.factors.chart import Chart, Units
from ssm._models.factors.layout import Layout
from ssm._models.factors.shares import shares
from ssm._models.factors.starts import centre_of, screened
from ssm_kernels.compile import Floats
from ssm_kernels.factors.step import LEAST_VARIANCE

_MOST_MEASURED = 60  # Free parameters. With more, there is no Hessian unless it is asked for.
_SMALL_VARIANCE = 1e-3  # Of a standardised error, below which zero is tried.
_PREDICTABLE = 1e4  # A variance of the factors, whose shocks have variance 1.
_DIFFERENCE = 1e-5


class Direct(Kalman):
    """The factor engine gives the likelihood; and for a system of many series, all the results too."""

    live = "factors"

    def __init__(self, case: Case, asked: Asked) -> None:
        super().__init__(case, asked)
        model: Any = self.model
        self.layout: Layout = model._layout(self.inputs)
        self._fixed: Params = {}

    @cached_property
    def _units(self) -> Units:
        return Units(self.data.values, centre_of(self.layout, self.data.values, self._fixed))

    @cached_property
    def _unknowns(self) -> Unknowns:
        return Unknowns(self._units.x, self.layout.shape)

    def loglik(self, params: Params) -> float:
        factors = self._units.standard(self.layout.factors(params))
        if factors.variance.min() < LEAST_VARIANCE / 2 or np.isnan(self.data.values).all(axis=0).any():
            return super().loglik(params)
        return Posterior(self._unknowns, factors).loglik + self._units.log_jacobian

    def _with_means(self, search: Search) -> Search:
        """The means are held at the sample's, as standardising has it. AIC counts them, as it does a diffuse level."""
        self._fixed = search.fixed
        means = {name: search.typical[name] for name in self.layout.mean.names if name not in search.fixed}
        self.known_diffuse = len(means)
        return search._replace(starts=[start | means for start in search.starts], fixed=search.fixed | means)

    def maximise(self, search: Search) -> Optimum:
        found = super().maximise(self._with_means(search))
        self.notes = self._described(found.params)
        return found

    def _described(self, params: Params) -> list[str]:
        share = float(shares(self.layout, params).sum(axis=1).mean())
        means = " The means are those of the sample." if self.known_diffuse else ""
        return [f"The factors explain {100 * share:.1f}% of the variance of the average series.{means}"]

    def assess(self, params: Params) -> tuple[float, float, str]:
        return self.loglik(params), 0.0, both(self._heywood(params), self._shockless(params))

    def _heywood(self, params: Params) -> str:
        exact = self.layout.variance.array(params) < 2 * LEAST_VARIANCE * self._units.scale**2
        exact &= [name not in self._fixed for name in self.layout.variance.names]
        if not exact.any():
            return ""
        return (
            f"the error of {checks.named(self.layout.series, exact)} has variance zero (a Heywood case): the factors "
            "follow it exactly, and not what the series share. Try fewer factors or autoregressive errors, leave out "
            "a series that nearly repeats others, or hold its var_error with fixed="
        )

    def _shockless(self, params: Params) -> str:
        r, cov = len(self.layout.factor_names), self.layout.factors(params).factor_start()[1]
        if self._fixed.keys() >= set(self.layout.var.names) or np.linalg.eigvalsh(cov[:r, :r])[-1] < _PREDICTABLE:
            return ""
        return (
            "some combination of the factors has next to no shock of its own, so ar and loading are poorly determined. "
            "Try fewer factors, or take differences of series that trend"
        )

    def _many(self, params: Params) -> FactorSystem | None:
        system = self.system(params)
        return system if isinstance(system, FactorSystem) else None

    def contributions(self, params: Params) -> Floats:
        system = self._many(params)
        y = self.data.values
        return super().contributions(params) if system is None else results.Pass(system, y, len(y)).logliks

    def filter(self, params: Params, **options: Any) -> FilterResult:
        if (system := self._many(params)) is None:
            return super().filter(params)
        return results.Pass(system, self.data.values).filter_result(self.data.index, self.data.names)

    def smooth(self, params: Params, **options: Any) -> SmoothResult:
        system = self._many(params)
        return super().smooth(params) if system is None else results.smooth(system, self.data)

    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> Forecast:
        if isinstance(future, FactorSystem):
            return results.forecast(future, self.data, steps, index)
        return super().forecast(params, future, steps, index)

    def restart(self, params: Params) -> tuple[FactorBelief, float] | None:
        system = self._many(params)
        return None if system is None else results.restart(system, self.data.values)


class FactorEM(EM, Direct):
    live = Direct.live
    takes_starts = True
    most_finished = 0  # The finish is this class's own.

    def region(self, fixed: Params) -> Chart:
        return self._chart

    def stepper(self, fixed: Params) -> Stepper:
        return self._chart.step

    def maximise(self, search: Search) -> Optimum:
        search = self._with_means(search)
        if len(search.fixed) == len(search.typical):
            found = replace(Optimum.unmeasured(search.starts[0], [], (), "", ()), measured=True)
        else:
            self._chart = Chart(self.layout, self._units, self._unknowns, search.fixed, turning=True)
            if search.own and (search.effort.starts or search.effort.iterations is None):
                search = search._replace(starts=screened(self._chart, self.layout, self._units, search))
            found = self._on_bounds(EM.maximise(self, search))
            if len(found.free) <= _MOST_MEASURED:
                found = self.measured(
                    found, judge=search.effort.iterations is None and "interrupt" not in found.problem
                )
        self.notes += self._described(found.params)
        return found

    def refit(self, search: Search, seed: int) -> Refit:
        """By a method of its own, as a search has state and those of a profile may run side by side."""
        method = FactorEM(Case(self.model, self.blueprint, self.data, self.inputs), self.settings)
        found = method.maximise(search)
        return Refit(found.params, method.loglik(found.params), problem=found.problem)

    def _on_bounds(self, found: Optimum) -> Optimum:
        """EM only creeps towards a variance of zero. Put there those that gain by it, and see that they have a peak."""
        chart, loglik = self._chart, found.trace[-1]
        theta = chart.vector(found.params)
        small = np.flatnonzero(chart.bounded & (theta < _SMALL_VARIANCE))
        if not len(small):
            return found
        for i in small:
            trial = theta.copy()
            trial[i] = LEAST_VARIANCE
            with suppress(NumericalError):
                if (value := chart.scored(trial)[0]) > loglik - 1e-6:
                    theta, loglik = trial, value
        resting = chart.bounded & (theta < 2 * LEAST_VARIANCE)
        at_bound = tuple(chart.names[i] for i in np.flatnonzero(resting))
        exact = np.flatnonzero(np.isin(self.layout.variance.names, at_bound))
        if (chart.scored(theta)[1] * theta)[resting].sum() < -0.25:  # Each value that is known exactly gives -1 / 2.
            raise InputError(
                f"the likelihood has no maximum, as some of {checks.named(self.layout.series, exact)} follow exactly "
                "from the others or from their own past; expected such a series to be left out"
            )
        idle = tuple(lag.names[i] for lag in self.layout.error_ar for i in exact if lag.names[i] in found.free)
        trace = [*found.trace, loglik] if loglik > found.trace[-1] else found.trace
        return replace(found, params=chart.params(theta), at_bound=at_bound, idle=idle, trace=trace)

    def measured(self, optimum: Optimum, judge: bool = False) -> Optimum:
        """With the Hessian, from differences of the score. If `judge`, Newton's method also finishes the climb."""
        moving = set(optimum.free) - {*optimum.at_bound, *optimum.idle}
        held = {name: value for name, value in optimum.params.items() if name not in moving}
        chart = Chart(self.layout, self._units, self._unknowns, held, turning=False)
        point, trace, problem = _summit(chart, chart.vector(optimum.params)), list(optimum.trace), optimum.problem
        if judge:
            point = _finished(chart, point, trace)
            problem = point.problem()
        params, (inverse, flat) = chart.params(point.x) if judge else optimum.params, point.covariance()
        return replace(
            optimum,
            params=params,
            problem=problem,
            neighbours=_Neighbours(params, chart.names, point.units * chart.scales * STEP / 2),
            slopes=-point.gradient * STEP,
            inverse=inverse / STEP**2,
            flat=flat,
            trace=trace,
            measured=True,
        )


def _summit(chart: Chart, theta: Floats) -> Summit:
    k, (loglik, slopes) = len(theta), chart.scored(theta)
    hessian = np.empty((k, k))
    for i, size in enumerate(np.where(chart.bounded, theta, 1.0) * _DIFFERENCE):
        step, sides = np.zeros(k), []
        for _ in range(4):  # Beside a unit root, shorter steps are needed.
            step[i] = size
            with suppress(NumericalError):
                sides = [chart.scored(theta - step)[1], chart.scored(theta + step)[1]]
                break
            size /= 30
        hessian[i] = (sides[0] - sides[1]) / (2 * size) if sides else 0.0
    units = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-4))
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(units, units))
    return Summit(theta, -loglik, units, list(range(k)), -slopes * units, curvatures, axes)


def _finished(chart: Chart, point: Summit, trace: list[float]) -> Summit:
    """Newton's method. After a step that is small beside the standard errors, the Hessian still holds."""
    for _ in range(10):
        step, gain, _ = point.newton()
        if gain < 1e-9 or (higher := next(_higher(chart, point, step), None)) is None:
            break
        theta, loglik, slopes = higher
        if loglik > trace[-1]:
            trace.append(loglik)
        near = replace(point, x=theta, value=-loglik, gradient=-slopes * point.units)
        point = near if gain < 1e-5 else _summit(chart, theta)
    return point


def _higher(chart: Chart, point: Summit, step: Floats) -> Iterator[tuple[Floats, float, Floats]]:
    for share in 1, 0.3, 0.1, 0.01:
        theta, loglik = point.x + share * step, -math.inf
        with suppress(ValueError, NumericalError):
            chart.require(theta)
            loglik, slopes = chart.scored(theta)
        if loglik > -point.value:
            yield theta, loglik, slopes


class _Neighbours(Sequence[tuple[Params, Params]]):
    """A step back and forth in each parameter, made as it is read. All of thousands would take gigabytes."""

    def __init__(self, params: Params, names: list[str], sizes: Floats) -> None:
        self._params, self._steps = params, list(zip(names, sizes.tolist(), strict=True))

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, i: Any) -> Any:
        name, size = self._steps[i]
        return self._params | {name: self._params[name] - size}, self._params | {name: self._params[name] + size}
