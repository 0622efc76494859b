"""Distributions of y, for each of n times and p series by itself."""

import math
from collections.abc import Iterable, Sequence
from itertools import pairwise
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np

from ssm._core.estimate import Estimate, joined
from ssm_kernels.compile import Flags, Floats

CANNOT_DRAW = "the model cannot draw observations; expected CustomFamily(draw=), or Nonlinear(draw_observation=)"
_MOST_STEPS = 200
_CLOSE = 1e-11  # A quantile is found when its probability is within this share of the smaller tail.
_TAIL_NODES = 48
_CELLS, _REACH = 96, 5.5  # Of the integral behind a CRPS; the second is in u.
_MOST_COUNTS, _FAR = 256, 1e-7  # The same for counts; the second is a probability.


class Ranks(NamedTuple):
    """The probabilities of less than a value, of the value itself and of more. Each keeps its digits when small."""

    below: Floats
    equal: Floats
    above: Floats

    def scores(self, rng: np.random.Generator) -> Floats:
        """The normal quantile of the probability integral transform. A value's own probability is split at random,
        which makes the score exactly standard normal for counts too (Dunn and Smyth 1996)."""
        from scipy.special import ndtri

        share, least = rng.random(self.equal.shape), np.finfo(float).tiny
        below = np.maximum(self.below + share * self.equal, least)
        above = np.maximum(self.above + (1 - share) * self.equal, least)
        return np.where(below < above, ndtri(below), -ndtri(above))


class Law(Protocol):
    """Every array has shape (n, p)."""

    def at(self, probability: float) -> Floats:
        """The quantile."""

    def tail_mean(self, probability: float) -> Floats:
        """The mean of the lowest values, which have this probability."""

    def ranks(self, y: Floats) -> Ranks: ...

    def crps(self, y: Floats) -> Floats:
        """The continuous ranked probability score: the integral over x of (F(x) - [y <= x])^2."""


def _mean_of_quantiles(law: Law, probability: float) -> Floats:
    """The tail's mean is that of the quantiles at u = probability * x^3. The cube tames their growth near 0."""
    x = (np.arange(_TAIL_NODES) + 0.5) / _TAIL_NODES
    return np.asarray(np.average([law.at(probability * each**3) for each in x], axis=0, weights=x**2))


class Normal(NamedTuple):
    mean: Floats
    variance: Floats

    def at(self, probability: float) -> Floats:
        return self.mean + NormalDist().inv_cdf(probability) * np.sqrt(self.variance)

    def tail_mean(self, probability: float) -> Floats:
        return self.mean - NormalDist().pdf(NormalDist().inv_cdf(probability)) / probability * np.sqrt(self.variance)

    def ranks(self, y: Floats) -> Ranks:
        from scipy.special import ndtr

        z = (y - self.mean) / np.sqrt(np.maximum(self.variance, 1e-300))
        return Ranks(ndtr(z), np.zeros(y.shape), ndtr(-z))

    def crps(self, y: Floats) -> Floats:
        """The closed form of Gneiting and Raftery (2007)."""
        from scipy.special import erf

        sd = np.sqrt(np.maximum(self.variance, 1e-300))
        with np.errstate(over="ignore", invalid="ignore"):
            w = (y - self.mean) / sd / math.sqrt(2)
            return np.asarray((y - self.mean) * erf(w) + sd * (math.sqrt(2) * np.exp(-w * w) - 1) / math.sqrt(math.pi))


