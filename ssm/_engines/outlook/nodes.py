"""The distribution of y under a family: a mixture over values of the signal."""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.families.base import Family
from ssm._core.families.several import members_of
from ssm._core.matrices import diagonal
from ssm._core.systems import LinearSystem
from ssm._engines.kalman.outcome import Moments
from ssm._engines.outlook.laws import Empirical, Law, Mixture, SideBySide
from ssm._engines.predictive import observed
from ssm_kernels.compile import Floats

DRAWS = 4000  # Of y at one time, where a family has no `distribution`.
_MOST_FINER = 16
_FEWEST_BLIND = 60  # Nodes, where nothing tells how sharp the density is.
_LARGEST_RISE = 0.2  # Of the distribution function of y from node to node: half a standard deviation.
_NUDGE = 1e-4
_NORMAL = np.linspace(-9, 9, 121)


class Nodes(NamedTuple):
    signal: Floats  # (K, n, p)
    weights: Floats  # (K, n, 1): they sum to 1.

    def by_family(self, family: Family) -> list[tuple[slice, Family, "Nodes"]]:
        """The columns, the family and the nodes of each series, or of all together if they share a family."""
        if len(members := members_of(family)) == 1:
            return [(slice(None), family, self)]
        columns = [slice(i, i + 1) for i in range(len(members))]
        return [(i, each, Nodes(self.signal[:, :, i], self.weights)) for i, each in zip(columns, members, strict=True)]

    def law(self, family: Family, rng: np.random.Generator | None = None) -> Law | None:
        """From its `distribution`; or else, if there is an `rng`, from draws. None if it has only a density."""
        laws: list[Law] = []
        for _, member, nodes in self.by_family(family):
            if (parts := member.distribution(nodes.signal)) is not None:
                laws.append(Mixture(self.weights, parts))
            elif rng is not None and member.simulates:
                laws.append(nodes.drawn(member, rng))
            else:
                return None
        return laws[0] if len(laws) == 1 else SideBySide(laws)

    def drawn(self, family: Family, rng: np.random.Generator) -> Empirical:
        evenly = (np.arange(DRAWS) + rng.random()) / DRAWS
        chosen = np.array([np.searchsorted(sums, evenly * sums[-1]) for sums in self.weights[:, :, 0].T.cumsum(axis=1)])
        return Empirical(observed(family, np.take_along_axis(self.signal, chosen.T[:, :, None], axis=0), rng))

    def moments(self, family: Family) -> Moments | None:
        with np.errstate(over="ignore", invalid="ignore"):
            if (given := family.moments(self.signal)) is None:
                return None
            mean, variance = (np.where(self.weights > 0, each, np.zeros(self.signal.shape)) for each in given)
        centre = (self.weights * mean).sum(axis=0)
        cov = np.einsum("kti,ktj->tij", self.weights * (mean - centre), mean - centre)
        diagonal(cov)[...] += (self.weights * variance).sum(axis=0)
        return Moments(centre, cov)


class Rule(NamedTuple):
    """The distribution of one state at n times, as points with weights that sum to 1."""

    points: Floats  # (n, K)
    weights: Floats

    @staticmethod
    def normal(state: Moments) -> "Rule":
        weights = np.exp(-(_NORMAL**2) / 2)
        points = state.mean + np.sqrt(state.cov[:, 0]) * _NORMAL
        return Rule(points, np.broadcast_to(weights / weights.sum(), points.shape))

    def nodes(self, system: LinearSystem) -> Nodes:
        """The system is for the same times."""
        matrices = system.matrices
        return Nodes(matrices.d + matrices.Z[:, :, 0] * self.points.T[:, :, None], self.weights.T[:, :, None])

    def coarseness(self, system: LinearSystem) -> int:
        """By what factor the points are too few. Where y is sharp beside the state's spread, its distribution function
        could leap between two of them."""
        family, (n, K) = system.family, self.points.shape
        assert family is not None
        if K == 1:
            return 1
        likely = self.weights > 0.1 * self.weights.max(axis=1, keepdims=True)
        step = np.abs(np.gradient(self.points, axis=1) * likely).max(axis=1)
        centre = self.points[np.arange(n), self.weights.argmax(axis=1)]
        pair = Rule(np.column_stack([centre, centre + _NUDGE * step]), np.full((n, 2), 0.5)).nodes(system)
        factor = 1.0
        for _, member, (signal, _) in pair.by_family(family):
            here, nudged = member.distribution(signal[0]), member.distribution(signal[1])
            if here is None or nudged is None:
                factor = max(factor, _FEWEST_BLIND / K)
                continue
            y = here.ppf(np.array([0.16, 0.5, 0.84])[:, None, None])
            rise = np.nan_to_num(np.abs(nudged.cdf(y) - here.cdf(y))).max() / _NUDGE
            factor = max(factor, rise / _LARGEST_RISE)
        return min(math.ceil(factor), _MOST_FINER)
