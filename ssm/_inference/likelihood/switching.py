"""The likelihood of a switching system, by Kim's filter."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ssm._core.errors import InputError, NumericalError
from ssm._core.parameters import Params, step_variance
from ssm._core.switching import Belief, SwitchingSystem, switching
from ssm._core.systems import System
from ssm._engines.switching import engine
from ssm._engines.switching.forecast import forecast
from ssm._engines.switching.forward import run
from ssm._engines.switching.results import RegimeFilter, RegimeForecast, RegimeSmooth
from ssm._inference.likelihood.maximise import Optimum, Search
from ssm._inference.likelihood.method import Method
from ssm._inference.likelihood.space import Space
from ssm_kernels.compile import Floats

COLLAPSED = 1e-10  # A variance of y in a regime that is this share of the data's own has fallen to zero.
_STARTS = 4


class Kim(Method):
    name, label, live = "kim", "maximum likelihood with Kim's filter", "regimes"
    takes_starts = True

    @staticmethod
    def suits(system: System) -> bool:
        return isinstance(system, SwitchingSystem)

    def switching(self, params: Params) -> SwitchingSystem:
        return switching(self.system(params))

    def loglik(self, params: Params) -> float:
        return run(self.switching(params), self.data.values).loglik

    def contributions(self, params: Params) -> Floats:
        return run(self.switching(params), self.data.values).logliks

    def terms(self, params: Params) -> int:
        burn = self.switching(params).burn
        if not (terms := int(np.count_nonzero(~np.isnan(self.data.values[burn:])))):
            raise InputError(f"y has no observed value after a burn of {burn}; expected more data, or a smaller burn")
        return terms

    def require_order(self, params: Params, fixed: Params) -> None:
        """A model that numbers its regimes refuses any other numbering here, so that a posterior has only one."""

    def maximise(self, search: Search) -> Optimum:
        """Climb from each start by itself, and keep the highest peak that is not a spike."""
        if len(search.fixed) == len(search.typical):
            return super().maximise(search)
        found, failures = [], []
        self.terms(search.starts[0])  # It refuses a likelihood of nothing.
        for start in self._starts(search):
            try:
                found.append(super().maximise(search._replace(starts=[start], climbs=1, screened=())))
            except InputError as error:
                failures.append(error)
        if not found:
            raise failures[0]
        sound = [each for each in found if not self._spike(each.params)]
        self.report_spikes(len(found) - len(sound), len(found), "a lower bound on the variances, or other starts")
        heights = [self.loglik(each.params) for each in sound]
        # Of peaks that differ only in the numbering of the regimes, that of the first start has the user's.
        best = next(each for each, height in zip(sound, heights, strict=True) if height > max(heights) - 1e-4)
        return replace(best, peaks=heights)

    def report_spikes(self, spikes: int, climbs: int, advice: str) -> None:
        if spikes == climbs:
            raise NumericalError(
                "every search ended where a regime fits a few values exactly: its variance falls to zero, and the "
                f"likelihood rises without bound. That is no estimate; expected {advice}"
            )
        if spikes:
            self.notes = [f"{spikes} of {climbs} starts ended where a regime's variance collapses, and were set aside."]

    def _starts(self, search: Search) -> Sequence[Params]:
        """Those given, and others scattered about the first."""
        wanted = search.effort.starts or (_STARTS if search.own else 0)
        blueprint, starts = search.blueprint, list(search.starts)
        space = Space(blueprint.parameters, blueprint.joints, starts[0], search.typical, search.fixed)
        sizes = np.array([0.5 if axis.bounds else 0.5 * abs(axis.start) or 0.1 for axis in space.axes])
        for shift in np.random.default_rng(0).standard_normal((10 * wanted, len(sizes))):
            if len(starts) < wanted:
                try:
                    self.loglik(params := space.params(space.start + sizes * shift))
                except (ValueError, ArithmeticError):
                    continue
                starts.append(params)
        return starts

    def _spike(self, params: Params) -> bool:
        y = self.data.values
        out = run(self.switching(params), y, keep=True)
        variances = out.components[:, :, 1] / [step_variance(column[:, None]) for column in y.T]
        likely = out.record.posterior[:, : variances.shape[1], None] > 1e-3
        forecast = ~np.isnan(y) & ~out.unknown[:, : y.shape[1]]
        return bool((likely & forecast[:, None] & (variances < COLLAPSED))[out.logliks != 0].any())

    def filter(self, params: Params, **options: Any) -> RegimeFilter:
        return engine.filter_(self.switching(params), self.data)

    def smooth(self, params: Params, **options: Any) -> RegimeSmooth:
        return engine.smooth(self.switching(params), self.data)

    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> RegimeForecast:
        return forecast(switching(future), future.data(self.data, steps), steps, index)

    def restart(self, params: Params) -> tuple[Belief, float] | None:
        """A belief stands after the last row, and not before it."""
        out = run(self.switching(params), self.data.values)
        return (out.last, out.loglik) if out.settled else None
