"""Metropolis-Hastings on an unbiased estimate of the likelihood, which leaves the posterior exact
(Andrieu and Roberts 2009; Andrieu, Doucet and Holenstein 2010)."""

import math
from abc import abstractmethod

import numpy as np

from ssm._bayes.chain import Path
from ssm._bayes.metropolis import Metropolis
from ssm._bayes.target import Target
from ssm._errors import NumericalError
from ssm._importance.approximation import Approximation, Problem
from ssm._importance.engine import NODES
from ssm._importance.sampler import Sampler as Draws
from ssm._particle.engine import particle_filter
from ssm_kernels.compile import Floats, Streams
from ssm_kernels.gaussian.simulate import Errors

_PILOTS = 24  # Estimates behind each measurement of the noise.
_TOO_NOISY = 1.7  # A standard deviation of the log-likelihood at which chains stick.
_ROUGH = 0.05  # Any iterate of NAIS is a valid density, and further ones gain little.
_PATH_DRAWS = 1024


class _Simulated(Metropolis):
    """`size` is the number of draws or particles, and `noise` the standard deviation that it leaves."""

    aim = 0.2
    unit, title = "", ""
    fewest, most, goal = 0, 0, 0.0

    def __init__(self, target: Target, theta: Floats, size: int | None, seed: int) -> None:
        super().__init__(target, theta)
        self.threaded = target.y.size > 500
        rng, self.size = np.random.default_rng(seed), size or self.fewest
        self.noise = self._pilot(rng)
        while size is None and self.noise > self.goal and self.size < self.most:
            # The variance falls like 1 / size at best.
            self.size = min(self.size * min(math.ceil(min(self.noise / self.goal, 2) ** 2), 4), self.most)
            self.noise = self._pilot(rng)
        self.label = f"{self.title} with {self.size:,} {self.unit}"
        self.notes.append(f"The log-likelihood has standard deviation {self.noise:.2g} at the posterior mode.")
        if self.noise > _TOO_NOISY:
            self.doubts.append(
                f"the simulated log-likelihood is so noisy (sd {self.noise:.2g}) that chains may stick; "
                f"use particles= above {self.size:,}"
            )

    @abstractmethod
    def loglik(self, theta: Floats, ticket: int) -> float: ...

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
        problem, found = _density(self.target, theta)
        logs = _log_weights(Draws(problem, found, (self.size + 1) // 2, states=False), ticket)
        return found.offset() + problem.constant + logs.max() + math.log(np.exp(logs - logs.max()).mean())

    def path(self, theta: Floats, ticket: int, rng: np.random.Generator) -> Path:
        """One of the draws behind the accepted estimate, picked by weight, is exactly from the posterior."""
        return Path(_resampled(self.target, theta, self.size, ticket, rng).state)


class Particle(_Simulated):
    name, title, unit = "particle", "particle Metropolis-Hastings", "particles"
    fewest, most, goal = 64, 65_536, 1.0

    def loglik(self, theta: Floats, ticket: int) -> float:
        system = self.target.system(theta)
        return particle_filter(system, self.target.y, self.size, seed=ticket, threads=1, progress=False).loglik

    def path(self, theta: Floats, ticket: int, rng: np.random.Generator) -> Path:
        """The filter keeps no ancestry, so the path is resampled from a fresh importance sample."""
        return _resampled(self.target, theta, _PATH_DRAWS, int(rng.integers(2**63)), rng)


def simulated(target: Target, theta: Floats, method: str | None, size: int | None, seed: int) -> Metropolis:
    """The sampler asked for; by default NAIS, unless its weights collapse and particles do better."""
    if method == Particle.name:
        return Particle(target, theta, size, seed)
    first = Importance(target, theta, size, seed)
    if method is not None or first.noise <= Particle.goal:
        return first
    second = Particle(target, theta, size, seed)
    return second if second.noise < first.noise else first


def _density(target: Target, theta: Floats) -> tuple[Problem, Approximation]:
    problem = Problem(target.system(theta), target.y)
    return problem, problem.nais(NODES, _ROUGH)


def _log_weights(draws: Draws, ticket: int) -> Floats:
    draws.run(np.random.default_rng(ticket), 1, lambda done: None)
    return draws.log_weights


class _Watched(Draws):
    """Keeps the error in the states of one pair of draws."""

    def __init__(self, problem: Problem, found: Approximation, pairs: int, wanted: int) -> None:
        super().__init__(problem, found, pairs, states=True)
        draw, self._wanted = self._source.draw, wanted

        def watched(stream: Streams, buffers: list[Floats]) -> Errors:
            errors = draw(stream, buffers)
            if 0 <= self._wanted < self._lanes:
                self.error = errors.state[:, :, self._wanted].copy()
            self._wanted -= self._lanes
            return errors

        self._source.draw = watched  # type: ignore[method-assign]


def _resampled(target: Target, theta: Floats, size: int, ticket: int, rng: np.random.Generator) -> Path:
    """Weigh all the draws, pick one, and make it again: that takes less memory than keeping them."""
    (problem, found), pairs = _density(target, theta), (size + 1) // 2
    logs = _log_weights(Draws(problem, found, pairs, states=False), ticket).ravel()
    weights = np.exp(logs - logs.max())
    weights /= weights.sum()
    mirrored, pair = divmod(int(rng.choice(len(weights), p=weights)), pairs)
    again = _Watched(problem, found, pairs, pair)
    _log_weights(again, ticket)
    return Path(found.state().mean + (-again.error if mirrored else again.error), ess=1 / float(weights @ weights))
