"""The peaks of a likelihood over the ratios of its variances.

There are often several, mostly with different variances at zero: the same wander is either a level's or a slope's.
So trials are spread over all the ratios, zeros included. Each trial that is higher than its nearest neighbours starts
a climb (Törn and Viitanen 1992), and the climbs take Newton steps side by side, as trials are cheap in bulk.

With the largest variance at 1, each is floor sinh(x)^2 in its coordinate x. Its floor is about the least that the data
can tell from zero.
"""

import itertools
from functools import cache

import numpy as np

from ssm._engines.kalman.trials import Trials
from ssm_kernels.compile import Floats, Ints

MOST_WORK = 2e7  # For one trial. Beyond it even the smallest screen would take much longer than the fit.
_BUDGET = 2e8  # The work of all the first trials together, if that allows the fewest.
_FEWEST, _MOST = 32, 1024
_DENSITY = 16  # There are this many first trials for each subset of the variances,
_PER_CLIMB = 16  # and at most one climb for this many trials.
_NEIGHBOURS = 4
_ZEROS = 0.2  # The share of the trials in which a given variance is about zero,
_LOWEST = 0.3  # and its coordinate then. At 0 itself the slope would be 0.
_STEP = 0.01  # Of the differences.
_LENGTHS = np.array([2.0, 1.0, 0.5, 0.15])  # The multiples of a Newton step that are tried.
_ROUNDS = 25
_SETTLED = 1e-4  # A gain in log-likelihood that ends a climb.
_TOGETHER = 0.25  # Two climbs this close along every axis are on the same peak.


def peaks(trials: Trials, units: Floats, floors: Floats, brief: bool = False) -> list[Floats]:
    """The variances at each peak that was found, the highest first.

    units : (k,), values of the variances that have about the same effect on the next observation.
    floors : (k,), in those units.
    brief : make the fewest trials, as this is one screen of many.
    """
    k, surface = len(units), _Ratios(trials, units, floors)
    count = _FEWEST if brief else min(_DENSITY * 2**k, _MOST)
    while count > _FEWEST and count * trials.work > _BUDGET:
        count //= 2
    cube, neighbours = _spread(k, count)
    x = _LOWEST + cube * (np.arcsinh(floors**-0.5) - _LOWEST)
    values = surface.height(x)
    tops = np.flatnonzero(values > values[neighbours].max(axis=1))
    if not len(tops):
        return []
    tops = tops[np.argsort(-values[tops])][: count // _PER_CLIMB]
    found = surface.variances(_climb(surface, x[tops], values[tops]))
    return list(found * trials(found)[0][:, None])


class _Ratios:
    """The log-likelihood, at the best common scale, of points x of shape (..., k)."""

    def __init__(self, trials: Trials, units: Floats, floors: Floats) -> None:
        self._trials, self._sizes, self._floors = trials, units * floors, floors

    def variances(self, x: Floats) -> Floats:
        # Never quite zero, which the search proper takes for a start to move away from.
        return np.asarray(self._sizes * (np.sinh(x) ** 2 + 1e-7))

    def height(self, x: Floats) -> Floats:
        return self._trials(self.variances(x).reshape(-1, x.shape[-1]))[1].reshape(x.shape[:-1])

    def rescaled(self, x: Floats) -> tuple[Floats, Ints]:
        """The same ratios with the largest variance at 1, and which that is."""
        roots = np.abs(np.sinh(x))
        sizes = roots * self._floors**0.5
        return np.arcsinh(roots / sizes.max(axis=1, keepdims=True)), sizes.argmax(axis=1)


def _climb(surface: _Ratios, x: Floats, values: Floats) -> Floats:
    """From the rows of x, whose heights are `values`, to the distinct peaks that they lead to, the highest first."""
    k, climbing = x.shape[1], np.ones(len(x), bool)
    for _ in range(_ROUNDS):
        order = np.argsort(-values)
        x, largest = surface.rescaled(x[order])
        together = np.abs(x[:, None] - x).max(axis=2) < _TOGETHER
        apart = together.argmax(axis=1) == np.arange(len(x))  # No higher point is close to it.
        x, largest, values, climbing = x[apart], largest[apart], values[order[apart]], climbing[order[apart]]
        rows = np.flatnonzero(climbing)
        if not len(rows):
            break
        here, axes = x[rows, None], _other_axes(k)[largest[rows]]
        moves = _newton(surface.height(here + _stencil(k - 1)[0] @ axes), k - 1) @ axes
        ahead = here + _LENGTHS[:, None] * moves
        heights = surface.height(ahead)
        gains = heights.max(axis=1) - values[rows]
        better = gains > 0
        x[rows[better]] = ahead[better, heights[better].argmax(axis=1)]
        values[rows[better]] += gains[better]
        # A climb that is far below another, and no longer rising fast, is given up.
        climbing[rows] = (gains > _SETTLED) & (values[rows] + 10 * gains + 1 > values.max())
    return x


def _newton(values: Floats, size: int) -> Floats:
    """Steps uphill, (points, 1, size), given the values on each point's stencil.

    Along a principal axis a step is at most 1, and is that if the surface curves upwards.
    """
    changes = values - values[:, :1]
    derivatives = np.where(np.isfinite(changes), changes, 0) @ _stencil(size)[1]
    curvatures, axes = np.linalg.eigh(-derivatives[:, size:].reshape(-1, size, size))
    slopes = derivatives[:, None, :size] @ axes
    return np.asarray(slopes / np.maximum(curvatures[:, None], np.abs(slopes) + 1e-9) @ axes.mT)


@cache
def _spread(k: int, count: int) -> tuple[Floats, Ints]:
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


@cache
def _other_axes(k: int) -> Floats:
    """For each axis, the unit vectors of the rest: (k, k - 1, k)."""
    return np.array([np.delete(np.eye(k), i, axis=0) for i in range(k)])


@cache
def _stencil(size: int) -> tuple[Floats, Floats]:
    """Steps around a point, and the matrix that takes the values there to the gradient and the Hessian."""
    axes = np.eye(size)
    pairs = [axes[i] + axes[j] for i, j in itertools.combinations(range(size), 2)]
    steps = np.array([np.zeros(size), *axes, *-axes, *pairs])
    quadratic = np.column_stack([np.ones(len(steps)), steps, *(steps * column[:, None] / 2 for column in steps.T)])
    return _STEP * steps, np.linalg.pinv(quadratic)[1:].T / np.repeat([_STEP, _STEP**2], [size, size * size])
