"""The mean and variance of a forecast whose moments are exponential in its signal.

Far ahead these come from signals so high that no draw has one, and an average of draws is far too low. But given a
draw of where the future begins, the signal is normal, N(m, S), and E exp(k signal) = exp(k m + k^2 S / 2). That leaves
an average over the draws of m. Where those too are spread widely, they are taken as normal.
"""

from typing import NamedTuple

import numpy as np

from ssm._core.matrices import diagonal
from ssm._engines.kalman.outcome import Moments
from ssm_kernels.compile import Flags, Floats

_PRECISE = 0.03  # A relative error at which the plain average needs no rival.
_ROUGH_MEAN, _ROUGH_VARIANCE = 0.15, 0.5  # Relative errors that call for a warning.


class Mixture(NamedTuple):
    """A normal distribution of the signal for each draw. A last axis of length 1 stands for all draws."""

    mean: Floats  # (steps, p, draws)
    cov: Floats  # (steps, p, p, draws or 1)
    weights: Floats  # They sum to 1.

    def moments(self) -> Moments:
        between = Moments.of(self.mean, self.weights)
        within = self.cov[..., 0] if self.cov.shape[-1] == 1 else self.cov @ self.weights
        return Moments(between.mean, between.cov + within)


def exponential_moments(signal: Mixture, coefficients: Floats) -> tuple[Moments, Flags]:
    """The moments of y, and for each step whether they are rough. Those beyond the range of floats are infinite.

    coefficients : (4, steps, p, draws or 1), the a, b, c and location of a `LogLink` family. None has both an a and
        a location.
    """
    m, weights = signal.mean, signal.weights
    S = np.einsum("tiij->tij", signal.cov)
    with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
        log_a, log_b, log_c = np.log(coefficients[:3])
        given = log_a + m + S / 2  # The log of the mean of y, given a draw.
        mean, mean_error = _log_mean_exp(given, weights)
        square, square_error = _log_mean_exp(2 * given + S, weights)
        linear, linear_error = _log_mean_exp(log_b + m + S / 2, weights)
        quadratic, quadratic_error = _log_mean_exp(log_c + 2 * m + 2 * S, weights)
        spread = np.where(np.isfinite(mean), np.exp(square) * -np.expm1(np.minimum(2 * mean - square, 0)), 0)
        cov = np.zeros(signal.cov.shape[:3])
        if m.shape[1] > 1:
            correlation = _correlation(given, signal.cov, weights)
            cov = np.where(correlation == 0, 0, correlation * np.sqrt(spread[:, :, None]) * np.sqrt(spread[:, None]))
        diagonal(cov)[...] = spread + np.exp(linear) + np.exp(quadratic)
        variance_error = np.maximum.reduce([square_error, linear_error, quadratic_error])
        rough = (mean_error > _ROUGH_MEAN) | (variance_error > _ROUGH_VARIANCE) | np.isinf(diagonal(cov))
        location = coefficients[3]
        between = Moments(location[..., 0], np.zeros(cov.shape))
        if location.shape[-1] > 1:
            between = Moments.of(location, weights)
        return Moments(between.mean + np.exp(mean), between.cov + cov), rough.any(axis=1)


def _log_mean_exp(x: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """log E exp(x) over the last axis, and its error: the plain average, or the lognormal mean if that is better."""
    nothing = np.isneginf(x.max(axis=-1))  # A coefficient of zero.
    if nothing.all():
        return np.full(nothing.shape, -np.inf), np.zeros(nothing.shape)
    x = np.where(nothing[..., None], 0, x)
    top = x.max(axis=-1)
    terms = np.exp(x - top[..., None])
    mean = terms @ weights
    value, error = top + np.log(mean), np.sqrt((terms / mean[..., None] - 1) ** 2 @ weights**2)

    # The series of cumulants stops at the second for a normal x. The next two, and the noise, are its error.
    doubtful = error > _PRECISE
    centre = x[doubtful] @ weights
    u = x[doubtful] - centre[:, None]
    squares = u * u
    v, third, fourth = squares @ weights, (squares * u) @ weights, (squares * squares) @ weights
    noise = np.sqrt((v + v**2 / 2 + v**3 / 6) * (weights @ weights))
    normal_error = np.abs(third) / 6 + np.abs(fourth - 3 * v**2) / 24 + noise
    # An average that a few draws carry is too low by more than they show. If it is a handful, the lognormal mean is
    # the nearer however rough, unless x is plainly skewed.
    plain_error = error[doubtful] * (1 + 10 * error[doubtful])
    handful = (error[doubtful] > _ROUGH_MEAN) & (np.abs(third) < 0.1 * v**1.5)
    normal = handful | (normal_error < np.minimum(plain_error, _ROUGH_VARIANCE))
    value[doubtful] = np.where(normal, centre + v / 2, value[doubtful])
    error[doubtful] = np.where(normal, normal_error, plain_error)
    return np.where(nothing, -np.inf, value), error


def _correlation(given: Floats, cov: Floats, weights: Floats) -> Floats:
    """Between the series' conditional means, for the mixture as it stands. `given` has their logs for each draw."""
    steps, p, _ = given.shape
    products = np.empty((steps, p, p))
    for i in range(p):
        products[:, i] = _log_average(given[:, i, None] + given + cov[:, i], weights)
    means, scale = _log_average(given, weights), diagonal(products) / 2
    units = scale[:, :, None] + scale[:, None]
    scaled = np.exp(products - units) - np.exp(means[:, :, None] + means[:, None] - units)
    sd = np.sqrt(diagonal(scaled))
    return np.clip(np.nan_to_num(scaled / (sd[:, :, None] * sd[:, None])), -1, 1)


def _log_average(x: Floats, weights: Floats) -> Floats:
    top = x.max(axis=-1)
    return top + np.log(np.exp(x - top[..., None]) @ weights)
