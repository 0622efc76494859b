"""Families for measurements."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.checks import finite, number
from ssm._core.errors import InputError
from ssm._core.families.base import UNSET, Family
from ssm._core.families.log_link import LogLink
from ssm._core.parameters import Parameter, Params, step_variance
from ssm._core.types import Cumulative
from ssm_kernels.compile import Flags, Floats, address
from ssm_kernels.families import continuous
from ssm_kernels.families.interface import DENSITY


@dataclass(frozen=True, repr=False)
class Gamma(LogLink):
    """Positive values with mean m = exp(signal) and variance m^2 / shape. A model estimates `shape`
    unless it is given."""

    shape: float = UNSET

    support, response, command, concave = "a positive number", "mean", "gamma", True
    estimable = (Parameter("shape", lower=0),)

    def __post_init__(self) -> None:
        if self.shape is not None:
            number("shape", self.shape, lower=0)

    def density_address(self) -> int:
        return address(continuous.gamma, DENSITY)

    def allows(self, y: Floats) -> Flags:
        return y > 0

    def terms(self, y: Floats) -> list[Floats | float]:
        return [np.log(y), self.shape]

    def constant(self, y: Floats) -> Floats | float:
        return self.shape * (math.log(self.shape) - 1) - math.lgamma(self.shape) - np.log(y)

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        ratio = np.exp(np.minimum(np.log(y) - signal, 600))
        return self.shape * (ratio - 1), self.shape * ratio

    def rough_signal(self, y: Floats) -> Floats:
        return np.log(y)

    def starts(self, y: Floats) -> Params:
        return {"shape": 0.5 + 2 / step_variance(np.log(y))}

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return rng.gamma(self.shape, np.exp(signal) / self.shape)

    def simulate_far(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return np.fmax(super().simulate_far(signal, rng), np.finfo(float).tiny)  # Underflow would leave the support.

    def distribution(self, signal: Floats) -> Cumulative:
        from scipy import stats

        return stats.gamma(self.shape, scale=np.exp(np.clip(signal, -700, 700)) / self.shape)

    def coefficients(self, shape: tuple[int, ...]) -> tuple[Floats | float, Floats | float, Floats | float]:
        return 1.0, 0.0, 1 / self.shape

    def curve(self, signal: Floats) -> Floats:
        return np.exp(signal)


@dataclass(frozen=True, repr=False)
class StudentT(Family):
    """y = signal + scale * t, with `nu` degrees of freedom. A model estimates whichever is not given."""

    nu: float = UNSET
    scale: float = UNSET

    support, command = "", "student-t"
    estimable = (Parameter("nu", 6, lower=1, upper=500), Parameter("scale", lower=0))

    def __post_init__(self) -> None:
        for name in "nu", "scale":
            if getattr(self, name) is not None:
                number(name, getattr(self, name), lower=0)

    def density_address(self) -> int:
        return address(continuous.student, DENSITY)

    def signal_unit(self) -> Floats | float:
        return self.scale

    def terms(self, y: Floats) -> list[Floats | float]:
        return [y, 1 / (self.nu * self.scale**2), -(self.nu + 1) / 2]

    def constant(self, y: Floats) -> Floats | float:
        nu = self.nu
        return math.lgamma((nu + 1) / 2) - math.lgamma(nu / 2) - 0.5 * math.log(math.pi * nu) - math.log(self.scale)

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        error, width = y - signal, self.nu * self.scale**2
        weight = (self.nu + 1) / (width + error**2)
        return weight * error, weight * (width - error**2) / (width + error**2)

    def rough_signal(self, y: Floats) -> Floats:
        return y

    def starts(self, y: Floats) -> Params:
        return {"scale": math.sqrt(step_variance(y) / 5)}

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return signal + self.scale * rng.standard_t(self.nu, signal.shape)

    def distribution(self, signal: Floats) -> Cumulative:
        from scipy import stats

        return stats.t(self.nu, loc=signal, scale=self.scale)

    def moments(self, signal: Floats) -> tuple[Floats | float, Floats | float]:
        return signal, self.scale**2 * self.nu / (self.nu - 2) if self.nu > 2 else math.inf


@dataclass(frozen=True, repr=False, eq=False)
class Normal(Family):
    """Normal noise with this `variance`, a number or one for each time. A model estimates it unless it is given.

    It is for a series beside others that are not normal. If all are, leave out the family, and the fit is exact.
    """

    variance: ArrayLike = UNSET

    support, known, concave = "", "variance", True
    estimable = (Parameter("variance", lower=0),)

    def __post_init__(self) -> None:
        if self.variance is None:
            return
        variance = finite("variance", self.variance)
        if variance.ndim > 2 or not (variance > 0).all():
            found = f"has shape {variance.shape}" if variance.ndim > 2 else f"is {variance.min():g}"
            raise InputError(f"variance {found}; expected a positive number, or one for each time")
        object.__setattr__(self, "variance", variance.reshape(len(variance), -1) if variance.ndim else float(variance))

    def density_address(self) -> int:
        return address(continuous.normal, DENSITY)

    def signal_unit(self) -> Floats | float:
        return np.sqrt(np.asarray(self.variance))

    def terms(self, y: Floats) -> list[Floats | float]:
        return [y, -0.5 / self._each(y.shape)]

    def constant(self, y: Floats) -> Floats | float:
        return -0.5 * np.log(2 * math.pi * self._each(y.shape))

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        variance = np.broadcast_to(self._each(y.shape), y.shape)
        return (y - signal) / variance, 1 / variance

    def rough_signal(self, y: Floats) -> Floats:
        return y

    def starts(self, y: Floats) -> Params:
        return {"variance": step_variance(y) / 3}

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return rng.normal(signal, np.sqrt(self._each(signal.shape)))

    def moments(self, signal: Floats) -> tuple[Floats | float, Floats | float]:
        return signal, self._each(signal.shape)

    def distribution(self, signal: Floats) -> Cumulative:
        from scipy import stats

        return stats.norm(loc=signal, scale=np.sqrt(self._each(signal.shape)))
