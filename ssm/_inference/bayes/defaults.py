"""The priors of parameters that were given none. docs/bayes.md has the table."""

import math
from typing import Any

import numpy as np

from ssm._core.kinds.covariance import CovarianceMatrix
from ssm._core.families.base import Family
from ssm._core.families.volatility import Volatility
from ssm._core.matrices import Matrices, diagonal, sandwich
from ssm._core.parameters import MatrixJoint, Parameter, Params, step_variance
from ssm._core.systems import LinearSystem, linear
from ssm._inference.blueprint import Blueprint
from ssm_kernels.compile import Floats

_WIDE = 1e6  # Bounds this far apart guard against overflow, and say nothing of the likely size.


def default_prior(parameter: Parameter, blueprint: Blueprint, typical: Params, y: Floats) -> Any:
    """`typical` holds the model's own starting values."""
    from scipy import stats

    name, lower, upper = parameter.name, parameter.lower, parameter.upper
    system = blueprint.build(typical)
    if system.family is not None:
        if name == "nu" and math.isfinite(lower):
            return stats.expon(lower, 10)
        if scale := _mean_scale(parameter, blueprint, system.family, typical, y):
            return stats.norm(0, 10 * scale)
        y = np.where(np.isnan(y), np.nan, system.family.between(0, len(y)).rough_signal(y))
    for joint in blueprint.joints:
        if isinstance(joint, MatrixJoint) and name in joint.names and lower == -math.inf:  # Not a variance.
            unit = float(joint.units(typical)[joint.names.index(name)])
            return stats.cauchy(0, unit) if isinstance(joint, CovarianceMatrix) else stats.norm(0, 2 * unit)
        if name in joint.names and joint.limit == 1:  # No coefficient of a stable polynomial exceeds the binomial one.
            largest = math.comb(len(joint.names), joint.names.index(name) + 1)
            return stats.uniform(-largest, 2 * largest)
    if upper - lower < _WIDE:
        return stats.uniform(lower, upper - lower)
    if (
        lower == 0
        and isinstance(system, LinearSystem)
        and (scale := _variance_scale(name, blueprint, system.matrices, typical, y))
    ):
        return stats.betaprime(0.5, 0.5, scale=scale)  # The square of a half-Cauchy variable.
    if math.isfinite(lower):
        return stats.halfcauchy(lower, typical[name] - lower or 1)
    if math.isfinite(upper):
        return stats.cauchy(upper, upper - typical[name] or 1)
    size = math.sqrt(np.nanmean(y * y))
    return stats.norm(0, 10 * max(1, abs(typical[name]), size))


def _mean_scale(parameter: Parameter, blueprint: Blueprint, family: Family, typical: Params, y: Floats) -> float:
    """If an unbounded parameter moves the mean of returns, the value at which it would explain all their size."""
    if not isinstance(family, Volatility) or math.isfinite(parameter.lower) or math.isfinite(parameter.upper):
        return 0.0
    value = typical[parameter.name]
    step = 1e-3 * abs(value) or 1e-3
    try:
        other = blueprint.build(typical | {parameter.name: value + step}).family
    except (ValueError, ArithmeticError):
        return 0.0
    assert isinstance(other, Volatility)
    slope = np.mean(np.square(other.location(y.shape) - family.location(y.shape))) ** 0.5 / step
    return max(math.sqrt(np.nanmean(y * y)) / slope, abs(value)) if slope else 0.0


def _variance_scale(name: str, blueprint: Blueprint, system: Matrices, typical: Params, y: Floats) -> float:
    """If H or R Q R' is proportional to this parameter, the value at which it would explain all of y's steps."""
    value = typical[name] or 1.0
    try:
        once, twice = (linear(blueprint.build(typical | {name: factor * value})).matrices for factor in (1, 2))
    except (ValueError, ArithmeticError):
        return 0.0
    p, first, second = y.shape[1], _variances(once), _variances(twice)
    moved = first != second
    if not moved.any() or not np.allclose(second[moved], 2 * first[moved], rtol=1e-9, atol=0):
        return 0.0
    slope = np.where(moved, first / value, 0)
    effect = slope[:p] + np.mean(system.Z**2, axis=0) @ slope[p:]
    if not effect.any():  # The shock reaches y later, as that to a slope does.
        return step_variance(y) / float(slope.max())
    return float(np.mean([step_variance(y[:, i : i + 1]) / effect[i] for i in np.flatnonzero(effect)]))


def _variances(system: Matrices) -> Floats:
    return np.concatenate([diagonal(S).mean(axis=0) for S in (system.H, sandwich(system.R, system.Q))])
