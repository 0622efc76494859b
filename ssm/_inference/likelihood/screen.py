"""The peaks of the likelihood of a structural model.

There are often several, mostly with different variances at zero: the same wander is either a level's or a slope's.
So trials are spread over all the ratios of the variances, zeros included, and each that is higher than its nearest
neighbours starts a compiled climb (Törn and Viitanen 1992). That is done for each of several shapes of any cycles and
autoregressions. Those also have a narrow peak wherever the periodogram has one, as a wave that never fades.
"""

import math
from functools import cache

import numpy as np

from ssm._engines.kalman.trials import Trials
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.gaussian.stationary_parts import IS_CYCLE, ORDER, SHAPE, VARIANCE
from ssm_kernels.gaussian.structural_search import STRETCH

_BUDGET = 2e8  # The work of all the first trials together, if that allows the fewest.
_TURN = 1e7  # The work of one trial from each climb that is made before returning to Python.
_FEWEST, _MOST = 32, 1024
_DENSITY = 16  # There are this many first trials for each subset of the variances,
_PER_CLIMB = 16  # and at most one climb for this many trials.
_NEIGHBOURS = 4
_ZEROS = 0.2  # The share of the trials in which a given variance is about zero,
_LOWEST = 0.3  # and the root of its ratio to its floor then. At 0 itself the slope would be 0.
_FEW_SHAPES = 10  # More than this many are varied enough for one climb each.
_FADING = 0.8
_QUIET = 0.01  # The share of a variance that is small, but not zero.
_WAVES, _MOST_FREQUENCIES = 3, 1000
_SHARE = 0.15  # Of the variances, about, for a wave on trial; and the least for the heir of its component.
_MIDDLE_AND_REACH = np.array([[0.5, -0.5], [0.5, 0.5]])


