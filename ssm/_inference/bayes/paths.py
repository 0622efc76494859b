"""State paths that go with draws of the parameters, and their continuations."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ssm._core.errors import NumericalError
from ssm._core.estimate import Estimate
from ssm._core.matrices import Matrices, sandwich, times
from ssm._core.results import Result
from ssm._core.systems import LinearSystem
from ssm._engines.kalman import sampling
from ssm._inference.bayes.chain import Path
from ssm_kernels.compile import Floats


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


class _Empirical(NamedTuple):
    draws: Floats

    def at(self, probability: float) -> Floats:
        return np.quantile(self.draws, probability, axis=0, method="inverted_cdf")  # So that counts stay whole.


def sampled(draws: Floats, index: Any, names: Sequence[Any] | None) -> Sampled:
    mean = draws.mean(axis=0)
    centred = (draws - mean).transpose(1, 0, 2)
    draws.flags.writeable = False
    cov = centred.mT @ centred / max(len(draws) - 1, 1)
    return Sampled(mean, cov, index, names, _Empirical(draws), draws=draws)


def signal_of(system: Matrices, state: Floats) -> Floats:
    return system.d + times(system.Z, state)


def continued(future: LinearSystem, path: Path, steps: int, rng: np.random.Generator) -> tuple[Floats, Floats, Floats]:
    """One draw of the states, signal and observations that follow `path`."""
    n, system = len(path.state), future.matrices
    last = system.window(n - 1, n)
    a, P = last.c[0] + last.T[0] @ path.state[-1], sandwich(last.R, last.Q)[0]
    if path.shock is not None:
        a, P = a + last.R[0] @ path.shock, np.zeros_like(P)
    ahead = sampling.simulate(system.window(n, n + steps)._replace(a1=a, P1=P), steps, rng)
    family = future.window(n, n + steps).family
    obs = ahead.signal + ahead.obs_noise if family is None else family.simulate(ahead.signal, rng)
    if not np.isfinite(obs).all() or not np.isfinite(ahead.state).all():
        raise NumericalError(f"a forecast overflowed; expected priors that rule out explosion, or steps below {steps}")
    return ahead.state, ahead.signal, obs
