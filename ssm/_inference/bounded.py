"""A maximum within bounds that the user gave, by the method of active sets (Lawson and Hanson 1974, chapter 23).

A parameter that leaves its bounds is held at the one that it crossed, and is let go again if the likelihood rises
inwards. Every search is the method's own, with some parameters fixed. So bounds hold for any method, and also for
parameters under a joint constraint, whose coordinates could not express them.
"""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any, Generic, NamedTuple, Protocol, TypeAlias, TypeVar

import numpy as np

from ssm._core.errors import InputError, held_warnings
from ssm._core.parameters import Entry, Parameter, Params, outline
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.maximise import Optimum, Search, maximise
from ssm._inference.likelihood.method import Method

Bounds: TypeAlias = Mapping[str, tuple[float, float]]
_INWARDS = 1e-4  # A step from a bound, as a share of the parameter's size.
_MOST_SCANNED, _MOST_FREE = 2, 30  # Other peaks are sought along so many parameters, in a model of at most so many.
_SCAN, _SHORT_SCAN, _CLIMBS = 20, 5, 3


def checked_bounds(bounds: Any, parameters: Sequence[Parameter]) -> dict[str, tuple[float, float]]:
    """By parameter. The name of a matrix stands for all of its entries."""
    if bounds is None:
        return {}
    if not isinstance(bounds, Mapping):
        raise InputError(f"bounds is a {type(bounds).__name__}; expected a mapping from name to (lower, upper)")
    by_name = {item.name: [item] for item in parameters}
    matrices = {item.matrix.name: item.matrix for item in parameters if isinstance(item, Entry)}
    for name, matrix in matrices.items():
        by_name |= {other: by_name[own] for other, own in matrix.synonyms().items() if own in by_name}
        by_name[name] = [item for item in parameters if isinstance(item, Entry) and item.matrix.name == name]
    checked = {}
    for name in sorted(bounds, key=lambda name: name not in matrices):  # An entry's own bounds come last, and stand.
        if name not in by_name:
            raise InputError(f"bounds has the unknown name {name!r}; expected names from: {outline(parameters)}")
        lower, upper = _ends(name, bounds[name])
        for item in by_name[name]:
            if lower >= item.upper or upper <= item.lower:
                raise InputError(
                    f"bounds: {name} is {bounds[name]!r}; expected part of its range, {item.lower:g} to {item.upper:g}"
                )
            checked[item.name] = lower, upper
    return checked


def _ends(name: str, pair: Any) -> tuple[float, float]:
    if isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2:
        lower, upper = -math.inf if pair[0] is None else pair[0], math.inf if pair[1] is None else pair[1]
        if isinstance(lower, numbers.Real) and isinstance(upper, numbers.Real) and lower < upper:
            return float(lower), float(upper)
    raise InputError(
        f"bounds: {name} is {pair!r}; expected (lower, upper) with lower < upper and None for no bound, "
        "or fixed= for one value"
    )


def require_inside(where: str, values: Params, bounds: Bounds) -> None:
    for name in _crossed(values, bounds):
        lower, upper = bounds[name]
        raise InputError(f"{where}: {name} is {values[name]:g}; expected it within its bounds, {lower:g} to {upper:g}")


def _crossed(params: Params, bounds: Bounds) -> Params:
    """The bound that each parameter is beyond, if any."""
    nearest = {name: min(max(params[name], low), high) for name, (low, high) in bounds.items() if name in params}
    return {name: value for name, value in nearest.items() if value != params[name]}


def resting(optimum: Optimum, held: Sequence[str]) -> Optimum:
    """The search had them as fixed, but they are estimates."""
    free, at_bound = {*optimum.free, *held}, {*optimum.at_bound, *held}
    return replace(
        optimum,
        free=[name for name in optimum.params if name in free],
        at_bound=tuple(name for name in optimum.params if name in at_bound),
    )


class _Found(Protocol):
    @property
    def params(self) -> Params: ...


AFound = TypeVar("AFound", bound=_Found)


class Settled(NamedTuple, Generic[AFound]):
    found: AFound
    held: Params  # Those that rest on a bound.


