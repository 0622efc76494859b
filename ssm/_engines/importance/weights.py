"""What the log weights of antithetic pairs, shape (2, pairs), say about the likelihood.

The weights are skewed, and what control variates leave of them far more so. Most samples lack the rare draws that
carry the variance, and then the estimate is off while its sample variance is too small. So the standard error is never
put below what the variance of the log weight implies. benchmarks/calibration.py checks the constants against a grid.
"""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.matrices import dot
from ssm._engines.importance.expansion import Expansion
from ssm_kernels.compile import Floats

NO_OWN_ERROR = "cannot show their own error"
_FEWEST_PAIRS = 10  # With fewer there is no telling the error, nor gain from fitting the control's coefficient.
_PAIRS_PER_VARIANCE = 30  # Of the weights over their mean. With fewer, no standard error holds.
_ENOUGH_PAIRS = 5000  # To find a quantile.
_IN_CACHE = 8192
_ROUNDING = 1e-12  # Of the log density of one observation.


class Estimated(NamedTuple):
    loglik: float
    loglik_se: float
    ess: float
    spread: float  # The variance of the log weights, as far as it bears on the largest.


def estimate(offset: float, known: Expansion, log_weights: Floats, control_variates: bool) -> Estimated:
    """`offset` plus the log of the mean weight, plus half its variance: the log of an unbiased estimate is too low
    by about that much (Durbin and Koopman, section 11.6). Pairs are the independent units."""
    top, count = log_weights.max(), log_weights.shape[1]
    weights = log_weights - top  # Arrays are reused from here on: with many draws, fresh memory is most of the cost.
    np.exp(weights, out=weights)
    mean, ess = weights.mean(), effective_size(weights)
    loglik = offset + float(top) + math.log(mean)
    if count == 1:
        return Estimated(loglik, math.inf, ess, math.inf)
    errors, spare = weights
    errors += spare
    errors *= 0.5 / mean
    errors -= 1
    plain = variance = dot(errors, errors) / (count * (count - 1))
    if count < _FEWEST_PAIRS or not math.isfinite(log_weights.min() + top):
        return Estimated(loglik + plain / 2, math.sqrt(plain), ess, math.log(2 * count / ess))

    whole, even = _variances(known, log_weights)
    # For a normal log weight a pair has the mean weight exp(even part) cosh(odd part), whose variance is this.
    implied = math.expm1(min(even, 50)) + math.cosh(min(whole, 50)) - 1
    least = min(math.sqrt(implied / count), 4 * math.sqrt(plain))
    if control_variates and known.trust > 1e-6 and np.ptp(control := _control(known, log_weights, spare)) > 1e-9:
        change, variance = _regress(errors, control, known.trust)
        loglik += math.log(max(1 + change, 0.1))
        # What the control leaves is of a higher order in x, and so smaller by about the sd of its skewed terms.
        left = (0.6 if known.exact else 2.0) * math.sqrt(known.variances[3:].sum())
        least *= min(max(left, 1 - known.trust), 1)
        if not known.exact:  # x^2 / 2 is left. A small x is a cubic in a few normals, whose square is wild.
            least = max(least, 1.2 * min(whole, 0.05) / math.sqrt(count))
    error = max(math.sqrt(variance), least, _ROUNDING * len(known.terms))
    spread = whole if known.exact else float(log_weights.var())
    return Estimated(loglik + variance / 2, error, ess, min(spread, 2 * upper_variance(log_weights)))


def effective_size(weights: Floats) -> float:
    return float(weights.sum() ** 2 / dot(weights, weights))


def upper_variance(log_weights: Floats) -> float:
    """The variance of a normal distribution with the same median and 90% point. Tiny weights do no harm."""
    some = np.sort(log_weights[..., :_ENOUGH_PAIRS], axis=None)
    middle, high = float(some[some.size // 2]), float(some[some.size * 9 // 10])
    return ((high - middle) / 1.2816) ** 2 if math.isfinite(middle) else math.inf


def _variances(known: Expansion, log_weights: Floats) -> tuple[float, float]:
    """Of the log weight, and of its mean over a pair."""
    whole, even = float(known.variances.sum()), float(known.variances[::2].sum())
    if known.exact:
        return whole, even
    return max(whole, float(log_weights.var())), max(even, float(log_weights.mean(axis=0).var()))


def _control(known: Expansion, log_weights: Floats, out: Floats) -> Floats:
    """For each pair, the Taylor series of the weight in x = log weight - its mean, less the series' mean.

    It stops at x^2 / 2 if the variance of x is known, and otherwise at x.
    """
    x = log_weights - known.mean
    np.add(x[0], x[1], out=out)
    out *= 0.5
    if known.exact:
        x *= x
        x -= known.variances.sum()
        x *= 0.25
        out += x[0]
        out += x[1]
    return out


def _regress(errors: Floats, control: Floats, trust: float) -> tuple[float, float]:
    """The mean of `errors` given that `control` has mean zero, and its variance. The slope is shrunk by `trust`."""
    count, level = len(errors), control.mean()
    control -= level
    squares = dot(control, control)
    slope = trust * dot(errors, control) / squares
    total = variance = 0.0
    for start in range(0, count, _IN_CACHE):
        own, centred = errors[start : start + _IN_CACHE], control[start : start + _IN_CACHE]
        # Leave-one-out residuals, since the line passes close by the largest weights.
        residuals = (own - slope * centred) / np.maximum(1 - 1 / count - trust / squares * centred**2, 1e-3)
        influence = (1 / count - trust * level / squares * centred) * residuals
        total, variance = total + influence.sum(), variance + dot(influence, influence)
    jackknife = (1 - 1 / count) * total  # The correction for having fitted the slope.
    return float(jackknife - slope * level), variance


def widest_spread(draws: int) -> float:
    """The largest variance of the log weights that so many draws can cope with."""
    return math.log1p(draws / 2 / _PAIRS_PER_VARIANCE)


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


def collapse(log_weights: Floats, ess: float, spread: float, method: str) -> str:
    """A warning, if the draws are too few for weights that vary so much, or their tail is clearly too heavy."""
    draws = log_weights.size
    if draws < 2 * _FEWEST_PAIRS:
        return f"the importance weights of {draws} draws {NO_OWN_ERROR}. Use at least {2 * _FEWEST_PAIRS}"
    tail = tail_index(log_weights) if draws >= 100 and ess < draws / 4 else 0
    heavy = tail > 0.7 + 1.7 / math.sqrt(_tail_size(draws))
    if ess >= min(0.05 * draws, 50) and spread <= widest_spread(draws) and not heavy:
        return ""
    evidence = f"the effective sample size is {ess:.1f} of {draws:,} draws, their logs have variance {spread:.2g}"
    if heavy:
        evidence += f" and the tail index is {tail:.2f}"
    remedy = "more draws" if method == "nais" else "more draws, NAIS"
    return (
        f"the importance weights have collapsed: {evidence}, so the estimates and their standard error cannot be "
        f'trusted. Use {remedy}, a fit without draws=, or particle_filter with method="twisted"'
    )