class Mixture(NamedTuple):
    weights: Floats  # (components, n, 1): they sum to 1.
    parts: Any  # A frozen distribution of scipy.stats, whose parameters broadcast to (components, n, p).

    def _mixed(self, values: Floats) -> Floats:
        return np.asarray((self.weights * values).sum(axis=0))

    @property
    def _discrete(self) -> bool:
        return hasattr(self.parts.dist, "pmf")

    def ranks(self, y: Floats) -> Ranks:
        with np.errstate(over="ignore"):
            above = self._mixed(self.parts.sf(y))
            if self._discrete:
                return Ranks(self._mixed(self.parts.cdf(y - 1)), self._mixed(self.parts.pmf(y)), above)
            return Ranks(self._mixed(self.parts.cdf(y)), np.zeros(y.shape), above)

    def at(self, probability: float) -> Floats:
        if self._discrete:
            return self._by_bisection(probability)
        # It lies between the least and the greatest of the components' own quantiles.
        own, used = self.parts.ppf(probability), self.weights > 1e-15
        lower, upper = np.where(used, own, np.inf).min(axis=0), np.where(used, own, -np.inf).max(axis=0)
        return self._by_newton(probability, self._mixed(np.where(used, own, 0)), lower, upper)

    def _by_bisection(self, probability: float) -> Floats:
        """Doubling finds the bounds. scipy's own quantiles of counts can take minutes where a mean is huge."""
        upper = np.zeros(self._mixed(self.parts.cdf(0)).shape)
        lower = upper - 1
        for _ in range(_MOST_STEPS):
            if not (short := self._mixed(self.parts.cdf(upper)) < probability).any():
                break
            lower, upper = np.where(short, upper, lower), np.where(short, 2 * upper + 1, upper)
        for _ in range(_MOST_STEPS):
            if not (upper - lower > 1).any():
                break
            middle = np.ceil((lower + upper) / 2)
            reached = self._mixed(self.parts.cdf(middle)) >= probability
            lower, upper = np.where(reached, lower, middle), np.where(reached, middle, upper)
        return upper

    def _by_newton(self, probability: float, x: Floats, lower: Floats, upper: Floats) -> Floats:
        """A step that would leave the bounds is replaced by one to their middle."""
        for _ in range(_MOST_STEPS):
            with np.errstate(all="ignore"):
                excess = self._mixed(self.parts.cdf(x)) - probability
                wrong = np.abs(excess) > max(_CLOSE * min(probability, 1 - probability), 1e-14 * probability)
                if not (searching := wrong & (upper - lower > 1e-14 * np.abs(x))).any():
                    break
                lower, upper = np.where(excess < 0, x, lower), np.where(excess < 0, upper, x)
                step = x - excess / self._mixed(self.parts.pdf(x))
                step = np.where((lower < step) & (step < upper), step, (lower + upper) / 2)
            x = np.where(searching, step, x)
        return x

    def tail_mean(self, probability: float) -> Floats:
        """For a standard normal, E[z; z < c] = -f(c). For Student's t it is -f(c) (nu + c^2) / (nu - 1)."""
        parts = self.parts
        if parts.dist.name not in ("norm", "t") or parts.kwds.keys() != {"loc", "scale"}:
            return _mean_of_quantiles(self, probability)
        q, loc, scale = self.at(probability), parts.kwds["loc"], parts.kwds["scale"]
        with np.errstate(over="ignore"):
            c = (q - loc) / scale
            partial = -parts.dist.pdf(c, *parts.args)
        if parts.dist.name == "t":
            if (nu := parts.args[0]) <= 1:
                return np.full(q.shape, -math.inf)
            partial *= (nu + c * c) / (nu - 1)
        return q + self._mixed((loc - q) * parts.cdf(q) + scale * partial) / probability

    def crps(self, y: Floats) -> Floats:
        """F is taken at the middle of each cell, and as 0 and 1 beyond them. For small counts that is exact."""
        edges = self._cells()
        total = np.maximum(edges[0] - y, 0) + np.maximum(y - edges[-1], 0)
        for lower, upper in pairwise(edges):
            with np.errstate(over="ignore"):
                F = self._mixed(self.parts.cdf((lower + upper) / 2))
            below = np.clip(y - lower, 0, upper - lower)
            total += F**2 * below + (1 - F) ** 2 * (upper - lower - below)
        return np.asarray(total)

    def _cells(self) -> Floats:
        """Their edges. They hold an odd number of counts each; or else they widen as sinh(u), for heavy tails."""
        if self._discrete:
            lower, upper = self.at(_FAR), self.at(1 - _FAR)
            width = 2 * ((upper - lower) // (2 * _MOST_COUNTS)) + 1
            return lower + width * np.arange(np.ceil((upper - lower) / width).max() + 1)[:, None, None]
        lower, upper = self.at(0.25), self.at(0.75)
        u = np.linspace(-_REACH, _REACH, _CELLS + 1)[:, None, None]
        return (lower + upper) / 2 + (upper - lower) / 2 * np.sinh(u)


class Empirical(NamedTuple):
    draws: Floats  # (draws, n, p), equally likely

    def at(self, probability: float) -> Floats:
        return np.asarray(np.quantile(self.draws, probability, axis=0, method="inverted_cdf"))

    def tail_mean(self, probability: float) -> Floats:
        q = self.at(probability)
        return q + np.minimum(self.draws - q, 0).mean(axis=0) / probability

    def ranks(self, y: Floats) -> Ranks:
        """y counts as one more draw, so that its rank is uniform however few there are."""
        unknown = np.where(np.isnan(y) | np.isnan(self.draws).any(axis=0), np.nan, 0)
        below, above = ((side.sum(axis=0) + unknown) / (len(side) + 1) for side in (self.draws < y, self.draws > y))
        return Ranks(below, 1 - below - above, above)

    def crps(self, y: Floats) -> Floats:
        """E|X - y| - E|X - X'| / 2. The mean over all pairs of different draws is a weighted sum of the sorted ones."""
        size = len(self.draws)
        weights = (2 * np.arange(size) - size + 1) / (size * (size - 1))
        return np.asarray(np.abs(self.draws - y).mean(axis=0) - np.tensordot(weights, np.sort(self.draws, axis=0), 1))


class Joined(NamedTuple):
    """Laws for successive stretches of time."""

    parts: Sequence[Law]
    lengths: Sequence[int]

    def at(self, probability: float) -> Floats:
        return np.concatenate([part.at(probability) for part in self.parts])

    def tail_mean(self, probability: float) -> Floats:
        return np.concatenate([part.tail_mean(probability) for part in self.parts])

    def ranks(self, y: Floats) -> Ranks:
        each = [part.ranks(rows) for part, rows in self._with_rows(y)]
        return Ranks(*map(np.concatenate, zip(*each, strict=True)))

    def crps(self, y: Floats) -> Floats:
        return np.concatenate([part.crps(rows) for part, rows in self._with_rows(y)])

    def _with_rows(self, y: Floats) -> Iterable[tuple[Law, Floats]]:
        return zip(self.parts, np.split(y, np.cumsum(self.lengths)), strict=False)


class SideBySide(NamedTuple):
    """A law for each series."""

    columns: Sequence[Law]

    def at(self, probability: float) -> Floats:
        return np.hstack([column.at(probability) for column in self.columns])

    def tail_mean(self, probability: float) -> Floats:
        return np.hstack([column.tail_mean(probability) for column in self.columns])

    def ranks(self, y: Floats) -> Ranks:
        each = [column.ranks(y[:, [i]]) for i, column in enumerate(self.columns)]
        return Ranks(*map(np.hstack, zip(*each, strict=True)))

    def crps(self, y: Floats) -> Floats:
        return np.hstack([column.crps(y[:, [i]]) for i, column in enumerate(self.columns)])


class Prediction(NamedTuple):
    """Forecasts as users see them, and their law."""

    forecast: Estimate
    law: Law


def together(parts: list[Prediction], index: Any = None, names: Any = None) -> Prediction:
    forecasts, laws = zip(*parts, strict=True)
    return Prediction(joined(forecasts, index, names), Joined(laws, [len(each.values) for each in forecasts]))


def unbounded(forecast: Estimate) -> Flags:
    """Where the data does not determine a forecast. A heavy tail alone has a variance of inf too, but quartiles."""
    wide = np.isinf(np.einsum("tii->ti", forecast.cov))
    return wide & ~np.isfinite(np.asarray(forecast.quantile(0.75))) if wide.any() else wide
