"""Importance sampling with the same random numbers at every trial, so that the surface is smooth.

If the weights of whole paths collapse, the surface is that of a few draws and its maximum is biased. Unless the draws
were given, the search then weighs windows of time instead, and the likelihood at its end comes from particle filters.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from ssm._core.checks import count, generator
from ssm._core.errors import warn
from ssm._core.families.continuous import Normal
from ssm._core.families.several import Families
from ssm._core.matrices import Matrices
from ssm._core.parameters import Params, step_variance
from ssm._core.results import Forecast
from ssm._core.systems import LinearSystem, System, linear
from ssm._engines.importance import engine as importance
from ssm._engines.importance.approximation import Approximation, Problem
from ssm._engines.importance.coverage import missed
from ssm._engines.importance.likelihood import (
    block_weights,
    blocks_of_time,
    judged,
    log_weight_spread,
    simulated_loglik,
)
from ssm._engines.importance.weights import widest_spread
from ssm._engines.particle.engine import ParticleResult, particle_filter
from ssm._inference.likelihood.maximise import Optimum, Search
from ssm._inference.likelihood.method import Asked, Case, Method, Refit
from ssm._inference.likelihood.replicated import Replicated, replicated_likelihood
from ssm._inference.likelihood.zeros import ZeroReturns
from ssm_kernels.compile import Floats, Ints

_KEPT_ROWS = 2000  # Earlier ones are replaced by the NAIS approximation, whose error has faded by the last.
_DRAWS = 200
_LEAST_NOISE = 1e-8  # Of the variance of a series' steps.
_SEARCHES = 3
_HOPELESS = 6.0  # A variance of the log weights at the start that the estimate is unlikely to bring within reach.


class AtLeast(int):
    """As `draws`: use this many, and do all that a default fit does if they are too few."""


class Simulated(Method):
    noisy = True

    def __init__(self, case: Case, asked: Asked) -> None:
        super().__init__(case, asked)
        seed = asked.seed
        self.seed = seed if isinstance(seed, int) and seed >= 0 else int(generator(seed).integers(2**31))
        self.draws = count("draws", _DRAWS if asked.draws is None else asked.draws)
        self.settings = Asked(self.name, self.draws, self.seed)
        self.label = f"simulated maximum likelihood ({self.name.upper()}, {self.draws:,} draws, seed {self.seed})"
        self._adapts = asked.draws is None or isinstance(asked.draws, AtLeast)
        self._edges: Ints | None = None  # Of the blocks of time, if the search uses windows.
        self._zeros = ZeroReturns(None, self.data)
        self._searched = False  # Whether any parameter was free.
        self._filtered: tuple[Params, Replicated] | None = None

    def __reduce__(self) -> Any:
        remake, arguments, state = super().__reduce__()
        return remake, arguments, state | {"_edges": self._edges}

    @staticmethod
    def suits(system: System) -> bool:
        return system.family is not None and not system.leverage

    def system(self, params: Params) -> LinearSystem:
        return linear(super().system(params))

    def _approximation(self, params: Params, tolerance: float = 1e-7) -> tuple[Problem, Approximation]:
        problem = Problem(self.system(params), self.data.values)
        return problem, importance.importance_density(problem, self.name, importance.NODES, tolerance)

    def loglik(self, params: Params) -> float:
        problem, found = self._approximation(params)
        parts = block_weights(problem, found, self.draws, self.seed, self._edges)
        value = simulated_loglik(problem, found, parts)
        self._zeros.watch(value, found.mean)
        return value

    def _floored(self, search: Search) -> Search:
        """A normal series has no density at variance zero, and near it the weights are lost in rounding. So its
        variance is bounded just above."""
        family, y = self.blueprint.build(search.starts[0]).family, self.data.values
        if isinstance(family, Families):
            pairs = enumerate(zip(family.members, family.tags, strict=True))
            normal = {f"variance{tag}": y[:, [i]] for i, (each, tag) in pairs if isinstance(each, Normal)}
        else:
            normal = {"variance": y} if isinstance(family, Normal) else {}
        floors = {
            item.name: _LEAST_NOISE * step_variance(normal[item.name])
            for item in search.blueprint.parameters
            if item.name in normal and item.name not in search.fixed and item.lower == 0
        }
        if not floors:
            return search
        parameters = tuple(
            dataclasses.replace(item, lower=floors.get(item.name, item.lower)) for item in search.blueprint.parameters
        )
        starts = [start | {name: max(start[name], low) for name, low in floors.items()} for start in search.starts]
        return search._replace(blueprint=dataclasses.replace(search.blueprint, parameters=parameters), starts=starts)

    def maximise(self, search: Search) -> Optimum:
        search = self._floored(search)
        start = search.starts[0]
        self._zeros = ZeroReturns(self.blueprint.build(start).family, self.data)
        self._searched = len(search.fixed) < len(start)
        with self._zeros.guard():
            if not (self._adapts and self._searched):
                return super().maximise(search)
            try:
                self._edges = self._blocks(start, _HOPELESS)
            except (ValueError, ArithmeticError):  # The search knows what to do about a bad start.
                self._edges = None
            found = super().maximise(search)
            for _ in range(_SEARCHES - 1):
                edges = self._blocks(found.params, widest_spread(self.draws))
                if _alike(edges, self._edges):
                    break
                self._edges = edges
                again = super().maximise(search._replace(starts=[found.params], climbs=1))
                gain = again.peaks[0] - max(found.peaks)
                found = dataclasses.replace(again, peaks=[peak + gain for peak in found.peaks])
            return found

    def refit(self, search: Search, seed: int) -> Refit:
        """With the fit's own draws and blocks of time, so that the profile is smooth."""
        self._zeros = ZeroReturns(self.blueprint.build(search.starts[0]).family, self.data)
        with self._zeros.guard():
            found = super().maximise(self._floored(search))
            return Refit(found.params, self.loglik(found.params), problem=found.problem)

    def _blocks(self, params: Params, widest: float) -> Ints | None:
        return blocks_of_time(*self._approximation(params, 1e-2), widest)

    def assess(self, params: Params) -> tuple[float, float, str]:
        problem, found = self._approximation(params)
        parts = block_weights(problem, found, self.draws, self.seed, self._edges)
        result, doubt = judged(problem, found, parts, self.name)
        first = self._zeros.doubt() or problem.degeneracy()
        if self._edges is not None:
            self.notes.append(
                f"Whole paths would need too many draws, so the search weighed {len(parts)} blocks of time."
            )
        elif not (doubt and self._adapts):
            self.notes.append(f"The effective sample size is {result.ess:.0f} of {self.draws:,} draws.")
            return result.loglik, result.loglik_se, first or doubt
        filtered = self._by_filters(params)
        self.notes.append(f"The log-likelihood is from {filtered.source}.")
        doubt = filtered.doubt
        if self._searched and not doubt:
            doubt = self._disagreement(result.loglik, result.loglik_se, filtered, "the estimates")
        return filtered.loglik, filtered.loglik_se, first or doubt

    def _by_filters(self, params: Params) -> Replicated:
        if self._filtered is None or self._filtered[0] != params:
            problem = Problem(self.system(params), self.data.values)
            found = problem.nais(importance.NODES, 1e-3)
            spread, loss = log_weight_spread(problem, found), missed(problem, found).never
            self._filtered = params, replicated_likelihood(self.system(params), self.data, spread, loss, self.seed)
        return self._filtered[1]

    def _disagreement(self, loglik: float, error: float, filtered: Replicated, subject: str) -> str:
        """A warning, if the draws miss so much of the likelihood that their results are in doubt.

        What they miss changes by about itself when a parameter changes by a quarter of its size. A standard error is
        about that size over the root of n, so the limit here stands for a shift of a few tenths of one.
        """
        gap, nobs = abs(filtered.loglik - loglik), np.count_nonzero(~np.isnan(self.data.values))
        if gap < 0.05 * math.sqrt(nobs) + 3 * math.hypot(min(error, 1), filtered.loglik_se):
            return ""
        return (
            f"{subject} may be biased: they rest on importance sampling, whose log-likelihood is {gap:.2g} from that "
            'of particle filters. Check them with sample(method="particle")'
        )

    def _sample(self, system: LinearSystem, options: dict[str, Any], **more: Any) -> importance.ImportanceResult:
        defaults: dict[str, Any] = {"draws": max(self.draws, 10_000), "method": self.name, "seed": self.seed}
        return importance.importance_sample(system, self.data, **(defaults | options), **more, in_windows=True)

    def smooth(self, params: Params, **options: Any) -> importance.ImportanceResult:
        result = self._sample(self.system(params), options)
        if not isinstance(result, importance.WindowedResult):
            return result
        filtered = self._by_filters(params)
        warn(filtered.doubt or self._disagreement(result.loglik, result.loglik_se, filtered, "the smoothed states"))
        fields: dict[str, Any] = vars(result) | {"loglik": filtered.loglik, "loglik_se": filtered.loglik_se}
        return importance.ImportanceResult(**fields)

    def filter(self, params: Params, **options: Any) -> ParticleResult:
        options.setdefault("seed", self.seed)
        return particle_filter(self.system(params), self.data, **options)

    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> Forecast:
        result = self._sample(linear(future), options, steps=steps, index=index)
        assert result.forecast
        return result.forecast

    def compression(self, params: Params) -> tuple[Matrices, Floats, int] | None:
        if len(self.data.values) <= _KEPT_ROWS:
            return None
        found = Problem(self.system(params), self.data.values).nais(importance.NODES, 1e-3)
        return found.system, found.y, _KEPT_ROWS


def _alike(edges: Ints | None, others: Ints | None) -> bool:
    if edges is None or others is None:
        return edges is others
    return 0.6 < len(edges) / len(others) < 1.6


class Nais(Simulated):
    name = "nais"


class Spdk(Simulated):
    name = "spdk"
