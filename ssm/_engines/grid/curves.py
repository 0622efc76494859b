"""`Curve`: the density of the state at one time, on panels."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssm._core.systems import Tabulated
from ssm_kernels.compile import Floats
from ssm_kernels.grid import integrals
from ssm_kernels.grid.panels import COLUMNS, LEFT, LOGS, NODES, RIGHT, TOP, fit_all
from ssm_kernels.simd.vector import LANES

MOST_PIECES = 2**14
NARROWEST = 1e-100  # The standard deviation that stands for a state that is known exactly.
KEPT_DEPTH = 130.0  # The least to which a density is followed if it is to be the start of later runs.
_WIDTH = 2.0  # Of the pieces behind a quantile,
_FINE_WIDTH = 0.5  # and of those of a quadrature rule, which is for integrands that are sharper than the density.


class Curve(NamedTuple):
    """The first and the last panel are tangents, and may be empty. All places are measured from `origin`."""

    origin: float
    panels: Floats
    mean: float
    sd: float
    bound: float = math.inf  # How far the panels may go, while they still reach the ends of a diffuse start.

    def _edge(self) -> float:
        """The density at the bound, times the bound."""
        if self.bound == math.inf:
            return 0.0
        ends = (self.panels[1, LEFT], self.panels[1, LOGS]), (self.panels[-2, RIGHT], self.panels[-2, LOGS + LANES - 1])
        return sum(self.bound * math.exp(value) for place, value in ends if abs(place) >= self.bound)

    @property
    def improper(self) -> bool:
        return self._edge() > 0.02

    def moments(self) -> tuple[float, float]:
        """The standard deviation is inf if the tail at the bound still adds to it."""
        if self.bound < math.inf and self._edge() * self.bound**2 > 0.02 * self.sd**2:
            return self.origin, math.inf
        return self.origin + self.mean, self.sd if self.sd > 1e10 * NARROWEST else 0.0

    def quantiles(self, probabilities: Floats, pieces: Floats) -> Floats:
        """Each quantile and the density there, shape (len(probabilities), 2)."""
        out = np.full((len(probabilities), 2), np.inf)
        if self.improper:
            out[:, 0] = np.where(probabilities == 0.5, self.origin, np.copysign(np.inf, probabilities - 0.5))
            return out
        drop = 40 - math.log(min(probabilities.min(), 1 - probabilities.max()))
        integrals.quantiles(self.panels[1:-1], _WIDTH, drop, probabilities, pieces, out)
        out[:, 0] += self.origin
        return out

    def nodes(self, pieces: Floats, finer: int = 1) -> Floats:
        """The points and the weights of a quadrature rule, as two rows."""
        if self.improper:
            return np.full((2, 1), np.nan)
        out = np.empty((2, LANES * len(pieces)))
        count = integrals.quadrature(self.panels[1:-1], _FINE_WIDTH / finer, 36.0, pieces, out)
        return out[:, :count] + [[self.origin], [0.0]]

    def tabulated(self) -> Tabulated:
        """As a tail holds it."""
        ends, logs = self.panels[:, [LEFT, RIGHT]], self.panels[:, LOGS : LOGS + LANES].copy()
        mean, cov = np.array([self.origin + self.mean]), np.array([[self.sd**2]])
        return Tabulated(mean, cov, np.zeros(1, bool), self.origin, ends, logs)

    def log_density(self, places: Floats) -> Floats:
        """At these distances from the origin."""
        panels = self.panels[self.panels[:, TOP] > -np.inf]
        chosen = panels[np.minimum(np.searchsorted(panels[:, RIGHT], places), len(panels) - 1)]
        z = 2 * (places - chosen[:, LEFT]) / (chosen[:, RIGHT] - chosen[:, LEFT]) - 1
        inside = np.abs(z) <= 1 + 1e-9
        values = np.polynomial.polynomial.polyval(np.where(inside, z, 0), chosen[:, -LANES:].T, tensor=False)
        return np.where(inside, values, -np.inf)


def fitted(ends: Floats, logs: Floats) -> Floats:
    """Panels from their ends, (k, 2), and the log density at their nodes, (k, 8)."""
    panels = np.zeros((len(ends), COLUMNS))
    panels[:, [LEFT, RIGHT]], panels[:, LOGS : LOGS + LANES] = ends, logs
    fit_all(panels)
    return panels


def _places(edges: Floats) -> tuple[Floats, Floats]:
    """The ends and the nodes of the panels between these edges."""
    ends = np.column_stack([edges[:-1], edges[1:]])
    return ends, ends @ np.array([1 - NODES, 1 + NODES]) / 2


def normal(mean: float, sd: float, depth: float) -> Curve:
    """Its outer panels are no tangents, but the density itself."""
    sd = max(sd, NARROWEST)
    ends, z = _places(math.sqrt(2 * depth) * np.array([-30.0, -1.0, 0.0, 1.0, 30.0]))
    return Curve(mean, fitted(sd * ends, -0.5 * z**2 - math.log(sd * math.sqrt(2 * math.pi))), 0.0, sd)


def flat(origin: float, bound: float) -> Curve:
    """The diffuse start. Its height is that of the other engines, which count 1 / sqrt(2 pi) for every value."""
    ends, places = _places(bound * np.array([-3.0, -1.0, 1.0, 3.0]))
    return Curve(origin, fitted(ends, np.full(places.shape, -0.5 * math.log(2 * math.pi))), 0.0, bound, bound)


def restored(start: Tabulated) -> Curve:
    mean, sd = float(start.mean[0]) - start.origin, math.sqrt(start.cov[0, 0])
    return Curve(start.origin, fitted(start.ends, start.logs), mean, sd)


def with_tangents(inner: Floats) -> Floats:
    """These panels between two empty ones."""
    ends = np.repeat([[inner[0, LEFT]], [inner[-1, RIGHT]]], 2, axis=1)
    empty = fitted(ends, np.full((2, LANES), -np.inf))
    return np.concatenate([empty[:1], inner, empty[1:]])


@dataclass(frozen=True)
class Curves:
    """Those of successive times."""

    each: Sequence[Curve]

    def __len__(self) -> int:
        return len(self.each)

    def moments(self) -> Floats:
        return np.array([curve.moments() for curve in self.each])

    def quantile(self, probability: float) -> Floats:
        pieces, wanted = np.empty((MOST_PIECES, 4)), np.array([probability])
        return np.concatenate([curve.quantiles(wanted, pieces) for curve in self.each])

    def nodes(self, finer: int = 1) -> tuple[Floats, Floats]:
        pieces = np.empty((MOST_PIECES, 4))
        rules = [curve.nodes(pieces, finer) for curve in self.each]
        size = max(rule.shape[1] for rule in rules)
        points, weights = np.empty((len(rules), size)), np.empty((len(rules), size))
        for row, (own, shares) in enumerate(rules):  # A shorter rule repeats its last point, with no weight.
            points[row], weights[row] = own[-1], 0 * shares[-1]
            points[row, : len(own)], weights[row, : len(own)] = own, shares
        return points, weights

    def curve(self, row: int) -> Curve:
        return self.each[row]
