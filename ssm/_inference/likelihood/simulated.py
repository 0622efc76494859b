"""Importance sampling with the same random numbers at every trial, so that the surface is smooth."""

from typing import Any

from ssm._core.checks import count, generator
from ssm._core.matrices import Matrices
from ssm._core.parameters import Params
from ssm._core.results import Forecast
from ssm._core.systems import LinearSystem, System, linear
from ssm._engines.importance import engine as importance
from ssm._engines.importance.approximation import Problem
from ssm._engines.importance.coverage import poor_coverage
from ssm._engines.importance.weights import Estimated, collapse
from ssm._engines.particle.engine import ParticleResult, particle_filter
from ssm._inference.likelihood.method import Asked, Case, Method
from ssm_kernels.compile import Floats

_KEPT_ROWS = 2000  # Earlier ones are replaced by the NAIS approximation, whose error has faded by the last.


class Simulated(Method):
    noisy = True

    def __init__(self, case: Case, asked: Asked) -> None:
        super().__init__(case, asked)
        seed = asked.seed
        self.seed = seed if isinstance(seed, int) and seed >= 0 else int(generator(seed).integers(2**31))
        self.draws = count("draws", 200 if asked.draws is None else asked.draws)
        self.settings = Asked(self.name, self.draws, self.seed)
        self.label = f"simulated maximum likelihood ({self.name.upper()}, {self.draws:,} draws, seed {self.seed})"

    @staticmethod
    def suits(system: System) -> bool:
        return system.family is not None

    def system(self, params: Params) -> LinearSystem:
        return linear(super().system(params))

    def _estimate(self, params: Params) -> Estimated:
        return importance.simulated_likelihood(self.system(params), self.data.values, self.name, self.draws, self.seed)

    def loglik(self, params: Params) -> float:
        return self._estimate(params).loglik

    def assess(self, params: Params) -> tuple[float, float, str]:
        result = self._estimate(params)
        self.notes.append(f"The effective sample size is {result.ess:.0f} of {self.draws:,} draws.")
        problem = Problem(self.system(params), self.data.values)
        found = importance.importance_density(problem, self.name, importance.NODES, 1e-3)
        doubt = problem.degeneracy() or collapse(result, self.draws, self.name)
        return result.loglik, result.loglik_se, doubt or poor_coverage(problem, found, result.loglik_se)

    def _options(self, given: dict[str, Any]) -> dict[str, Any]:
        return {"draws": max(self.draws, 10_000), "method": self.name, "seed": self.seed} | given

    def smooth(self, params: Params, **options: Any) -> importance.ImportanceResult:
        return importance.importance_sample(self.system(params), self.data, **self._options(options))

    def filter(self, params: Params, **options: Any) -> ParticleResult:
        options.setdefault("seed", self.seed)
        return particle_filter(self.system(params), self.data, **options)

    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> Forecast:
        options = self._options(options)
        result = importance.importance_sample(linear(future), self.data, steps=steps, index=index, **options)
        assert result.forecast
        return result.forecast

    def compression(self, params: Params) -> tuple[Matrices, Floats, int] | None:
        if len(self.data.values) <= _KEPT_ROWS:
            return None
        found = Problem(self.system(params), self.data.values).nais(importance.NODES, 1e-3)
        return found.system, found.y, _KEPT_ROWS


class Nais(Simulated):
    name = "nais"


class Spdk(Simulated):
    name = "spdk"
