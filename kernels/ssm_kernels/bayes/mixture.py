"""A normal mixture that stands in for the density of log e^2, and the weight that corrects for it.

With x_t = log y_t^2 - signal_t, the likelihood of a return is replaced by g_t = sum_j p_j N(x_t; m_j, v_j).
Given a component, log g_t is the quadratic b_t signal_t - c_t signal_t^2 / 2. A return far in either tail,
where the mixture is poor, has one fixed quadratic instead; a zero has c_t = 0 and needs no offset.

Rows have length N: the n times, padded to a multiple of 16 with missing values.
"""

import math
from typing import NamedTuple

import numpy as np

from ssm_kernels.bayes.variates import Variates
from ssm_kernels.compile import Floats, kernel
from ssm_kernels.simd.elementary import exp, log
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.random import next_bits, to_uniform
from ssm_kernels.simd.vector import LANES, splat, total, where

# Omori, Chib, Shephard and Nakajima (2007), table 1.
WEIGHTS = np.array([0.00609, 0.04775, 0.13057, 0.20674, 0.22715, 0.18842, 0.12047, 0.05591, 0.01575, 0.00115])
MEANS = np.array([1.92677, 1.34744, 0.73504, 0.02266, -0.85173, -1.97278, -3.46788, -5.55246, -8.68384, -14.65])
VARIANCES = np.array([0.11265, 0.17788, 0.26768, 0.40611, 0.62699, 0.98583, 1.57469, 2.54498, 4.16591, 7.33342])
COMPONENTS = len(WEIGHTS)
_HEIGHTS, _PRECISIONS = WEIGHTS / np.sqrt(2 * math.pi * VARIANCES), 1 / VARIANCES


class Mixture(NamedTuple):
    target: Floats  # (N,): log y^2, less the log of a Student-t error's scale; -inf if zero or missing
    observed: Floats  # (N,): 1 or 0
    mixed: Floats  # (N,): 1 where the mixture is used, else 0
    quadratic: Floats  # (2, N): b and c
    cumulative: Floats  # (COMPONENTS, N): the running sum over j of the terms of g


@kernel
def log_weight(mixture: Mixture, signal: Floats) -> float:
    """sum_t log p(y_t | signal_t) - log g_t, up to a constant. Leaves the terms of g in `cumulative`."""
    for j in range(COMPONENTS):
        for t in range(0, signal.size, LANES):
            gap = load(mixture.target, t) - load(signal, t) - MEANS[j]
            power = -0.5 * _PRECISIONS[j] * gap * gap
            # The floor keeps clear of subnormal numbers, which are slow.
            term = _HEIGHTS[j] * exp(where(power > -600.0, power, -600.0))
            store(mixture.cumulative[j], t, term + load(mixture.cumulative[j - 1], t) if j else term)
    result = splat(0.0)
    for t in range(0, signal.size, LANES):
        s, seen = load(signal, t), load(mixture.observed, t) > 0.0
        exact = -0.5 * (s + exp(where(seen, load(mixture.target, t) - s, 0.0)))
        fixed = s * (load(mixture.quadratic[0], t) - 0.5 * s * load(mixture.quadratic[1], t))
        g = where(load(mixture.mixed, t) > 0.0, log(load(mixture.cumulative[COMPONENTS - 1], t)), fixed)
        result += where(seen, exact - g, 0.0)
    return total(result)


@kernel
def draw_components(mixture: Mixture, variates: Variates) -> None:
    """Pick j in proportion to its term of g, and set c = 1 / v_j and b = c (log y^2 - m_j)."""
    b, c = mixture.quadratic[0], mixture.quadratic[1]
    for t in range(0, b.size, LANES):
        level = to_uniform(next_bits(variates.stream)) * load(mixture.cumulative[COMPONENTS - 1], t)
        mean, precision = splat(MEANS[0]), splat(_PRECISIONS[0])
        for j in range(1, COMPONENTS):
            beyond = level > load(mixture.cumulative[j - 1], t)
            mean, precision = where(beyond, MEANS[j], mean), where(beyond, _PRECISIONS[j], precision)
        mixed = load(mixture.mixed, t) > 0.0
        store(b, t, where(mixed, precision * (load(mixture.target, t) - mean), load(b, t)))
        store(c, t, where(mixed, precision, load(c, t)))
