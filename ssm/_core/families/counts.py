"""Families for counts and for yes-or-no outcomes."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.checks import as_floats, finite, first_position, number
from ssm._core.errors import InputError, NumericalError
from ssm._core.families.base import UNSET, Family
from ssm._core.families.log_link import LogLink
from ssm._core.parameters import Parameter
from ssm._core.types import Cumulative
from ssm_kernels.compile import Flags, Floats, address
from ssm_kernels.families import counts
from ssm_kernels.families.interface import DENSITY, Evidence

LARGEST = 1e10  # Beyond it, the log-likelihood would lose its third decimal to rounding.
_LOG_HUGE = 28.0  # Of a mean count whose Poisson noise is under a millionth of it.


def per_time(name: str, values: Any, whole: bool = False) -> Any:
    """A number from zero up, or a private (n, 1 or p) array of them. They are `whole`, or else may be NaN: unknown."""
    array = as_floats(name, values).copy()
    finite(name, array if whole else np.where(np.isnan(array), 0, array))
    bad = (array < 0) | (array % 1 != 0) if whole else array < 0
    if bad.any() or array.ndim > 2:
        found = f"{first_position(bad)} is {array[bad][0]:g}" if bad.any() else f" has shape {array.shape}"
        raise InputError(f"{name}{found}; expected {'a whole' if whole else 'a positive'} number, or one for each time")
    return array.reshape(len(array), -1) if array.ndim else float(array)


def _checked_exposure(values: Any) -> Any:
    exposure = per_time("exposure", values)
    if np.ndim(exposure) == 0 and not exposure > 0:
        raise InputError(f"exposure is {exposure:g}; expected a positive number, or one for each time")
    return exposure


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
    command, concave, discrete = "binomial", True, True

    def __post_init__(self) -> None:
        object.__setattr__(self, "trials", per_time("trials", self.trials, whole=True))
        if (most := np.asarray(self.trials).max()) > LARGEST:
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

    def distribution(self, signal: Floats) -> Cumulative:
        from scipy import stats

        return stats.binom(self._each(signal.shape), _probability(signal))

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
class _Counts(LogLink):
    """Counts with mean exposure * exp(signal). With no exposure the count is surely 0, and says nothing."""

    support, response, known = "a whole number, at least 0 and at most 1e10", "intensity", "exposure"
    concave = discrete = True

    def allows(self, y: Floats) -> Flags:
        return (y >= 0) & (y <= LARGEST) & (y % 1 == 0)

    def check(self, y: Floats) -> None:
        super().check(y)
        exposure = np.broadcast_to(self._each(y.shape), y.shape)
        bad = ((exposure == 0) & (y > 0)) | (np.isnan(exposure) & ~np.isnan(y))
        if bad.any():
            place = first_position(bad if y.shape[1] > 1 else bad[:, 0])
            expected = "a count of 0" if exposure[bad][0] == 0 else "NaN for the count too"
            raise InputError(
                f"y{place} is {y[bad][0]:g}, but exposure{place} is {exposure[bad][0]:g}; "
                f"expected {expected}, or a positive exposure"
            )

    def _packed(self, y: Floats) -> Evidence:
        evidence = super()._packed(y)
        return evidence._replace(observed=evidence.observed & self._exposed(y.shape))

    def _exposed(self, shape: tuple[int, ...]) -> Any:
        return self._each(shape) > 0

    def _positive(self, shape: tuple[int, ...]) -> Any:
        """The exposure, and 1 at the times that have none, whose terms no engine reads."""
        return np.where(self._exposed(shape), self._each(shape), 1.0)

    def _exposure(self, shape: tuple[int, ...]) -> Any:
        """The exposure, which must be known in order to draw or forecast counts."""
        exposure = self._each(shape)
        if np.isnan(exposure).any():
            place = first_position(np.isnan(exposure).any(axis=1))
            raise InputError(f"exposure{place} is nan, of the times to simulate or forecast; expected a number")
        return exposure

    @staticmethod
    def _mean(signal: Floats, exposure: Any) -> Floats:
        return exposure * np.exp(np.minimum(signal, 300))

    def simulate_far(self, signal: Floats, rng: np.random.Generator) -> Floats:
        """A huge count is all but proportional to its mean, so it is drawn at a lower one and scaled up."""
        excess = np.maximum(signal + np.log(self._positive(signal.shape)) - _LOG_HUGE, 0)
        counts = self.simulate(signal - excess, rng)
        with np.errstate(over="ignore"):
            return np.round(counts * np.exp(np.where(counts > 0, excess, 0)))

    def rough_signal(self, y: Floats) -> Floats:
        return np.where(self._exposed(y.shape), np.log((y + 0.5) / self._positive(y.shape)), np.nan)

    def curve(self, signal: Floats) -> Floats:
        return np.exp(signal)

    def dots(self, y: Floats) -> Floats:
        return np.where(self._exposed(y.shape), y / self._positive(y.shape), np.nan)

    def degeneracy(self, y: Floats, saturated: bool) -> str:
        if saturated:
            return "the counts are zero at every time that informs some diffuse state, so their intensity runs off to 0"
        positive, observed = (y > 0).sum(axis=0), ((y >= 0) & self._exposed(y.shape)).sum(axis=0)
        few = (positive < 5) & (positive < 0.05 * observed)
        return f"the counts are nearly all zero ({positive[few][0]} of {observed[few][0]} are not)" if few.any() else ""


def _poisson(mean: Floats, rng: np.random.Generator) -> Floats:
    if mean.max() > 1e18:
        raise NumericalError(f"the mean count reaches {mean.max():.3g}; expected a signal that stays below 41")
    return np.array(rng.poisson(mean), float)


@dataclass(frozen=True, repr=False, eq=False)
class Poisson(_Counts):
    """Counts with mean exposure * exp(signal). `exposure` is a number or one for each time.

    A time with exposure 0 has count 0, and counts as missing. Exposure may be NaN where y is.
    """

    exposure: ArrayLike = 1

    command = "poisson"

    def __post_init__(self) -> None:
        object.__setattr__(self, "exposure", _checked_exposure(self.exposure))

    def density_address(self) -> int:
        return address(counts.poisson, DENSITY)

    def terms(self, y: Floats) -> list[Floats | float]:
        size = np.maximum(y, 1)
        return [y, size, np.log(self._positive(y.shape) / size)]

    def constant(self, y: Floats) -> Floats | float:
        size = np.maximum(y, 1)
        return y * np.log(size) - size - log_gamma(y + 1)

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        mean = self._mean(signal, self._positive(y.shape))
        return y - mean, mean

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        return _poisson(self._mean(signal, self._exposure(signal.shape)), rng)

    def distribution(self, signal: Floats) -> Cumulative:
        from scipy import stats

        return stats.poisson(self._mean(signal, self._each(signal.shape)))

    def coefficients(self, shape: tuple[int, ...]) -> tuple[Floats | float, Floats | float, Floats | float]:
        return self._exposure(shape), self._exposure(shape), 0.0


@dataclass(frozen=True, repr=False, eq=False)
class NegativeBinomial(_Counts):
    """Counts with mean m = exposure * exp(signal) and variance m + m^2 / size. A model estimates `size`
    unless it is given."""

    size: float = UNSET
    exposure: ArrayLike = 1

    command = "negative-binomial"
    estimable = (Parameter("size", 10, lower=0, upper=1e6),)

    def __post_init__(self) -> None:
        object.__setattr__(self, "exposure", _checked_exposure(self.exposure))
        if self.size is not None:
            number("size", self.size, lower=0, upper=1e7)  # Beyond that it is Poisson, less some digits.

    def density_address(self) -> int:
        return address(counts.logistic, DENSITY)

    def terms(self, y: Floats) -> list[Floats | float]:
        return [y, self.size, np.log(self._positive(y.shape) / self.size)]

    def constant(self, y: Floats) -> Floats | float:
        from scipy.special import betaln

        return -betaln(y + 1, self.size) - np.log(y + self.size)

    def derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        return _logistic_derivatives(y, self.size, signal + self.terms(y)[2])

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        mean = self._mean(signal, self._exposure(signal.shape))
        return _poisson(rng.gamma(self.size, mean / self.size), rng)

    def distribution(self, signal: Floats) -> Cumulative:
        from scipy import stats

        return stats.nbinom(self.size, self.size / (self.size + self._mean(signal, self._each(signal.shape))))

    def coefficients(self, shape: tuple[int, ...]) -> tuple[Floats | float, Floats | float, Floats | float]:
        exposure = self._exposure(shape)
        return exposure, exposure, exposure**2 / self.size
