"""SMC²: a particle filter over the parameters, each of whose particles has a filter over the states
(Chopin, Jacob and Papaspiliopoulos 2013).

The parameters begin as draws from the prior. Each observation multiplies their weights by their own filters' estimates
of its likelihood, and the mean factor estimates p(y_t | the data before). When the weights have spread, the draws are
resampled and moved by particle Metropolis-Hastings on the data so far. An observation that would spread them too much
at once is taken in parts, by raising its likelihood to growing powers.

A seed fixes all of a filter, whatever length of data it is given. So a draw keeps that seed and no particles.
"""

import copy
import math
from typing import NamedTuple

import numpy as np

from ssm._core.compiling import pass_on_users_error
from ssm._core.errors import NumericalError
from ssm._core.observations import Observations
from ssm._engines.particle.engine import Wanted, run
from ssm._engines.particle.run import Settings
from ssm._inference.bayes.chain import Output
from ssm._inference.bayes.nonlinear import NonlinearParticle
from ssm._inference.bayes.target import Target
from ssm_kernels.compile import Flags, Floats, Ints

_ESS = 0.5  # The share of the draws at which they are resampled.
_MOVED, _MOVED_AT_LAST = 0.6, 0.9  # Moves go on until this share of the draws have taken one,
_MOST_MOVES = 12  # or for so many rounds.
_DEGREES = 5  # Of the Student-t proposal.
_LEAST_AHEAD = 50  # Filters run on past the present, as far again or this many times: a call costs more than a step.


class Sequential(NonlinearParticle):
    name, title = "smc2", "SMC²"
    goal = 1.0

    def going_on(self, target: Target, centre: Floats, rng: np.random.Generator | None, may_grow: bool) -> "Sequential":
        """The same for other data. With `rng` it measures the noise again. It keeps its particles while it can."""
        other = copy.copy(self)
        other.target, other.centre = target, centre
        if rng is not None:
            other.noise = other._pilot(rng)
            other.notes, other.doubts = [], []
            other._settle(rng, may_grow and other.noise > 1.5 * self.goal)
        return other


class Stage(NamedTuple):
    """The population after a whole time."""

    theta: Floats  # (draws, k), equally weighted
    tickets: Ints
    marginal: float  # log p(the data so far)


