"""Prior densities, and the map of each parameter's range onto the real line.

A prior is one row of numbers. With z = (theta - LOC) / SCALE, its log density between LOWER and UPPER is,
up to a constant, the sum of these terms, each multiplied by the entry of its name:

    LOG log z        LOG_REST log(1 - z)     LOG_MORE log(1 + z)      LINEAR z      INVERSE 1 / z
    SQUARE z^2       LOG_SQUARED (log z)^2   STUDENT log(1 + z^2 / DEGREES)
"""

import math

from ssm_kernels.compile import Floats, kernel

COLUMNS = 13
LOWER, UPPER, LOC, SCALE, LOG, LOG_REST, LOG_MORE, LINEAR, INVERSE, SQUARE, LOG_SQUARED, STUDENT, DEGREES = range(13)


@kernel
def log_prior(prior: Floats, theta: float) -> float:
    """The log density of one row; -inf at or beyond its bounds."""
    if not prior[LOWER] < theta < prior[UPPER]:
        return -math.inf
    z = (theta - prior[LOC]) / prior[SCALE]
    value = z * (prior[LINEAR] + z * prior[SQUARE])
    if prior[LOG] != 0.0 or prior[LOG_SQUARED] != 0.0:
        value += math.log(z) * (prior[LOG] + prior[LOG_SQUARED] * math.log(z))
    if prior[LOG_REST] != 0.0:
        value += prior[LOG_REST] * math.log1p(-z)
    if prior[LOG_MORE] != 0.0:
        value += prior[LOG_MORE] * math.log1p(z)
    if prior[INVERSE] != 0.0:
        value += prior[INVERSE] / z
    if prior[STUDENT] != 0.0:
        value += prior[STUDENT] * math.log1p(z * z / prior[DEGREES])
    return value if value < math.inf else -math.inf


@kernel
def to_line(prior: Floats, theta: float) -> float:
    """x = log(theta - lower) - log(upper - theta), without the terms of infinite bounds; theta if both are."""
    if math.isinf(prior[LOWER]) and math.isinf(prior[UPPER]):
        return theta
    x = math.log(theta - prior[LOWER]) if prior[LOWER] > -math.inf else 0.0
    return x - math.log(prior[UPPER] - theta) if prior[UPPER] < math.inf else x


@kernel
def from_line(prior: Floats, x: float) -> float:
    """The inverse of `to_line`."""
    lower, upper = prior[LOWER], prior[UPPER]
    if math.isinf(upper):
        return x if math.isinf(lower) else lower + math.exp(x)
    if math.isinf(lower):
        return upper - math.exp(-x)
    gap = (upper - lower) / (1.0 + math.exp(abs(x)))
    return upper - gap if x > 0.0 else lower + gap


@kernel
def log_line_prior(prior: Floats, theta: float) -> float:
    """The log density of x: that of theta, plus log(d theta / dx)."""
    value = log_prior(prior, theta)
    if value > -math.inf:
        if prior[LOWER] > -math.inf:
            value += math.log(theta - prior[LOWER])
        if prior[UPPER] < math.inf:
            value += math.log(prior[UPPER] - theta)
    return value


@kernel
def all_to_line(priors: Floats, theta: Floats, out: Floats) -> None:
    """`to_line` of each row of theta, shape (draws, k)."""
    for i in range(theta.shape[0]):
        for j in range(theta.shape[1]):
            out[i, j] = to_line(priors[j], theta[i, j])
