"""The components of a structural model (Harvey 1989; Durbin and Koopman, chapter 3)."""

import math
import numbers
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Sequence
from dataclasses import KW_ONLY, dataclass, field, fields
from typing import Any, NamedTuple

import numpy as np

from ssm._core.checks import choice, count, number
from ssm._core.errors import InputError
from ssm._core.parameters import Parameter, Params
from ssm._core.registry import Registered
from ssm._inference.blueprint import Inputs
from ssm._models.polynomials import ar_autocovariances, at_lags, checked_order, from_partials, lag_polynomial, lags_of
from ssm_kernels.compile import Floats

_MOST_SEASONAL_STATES = 5000


class Views(NamedTuple):
    """One block's part of the arrays of a system that is being built."""

    T: Floats
    c: Floats
    a1: Floats
    P1: Floats


@dataclass(frozen=True, eq=False)
class Block:
    """The states that a component adds."""

    name: str
    states: list[str]
    Z: Floats  # (1 or n, states)
    T: Floats
    shocks: dict[int, str] = field(default_factory=dict)  # A state, and the name of its shock's variance.
    unit_roots: Floats = field(default_factory=lambda: np.ones(1))  # The lag polynomial that removes it.
    parameters: tuple[Parameter, ...] = ()  # Other than variances.
    # Writes what depends on those. Its arguments are their values, then those of the variances.
    fill: Callable[[list[float], Views], None] | None = None
    stationary: bool = False
    damped: tuple[int, ...] = ()  # The stationary states of a block that has unit roots too.
    autoregressive: tuple[str, ...] = ()
    lags: tuple[int, ...] = ()  # Those of its coefficients, if it leaves some out.
    starts: Callable[[Floats], list[Params]] = lambda y: [{}]
    means: dict[str, int] = field(default_factory=dict)  # A parameter that adds itself times t^power to the signal.
    regression: bool = False
    shown: tuple[int, ...] = ()  # States that are components in their own right.


