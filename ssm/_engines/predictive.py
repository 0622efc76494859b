"""Forecasts from weighted draws of future states."""

from typing import Any

import numpy as np

from ssm._core.errors import warn
from ssm._core.estimate import Estimate
from ssm._core.families.base import Family
from ssm._core.families.log_link import LogLink
from ssm._core.families.several import Families
from ssm._core.matrices import Matrices, diagonal, square_root
from ssm._core.observations import Observations
from ssm._core.quantiles import Sample
from ssm._core.results import Forecast
from ssm._core.systems import LinearSystem
from ssm._engines import leverage
from ssm._engines.kalman import engine as kalman
from ssm._engines.kalman.outcome import Moments
from ssm._engines.lognormal import Mixture, exponential_moments
from ssm_kernels.compile import Flags, Floats

NO_ESTIMATE: Any = None  # `Forecast.obs`, where there is no way to draw y.


def from_draws(
    values: Floats, weights: Floats, index: Any, names: tuple[str, ...] | None, exact: Moments | None = None
) -> Estimate:
    """`values` has shape (n, k, draws), and the weights sum to 1."""
    return Estimate(*(exact or Moments.of(values, weights)), index, names, Sample.of(values, weights))


def predictive(
    future: LinearSystem, state: Floats, weights: Floats, labels: Observations, rng: np.random.Generator
) -> Forecast:
    """`future` is the system over the forecast's own times, and `state` has shape (steps, m, draws).

    With leverage only the first step of `state` is used, as the later ones must be drawn together with the returns.
    """
    system, family = future.matrices, future.family
    if not weights.all():
        state, weights = state[:, :, weights > 0], weights[weights > 0]
    obs: Floats | None = None
    if future.rho:
        state, obs = leverage.onwards(future, state[0], len(state), rng)
    signal = system.d[:, :, None] + system.Z @ state
    signal_moments = obs_moments = None
    if family is None:
        obs = signal + square_root(system.H) @ rng.standard_normal(signal.shape)
    elif family.simulates:
        if obs is None:
            obs = observed(family, signal.transpose(2, 0, 1), rng).transpose(1, 2, 0)
        if isinstance(family, LogLink):
            mixture = _given_first(system, state[0], len(state), weights)
            obs_moments, rough = exponential_moments(mixture, coefficients_of(family, signal.shape[:2])[..., None])
            signal_moments = mixture.moments()
        else:
            obs_moments, rough = _averaged_moments(family, signal, obs, weights)
        warn_of_steps(rough, obs)
    return Forecast(
        from_draws(state, weights, labels.index, system.state_names),
        from_draws(signal, weights, labels.index, labels.names, signal_moments),
        NO_ESTIMATE if obs is None else from_draws(obs, weights, labels.index, labels.names, obs_moments),
    )


def observed(family: Family, signal: Floats, rng: np.random.Generator) -> Floats:
    """Draws of y for signals of shape (..., steps, p). They are NaN at any later step where the family fails."""
    if isinstance(family, Families):
        return np.concatenate([observed(each, signal[..., [i]], rng) for i, each in enumerate(family.members)], axis=-1)
    if isinstance(family, LogLink):
        return family.simulate_far(signal, rng)
    with np.errstate(over="ignore", invalid="ignore"):
        try:
            return family.simulate(signal, rng)
        except (ValueError, OverflowError):
            obs = np.full(signal.shape, np.nan)
        for step in range(signal.shape[-2]):
            try:
                obs[..., step : step + 1, :] = family.between(step, step + 1).simulate(signal[..., [step], :], rng)
            except (ValueError, OverflowError):
                if step == 0:
                    raise
    return obs


def coefficients_of(family: LogLink, shape: tuple[int, ...]) -> Floats:
    """Its a, b, c and location, as one array of shape (4, steps, p)."""
    parts = *family.coefficients(shape), family.location(shape)
    return np.array([np.broadcast_to(each, shape) for each in parts], float)


def unobserved_signal(system: Matrices, steps: int, mean: Floats, cov: Floats) -> Moments:
    """The distribution of the signal at each step, from this one of the state at the first."""
    p = system.Z.shape[1]
    started = system._replace(a1=mean, P1=cov, diffuse=np.zeros(len(mean), bool), H=np.eye(p)[None])
    return kalman.signal_of(started, kalman.filter_(started, np.full((steps, p), np.nan)).filtered)


def few_carry(values: Floats, weights: Floats) -> Flags:
    """For each step of `values`, (steps, p, draws), whether so few draws carry their mean that it is rough."""
    with np.errstate(over="ignore", invalid="ignore"):
        error = np.sqrt((values - (values @ weights)[:, :, None]) ** 2 @ weights**2)
        size = np.abs(values) @ weights
    # Where there are few draws in all, their mean is rough for a reason that the caller knows.
    return np.asarray(~(error <= max(0.15, 3 * float(np.linalg.norm(weights))) * size).all(axis=1))


def warn_of_steps(rough: Flags, obs: Floats) -> None:
    """`rough` marks the steps whose moments are, and `obs` has the draws, shape (steps, p, draws)."""
    lost = np.isnan(obs).any(axis=(1, 2))
    obs[lost] = np.nan  # Quantiles of the other draws would be those of the tame ones alone.
    if (rough & ~lost).any():
        warn(
            f"the forecast of y is so skewed, first at step {(rough & ~lost).argmax() + 1}, that its mean and sd come "
            "from rare huge values and may be far off. Its quantiles hold: use obs.quantile(0.5) and obs.interval()"
        )
    if lost.any():
        warn(
            f"the family cannot draw y for the wildest signals, first at step {lost.argmax() + 1}, so the forecast of "
            "y is NaN at such steps. Ask for fewer steps, or use the forecast of the signal"
        )


def _given_first(system: Matrices, first: Floats, steps: int, weights: Floats) -> Mixture:
    """The signal, given each draw of the state at the first step, shape (m, draws)."""
    m = len(first)
    centre = unobserved_signal(system, steps, first @ weights, np.zeros((m, m)))
    Z, T = (np.broadcast_to(matrix, (steps, *matrix.shape[1:])) for matrix in (system.Z, system.T))
    loadings, power = np.empty(Z.shape), np.eye(m)
    for step in range(steps):
        loadings[step], power = Z[step] @ power, T[step] @ power
    mean = centre.mean[:, :, None] + loadings @ (first - (first @ weights)[:, None])
    return Mixture(mean, centre.cov[..., None], weights)


def _averaged_moments(family: Family, signal: Floats, obs: Floats, weights: Floats) -> tuple[Moments, Flags]:
    draws = signal.transpose(2, 0, 1)
    with np.errstate(over="ignore", invalid="ignore"):
        if (given := family.moments(draws)) is None:
            return Moments.of(obs, weights), few_carry(obs, weights)
        # Averaging these leaves out the noise of drawing y.
        mean, variance = (np.broadcast_to(each, draws.shape).transpose(1, 2, 0) for each in given)
        moments = Moments.of(mean, weights)
        diagonal(moments.cov)[...] += variance @ weights
    return moments, few_carry(mean, weights)
