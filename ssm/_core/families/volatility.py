"""Returns whose log variance is the signal."""

import math
from dataclasses import KW_ONLY, dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.checks import as_floats, finite, number
from ssm._core.errors import InputError
from ssm._core.families.base import Family
from ssm._core.families.log_link import LogLink
from ssm._core.parameters import Parameter
from ssm._core.types import Cumulative
from ssm_kernels.compile import Floats, address
from ssm_kernels.families import volatility
from ssm_kernels.families.interface import DENSITY


def log_square(y: Floats) -> Floats:
    """log y^2: -inf at zero, and no overflow."""
    with np.errstate(divide="ignore"):
        return 2 * np.log(np.abs(y))


@dataclass(frozen=True, repr=False, eq=False)
class Volatility(LogLink):
    """y = mean + exp(signal / 2) e. The error e is standard normal, or Student-t with unit variance if `nu` is given.

    rho : leverage, in a system with one series and one shock. The shock that leads from t to t + 1, divided by its
        standard deviation, is rho e_t + sqrt(1 - rho^2) xi_t, with xi_t standard normal.
    mean : a number, or one for each time, counting any that are forecast.

    With `nu="free"` or `rho="free"` a model estimates it.
    """

    nu: float | Literal["free"] | None = None
    _: KW_ONLY
    rho: float | Literal["free"] | None = None
    mean: ArrayLike = 0.0

    support, response, dots_label, concave = "", "volatility", "|{}|", True

    def __post_init__(self) -> None:
        if self.nu is not None and self.nu != "free":
            object.__setattr__(self, "nu", number("nu", self.nu, lower=2))
        if self.rho is not None and self.rho != "free":
            object.__setattr__(self, "rho", number("rho", self.rho, lower=-1, upper=1))
        object.__setattr__(self, "mean", _checked_mean(self.mean))

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Volatility) or type(other) is not type(self):
            return NotImplemented
        return (self.nu, self.rho) == (other.nu, other.rho) and np.array_equal(self.mean, other.mean)

    def __hash__(self) -> int:
        return hash((self.nu, self.rho))

    def saved_arguments(self) -> dict[str, object]:
        """Without those that are not in use, so that release 0.1.0 can open the file."""
        arguments = super().saved_arguments()
        if self.rho is None:
            del arguments["rho"]
        if not self.mean_varies and self.mean == 0:
            del arguments["mean"]
        return arguments

    def free_parameters(self) -> list[Parameter]:
        parameters = Parameter("nu", 10, lower=2, upper=500), Parameter("rho", 0, lower=-1, upper=1)
        return [item for item in parameters if getattr(self, item.name) == "free"]

    @property
    def mean_varies(self) -> bool:
        return isinstance(self.mean, np.ndarray)

    def location(self, shape: tuple[int, ...]) -> Floats | float:
        return self._each(shape, "mean")

    def between(self, start: int, stop: int) -> Family:
        return self.replaced({"mean": self._each((stop, 0), "mean")[start:]}) if self.mean_varies else self

    def rows(self, start: int, stop: int) -> Family:
        return self.between(start, stop)

    def resumed(self, first: int, stop: int) -> Family:
        """A mean that was built for these times alone is left as it is."""
        return self if np.shape(self.mean)[:1] == (stop - first,) else self.between(first, stop)

    def _log_squares(self, y: Floats) -> Floats:
        """log (y - mean)^2."""
        return log_square(y - self.location(y.shape))

    def density_address(self) -> int:
        return address(volatility.normal if self.nu is None else volatility.student, DENSITY)

    def coefficients(self, shape: tuple[int, ...]) -> tuple[Floats | float, Floats | float, Floats | float]:
        return 0.0, 1.0, 0.0

    def curve(self, signal: Floats) -> Floats:
        return np.exp(signal / 2)

    def dots(self, y: Floats) -> Floats:
        return np.abs(y - self.location(y.shape))

    @property
    def _degrees(self) -> float:
        assert isinstance(self.nu, float)
        return self.nu

    def terms(self, y: Floats) -> list[Floats | float]:
        logs = self._log_squares(y)
        return [logs] if self.nu is None else [logs - math.log(self._degrees - 2), self._degrees + 1]

    def constant(self, y: Floats) -> float:
        if self.nu is None:
            return -0.5 * math.log(2 * math.pi)
        return (
            math.lgamma((self._degrees + 1) / 2)
            - math.lgamma(self._degrees / 2)
            - 0.5 * math.log(math.pi * (self._degrees - 2))
        )

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        ratio = np.exp(np.minimum(self._log_squares(y) - signal, 600))
        if self.nu is None:
            return 0.5 * (ratio - 1), 0.5 * ratio
        pull = (self._degrees + 1) * ratio / (self._degrees - 2 + ratio)
        return 0.5 * (pull - 1), 0.5 * pull * (self._degrees - 2) / (self._degrees - 2 + ratio)

    def rough_signal(self, y: Floats) -> Floats:
        logs = self._log_squares(y)
        usable = np.isfinite(logs)
        typical = np.where(usable, logs, 0).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
        return np.fmax(logs, typical + 1.27)  # The mean of log e^2 is -1.27.

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return self.returns(signal, self.errors(signal.shape, rng))

    def distribution(self, signal: Floats) -> Cumulative:
        from scipy import stats

        mean, volatility = self.location(signal.shape), np.exp(np.clip(signal, -1400, 1400) / 2)
        if self.nu is None:
            return stats.norm(loc=mean, scale=volatility)
        return stats.t(self._degrees, loc=mean, scale=volatility * math.sqrt(1 - 2 / self._degrees))

    def errors(self, shape: tuple[int, ...], rng: np.random.Generator) -> Floats:
        """Draws of e."""
        if self.nu is None:
            return rng.standard_normal(shape)
        return math.sqrt(1 - 2 / self._degrees) * rng.standard_t(self._degrees, shape)

    def returns(self, signal: Floats, errors: Floats) -> Floats:
        return self.location(signal.shape) + np.exp(signal / 2) * errors


def _checked_mean(mean: Any) -> Floats | float:
    """A number, or a private (n, 1 or p) array."""
    if isinstance(mean, bool):
        raise InputError(f"mean is {mean}; expected a number, or one for each time. StochasticVolatility estimates one")
    values = as_floats("mean", mean).copy()
    finite("mean", values)
    if values.ndim > 2 or values.size == 0:
        raise InputError(f"mean has shape {values.shape}; expected a number, or one for each time")
    return values.reshape(len(values), -1) if values.ndim else float(values)