class Component(Registered, ABC):
    @abstractmethod
    def _block(self, inputs: Inputs) -> Block: ...

    def __repr__(self) -> str:
        values = ((item, getattr(self, item.name)) for item in fields(self))  # type: ignore[arg-type]
        shown = [
            f"{item.name}={value!r}" if item.kw_only else repr(value) for item, value in values if value != item.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


_DIFFERENCE = lag_polynomial([-1])


@dataclass(frozen=True, repr=False, kw_only=True)
class Level(Component):
    """A random walk, with variance `var_level`; a constant if not `stochastic`. `drift` adds the parameter
    `drift` to each step."""

    stochastic: bool = True
    drift: bool = False

    def _block(self, inputs: Inputs) -> Block:
        one, shocks = np.ones((1, 1)), {0: "var_level"} if self.stochastic else {}
        if not self.drift:
            return Block("level", ["level"], one, one, shocks, _DIFFERENCE)

        def fill(values: list[float], views: Views) -> None:
            views.c[0] = values[0]

        def starts(y: Floats) -> list[Params]:
            seen = np.flatnonzero(~np.isnan(y))
            return [{"drift": float((y[seen[-1]] - y[seen[0]]) / (seen[-1] - seen[0])) if len(seen) > 1 else 0.0}]

        drift = (Parameter("drift"),)
        return Block("level", ["level"], one, one, shocks, _DIFFERENCE, drift, fill, starts=starts, means={"drift": 1})


@dataclass(frozen=True, repr=False, kw_only=True)
class Trend(Component):
    """A level and its slope, both random walks: `var_level` and `var_slope`. A `smooth` trend has no
    shock to the level; one that is not `stochastic` is a straight line.

    A `damped` slope is a stationary AR(1) with coefficient `slope_damping`, so that forecasts level off."""

    smooth: bool = False
    stochastic: bool = True
    damped: bool = False

    def __post_init__(self) -> None:
        if self.damped and not self.stochastic:
            raise InputError("a damped slope without shocks is zero; expected stochastic=True, or a Level")

    def saved_arguments(self) -> dict[str, object]:
        """Without `damped` unless it is set, so that earlier releases open the file."""
        return {name: value for name, value in super().saved_arguments().items() if value or name != "damped"}

    def _block(self, inputs: Inputs) -> Block:
        shocks = {} if not self.stochastic else {1: "var_slope"} if self.smooth else {0: "var_level", 1: "var_slope"}
        Z, T = np.array([[1.0, 0]]), np.array([[1.0, 1], [0, 1]])
        if not self.damped:
            return Block("level", ["level", "slope"], Z, T, shocks, lag_polynomial([-2, 1]), shown=(1,))
        damping = Parameter("slope_damping", lower=0, upper=1)

        def fill(values: list[float], views: Views) -> None:
            phi, variance = values[0], values[-1]
            if phi == 1:
                raise InputError(f"{damping.name} is 1; expected less, or a Trend that is not damped")
            views.T[1, 1], views.P1[1, 1] = phi, variance / ((1 - phi) * (1 + phi))

        def starts(y: Floats) -> list[Params]:
            return [{damping.name: phi} for phi in (0.9, 0.5, 0.99)]

        states = ["level", "slope"]
        return Block(
            "level", states, Z, T, shocks, _DIFFERENCE, (damping,), fill, damped=(1,), starts=starts, shown=(1,)
        )


@dataclass(frozen=True, repr=False)
class Seasonal(Component):
    """A pattern that repeats every `period` times, and changes with variance `var_seasonal` if `stochastic`.

    `kind` is "dummy", or "trigonometric": a sum of the first `harmonics` sine waves, by default all.
    A fractional period or a number of harmonics implies the second. So does a shorter seasonal in the
    same model with some of the same waves, as a day has of a week: those are left to the shorter one.
    """

    period: float
    _: KW_ONLY
    kind: str | None = None
    harmonics: int | None = None
    stochastic: bool = True
    name: str | None = None

    def __post_init__(self) -> None:
        if number("period", self.period) < 2:
            raise InputError(f"period is {self.period}; expected at least 2")
        if self.harmonics is not None and count("harmonics", self.harmonics) > self.period / 2:
            raise InputError(f"harmonics is {self.harmonics}; expected at most half the period, {self.period / 2:g}")
        if (states := self.period if self.harmonics is None else 2 * self.harmonics) >= _MOST_SEASONAL_STATES:
            raise InputError(
                f"a seasonal of period {self.period:g} would have about {states:,.0f} states; "
                f"expected harmonics= below {_MOST_SEASONAL_STATES // 2:,}, as each takes two"
            )
        if self.kind is not None and choice("kind", self.kind, ("dummy", "trigonometric")) == "dummy" and self._waves:
            raise InputError("kind is 'dummy'; expected 'trigonometric' with a fractional period or with harmonics")

    @property
    def _waves(self) -> bool:
        return self.harmonics is not None or self.period % 1 != 0

    def _frequencies(self) -> Floats:
        return np.arange(1, int(self.harmonics or self.period // 2) + 1) / self.period

    def _block(self, inputs: Inputs, others: Sequence["Seasonal"] = ()) -> Block:
        name, frequencies = self.name or "seasonal", self._frequencies()
        own = np.ones(len(frequencies), bool)
        for other in others:
            if other.period < self.period:
                own &= ~np.isclose(frequencies[:, None], other._frequencies(), rtol=1e-12, atol=0).any(axis=1)
        if self.kind == "dummy" or (self.kind is None and not self._waves and own.all()):
            size = int(self.period) - 1
            Z, T, roots, shocked = np.eye(1, size), np.eye(size, k=-1), np.ones(size + 1), range(1)
            T[0] = -1
            states = [name] + [f"{name}_lag_{lag}" for lag in range(1, size)]
        else:
            harmonics = (np.flatnonzero(own) + 1).tolist()
            waves = len(harmonics)
            size = 2 * waves - (2 * harmonics[-1] == self.period)  # At the highest frequency the sine is zero.
            T, roots = np.zeros((2 * waves, 2 * waves)), np.ones(1)
            for j in range(waves):
                T[2 * j : 2 * j + 2, 2 * j : 2 * j + 2] = rotation(2 * math.pi * harmonics[j] / self.period)
                roots = np.convolve(roots, [1, -2 * T[2 * j, 2 * j], 1] if 2 * j + 1 < size else [1, 1])
            if size == self.period - 1:
                roots = np.ones(size + 1)  # The same, without the rounding.
            Z, T, shocked = np.tile([[1.0, 0]], waves)[:, :size], T[:size, :size], range(size)
            states = [f"{name}_{('cos', 'sin')[j % 2]}_{harmonics[j // 2]}" for j in range(size)]
        return Block(name, states, Z, T, dict.fromkeys(shocked if self.stochastic else (), f"var_{name}"), roots)


def rotation(angle: float) -> Floats:
    cos, sin = (0.0 if abs(value) < 1e-15 else value for value in (math.cos(angle), math.sin(angle)))
    return np.array([[cos, sin], [-sin, cos]])


@dataclass(frozen=True, repr=False)
class Cycle(Component):
    """A damped stochastic cycle, with parameters `cycle_period`, `cycle_damping` and `var_cycle`, the
    variance of its shocks. `period` is a starting value, or the (lowest, highest) to allow."""

    period: float | tuple[float, float] | None = None
    _: KW_ONLY
    name: str = "cycle"

    def __post_init__(self) -> None:
        given = np.asarray(self.period)
        if given.shape not in ((), (2,)):
            raise InputError(f"period is {self.period!r}; expected a number or (lowest, highest)")
        if given.ndim:
            object.__setattr__(self, "period", tuple(given.tolist()))
        for value in () if self.period is None else np.ravel(self.period).tolist():
            if number("period", value) < 2:
                raise InputError(f"period is {self.period}; expected at least 2")

    def _block(self, inputs: Inputs) -> Block:
        lower, upper = self.period if isinstance(self.period, Sequence) else (2, math.inf)
        period = Parameter(f"{self.name}_period", lower=lower, upper=upper)
        damping = Parameter(f"{self.name}_damping", lower=0, upper=1)

        def fill(values: list[float], views: Views) -> None:
            length, rho, variance = values
            if rho == 1:
                raise InputError(f"{damping.name} is 1; expected less, or Seasonal for a cycle that does not fade")
            views.T[...] = rho * rotation(2 * math.pi / length)
            views.P1[0, 0] = views.P1[1, 1] = variance / ((1 - rho) * (1 + rho))

        def starts(y: Floats) -> list[Params]:
            ratio = min(upper, max(len(y), 2 * lower)) / lower
            grid = [lower * ratio ** (step / 11) for step in range(1, 11)]
            lengths = [self.period] if isinstance(self.period, numbers.Real) else grid
            return [{period.name: length, damping.name: rho} for length in lengths for rho in (0.85, 0.97)]

        states, shocks = [self.name, f"{self.name}_steepness"], dict.fromkeys((0, 1), f"var_{self.name}")
        Z, T = np.eye(1, 2), np.zeros((2, 2))
        return Block(
            self.name, states, Z, T, shocks, parameters=(period, damping), fill=fill, stationary=True, starts=starts
        )


@dataclass(frozen=True, repr=False)
class AR(Component):
    """A stationary autoregression with coefficients `ar_1`, ... and shock variance `var_ar`. With `mean`
    it varies around the parameter `mean`, and otherwise around zero. `order` may list the lags, as [1, 3, 12]."""

    order: int | Sequence[int] = 1
    _: KW_ONLY
    mean: bool = False
    name: str = "ar"

    def __post_init__(self) -> None:
        object.__setattr__(self, "order", checked_order("order", self.order, least=1))

    def _block(self, inputs: Inputs) -> Block:
        lags = lags_of(self.order)
        size, k, names = lags[-1], len(lags), tuple(f"ar_{lag}" for lag in lags)
        apart = np.abs(np.arange(size)[:, None] - np.arange(size))

        def fill(values: list[float], views: Views) -> None:
            views.T[0] = phi = at_lags(lags, values[:k])
            views.P1[...] = np.array(ar_autocovariances(phi, values[-1], names))[apart]
            if self.mean:
                views.a1[...], views.c[0] = values[k], values[k] * (1 - sum(phi))

        def starts(y: Floats) -> list[Params]:
            centre = {"mean": float(np.nanmean(y))} if self.mean else {}
            if k < size:  # Each lag by itself, which is sure to be stationary.
                return [dict.fromkeys(names, 0.0) | {name: phi} | centre for phi in (0.5, -0.5) for name in names]
            pairs = [(0.5, 0.0), (0.9, 0.0), (-0.5, 0.0)]
            if size > 1:
                pairs += [(0.9, -0.6), (0.5, -0.6)]
            return [
                dict(zip(names, from_partials([*pair, *[0] * size][:size]), strict=True)) | centre for pair in pairs
            ]

        return Block(
            self.name,
            [self.name] + [f"{self.name}_lag_{lag}" for lag in range(1, size)],
            np.eye(1, size),
            np.eye(size, k=-1),
            {0: f"var_{self.name}"},
            parameters=tuple(map(Parameter, (*names, "mean") if self.mean else names)),
            fill=fill,
            stationary=True,
            autoregressive=names,
            lags=tuple(lags) if k < size else (),
            starts=starts,
            means={"mean": 0} if self.mean else {},
        )


@dataclass(frozen=True, repr=False, kw_only=True)
class Regression(Component):
    """The columns of `exog`, with their coefficients in the state. `stochastic` makes all of them, or
    those that it lists, random walks with variances `var_<column>`."""

    stochastic: bool | Sequence[str] = False

    def _block(self, inputs: Inputs) -> Block:
        if inputs.exog is None:
            raise InputError("exog is missing; expected the regressors of Regression()")
        names = list(inputs.exog_names)
        listed = (
            names if self.stochastic is True else [] if self.stochastic is False else np.ravel(self.stochastic).tolist()
        )
        shocks = {names.index(choice("stochastic", name, names)): f"var_{name}" for name in listed}
        X = inputs.exog.values
        return Block("regression", names, X, np.eye(len(names)), shocks, regression=True, shown=tuple(shocks))


@dataclass(frozen=True, repr=False)
class Intervention(Component):
    """An effect of unknown size at the time labelled `at`, or at that position if y has no index.

    `kind` is "pulse" (1 at that time), "step" (1 from then on) or "slope" (1, 2, 3, ... from then on).
    """

    at: Hashable
    kind: str = "step"
    _: KW_ONLY
    name: str | None = None

    def __post_init__(self) -> None:
        choice("kind", self.kind, ("pulse", "step", "slope"))

    def saved_arguments(self) -> dict[str, object]:
        at = self.at if isinstance(self.at, int | float | np.number) else str(self.at)
        return super().saved_arguments() | {"at": at}

    def _position(self, inputs: Inputs) -> int:
        known = inputs.anchors.get(str(self.at))
        if known is not None:
            return known
        if isinstance(inputs.later, int):
            return position("at", self.at, None, inputs.later)
        index = inputs.index if inputs.later is None else inputs.later
        return position("at", self.at, index, (inputs.n or 0) if index is None else len(index))

    def _block(self, inputs: Inputs) -> Block:
        if inputs.n is None:
            raise InputError("index is missing; expected the times, or their number, to place an Intervention")
        since = np.arange(1.0, inputs.n + 1) + inputs.start - self._position(inputs)
        x = {"pulse": since == 1, "step": since >= 1, "slope": np.maximum(since, 0)}[self.kind]
        name = self.name or f"{self.kind}_{self.at}"
        return Block(name, [name], np.array(x, float)[:, None], np.ones((1, 1)), regression=True)


def position(name: str, label: Any, index: Any, n: int) -> int:
    """Where `label` first occurs in `index`; without an index, the position that it is."""
    if index is None:
        if count(name, label, least=0) >= n:
            raise InputError(f"{name} is {label}; expected a position below {n}, as y has no index")
        return int(label)
    try:
        return int(np.ravel(np.arange(n)[index.get_loc(label)])[0])
    except (KeyError, TypeError, ValueError, IndexError):
        raise InputError(f"{name} is {label!r}; expected a label of y, from {index[0]} to {index[-1]}") from None
