"""What the log weights of antithetic pairs, shape (2, pairs), say about the likelihood."""

import math
from typing import NamedTuple

import numpy as np

from ssm._engines.importance.approximation import Approximation, Problem, hermite_rule
from ssm_kernels.compile import Floats
from ssm_kernels.importance.hermite import chain_variance, expand

_NODES, _ORDERS = 16, 10
_FEWEST_PAIRS = 10  # With fewer, fitting the control variate's coefficient costs more than it gains.


class Estimated(NamedTuple):
    loglik: float
    loglik_se: float
    ess: float


def estimate(problem: Problem, found: Approximation, log_weights: Floats, control_variates: bool) -> Estimated:
    """The log of the mean weight, plus half its variance: the log of an unbiased estimate is too low by
    about that much (Durbin and Koopman, section 11.6). Pairs are the independent units."""
    top, count = log_weights.max(), log_weights.shape[1]
    weights = np.exp(log_weights - top)
    mean = weights.mean()
    ess = float(weights.size * mean**2 / np.mean(weights**2))
    loglik = found.offset() + problem.constant + top + math.log(mean)
    if count == 1:
        return Estimated(float(loglik), math.inf, ess)
    errors = weights.mean(axis=0) / mean - 1
    variance = errors @ errors / (count * (count - 1))
    loglik += variance / 2
    if not control_variates or count < _FEWEST_PAIRS or not np.isfinite(log_weights).all():
        return Estimated(float(loglik), math.sqrt(variance), ess)
    control, trust = _control(problem, found, log_weights)
    if trust > 1e-6 and np.ptp(control) > 1e-9:
        centred = control - control.mean()
        spread = centred @ centred
        slope = trust * errors @ centred / spread
        loglik -= slope * control.mean()
        # Leave-one-out residuals, since the line passes close by the largest weights.
        residuals = (errors - slope * centred) / np.maximum(1 - 1 / count - trust * centred**2 / spread, 1e-3)
        influence = (1 / count - trust * control.mean() * centred / spread) * residuals
        loglik += (1 - 1 / count) * influence.sum()  # The jackknife's correction for having fitted the slope.
        variance = influence @ influence
    return Estimated(float(loglik), math.sqrt(variance), ess)


def _control(problem: Problem, found: Approximation, log_weights: Floats) -> tuple[Floats, float]:
    """For each pair, the Taylor series of the weight in x = log weight - its mean, less the series' mean.

    Quadrature gives the mean of x for any system, and its variance if there is one state. The series
    stops at x or at x^2 / 2 accordingly. Also returns a weight for the control, which fades smoothly to
    zero where the last Hermite terms show that the quadrature is too coarse.
    """
    observed, one_state = problem.evidence.observed, found.system.scalar
    if one_state:
        state_sd = np.sqrt(found.smoothed.state.cov[:, 0])
        sd = found.system.Z[:, 0] * state_sd
    else:
        sd = np.sqrt(np.maximum(found.variance(), 0))
    terms = np.zeros((*sd.shape, _ORDERS))
    expand(problem.evidence, found.mean, sd, *hermite_rule(_NODES, 0, _ORDERS), terms)
    bend = np.where(observed, 0.5 * sd**2 / found.h, 0)  # Take off the quadratic of the approximation.
    terms[:, :, 0] += bend
    terms[:, :, 1] -= found.slope * sd
    terms[:, :, 2] += math.sqrt(2) * bend
    if not -1e30 < terms.min() <= terms.max() < 1e30:
        return log_weights[0], 0.0
    trust = 1 / (1 + (np.sum(terms[:, :, -2:] ** 2) / 1e-5) ** 2)
    x = log_weights - terms[:, :, 0].sum()
    if not one_state:
        return x.mean(axis=0), trust
    correlation = found.smoothed.chain[0] * np.roll(state_sd[:, 0], -1) / np.where(state_sd > 0, state_sd, 1)[:, 0]
    variances = np.zeros(_ORDERS)
    chain_variance(terms[:, 0], correlation, np.zeros(_ORDERS), variances)
    return (x + 0.5 * (x * x - variances.sum())).mean(axis=0), trust


def _tail_size(draws: int) -> int:
    return int(min(draws / 5, 3 * math.sqrt(draws)))


def tail_index(log_weights: Floats) -> float:
    """The shape of a generalised Pareto fit to the largest weights (Zhang and Stephens 2009), as in
    Vehtari and others (2024). It is -inf if they are all equal, and inf with too few draws to tell."""
    size = _tail_size(log_weights.size)
    if size < 5:
        return math.inf
    largest = np.sort(np.partition(log_weights, -size - 1, axis=None)[-size - 1 :])
    excess = np.diff(np.exp(largest - largest[-1])).cumsum()
    quartile = excess[int(size / 4 + 0.5) - 1]
    if quartile < 1e-300 or excess[-1] < 1e-9:
        return -math.inf if excess[-1] < 1e-9 else math.inf
    grid = 30 + int(math.sqrt(size))
    rates = 1 / excess[-1] + (1 - np.sqrt(grid / (np.arange(grid) + 0.5))) / (3 * quartile)
    shapes = np.log1p(-rates[:, None] * excess).mean(axis=1)
    profile = size * (np.log(-rates / shapes) - shapes - 1)
    posterior = np.exp(profile - profile.max())
    return float(np.log1p(-(rates @ posterior / posterior.sum()) * excess).mean())


def collapse(result: Estimated, draws: int, method: str, log_weights: Floats | None = None) -> str:
    """A warning, if a few draws carry nearly all the weight or the tail is clearly too heavy."""
    tail = tail_index(log_weights) if log_weights is not None and draws >= 100 and result.ess < draws / 4 else 0
    heavy = tail > 0 and tail > 0.7 + 1.7 / math.sqrt(_tail_size(draws))
    if result.ess >= min(0.05 * draws, 50) and not heavy:
        return ""
    evidence = f"the effective sample size is {result.ess:.1f} of {draws:,} draws"
    if heavy:
        evidence += f" and the tail index {tail:.2f}"
    remedy = "more draws" if method == "nais" else "more draws, NAIS"
    return (
        f"the importance weights have collapsed: {evidence}, so the estimates and their standard error cannot be "
        f'trusted. Use {remedy} or particle_filter with method="twisted"'
    )
