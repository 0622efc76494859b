"""Estimates that are mixtures of normal distributions, with their own quantiles."""

from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm._core.estimate import Estimate
from ssm._core.matrices import tidy
from ssm_kernels.compile import Floats
from ssm_kernels.finite.kim import Normals

_HALVINGS = 52


class Margins(NamedTuple):
    """Each of several quantities by itself. A component may have no spread, or no weight."""

    weight: Floats  # (n, components)
    mean: Floats  # (n, components, quantities)
    variance: Floats

    def below(self, x: Floats) -> Floats:
        """The probability of at most x, shape (n, quantities)."""
        from scipy.special import ndtr

        with np.errstate(divide="ignore", invalid="ignore"):
            z = (x[:, None] - self.mean) / np.sqrt(self.variance)
        return np.asarray(np.einsum("tc,tcq->tq", self.weight, np.where(np.isnan(z), 1, ndtr(z))))

    def at(self, probability: float) -> Floats:
        """By bisection, between the least and the greatest of the components' own quantiles."""
        from scipy.special import ndtri

        own, used = self.mean + ndtri(probability) * np.sqrt(self.variance), self.weight[:, :, None] > 0
        lower, upper = np.where(used, own, np.inf).min(axis=1), np.where(used, own, -np.inf).max(axis=1)
        for _ in range(_HALVINGS):
            middle = (lower + upper) / 2
            reached = self.below(middle) >= probability
            lower, upper = np.where(reached, lower, middle), np.where(reached, middle, upper)
        return np.asarray(upper)


def moments(parts: Normals) -> tuple[Floats, Floats]:
    mean = np.einsum("tc,tci->ti", parts.weight, parts.mean)
    apart = parts.mean - mean[:, None]
    cov = np.einsum("tc,tcij->tij", parts.weight, parts.cov) + (parts.weight[:, :, None] * apart).mT @ apart
    return mean, tidy(cov)


def margins(parts: Normals) -> Margins:
    return Margins(parts.weight, parts.mean, np.maximum(np.einsum("tcii->tci", parts.cov), 0))


def mixture(parts: Normals, index: Any, names: Sequence[Hashable] | None) -> Estimate:
    return Estimate(*moments(parts), index, names, margins(parts))


def mapped(A: Floats, b: Floats, parts: Normals) -> Normals:
    """Of b + A x. A and b have an axis for time, which may be of length 1, and then one for the component."""
    return Normals(parts.weight, b + (A @ parts.mean[..., None])[..., 0], A @ parts.cov @ A.mT)
