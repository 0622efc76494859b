"""Families for counts and for yes-or-no outcomes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.checks import finite, first_position, number
from ssm._core.errors import InputError, NumericalError
from ssm._core.families.base import UNSET, Family
from ssm._core.parameters import Parameter
from ssm_kernels.compile import Flags, Floats, address
from ssm_kernels.families import counts
from ssm_kernels.families.interface import DENSITY

_LARGEST = 1e10  # Beyond it, the log-likelihood would lose its third decimal to rounding.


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


def _probability(log_odds: Floats) -> Floats:
    return np.exp(-np.logaddexp(0, -log_odds))


def _logistic_derivatives(a: Any, b: Any, log_odds: Floats) -> tuple[Floats, Floats]:
    with np.errstate(invalid="ignore"):
        yes, no = _probability(log_odds), _probability(-log_odds)
    return a * no - b * yes, (a + b) * yes * no


@dataclass(frozen=True, repr=False, eq=False)
class Binomial(Family):
    """Successes in `trials`, a number or one for each time. The signal is the log odds of a success."""

    trials: ArrayLike = 1

    support, response, known = "a whole number from 0 to the number of trials", "probability", "trials"
    command, concave = "binomial", True

    def __post_init__(self) -> None:
        object.__setattr__(self, "trials", per_time("trials", self.trials, whole=True))
        if (most := np.asarray(self.trials).max()) > _LARGEST:
            raise InputError(f"trials reaches {most:g}; expected at most 1e10")

    def density_address(self) -> int:
        return address(counts.logistic, DENSITY)

    def allows(self, y: Floats) -> Flags:
        return (y >= 0) & (y <= self._each(y.shape)) & (y % 1 == 0)

    def terms(self, y: Floats) -> list[Floats | float]:
        return [y, self._each(y.shape) - y, 0.0]

    def constant(self, y: Floats) -> Floats | float:
        trials = self._each(y.shape)
        return log_gamma(trials + 1) - log_gamma(y + 1) - log_gamma(trials - y + 1)

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        return _logistic_derivatives(y, self._each(y.shape) - y, signal)

    def rough_signal(self, y: Floats) -> Floats:
        return np.log((y + 0.5) / (self._each(y.shape) - y + 0.5))

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return np.array(rng.binomial(np.array(self._each(signal.shape), int), _probability(signal)), float)

    def moments(self, signal: Floats) -> tuple[Floats | float, Floats | float]:
        mean = self._each(signal.shape) * _probability(signal)
        return mean, mean * _probability(-signal)

    def curve(self, signal: Floats) -> Floats:
        return _probability(signal)

    def dots(self, y: Floats) -> Floats:
        return y / np.maximum(self._each(y.shape), 1)

    def degeneracy(self, y: Floats, saturated: bool) -> str:
        if saturated:
            return "the outcomes are perfectly separated, or all the same, so some probabilities run off to 0 or 1"
        return ""


@dataclass(frozen=True, repr=False, eq=False)
class Bernoulli(Binomial):
    """0 or 1. The signal is the log odds of a 1."""

    trials: ArrayLike = field(default=1, init=False)

    support, command = "0 or 1", "bernoulli"


@dataclass(frozen=True, repr=False, eq=False)
class _Counts(Family):
    """Counts with mean exposure * exp(signal)."""

    support, response, known = "a whole number, at least 0 and at most 1e10", "intensity", "exposure"
    concave = True

    def allows(self, y: Floats) -> Flags:
        return (y >= 0) & (y <= _LARGEST) & (y % 1 == 0)

    def _mean(self, signal: Floats) -> Floats:
        return self._each(signal.shape) * np.exp(np.minimum(signal, 300))

    def rough_signal(self, y: Floats) -> Floats:
        return np.log((y + 0.5) / self._each(y.shape))

    def curve(self, signal: Floats) -> Floats:
        return np.exp(signal)

    def dots(self, y: Floats) -> Floats:
        return y / self._each(y.shape)

    def degeneracy(self, y: Floats, saturated: bool) -> str:
        if saturated:
            return "the counts are zero at every time that informs some diffuse state, so their intensity runs off to 0"
        positive, observed = (y > 0).sum(axis=0), (y >= 0).sum(axis=0)
        few = (positive < 5) & (positive < 0.05 * observed)
        return f"the counts are nearly all zero ({positive[few][0]} of {observed[few][0]} are not)" if few.any() else ""


def _poisson(mean: Floats, rng: np.random.Generator) -> Floats:
    if mean.max() > 1e18:
        raise NumericalError(f"the mean count reaches {mean.max():.3g}; expected a signal that stays below 41")
    return np.array(rng.poisson(mean), float)


@dataclass(frozen=True, repr=False, eq=False)
class Poisson(_Counts):
    """Counts with mean exposure * exp(signal). `exposure` is a number or one for each time."""

    exposure: ArrayLike = 1

    command = "poisson"

    def __post_init__(self) -> None:
        object.__setattr__(self, "exposure", per_time("exposure", self.exposure))

    def density_address(self) -> int:
        return address(counts.poisson, DENSITY)

    def terms(self, y: Floats) -> list[Floats | float]:
        size = np.maximum(y, 1)
        return [y, size, np.log(self._each(y.shape) / size)]

    def constant(self, y: Floats) -> Floats | float:
        size = np.maximum(y, 1)
        return y * np.log(size) - size - log_gamma(y + 1)

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        mean = self._mean(signal)
        return y - mean, mean

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return _poisson(self._mean(signal), rng)

    def moments(self, signal: Floats) -> tuple[Floats | float, Floats | float]:
        return self._mean(signal), self._mean(signal)


@dataclass(frozen=True, repr=False, eq=False)
class NegativeBinomial(_Counts):
    """Counts with mean m = exposure * exp(signal) and variance m + m^2 / size. A model estimates `size`
    unless it is given."""

    size: float = UNSET
    exposure: ArrayLike = 1

    command = "negative-binomial"
    estimable = (Parameter("size", 10, lower=0, upper=1e6),)

    def __post_init__(self) -> None:
        object.__setattr__(self, "exposure", per_time("exposure", self.exposure))
        if self.size is not None:
            number("size", self.size, lower=0, upper=1e7)  # Beyond that it is Poisson, less some digits.

    def density_address(self) -> int:
        return address(counts.logistic, DENSITY)

    def terms(self, y: Floats) -> list[Floats | float]:
        return [y, self.size, np.log(self._each(y.shape) / self.size)]

    def constant(self, y: Floats) -> Floats | float:
        from scipy.special import betaln

        return -betaln(y + 1, self.size) - np.log(y + self.size)

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        return _logistic_derivatives(y, self.size, signal + self.terms(y)[2])

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return _poisson(rng.gamma(self.size, self._mean(signal) / self.size), rng)

    def moments(self, signal: Floats) -> tuple[Floats | float, Floats | float]:
        mean = self._mean(signal)
        return mean, mean + mean**2 / self.size
