"""What a model becomes once it knows the shape of its data."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from ssm._core.boxcox import BoxCox
from ssm._core.errors import InputError
from ssm._core.kinds.matrix import ParameterMatrix
from ssm._core.observations import Observations, observations
from ssm._core.parameters import Constraint, Parameter, Params, first_value
from ssm._core.regressors import Regressors, regressors
from ssm._core.systems import System
from ssm._core.types import Distribution
from ssm._engines.kalman.outcome import Likelihood
from ssm._inference.batch import Batch
from ssm_kernels.compile import Flags, Floats


@dataclass(frozen=True)
class Inputs:
    """All that a model may know besides its parameters: the times and the regressors, but not y."""

    n: int | None = None
    index: Any = None
    exog: Regressors | None = None
    series: int = 1
    names: tuple[Any, ...] | None = None  # Of the series.
    start: int = 0  # How many times came before these, when data arrives in parts.
    anchors: Mapping[str, int] = field(default_factory=dict)  # Where those held labels that the model refers to.
    later: Any = None  # As on `Observations`: a model may refer to a time that is still to come.
    calendar: Any = None  # A pandas offset, if the user gave one.
    transform: BoxCox | None = None  # If there is one, the data that goes with these inputs has been through it.

    def extended(self, steps: int, index: Any, exog: Any, unused: Flags | None = None) -> "Inputs":
        """These inputs, followed by those of `steps` later times. At `unused` ones, regressors may be missing."""
        if self.exog is None and exog is not None:
            raise InputError("exog was given, but the fit had none; expected no exog")
        if self.exog is not None and not self.given_names and exog is not None and not isinstance(exog, Regressors):
            raise InputError("exog was given, but the fit's regressors continue by themselves; expected no exog")
        if self.given_names and exog is None:
            raise InputError(f"exog is missing; expected the next {steps} values of {', '.join(self.given_names)}")
        whole = None if self.index is None else _joined(self.index, index)
        longer = (
            None if self.exog is None else self.exog.followed_by(exog, steps, index, unused, self.start + (self.n or 0))
        )
        return replace(self, n=(self.n or 0) + steps, index=whole, exog=longer)

    @property
    def exog_names(self) -> tuple[str, ...]:
        return () if self.exog is None else self.exog.titles

    @property
    def given_names(self) -> tuple[str, ...]:
        """Of the regressors that do not continue by themselves."""
        given = None if self.exog is None else self.exog.given
        return () if given is None else given.titles


def checked_data(y: Any, exog: Any, calendar: Any = None) -> tuple[Observations, Inputs]:
    data = observations(y)
    data = replace(data, values=data.values.copy())  # A fit outlives the caller's array.
    n, p = data.values.shape
    X = None if exog is None else regressors(exog, n, data.index, unused=data.gaps)
    return data, Inputs(n, data.index, X, p, data.names, later=data.later, calendar=calendar)


def _joined(index: Any, following: Any) -> Any:
    try:
        return index.append(following)
    except (ValueError, OverflowError):  # Dates beyond the range of the first one's unit.
        return index.astype(object).append(following.astype(object))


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
    # Data, those starts and fixed values to further starts, for maximum likelihood alone: they may lie on a bound.
    screen: Callable[[Floats, list[Params], Params], list[Params]] = lambda y, starts, fixed: []
    climbs: int = 100  # How many of them, the likeliest first, to search from.
    # Data to a faster likelihood, right up to a constant, if there is one. A fit checks it where it ends.
    shortcut: Callable[[Floats], Callable[[Params], Likelihood] | None] = lambda y: None
    # Data to the likelihood at many values of the parameters in one call, if the model has a compiled one.
    batch: Callable[[Floats], Batch | None] = lambda y: None
    # Data to a start that takes no time to find, if the batch is to look for the peaks and so needs no better one.
    rough_start: Callable[[Floats], Params | None] = lambda y: None
    # Refuses data whose values are at times that the model does not allow.
    check_times: Callable[[Observations], None] = lambda data: None
    joints: tuple[Constraint, ...] = ()
    # Those of the parameters that form matrices, which a fit gives back with labels.
    matrices: tuple[ParameterMatrix, ...] = ()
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