class Population:
    """One independent run. It stands at the time `now`, whose fraction is the power of the next observation."""

    def __init__(self, sampler: Sequential, size: int, seed: int) -> None:
        self.sampler, self._rng = sampler, np.random.default_rng(seed)
        self._theta = np.column_stack([prior.sample(size, self._rng) for prior in sampler.target.priors])
        self._tickets: Ints = self._rng.integers(2**63, size=size)
        self._totals: Floats = np.zeros((size, 1))  # Each draw's log-likelihood of the first 0, 1, ... times.
        self._marginal, self._accepted, self._proposed = 0.0, 0, 0
        self.now = 0.0
        self.stages: list[Stage] = []

    @property
    def finished(self) -> bool:
        return self.now == len(self.sampler.target.y)

    def continued(self, sampler: Sequential) -> "Population":
        """A copy, for a sampler whose data goes on from this one's."""
        other = copy.copy(self)
        other.sampler, other._rng, other.stages = sampler, copy.deepcopy(self._rng), list(self.stages)
        return other

    def rewound(self, sampler: Sequential) -> "Population":
        """A copy as it stood at the end of this sampler's data, which it has passed."""
        other, n = self.continued(sampler), len(sampler.target.y)
        other.now, other.stages, other._totals = float(n), self.stages[:n], self._totals[:, :1]
        other._theta, other._tickets, other._marginal = other.stages[-1]
        return other

    def output(self) -> Output:
        return Output(self._theta, self._accepted / max(self._proposed, 1), self._tickets, np.empty((0, 0)))

    def advanced(self) -> "Population":
        """A copy that has gone on to the next resampling, or to the end, and made its moves there."""
        other = self.continued(self.sampler)
        with np.errstate(all="ignore"):
            other._advance()
        return other

    def _advance(self) -> None:
        n, size = len(self.sampler.target.y), len(self._theta)
        self._reach(math.floor(self.now) + 1)
        base = self._at(self._totals, self.now)
        while self.now < n:
            t = math.floor(self.now) + 1
            self._reach(t)
            alive = np.isfinite(self._totals[:, t])
            if not alive.any():
                raise NumericalError(
                    f"y[{t - 1}] is impossible under every draw of the parameters; expected priors nearer to the "
                    "data, or more draws or particles"
                )
            if _ess(self._totals[:, t] - base) < _ESS * size:
                self.now = self._part_way(base, t, alive)
                if self.now < t:
                    break
            self.now = t
            weights = self._totals[:, t] - base
            chosen = self._resampled(weights)
            self.stages.append(Stage(self._theta[chosen], self._tickets[chosen], self._marginal + _log_mean(weights)))
            if _ess(weights) < _ESS * size:
                break
        weights = self._at(self._totals, self.now) - base
        self._marginal += _log_mean(weights)
        chosen = self._resampled(weights)
        self._theta, self._tickets, self._totals = self._theta[chosen], self._tickets[chosen], self._totals[chosen]
        self._move(_MOVED_AT_LAST if self.finished else _MOVED)
        if self.finished:
            self.stages[-1] = Stage(self._theta, self._tickets, self._marginal)

    def _reach(self, t: int) -> None:
        if self._totals.shape[1] <= t:
            stop = min(len(self.sampler.target.y), t + max(t, _LEAST_AHEAD))
            self._totals = self._filtered(self._theta, self._tickets, stop)

    def _part_way(self, base: Floats, t: int, alive: Flags) -> float:
        """The time before t at which the effective sample size falls to its limit. Draws that y_t rules out die at
        any power of it, so the limit is a share of the others."""
        low, high, limit = self.now, float(t), _ESS * alive.sum()
        if _ess(self._totals[:, t] - base) >= limit:
            return high
        for _ in range(40):
            middle = (low + high) / 2
            low, high = (middle, high) if _ess(self._at(self._totals, middle) - base) > limit else (low, middle)
        return high

    @staticmethod
    def _at(totals: Floats, time: float) -> Floats:
        t, power = int(time), time % 1
        return totals[:, t] if power == 0 else (1 - power) * totals[:, t] + power * totals[:, t + 1]

    def _resampled(self, log_weights: Floats) -> Ints:
        """Systematically, which keeps relatives side by side: the summary takes their likeness for autocorrelation."""
        sums, size = np.cumsum(np.exp(log_weights - log_weights.max())), len(log_weights)
        return np.searchsorted(sums, (np.arange(size) + self._rng.random()) * sums[-1] / size, "right")

    def _move(self, wanted: float) -> None:
        """Proposals are independent draws from a Student-t fit to the population. Where that fits badly, few are
        accepted, and a random walk takes every other turn."""
        target, rng, (size, k) = self.sampler.target, self._rng, self._theta.shape
        x = target.to_line(self._theta)
        middle, covariance = x.mean(axis=0), np.atleast_2d(np.cov(x.T))
        if not (covariance.diagonal() > 0).all():
            covariance = self.sampler.root @ self.sampler.root.T
        root = np.linalg.cholesky(covariance + 1e-6 * np.diag(covariance.diagonal()))

        def log_proposal(points: Floats) -> Floats:
            z = np.linalg.solve(root, (points - middle).T)
            return -(_DEGREES + k) / 2 * np.log(_DEGREES + (z * z).sum(axis=0))

        densities = self._log_priors(self._theta) + self._at(self._totals, self.now)
        moved, walking = np.zeros(size, bool), False
        for _ in range(_MOST_MOVES):
            steps = rng.standard_normal((size, k)) @ root.T
            if walking:
                there, ratios = x + steps / math.sqrt(k), np.zeros(size)
            else:
                there = middle + steps / np.sqrt(rng.chisquare(_DEGREES, (size, 1)) / _DEGREES)
                ratios = log_proposal(x) - log_proposal(there)
            theta = np.array([target.from_line(point) for point in there])
            tickets = np.asarray(rng.integers(2**63, size=size))
            totals = self._filtered(theta, tickets, self._totals.shape[1] - 1)
            new = self._log_priors(theta) + self._at(totals, self.now)
            taken = ratios + new - densities > -rng.standard_exponential(size)
            x[taken], densities[taken] = there[taken], new[taken]
            self._theta[taken], self._tickets[taken], self._totals[taken] = theta[taken], tickets[taken], totals[taken]
            self._accepted, self._proposed = self._accepted + int(taken.sum()), self._proposed + size
            moved, walking = moved | taken, not walking and taken.mean() < 0.2
            if moved.mean() > wanted:
                return

    def _log_priors(self, theta: Floats) -> Floats:
        return np.array([self.sampler.target.log_density(point, lambda theta: 0.0) for point in theta])

    def _filtered(self, theta: Floats, tickets: Ints, stop: int) -> Floats:
        """Each draw's log-likelihood of the first 0, 1, ... `stop` times."""
        _, firsts, places = np.unique(tickets, return_index=True, return_inverse=True)
        totals = np.full((len(firsts), 1 + stop), -math.inf)
        totals[:, 0] = 0
        for row, i in zip(totals, firsts, strict=True):
            levels = self._levels(theta[i], int(tickets[i]), stop)
            row[1 : 1 + len(levels)] = np.cumsum(levels)
        return totals[places]

    def _levels(self, theta: Floats, ticket: int, stop: int) -> Floats:
        """The log-likelihood of each time, as far as the filter lives."""
        target, settings = self.sampler.target, Settings(self.sampler.size)
        levels: Floats = np.empty(0)
        try:
            system = target.built(theta)
        except (ValueError, ArithmeticError) as error:
            pass_on_users_error(error)
            return levels
        times, dead = stop, stop + 1
        while len(levels) + 1 < dead:  # If it dies, bisection finds when.
            try:
                data, rng = Observations(target.y[:times]), np.random.default_rng(ticket)
                levels = run(system, data, settings, "bootstrap", rng, 1, Wanted()).log_mean_weights
            except (ValueError, ArithmeticError) as error:
                pass_on_users_error(error)
                dead = times
            times = (len(levels) + dead) // 2
        return levels


def _ess(log_weights: Floats) -> float:
    weights = np.exp(log_weights - log_weights.max())
    return float(weights.sum() ** 2 / (weights @ weights))


def _log_mean(log_weights: Floats) -> float:
    return float(np.logaddexp.reduce(log_weights) - math.log(len(log_weights)))


def to_the_end(population: Population) -> Population:
    while not population.finished:
        population = population.advanced()
    return population
