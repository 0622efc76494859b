"""`Outlook`: the joint distribution of the times after the data, at one value of the parameters."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ssm._core.errors import InputError, NumericalError
from ssm._core.families.continuous import StudentT
from ssm._core.families.volatility import Volatility
from ssm._core.matrices import square_root
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.systems import LinearSystem, System, linear
from ssm._engines import leverage
from ssm._engines.kalman.outcome import Moments
from ssm._engines.outlook.laws import Law, Normal
from ssm._engines.outlook.nodes import Nodes, Rule
from ssm._engines.particle import simulation
from ssm._engines.particle.simulation import Paths
from ssm._engines.particle.stages import with_family
from ssm._engines.predictive import observed
from ssm_kernels.compile import Floats


class Margins(NamedTuple):
    mean: Floats  # (steps, p)
    variance: Floats


class Outlook(ABC):
    """`cumulative` asks for the sum of y up to each step, in place of y at that step."""

    steps: int

    @abstractmethod
    def paths(self, draws: int, rng: np.random.Generator) -> Paths:
        """Independent draws of whole paths."""

    def law(self, cumulative: bool) -> Law | None:
        """The exact distribution at each of the first steps: at all, at one, or at none."""
        return None

    def margins(self, cumulative: bool) -> Margins | None:
        """The exact means and variances, if they have a closed form."""
        return None

    def moments(self, paths: Paths) -> Moments:
        """The mean and covariance of y at each step: those of its own `paths`, unless it has better."""
        y = np.asarray(paths.obs)
        return Moments.of(y, np.full(y.shape[2], 1 / y.shape[2]))


class Cloud(NamedTuple):
    """A distribution of the state: a mixture of normal ones that share their covariance."""

    weights: Floats  # (K,)
    means: Floats  # (m, K)
    cov: Floats  # (m, m)

    @staticmethod
    def after(system: LinearSystem, t: int, state: Floats, y: Floats, rng: np.random.Generator) -> "Cloud":
        """alpha_{t+1}, from equally likely draws of alpha_t, (m, K), and the row y_t, which leverage needs."""
        now, size = system.window(t, t + 1), state.shape[1]
        matrices = now.matrices
        if matrices.G is not None:  # The error of y_t tells of the shock.
            matrices = with_family(now, y[None], guided=True, resumed=True)[0].matrices
        if system.rho:
            family, signal = leverage.family_of(now), matrices.d + state.T @ matrices.Z[0].T
            if np.isnan(y[0]):
                matrices = leverage.given_errors(now, family.errors((size, 1), rng))
            else:
                matrices = leverage.given_errors(now, (y - family.location((1, 1))) * np.exp(-signal / 2))
        return Cloud(np.full(size, 1 / size), matrices.c.T + matrices.T[0] @ state, matrices.state_noise()[0])

    def spread(self, means: Floats, rng: np.random.Generator) -> Floats:
        """A draw about each of some means."""
        return means + square_root(self.cov[None])[0] @ rng.standard_normal(means.shape)

    def drawn(self, size: int, rng: np.random.Generator) -> Floats:
        return self.spread(self.means[:, rng.choice(len(self.weights), size, p=self.weights)], rng)


@dataclass(frozen=True)
class LinearOutlook(Outlook):
    """The system is for the steps alone, and `first` is the state at the first of them."""

    system: LinearSystem
    first: Cloud
    steps: int
    exact: bool = False  # Whether `first` is: one normal for a Gaussian system, or else a `Rule` of its one state.

    def _each(self, *arrays: Floats) -> list[Floats]:
        return [np.broadcast_to(array, (self.steps, *array.shape[1:])) for array in arrays]

    def paths(self, draws: int, rng: np.random.Generator) -> Paths:
        matrices, family, p = self.system.matrices, self.system.family, self.system.series
        first = self.first.drawn(draws, rng)
        if self.system.rho:
            state, y = leverage.onwards(self.system, first, self.steps, rng)
            return Paths(state, matrices.d[:, :, None] + matrices.Z @ state, y)
        roots = square_root(matrices.joint_noise() if family is None else matrices.Q)
        noise = roots @ rng.standard_normal((self.steps, roots.shape[1], draws))
        T, moves = *self._each(matrices.T), matrices.c[:, :, None] + matrices.R @ noise[:, -matrices.Q.shape[1] :]
        state = np.empty((self.steps, *first.shape))
        state[0] = first
        for t in range(self.steps - 1):
            state[t + 1] = T[t] @ state[t] + moves[t]
        signal = matrices.d[:, :, None] + matrices.Z @ state
        if family is None:
            return Paths(state, signal, signal + noise[:, :p])
        return Paths(state, signal, observed(family, signal.transpose(2, 0, 1), rng).transpose(1, 2, 0))

    def law(self, cumulative: bool) -> Law | None:
        if not self.exact:
            return None
        if self.system.family is None:
            return Normal(*self._linear_margins(cumulative))
        now = self.system.window(0, 1)
        assert now.family is not None
        return Rule(self.first.means, self.first.weights[None]).nodes(now).law(now.family)

    def margins(self, cumulative: bool) -> Margins | None:
        family = self.system.family
        if isinstance(family, Volatility):
            return self._volatility_margins(family, cumulative)
        if not isinstance(family, StudentT):
            return self._linear_margins(cumulative) if family is None else None
        mean, variance = self._linear_margins(cumulative)  # Those of the signal, as H is zero.
        terms = np.arange(1, self.steps + 1)[:, None] if cumulative else 1
        return Margins(mean, variance + terms * family.moments(mean)[1])

    def moments(self, paths: Paths) -> Moments:
        """Averaging those given the signal leaves out the noise of drawing y."""
        draws, family = paths.signal.shape[2], self.system.family
        nodes = Nodes(paths.signal.transpose(2, 0, 1), np.full((draws, 1, 1), 1 / draws))
        found = None if family is None else nodes.moments(family)
        return super().moments(paths) if found is None else found

    def _linear_margins(self, cumulative: bool) -> Margins:
        """With C the covariance of the state and the sum so far, the sum's variance gains Z P Z' + H + 2 Z C."""
        system, (weights, means, cov), p = self.system.matrices, self.first, self.system.series
        a = means @ weights
        P, C = cov + (means - a[:, None]) * weights @ (means - a[:, None]).T, np.zeros((len(a), p))
        RG = system.R @ system.joint_noise()[:, p:, :p]
        rows = []
        for Z, d, H, T, c, RQR, shared in zip(
            *self._each(system.Z, system.d, system.H, system.T, system.c, system.state_noise(), RG), strict=True
        ):
            rows.append((d + Z @ a, (Z @ P @ Z.T + H + 2 * cumulative * Z @ C).diagonal()))
            a, C, P = c + T @ a, T @ (C + P @ Z.T) + shared, T @ P @ T.T + RQR
        mean, variance = _summed_if(cumulative, *map(np.array, zip(*rows, strict=True)))
        return Margins(mean, np.maximum(variance, 0))

    def _volatility_margins(self, family: Volatility, cumulative: bool) -> Margins:
        """Returns are uncorrelated, with variance E exp(signal); and given a component, the signal is normal."""
        system, (weights, means, P), variances = self.system.matrices, self.first, []
        for Z, d, T, c, RQR in zip(
            *self._each(system.Z, system.d, system.T, system.c, system.state_noise()), strict=True
        ):
            with np.errstate(over="ignore"):
                variances.append(np.exp((d + (Z @ P @ Z.T).diagonal() / 2)[:, None] + Z @ means) @ weights)
            means, P = c[:, None] + T @ means, T @ P @ T.T + RQR
        shape = self.steps, self.system.series
        return _summed_if(cumulative, np.zeros(shape) + family.location(shape), np.array(variances))


def _summed_if(cumulative: bool, mean: Floats, variance: Floats) -> Margins:
    return Margins(mean.cumsum(axis=0), variance.cumsum(axis=0)) if cumulative else Margins(mean, variance)


@dataclass(frozen=True)
class NonlinearOutlook(Outlook):
    """The steps begin at row `start` of the system, and `last` has draws of the state at the row before, (m, K).
    It is None if there is no such row."""

    system: NonlinearSystem
    start: int
    last: Floats | None
    steps: int

    def paths(self, draws: int, rng: np.random.Generator) -> Paths:
        if self.last is None:
            return simulation.from_the_start(self.system, self.steps, draws, rng)
        chosen = rng.integers(self.last.shape[1], size=draws)
        return simulation.onwards(self.system, self.start, self.last[:, chosen], self.steps, rng)

    def moments(self, paths: Paths) -> Moments:
        """Adding H leaves out the noise of drawing y."""
        if self.system.draw_observation is not None or self.system.H is None:
            return super().moments(paths)
        mean, cov = super().moments(paths._replace(obs=paths.signal))
        return Moments(mean, cov + self.system.H)


def require_finite(y: Floats) -> None:
    """Of draws, (steps, p, draws)."""
    if (lost := ~np.isfinite(y).all(axis=(1, 2))).any():
        raise NumericalError(f"a simulated y overflowed at step {lost.argmax() + 1}; expected fewer steps")


def require_draws(system: System) -> None:
    if isinstance(system, NonlinearSystem) and not simulation.can_draw(system):
        raise InputError("the system has a log_density, but no way to draw y; expected draw_observation too")
    if system.family is not None and not system.family.simulates:
        raise InputError("the family has no way to draw y; expected one, such as CustomFamily(draw=)")


def from_states(system: System, y: Floats, last: Floats, steps: int, rng: np.random.Generator) -> Outlook:
    """From draws of the state at the last row of y, (m, K). The system reaches `steps` further."""
    n = len(y)
    if isinstance(system, NonlinearSystem):
        return NonlinearOutlook(system, n, last, steps)
    return LinearOutlook(
        linear(system).window(n, n + steps), Cloud.after(linear(system), n - 1, last, y[-1], rng), steps
    )
