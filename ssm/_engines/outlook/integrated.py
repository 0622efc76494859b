"""The rank of each value under a family of which only the density is known.

The density is summed over whole numbers, if the data has no others, or else integrated on each side of the value. The
points lie at distances s sinh(u) for evenly spaced u, so the scale s need only be right to a few powers of ten. For
data that is all positive, or all between 0 and 1, that is done in logs or in log odds, where a support has no edge.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._core.errors import InputError
from ssm._core.families.base import Family
from ssm._core.families.several import of_series
from ssm._engines.outlook.laws import Ranks
from ssm._engines.outlook.nodes import Nodes
from ssm_kernels.compile import Floats
from ssm_kernels.families.table import tabulate

_STEP, _REACH = 0.05, 16.0  # Of u.
_MOST_SIGNALS, _MOST_COUNTS = 256, 2**14
_SURE, _TOLERABLE = 1e-3, 0.03  # How far the total probability may be from 1.

Density = Callable[[Floats], Floats]


class _Scale(NamedTuple):
    """v = there(y), y = back(v), and dy / dv = slope(y)."""

    there: Density
    back: Density
    slope: Density


_PLAIN = _Scale(lambda y: y, lambda v: v, np.ones_like)
_LOG = _Scale(np.log, np.exp, lambda y: y)
_LOG_ODDS = _Scale(lambda y: np.log(y / (1 - y)), lambda v: 1 / (1 + np.exp(-v)), lambda y: y * (1 - y))


class Integrator:
    """For one series, whose observed values suggest the support and the scale."""

    def __init__(self, series: Floats) -> None:
        seen = series[~np.isnan(series)]
        self._whole, self._positive = bool((seen % 1 == 0).all()), bool((seen >= 0).all())
        self._scales: list[tuple[_Scale, float]] = []
        for scale in _LOG_ODDS, _LOG, _PLAIN:
            with np.errstate(all="ignore"):
                values = scale.there(seen)
            if np.isfinite(values).all():
                steps = np.abs(np.diff(values))
                self._scales.append((scale, 0.01 * float(np.median(steps[steps > 0])) if steps.any() else 0.01))

    def ranks(self, density: Density, y: float) -> Floats:
        """Below, equal and above."""
        tried = []
        for found in self._attempts(density, y):
            tried.append(found)
            if abs(found.sum() - 1) < _SURE:
                break
        best = min(tried, key=lambda found: abs(found.sum() - 1))
        if not abs(best.sum() - 1) < _TOLERABLE:
            raise InputError(
                f"the family's density sums to {best.sum():.3g} over y, so it gives y no rank; expected a log_density "
                "with all its constants, or a way to draw y, such as CustomFamily(draw=)"
            )
        return np.asarray(best / best.sum())

    def _attempts(self, density: Density, y: float) -> Iterator[Floats]:
        if self._whole and (counted := self._counted(density, y)) is not None:
            yield counted
        u = np.arange(_STEP / 2, _REACH, _STEP)
        for scale, size in self._scales:
            with np.errstate(all="ignore"):
                points = scale.back(scale.there(np.array(y)) + size * np.sinh(np.append(-u, u)))
                usable = np.isfinite(points) & (scale.slope(points) > 0)
            heights = np.zeros(len(points))
            heights[usable] = density(points[usable]) * scale.slope(points[usable])
            below, above = heights.reshape(2, -1) @ (size * _STEP * np.cosh(u))
            yield np.array([below, 0, above])

    def _counted(self, density: Density, y: float) -> Floats | None:
        """The sum stops where it reaches 1, as a density for 0 and 1 need not refuse 2."""
        reach = 16
        while reach <= _MOST_COUNTS:
            values = np.arange(max(y - reach, 0) if self._positive else y - reach, y + reach)
            chances = density(values)
            kept = (chances.cumsum() < 1 + 1e-6) | (values <= y)
            values, chances = values[kept], chances[kept]
            if abs(chances.sum() - 1) < _SURE / 10:
                return np.array([chances[side].sum() for side in (values < y, values == y, values > y)])
            reach *= 4
        return None


def _density(family: Family, signal: Floats, weights: Floats) -> Density:
    """That of y at one time, mixed over these signals."""
    if len(signal) > _MOST_SIGNALS:  # Evenly spaced quantiles stand for them.
        order = signal.argsort()
        places = np.searchsorted(weights[order].cumsum(), (np.arange(_MOST_SIGNALS) + 0.5) / _MOST_SIGNALS)
        signal, weights = signal[order][places], np.full(_MOST_SIGNALS, 1 / _MOST_SIGNALS)
    signals, address = aligned(padded(len(signal))), family.density_address()
    signals[:], signals[: len(signal)] = signal[0], signal

    def density(values: Floats) -> Floats:
        logs = aligned(len(values), len(signals))
        with np.errstate(all="ignore"):
            terms = np.stack(np.broadcast_arrays(*family.terms(values[None])), axis=-1)[0]
            tabulate(address, terms, signals, logs)
            heights = np.exp(logs[:, : len(signal)] + np.reshape(family.constant(values[None]), (-1, 1)))
        return np.asarray(np.where(np.isfinite(heights), np.minimum(heights, 1e150), 0) @ weights)

    return density


def integrated_ranks(family: Family, nodes: Nodes, y: Floats, integrators: list[Integrator]) -> Ranks:
    """The family and the nodes are for the times of y. There is an integrator for each series."""
    out = np.full((3, *y.shape), np.nan)
    for t, i in np.argwhere(~np.isnan(y)).tolist():
        density = _density(of_series(family, i).between(t, t + 1), nodes.signal[:, t, i], nodes.weights[:, t, 0])
        out[:, t, i] = integrators[i].ranks(density, y[t, i])
    return Ranks(*out)
