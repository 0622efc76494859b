"""Named parameters, and the unconstrained coordinates in which the optimiser moves."""

import contextlib
import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ssm._core.errors import InputError
from ssm_kernels.compile import Floats

Params: TypeAlias = dict[str, float]


@dataclass(frozen=True)
class Parameter:
    """One number to estimate, between `lower` and `upper`.

    `start` is a number, or a function of the data as an (n, p) array. Without it, a parameter with one
    bound is taken for a variance and starts on the data's scale; one with two starts half way between
    them; and one with none starts at 0. An estimate may rest on a single bound, but stays inside two.
    """

    name: str
    start: float | Callable[[Floats], float] | None = None
    _: KW_ONLY
    lower: float = -math.inf
    upper: float = math.inf

    def __post_init__(self) -> None:
        if not isinstance(self.name, str) or not self.name:
            raise InputError(f"name is {self.name!r}; expected some text")
        real = isinstance(self.lower, numbers.Real) and isinstance(self.upper, numbers.Real)
        if not real or not self.lower < self.upper:
            raise InputError(f"{self.name} has bounds {self.lower!r} and {self.upper!r}; expected lower < upper")
        if self.start is not None and not callable(self.start):
            self._check("start", self.start)

    def _check(self, where: str, value: Any) -> float:
        if (
            not isinstance(value, numbers.Real)
            or not math.isfinite(value)
            or not self.lower <= float(value) <= self.upper
        ):
            raise InputError(
                f"{where}: {self.name} is {value!r}; expected a finite number from {self.lower:g} to {self.upper:g}"
            )
        return float(value)

    def _first_value(self, y: Floats) -> float:
        if self.start is not None:
            return self._check("start", self.start(y) if callable(self.start) else self.start)
        if math.isfinite(self.lower) and math.isfinite(self.upper):
            return (self.lower + self.upper) / 2
        if math.isfinite(self.lower) or math.isfinite(self.upper):
            size = step_variance(y) / 3
            return self.lower + size if math.isfinite(self.lower) else self.upper - size
        return 0.0


def step_variance(y: Floats) -> float:
    """The variance of the changes between observed values: the data's own scale. Always positive."""
    observed = (series[~np.isnan(series)] for series in y.T)
    steps = np.concatenate([series[1:] - series[:-1] for series in observed])
    if len(steps) > 1:  # Spelt out, as the overhead of np.diff and var shows in a small fit.
        steps -= steps.sum() / len(steps)
        if (variance := float((steps * steps).sum()) / len(steps)) > 0:
            return variance
    return float(np.nansum(y * y)) / y.size or 1.0


def checked_values(where: str, values: Any, parameters: Sequence[Parameter], complete: bool = False) -> Params:
    """`values`, a mapping from names, checked against `parameters` and put in their order."""
    if values is None and not complete:
        return {}
    if not hasattr(values, "keys"):
        raise InputError(f"{where} is a {type(values).__name__}; expected a mapping from parameter name to value")
    names, given = [parameter.name for parameter in parameters], dict(values)
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"{where} has the unknown name {unknown[0]!r}; expected names from: {', '.join(names)}")
    if complete and (absent := [name for name in names if name not in given]):
        raise InputError(f"{where} lacks {', '.join(absent)}; expected all of: {', '.join(names)}")
    return {item.name: item._check(where, given[item.name]) for item in parameters if item.name in given}


class Joint(NamedTuple):
    """Parameters under one constraint, written as a function of as many numbers in (-limit, limit).

    One parameter alone is itself that number, but for its sign.
    """

    names: tuple[str, ...]
    expand: Callable[[list[float]], list[float]]
    reduce: Callable[[list[float]], list[float]]  # Raises InputError outside the constraint.
    limit: float = 1.0

    def completed(self, start: Params, fixed: Params) -> Params:
        """`start`; or, if fixing some of the parameters took it outside the constraint, a point inside."""
        held = [i for i, name in enumerate(self.names) if name in fixed]
        if not 0 < len(held) < len(self.names):
            return start
        values = np.array([start[name] for name in self.names])
        with contextlib.suppress(InputError):
            self.reduce(values.tolist())
            return start
        from scipy.optimize import least_squares

        def point(x: Floats) -> Floats:
            return np.array(self.expand(np.tanh(x).tolist()))

        # The small penalty keeps the point away from the edge.
        best = least_squares(lambda x: np.r_[(point(x) - values)[held], 1e-4 * x], np.full(len(values), 0.1)).x
        return start | dict(zip(self.names, point(best).tolist(), strict=True)) | fixed


