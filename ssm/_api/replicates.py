"""Independent runs of one simulation, pooled."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.engines import importance_sample, particle_filter
from ssm._api.nonlinear import Nonlinear
from ssm._api.statespace import StateSpace
from ssm._core.checks import count, given
from ssm._core.errors import InputError, held_warnings, warn
from ssm._core.estimate import Estimate
from ssm._core.jobs import gather, seeds
from ssm._core.results import Result
from ssm._core.systems import system_of
from ssm._core.types import Executor, Seed
from ssm._engines.importance.engine import ImportanceResult
from ssm._engines.importance.weights import NO_OWN_ERROR
from ssm._engines.particle.engine import ParticleResult
from ssm_kernels.compile import Floats


@dataclass(frozen=True, repr=False, eq=False)
class Replicates(Result):
    loglik: float
    """The log of the mean of the replicates' unbiased estimates of the likelihood."""
    loglik_se: float
    logliks: Floats
    """The logs of those estimates."""
    state: Estimate | None
    """Smoothed by importance sampling, or filtered by particles; None for twisted ones."""


def _replicate_one(engine: Callable[..., Any], system: Any, y: Any, options: dict[str, Any]) -> tuple[Any, list[str]]:
    """With its warnings, which on a worker would be lost."""
    with held_warnings() as doubts:
        outcome = _outcome(engine, system, y, options)
    return outcome, [doubt for doubt in doubts if NO_OWN_ERROR not in doubt]  # The pool has its error from the spread.


def _outcome(engine: Callable[..., Any], system: Any, y: Any, options: dict[str, Any]) -> tuple[float, Any, Any]:
    """The likelihood, the state, and the log of the weight that it deserves at each time."""
    result = engine(system, y, **({"progress": False} | options))
    if engine is importance_sample:
        loglik = float(np.logaddexp.reduce(result.log_weights) - math.log(result.draws))
        return loglik, result.state, np.full(len(result.state.cov), loglik)
    return (
        result.loglik,
        None if options.get("method") == "twisted" else result.filtered,
        result.log_mean_weights.cumsum(),
    )


def replicate(
    engine: Callable[..., ParticleResult | ImportanceResult],
    system: StateSpace | Nonlinear,
    y: ArrayLike,
    replicates: int,
    *,
    seed: Seed = None,
    executor: Executor | None = None,
    particles: int | None = None,
    draws: int | None = None,
    method: str | None = None,
    threads: int | None = None,
    **others: object,
) -> Replicates:
    """Independent runs of `ssm.particle_filter` or `ssm.importance_sample`, pooled as one large run.

    Likelihoods are averaged, not their logs, and each run's states count in proportion to its likelihood.
    The other keywords go to the engine. Without an executor the runs take turns, each on all cores.
    """
    if engine not in (particle_filter, importance_sample):
        raise InputError(f"engine is {engine!r}; expected ssm.particle_filter or ssm.importance_sample")
    options = given(particles=particles, draws=draws, method=method, threads=threads) | others
    data = system_of(system).data(y, count("steps", options.get("steps", 0), least=0))
    jobs = [(engine, system, data, options | {"seed": own}) for own in seeds(seed, count("replicates", replicates, 2))]
    outcomes, doubts = zip(*gather(_replicate_one, jobs, executor, 1, "replicates"), strict=True)
    if doubted := [each for each in doubts if each]:
        warn(f"{doubted[0][0]} (in {len(doubted)} of {len(jobs)} replicates)")
    values, states, levels = zip(*outcomes, strict=True)
    logliks = np.array(values)
    ratios, state = np.exp(logliks - logliks.max()), None
    if states[0] is not None:
        weights = np.exp(levels - np.max(levels, axis=0))
        weights, means = weights / weights.sum(axis=0), np.array([each.values for each in states])
        mean = np.einsum("rt,rti->ti", weights, means)
        between = np.einsum("rt,rti,rtj->tij", weights, means - mean, means - mean)
        within = np.einsum("rt,rtij->tij", weights, np.array([each.cov for each in states]))
        state = Estimate(mean, within + between, states[0].index, states[0].names)
    error = ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios))
    return Replicates(float(logliks.max() + np.log(ratios.mean())), float(error), logliks, state)
