"""The method "em" of a factor model."""

from contextlib import suppress
from dataclasses import replace

import numpy as np

from ssm._core.errors import InputError, NumericalError
from ssm._core.parameters import Params
from ssm._inference.likelihood.em.ascent import Stepper
from ssm._inference.likelihood.em.method import EM
from ssm._inference.likelihood.maximise import STEP, Optimum, Search
from ssm._inference.likelihood.method import Case, Refit
from ssm._models.factors import data as checks
from ssm._models.factors.chart import Chart
from ssm._models.factors.direct import Direct
from ssm._models.factors.newton import Neighbours, finished, summit
from ssm._models.factors.starts import screened
from ssm_kernels.factors.step import LEAST_VARIANCE

_MOST_MEASURED = 60  # Free parameters. With more, there is no Hessian unless it is asked for.
_SMALL_VARIANCE = 1e-3  # Of a standardised error, below which zero is tried.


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
            found = self._climbed(search)
        self.notes += self._described(found.params)
        return found

    def _climbed(self, search: Search) -> Optimum:
        self._chart = Chart(self.layout, self._units, self._unknowns, search.fixed, turning=True)
        capped = search.effort.iterations is not None
        screening = search.own and (search.effort.starts is not None or not capped)
        if screening:
            starts = screened(self._chart, self.layout, self._units, search)
            search = search._replace(starts=starts, climbs=len(starts))
        found = self._on_bounds(EM.maximise(self, search))
        if screening:
            self.notes[0] = f"From the best of the starts that were screened, {self.notes[0]}"
        if len(found.free) > _MOST_MEASURED:
            return found
        return self.measured(found, judge=not capped and "interrupted" not in found.problem)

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
        # The slope in the log of such a variance is about zero at a peak, and -1 / 2 for each value that is exact.
        fewest = np.count_nonzero(~np.isnan(self.data.values[:, exact]), axis=0).min(initial=len(self.data.values))
        if (chart.scored(theta)[1] * theta)[resting].sum() < -0.1 * fewest:
            raise InputError(
                f"the likelihood has no maximum, as some of {checks.named(self.layout.series, exact)} follow exactly "
                "from the others or from their own past, or have errors below 1e-4 of their size; expected such a "
                "series to be left out, or any trend or large mean to be taken off"
            )
        idle = tuple(lag.names[i] for lag in self.layout.error_ar for i in exact if lag.names[i] in found.free)
        trace = [*found.trace, loglik] if loglik > found.trace[-1] else found.trace
        return replace(found, params=chart.params(theta), at_bound=at_bound, idle=idle, trace=trace)

    def measured(self, optimum: Optimum, judge: bool = False) -> Optimum:
        """With the Hessian, from differences of the score. If `judge`, Newton's method also finishes the climb."""
        moving = set(optimum.free) - {*optimum.at_bound, *optimum.idle}
        held = {name: value for name, value in optimum.params.items() if name not in moving}
        chart = Chart(self.layout, self._units, self._unknowns, held, turning=False)
        params, problem, trace = optimum.params, optimum.problem, list(optimum.trace)
        point = summit(chart, chart.vector(params))
        if judge:
            point = finished(chart, point, trace)
            params, problem = chart.params(point.x), point.problem()
        inverse, flat = point.covariance()
        return replace(
            optimum,
            params=params,
            problem=problem,
            neighbours=Neighbours(params, chart.names, point.units * chart.scales * STEP / 2),
            slopes=-point.gradient * STEP,
            inverse=inverse / STEP**2,
            flat=flat,
            trace=trace,
            measured=True,
        )
