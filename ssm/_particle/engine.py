"""`particle_filter`."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import ArrayLike

from ssm._checks import Seed, choice, count, generator
from ssm._errors import InputError
from ssm._estimate import Estimate, labelled
from ssm._gaussian.outcome import Moments
from ssm._particle.run import run
from ssm._results import Result
from ssm._runs import progress_bar, thread_count
from ssm._system import StateSpace, checked_system


@dataclass(frozen=True, repr=False, eq=False)
class ParticleResult(Result):
    loglik: float
    """The log of an unbiased estimate of the likelihood."""
    filtered: Estimate
    ess: Any
    """The effective sample size at each time, before resampling."""


def particle_filter(
    system: StateSpace,
    y: ArrayLike,
    particles: int = 10_000,
    method: str = "bootstrap",
    resampling: str = "systematic",
    ess_threshold: float = 1.0,
    seed: Seed = None,
    threads: int | None = None,
    *,
    progress: bool | None = None,
) -> ParticleResult:
    """The likelihood and the filtered states, by sequential Monte Carlo."""
    data, size, rng = checked_system(system)._data(y), count("particles", particles), generator(seed)
    choice("method", method, ["bootstrap"])
    choice("resampling", resampling, ["systematic"])
    if system.family is None or system.diffuse.any():
        raise InputError("system is Gaussian or has diffuse states; expected a family and a proper start")
    evidence, constant = system.family._evidence(data.values)
    with progress_bar(progress, len(data.values), "particle filter", "step") as report:
        course = run(system._matrices, evidence, size, ess_threshold, rng, thread_count(threads), report)
    ess = course.ess if data.index is None else labelled(course.ess, data.index, ["ess"])["ess"]
    return ParticleResult(
        float(course.level.sum() + constant), system._states(Moments(course.mean, course.cov), data.index), ess
    )
