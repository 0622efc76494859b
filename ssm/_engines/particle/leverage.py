"""Leverage for particles: the terms that `ssm_kernels.particle.leverage` reads, and a system to twist by."""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.matrices import Matrices
from ssm._core.systems import LinearSystem
from ssm._engines.importance.approximation import Problem
from ssm._engines.leverage import family_of, shock_loadings, without_leverage
from ssm_kernels.compile import Floats
from ssm_kernels.particle.types import AIM, DEGREES, GAIN, LOADINGS, MOST, PULL, SHARE, STATES, TANGENT

_MOST_ROUNDS, _CLOSE, _LONGEST_STEP = 20, 0.05, 1.0  # The last two are changes in the signal.
# Limits on rho e. A particle that a return has all but ruled out would move so far that its next move overflows. And
# the density of an exact zero has no bound, so that it would bring such a particle back to life under Student-t errors.
_LARGEST_SHOCK, _LARGEST_BEFORE_ZERO = 1e4, 40.0


class Steps(NamedTuple):
    """Row t is of the step that leads out of time t."""

    matrices: Matrices  # In which the shock has its variance given the return, if there is one.
    terms: Floats


def steps(system: LinearSystem, y: Floats, tangent_at: Floats | None = None) -> Steps:
    """With `tangent_at`, a signal of shape (n, 1), c and T take in the part of each step that is linear about it."""
    system, (n, _), rho = system.window(0, len(y)), y.shape, system.rho
    matrices, family, gap = system.matrices, family_of(system), np.isnan(y[:, 0])
    m, d, Z = len(matrices.a1), matrices.d[:, 0], matrices.Z[:, 0]
    returns, rest = (y - family.location(y.shape))[:, 0], math.sqrt(1 - rho**2)
    pull = rho / rest * np.nan_to_num(returns)
    terms = np.zeros((n, LOADINGS + 2 * m))
    terms[:, STATES], terms[:, GAIN], terms[:, SHARE], terms[:, LOADINGS : LOADINGS + m] = m, 1.0, rho**2, Z
    terms[:, PULL], terms[gap, DEGREES] = pull * np.exp(-d / 2), family.nu or 0.0
    terms[:, MOST] = np.where(np.roll(returns, -1) == 0, _LARGEST_BEFORE_ZERO, _LARGEST_SHOCK) / rest
    matrices = matrices._replace(Q=np.where(gap, 1.0, 1 - rho**2)[:, None, None] * matrices.Q)
    if tangent_at is None:
        return Steps(matrices, terms)
    signal, S = tangent_at[:, 0], shock_loadings(matrices)
    value = pull * np.exp(-signal / 2)
    level, slope = value * (1 + (signal - d) / 2), -value / 2
    terms[:, TANGENT], terms[:, TANGENT + 1] = level, slope
    c, T = matrices.c + S * level[:, None], matrices.T + S[:, :, None] * (slope[:, None] * Z)[:, None]
    return Steps(matrices._replace(c=c, T=T), terms)


def linearised(system: LinearSystem, y: Floats) -> tuple[Problem, Floats]:
    """A problem without leverage whose steps are tangent to the true ones near the mode, and the terms for the rest.

    The search is Gauss and Newton's. Wherever it ends, the weights correct for what the tangents miss.
    """
    plain = without_leverage(system)
    signal = Problem(plain, y).mode(_CLOSE)[0].mean
    for turn in range(_MOST_ROUNDS):
        matrices, terms = steps(system, y, signal)
        problem = Problem(LinearSystem(matrices, plain.family), y)
        change = problem.mode(_CLOSE)[0].mean - signal
        if np.abs(change).max() < _CLOSE:
            break
        signal = signal + np.clip(change, -_LONGEST_STEP, _LONGEST_STEP) / (1 + turn // 5)
    return problem, terms


def twisted_terms(terms: Floats, system: Matrices, c: Floats, T: Floats, S: Floats) -> Floats:
    """Those of the steps into each time, for particles that follow c, T and S in place of the linearised `system`."""
    n, m = c.shape
    before = system.taken(np.maximum(np.arange(n) - 1, 0))
    terms, own = np.roll(terms, 1, axis=0), shock_loadings(before)
    size = (own * own).sum(axis=1, keepdims=True)
    inverse = np.divide(own, size, out=np.zeros(own.shape), where=size > 0)  # From a change of state to the shock.
    terms[:, GAIN] = np.where(size[:, 0] > 0, (inverse * S[:, :, 0]).sum(axis=1), 1.0)
    terms[:, AIM] = (inverse * (c - before.c)).sum(axis=1)
    terms[:, LOADINGS + m :] = (inverse[:, :, None] * (T - before.T)).sum(axis=1)
    return terms
