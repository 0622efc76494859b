"""`particle_filter`."""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.nonlinear import Nonlinear
from ssm._api.statespace import StateSpace, checked_system
from ssm._core.checks import Seed, choice, count, generator, number
from ssm._core.errors import InputError, SSMWarning
from ssm._core.estimate import Estimate, as_series
from ssm._core.matrices import diagonal
from ssm._core.observations import Observations, observations
from ssm._core.quantiles import Histogram, Quantiles, Sample
from ssm._core.results import Result
from ssm._core.threads import progress_bar, thread_count
from ssm._engines.kalman.outcome import Moments
from ssm._engines.particle import paths as lineage
from ssm._engines.particle.run import SCHEMES, Particles, Settings
from ssm._engines.particle.stages import Stage, plan
from ssm_kernels.compile import Floats
from ssm_kernels.particle.types import Extras

METHODS = ("bootstrap", "twisted", "sis")


@dataclass(frozen=True, repr=False, eq=False)
class ParticleResult(Result):
    loglik: float
    """The log of an unbiased estimate of the likelihood."""
    ess: Any
    """The effective sample size at each time, before resampling."""
    particles: int
    _filtered: Estimate | Callable[[], "ParticleResult"]
    _levels: Floats  # The log-likelihood of each time, less constants.
    smoothed: Estimate | None = None
    paths: Floats | None = None
    """The lines of ancestors of the last particles, shape (particles, n, m)."""
    weights: Floats | None = None
    """The weights of those lines, which sum to 1."""

    @cached_property
    def filtered(self) -> Estimate:
        """The state given the data so far. Twisted particles look ahead, so for them this comes from a
        bootstrap filter of the same size, run when it is first asked for."""
        return self._filtered if isinstance(self._filtered, Estimate) else self._filtered().filtered


def particle_filter(
    system: StateSpace | Nonlinear,
    y: ArrayLike,
    particles: int = 10_000,
    method: str = "bootstrap",
    resampling: str = "systematic",
    ess_threshold: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    *,
    quantiles: bool = False,
    paths: bool = False,
    smooth: bool = False,
    progress: bool | None = None,
) -> ParticleResult:
    """The likelihood and the filtered states of any system, by sequential Monte Carlo.

    method : "bootstrap" proposes from the system's own dynamics. "twisted" proposes from the NAIS density,
        which gives a far better likelihood. "sis" is "bootstrap" that never resamples.
    resampling : "systematic", "stratified", "multinomial" or "residual".
    ess_threshold : resample only when the effective sample size falls below this share of the particles.
        At 1 every step resamples. The default is 0.5, or 1 for the twisted filter.
    seed : fixes every bit of the result, whatever `threads` is.
    quantiles : whether intervals and quantiles come from the particles, rather than from their moments.
    paths, smooth : also return the lines of ancestors, or the states given all the data, by backward
        sampling. Either keeps every particle at every time.
    progress : whether to show a bar. By default a long run on a terminal or in a notebook does.
    """
    data = observations(y) if isinstance(system, Nonlinear) else checked_system(system)._data(y)
    settings = checked_settings(particles, choice("method", method, METHODS), resampling, ess_threshold)
    outputs: dict[str, Any] = {
        "quantiles": bool(quantiles),
        "paths": bool(paths),
        "smooth": bool(smooth),
        "progress": progress,
    }
    result = run(system, data, settings, method == "twisted", generator(seed), thread_count(threads), **outputs)
    ess = np.asarray(result.ess)
    if method != "sis" and settings.size >= 100 and ess.min() < 1.5:
        warnings.warn(
            f"the weights have collapsed: the effective sample size is {ess.min():.2f} of {settings.size:,} particles "
            f"at time {ess.argmin()}, so the likelihood is likely far too low. Use more particles, or another method",
            SSMWarning,
            stacklevel=2,
        )
    return result


