"""The moments of a draw's log weight, by quadrature rather than from the draws.

The log weight is a sum over the observations. Each term is expanded in Hermite polynomials of its standardised
signal. Quadrature reaches tails that a sample does not, so these moments tell how large the sample's error can be.
"""

import math
from typing import NamedTuple

import numpy as np

from ssm._engines.importance.approximation import Approximation, Problem, hermite_rule
from ssm_kernels.compile import Floats
from ssm_kernels.importance.hermite import chain_variance, expand

_NODES, _ORDERS = 16, 10


class Expansion(NamedTuple):
    mean: float
    variances: Floats  # By the order of the polynomial. Antithetic pairs cancel the odd ones.
    exact: bool  # With several states the variances leave out the covariances between observations.
    trust: float  # From 1 smoothly down to 0, where the last terms show that the quadrature is too coarse.
    terms: Floats  # (n, p, orders)


def expansion(problem: Problem, found: Approximation) -> Expansion:
    one_state = found.system.scalar
    if one_state:
        state_sd = np.sqrt(found.smoothed.state.cov[:, 0])
        sd = found.system.Z[:, 0] * state_sd
    else:
        sd = np.sqrt(np.maximum(found.variance(), 0))
    terms, variances = np.zeros((*sd.shape, _ORDERS)), np.zeros(_ORDERS)
    expand(problem.evidence, found.mean, sd, *hermite_rule(_NODES, 0, _ORDERS), terms)
    bend = np.where(problem.evidence.observed, 0.5 * sd**2 / found.h, 0)  # Take off the approximation's quadratic.
    terms[:, :, 0] += bend
    terms[:, :, 1] -= found.slope * sd
    terms[:, :, 2] += math.sqrt(2) * bend
    if not -1e30 < terms.min() <= terms.max() < 1e30:
        return Expansion(0.0, variances, False, 0.0, np.zeros_like(terms))
    if one_state:
        correlation = found.smoothed.chain[0] * np.roll(state_sd[:, 0], -1) / np.where(state_sd > 0, state_sd, 1)[:, 0]
        chain_variance(terms[:, 0], correlation, np.zeros(_ORDERS), variances)
    else:
        variances[1:] = np.einsum("tik,tik->k", terms, terms)[1:]
    trust = 1 / (1 + (np.sum(terms[:, :, -2:] ** 2) / 1e-5) ** 2)
    return Expansion(float(terms[:, :, 0].sum()), variances, one_state, float(trust), terms)


def with_covariances(problem: Problem, found: Approximation, known: Expansion) -> Expansion:
    """For several states, add a rough allowance for the covariances between observations, in the leading orders.

    Terms c_s and c_t of order k have covariance c_s c_t r^k, where r is the correlation of their signals. The sum of
    c_s c_t r takes one pass of the smoother, since adding a to the slopes moves the signal's mean by its covariance
    matrix times a. Where r decays geometrically, the sum with r^k is a k-th of that; where it does not, all of it.
    """
    if known.exact:
        return known
    variances, sd = known.variances.copy(), np.sqrt(np.maximum(found.variance(), 0))
    usable = problem.evidence.observed & (sd > 0)
    for order in 3, 4:
        if variances[order] > 0:
            scale = math.sqrt(variances[order])  # So that the move is well above rounding error.
            push = np.where(usable, known.terms[:, :, order] / (scale * np.where(usable, sd, 1)), 0)
            moved = problem.approximate(found.mean, found.slope + push, 1 / found.h, signed=True)
            variances[order] *= max(1, (1 + float(np.sum(push * (moved.mean - found.mean)))) / 2)
    return known._replace(variances=variances)
