"""Named parameters, and the constraints on them."""

import contextlib
import itertools
import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any, NamedTuple, Protocol, TypeAlias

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


class Whole(Protocol):
    """What `checked_values` asks of a matrix of parameters."""

    name: str

    def given(self, where: str, value: Any) -> Params: ...

    def synonyms(self) -> dict[str, str]: ...


@dataclass(frozen=True)
class Entry(Parameter):
    """A parameter that is an entry of a matrix."""

    matrix: Whole = field(kw_only=True, repr=False, compare=False)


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
    names, given = dict.fromkeys(parameter.name for parameter in parameters), dict(values)
    if not given.keys() <= names.keys():
        given = _by_entry(where, given, parameters)
    if unknown := [name for name in given if name not in names]:
        raise InputError(f"{where} has the unknown name {unknown[0]!r}; expected names from: {outline(parameters)}")
    if complete and (absent := [item for item in parameters if item.name not in given]):
        raise InputError(f"{where} lacks {outline(absent)}; expected all of: {outline(parameters)}")
    return {item.name: item._check(where, given[item.name]) for item in parameters if item.name in given}


def _by_entry(where: str, given: dict[str, Any], parameters: Sequence[Parameter]) -> dict[str, Any]:
    """Whole matrices become their entries. An entry that is also given by its own name has that value."""
    matrices = {item.matrix.name: item.matrix for item in parameters if isinstance(item, Entry)}
    synonyms = {other: name for matrix in matrices.values() for other, name in matrix.synonyms().items()}
    entries: dict[str, Any] = {}
    for name in matrices.keys() & given.keys():
        entries |= matrices[name].given(where, given[name])
    for name, value in given.items():
        own = synonyms.get(name, name)
        if own != name and own in given and given[own] != value:
            raise InputError(f"{where}: {name} is {value!r} and {own} is {given[own]!r}; expected them to be equal")
        if name not in matrices:
            entries[own] = value
    return entries


def outline(parameters: Sequence[Parameter]) -> str:
    """Their names, but of a large matrix only the first and the last."""
    groups: dict[str, list[str]] = {}
    for item in parameters:
        groups.setdefault(item.matrix.name if isinstance(item, Entry) else item.name, []).append(item.name)
    return ", ".join(f"{names[0]} to {names[-1]}" if len(names) > 4 else ", ".join(names) for names in groups.values())


class Joint(NamedTuple):
    """Parameters under one constraint, written as a function of as many numbers in (-limit, limit).

    One parameter alone is itself that number, but for its sign.
    """

    names: tuple[str, ...]
    expand: Callable[[list[float]], list[float]]
    reduce: Callable[[list[float]], list[float]]  # Raises InputError outside the constraint.
    limit: float = 1.0
    # Those of a polynomial that leaves some out. No such function fills its region, so a search moves the parameters
    # themselves, and `reduce` only checks them.
    lags: tuple[int, ...] = ()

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


class Coordinates(NamedTuple):
    """Numbers in which a search moves the free entries of a matrix. None of them has units."""

    names: tuple[str, ...]
    locate: Callable[[Params], list[float]]  # Gives those of a start.
    # "line": any number. "share": one in (-1, 1). "root": one of either sign, whose zero is the edge of the constraint.
    kinds: list[str]
    typical: list[float]  # How large a root is at the model's own start.
    expand: Callable[[Floats], Floats]  # From rows of coordinates to rows of entries; NaN outside the constraint.
    pull: Callable[[Floats, Floats], Floats] | None = None  # `pulled`, if it has a closed form.

    def pulled(self, x: Floats, slopes: Floats) -> Floats:
        """From the slopes of a function in the entries, at each row of x, to its slopes in the coordinates."""
        if self.pull is not None:
            return self.pull(x, slopes)
        k, step = len(self.names), 1e-5
        ahead, behind = (self.expand((x[:, None] + move * np.eye(k)).reshape(-1, k)) for move in (step, -step))
        return np.asarray(((ahead - behind).reshape(-1, k, k) @ slopes[:, :, None])[:, :, 0] / (2 * step))


class MatrixJoint(ABC):
    """The entries of a matrix under one constraint, which is kept whichever of them are fixed."""

    name: str
    names: tuple[str, ...]
    aim: str  # What the constraint makes it.
    limit = math.inf  # As on `Joint`: the constraint gives no entry bounds of its own.

    @abstractmethod
    def reduce(self, values: list[float]) -> list[float]:
        """Raises InputError outside the constraint."""

    @abstractmethod
    def coordinates(self, start: Params, typical: Params, fixed: Mapping[str, float]) -> Coordinates:
        """For a search from `start`, in which some entry is free."""

    @abstractmethod
    def _retreats(self, values: Floats) -> Iterator[Floats]:
        """Points that are ever more likely to obey the constraint, and further from `values`."""

    @abstractmethod
    def _excess(self, values: Floats) -> float:
        """How far outside the constraint the values are; negative inside."""

    @abstractmethod
    def units(self, start: Params) -> Floats:
        """Of each entry."""

    def completed(self, start: Params, fixed: Params) -> Params:
        """`start`; or, if that is outside the constraint, a point inside with the same `fixed` entries."""
        free = np.array([name not in fixed for name in self.names])
        if not free.any() or not start.keys() >= set(self.names):
            return start
        values = np.array([start[name] for name in self.names])
        for trial in itertools.chain([values], self._retreats(values)):
            point = np.where(free, trial, values).tolist()
            with contextlib.suppress(InputError):
                self.reduce(point)
                return start | dict(zip(self.names, point, strict=True))
        from scipy.optimize import minimize

        units = self.units(start)

        def moved(x: Floats) -> Floats:
            point = values.copy()
            point[free] = x * units[free]
            return point

        rng = np.random.default_rng(0)
        for spread in 0.1, 0.3, 1, 1, 3, 3:  # The floor ends a search once it is well inside.
            x = (values / units)[free] + spread * rng.standard_normal(free.sum())
            x = minimize(lambda x: max(self._excess(moved(x)), -0.05), x, method="BFGS").x
            if self._excess(moved(x)) < 0:
                return start | dict(zip(self.names, moved(x).tolist(), strict=True))
        held = ", ".join(f"{name} = {fixed[name]:g}" for name in self.names if name in fixed) or "its constants"
        raise InputError(f"with {held}, no values of the other entries were found that make {self.name} {self.aim}")


Constraint: TypeAlias = Joint | MatrixJoint


def admissible(starts: list[Params], joints: Sequence[Constraint], fixed: Params) -> list[Params]:
    """The starts, moved where need be so that they obey the joint constraints together with `fixed`."""
    for joint in joints:
        if fixed or isinstance(joint, MatrixJoint):  # A matrix may hold constants of its own.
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
