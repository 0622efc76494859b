"""The Gaussian system that stands in for a non-Gaussian one.

Each log density is replaced by a quadratic in the signal, which is the log density of a pseudo-observation
with variance 1 / curvature. At the mode the quadratic is the Taylor expansion (Shephard and Pitt 1997,
Durbin and Koopman 1997: SPDK); NAIS fits it by least squares over the signal's own spread.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import hermite_e

from ssm._core.buffers import aligned, padded
from ssm._core.errors import InputError, NumericalError
from ssm._core.families.base import Family
from ssm._core.matrices import Matrices
from ssm._core.systems import LinearSystem
from ssm._engines.kalman import engine
from ssm._engines.kalman.outcome import Moments, Smoothed
from ssm_kernels.compile import Floats
from ssm_kernels.families.interface import total_density
from ssm_kernels.importance.hermite import expand, refit
from ssm_kernels.simd.vector import LANES

# A flat or convex log density (a zero return, say) has no pseudo-observation, so it gets a faint one.
# The mode does not depend on this, and importance weights correct for it exactly.
_LEAST_CURVATURE = 1e-6
_MOST_STEPS = 200


class Approximation(NamedTuple):
    """Arrays are (n, p), and mean something only where y is observed."""

    system: Matrices
    y: Floats  # The pseudo-observations.
    h: Floats  # Their variances: 1 / curvature.
    mean: Floats  # Of the signal, given them.
    smoothed: Smoothed

    @property
    def slope(self) -> Floats:
        """Of each quadratic, at the mean."""
        return self.smoothed.u

    def variance(self) -> Floats:
        return self.h * (1 - self.h * self.smoothed.D)

    def state(self) -> Moments:
        known = len(self.smoothed.state.mean)
        return (self.smoothed if known else engine.backward(self.system, self.y, states=True)).state

    def offset(self) -> float:
        """The log-likelihood of the pseudo-observations, less their log density at the mean."""
        terms = np.log(2 * math.pi * np.abs(self.h)) + self.h * self.slope**2
        return self.smoothed.loglik + 0.5 * float(terms[~np.isnan(self.y)].sum())


class Problem:
    """A non-Gaussian system and its data."""

    def __init__(self, system: LinearSystem, y: Floats) -> None:
        if system.family is None:
            raise InputError(
                "system has no family; expected a non-Gaussian one. "
                "A Gaussian system has the exact methods loglik(), filter(), smooth() and sample()"
            )
        system.refuse_leverage("a Gaussian approximation")
        self.system, self.y = system.matrices.window(0, len(y)), y
        self.family: Family = system.family.between(0, len(y))
        self._unit = self.family.signal_unit()
        self._least = np.full(y.shape, _LEAST_CURVATURE / self._unit**2)
        self.evidence, self.constant = self.family.evidence(y)
        self._scratch, self._missing = aligned(2, LANES), np.flatnonzero(~self.evidence.observed)

    def log_density(self, signal: Floats) -> float:
        return self.constant + total_density(self.evidence, signal, self._scratch)

    def approximate(self, signal: Floats, slope: Floats, curvature: Floats, signed: bool = False) -> Approximation:
        """Smooth under the quadratics that have this slope and curvature at `signal`."""
        p, h = self.y.shape[1], 1 / (curvature if signed else np.fmax(curvature, self._least))
        pseudo = signal + h * slope
        pseudo.flat[self._missing] = np.nan
        system = self.system._replace(H=h[:, :, None] if p == 1 else h[:, :, None] * np.eye(p))
        smoothed = engine.backward(system, pseudo, states=False)
        mean = pseudo - h * smoothed.u
        mean.flat[self._missing] = 0.0
        return Approximation(system, pseudo, h, mean, smoothed)

    def _newton(self, signal: Floats) -> Approximation:
        return self.approximate(signal, *self.family.derivatives(self.y, signal))

    def mode(self, tolerance: float = 1e-8) -> tuple[Approximation, bool]:
        """The approximation at the mode, and whether Newton's method got there.

        A step is halved until the posterior density rises. That needs no inverse of the prior variance:
        the gradient of the log prior at a smoothed signal is minus `slope`, and is linear along a step.
        """
        found = self._newton(np.nan_to_num(self.family.rough_signal(self.y)))
        signal, pull, density = found.mean, found.slope, self.log_density(found.mean)
        if not math.isfinite(density):
            raise NumericalError(
                "the data has zero density at every signal tried; expected a system on the data's scale"
            )
        for _ in range(_MOST_STEPS):
            found = self._newton(signal)
            step, change = found.mean - signal, found.slope - pull
            if np.max(np.abs(step) / (self._unit + 1e-4 * np.abs(signal))) < tolerance:
                return found, True
            linear, square, size = np.sum(pull * step), np.sum(change * step), 1.0
            while size > 1e-12:
                trial = self.log_density(signal + size * step)
                if trial - density - size * (linear + 0.5 * size * square) > -1e-11 * (1 + abs(density)):
                    break
                size /= 2
            else:
                break
            signal, pull, density = signal + size * step, pull + size * change, trial
        return found, False

    def laplace(self, found: Approximation) -> Approximation:
        """At the mode, restore any negative curvature. The recursions hold for negative variances too
        (Jungbacker and Koopman 2007), though nothing can be drawn from them."""
        slope, curvature = self.family.derivatives(self.y, found.mean)
        convex = curvature < -self._least
        if not convex.any():
            return found
        return self.approximate(found.mean, slope, np.where(convex, curvature, 1 / found.h), signed=True)

    def saturated(self, found: Approximation) -> bool:
        """Whether a diffuse state is held only by the faint pseudo-observations of flat densities."""
        loose = found.variance() * self._least > 0.1 / self.y.size
        return bool((loose & (found.h * self._least > 0.1) & self.evidence.observed).any())

    def degeneracy(self, mode: Approximation | None = None) -> str:
        saturated = bool(self.system.diffuse.any()) and self.saturated(mode or self.mode(1e-3)[0])
        cause = self.family.degeneracy(self.y, saturated)
        if not cause and not saturated:
            return ""
        doubt = f"the posterior mode is degenerate: {cause or 'the data does not hold some diffuse state'}"
        if self.system.diffuse.any():
            return f"{doubt}. Use a proper start, or a simpler model"
        return f"{doubt}. The result rests on the prior"

    def nais(self, nodes: int, tolerance: float) -> Approximation:
        """Iterate the regressions to their fixed point. Any iterate is a valid importance density."""
        found, _ = self.mode(tolerance=1.5)
        rule, terms = hermite_rule(nodes, 1, 3), np.zeros((*self.y.shape, 2))
        last, damping = math.inf, 1.0
        for _ in range(_MOST_STEPS):
            # A signal that the prior all but fixes would leave only rounding error to regress on.
            sd = np.sqrt(np.maximum(found.variance(), 1e-6 * np.minimum(found.h, self._unit**2)))
            expand(self.evidence, found.mean, sd, *rule, terms)
            slope, curvature = found.slope.copy(), 1 / found.h
            change = refit(self.evidence.observed, sd, terms, self._least, damping, slope, curvature)
            if math.isinf(change):
                return self.mode()[0]
            found = self.approximate(found.mean, slope, curvature)
            if change < tolerance:
                break
            if change > 0.9 * last:
                damping = max(0.7 * damping, 0.2)
            last = change
        return found


def hermite_rule(nodes: int, first: int, stop: int) -> tuple[Floats, Floats]:
    """The rule and scratch with which `expand` finds the orthonormal Hermite terms of orders `first` to `stop` - 1."""
    points, basis = _hermite(nodes)
    rule = aligned(stop - first + 1, padded(nodes))
    rule[:-1, :nodes], rule[-1, :nodes] = basis[first:stop], points
    return rule, aligned(2, 32, padded(nodes))


@cache
def _hermite(nodes: int) -> tuple[Floats, Floats]:
    points, weights = hermite_e.hermegauss(nodes)
    norms = np.cumprod(np.sqrt(np.maximum(np.arange(nodes), 1)))
    return points, (hermite_e.hermevander(points, nodes - 1) / norms).T * (weights / weights.sum())
