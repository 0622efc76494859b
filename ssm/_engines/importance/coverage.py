"""Whether a normal importance density reaches all of the posterior.

If a log density is not concave, an observation may be explained in two ways: by the signal, or as an outlier.
The draws cover one, and their weights look healthy however much the other matters.
"""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.buffers import aligned
from ssm._engines.importance.approximation import Approximation, Problem
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.importance.hermite import expand

_POINTS, _REACH = np.linspace(-6, 6, 32), 5.0
_USUAL_REACH = 3.5


class Missed(NamedTuple):
    """Roughly how much log-likelihood lies where the draws do not go."""

    never: float
    seldom: float  # With the tails that a sample of ordinary size lacks, as far as they are heavier than the normal's.

    def added_to(self, error: float) -> float:
        """A Monte Carlo standard error, with an allowance for this bias."""
        return math.hypot(error, self.seldom / 2, self.never)


def missed(problem: Problem, found: Approximation) -> Missed:
    """Each signal's posterior is taken as its own density times the normal one given all other observations,
    and is integrated on grids around the three places where it can have mass."""
    if problem.family.concave:
        return Missed(0.0, 0.0)
    used = problem.evidence.observed & (found.smoothed.D * found.h > 1e-9)
    precision, variance = np.where(used, found.smoothed.D, 1), found.variance()
    used &= variance > 1e-12 * found.h
    sd, spread = np.sqrt(np.where(used, variance, 1)), np.sqrt(np.where(used, variance / (found.h * precision), 1))
    centre, own = (
        np.where(used, found.y - found.slope / precision, 0),
        np.nan_to_num(problem.family.rough_signal(problem.y)),
    )
    grids = (found.mean, sd), (centre, spread), (own, np.full(sd.shape, problem.family.signal_unit()))
    x = np.concatenate([mean[used, None] + scale[used, None] * _POINTS for mean, scale in grids], axis=1)
    logs = np.concatenate([_log_densities(problem, *grid)[used] for grid in grids], axis=1)
    logs = np.nan_to_num(logs, nan=-np.inf) - 0.5 * ((x - centre[used, None]) / spread[used, None]) ** 2
    order = x.argsort(axis=1)
    x, logs = np.take_along_axis(x, order, 1), np.take_along_axis(logs, order, 1)
    mass = np.exp(logs - logs.max(axis=1, keepdims=True)) * np.gradient(x, axis=1)
    z = np.abs(x - found.mean[used, None]) / sd[used, None]
    normal, usual = np.exp(-0.5 * z * z) * np.gradient(x, axis=1), 0.5 + 0.5 * np.tanh(3 * (_USUAL_REACH - z))
    never, excess = float(_loss(mass, z < _REACH).sum()), _loss(mass, usual) - _loss(normal, usual)
    return Missed(never, max(never, float(excess.sum())))


def _loss(mass: Floats, reached: Floats | Flags) -> Floats:
    """For each row, minus the log of the share of its mass that is reached."""
    return np.asarray(np.log(mass.sum(axis=1) / np.maximum((mass * reached).sum(axis=1), 1e-30)))


def poor_coverage(loss: float, error: float) -> str:
    """A warning, if the `loss` that `missed` finds is plainly more than the Monte Carlo `error`."""
    if not loss > max(2 * error, 0.02):
        return ""
    return (
        f"the normal importance density misses part of the posterior, as outliers give it a heavy tail or a second "
        f"mode: the log-likelihood may be {loss:.2g} too low, and intervals too narrow. Check with the bootstrap filter"
    )


def _log_densities(problem: Problem, mean: Floats, sd: Floats) -> Floats:
    size = len(_POINTS)
    rule, out = aligned(size + 1, size), np.zeros((*mean.shape, size))
    rule[:-1], rule[-1] = np.eye(size), _POINTS
    expand(problem.evidence, np.ascontiguousarray(mean), sd, rule, aligned(2, 32, size), out)
    return out
