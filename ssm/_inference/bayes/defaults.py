"""The priors of parameters that were given none. docs/bayes.md has the table."""

import math
from contextlib import suppress
from typing import Any

import numpy as np

from ssm._core.families.volatility import Volatility
from ssm._core.kinds.covariance import CovarianceMatrix
from ssm._core.matrices import Matrices, diagonal, sandwich
from ssm._core.parameters import Joint, MatrixJoint, Parameter, Params, step_variance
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
        if isinstance(system.family, Volatility) and (scale := _mean_scale(name, blueprint, system.family, typical, y)):
            return stats.norm(0, 10 * scale)
        y = np.where(np.isnan(y), np.nan, system.family.between(0, len(y)).rough_signal(y))
    for joint in blueprint.joints:
        if isinstance(joint, MatrixJoint) and name in joint.names and lower == -math.inf:  # Not a variance.
            unit = float(joint.units(typical)[joint.names.index(name)])
            return stats.cauchy(0, unit) if isinstance(joint, CovarianceMatrix) else stats.norm(0, 2 * unit)
        if name in joint.names and joint.limit == 1:  # No coefficient of a stable polynomial exceeds the binomial one.
            lags = joint.lags if isinstance(joint, Joint) and joint.lags else range(1, len(joint.names) + 1)
            largest = math.comb(lags[-1], lags[joint.names.index(name)])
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


def _mean_scale(name: str, blueprint: Blueprint, family: Volatility, typical: Params, y: Floats) -> float:
    """If an unbounded parameter moves the mean of returns, the value at which it would explain all their size, by
    the part of its effect that no other such parameter can undo."""

    def slope(other: str) -> Floats:
        step = 1e-3 * abs(typical[other]) or 1e-3
        with suppress(ValueError, ArithmeticError):
            if isinstance(moved := blueprint.build(typical | {other: typical[other] + step}).family, Volatility):
                return np.full(y.shape, moved.location(y.shape) - family.location(y.shape)).ravel() / step
        return np.zeros(y.size)

    unbounded = [item.name for item in blueprint.parameters if math.isinf(item.lower) and math.isinf(item.upper)]
    if name not in unbounded or not (own := slope(name)).any():
        return 0.0
    others = np.array([slope(other) for other in unbounded if other != name]).reshape(-1, y.size).T
    others /= np.where(others.any(axis=0), np.linalg.norm(others, axis=0), 1)
    alone = max(np.linalg.norm(own - others @ np.linalg.lstsq(others, own)[0]), 1e-8 * np.linalg.norm(own))
    return math.sqrt(np.nanmean(y * y) * y.size) / float(alone)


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
