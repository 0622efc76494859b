"""Independent runs of the bootstrap filter on a nonlinear model, at any values of its parameters."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ssm._core.compiling import pass_on_users_error
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.observations import Observations
from ssm._core.parameters import Params
from ssm._core.systems import System
from ssm._core.threads import in_order
from ssm._engines.particle.engine import Wanted, run
from ssm._engines.particle.iterated import whole_blocks
from ssm._engines.particle.run import Settings
from ssm._inference.likelihood.replicated import mean_likelihood
from ssm_kernels.compile import Floats

RUNS = 32  # Behind a likelihood that is reported.
TOO_NOISY = 1.5  # A standard deviation of one run's log-likelihood. Noisier runs are too skewed to average.
_PILOTS = 12
_COST_OF_DRAWS = 10  # A transition that makes its own draws takes about this many times as long as one of arithmetic.


class Assessment(NamedTuple):
    loglik: float
    error: float
    doubt: str
    noise: float  # The standard deviation of one run.


def affordable(system: NonlinearSystem, n: int, work: int) -> int:
    """How many particles cost as much as `work` plain moves. No clock is read, so a seed fixes what follows."""
    cost = _COST_OF_DRAWS if system.compiled("transition").draws else 1
    return whole_blocks(max(1, work // (n * cost)))


def filtered_loglik(system: System, data: Observations, particles: int, seed: int) -> float:
    settings, rng = Settings(particles, threshold=0.5), np.random.default_rng(seed)
    return run(system, data, settings, "bootstrap", rng, 1, Wanted()).loglik


class Filters:
    """Each run takes the next seed from `rng`, so the number of threads changes nothing."""

    def __init__(
        self, build: Callable[[Params], System], data: Observations, particles: int, rng: np.random.Generator
    ) -> None:
        self._build, self._data, self.particles, self._rng = build, data, particles, rng
        self.threads = 1
        self.report: Callable[[int], object] = lambda done: None
        self.failure: Exception | None = None  # The latest.
        self.lenient = False  # Whether an error of the user's compiled functions only rules the parameters out.

    def logliks(self, points: Sequence[Params], lenient: bool = False) -> Floats:
        """-inf where the model rejects the parameters, or no particle explains the data."""

        def one(task: tuple[Params, int]) -> float:
            try:
                with np.errstate(all="ignore"):
                    return filtered_loglik(self._build(task[0]), self._data, self.particles, task[1])
            except (ValueError, ArithmeticError) as error:
                if not (lenient or self.lenient):
                    pass_on_users_error(error)
                self.failure = error
                return -math.inf

        values, seeds = [], self._rng.integers(2**63, size=len(points)).tolist()
        for value in in_order(one, zip(points, seeds, strict=True), min(self.threads, len(points))):
            values.append(value)
            self.report(1)
        return np.array(values)

    def assess(self, params: Params, noise: float = 0.0, runs: int = RUNS) -> Assessment:
        """`noise` is the standard deviation that earlier runs have shown. If larger, it is pooled with these."""
        logs = self.logliks([params] * runs)
        if not np.isfinite(logs).any():
            assert self.failure is not None
            raise self.failure
        own = float(logs.std(ddof=1)) if np.isfinite(logs).all() else math.inf
        noise = max(own, math.sqrt((own**2 + min(noise, 2 * own) ** 2) / 2))
        doubt = (
            f"the log-likelihood and its standard error cannot be trusted: runs of {self.particles:,} particles have "
            f"sd {noise:.2g}. Use more particles, or a model that allows for the outliers of y"
        )
        return Assessment(*mean_likelihood(logs, noise**2), doubt if noise > TOO_NOISY else "", noise)

    def bottleneck(self, params: Params) -> tuple[int, float]:
        """The row of y at which the fewest particles count, and the typical effective sample size there."""
        system, settings = self._build(params), Settings(self.particles, threshold=0.5)
        runs = [run(system, self._data, settings, "bootstrap", own, 1, Wanted()) for own in self._rng.spawn(5)]
        sizes = np.median([each.ess for each in runs], axis=0)
        return int(sizes.argmin()), float(sizes.min())

    def calibrate(self, params: Params, goal: float, most: int) -> float:
        """Add particles, up to `most`, until a run has about the standard deviation `goal`. Returns what it has."""
        while True:
            values = self.logliks([params] * _PILOTS)
            noise = float(values.std(ddof=1)) if np.isfinite(values).all() else math.inf
            if noise < 1.2 * goal or self.particles >= most:
                return noise
            self.particles = min(self.particles * math.ceil(min(noise / goal, 2.8) ** 2), most)
