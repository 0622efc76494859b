"""The Hessian of a factor model from differences of its score, and Newton's method on it."""

import math
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from ssm._core.errors import NumericalError
from ssm._core.parameters import Params
from ssm._inference.likelihood.search import Summit
from ssm._models.factors.chart import Chart
from ssm_kernels.compile import Floats

_DIFFERENCE = 1e-5


def summit(chart: Chart, theta: Floats) -> Summit:
    k, (loglik, slopes) = len(theta), chart.scored(theta)
    hessian = np.empty((k, k))
    for i, size in enumerate(np.where(chart.bounded, theta, 1.0) * _DIFFERENCE):
        step, sides = np.zeros(k), []
        for _ in range(4):  # Beside a unit root, shorter steps are needed.
            step[i] = size
            with suppress(NumericalError):
                sides = [chart.scored(theta - step)[1], chart.scored(theta + step)[1]]
                break
            size /= 30
        hessian[i] = (sides[0] - sides[1]) / (2 * size) if sides else 0.0
    units = 1 / np.sqrt(np.maximum(np.abs(hessian.diagonal()), 1e-4))
    curvatures, axes = np.linalg.eigh((hessian + hessian.T) / 2 * np.outer(units, units))
    return Summit(theta, -loglik, units, list(range(k)), -slopes * units, curvatures, axes)


def finished(chart: Chart, point: Summit, trace: list[float]) -> Summit:
    """Newton's method. After a step that is small beside the standard errors, the Hessian still holds."""
    for _ in range(10):
        step, gain, _ = point.newton()
        if gain < 1e-9 or (higher := next(_higher(chart, point, step), None)) is None:
            break
        theta, loglik, slopes = higher
        if loglik > trace[-1]:
            trace.append(loglik)
        near = replace(point, x=theta, value=-loglik, gradient=-slopes * point.units)
        point = near if gain < 1e-5 else summit(chart, theta)
    return point


def _higher(chart: Chart, point: Summit, step: Floats) -> Iterator[tuple[Floats, float, Floats]]:
    for share in 1, 0.3, 0.1, 0.01:
        theta, loglik = point.x + share * step, -math.inf
        with suppress(ValueError, NumericalError):
            chart.require(theta)
            loglik, slopes = chart.scored(theta)
        if loglik > -point.value:
            yield theta, loglik, slopes


class Neighbours(Sequence[tuple[Params, Params]]):
    """A step back and forth in each parameter, made as it is read. All of thousands would take gigabytes."""

    def __init__(self, params: Params, names: list[str], sizes: Floats) -> None:
        self._params, self._steps = params, list(zip(names, sizes.tolist(), strict=True))

    def __len__(self) -> int:
        return len(self._steps)

    def __getitem__(self, i: Any) -> Any:
        name, size = self._steps[i]
        return self._params | {name: self._params[name] - size}, self._params | {name: self._params[name] + size}
