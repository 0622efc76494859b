"""Metropolis-Hastings on an unbiased estimate of the likelihood, which leaves the posterior exact
(Andrieu and Roberts 2009; Andrieu, Doucet and Holenstein 2010).

A chain keeps the seed of each estimate that it accepts. Of the paths behind that estimate, one picked by
weight is a draw from the posterior, so paths are made again when they are wanted rather than stored.
"""

import math
from abc import abstractmethod

import numpy as np

from ssm._core.errors import NumericalError
from ssm._core.observations import Observations
from ssm._engines.importance.approximation import Approximation, Problem
from ssm._engines.importance.engine import NODES
from ssm._engines.importance.sampler import Sampler as Draws
from ssm._engines.importance.sampler import Wanted
from ssm._engines.particle import engine
from ssm._engines.particle.run import Settings
from ssm._inference.bayes.chain import Path, UnsuitableError
from ssm._inference.bayes.metropolis import Metropolis
from ssm._inference.bayes.target import Target
from ssm_kernels.compile import Floats

_PILOTS = 24  # Estimates behind each measurement of the noise.
_TOO_NOISY = 1.7  # Times the noise aimed at: chains may stick.
_MANY_DRAWS = 256  # If NAIS needs more, its weights are heavy-tailed, and resampling may do better.
_ROUGH = 0.05  # Any iterate of NAIS is a valid density, and further ones gain little.


class _Simulated(Metropolis):
    """`size` is the number of draws or particles, and `noise` the standard deviation that it leaves."""

    aim = 0.2
    unit, title = "", ""
    fewest, most, goal = 0, 0, 0.0

    def __init__(self, target: Target, theta: Floats, size: int | None, seed: int) -> None:
        super().__init__(target, theta)
        self.threaded = target.y.size > 500
        rng, self.size = np.random.default_rng(seed), size or self.fewest
        self.noise = self._first_pilot(rng)
        self._settle(rng, may_grow=size is None)

    def _settle(self, rng: np.random.Generator, may_grow: bool) -> None:
        """Raise the size until the noise meets the goal, and say what came of it."""
        while may_grow and self.noise > self.goal and self.size < self.most:
            # The variance falls like 1 / size at best.
            self.size = min(self.size * math.ceil(min(self.noise / self.goal, 2) ** 2), self.most)
            self.noise = self._pilot(rng)
        self.label = f"{self.title} with {self.size:,} {self.unit}"
        self.notes.append(f"The log-likelihood has standard deviation {self.noise:.2g} at the posterior mode.")
        if self.noise > _TOO_NOISY * self.goal:
            self.doubts.append(
                f"the simulated log-likelihood is so noisy (sd {self.noise:.2g}) that chains may stick; "
                f"use particles= above {self.size:,}"
            )

    @abstractmethod
    def loglik(self, theta: Floats, ticket: int) -> float: ...

    def _first_pilot(self, rng: np.random.Generator) -> float:
        return self._pilot(rng)

    def _pilot(self, rng: np.random.Generator) -> float:
        try:
            values = [self.loglik(self.centre, ticket) for ticket in rng.integers(2**63, size=_PILOTS).tolist()]
        except NumericalError:
            return math.inf
        return float(np.std(values, ddof=1))


class Importance(_Simulated):
    name, title, unit = "nais", "pseudo-marginal Metropolis-Hastings on the NAIS likelihood", "draws"
    fewest, most, goal = 32, 2048, 0.6  # Fitting the density is the main cost, so less noise is cheap.

    def loglik(self, theta: Floats, ticket: int) -> float:
        """The log of the plain mean weight: a bias correction or a fitted control would bias the likelihood."""
        problem, found, draws = self._weigh(theta, ticket, None)
        logs = draws.log_weights
        return found.offset() + problem.constant + logs.max() + math.log(np.exp(logs - logs.max()).mean())

    def path(self, theta: Floats, ticket: int, rng: np.random.Generator) -> Path:
        _, found, draws = self._weigh(theta, ticket, Wanted(last=len(self.target.y)))
        weights = np.exp(draws.log_weights - draws.log_weights.max()).ravel()
        mirrored, pair = divmod(int(rng.choice(len(weights), p=weights / weights.sum())), len(weights) // 2)
        return Path(found.state().mean + (1 - 2 * mirrored) * draws.last_errors[:, :, pair])

    def _weigh(self, theta: Floats, ticket: int, wanted: Wanted | None) -> tuple[Problem, Approximation, Draws]:
        problem = Problem(self.target.system(theta), self.target.y)
        found = problem.nais(NODES, _ROUGH)
        draws = Draws(problem, found, (self.size + 1) // 2, wanted)
        draws.run(np.random.default_rng(ticket), 1, lambda done: None)
        return problem, found, draws


class Particle(_Simulated):
    name, title = "particle", "particle Metropolis-Hastings"
    fewest, most, goal = 64, 65_536, 1.0

    def loglik(self, theta: Floats, ticket: int) -> float:
        return self._filter(theta, ticket, False).loglik

    def path(self, theta: Floats, ticket: int, rng: np.random.Generator) -> Path:
        result = self._filter(theta, ticket, True)
        assert result.paths is not None
        return Path(result.paths[rng.choice(self.size, p=result.weights)].copy())

    def _first_pilot(self, rng: np.random.Generator) -> float:
        """Twisting is nearly always far better, but not if the normal approximation misses a mode."""
        noises = {}
        for kind in "twisted", "bootstrap":
            self.kind = kind
            noises[kind] = self._pilot(rng)
            if noises[kind] <= self.goal:
                break
        self.kind = min(noises, key=noises.__getitem__)
        self.unit = f"{self.kind} particles"
        return noises[self.kind]

    def _filter(self, theta: Floats, ticket: int, paths: bool) -> engine.ParticleResult:
        system, rng, wanted = self.target.built(theta), np.random.default_rng(ticket), engine.Wanted(paths=paths)
        return engine.run(system, Observations(self.target.y), Settings(self.size), self.kind, rng, 1, wanted)


def simulated(target: Target, theta: Floats, method: str | None, size: int | None, seed: int) -> Metropolis:
    """The sampler asked for; by default NAIS, unless its weights collapse and particles do better."""
    leverage = target.built(theta).leverage
    if leverage and method == Importance.name:
        raise UnsuitableError("it cannot allow for leverage")
    if leverage or method == Particle.name:
        return Particle(target, theta, size, seed)
    first = Importance(target, theta, size, seed)
    if method is not None or (first.noise <= first.goal and first.size <= (size or _MANY_DRAWS)):
        return first
    second = Particle(target, theta, size, seed)
    return min(first, second, key=lambda sampler: sampler.size * sampler.noise**2)
