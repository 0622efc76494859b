"""A random walk Metropolis step on the real line of each of k parameters."""

import math
from typing import NamedTuple

from ssm_kernels.bayes.priors import from_line, log_line_prior, to_line
from ssm_kernels.bayes.variates import Variates, accept, normal
from ssm_kernels.compile import Floats, kernel

LOG_STEP, TUNED = range(2)
_AIM = 0.3  # The acceptance rate; efficiency is flat from 0.2 to 0.45.


class Walk(NamedTuple):
    priors: Floats  # (k, COLUMNS)
    theta: Floats  # (k,)
    trial: Floats  # (k,)
    sign: Floats  # (k,): turns with a parameter whose sign is flipped, so one `root` fits both modes
    root: Floats  # (k, k), lower triangular; a row of zeros holds a parameter still
    tuning: Floats  # (2,): the log of the step, and the number of steps that have tuned it


@kernel
def propose(walk: Walk, variates: Variates) -> float:
    """x' = x + step * sign * root N(0, I), as parameters in `trial`. Returns the log ratio of the priors of x."""
    k, ratio, size = walk.theta.size, 0.0, math.exp(walk.tuning[LOG_STEP])
    for j in range(k):
        walk.trial[j] = normal(variates)
    for j in range(k - 1, -1, -1):
        step, prior = 0.0, walk.priors[j]
        for i in range(j + 1):
            step += walk.root[j, i] * walk.trial[i]
        walk.trial[j] = walk.theta[j]
        if step != 0.0:
            walk.trial[j] = from_line(prior, to_line(prior, walk.theta[j]) + size * walk.sign[j] * step)
            ratio += log_line_prior(prior, walk.trial[j]) - log_line_prior(prior, walk.theta[j])
    return ratio


@kernel
def settle(walk: Walk, variates: Variates, log_ratio: float, tune: bool) -> bool:
    """Move to `trial` with probability exp(log_ratio). If `tune`, steer the step by Robbins and Monro's rule."""
    moved = accept(variates, log_ratio)
    if moved:
        for j in range(walk.theta.size):
            walk.theta[j] = walk.trial[j]
    if tune:
        walk.tuning[TUNED] += 1.0
        walk.tuning[LOG_STEP] += (moved - _AIM) / (walk.tuning[TUNED] + 3.0) ** 0.6
    return moved
