"""What a model becomes once it knows the shape of its data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from ssm._core.checks import first_position
from ssm._core.errors import InputError
from ssm._core.observations import Observations, observations
from ssm._core.parameters import Joint, Parameter, Params, first_value
from ssm._core.systems import System
from ssm._core.types import Distribution
from ssm._engines.kalman.outcome import Likelihood
from ssm_kernels.compile import Floats


@dataclass(frozen=True)
class Inputs:
    """All that a model may know besides its parameters: the times and the regressors, but not y."""

    n: int | None = None
    index: Any = None
    exog: Observations | None = None
    series: int = 1
    names: tuple[Any, ...] | None = None  # Of the series.
    start: int = 0  # How many times came before these, when data arrives in parts.
    anchors: Mapping[str, int] = field(default_factory=dict)  # Where those held labels that the model refers to.

    def extended(self, steps: int, index: Any, exog: Any) -> "Inputs":
        """These inputs, followed by those of `steps` future times."""
        if (exog is None) != (self.exog is None):
            raise InputError(
                "exog was given, but the fit had none; expected no exog"
                if self.exog is None
                else f"exog is missing; expected the next {steps} values of {', '.join(self.exog_names)}"
            )
        whole = None if self.index is None else self.index.append(index)
        if self.exog is not None:
            width = self.exog.values.shape[1]
            if steps == 1 and np.ndim(exog) < 2 and np.size(exog) == width:
                named = hasattr(exog, "to_frame") and width > 1
                exog = exog.to_frame().T.set_axis(index) if named else np.reshape(exog, (1, -1))
            future = regressors(exog, steps, index, self.exog.names, "the forecast")
            if future.values.shape[1] != width:
                raise InputError(f"exog has {future.values.shape[1]} columns; expected {', '.join(self.exog_names)}")
            exog = Observations(np.concatenate([self.exog.values, future.values]), whole, self.exog.names)
        return replace(self, n=(self.n or 0) + steps, index=whole, exog=exog)

    @property
    def exog_names(self) -> tuple[str, ...]:
        if self.exog is None:
            return ()
        return tuple(map(str, self.exog.names or [f"x{j + 1}" for j in range(self.exog.values.shape[1])]))


def regressors(exog: Any, n: int | None, index: Any, names: Any = None, owner: str = "y") -> Observations:
    """Check regressors against the times that they belong to, and put named columns in the order of `names`."""
    if names is not None and hasattr(exog, "columns"):
        if absent := [name for name in names if name not in exog.columns]:
            raise InputError(f"exog lacks {', '.join(map(str, absent))}; expected the columns of the fit")
        exog = exog[list(names)]
    given = observations(exog, "exog")
    if n is not None and len(given.values) != n:
        raise InputError(f"exog has {len(given.values)} rows; expected {n}, one for each time of {owner}")
    if index is not None and given.index is not None and not given.index.equals(index):
        place = next((t for t, (a, b) in enumerate(zip(given.index, index, strict=True)) if a != b), None)
        if place is not None:
            raise InputError(
                f"exog has the label {given.index[place]} in row {place}; expected {index[place]}, as in {owner}"
            )
    if given.names is not None and len(set(given.names)) < len(given.names):
        raise InputError(f"exog has the columns {list(given.names)}; expected different names")
    missing = np.isnan(given.values)
    if missing.any():
        t, j = np.argwhere(missing)[0]
        where = f" ({given.names[j]} at {given.index[t]})" if given.names and given.index is not None else ""
        raise InputError(f"exog{first_position(missing)}{where} is missing; expected a value at every time of {owner}")
    return Observations(given.values.copy(), given.index, given.names)


def checked_data(y: Any, exog: Any) -> tuple[Observations, Inputs]:
    data = observations(y)
    data = replace(data, values=data.values.copy())  # A fit outlives the caller's array.
    n, p = data.values.shape
    return data, Inputs(n, data.index, None if exog is None else regressors(exog, n, data.index), p, data.names)


class Part(NamedTuple):
    """A named component: what some states add to the signal of one series, or else one state itself."""

    states: tuple[int, ...]
    series: int | None = None


@dataclass(frozen=True)
class Blueprint:
    parameters: tuple[Parameter, ...]
    build: Callable[[Params], System]
    # Data and fixed values to starting points, the most promising first. What they leave out has a default.
    starts: Callable[[Floats, Params], list[Params]] = lambda y, fixed: [{}]
    climbs: int = 100  # How many of them, the likeliest first, to search from.
    # Data to a faster likelihood, right up to a constant, if there is one. A fit checks it where it ends.
    shortcut: Callable[[Floats], Callable[[Params], Likelihood] | None] = lambda y: None
    joints: tuple[Joint, ...] = ()
    # Parameters that, multiplied together by s, multiply every variance of the system by s.
    scale: tuple[str, ...] = ()
    components: Mapping[str, Part] = field(default_factory=dict)
    # States that are constant coefficients.
    coefficients: tuple[int, ...] = ()
    # The positions of the labels that the model refers to, for when later rows arrive without them.
    anchors: Mapping[str, int] = field(default_factory=dict)
    # Default priors, where the general rules would not suit.
    priors: Callable[[], Mapping[str, Distribution]] = dict
    # Whether the built system is all there is to the model, so that a file may hold the one for the other.
    plain: bool = False

    def first_values(self, y: Floats, start: Params) -> Params:
        """A value for every parameter: that of `start`, or else its own default."""
        return {item.name: start[item.name] if item.name in start else first_value(item, y) for item in self.parameters}
