"""Forecasts: a mixture with a normal component for each path that the regimes may take.

The paths multiply by k at every step. Once they are too many, those in the same regime that say nearly the same of y
are merged. That keeps every mean and variance exact, and the shape of the mixture with them.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.errors import InputError, NumericalError
from ssm._core.estimate import Estimate, labelled
from ssm._core.observations import Observations
from ssm._core.switching import Belief, SwitchingSystem
from ssm._engines.switching.diffuse import require_determined
from ssm._engines.switching.forward import run
from ssm._engines.switching.mixtures import Margins, mapped, margins, moments
from ssm._engines.switching.results import RegimeForecast
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.finite.kim import Normals

_MOST = 2048  # Components before a step, beyond which they are merged.
_MEAN_BIN, _LOG_VARIANCE_BIN = 0.25, 0.15  # The first is in standard deviations of a component.
_UNLIKELY = 1e-16


class _Step:
    """What is kept of one quantity at one step."""

    def __init__(self, parts: Normals) -> None:
        self.mean, self.cov = moments(parts)
        self.margins = margins(parts)


class _Steps:
    def __init__(self, steps: Sequence[_Step]) -> None:
        self._margins: list[Margins] = [step.margins for step in steps]

    def at(self, probability: float) -> Floats:
        return np.concatenate([each.at(probability) for each in self._margins])


def _estimate(steps: Sequence[_Step], index: Any, names: Sequence[Hashable] | None) -> Estimate:
    mean, cov = np.concatenate([step.mean for step in steps]), np.concatenate([step.cov for step in steps])
    if not np.isfinite(mean).all() or not np.isfinite(cov).all():
        raise NumericalError(f"the forecast overflowed; expected regimes less explosive, or steps below {len(steps)}")
    return Estimate(mean, cov, index, names, _Steps(steps))


class Ahead(NamedTuple):
    """The mixtures at one time, and the latest regime of each component."""

    state: Normals
    signal: Normals
    y: Normals
    regime: Ints


def walk(system: SwitchingSystem, last: Belief, first: int, steps: int) -> Iterator[Ahead]:
    """From row `first` of the system on. `last` stands after the row before."""
    arrays, k = system.arrays, system.regimes
    require_memory(2 * steps * _MOST * k * (len(system.names) + 2 * system.series), f"steps={steps:,}")
    parts, regime = Normals(*(array[None] for array in last)), np.arange(len(last.probabilities)) % k
    forgets = not arrays.T.any()

    def now(array: Floats, t: int) -> Floats:
        return array[regime, min(t, array.shape[1] - 1)][None]

    for t in range(first, first + steps):
        weight = parts.weight[0, :, None] * system.transition[min(t, len(system.transition) - 1)][regime]
        source, regime = np.nonzero(weight > _UNLIKELY)
        parts = Normals(weight[source, regime][None], parts.mean[:, source], parts.cov[:, source])
        parts = _plus(mapped(now(arrays.T, t - 1), now(arrays.c, t - 1), parts), now(arrays.RQR, t - 1))
        y = _plus(mapped(now(arrays.Z, t), now(arrays.d, t), parts), now(arrays.H, t))
        yield Ahead(parts, mapped(now(system.signal_loadings, t), now(arrays.d, t), parts), y, regime)
        if forgets or len(regime) > _MOST:
            parts, regime = _merged(parts, regime, regime if forgets else _alike(margins(y), regime))


def last_belief(system: SwitchingSystem, y: Floats) -> Belief:
    out = run(system, y)
    if out.given > len(y):
        raise InputError(f"y has no {system.order} values in a row; expected them, as the lags to forecast from")
    if not out.settled:
        require_determined(system, out.diffuse)
    return out.last


def forecast(system: SwitchingSystem, data: Observations, steps: int, index: Any) -> RegimeForecast:
    """The system covers the data and the next `steps` times."""
    states, signals, observations, chances = [], [], [], []
    with np.errstate(over="ignore", invalid="ignore"):
        for step in walk(system, last_belief(system, data.values), len(data.values), steps):
            states.append(_Step(step.state))
            signals.append(_Step(step.signal))
            observations.append(_Step(step.y))
            chances.append(np.bincount(step.regime, step.y.weight[0], system.regimes))
    return RegimeForecast(
        state=_estimate(states, index, system.names),
        signal=_estimate(signals, index, data.names),
        obs=_estimate(observations, index, data.names),
        probabilities=labelled(np.array(chances), index, range(system.regimes)),
    )


def _plus(parts: Normals, noise: Floats) -> Normals:
    return parts._replace(cov=parts.cov + noise)


def _alike(y: Margins, regime: Ints) -> Ints:
    """A label for each component, shared by those in one regime and one bin of each series' mean and variance."""
    variance = np.maximum(y.variance[0], 1e-300)
    levels = np.log(variance) / _LOG_VARIANCE_BIN
    width = 1.0
    while True:
        level = np.floor(levels / width)
        place = np.floor(y.mean[0] / (width * _MEAN_BIN * np.exp(0.5 * _LOG_VARIANCE_BIN * width * level)))
        labels = regime
        for column in np.nan_to_num(np.column_stack([level, place])).T:
            bins = np.unique(column, return_inverse=True)[1]
            labels = np.unique(labels * len(labels) + bins, return_inverse=True)[1]
        if labels.max() < _MOST // 2:
            return labels
        if width > 100:
            return regime
        width *= 1.5


def _merged(parts: Normals, regime: Ints, labels: Ints) -> tuple[Normals, Ints]:
    """One component for each label, with the mean and variance of those that have it."""
    order = np.argsort(labels, kind="stable")
    _, firsts, group = np.unique(labels[order], return_index=True, return_inverse=True)
    weight, mean, cov = (array[0, order] for array in parts)
    mass = np.add.reduceat(weight, firsts)
    share = weight / mass[group]
    centre = np.add.reduceat(share[:, None] * mean, firsts)
    apart = mean - centre[group]
    spread = np.add.reduceat(share[:, None, None] * (cov + apart[:, :, None] * apart[:, None, :]), firsts)
    return Normals(mass[None], centre[None], spread[None]), regime[order][firsts]
