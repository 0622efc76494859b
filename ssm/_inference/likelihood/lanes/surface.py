"""An `Objective` as a surface over the coordinates of a search, with every step taken for many points at once."""

import math
from collections.abc import Mapping, Sequence
from typing import Protocol

import numpy as np

from ssm._core.parameters import Coordinates, MatrixJoint, Parameter, Params
from ssm._inference.likelihood.search import Surface
from ssm._inference.likelihood.space import FAR, Axis, Root, Space
from ssm_kernels.compile import Floats, Ints

_SHORT = 1e-3  # A step for a difference of slopes, as a share of one for a second difference of values.


class Objective(Protocol):
    def __call__(self, theta: Floats, wanted: bool) -> tuple[Floats, Floats]:
        """For each row of all the parameters: the log-likelihood, NaN if there is none, and if `wanted` its slopes."""


def whitened(groups: Sequence[tuple[Sequence[str], Floats]], start: Params, fixed: Params) -> Coordinates:
    """Coordinates for groups of coefficients, each with a root of its information at one time, in which that is I.

    Those of series in levels are so highly correlated that, taken one by one, they would seem to be undetermined.
    """
    free = [name for names, _ in groups for name in names if name not in fixed]
    R, lengths, first = np.eye(len(free)), np.ones(len(free)), 0
    for names, root in groups:
        columns = root[:, [name not in fixed for name in names]]
        own = slice(first, first + columns.shape[1])
        first = own.stop
        lengths[own] = np.where(columns.any(axis=0), np.sqrt((columns * columns).sum(axis=0)), 1)
        triangle = np.asarray(np.linalg.qr(columns / lengths[own], mode="r"))
        if np.count_nonzero(np.abs(triangle.diagonal()) > 1e-9) == columns.shape[1]:  # They are not truly collinear.
            R[own, own] = triangle
    forth, back, origin = R * lengths, np.linalg.inv(R) / lengths[:, None], np.array([start[name] for name in free])

    def locate(params: Params) -> list[float]:
        return list((forth @ ([params[name] for name in free] - origin)).tolist())

    kinds, typical = ["line"] * len(free), [1.0] * len(free)
    return Coordinates(tuple(free), locate, kinds, typical, lambda x: origin + x @ back.T, lambda x, g: g @ back)


class VectorSpace(Space):
    """A `Space` for rows of coordinates, which have no units. So every parameter has a bound or is in `joints`."""

    def __init__(
        self,
        parameters: Sequence[Parameter],
        joints: Sequence[MatrixJoint | Coordinates],
        start: Params,
        typical: Params,
        fixed: Mapping[str, float],
    ) -> None:
        super().__init__(parameters, joints, start, typical, fixed)
        self.order = [item.name for item in parameters]
        position, own = ({name: i for i, name in enumerate(names)} for names in (self.order, self.names))
        self._row = np.array([self._base[name] for name in self.order])
        self._free = _index([position[name] for name in self.names])
        self._blocks = [(matrix, _index([own[name] for name in matrix.names])) for matrix in self.matrices]
        self._curves = []
        for curve in _signed, _squared, _between:
            if which := [i for i, axis in enumerate(self.axes) if _curve_of(axis) is curve]:
                origin, scale = np.array([(self.axes[i].origin, self.axes[i].scale) for i in which]).T
                self._curves.append((curve, _index(which), origin, scale))

    def named(self, theta: Floats) -> Params:
        return dict(zip(self.order, theta.tolist(), strict=True))

    def points(self, x: Floats) -> list[Params]:
        return [self.named(row) for row in self.rows(x)]

    def rows(self, x: Floats) -> Floats:
        """All the parameters at each row of x."""
        return self._expanded(self._along_axes(x)[0])

    def evaluated(self, objective: Objective, x: Floats) -> tuple[Floats, Floats]:
        """The objective at each row of x, and its slopes in x by the chain rule."""
        values, rates = self._along_axes(x)
        logliks, slopes = objective(self._expanded(values), True)
        slopes = slopes[:, self._free]
        for matrix, which in self._blocks:
            slopes[:, which] = matrix.pulled(values[:, which], slopes[:, which])
        return logliks, slopes * rates

    def _along_axes(self, x: Floats) -> tuple[Floats, Floats]:
        """Each `Axis.value`, and its derivative."""
        values, rates = x.copy(), np.ones(x.shape)
        for curve, which, origin, scale in self._curves:
            value, rate = curve(x[:, which])
            values[:, which], rates[:, which] = origin + scale * value, scale * rate
        return values, rates

    def _expanded(self, values: Floats) -> Floats:
        theta = self._row[None].repeat(len(values), axis=0)
        free = values.copy()
        for matrix, which in self._blocks:
            free[:, which] = matrix.expand(values[:, which])
        theta[:, self._free] = free
        return theta


def _index(positions: list[int]) -> slice | Ints:
    """A slice if they run on, which is several times as quick."""
    if positions and positions == list(range(positions[0], positions[-1] + 1)):
        return slice(positions[0], positions[-1] + 1)
    return np.array(positions, np.int64)


def _curve_of(axis: Axis) -> object:
    return _signed if isinstance(axis, Root) else (None, _squared, _between)[axis.bounds]


def _signed(x: Floats) -> tuple[Floats, Floats]:
    return np.sinh(x), np.cosh(x)


def _squared(x: Floats) -> tuple[Floats, Floats]:
    return np.sinh(x) ** 2, np.sinh(2 * x)


def _between(x: Floats) -> tuple[Floats, Floats]:
    value = np.tanh(np.clip(x, -FAR, FAR))
    return value, (1 - value) * (1 + value)


class LaneSurface(Surface):
    space: VectorSpace

    def __init__(self, space: VectorSpace, objective: Objective) -> None:
        super().__init__(space, lambda params: math.nan)  # Every use of the likelihood is replaced below.
        self._objective = objective

    def __call__(self, x: Floats) -> float:
        return float(self.many(x[None])[0])

    def many(self, points: Floats) -> Floats:
        logliks = self._objective(self.space.rows(points), False)[0]
        return np.where(np.isfinite(logliks), -logliks, np.inf)

    def gradients(self, points: Floats) -> tuple[Floats, Floats]:
        """The value at each row and its gradient, which is zero where the value is inf."""
        logliks, slopes = self.space.evaluated(self._objective, points)
        if not (usable := np.isfinite(logliks + slopes.sum(axis=1))).all():
            logliks[~usable], slopes[~usable] = -np.inf, 0
        return -logliks, np.negative(slopes, order="C")

    def with_slopes(self, x: Floats, steps: Floats) -> tuple[float, Floats]:
        values, gradients = self.gradients(x[None])
        return float(values[0]), steps @ gradients[0]

    def curvature(self, x: Floats, steps: Floats) -> Floats:
        """The second differences along short `steps`, from the changes in the gradient. Those that meet a wall are
        taken the other way."""
        values, gradients = self.gradients(np.concatenate([x[None], x + steps]))
        changes = gradients[1:] - gradients[0]
        if (blocked := np.isinf(values[1:])).any():
            changes[blocked] = gradients[0] - self.gradients(x - steps[blocked])[1]
        hessian = changes @ steps.T
        return np.asarray(hessian + hessian.T) / 2

    def first_differences(self, x: Floats, steps: Floats, central: Floats) -> Floats:
        return self.with_slopes(x, steps)[1]

    def second_differences(self, x: Floats, value: float, steps: Floats, bends: Floats) -> Floats:
        return self.curvature(x, _SHORT * steps) / _SHORT**2