def run(
    system: StateSpace | Nonlinear,
    data: Observations,
    settings: Settings,
    twisted: bool,
    rng: np.random.Generator,
    threads: int,
    *,
    quantiles: bool = False,
    paths: bool = False,
    smooth: bool = False,
    progress: bool | None = False,
) -> ParticleResult:
    """`particle_filter`, on arguments that have been checked."""
    n, names = len(data.values), system._names if isinstance(system, Nonlinear) else system.state_names
    swarm = Particles(settings, len(names), rng)
    extras = swarm.extras(n, quantiles and not twisted, paths or smooth)
    steps = plan(system, data.values, twisted)
    with progress_bar(progress, n, "particle filter", "step") as report:
        level, ess, mean, cov = swarm.follow(steps, extras, threads, report)

    filtered: Estimate | Callable[[], ParticleResult]
    if twisted:
        copied = dataclasses.replace(data, values=data.values.copy())
        own = np.random.default_rng(rng.integers(2**62))
        filtered = partial(run, system, copied, settings, False, own, threads, quantiles=quantiles, progress=None)
    else:
        spread: Quantiles | None = None
        if quantiles and extras:
            histogram = Histogram(mean, np.nan_to_num(np.sqrt(diagonal(cov)), posinf=0), extras.counts)
            spread = _NormalAtFirst(steps.early, histogram) if steps.early else histogram
        filtered = Estimate(mean, cov, data.index, names, spread)
    loglik = float(level.sum() + sum(stage.constant for stage in steps.stages))
    result = ParticleResult(loglik, as_series(ess, data.index, "ess"), settings.size, filtered, level)
    if extras and paths:
        lines = lineage.trace(extras, settings.size, None, rng).transpose(2, 0, 1)
        result = dataclasses.replace(result, paths=lines, weights=_last_weights(extras, settings.size))
    if extras and smooth:
        draws, weights = _smoothing_draws(extras, settings.size, steps.stages, rng)
        spread = Sample.of(draws, weights) if quantiles else None
        result = dataclasses.replace(result, smoothed=Estimate(*Moments.of(draws, weights), data.index, names, spread))
    return result


def checked_settings(particles: int, method: str, resampling: str, ess_threshold: float | None) -> Settings:
    share = (1.0 if method == "twisted" else 0.5) if ess_threshold is None else number("ess_threshold", ess_threshold)
    if not 0 <= share <= 1 or (method == "sis" and ess_threshold):
        expected = "none with method='sis', which never resamples" if method == "sis" else "a share from 0 to 1"
        raise InputError(f"ess_threshold is {ess_threshold}; expected {expected}")
    scheme = SCHEMES.index(choice("resampling", resampling, SCHEMES))
    return Settings(count("particles", particles), scheme, 0.0 if method == "sis" else share)


class _NormalAtFirst(NamedTuple):
    """The quantiles of the particles, after some first times that only have moments."""

    early: Moments
    rest: Histogram

    def at(self, probability: float) -> Floats:
        out, z = self.rest.at(probability), NormalDist().inv_cdf(probability)
        out[: len(self.early.mean)] = self.early.mean + (z and z * np.sqrt(diagonal(self.early.cov)))
        return out


def _last_weights(history: Extras, size: int) -> Floats:
    weights = np.exp(history.log_weights[-1, :size] - history.log_weights[-1, :size].max())
    return weights / weights.sum()


def _smoothing_draws(
    history: Extras, size: int, stages: list[Stage], rng: np.random.Generator
) -> tuple[Floats, Floats]:
    steps = lineage.whitened(stages)
    if steps is None:
        warnings.warn(
            "the transition has no density (its noise is singular, or the system is Nonlinear), so smoothing follows "
            "the lines of ancestors, few of which reach the early times; importance_sample has no such limit",
            SSMWarning,
            stacklevel=4,
        )
    return lineage.trace(history, size, steps, rng), _last_weights(history, size) if steps is None else np.full(
        size, 1 / size
    )
