"""Where iterated filtering begins: the user's start, and others about it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ssm._inference.likelihood.chart import Line
from ssm._inference.likelihood.filters import Filters
from ssm._inference.likelihood.method import Method
from ssm_kernels.compile import Floats

_CLEAR = 20.0  # A difference of log-likelihoods that is no accident, even far from the data.
_LONGEST = 16  # Steps along one axis, each four times the last.


class Place(NamedTuple):
    x: Floats
    spread: Floats  # The first standard deviation of each coordinate.


def scattered(method: Method, line: Line, centre: Place, rng: np.random.Generator) -> Place:
    """Another start near this one, which `build` accepts."""
    x, spread = centre
    step = 1.5 * spread * rng.standard_normal(len(x))
    for _ in range(10):
        try:
            method.system(line.params(x + step))
            return Place(x + step, spread)
        except (ValueError, ArithmeticError):
            step *= -0.7
    return centre


def starting_points(
    method: Method, line: Line, given: list[Floats], wanted: int, filters: Filters, rng: np.random.Generator
) -> list[Place]:
    """Those given, and more up to `wanted`. Two in three of those are about `_rescaled`."""

    def height(x: Floats) -> float:
        return float(filters.logliks([line.params(x)], lenient=True)[0])

    places = [_sized(line, x, height) for x in given]
    if wanted == len(given):
        return places
    centres = 2 * [_rescaled(line, place, height) for place in places] + places
    return places + [scattered(method, line, centres[i % len(centres)], rng) for i in range(wanted - len(given))]


def _sized(line: Line, x: Floats, height: Callable[[Floats], float]) -> Place:
    """Only its start tells the size of an unbounded parameter. If that is 0, the guess shrinks until harmless."""
    spread = np.where(line.bounded | (x == 0), 0.5, 0.2 * np.abs(x))
    for j in np.flatnonzero(~line.bounded & (x == 0)):
        middle, axis = height(x), np.eye(len(x))[j]
        for _ in range(_LONGEST):
            if not max(height(x + spread[j] * axis), height(x - spread[j] * axis)) < middle - _CLEAR:
                break
            spread[j] /= 4
    return Place(x, spread)


def _rescaled(line: Line, place: Place, height: Callable[[Floats], float]) -> Place:
    """With any unbounded parameter that is plainly of the wrong size moved to a better one.

    A mean that starts at 0 may belong at 4,000. No walk gets there before other parameters have made up for it.
    """
    x, spread = place.x, place.spread.copy()
    for j in np.flatnonzero(~line.bounded):
        axis, top = np.eye(len(x))[j], height(x)
        best, move = top, 0.0
        for step in spread[j], -spread[j]:
            for power in range(_LONGEST):
                value = height(x + 4**power * step * axis)
                if not value > best - _CLEAR:
                    break
                if value > best:
                    best, move = value, 4**power * step
        if best > top + _CLEAR:
            x = max((x + share * move * axis for share in np.geomspace(0.4, 2.5, 9)), key=height)
            spread[j] = 0.2 * abs(move)
    return Place(x, spread)
