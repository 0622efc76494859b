"""What a system's methods return, and the bases of all results."""

from collections.abc import Callable
from dataclasses import MISSING, dataclass, fields
from typing import Any, TypeVar

from ssm._core.estimate import Estimate
from ssm_kernels.compile import Floats

AResult = TypeVar("AResult", bound="Result")


class Result:
    """A frozen bundle of outputs, which prints its names and shapes rather than its arrays."""

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            return f"array {value.shape}" if getattr(value, "ndim", 0) else repr(value)

        names = [item.name for item in fields(self) if item.repr]  # type: ignore[arg-type]
        return "\n".join([type(self).__name__, *(f"  {name}: {brief(getattr(self, name))}" for name in names)])


class _Field:
    """Python looks here only if the result itself does not yet have the field."""

    def __init__(self, name: str) -> None:
        self._name = name

    def __get__(self, result: object, kind: type) -> object:
        if result is None:
            return self
        known = result.__dict__
        return known.setdefault(self._name, known["_source"](self._name))


def _whole(result: Any) -> dict[str, Any]:
    whole = {item.name: getattr(result, item.name) for item in fields(result)}
    return whole | {name: value for name, value in vars(result).items() if name != "_source"}


def deferrable(kind: type[AResult]) -> type[AResult]:
    """Let a dataclass be made by `deferred`. A copy or a pickle has all its fields."""
    for item in fields(kind):  # type: ignore[arg-type]
        if item.default is MISSING:
            setattr(kind, item.name, _Field(item.name))
    kind.__getstate__ = _whole  # type: ignore[assignment]
    return kind


def deferred(kind: type[AResult], source: Callable[[str], object], loglik: float) -> AResult:
    """A result whose other fields `source` makes, by name, when they are first read. Those of one step of a live
    filter take longer to make than the step, and most are never read."""
    result = object.__new__(kind)
    known = result.__dict__
    known["_source"], known["loglik"] = source, loglik
    return result


class Frozen:
    """An object whose attributes are set once, through `vars`."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} does not change, so {name} cannot be set")


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str.__str__(self)


@deferrable
@dataclass(frozen=True, repr=False, eq=False)
class FilterResult(Result):
    predicted: Estimate
    """alpha_t given the data before t."""
    filtered: Estimate
    """alpha_t given the data up to t."""
    innovations: Estimate
    """v_t as `mean` and F_t as `cov`. v is NaN where y is missing or its variance is still infinite."""
    loglik: float


@dataclass(frozen=True, repr=False, eq=False)
class SmoothResult(Result):
    """Everything given all the data."""

    state: Estimate
    signal: Estimate
    obs_noise: Estimate
    state_noise: Estimate
    r: Floats
    """r_1 to r_n, shape (n, m), with r_n = 0. Without G, the mean of `state_noise` is Q R' r."""
    N: Floats
    """The variances of r, shape (n, m, m)."""
    loglik: float


@dataclass(frozen=True, repr=False, eq=False)
class Forecast(Result):
    state: Estimate
    signal: Estimate
    obs: Estimate
    """It is None if there is no way to draw y: a family that cannot simulate, or a `log_density` alone."""


@dataclass(frozen=True, repr=False, eq=False)
class Simulation(Result):
    """One path; each array has shape (n, .)."""

    y: Floats
    state: Floats
    signal: Floats


@dataclass(frozen=True, repr=False, eq=False)
class Draws(Result):
    """Joint draws given the data; each array has shape (draws, n, .)."""

    state: Floats
    signal: Floats
    obs_noise: Floats
    state_noise: Floats
