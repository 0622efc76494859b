"""Returns whose log variance is the signal."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from ssm._core.checks import number
from ssm._core.families.log_link import LogLink
from ssm._core.parameters import Parameter
from ssm_kernels.compile import Floats, address
from ssm_kernels.families import volatility
from ssm_kernels.families.interface import DENSITY


def log_square(y: Floats) -> Floats:
    """log y^2: -inf at zero, and no overflow."""
    with np.errstate(divide="ignore"):
        return 2 * np.log(np.abs(y))


@dataclass(frozen=True, repr=False)
class Volatility(LogLink):
    """y = exp(signal / 2) e. The error e is standard normal, or Student-t with unit variance if `nu` is given.

    With `nu="free"` a model estimates it.
    """

    nu: float | Literal["free"] | None = None

    support, response, dots_label, concave = "", "volatility", "|{}|", True

    def __post_init__(self) -> None:
        if self.nu is not None and self.nu != "free":
            object.__setattr__(self, "nu", number("nu", self.nu, lower=2))

    def free_parameters(self) -> list[Parameter]:
        return [Parameter("nu", 10, lower=2, upper=500)] if self.nu == "free" else []

    def density_address(self) -> int:
        return address(volatility.normal if self.nu is None else volatility.student, DENSITY)

    def coefficients(self, shape: tuple[int, ...]) -> tuple[Floats | float, Floats | float, Floats | float]:
        return 0.0, 1.0, 0.0

    def curve(self, signal: Floats) -> Floats:
        return np.exp(signal / 2)

    def dots(self, y: Floats) -> Floats:
        return np.abs(y)

    @property
    def _degrees(self) -> float:
        assert isinstance(self.nu, float)
        return self.nu

    def terms(self, y: Floats) -> list[Floats | float]:
        return [log_square(y)] if self.nu is None else [log_square(y) - math.log(self._degrees - 2), self._degrees + 1]

    def constant(self, y: Floats) -> float:
        if self.nu is None:
            return -0.5 * math.log(2 * math.pi)
        return (
            math.lgamma((self._degrees + 1) / 2)
            - math.lgamma(self._degrees / 2)
            - 0.5 * math.log(math.pi * (self._degrees - 2))
        )

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        ratio = np.exp(np.minimum(log_square(y) - signal, 600))
        if self.nu is None:
            return 0.5 * (ratio - 1), 0.5 * ratio
        pull = (self._degrees + 1) * ratio / (self._degrees - 2 + ratio)
        return 0.5 * (pull - 1), 0.5 * pull * (self._degrees - 2) / (self._degrees - 2 + ratio)

    def rough_signal(self, y: Floats) -> Floats:
        logs = log_square(y)
        usable = np.isfinite(logs)
        typical = np.where(usable, logs, 0).sum(axis=0) / np.maximum(usable.sum(axis=0), 1)
        return np.fmax(logs, typical + 1.27)  # The mean of log e^2 is -1.27.

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        if self.nu is None:
            return np.exp(signal / 2) * rng.standard_normal(signal.shape)
        return np.exp(signal / 2) * math.sqrt(1 - 2 / self._degrees) * rng.standard_t(self._degrees, signal.shape)
