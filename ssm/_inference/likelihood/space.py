"""The unconstrained coordinates in which the optimiser moves."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ssm._core.errors import NumericalError
from ssm._core.parameters import Constraint, Coordinates, Joint, MatrixJoint, Parameter, Params
from ssm_kernels.compile import Floats

FAR = 9.5  # tanh is within 1e-8 of its limit here.
_OVERFLOW = 350.0  # Of sinh^2.
NEAREST = 1 - math.tanh(FAR)  # To either of two bounds, as a share of half their distance.


class Axis:
    """Maps the real line onto one parameter's range.

    With one bound the map is sinh^2: like a logarithm far from the bound, but able to reach it.
    """

    def __init__(self, lower: float, upper: float, value: float, typical: float) -> None:
        self.bounds = math.isfinite(lower) + math.isfinite(upper)
        if self.bounds == 2:
            self.origin, self.scale = (lower + upper) / 2, (upper - lower) / 2
            share = (value - self.origin) / self.scale
            # A start on a bound moves to where there is a slope. One that a search left beside it stays there.
            limit = 1 - 1e-6 if abs(share) > 1 - NEAREST / 2 else 1 - NEAREST
            self.start = math.atanh(min(max(share, -limit), limit))
        elif self.bounds == 1:
            self.origin = lower if math.isfinite(lower) else upper
            self.scale = value - self.origin or typical - self.origin or (1 if math.isfinite(lower) else -1)
            self.start = math.asinh(1 if value != self.origin else 0.1)
            self._typical = (typical - self.origin) / self.scale
        else:
            self.start = value
        self.size = abs(self.start)  # Of a coordinate without bounds, as far as can be told.

    def value(self, x: float) -> float:
        if self.bounds == 2:
            return self.origin + self.scale * math.tanh(-FAR if x < -FAR else FAR if x > FAR else x)
        return self.origin + self.scale * math.sinh(x) ** 2 if self.bounds else x

    def coordinate(self, value: float) -> float:
        """The reverse. A value on a bound moves to where there is a slope."""
        if not self.bounds:
            return value
        share = (value - self.origin) / self.scale
        return math.atanh(min(max(share, -1 + 1e-6), 1 - 1e-6)) if self.bounds == 2 else math.asinh(share**0.5 or 0.1)

    def values(self, column: list[float]) -> list[float]:
        """NaN where `value` overflows. The points of a difference share most of their coordinates."""
        known = {x: self.value(x) if abs(x) < _OVERFLOW or self.bounds != 1 else math.nan for x in set(column)}
        return [known[x] for x in column]

    def edge(self, x: float) -> float:
        """The coordinate of the bound nearer to x."""
        return math.copysign(FAR, x) if self.bounds == 2 else 0.0

    def beside_bound(self, x: float) -> bool:
        """Whether the value is on a bound, or within about a millionth of its scale from one."""
        return abs(x) > 7 if self.bounds == 2 else self.bounds == 1 and abs(x) < 1e-3

    def inside(self, x: float) -> list[float]:
        """Coordinates at growing distances from that bound, which reach the data's scale even if the start did not.

        An axis without bounds has met a wall, where the model rejects steps, and that may be on either side.
        """
        if self.bounds == 2:
            return [math.copysign(far, x) for far in (6, 4, 2.5)]
        near = [1e-4, 1e-3, 1e-2, 0.1]
        if not self.bounds:
            size = max(abs(x), self.size) or 1
            return [x + sign * far * size for far in near for sign in (1, -1)]
        return near + [math.asinh(far * math.sqrt(self._typical)) for far in near if self._typical > 100]


class Root(Axis):
    """A pivot of a Cholesky factor. It may rest at zero, like a variance, but also pass through it: to stop there
    would bar the way to the opposite sign of the covariances below it."""

    def __init__(self, value: float, typical: float) -> None:
        super().__init__(0, math.inf, value, typical**2 / value)

    def value(self, x: float) -> float:
        return self.scale * math.sinh(x)

    def coordinate(self, value: float) -> float:
        return math.asinh(value / self.scale)

    def inside(self, x: float) -> list[float]:
        return [sign * far for far in super().inside(x) for sign in (-1, 1)]


class Line(Axis):
    """A coordinate without bounds or units, whose start says nothing of its size."""

    def __init__(self, value: float) -> None:
        super().__init__(-math.inf, math.inf, value, 0)
        self.size = 1.0


def _axis(kind: str, value: float, typical: float) -> Axis:
    if kind == "root":
        return Root(value, typical)
    return Line(value) if kind == "line" else Axis(-1, 1, value, 0)


class Space:
    """The free parameters of a fit as a vector of unconstrained coordinates, beginning at `start`.

    A joint constraint is built into the coordinates unless some of its parameters are fixed; it is then
    enforced by rejecting steps. A matrix brings coordinates of its own, for whichever entries are free.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        joints: Sequence[Constraint | Coordinates],
        start: Params,
        typical: Params,
        fixed: Mapping[str, float],
    ) -> None:
        self.names = [item.name for item in parameters if item.name not in fixed]
        self._base = start | dict(fixed)
        moving = [joint for joint in joints if any(name not in fixed for name in joint.names)]
        plain = [joint for joint in moving if isinstance(joint, Joint)]
        self._walls = [joint for joint in plain if joint.lags or any(name in fixed for name in joint.names)]
        self._joints = [joint for joint in plain if joint not in self._walls]
        self.matrices = [
            joint.coordinates(self._base, typical, fixed) if isinstance(joint, MatrixJoint) else joint
            for joint in moving
            if not isinstance(joint, Joint)
        ]
        axes = {
            item.name: Axis(item.lower, item.upper, self._base[item.name], typical[item.name]) for item in parameters
        }
        for joint in self._joints:
            reduced = joint.reduce([start[name] for name in joint.names])
            for name, value in zip(joint.names, reduced, strict=True):
                axes[name] = Axis(-joint.limit, joint.limit, value if len(reduced) > 1 else start[name], 0)
        self._joints = [joint for joint in self._joints if len(joint.names) > 1]
        for matrix in self.matrices:
            own = map(_axis, matrix.kinds, matrix.locate(self._base), matrix.typical)
            axes.update(zip(matrix.names, own, strict=True))
        self.axes = [axes[name] for name in self.names]
        self.start = np.array([axis.start for axis in self.axes])
        self.params(self.start)

    def params(self, x: Floats) -> Params:
        params = self._base.copy()
        for i, coordinate in enumerate(x.tolist()):
            params[self.names[i]] = self.axes[i].value(coordinate)
        for names, expand, *_ in self._joints:
            for i, value in enumerate(expand([params[name] for name in names])):
                params[names[i]] = value
        for matrix in self.matrices:
            entries = matrix.expand(np.array([[params[name] for name in matrix.names]]))[0].tolist()
            if not math.isfinite(sum(entries)):
                raise NumericalError(f"{matrix.names[0]} to {matrix.names[-1]} are outside their constraint")
            params.update(zip(matrix.names, entries, strict=True))
        for joint in self._walls:
            joint.reduce([params[name] for name in joint.names])
        return params

    def points(self, x: Floats) -> list[Params]:
        """`params` of each row."""
        return [self.params(row) for row in x]

    def locate(self, params: Params) -> Floats:
        """The coordinates of another start."""
        values = dict(params)
        for joint in self._joints:
            values.update(zip(joint.names, joint.reduce([params[name] for name in joint.names]), strict=True))
        for matrix in self.matrices:
            values.update(zip(matrix.names, matrix.locate(params), strict=True))
        return np.array([axis.coordinate(values[name]) for name, axis in zip(self.names, self.axes, strict=True)])

    def table(self, points: Floats, names: Sequence[str]) -> Floats:
        """`params` of each row, with a column for each of `names`. Constraints that reject steps are not checked."""
        columns = {name: [value] * len(points) for name, value in self._base.items()}
        for name, axis, column in zip(self.names, self.axes, points.T.tolist(), strict=True):
            columns[name] = axis.values(column)
        for joint in self._joints:
            rows = [joint.expand(list(row)) for row in zip(*(columns[name] for name in joint.names), strict=True)]
            columns.update(zip(joint.names, map(list, zip(*rows, strict=True)), strict=True))
        for matrix in self.matrices:
            entries = matrix.expand(np.array([columns[name] for name in matrix.names]).T)
            columns.update(zip(matrix.names, entries.T.tolist(), strict=True))
        return np.array([columns[name] for name in names]).T
