"""Named parameters, and the constraints on them."""

import contextlib
import math
import numbers
from collections.abc import Callable, Sequence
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


def first_value(item: Parameter, y: Floats) -> float:
    if item.start is not None:
        return item._check("start", item.start(y) if callable(item.start) else item.start)
    if math.isfinite(item.lower) and math.isfinite(item.upper):
        return (item.lower + item.upper) / 2
    if math.isfinite(item.lower) or math.isfinite(item.upper):
        size = step_variance(y) / 3
        return item.lower + size if math.isfinite(item.lower) else item.upper - size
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