class Bounded(Generic[AFound]):
    """search : takes starts, which may be none, and values to hold besides `fixed`. It knows nothing of the bounds.
    method : judges the heights and slopes.
    """

    def __init__(
        self, bounds: Bounds, fixed: Params, method: Method, search: Callable[[Sequence[Params], Params], AFound]
    ) -> None:
        self._bounds = {name: ends for name, ends in bounds.items() if name not in fixed}
        self._fixed, self._method, self._search = fixed, method, search

    def best(self, free: AFound, starts: Sequence[Params], scan: bool = True) -> Settled[AFound]:
        """From the maximum without bounds, which was found from `starts`."""
        if not (crossed := _crossed(free.params, self._bounds)):
            return Settled(free, {})
        try:
            candidates = [self._settled(free.params | crossed, crossed, starts)]
        except InputError:  # The corner may be outside a joint constraint.
            candidates = []
            for name, value in crossed.items():
                with suppress(InputError):
                    candidates.append(self._settled(free.params | crossed, {name: value}, starts))
            if not candidates:
                raise
        if scan and self._method.smooth_surface and len(free.params) - len(self._fixed) <= _MOST_FREE:
            candidates += self._other_peaks(list(crossed)[:_MOST_SCANNED], candidates[0].found.params)
        return max(candidates, key=lambda each: self._height(each.found.params)) if candidates[1:] else candidates[0]

    def _settled(self, point: Params, held: Params, starts: Sequence[Params]) -> Settled[AFound]:
        """`point` is within the bounds, and on those that are `held`."""
        tried: list[Params] = []
        while True:
            found = self._search(starts, held)
            if crossed := _crossed(found.params, self._bounds):  # Go towards it, as far as the first bound.
                shares = {
                    name: (end - point[name]) / (found.params[name] - point[name]) for name, end in crossed.items()
                }
                share = min(shares.values())
                point = {name: value + share * (found.params[name] - value) for name, value in point.items()}
                held = held | {name: end for name, end in crossed.items() if shares[name] == share}
                point |= _crossed(point, self._bounds) | held
            elif held in tried or not (loose := self._rising_inwards(found.params, held)):
                return Settled(found, held)
            else:
                tried.append(held)
                point, held = found.params, {name: end for name, end in held.items() if name not in loose}
                starts = [point]

    def _rising_inwards(self, params: Params, held: Params) -> list[str]:
        if not self._method.smooth_surface or not held:
            return []
        height, rising = self._height(params), []
        for name, end in held.items():
            lower, upper = self._bounds[name]
            step = _INWARDS * min(abs(end) or 1.0, upper - lower)
            if self._height(params | {name: end + step if end == lower else end - step}) > height + 1e-9:
                rising.append(name)
        return rising

    def _other_peaks(self, names: Sequence[str], best: Params) -> list[Settled[AFound]]:
        """The highest peak is outside the bounds, and hid any lower one inside, as of a cycle's period."""
        peaks, floor = [], self._height(best) + 1e-3
        for start in (start for name in names for start in self._hills(name, best[name])):
            with suppress(InputError), held_warnings():
                if self._height(top := self._climbed(start)) > floor:
                    held = self._touched(top)
                    peaks.append(self._settled(top | held, held, [top]))
        return peaks

    def _hills(self, name: str, end: float) -> list[Params]:
        """The highest few points of one parameter's profile that are above their neighbours."""
        points = []
        for value in self._spread(name, end):
            with suppress(InputError), held_warnings():
                params = self._search([], {name: value}).params
                points.append(params | _crossed(params, self._bounds))
        heights = [-math.inf, *map(self._height, points), -math.inf]
        tops = [k for k in range(len(points)) if heights[k] <= heights[k + 1] >= heights[k + 2]]
        return [points[k] for k in sorted(tops, key=lambda k: -heights[k + 1])[:_CLIMBS]]

    def _spread(self, name: str, end: float) -> list[float]:
        """Values of one parameter across its range, from the bound at `end`."""
        own = next(item for item in self._method.blueprint.parameters if item.name == name)
        lower, upper = max(self._bounds[name][0], own.lower), min(self._bounds[name][1], own.upper)
        if math.isfinite(upper - lower):
            size = _SCAN if isinstance(self._method, Kalman) else _SHORT_SCAN  # Other searches are slow.
            spaced = np.geomspace if lower > 0 else np.linspace
            return list(spaced(lower, upper, 2 * size + 1)[1::2].tolist())
        step = math.copysign(abs(end) or 1.0, 1 if math.isfinite(lower) else -1)
        return [end + step * 2.0**k for k in range(-3, _SHORT_SCAN - 3)]

    def _climbed(self, start: Params) -> Params:
        """The top of this hill, in coordinates that keep to the bounds of all that have no joint constraint."""
        method = self._method
        joined = {name for joint in method.blueprint.joints for name in joint.names}
        parameters = [
            Parameter(item.name, lower=max(ends[0], item.lower), upper=min(ends[1], item.upper))
            if (ends := self._bounds.get(item.name)) and item.name not in joined
            else item
            for item in method.blueprint.parameters
        ]
        blueprint = replace(method.blueprint, parameters=tuple(parameters))
        top = maximise(Search(blueprint, [start], 1, start, self._fixed), method.loglik, method.surface).params
        return start if _crossed(top, self._bounds) else top

    def _touched(self, params: Params) -> Params:
        pairs = ((name, end) for name, ends in self._bounds.items() for end in ends)
        return {name: end for name, end in pairs if math.isclose(params[name], end, rel_tol=1e-6)}

    def _height(self, params: Params) -> float:
        with suppress(ValueError, ArithmeticError), held_warnings():
            return self._method.loglik(params)
        return -math.inf
