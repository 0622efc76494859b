"""A whole run of a particle filter, as a result."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from ssm._core.checks import choice, count, generator, number
from ssm._core.errors import InputError, both, warn
from ssm._core.estimate import Estimate, as_series
from ssm._core.matrices import diagonal
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.observations import Observations
from ssm._core.quantiles import Histogram, Quantiles
from ssm._core.results import Result, deferrable
from ssm._core.systems import LinearSystem, System
from ssm._core.threads import progress_bar, thread_count
from ssm._core.types import Column, Seed
from ssm._engines.kalman.outcome import Moments
from ssm._engines.kalman.undetermined import freed, warn_held
from ssm._engines.particle import collapse, stranded
from ssm._engines.particle import paths as lineage
from ssm._engines.particle.nonlinear import require_shocks
from ssm._engines.particle.renewal import particles_for
from ssm._engines.particle.run import SCHEMES, Particles, Record, Settings, most_threads
from ssm._engines.particle.smoothing import Smoother, needs_history
from ssm._engines.particle.sqmc import WORN_OUT, OrderedParticles
from ssm._engines.particle.stages import Plan, hidden_by_gaps, plan
from ssm_kernels.compile import Floats
from ssm_kernels.particle.types import SYSTEMATIC

METHODS = ("bootstrap", "guided", "twisted", "sqmc", "sis")
# Guided weights are nearly equal, so resampling costs little, and it lets antithetic pairs cancel. But at every
# step it would use up ancestors without a fall of the ESS to show it.
_THRESHOLDS = {"twisted": 1.0, "sqmc": 1.0, "guided": 0.9}


@deferrable
@dataclass(frozen=True, repr=False, eq=False)
class ParticleResult(Result):
    loglik: float
    """The log of an estimate of the likelihood, which is unbiased unless states with next to no noise were renewed."""
    ess: Column
    """The effective sample size at each time, before resampling."""
    particles: int
    _filtered: Estimate | Callable[[], "ParticleResult"] = dataclasses.field(repr=False)
    log_mean_weights: Floats = dataclasses.field(repr=False)
    """What each time adds to `loglik`, less terms that no draw affects."""
    smoothed: Estimate | None = None
    paths: Floats | None = None
    """The lines of ancestors of the last particles, shape (particles, n, m)."""
    weights: Floats | None = None
    """The weights of those lines, which sum to 1."""
    loglik_se: float = math.nan
    """The Monte Carlo standard error of `loglik`, from this run's genealogy. It is NaN where that cannot tell: for
    method="sqmc", too few particles, after a collapse or a renewal, and online. `replicate` then gives one."""

    @cached_property
    def filtered(self) -> Estimate:
        """The state given the data so far. Twisted particles look ahead, and those that keep their paths or their
        order cannot be renewed, so for them this may come from a second filter, run when it is first asked for."""
        return self._filtered if isinstance(self._filtered, Estimate) else self._filtered().filtered


class Wanted(NamedTuple):
    """The options of `particle_filter` that say what to keep and to show."""

    quantiles: bool = False
    paths: bool = False
    smooth: bool = False
    progress: bool | None = False
    plain: bool = True  # No renewal and no warning: for a Markov chain, which needs only an unbiased likelihood.


def particle_filter(
    system: System,
    y: ArrayLike,
    particles: int = 10_000,
    method: str = "bootstrap",
    resampling: str = "systematic",
    ess_threshold: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    quantiles: bool = False,
    paths: bool = False,
    smooth: bool = False,
    progress: bool | None = None,
) -> ParticleResult:
    """`ssm.particle_filter`."""
    if not isinstance(system, LinearSystem | NonlinearSystem):
        raise InputError(f"system is a {system!r}, which needs no particles; expected its own filter()")
    data = system.data(y)
    settings = checked_settings(particles, choice("method", method, METHODS), resampling, ess_threshold)
    wanted = Wanted(bool(quantiles), bool(paths), bool(smooth), progress, plain=False)
    if threads is None and most_threads(settings.size) == 1:  # Counting the cores would take longer than a small run.
        threads = 1
    return run(system, data, settings, method, generator(seed), thread_count(threads), wanted)


def run(
    system: System, data: Observations, settings: Settings, method: str, rng: Generator, threads: int, wanted: Wanted
) -> ParticleResult:
    """`particle_filter`, on arguments that have been checked."""
    n, names, (quantiles, paths, smooth, progress, plain) = len(data.values), system.state_names, wanted
    twisted = method == "twisted"
    if method == "sqmc":
        require_shocks(system)
        swarm: Particles = OrderedParticles(settings, len(names), rng)
    else:
        swarm = Particles(settings, len(names), rng) if plain else particles_for(system, settings, rng)
    steps = plan(system, data.values, twisted, settings.guided)
    extras = swarm.extras(n, quantiles and not twisted, paths or (smooth and needs_history(system, steps)))
    with progress_bar(progress, n, "particle filter", "step") as report:
        record = swarm.follow(steps, extras, threads, report)
    smoothed = None
    if smooth:
        smoother = Smoother(system, data, settings, quantiles, rng, threads, progress)
        smoothed = smoother.smoothed(steps, extras, swarm.worn_out)
    if smooth and swarm.worn_out and not paths and method != "sqmc":  # Without a history the swarm can be renewed.
        result = run(system, data, settings, method, rng, threads, wanted._replace(smooth=False))
        whole = freed(dataclasses.replace(result, smoothed=smoothed), hidden_by_gaps(system, data.values))
        return dataclasses.replace(result, smoothed=whole.smoothed)
    level, ess, mean, cov = record.level, record.ess, record.mean, record.cov
    error = math.nan if plain else _judged(system, data.values, steps, swarm, record, method)

    filtered: Estimate | Callable[[], ParticleResult]
    if twisted or swarm.worn_out:
        copied = dataclasses.replace(data, values=data.values.copy())
        own = np.random.default_rng(rng.integers(2**62))
        again = "guided" if settings.guided else "bootstrap"
        filtered = partial(
            run, system, copied, settings, again, own, threads, Wanted(quantiles, progress=None, plain=plain)
        )
    else:
        spread: Quantiles | None = None
        if quantiles and extras:
            histogram = Histogram(mean, np.nan_to_num(np.sqrt(diagonal(cov)), posinf=0), extras.counts)
            spread = _NormalAtFirst(steps.early, histogram) if steps.early else histogram
        filtered = Estimate(mean, cov, data.index, names, spread)
    loglik = float(level.sum() + sum(stage.constant for stage in steps.stages))
    sizes = as_series(ess, data.index, "ess")
    result = ParticleResult(loglik, sizes, settings.size, filtered, level, smoothed, loglik_se=error)
    if extras and paths:
        lines = lineage.trace(extras, settings.size, None, rng).transpose(2, 0, 1)
        result = dataclasses.replace(result, paths=lines, weights=lineage.last_weights(extras, settings.size))
    if plain:
        return result
    if paths and isinstance(system, LinearSystem):
        warn_held(system.matrices, data.values)
    return freed(result, hidden_by_gaps(system, data.values))


def _judged(system: System, y: Floats, steps: Plan, swarm: Particles, record: Record, method: str) -> float:
    """Warn of any sign of collapse, and return the standard error of the log-likelihood."""
    settings, left_behind = swarm.settings, ""
    doubt = WORN_OUT if method == "sqmc" and swarm.worn_out else collapse.doubt(record, settings)
    sides = None if method == "twisted" else stranded.sides(system, y, record.mean)
    if sides is not None and collapse.is_judged(settings):
        left_behind = stranded.doubt(sides, 0, {})[0]
    error = math.nan if left_behind else collapse.standard_error(swarm.variance, record, settings, bool(doubt))
    error, unreached = collapse.missed_by_twisting(steps, error)
    warn(both(doubt, left_behind or unreached))
    return error


def checked_settings(particles: int, method: str, resampling: str, ess_threshold: float | None) -> Settings:
    default = _THRESHOLDS.get(method, 0.5)
    share = default if ess_threshold is None else number("ess_threshold", ess_threshold)
    if not 0 <= share <= 1 or (method == "sis" and ess_threshold):
        expected = "none with method='sis', which never resamples" if method == "sis" else "a share from 0 to 1"
        raise InputError(f"ess_threshold is {ess_threshold}; expected {expected}")
    scheme = SCHEMES.index(choice("resampling", resampling, SCHEMES))
    if method == "sqmc" and (scheme != SYSTEMATIC or share != 1):
        raise InputError(
            f"resampling is {resampling!r} and ess_threshold is {ess_threshold}; expected neither with method='sqmc', "
            "which chooses parents at every time by its own points"
        )
    return Settings(count("particles", particles), scheme, 0.0 if method == "sis" else share, guided=method == "guided")


class _NormalAtFirst(NamedTuple):
    """The quantiles of the particles, after some first times that only have moments."""

    early: Moments
    rest: Histogram

    def at(self, probability: float) -> Floats:
        out, z = self.rest.at(probability), NormalDist().inv_cdf(probability)
        out[: len(self.early.mean)] = self.early.mean + (z * np.sqrt(diagonal(self.early.cov)) if z else 0)
        return out
