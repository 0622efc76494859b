"""Particle Metropolis-Hastings for a nonlinear model (Andrieu, Doucet and Holenstein 2010).

There is no smooth likelihood to climb first. So iterated filtering finds the posterior's neighbourhood, and a response
surface its mode and shape, from which the chains start and propose.
"""

import math

import numpy as np

from ssm._core.errors import InputError
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.parameters import Parameter
from ssm._inference.bayes.chain import UnsuitableError
from ssm._inference.bayes.marginal import Particle
from ssm._inference.bayes.target import Target
from ssm._inference.likelihood.chart import Line
from ssm._inference.likelihood.filters import Filters, affordable
from ssm._inference.likelihood.iterating import Start, search_from
from ssm._inference.likelihood.response import find_peak
from ssm._inference.likelihood.scattering import starting_points
from ssm_kernels.compile import Floats

_STARTS, _ITERATIONS, _PARTICLES = 4, 24, 512
_FREE_WORK = 40_000  # Moves of a particle that cost no more than building the system does.
_ONE_SD = 0.1587, 0.5, 0.8413


def nonlinear_system(target: Target, theta: Floats) -> NonlinearSystem:
    system = target.built(theta)
    if not isinstance(system, NonlinearSystem):
        raise UnsuitableError("the system is not a Nonlinear")
    return system


def normal_approximation(target: Target, theta: Floats, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Roughly the posterior mode of x, as theta, and a root of the covariance of x."""
    ranges = [Parameter(prior.name, lower=prior.lower, upper=prior.upper) for prior in target.priors]
    line = Line(ranges, target.params(theta), {})
    filters = Filters(target.method.system, target.data, _PARTICLES, rng)

    def heights(points: Floats) -> Floats:
        thetas = [line.theta(x) for x in points]
        priors = [target.log_density(each, lambda theta: 0.0) for each in thetas]
        return priors + filters.logliks([line.named(each) for each in thetas])

    first, candidates = target.to_line(theta), []
    for place in starting_points(target.method, line, [first], _STARTS, filters, rng):
        seed = int(rng.integers(2**63))
        trace = search_from(Start(target.method, line, *place, _PARTICLES, _ITERATIONS, seed))
        candidates += [(trace.estimate, trace.covariance), _with_prior(target, trace.estimate, trace.covariance)]
    filters.lenient = True
    values = np.median(heights(np.repeat([x for x, _ in candidates], 3, axis=0)).reshape(-1, 3), axis=1)
    if not np.isfinite(values).any():
        raise InputError(
            f"the filter cannot follow y near the start ({filters.failure}); expected a start nearer to the data"
        )
    turned = [(x * first < 0)[~line.bounded].any() for x, _ in candidates]  # Other things equal, keep the signs.
    x, covariance = candidates[int(np.argmax(values - np.array(turned)))]

    noise, unbounded = filters.calibrate(line.params(x), 0.5, 16_384), np.full(len(x), math.inf)
    if not noise < 5:
        return line.theta(x), np.linalg.cholesky(covariance)
    peak = find_peak(heights, x, np.linalg.cholesky(covariance), (-unbounded, unbounded), noise, 1, rng)
    covariance = peak.covariance() + peak.axes[:, peak.flat] @ peak.axes[:, peak.flat].T + np.diag(peak.idle)
    return line.theta(peak.theta), np.linalg.cholesky(covariance)


def _with_prior(target: Target, x: Floats, covariance: Floats) -> tuple[Floats, Floats]:
    """A normal likelihood, times a normal with the prior's middle quantiles."""
    low, middle, high = target.to_line(
        np.array([[prior.quantile(share) for prior in target.priors] for share in _ONE_SD])
    )
    variance = np.diag(np.where(high > low, (high - low) / 2, 1e3) ** 2)
    gain = covariance @ np.linalg.inv(covariance + variance)
    both = gain @ variance
    return x + gain @ (middle - x), (both + both.T) / 2


class NonlinearParticle(Particle):
    kind, unit = "bootstrap", "particles"
    fewest, goal = 256, 0.8  # Below the classical 1, as the filter is noisier in the posterior's tails.

    def __init__(self, target: Target, theta: Floats, size: int | None, seed: int) -> None:
        self._seed = seed
        self.fewest = max(self.fewest, affordable(nonlinear_system(target, theta), len(target.y), _FREE_WORK))
        super().__init__(target, theta, size, seed)
        self.threaded = self.size > 4 * affordable(nonlinear_system(target, theta), len(target.y), _FREE_WORK)

    def _locate(self, theta: Floats) -> None:
        self.centre, self.root = normal_approximation(self.target, theta, np.random.default_rng([self._seed, 1]))

    def _first_pilot(self, rng: np.random.Generator) -> float:
        return self._pilot(rng)
