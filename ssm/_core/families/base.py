"""What every engine needs to know of an observation density."""

import copy
import dataclasses
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np

from ssm._core.buffers import aligned
from ssm._core.checks import first_position
from ssm._core.compiling import UserFunction
from ssm._core.errors import InputError
from ssm._core.parameters import Parameter, Params
from ssm._core.registry import Registered
from ssm._core.types import Cumulative
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.families.interface import Evidence
from ssm_kernels.importance.hermite import expand
from ssm_kernels.simd.vector import LANES

UNSET: Any = None  # The default of a field that a model estimates. No method sees it: a value is set first.

# Five-point rules for the first and second derivatives and the value, and the points themselves.
_STENCIL = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [0, 0, 12, 0, 0], [-24, -12, 0, 12, 24]]) / 12


class Family(Registered):
    """The density of an observation given its signal. Series are independent given their signals.

    A family is a frozen dataclass with a static method `log_density(y, signal, params)`, a plain function of two
    numbers and the tuple of its fields. The other methods have defaults, which it may replace by closed forms.
    They take arrays of shape (n, p), or (..., n, p) to simulate and to find moments. y is NaN where it is missing.
    """

    log_density: Callable[[float, float, tuple[float, ...]], float]
    estimable: ClassVar[tuple[Parameter, ...]] = ()  # Fields that a model estimates if they are None.
    support: ClassVar[str] = "a value with a finite log density at its guessed signal"  # Empty for any number.
    concave: ClassVar[bool] = False  # Whether the log density is known to be concave in the signal.
    discrete: ClassVar[bool] = False  # Whether y is known to be a whole number.
    known: ClassVar[str] = ""  # A field with a value for each time, if there is one.
    response: ClassVar[str] = "signal"  # What `curve` gives.
    dots_label: ClassVar[str] = "{}"  # What `dots` gives, from the name of the series.
    command: ClassVar[str] = ""  # Its name after `--family`, if it has one.

    # These are no fields. They belong to the copy that a system holds, if its `log_density` is compiled.
    _function: UserFunction | None = None
    _origin = 0  # The time of the first row, for the message of an error.

    def current(self) -> "Family":
        """This family for a new system: its `log_density` keeps the values that it reads as they are now."""
        if not hasattr(self, "log_density"):
            return self
        function = self._user_function() if self._function is None else self._function.current()
        return copy.copy(self)._holding(function, 0)

    def reading_as(self, other: "Family") -> "Family":
        """This family, with a `log_density` that reads the values that `other`'s does."""
        return copy.copy(self)._holding(other._function, self._origin)

    def _user_function(self) -> UserFunction:
        return self._function or UserFunction("log_density", self.log_density)

    def _holding(self, function: UserFunction | None, origin: int) -> "Family":
        if function is not None:
            vars(self).update(_function=function, _origin=origin)
        return self

    def __getstate__(self) -> dict[str, Any]:
        """A worker has globals of its own, so the function takes its values along."""
        if not hasattr(self, "log_density"):
            return vars(self)
        return vars(self) | {"_function": self._user_function()}

    def density_params(self) -> tuple[float, ...]:
        return tuple(self.saved_arguments().values())  # type: ignore[arg-type]

    def density_address(self) -> int:
        """Of the compiled log density, as `ssm_kernels.families.interface` describes it."""
        if not hasattr(self, "log_density"):
            raise InputError(f"{type(self).__name__} has no log_density; expected log_density(y, signal, params)")
        return self._user_function().address("family_density", len(self.density_params()))

    def terms(self, y: Floats) -> list[Floats | float]:
        """What that needs of each observation."""
        return [self._origin + np.arange(len(y), dtype=float)[:, None], y, *self.density_params()]

    def constant(self, y: Floats) -> Floats | float:
        """The part of the log density that it leaves out."""
        return 0.0

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        """The slope and the curvature (minus the second derivative) of the log density in the signal."""
        step = 0.005 * self.signal_unit()
        out = self._differences(y, signal, step)
        return out[:, :, 0] / step, -out[:, :, 1] / step**2

    def _differences(self, y: Floats, signal: Floats, step: Floats | float) -> Floats:
        rule, out = aligned(4, LANES), np.zeros((*y.shape, 3))
        rule[:, :5] = _STENCIL
        steps = np.full(y.shape, step)
        expand(self._packed(y), np.ascontiguousarray(signal), steps, rule, aligned(2, 32, LANES), out)
        return out

    def rough_signal(self, y: Floats) -> Floats:
        """A signal that each observation alone makes likely."""
        return np.zeros(y.shape)

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        """Observations, given their signals."""
        raise InputError(f"{type(self).__name__} cannot draw observations; expected a method simulate(signal, rng)")

    @property
    def simulates(self) -> bool:
        return type(self).simulate is not Family.simulate

    def moments(self, signal: Floats) -> tuple[Floats | float, Floats | float] | None:
        """Their means and variances, if those are known."""
        return None

    def distribution(self, signal: Floats) -> Cumulative | None:
        """Their distribution, frozen from `scipy.stats`; None if it is not known."""
        return None

    def allows(self, y: Floats) -> Flags:
        if not self.support or self.free_parameters():
            return np.ones(y.shape, bool)
        return np.isfinite(self._differences(y, self.rough_signal(y), 0.0)[:, :, 2])

    def signal_unit(self) -> Floats | float:
        """A change in the signal that matters."""
        return 1.0

    def curve(self, signal: Floats) -> Floats:
        """The increasing function of the signal that a plot shows."""
        return signal

    def dots(self, y: Floats) -> Floats:
        """The data on the scale of that plot."""
        return y

    def degeneracy(self, y: Floats, saturated: bool) -> str:
        """Why the data may say next to nothing about the signal. If `saturated`, some of it runs off."""
        return ""

    def free_parameters(self) -> list[Parameter]:
        return [item for item in self.estimable if getattr(self, item.name) is None]

    def starts(self, y: Floats) -> Params:
        return {}

    def at(self, params: Params) -> "Family":
        """This family, with values for the parameters that it had none for."""
        values = {item.name: params[item.name] for item in self.free_parameters()}
        return self.replaced(values) if values else self

    def replaced(self, fields: Mapping[str, object]) -> "Family":
        return dataclasses.replace(self, **fields)._holding(self._function, self._origin)  # type: ignore[type-var]

    def between(self, start: int, stop: int) -> "Family":
        """This family for a stretch of time."""
        family = self
        if self.known and np.ndim(getattr(self, self.known)):
            family = self.replaced({self.known: self._each((stop, 0))[start:]})
        if start and self._function is not None:
            family = copy.copy(family)._holding(self._function, self._origin + start)
        return family

    def rows(self, start: int, stop: int) -> "Family":
        """What a model would build for these times alone. The field `known` stays whole, as no model builds it."""
        return self

    def resumed(self, first: int, stop: int) -> "Family":
        """For the times that it was built for, which are `first` to `stop` of all the data."""
        return self.between(first, stop)

    def _each(self, shape: tuple[int, ...], name: str = "") -> Any:
        """A field, by default `known`, to go with an array of shape (..., n, p). It may run on, for forecasts."""
        name = name or self.known
        values, (n, p) = getattr(self, name), shape[-2:]
        if np.ndim(values) and (len(values) < n or (p and values.shape[1] not in (1, p))):
            raise InputError(
                f"{name} has shape {values.shape}; expected a value for each of {n} times, "
                "counting any that are forecast, in one column or one for each series"
            )
        return values[:n] if np.ndim(values) else values

    def check(self, y: Floats) -> None:
        if not self.support and type(self).allows is Family.allows:
            return
        with np.errstate(invalid="ignore"):
            bad = ~(self.allows(y) | np.isnan(y))
        if bad.any():
            place = first_position(bad if y.shape[1] > 1 else bad[:, 0])
            raise InputError(f"y{place} is {y[bad][0]:g}; expected {self.support}, for {type(self).__name__}")

    def evidence(self, y: Floats) -> tuple[Evidence, float]:
        """The data in the kernels' form, and the sum of the constants that they leave out."""
        self.check(y)
        evidence = self._packed(y)
        return evidence, float(np.where(evidence.observed, self.constant(y), 0.0).sum())

    def _packed(self, y: Floats) -> Evidence:
        parts = self.terms(y)
        terms = np.empty((*y.shape, len(parts)))
        for j, part in enumerate(parts):
            terms[:, :, j] = part
        return Evidence(self.density_address(), terms, ~np.isnan(y))

    def __repr__(self) -> str:
        values = ((item, getattr(self, item.name)) for item in dataclasses.fields(self))  # type: ignore[arg-type]
        shown = [
            f"{item.name}={f'<{len(value)} values>' if isinstance(value, np.ndarray) else repr(value)}"
            for item, value in values
            if isinstance(value, np.ndarray) or value != item.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"
