"""Families for counts and for yes-or-no outcomes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ssm._core.checks import number
from ssm._core.errors import InputError, NumericalError
from ssm._core.families.base import Family, log_gamma, per_time
from ssm._core.parameters import Parameter
from ssm_kernels.compile import Flags, Floats, address
from ssm_kernels.families import counts
from ssm_kernels.families.interface import DENSITY

_LARGEST = 1e10  # Beyond it, the log-likelihood would lose its third decimal to rounding.


def _probability(log_odds: Floats) -> Floats:
    return np.exp(-np.logaddexp(0, -log_odds))


def _logistic_derivatives(a: Any, b: Any, log_odds: Floats) -> tuple[Floats, Floats]:
    with np.errstate(invalid="ignore"):
        yes, no = _probability(log_odds), _probability(-log_odds)
    return a * no - b * yes, (a + b) * yes * no


@dataclass(frozen=True, repr=False, eq=False)
class Binomial(Family):
    """Successes in `trials`, a number or one for each time. The signal is the log odds of a success."""

    trials: Any = 1

    _support, _response, _known = "a whole number from 0 to the number of trials", "probability", "trials"

    def __post_init__(self) -> None:
        object.__setattr__(self, "trials", per_time("trials", self.trials, whole=True))
        if np.max(self.trials) > _LARGEST:
            raise InputError(f"trials reaches {np.max(self.trials):g}; expected at most 1e10")

    def _density(self) -> int:
        return address(counts.logistic, DENSITY)

    def _allows(self, y: Floats) -> Flags:
        return (y >= 0) & (y <= self._each(y.shape)) & (y % 1 == 0)

    def _terms(self, y: Floats) -> list[Any]:
        return [y, self._each(y.shape) - y, 0.0]

    def _constant(self, y: Floats) -> Any:
        trials = self._each(y.shape)
        return log_gamma(trials + 1) - log_gamma(y + 1) - log_gamma(trials - y + 1)

    def _derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        return _logistic_derivatives(y, self._each(y.shape) - y, signal)

    def _guess(self, y: Floats) -> Floats:
        return np.log((y + 0.5) / (self._each(y.shape) - y + 0.5))

    def _draw(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return np.array(rng.binomial(np.array(self._each(signal.shape), int), _probability(signal)), float)

    def _moments(self, signal: Floats) -> tuple[Any, Any]:
        mean = self._each(signal.shape) * _probability(signal)
        return mean, mean * _probability(-signal)

    def _curve(self, signal: Floats) -> Floats:
        return _probability(signal)

    def _dots(self, y: Floats) -> Floats:
        return y / np.maximum(self._each(y.shape), 1)

    def _degeneracy(self, y: Floats, saturated: bool) -> str:
        return (
            "the outcomes are perfectly separated, or all the same, so some probabilities run off to 0 or 1" * saturated
        )


@dataclass(frozen=True, repr=False, eq=False)
class Bernoulli(Binomial):
    """0 or 1. The signal is the log odds of a 1."""

    trials: Any = field(default=1, init=False)

    _support = "0 or 1"


@dataclass(frozen=True, repr=False, eq=False)
class _Counts(Family):
    """Counts with mean exposure * exp(signal)."""

    _support, _response, _known = "a whole number, at least 0 and at most 1e10", "intensity", "exposure"

    def _allows(self, y: Floats) -> Flags:
        return (y >= 0) & (y <= _LARGEST) & (y % 1 == 0)

    def _mean(self, signal: Floats) -> Floats:
        return self._each(signal.shape) * np.exp(np.minimum(signal, 300))

    def _guess(self, y: Floats) -> Floats:
        return np.log((y + 0.5) / self._each(y.shape))

    def _curve(self, signal: Floats) -> Floats:
        return np.exp(signal)

    def _dots(self, y: Floats) -> Floats:
        return y / self._each(y.shape)

    def _degeneracy(self, y: Floats, saturated: bool) -> str:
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

    exposure: Any = 1

    def __post_init__(self) -> None:
        object.__setattr__(self, "exposure", per_time("exposure", self.exposure))

    def _density(self) -> int:
        return address(counts.poisson, DENSITY)

    def _terms(self, y: Floats) -> list[Any]:
        size = np.maximum(y, 1)
        return [y, size, np.log(self._each(y.shape) / size)]

    def _constant(self, y: Floats) -> Any:
        size = np.maximum(y, 1)
        return y * np.log(size) - size - log_gamma(y + 1)

    def _derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        mean = self._mean(signal)
        return y - mean, mean

    def _draw(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return _poisson(self._mean(signal), rng)

    def _moments(self, signal: Floats) -> tuple[Any, Any]:
        return self._mean(signal), self._mean(signal)


@dataclass(frozen=True, repr=False, eq=False)
class NegativeBinomial(_Counts):
    """Counts with mean m = exposure * exp(signal) and variance m + m^2 / size. A model estimates `size`
    unless it is given."""

    size: Any = None
    exposure: Any = 1

    _free = (Parameter("size", 10, lower=0, upper=1e6),)

    def __post_init__(self) -> None:
        object.__setattr__(self, "exposure", per_time("exposure", self.exposure))
        if self.size is not None:
            number("size", self.size, lower=0, upper=1e7)  # Beyond that it is Poisson, less some digits.

    def _density(self) -> int:
        return address(counts.logistic, DENSITY)

    def _terms(self, y: Floats) -> list[Any]:
        return [y, self.size, np.log(self._each(y.shape) / self.size)]

    def _constant(self, y: Floats) -> Any:
        from scipy.special import betaln

        return -betaln(y + 1, self.size) - np.log(y + self.size)

    def _derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        return _logistic_derivatives(y, self.size, signal + self._terms(y)[2])

    def _draw(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return _poisson(rng.gamma(self.size, self._mean(signal) / self.size), rng)

    def _moments(self, signal: Floats) -> tuple[Any, Any]:
        mean = self._mean(signal)
        return mean, mean + mean**2 / self.size
