"""State paths that go with draws of the parameters, and their continuations."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ssm._core.errors import NumericalError
from ssm._core.estimate import Estimate
from ssm._core.families.log_link import LogLink
from ssm._core.matrices import Matrices, sandwich, times
from ssm._core.results import Forecast, Result
from ssm._core.systems import LinearSystem
from ssm._core.types import Table
from ssm._engines import leverage, predictive
from ssm._engines.kalman import sampling
from ssm._engines.kalman.outcome import Moments
from ssm._engines.lognormal import Mixture, exponential_moments
from ssm._inference.bayes.chain import Path
from ssm_kernels.compile import Floats, Ints


@dataclass(frozen=True, repr=False, eq=False)
class Sampled(Estimate):
    """An `Estimate` made of `draws`, shape (paths, n, k). Its quantiles and intervals are theirs."""

    draws: Floats = field(kw_only=True)

    def __repr__(self) -> str:
        paths, n, k = self.draws.shape
        return f"Estimate({n} times x {k}: mean, cov, std, interval(level), {paths:,} draws)"


@dataclass(frozen=True, repr=False, eq=False)
class PosteriorPaths(Result):
    """The states given the data, with the parameters integrated out."""

    state: Sampled
    signal: Sampled
    params: dict[str, Floats] = field(repr=False)
    """The value of each free parameter that goes with each path."""

    def __repr__(self) -> str:
        return f"PosteriorPaths\n  state: {self.state}\n  signal: {self.signal}\n  params: {', '.join(self.params)}"


@dataclass(frozen=True, repr=False, eq=False)
class RegimePaths(PosteriorPaths):
    """Those of a switching model, with its regimes."""

    regimes: Ints
    """Shape (paths, n)."""
    probabilities: Table
    """The share of the paths in each regime, shape (n, k)."""


class _Empirical(NamedTuple):
    draws: Floats

    def at(self, probability: float) -> Floats:
        return np.quantile(self.draws, probability, axis=0, method="inverted_cdf")  # So that counts stay whole.


def sampled(draws: Floats, index: Any, names: Sequence[Any] | None, moments: Moments | None = None) -> Sampled:
    """`moments`, if there are any, are better than those of the draws."""
    if moments is None:
        mean = draws.mean(axis=0)
        centred = (draws - mean).transpose(1, 0, 2)
        moments = Moments(mean, centred.mT @ centred / max(len(draws) - 1, 1))
    draws.flags.writeable = False
    return Sampled(*moments, index, names, _Empirical(draws), draws=draws)


def signal_of(system: Matrices, state: Floats) -> Floats:
    return system.d + times(system.Z, state)


class Continuation(NamedTuple):
    """One draw of what follows a path, each part of shape (steps, .)."""

    state: Floats
    signal: Floats
    obs: Floats
    normal: Moments | None  # With a `LogLink` family: the signal's distribution given the path,
    coefficients: Floats | None  # and the family's a, b, c and location.


def continued(
    future: LinearSystem, path: Path, steps: int, rng: np.random.Generator, y: float = math.nan
) -> Continuation:
    """With leverage, `y` is the last return."""
    n, system = len(path.state), future.matrices
    last = system.window(n - 1, n)
    a, P = last.c[0] + last.T[0] @ path.state[-1], sandwich(last.R, last.Q)[0]
    if path.shock is not None:
        a, P = a + last.R[0] @ path.shock, np.zeros_like(P)
    later = future.window(n, n + steps)
    family, obs = later.family, None
    if future.rho:
        a, P = leverage.following(future.window(n - 1, n), path.state[-1], y, rng)
        ahead, obs = leverage.simulate(LinearSystem(later.matrices._replace(a1=a, P1=P), family), steps, rng)
    else:
        ahead = sampling.simulate(later.matrices._replace(a1=a, P1=P), steps, rng)
    if not np.isfinite(ahead.signal).all() or not np.isfinite(ahead.state).all():
        raise NumericalError(f"a forecast overflowed; expected priors that rule out explosion, or steps below {steps}")
    if obs is None:
        obs = ahead.signal + ahead.obs_noise if family is None else predictive.observed(family, ahead.signal, rng)
    if not isinstance(family, LogLink):
        return Continuation(ahead.state, ahead.signal, obs, None, None)
    normal = predictive.unobserved_signal(later.matrices, steps, a, P)
    return Continuation(ahead.state, ahead.signal, obs, normal, predictive.coefficients_of(family, obs.shape))


def forecast_of(ahead: Sequence[Continuation], system: LinearSystem, index: Any, names: Any) -> Forecast:
    """`system` is any one of those behind the draws, and `names` are those of the series."""
    state, signal, obs, normals, coefficients = zip(*ahead, strict=True)
    draws, weights, moments = np.array(obs), np.full(len(ahead), 1 / len(ahead)), None
    if system.family is not None:
        by_step = draws.transpose(1, 2, 0)
        if isinstance(system.family, LogLink):
            mean, cov = (np.stack(each, axis=-1) for each in zip(*normals, strict=True))
            moments, rough = exponential_moments(Mixture(mean, cov, weights), np.stack(coefficients, axis=-1))
        else:
            rough = predictive.few_carry(by_step, weights)
        predictive.warn_of_steps(rough, by_step)
    return Forecast(
        sampled(np.array(state), index, system.state_names),
        sampled(np.array(signal), index, names),
        sampled(draws, index, names, moments),
    )
