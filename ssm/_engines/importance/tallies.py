"""Weighted sums of paths, which draws are folded into and then forgotten."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ssm._core.checks import as_floats
from ssm._core.errors import InputError
from ssm._core.matrices import tidy
from ssm._core.quantiles import Histogram
from ssm._engines.kalman.outcome import Moments
from ssm_kernels.compile import Floats
from ssm_kernels.histogram import BINS, tally
from ssm_kernels.importance.draws import fold


class Target(NamedTuple):
    """A path to estimate, of shape (n, k). Its draws are summed as errors from `centre`."""

    centre: Floats
    scale: Floats | None  # Its rough spread, if quantiles are wanted.

    def within(self, block: slice) -> "Target":
        return Target(self.centre[block], None if self.scale is None else self.scale[block])


@dataclass
class Tally:
    target: Target
    first: Floats
    second: Floats
    counts: Floats

    @staticmethod
    def empty(target: Target) -> "Tally":
        n, k = target.centre.shape
        counts = np.zeros((0 if target.scale is None else n, k, BINS))
        return Tally(target, np.zeros((n, k)), np.zeros((n, k, k)), counts)

    def add(self, errors: Floats, weights: Floats) -> None:
        """`errors` is (n, k, L), and `weights` (2, L) has those of the errors and of their mirror images."""
        plus, minus = weights
        fold(errors, np.array([plus - minus, plus + minus, plus]), self.first, self.second)
        if self.target.scale is not None:
            tally(errors, self.target.scale, weights, self.counts)

    def arrays(self) -> tuple[Floats, ...]:
        return self.first, self.second, self.counts

    def result(self, mass: float) -> tuple[Moments, Histogram | None]:
        (centre, scale), shift = self.target, self.first / mass
        moments = Moments(centre + shift, tidy(self.second / mass - shift[:, :, None] * shift[:, None, :]))
        if scale is None:
            return moments, None
        return moments, Histogram(centre, scale * self.second.diagonal(0, 1, 2).astype(bool), self.counts)


class Sums:
    """Tallies by name, with weights exp(log weight - top)."""

    def __init__(self, targets: dict[str, Target]) -> None:
        self.top, self.mass = -math.inf, 0.0
        self.tallies = {name: Tally.empty(target) for name, target in targets.items()}

    def _arrays(self) -> list[Floats]:
        return [array for each in self.tallies.values() for array in each.arrays()]

    def raise_to(self, top: float) -> None:
        if top > self.top:
            factor, self.top = math.exp(self.top - top), top
            self.mass *= factor
            for array in self._arrays():
                array *= factor

    def absorb(self, other: "Sums") -> None:
        self.raise_to(other.top)
        other.raise_to(self.top)
        self.mass += other.mass
        for mine, theirs in zip(self._arrays(), other._arrays(), strict=True):
            mine += theirs

    def absorb_moments(self, tops: Floats, masses: Floats, firsts: Floats, seconds: Floats) -> None:
        """The sums of the state from several tasks, one after another, so that no grouping of them changes a bit."""
        state = self.tallies["state"]
        for top, mass, first, second in zip(tops.tolist(), masses.tolist(), firsts, seconds, strict=True):
            if math.isfinite(top):
                self.raise_to(top)
                factor = math.exp(top - self.top)
                self.mass += factor * mass
                state.first += factor * first
                state.second += factor * second


def joined(blocks: list[Sums], name: str) -> tuple[Moments, Histogram | None]:
    """The result of one tally, over blocks of time that follow each other."""
    results = [sums.tallies[name].result(sums.mass) for sums in blocks]
    if len(results) == 1:
        return results[0]
    moments, histograms = zip(*results, strict=True)
    whole = Moments(*map(np.concatenate, zip(*moments, strict=True)))
    if histograms[0] is None:
        return whole, None
    return whole, Histogram(*map(np.concatenate, zip(*histograms, strict=True)))


def evaluate(function: Callable[[Floats, Floats], Any], signal: Floats, state: Floats) -> Floats:
    """A user's function of paths (n, ., L), as paths of its own: (n, k, L), or (1, k, L) if not one a time."""
    n, _, lanes = state.shape
    values = as_floats("the result of function", function(signal.transpose(2, 0, 1), state.transpose(2, 0, 1)))
    if not 1 <= values.ndim <= 3 or len(values) != lanes:
        raise InputError(
            f"function returned shape {values.shape} for {lanes} draws; expected the draws along its first axis"
        )
    if not np.isfinite(values).all():
        raise InputError("function returned NaN or infinity; expected finite values for every draw")
    rows = values.shape[1] if values.ndim == 3 or values.shape[1:] == (n,) else 1
    return np.ascontiguousarray(values.reshape(lanes, rows, -1).transpose(1, 2, 0))
