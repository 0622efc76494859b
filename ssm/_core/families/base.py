"""What every engine needs to know of an observation density."""

import dataclasses
from abc import ABC, abstractmethod
from typing import Any, ClassVar

import numpy as np

from ssm._core.checks import finite, first_position
from ssm._core.errors import InputError
from ssm._core.parameters import Parameter, Params
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.families.interface import Evidence


class Family(ABC):
    """The density of an observation given its signal. Series are independent given their signals.

    A family is a frozen dataclass. Its methods take arrays of shape (n, p), or (..., n, p) to draw and to
    find moments. y is NaN where it is missing.
    """

    _support: ClassVar[str] = "a number"
    _response: ClassVar[str] = "signal"  # What `_curve` gives.
    _free: ClassVar[tuple[Parameter, ...]] = ()  # Fields that a model estimates if they are None.
    _concave: ClassVar[bool] = True  # Whether the log density is known to be concave in the signal.
    _known: ClassVar[str] = ""  # A field with a value for each time, if there is one.

    @abstractmethod
    def _density(self) -> int:
        """The address of the log density, as `ssm_kernels.families.interface` describes it."""

    @abstractmethod
    def _terms(self, y: Floats) -> list[Any]:
        """What it needs of each observation."""

    @abstractmethod
    def _constant(self, y: Floats) -> Any:
        """The part of the log density that it leaves out."""

    @abstractmethod
    def _derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        """The slope and the curvature (minus the second derivative) of the log density in the signal."""

    @abstractmethod
    def _guess(self, y: Floats) -> Floats:
        """A signal that each observation alone makes likely."""

    @abstractmethod
    def _draw(self, signal: Floats, rng: np.random.Generator) -> Floats:
        """Observations, given their signals."""

    def _moments(self, signal: Floats) -> tuple[Any, Any] | None:
        """Their means and variances, if those are known."""
        return None

    def _allows(self, y: Floats) -> Flags:
        return np.ones(y.shape, bool)

    def _unit(self) -> Any:
        """A change in the signal that matters."""
        return 1.0

    def _curve(self, signal: Floats) -> Floats:
        """The increasing function of the signal that a plot shows."""
        return signal

    def _dots(self, y: Floats) -> Floats:
        """The data on the scale of that plot."""
        return y

    def _degeneracy(self, y: Floats, saturated: bool) -> str:
        """Why the data may say next to nothing about the signal. If `saturated`, some of it runs off."""
        return ""

    def _parameters(self) -> list[Parameter]:
        return [item for item in self._free if getattr(self, item.name) is None]

    def _starts(self, y: Floats) -> Params:
        return {}

    def _at(self, params: Params) -> "Family":
        """This family, with values for the parameters that it had none for."""
        values = {item.name: params[item.name] for item in self._parameters()}
        return dataclasses.replace(self, **values) if values else self  # type: ignore[type-var]

    def _between(self, start: int, stop: int) -> "Family":
        """This family for a stretch of time."""
        if not self._known or np.ndim(getattr(self, self._known)) == 0:
            return self
        return dataclasses.replace(self, **{self._known: self._each((stop, 0))[start:]})  # type: ignore[type-var]

    def _each(self, shape: tuple[int, ...]) -> Any:
        """The field `_known`, to go with an array of shape (..., n, p). It may run on, for forecasts."""
        values, (n, p) = getattr(self, self._known), shape[-2:]
        if np.ndim(values) and (len(values) < n or (p and values.shape[1] not in (1, p))):
            raise InputError(
                f"{self._known} has shape {values.shape}; expected a value for each of {n} times, "
                "counting any that are forecast, in one column or one for each series"
            )
        return values[:n] if np.ndim(values) else values

    def _check(self, y: Floats) -> None:
        with np.errstate(invalid="ignore"):
            bad = ~(self._allows(y) | np.isnan(y))
        if bad.any():
            place = first_position(bad if y.shape[1] > 1 else bad[:, 0])
            raise InputError(f"y{place} is {y[bad][0]:g}; expected {self._support}, for {type(self).__name__}")

    def _evidence(self, y: Floats) -> tuple[Evidence, float]:
        """The data in the kernels' form, and the sum of the constants that they leave out."""
        self._check(y)
        observed, parts = ~np.isnan(y), self._terms(y)
        terms = np.empty((*y.shape, len(parts)))
        for j, part in enumerate(parts):
            terms[:, :, j] = part
        constant = float(np.broadcast_to(self._constant(y), y.shape)[observed].sum())
        return Evidence(self._density(), terms, observed), constant

    def __repr__(self) -> str:
        values = ((item, getattr(self, item.name)) for item in dataclasses.fields(self))  # type: ignore[arg-type]
        shown = [
            f"{item.name}={f'<{len(value)} values>' if isinstance(value, np.ndarray) else repr(value)}"
            for item, value in values
            if isinstance(value, np.ndarray) or value != item.default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"


def per_time(name: str, values: Any, whole: bool = False) -> Any:
    """A positive number, or a private (n, 1 or p) array of them. If `whole`, counts from zero up."""
    array = finite(name, values)
    bad = (array < 0) | (array % 1 != 0) if whole else array <= 0
    if bad.any() or array.ndim > 2:
        found = f"{first_position(bad)} is {array[bad][0]:g}" if bad.any() else f" has shape {array.shape}"
        raise InputError(f"{name}{found}; expected {'a whole' if whole else 'a positive'} number, or one for each time")
    return array.reshape(len(array), -1) if array.ndim else float(array)


def log_gamma(x: Any) -> Any:
    from scipy.special import gammaln

    return gammaln(x)
