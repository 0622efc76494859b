"""The one rule that says when particles have collapsed. Its constants are calibrated by benchmarks/collapse.py.

A swarm fails in two ways. One observation may lie beyond its edge: a handful of particles then take the weight, and few
others come near them. A low ESS alone is not enough, as one lucky particle among many good ones gives that too. Or a
run of milder surprises may draw the state away faster than the swarm can follow. The ESS then stays high, but the
descendants of a few particles take over.

Twisted weights should be nearly equal. If they are far from it twice in a short while, the proposal is missing modes.

A bootstrap filter's times are judged one by one, so that verdict does not depend on how the data is cut into chunks.
Beyond that, a swarm that never fails may still be too small for the likelihood of all the times in one call.
"""

import math

import numpy as np

from ssm._engines.importance.coverage import missed, poor_coverage
from ssm._engines.particle.run import Record, Settings
from ssm._engines.particle.stages import Plan
from ssm_kernels.compile import Flags

FEWEST_PARTICLES = 100  # Whoever asks for fewer wants a rough answer, and is not warned.
_MOST_VARIANCE = 2.0
_SATURATED = 0.4  # With more kinship a few clans have nearly all the weight, and their spread can grow no further.
_ROUNDING = 1e-14  # Of the log-likelihood of one time.


def _beyond_the_edge(record: Record, size: int) -> Flags:
    few = np.interp(size, [100, 500, 1500, 8000], [2.5, 15, 15, 80])  # A small swarm is allowed to be rough.
    found = record.breadth < few
    if record.twisted.any():
        uneven = np.flatnonzero(record.twisted & (record.ess < size / 10))
        found[uneven[1:][np.diff(uneven) < 100]] = True
    return found


def _most_kinship(size: int) -> float:
    """The clans of a small swarm are uneven by chance, which is allowed for."""
    return 0.25 + 75 / size


def plainly_sound(breadth: float, kinship: float, size: int) -> bool:
    """A quick look at one time of a bootstrap filter, which settles nearly all."""
    return breadth == math.inf and kinship <= _most_kinship(size)


def collapsed(record: Record, size: int) -> Flags:
    """For each time."""
    return _beyond_the_edge(record, size) | (record.kinship > _most_kinship(size))


def _any_collapsed(record: Record, size: int) -> bool:
    if not record.twisted.any() and plainly_sound(record.breadth.min(), record.kinship.max(), size):
        return False
    return bool(collapsed(record, size).any())


def _least_variance(record: Record, settings: Settings) -> float:
    """Of the log-likelihood of these times, counting only what each observation does to the weights at once."""
    earlier = np.where(record.ess[:-1] < settings.threshold * settings.size, settings.size, record.ess[:-1])
    return float((1 / record.ess[1:] - 1 / earlier).sum())


def is_judged(settings: Settings) -> bool:
    """Without resampling, a collapse is what is expected."""
    return settings.size >= FEWEST_PARTICLES and settings.threshold > 0


def standard_error(variance: float, record: Record, settings: Settings, doubted: bool) -> float:
    """Of the log-likelihood, from the `variance` that the genealogy shows. A swarm that has failed shows too little."""
    if settings.size < FEWEST_PARTICLES or (doubted and _any_collapsed(record, settings.size)):
        return math.nan
    if record.kinship.max() > _SATURATED or (not settings.threshold and record.ess.min() < FEWEST_PARTICLES):
        return math.nan
    return math.sqrt(variance + (_ROUNDING * len(record.ess)) ** 2)


def missed_by_twisting(plan: Plan, error: float) -> tuple[float, str]:
    """The standard error `error` with an allowance for what twisted particles never reach, and any doubt about that."""
    if plan.approximation is None:
        return error, ""
    loss = missed(*plan.approximation)
    doubt = poor_coverage(loss.never, error if math.isfinite(error) else 0.0)
    return math.nan if doubt else loss.added_to(error), doubt


def doubt(record: Record, settings: Settings, origin: int = 0) -> str:
    """The text of the warning, if one is due. `origin` is the time of the record's first row."""
    if not is_judged(settings):
        return ""
    size = settings.size
    if not _any_collapsed(record, size):
        if (variance := _least_variance(record, settings)) < _MOST_VARIANCE:
            return ""
        return (
            f"the weights have collapsed little by little: {size:,} particles over {len(record.ess):,} times leave "
            f"the log-likelihood a standard deviation of at least {variance**0.5:.1f}. Use more particles"
        )
    if (sudden := _beyond_the_edge(record, size)).any():
        t = int(np.where(sudden, record.ess, np.inf).argmin())
        sign = f"the effective sample size is {record.ess[t]:.2f} of {size:,} particles at time {origin + t}"
    else:
        t = int(collapsed(record, size).argmax())
        sign = f"by time {origin + t} the descendants of a few of the {size:,} particles have taken over"
    return (
        f"the weights have collapsed: {sign}, so the likelihood is likely too low, and the states near that time "
        "wrong. Use more particles, another method, or a model that expects such data"
    )
