"""The method "kalman" of a factor model: its likelihood, its results, and the doubts about an estimate."""

from functools import cached_property
from typing import Any

import numpy as np

from ssm._core.errors import both
from ssm._core.factors import FactorBelief, FactorSystem
from ssm._core.parameters import Params
from ssm._core.results import FilterResult, Forecast, SmoothResult
from ssm._core.systems import System
from ssm._engines.factors import results
from ssm._engines.factors.posterior import Posterior
from ssm._engines.factors.unknowns import Unknowns
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.maximise import Optimum, Search
from ssm._inference.likelihood.method import Asked, Case
from ssm._models.factors import data as checks
from ssm._models.factors.chart import Units
from ssm._models.factors.layout import Layout
from ssm._models.factors.shares import shares
from ssm._models.factors.starts import centre_of
from ssm_kernels.compile import Floats
from ssm_kernels.factors.step import LEAST_VARIANCE

_PREDICTABLE = 1e4  # A variance of the factors, whose shocks have variance 1.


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
        resumed, empty = self.inputs.start > 0, np.isnan(self.data.values).all(axis=0).any()
        if resumed or empty or factors.variance.min() < LEAST_VARIANCE / 2:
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
