"""Bootstrap filters for more models, written as plainly as baseline.py."""

import math

import numpy as np
from numba import njit


@njit
def _resample(weights, x, children, rng):
    """Weighs by exp(weights), resamples into `children`, and returns the log of the mean weight."""
    size, top, total = len(weights), weights.max(), 0.0
    for i in range(size):
        weights[i] = math.exp(weights[i] - top)
        total += weights[i]
    scale, offset, parent = size / total, rng.random(), 0
    reach = weights[0] * scale
    for i in range(size):
        while reach < offset + i and parent < size - 1:
            parent += 1
            reach += weights[parent] * scale
        for j in range(x.shape[1]):
            children[i, j] = x[parent, j]
    return top + math.log(total / size)


@njit
def trend_cycle(y, size, slope_sd, frequency, damping, cycle_sd, noise_sd, rng):
    x, children, weights = rng.standard_normal((size, 4)), np.empty((size, 4)), np.empty(size)
    cos, sin, loglik = damping * math.cos(frequency), damping * math.sin(frequency), 0.0
    for t in range(y.size):
        for i in range(size):
            if t:
                x[i, 0] += x[i, 1]
                x[i, 1] += slope_sd * rng.standard_normal()
                psi, steep = x[i, 2], x[i, 3]
                x[i, 2] = cos * psi + sin * steep + cycle_sd * rng.standard_normal()
                x[i, 3] = cos * steep - sin * psi + cycle_sd * rng.standard_normal()
            weights[i] = -0.5 * ((y[t] - x[i, 0] - x[i, 2]) / noise_sd) ** 2
        loglik += _resample(weights, x, children, rng) - math.log(noise_sd * math.sqrt(2 * math.pi))
        x, children = children, x
    return loglik


@njit
def steep_cycle(y, size, frequency, steepness, damping, sd, noise_sd, rng):
    x, children, weights = rng.standard_normal((size, 2)), np.empty((size, 2)), np.empty(size)
    loglik = 0.0
    for t in range(y.size):
        for i in range(size):
            if t:
                psi, steep = x[i, 0], x[i, 1]
                angle = frequency + steepness * steep
                cos, sin = damping * math.cos(angle), damping * math.sin(angle)
                x[i, 0] = cos * psi + sin * steep + sd * rng.standard_normal()
                x[i, 1] = cos * steep - sin * psi + sd * rng.standard_normal()
            weights[i] = -0.5 * ((y[t] - x[i, 0]) / noise_sd) ** 2
        loglik += _resample(weights, x, children, rng) - math.log(noise_sd * math.sqrt(2 * math.pi))
        x, children = children, x
    return loglik


@njit
def measles(y, size, Beta, rho, eta, rng):
    x, children, weights = np.empty((size, 2), np.int64), np.empty((size, 2), np.int64), np.empty(size)
    x[:, 0], x[:, 1] = round(eta * 38_000), 1
    recovery, loglik = 1 - math.exp(-2 / 7), 0.0
    for t in range(y.size):
        for i in range(size):
            susceptible, ill, cases = x[i, 0], x[i, 1], 0
            for _ in range(7):
                infected = np.random.binomial(susceptible, 1 - math.exp(-Beta * ill / 38_000 / 7))  # noqa: NPY002
                recovered = np.random.binomial(ill, recovery)  # noqa: NPY002
                susceptible, ill, cases = susceptible - infected, ill + infected - recovered, cases + recovered
            x[i, 0], x[i, 1], p = susceptible, ill, 10 / (10 + rho * cases)
            weights[i] = 10 * math.log(p) + (y[t] * math.log(1 - p) if y[t] else 0.0)
        loglik += _resample(weights, x, children, rng)
        loglik += math.lgamma(y[t] + 10) - math.lgamma(y[t] + 1) - math.lgamma(10)
        x, children = children, x
    return loglik
