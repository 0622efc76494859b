"""Distributions of y, for each of n times and p series by itself."""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import Any, NamedTuple, Protocol

import numpy as np

from ssm._core.estimate import Estimate, joined
from ssm_kernels.compile import Floats

CANNOT_DRAW = "the model cannot draw observations; expected CustomFamily(draw=), or Nonlinear(draw_observation=)"
_MOST_STEPS = 200
_CLOSE = 1e-11  # A quantile is found when its probability is within this share of the smaller tail.
_TAIL_NODES = 48
_HALVINGS = 20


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
        """It lies between the least and the greatest of the components' own quantiles."""
        own, used = self.parts.ppf(probability), self.weights > 1e-15
        lower, upper = np.where(used, own, np.inf).min(axis=0), np.where(used, own, -np.inf).max(axis=0)
        if self._discrete:
            return self._by_bisection(probability, lower - 1, upper)
        return self._by_newton(probability, self._mixed(np.where(used, own, 0)), lower, upper)

    def _by_bisection(self, probability: float, lower: Floats, upper: Floats) -> Floats:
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


class FromQuantiles(NamedTuple):
    """That of a forecast of one time, of which only the quantiles are known."""

    forecast: Estimate

    def at(self, probability: float) -> Floats:
        return np.asarray(self.forecast.quantile(probability))

    def tail_mean(self, probability: float) -> Floats:
        return _mean_of_quantiles(self, probability)

    def ranks(self, y: Floats) -> Ranks:
        below = np.array([[self._share_under(value, i) for i, value in enumerate(y[0])]])
        through = np.array([[self._share_under(np.nextafter(value, np.inf), i) for i, value in enumerate(y[0])]])
        return Ranks(below, through - below, 1 - through)

    def _share_under(self, value: float, series: int) -> float:
        share = 0.5
        for step in 0.25 * 0.5 ** np.arange(_HALVINGS):
            share += step if self.at(share)[0, series] < value else -step
        return math.nan if math.isnan(value) else share


class Joined(NamedTuple):
    """Laws for successive stretches of time."""

    parts: Sequence[Law]
    lengths: Sequence[int]

    def at(self, probability: float) -> Floats:
        return np.concatenate([part.at(probability) for part in self.parts])

    def tail_mean(self, probability: float) -> Floats:
        return np.concatenate([part.tail_mean(probability) for part in self.parts])

    def ranks(self, y: Floats) -> Ranks:
        each = [part.ranks(rows) for part, rows in zip(self.parts, np.split(y, np.cumsum(self.lengths)), strict=False)]
        return Ranks(*map(np.concatenate, zip(*each, strict=True)))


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


class Prediction(NamedTuple):
    """Forecasts as users see them, and their law."""

    forecast: Estimate
    law: Law


def together(parts: list[Prediction], index: Any = None, names: Any = None) -> Prediction:
    forecasts, laws = zip(*parts, strict=True)
    return Prediction(joined(forecasts, index, names), Joined(laws, [len(each.values) for each in forecasts]))