class Screen:
    """floors : for each variance, about the least share of their sum that the data can tell from zero; 0 to hold it
        at zero.
    bounds : (the other entries of a trial, 2).
    """

    def __init__(self, trials: Trials, floors: Floats, bounds: Floats) -> None:
        self._trials, self._floors, self._size = trials, floors, len(floors)
        self._free = [j for j, floor in enumerate(floors.tolist()) if floor]
        self._ranges = bounds @ _MIDDLE_AND_REACH
        self._points, self._values = np.empty((0, len(floors) + len(bounds))), np.empty(0)

    def peaks(self, shapes: Floats, parts: Ints) -> tuple[Floats, Floats]:
        """The trial at which each climb ends, the highest first, and its log-likelihood.

        shapes : (any, the other entries of a trial), those to start from.
        """
        self._climb(self._spread(shapes))
        if len(parts) and len(shapes) <= _FEW_SHAPES:
            self._climb(self._even(shapes, parts))
        for part in parts:
            if self._floors[part[VARIANCE]] and len(self._values):
                self._climb(self._coordinates(self._waves(part)))
        if len(shapes) > _FEW_SHAPES and len(self._values):
            self._climb(self._spread(self._nearby(parts)))
        order = self._values.argsort()[: np.count_nonzero(self._values < math.inf)]
        return self._at(self._points[order]), -self._values[order]

    def _spread(self, shapes: Floats) -> Floats:
        """For each shape, the points whose ratios of the variances are higher than their neighbours."""
        count = min(_DENSITY * 2 ** len(self._free), {1: _MOST, 2: 2 * _FEWEST}.get(len(shapes), _FEWEST))
        while count > _FEWEST and count * self._trials.work > _BUDGET:
            count //= 2
        cube, neighbours = _cube(len(self._free), count)
        points = np.zeros((len(shapes), len(cube), self._points.shape[1]))
        points[:, :, self._free] = (_LOWEST + cube * (np.arcsinh(self._floors[self._free] ** -0.5) - _LOWEST)) / STRETCH
        if shapes.size:
            points[:, :, self._size :] = self._angles(shapes)[:, None]
        heights = self._trials.heights(self._at(points.reshape(-1, points.shape[2]))).reshape(len(shapes), -1)
        heights[heights < heights[:, neighbours].max(axis=2, initial=-math.inf)] = -math.inf
        return _likeliest(points, heights, count // _PER_CLIMB if len(shapes) <= _FEW_SHAPES else 1)

    def _even(self, shapes: Floats, parts: Ints) -> Floats:
        """For each shape, a point with equal variances, and one at which the stationary components outweigh the rest.
        A component that starts near zero tends to stay there, whatever its shape might have become."""
        trials = np.ones((2, len(shapes), self._points.shape[1]))
        trials[1] = _QUIET
        trials[1][:, parts[:, VARIANCE]] = 1
        trials[:, :, self._size :] = shapes
        return self._coordinates(trials.reshape(2 * len(shapes), -1))

    def _nearby(self, parts: Ints) -> Floats:
        """The shape of the highest peak so far, and the same with its cycles fading sooner. The climbs that found a
        period seldom tried it with other variances."""
        trials = self._highest()[None].repeat(2, axis=0)
        for part in parts:
            if part[IS_CYCLE]:
                trials[1, part[SHAPE] + 1] *= _FADING
        return trials[:, self._size :]

    def _highest(self) -> Floats:
        return self._at(self._points[self._values.argmin(), None]).ravel()

    def _waves(self, part: Ints) -> Floats:
        """The highest peak so far, with this component as a wave of each of the likeliest frequencies. What it
        explained there is handed to one of the first two free variances, which are usually the noise and the level."""
        n, top = self._trials.terms, self._highest()
        count, damping = min(n, _MOST_FREQUENCIES) if part[ORDER] > 1 else 1, 1 - 0.5 / n
        cosines = np.cos(np.pi * (np.arange(count) + 0.5) / count) if part[ORDER] > 1 else np.array([-damping])
        heirs = [j for j in self._free if j != part[VARIANCE]][:2] or [part[VARIANCE]]
        trials = np.tile(top, (len(heirs), count, 1))
        for row, heir in enumerate(heirs):
            trials[row, :, heir] += max(top[part[VARIANCE]], _SHARE)
        trials[:, :, part[VARIANCE]] = _SHARE * (1 - cosines) + 10 / n**2
        shape = trials[:, :, part[SHAPE] : part[SHAPE] + part[ORDER]]
        shape[:, :, 0], shape[:, :, 2:] = cosines, 0
        shape[:, :, 1:2] = damping if part[IS_CYCLE] else -(damping**2)
        middle, reach = self._ranges.T
        trials[:, :, self._size :].clip(middle - reach, middle + reach, out=trials[:, :, self._size :])
        heights = self._trials.heights(trials.reshape(-1, len(top))).reshape(len(heirs), count)
        beside = np.full((len(heirs), count + 2), -math.inf)
        beside[:, 1:-1] = heights
        heights[(heights <= beside[:, :-2]) | (heights < beside[:, 2:])] = -math.inf
        return _likeliest(trials, heights, _WAVES)

    def _climb(self, points: Floats) -> None:
        done, turn = len(self._values), max(int(_TURN / self._trials.work), 1)
        self._points = np.concatenate([self._points, points])
        self._values = np.concatenate([self._values, np.empty(len(points))])
        for first in range(done, len(self._values), turn):
            self._trials.climb(self._points[: first + turn], self._values, first, self._floors, self._ranges)

    def _coordinates(self, trials: Floats) -> Floats:
        """Those of `climb_structural`, a little inside the bounds."""
        variances = trials[:, : self._size]
        ratios = variances / variances.sum(axis=1, keepdims=True) / np.where(self._floors > 0, self._floors, math.inf)
        roots = np.maximum(np.sqrt(ratios), _LOWEST)
        return np.concatenate([np.arcsinh(roots) / STRETCH, self._angles(trials[:, self._size :])], axis=1)

    def _angles(self, shapes: Floats) -> Floats:
        shares = (shapes - self._ranges[:, 0]) / np.maximum(self._ranges[:, 1], 1e-300)
        return np.asarray(np.arccos(np.minimum(np.maximum(shares, -0.9999), 0.9999)))

    def _at(self, points: Floats) -> Floats:
        """The reverse. A free variance is never quite zero, which a search takes for a start to move away from."""
        variances = self._floors * (np.sinh(STRETCH * points[:, : self._size]) ** 2 + 1e-10)
        if not len(self._ranges):
            return variances
        shapes = self._ranges[:, 0] + self._ranges[:, 1] * np.cos(points[:, self._size :])
        return np.concatenate([variances, shapes], axis=1)


def _likeliest(points: Floats, heights: Floats, count: int) -> Floats:
    """The highest `count` points of each row, if they have a height; all together, and the highest first."""
    rows, chosen = np.arange(len(points))[:, None], (-heights).argsort(axis=1)[:, :count]
    points, heights = points[rows, chosen].reshape(chosen.size, -1), heights[rows, chosen].ravel()
    return points[(-heights).argsort()[: np.count_nonzero(heights > -math.inf)]]


@cache
def _cube(k: int, count: int) -> tuple[Floats, Ints]:
    """Points of the unit cube that each have one coordinate at 1, and each one's nearest neighbours.

    The other coordinates are multiples of irrational numbers, modulo 1, which fill a cube evenly (Kronecker).
    """
    root = 2.0
    for _ in range(40):  # To the solution of root^k = 1 + root, which is the golden ratio if k is 2.
        root = (1 + root) ** (1 / k)
    even = (0.5 + np.outer(np.arange(count) // k, root ** -np.arange(1.0, k))) % 1
    cube, others = np.ones((count, k)), np.arange(k) != (np.arange(count) % k)[:, None]
    cube[others] = np.maximum(even - _ZEROS, 0).ravel() / (1 - _ZEROS)
    cube = np.unique(cube, axis=0)
    squares = (cube**2).sum(axis=1)
    distances = squares[:, None] + squares - 2 * cube @ cube.T
    return cube, np.argsort(distances, axis=1)[:, 1 : min(_NEIGHBOURS, k) + 1]
