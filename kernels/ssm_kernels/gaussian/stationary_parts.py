"""The cycles and autoregressions of a structural model, for eight trials at once as the lanes of a vector.

A trial gives such a component c_t by the variance of c_t - c_{t-1}, which stays finite whether it tends to a fixed wave
or to a random walk, and by its shape: cos(lambda) and rho for a cycle, partial autocorrelations for an autoregression.
"""

import math

from ssm_kernels.compile import Floats, Ints, inline
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES, Vec, absolute, splat, where

# The entries of a component's `part`: whether it is a cycle, the rows of its variance and of its shape among the
# trials, the order of its autoregression, its first state, and its first entry among those of T that are not zero.
IS_CYCLE, VARIANCE, SHAPE, ORDER, STATE, ENTRY = range(6)


@inline
def _less_square(x: Vec) -> Vec:
    """1 - x^2, with all its digits near 1; NaN beyond."""
    return where(absolute(x) < 1.0, (1.0 - x) * (1.0 + x), math.nan)


@inline
def _reflect(rows: Floats, k: int, even: Vec, odd: Vec) -> None:
    """Multiply the symmetric part of the first k rows by `even`, and the rest by `odd`. With 1 - partial and
    1 + partial that is a step of Levinson's recursion, in a form that keeps its digits near a unit root."""
    for j in range((k + 1) // 2):
        low, high = load(rows[j], 0), load(rows[k - 1 - j], 0)
        mean, difference = 0.5 * (low + high) * even, 0.5 * (low - high) * odd
        store(rows[j], 0, mean + difference)
        store(rows[k - 1 - j], 0, mean - difference)


@inline
def to_partials(rows: Floats, order: int) -> Vec:
    """The first rows, coefficients, become partial autocorrelations. Returns the share of the variance that is the
    shocks', or NaN if the autoregression is not stationary."""
    share = splat(1.0)
    for k in range(order - 1, -1, -1):
        partial = load(rows[k], 0)
        share *= _less_square(partial)
        _reflect(rows, k, 1.0 / (1.0 - partial), 1.0 / (1.0 + partial))
    return share


@inline
def from_parameters(part: Ints, trials: Floats) -> None:
    """Make the component's rows a trial. They were the variance of its shocks, and its period and damping or its
    coefficients."""
    shape, variance = trials[part[SHAPE] :], load(trials[part[VARIANCE]], 0)
    if part[IS_CYCLE]:
        for lane in range(LANES):
            shape[0, lane] = math.cos(2.0 * math.pi / shape[0, lane])
        variance /= _less_square(load(shape[1], 0))
        correlation = load(shape[0], 0) * load(shape[1], 0)
    else:
        variance /= to_partials(shape, part[ORDER])
        correlation = load(shape[0], 0)
    store(trials[part[VARIANCE]], 0, 2.0 * variance * (1.0 - correlation))


@inline
def autocovariances(part: Ints, trials: Floats, phi: Floats, gamma: Floats) -> Vec:
    """Fill gamma, (lags, 8), and phi, (order, 8), the autoregression that it obeys. Returns the shocks' variance.

    For a cycle gamma_k = gamma_0 rho^k cos(k lambda), and phi = (2 rho cos(lambda), -rho^2).
    """
    shape, p = trials[part[SHAPE] :], part[ORDER]
    correlation = load(shape[0], 0) * load(shape[1], 0) if part[IS_CYCLE] else load(shape[0], 0)
    variance = load(trials[part[VARIANCE]], 0) / (2.0 * (1.0 - correlation))
    store(gamma[0], 0, variance)
    store(gamma[1], 0, variance * correlation)
    if part[IS_CYCLE]:
        rho = load(shape[1], 0)
        store(phi[0], 0, 2.0 * correlation)
        store(phi[1], 0, 0.0 - rho * rho)
        variance *= _less_square(rho)
    for k in range(gamma.shape[0] - 1):
        if k < p and not part[IS_CYCLE]:
            partial = load(shape[k], 0)
            _reflect(phi, k, 1.0 - partial, 1.0 + partial)
            store(phi[k], 0, partial)
            variance *= _less_square(partial)
        if k:
            value = splat(0.0)
            for j in range(min(k + 1, p)):
                value += load(phi[j], 0) * load(gamma[k - j], 0)
            store(gamma[k + 1], 0, value)
    return variance
