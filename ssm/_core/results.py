"""What a system's methods return, and the bases of all results."""

from dataclasses import dataclass, fields
from typing import Any

from ssm._core.estimate import Estimate
from ssm_kernels.compile import Floats


class Result:
    """A frozen bundle of outputs, which prints its names and shapes rather than its arrays."""

    def __repr__(self) -> str:
        def brief(value: Any) -> str:
            return f"array {value.shape}" if getattr(value, "ndim", 0) else repr(value)

        names = [item.name for item in fields(self) if item.repr]  # type: ignore[arg-type]
        return "\n".join([type(self).__name__, *(f"  {name}: {brief(getattr(self, name))}" for name in names)])


class Frozen:
    """An object whose attributes are set once, through `vars`."""

    def __setattr__(self, name: str, value: object) -> None:
        raise AttributeError(f"a {type(self).__name__} does not change, so {name} cannot be set")


class Summary(str):
    """Text that shows as itself at a prompt and in a notebook."""

    def __repr__(self) -> str:
        return str.__str__(self)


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
    """It is None for a `Nonlinear` system and for a family that cannot simulate, as they give no way to draw y."""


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
