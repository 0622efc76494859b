"""The likelihoods that a fit can maximise, each with the smoother and forecaster that go with it."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ssm._api.statespace import StateSpace
from ssm._core.checks import Seed
from ssm._core.errors import InputError, NumericalError
from ssm._core.matrices import Matrices
from ssm._core.observations import Observations
from ssm._core.parameters import Params
from ssm._core.results import Forecast
from ssm._engines.importance import engine as importance
from ssm._engines.importance.approximation import Problem
from ssm._engines.importance.coverage import poor_coverage
from ssm._engines.importance.weights import Estimated, collapse
from ssm._engines.kalman import engine, score
from ssm._engines.kalman.outcome import Likelihood
from ssm._engines.particle.engine import particle_filter
from ssm._inference.blueprint import Blueprint
from ssm_kernels.compile import Flags, Floats

Score = Callable[[Params, Sequence[Params]], tuple[float, Floats]]


class Asked(NamedTuple):
    """The method as the user chose it; None is the default."""

    name: str | None = None
    draws: int | None = None
    seed: Seed = None


class Method:
    name = label = ""
    covariance = "hessian"  # The default kind.
    draws: int | None = None
    seed: int | None = None
    noisy = False  # Whether the likelihood is only smooth to a few digits less than rounding.

    def __init__(self, blueprint: Blueprint, data: Observations) -> None:
        self.blueprint, self.data = blueprint, data
        self.notes: list[str] = []
        self._diffuse: Flags | None = None

    def system(self, params: Params) -> StateSpace:
        """The system, if it is comparable with the first one built: as diffuse, and of the data's shape."""
        system = self.blueprint.build(params)
        diffuse = system._matrices.diffuse
        if self._diffuse is None:
            system._data(self.data)
            self._diffuse = diffuse
        elif diffuse is not self._diffuse and not np.array_equal(diffuse, self._diffuse):
            raise NumericalError("a stationary state has reached a unit root")
        return system

    def checked(self, options: dict[str, Any]) -> dict[str, Any]:
        """Options of `smooth`, `filter` or `forecast`. An exact method takes a seed, and has no use for it."""
        if not self.noisy and (unused := options.keys() - {"seed"}):
            raise InputError(
                f"{', '.join(sorted(unused))} was given for a fit by {self.label}; expected a simulated fit"
            )
        return options

    def loglik(self, params: Params) -> float:
        raise NotImplementedError

    def score(self, params: Params) -> Score | None:
        """Something faster than differences of `loglik`, if there is one."""
        return None

    def assess(self, params: Params) -> tuple[float, float, str]:
        """At the estimate: the log-likelihood, its Monte Carlo standard error and any doubt about it."""
        return self.loglik(params), 0.0, ""

    def innovations(self, params: Params) -> tuple[Floats, Floats]:
        raise InputError(f"this needs Kalman innovations, and the fit is by {self.label}; expected a Gaussian model")

    def smooth(self, params: Params, **options: Any) -> Any:
        raise NotImplementedError

    def filter(self, params: Params, **options: Any) -> Any:
        raise NotImplementedError

    def last_state(self, params: Params) -> tuple[Floats, Floats]:
        """The mean and covariance of the last state, given all the data."""
        state = self.smooth(params).state
        return state._mean[-1], state.cov[-1]

    def forecast(self, params: Params, future: Blueprint, steps: int, index: Any, **options: Any) -> Forecast:
        raise NotImplementedError


class Kalman(Method):
    name, label = "kalman", "exact maximum likelihood"
    _latest: tuple[Params, Likelihood] | None = None

    def linear(self, params: Params) -> tuple[Matrices, Floats]:
        """The Gaussian system and the data that the filter runs on."""
        return self.system(params)._gaussian("fit"), self.data.values

    def likelihood(self, params: Params) -> Likelihood:
        latest = self._latest  # A fit asks twice for its last point.
        if latest is None or latest[0] != params:
            latest = self._latest = dict(params), self._likelihood(params)
        return latest[1]

    def _likelihood(self, params: Params) -> Likelihood:
        return engine.likelihood(*self.linear(params))

    def loglik(self, params: Params) -> float:
        return self.likelihood(params).value

    def changes(self, params: Params, others: Sequence[Params]) -> tuple[float, Floats]:
        system, y = self.linear(params)
        return score.changes(system, [self.linear(other)[0] for other in others], y)

    def score(self, params: Params) -> Score | None:
        # A smoothing pass costs about three filters, and more than that on a small problem.
        system, y = self.linear(params)
        large = y.size * (50 + len(system.a1) ** 2) > 200_000 and not system.scalar
        return self.changes if large and len(params) > 2 and len(self.blueprint.scale) != 1 else None

    def innovations(self, params: Params) -> tuple[Floats, Floats]:
        return engine.innovations(*self.linear(params))

    def filter(self, params: Params, **options: Any) -> Any:
        system, y = self.linear(params)
        return StateSpace._trusted(system).filter(replace(self.data, values=y))

    def last_state(self, params: Params) -> tuple[Floats, Floats]:
        system, y = self.linear(params)
        state = engine.filter_(system, y, first=len(y) - 1).filtered
        return state.mean[0], state.cov[0]

    def smooth(self, params: Params, **options: Any) -> Any:
        return self.system(params).smooth(self.data)

    def forecast(self, params: Params, future: Blueprint, steps: int, index: Any, **options: Any) -> Forecast:
        return future.build(params).forecast(self.data, steps, index=index)


class Simulated(Method):
    """Importance sampling with the same random numbers at every trial, so that the surface is smooth."""

    noisy = True
    draws: int
    seed: int

    def __init__(self, blueprint: Blueprint, data: Observations, name: str, draws: int, seed: int) -> None:
        super().__init__(blueprint, data)
        self.name, self.draws, self.seed = name, draws, seed
        self.label = f"simulated maximum likelihood ({name.upper()}, {draws:,} draws, seed {seed})"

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

    def smooth(self, params: Params, **options: Any) -> Any:
        return importance.importance_sample(self.system(params), self.data, **self._options(options))

    def filter(self, params: Params, **options: Any) -> Any:
        options.setdefault("seed", self.seed)
        return particle_filter(self.system(params), self.data, **options)

    def forecast(self, params: Params, future: Blueprint, steps: int, index: Any, **options: Any) -> Forecast:
        options = self._options(options)
        result = importance.importance_sample(future.build(params), self.data, steps=steps, index=index, **options)
        assert result.forecast
        return result.forecast
