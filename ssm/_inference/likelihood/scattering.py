"""Where iterated filtering begins: the user's start, and others about it."""

import numpy as np

from ssm._inference.likelihood.chart import Line
from ssm._inference.likelihood.filters import Filters
from ssm._inference.likelihood.method import Method
from ssm_kernels.compile import Floats

_CLEAR = 20.0  # A difference of log-likelihoods that is no accident, even far from the data.
_LONGEST = 16  # Steps along one axis, each four times the last.


def first_spread(line: Line, x: Floats) -> Floats:
    """Only its start tells the size of an unbounded parameter. The walk soon corrects a wrong guess."""
    return np.where(line.bounded | (x == 0), 0.5, 0.2 * np.abs(x))


def scattered(method: Method, line: Line, x: Floats, rng: np.random.Generator) -> Floats:
    """Another start near x, which `build` accepts."""
    step = 1.5 * first_spread(line, x) * rng.standard_normal(len(x))
    for _ in range(10):
        try:
            method.system(line.params(x + step))
            return x + step
        except (ValueError, ArithmeticError):
            step *= -0.7
    return x


def starting_points(
    method: Method, line: Line, given: list[Floats], wanted: int, filters: Filters, rng: np.random.Generator
) -> list[Floats]:
    """Those given, and more up to `wanted`. Two in three of those are about `_rescaled`."""
    if wanted == len(given):
        return given
    centres = 2 * [_rescaled(line, x, filters) for x in given] + given
    return given + [scattered(method, line, centres[i % len(centres)], rng) for i in range(wanted - len(given))]


def _rescaled(line: Line, x: Floats, filters: Filters) -> Floats:
    """x, with any unbounded parameter that is plainly of the wrong size moved to a better one.

    A mean that starts at 0 may belong at 4,000. No walk gets there before other parameters have made up for it.
    """

    def height(point: Floats) -> float:
        return float(filters.logliks([line.params(point)], lenient=True)[0])

    axes = np.diag(first_spread(line, x))[~line.bounded]
    if not len(axes):
        return x
    top = height(x)
    for axis in axes:
        best, move = top, 0 * axis
        for step in axis, -axis:
            for power in range(_LONGEST):
                value = height(x + 4**power * step)
                if not value > best - _CLEAR:
                    break
                if value > best:
                    best, move = value, 4**power * step
        if best > top + _CLEAR:
            points = x + np.outer(np.geomspace(0.4, 2.5, 9), move)
            values = [height(point) for point in points]
            top, x = max(values), points[np.argmax(values)]
    return x