def admissible(starts: list[Params], joints: Sequence[Joint], fixed: Params) -> list[Params]:
    """The starts, moved where need be so that they obey the joint constraints together with `fixed`."""
    for joint in joints if fixed else ():
        starts = [joint.completed(start | fixed, fixed) for start in starts]
    return starts


def orthogonal(names: Sequence[str], design: Floats) -> tuple[Joint, ...]:
    """Move regression coefficients along orthogonal columns. Those of a year and its square, say, are so
    correlated that a search along each in turn would take the likelihood for flat."""
    if not 1 < len(names) <= len(design):
        return ()
    R = np.asarray(np.linalg.qr(design, mode="r"))
    if not (np.abs(R.diagonal()) > 1e-10 * np.linalg.norm(R, axis=0)).all():
        return ()  # Truly collinear, which the fit reports.
    inverse = np.linalg.inv(R)
    return (Joint(tuple(names), lambda x: (inverse @ x).tolist(), lambda x: (R @ x).tolist(), math.inf),)


_FAR = 9.5  # tanh is within 1e-8 of its limit here.


class Axis:
    """Maps the real line onto one parameter's range.

    With one bound the map is sinh^2: like a logarithm far from the bound, but able to reach it.
    """

    def __init__(self, lower: float, upper: float, value: float, typical: float) -> None:
        self.bounds = math.isfinite(lower) + math.isfinite(upper)
        if self.bounds == 2:
            self._origin, self._scale = (lower + upper) / 2, (upper - lower) / 2
            self.start = math.atanh(min(max((value - self._origin) / self._scale, -1 + 1e-6), 1 - 1e-6))
        elif self.bounds == 1:
            self._origin = lower if math.isfinite(lower) else upper
            self._scale = value - self._origin or typical - self._origin or (1 if math.isfinite(lower) else -1)
            self.start = math.asinh(1 if value != self._origin else 0.1)
            self._typical = (typical - self._origin) / self._scale
        else:
            self.start = value

    def value(self, x: float) -> float:
        if self.bounds == 2:
            return self._origin + self._scale * math.tanh(-_FAR if x < -_FAR else _FAR if x > _FAR else x)
        return self._origin + self._scale * math.sinh(x) ** 2 if self.bounds else x

    def edge(self, x: float) -> float:
        """The coordinate of the bound nearer to x."""
        return math.copysign(_FAR, x) if self.bounds == 2 else 0.0

    def inside(self, x: float) -> list[float]:
        """Coordinates at growing distances from that bound, which reach the data's scale even if the start did not."""
        if self.bounds == 2:
            return [math.copysign(far, x) for far in (6, 4, 2.5)]
        near = [1e-4, 1e-3, 1e-2, 0.1]
        return near + [math.asinh(far * math.sqrt(self._typical)) for far in near if self._typical > 100]


class Space:
    """The free parameters of a fit as a vector of unconstrained coordinates, beginning at `start`.

    A joint constraint is built into the coordinates unless some of its parameters are fixed; it is then
    enforced by rejecting steps.
    """

    def __init__(
        self,
        parameters: Sequence[Parameter],
        joints: Sequence[Joint],
        start: Params,
        typical: Params,
        fixed: Mapping[str, float],
    ) -> None:
        self.names = [item.name for item in parameters if item.name not in fixed]
        self._base = start | dict(fixed)
        self._joints = [joint for joint in joints if not fixed.keys() & set(joint.names)]
        self._walls = [joint for joint in joints if joint not in self._joints and set(joint.names) - set(fixed)]
        axes = {
            item.name: Axis(item.lower, item.upper, self._base[item.name], typical[item.name]) for item in parameters
        }
        for joint in self._joints:
            reduced = joint.reduce([start[name] for name in joint.names])
            for name, value in zip(joint.names, reduced, strict=True):
                axes[name] = Axis(-joint.limit, joint.limit, value if len(reduced) > 1 else start[name], 0)
        self._joints = [joint for joint in self._joints if len(joint.names) > 1]
        self.axes = [axes[name] for name in self.names]
        self.start = np.array([axis.start for axis in self.axes])
        self.params(self.start)

    def params(self, x: Floats) -> Params:
        params = self._base.copy()
        for i, coordinate in enumerate(x.tolist()):
            params[self.names[i]] = self.axes[i].value(coordinate)
        for names, expand, _, _ in self._joints:
            for i, value in enumerate(expand([params[name] for name in names])):
                params[names[i]] = value
        for joint in self._walls:
            joint.reduce([params[name] for name in joint.names])
        return params
