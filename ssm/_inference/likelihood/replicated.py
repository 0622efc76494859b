"""A likelihood from independent runs of a particle filter, whose spread gives its standard error."""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.observations import Observations
from ssm._core.systems import LinearSystem
from ssm._core.threads import in_order, thread_count
from ssm._engines.importance.coverage import poor_coverage
from ssm._engines.particle.engine import Wanted, run
from ssm._engines.particle.run import Settings
from ssm_kernels.compile import Floats

_RUNS = 32
_FEWEST, _MOST = 256, 65_536  # Particles in a run.
_MOST_WORK = 3e8  # Particles times states and observations in a run: a second or so.
_AIM, _TOO_NOISY = 0.6, 1.0  # Variances of one run's log-likelihood. Noisier runs are too skewed to average.


class Replicated(NamedTuple):
    loglik: float
    loglik_se: float
    source: str
    doubt: str


def replicated_likelihood(
    system: LinearSystem, data: Observations, spread: float, loss: float, seed: int
) -> Replicated:
    """By the twisted filter, unless its proposal misses more of the posterior than its error covers.

    spread : the variance of the NAIS log weights, which sets the number of particles.
    loss : the log-likelihood that lies beyond the reach of the NAIS density.
    """
    rng = np.random.default_rng([seed, 1])
    twisted = _enough_runs(system, data, True, 1.5 * spread, rng)
    widened = twisted._replace(loglik_se=math.hypot(twisted.loglik_se, loss))
    if loss < max(twisted.loglik_se, 0.02):
        return widened
    # A short series can afford the many particles that a rare jump needs.
    bootstrap = _enough_runs(system, data, False, max(len(data.values) / 2, 1e6 / len(data.values)), rng)
    # Its particles too may never reach a mode. Then it does not find what the twisted filter is known to lack.
    found = bootstrap.loglik - twisted.loglik + 3 * math.hypot(bootstrap.loglik_se, twisted.loglik_se) > loss / 2
    if found and not bootstrap.doubt:
        return bootstrap
    return widened._replace(doubt=widened.doubt or poor_coverage(loss, max(twisted.loglik_se, 0.25)))


def _enough_runs(
    system: LinearSystem, data: Observations, twisted: bool, expected: float, rng: np.random.Generator
) -> Replicated:
    """`expected` is about the variance of one run, times its particles."""
    n, p = data.values.shape
    most = int(np.clip(_MOST_WORK / (n * (p + len(system.state_names))), _FEWEST, _MOST))
    particles = int(np.clip(2 * expected / _AIM, _FEWEST, most))
    logs = _runs(system, data, twisted, particles, rng)
    while logs.var(ddof=1) > _AIM and particles < most:
        particles = min(math.ceil(particles * np.clip(2 * logs.var(ddof=1) / _AIM, 2, 16)), most)
        logs = _runs(system, data, twisted, particles, rng)

    noise = float(logs.var(ddof=1))
    if twisted:  # At least what its weights imply.
        noise = max(noise, min(expected / particles, _AIM))
    source = f"{_RUNS} runs of the {'twisted' if twisted else 'bootstrap'} filter with {particles:,} particles"
    doubt = ""
    if noise > _TOO_NOISY:
        doubt = (
            f"the log-likelihood and its standard error cannot be trusted: the importance weights have collapsed, and "
            f"{source} have sd {math.sqrt(noise):.2g}. Use particle_filter with more particles, or a simpler model"
        )
    return Replicated(*mean_likelihood(logs, noise), source, doubt)


def mean_likelihood(logs: Floats, noise: float) -> tuple[float, float]:
    """The log of the mean of unbiased likelihoods, and its standard error. `noise` is the variance of one log.

    Their sample variance is low just when their mean is, so the error is at least that of lognormal runs.
    """
    weights = np.exp(logs - logs.max())
    variance = max(float(weights.var(ddof=1) / weights.mean() ** 2), math.expm1(min(noise, 5))) / len(logs)
    return float(logs.max()) + math.log(weights.mean()) + min(variance, 1) / 2, math.sqrt(variance)


def _runs(system: LinearSystem, data: Observations, twisted: bool, particles: int, rng: np.random.Generator) -> Floats:
    settings = Settings(particles, threshold=0.5)

    def one(own: np.random.Generator) -> float:
        return run(system, data, settings, "twisted" if twisted else "bootstrap", own, 1, Wanted()).loglik

    return np.array(list(in_order(one, rng.spawn(_RUNS), thread_count(None))))
