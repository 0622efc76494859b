"""Quantiles of paths that are known from weighted draws."""

from typing import NamedTuple, Protocol

import numpy as np

from ssm_kernels.compile import Floats, Ints
from ssm_kernels.histogram import BINS, SQUASH


class Quantiles(Protocol):
    def at(self, probability: float) -> Floats: ...


def _crossing(weights: Floats, probability: float) -> tuple[Ints, Floats]:
    """Along the last axis: the entry in which the running sum passes this share, and how far into it."""
    sums = weights.cumsum(axis=-1)
    target = probability * sums[..., -1:]
    place = np.minimum((sums < target).sum(axis=-1, keepdims=True), weights.shape[-1] - 1)
    excess, mass = np.take_along_axis(sums, place, -1) - target, np.take_along_axis(weights, place, -1)
    return place, 1 - excess / mass


class Histogram(NamedTuple):
    """See `ssm_kernels.histogram`. Quantiles are within about 0.01 of `scale` of those of the draws."""

    centre: Floats  # (n, k)
    scale: Floats
    counts: Floats  # (n, k, BINS)

    def at(self, probability: float) -> Floats:
        place, part = _crossing(self.counts, probability)
        squashed = np.clip((place + part)[..., 0] * 2 / BINS - 1, -1 + 1e-9, 1 - 1e-9)
        return self.centre + self.scale * SQUASH * squashed / (1 - np.abs(squashed))


class Sample(NamedTuple):
    """Draws that were kept, in increasing order along the last axis. Each quantile is one of them."""

    values: Floats  # (n, k, draws)
    weights: Floats

    @staticmethod
    def of(values: Floats, weights: Floats) -> "Sample":
        order = values.argsort(axis=-1)
        return Sample(np.take_along_axis(values, order, -1), weights[order])

    def at(self, probability: float) -> Floats:
        return np.take_along_axis(self.values, _crossing(self.weights, probability)[0], -1)[..., 0]
