"""Particle filters against grid integration and the Kalman filter. Errors come from independent runs."""

import math

import numpy as np
import pytest

import ssm
from tests.oracles.families import FAMILIES, case, in_two_states, log_density
from tests.oracles.grid import integrate
from tests.oracles.systems import random_data, random_system

SCHEMES = ["systematic", "stratified", "multinomial", "residual"]


def runs(system, y, particles, count=30, **options):
    return [ssm.particle_filter(system, y, particles, seed=seed, threads=1, **options) for seed in range(count)]


def unbiased(results, loglik, spread):
    """The likelihood itself, not its log, is unbiased; and the runs are tight enough to show it."""
    ratios = np.exp([result.loglik - loglik for result in results])
    assert ratios.std() < spread
    assert abs(ratios.mean() - 1) < 4.5 * ratios.std() / np.sqrt(len(ratios)) + 1e-8


def centred(values, truth, spread, slack=0.0):
    values = np.array(values)
    assert values.std(axis=0).max() < spread
    assert np.all(np.abs(values.mean(axis=0) - truth) < 6 * values.std(axis=0) / np.sqrt(len(values)) + slack + 1e-9)


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family(name):
    system, y, exact = case(name)
    results = runs(system, y, 5000, quantiles=True)
    unbiased(results, exact.loglik, 0.15)
    mean, sd = exact.moments("filtered")
    centred([result.filtered.mean[:, 0] for result in results], mean, 0.05)
    centred([result.filtered.std[:, 0] for result in results], sd, 0.05)
    centred([result.filtered.quantile(0.1)[:, 0] for result in results], exact.quantile("filtered", 0.1), 0.1, 0.001)
    for form in system, in_two_states(system):
        unbiased(runs(form, y, 300, method="twisted"), exact.loglik, 0.15)


@pytest.mark.parametrize("threshold", [1, 0.5])
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_likelihood_is_unbiased_even_with_five_particles(scheme, threshold):
    system, y, _ = case("volatility")
    exact = integrate(log_density("volatility"), y[:14], T=0.9, Q=0.06, c=0.03, span=(-4.5, 5))
    results = runs(system, y[:14], 5, count=1500, resampling=scheme, ess_threshold=threshold)
    unbiased(results, exact.loglik, 1.5)
    assert np.mean([result.loglik for result in results]) < exact.loglik - 0.05  # While its log is biased.


@pytest.mark.parametrize(
    "options",
    [{"resampling": scheme, "ess_threshold": 1} for scheme in SCHEMES] + [{"ess_threshold": 0.5}, {"method": "sis"}],
)
def test_schemes_across_several_blocks(options):
    system, y, _ = case("poisson")
    exact = integrate(log_density("poisson"), y[:15], T=0.9, Q=0.06, c=0.03, span=(-4.5, 5))
    results = runs(system, y[:15], 4321, **options)
    unbiased(results, exact.loglik, 0.15)
    centred([result.filtered.mean[:, 0] for result in results], exact.moments("filtered")[0], 0.05)


@pytest.mark.parametrize("diffuse", [0, 1])
@pytest.mark.parametrize(("noise", "correlated"), [("diagonal", False), ("full", False), ("full", True)])
def test_gaussian_systems_against_the_kalman_filter(noise, correlated, diffuse):
    rng = np.random.default_rng(5)
    arrays = random_system(rng, 10, 2, 3, 2, varying=1, noise=noise, diffuse=diffuse, correlated=correlated)
    system, y = ssm.StateSpace(**arrays), random_data(rng, 10, arrays, missing=0.2)[1]
    exact, results = system.filter(y), runs(system, y, 20_000)
    unbiased(results, exact.loglik, 0.3)
    known = np.isfinite(exact.filtered.std)
    assert known.all() != diffuse
    np.testing.assert_array_equal(np.isfinite(results[0].filtered.std), known)
    for name in "mean", "std":
        scaled = [getattr(x.filtered, name)[known] / exact.filtered.std[known] for x in results]
        centred(scaled, getattr(exact.filtered, name)[known] / exact.filtered.std[known], 0.2)
    twisted = ssm.particle_filter(system, y, 10, "twisted", seed=1)
    assert twisted.loglik == pytest.approx(exact.loglik, abs=1e-8)  # Its proposal is the posterior itself.


@pytest.mark.parametrize("name", ["poisson", "bernoulli"])
@pytest.mark.parametrize("method", ["bootstrap", "twisted"])
def test_a_diffuse_start_with_a_family(name, method):
    system, y, _ = case(name)
    exact = integrate(log_density(name), y, T=1, Q=0.06, span=(-16, 16), points=700, diffuse=True)
    results = runs(ssm.StateSpace(Z=1, T=1, Q=0.06, family=system.family), y, 10_000, method=method)
    unbiased(results, exact.loglik, 0.2)
    centred([result.filtered.mean[15:, 0] for result in results], exact.moments("filtered")[0][15:], 0.06)


@pytest.mark.parametrize("method", ["bootstrap", "twisted"])
def test_backward_sampling(method):
    system, y, exact = case("poisson")
    results = runs(system, y, 2000, method=method, smooth=True, ess_threshold=0.7, quantiles=True)
    mean, sd = exact.moments("smoothed")
    centred([result.smoothed.mean[:, 0] for result in results], mean, 0.06)
    centred([result.smoothed.std[:, 0] for result in results], sd, 0.06)
    centred([result.smoothed.quantile(0.9)[:, 0] for result in results], exact.quantile("smoothed", 0.9), 0.1)


def test_backward_sampling_of_several_diffuse_states_against_the_kalman_smoother():
    system = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=[[1, 0.2], [0.2, 0.3]], H=2)
    y = system.simulate(25, seed=1).y
    centred([x.smoothed.mean for x in runs(system, y, 3000, smooth=True)], system.smooth(y).state.mean, 0.2)


def test_backward_sampling_after_a_diffuse_start_of_one_step():
    system = ssm.StateSpace(Z=1, T=1, Q=0.05, H=1)
    y = system.simulate(60, seed=1).y
    centred([x.smoothed.mean for x in runs(system, y, 1000, smooth=True)], system.smooth(y).state.mean, 0.1)


def test_lines_of_ancestors_are_weighted_posterior_paths_that_coalesce():
    system, y, exact = case("poisson")
    results = runs(system, y, 3000, ess_threshold=1, paths=True)
    centred([result.weights @ result.paths[:, :, 0] for result in results], exact.moments("smoothed")[0], 0.1)
    distinct = [len(np.unique(results[0].paths[:, t])) for t in range(len(y))]
    assert distinct == sorted(distinct)
    assert distinct[0] < 1000 < distinct[-1] == 3000


@pytest.mark.parametrize("method", ["bootstrap", "guided", "twisted"])
@pytest.mark.parametrize("slope", [0, 1e-9], ids=["singular", "all but singular"])
def test_smoothing_without_a_useful_transition_density(slope, method):
    system = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.diag([0.1, slope]), H=1)
    y = system.simulate(150, seed=1).y.copy()
    y[40:50] = np.nan
    exact, result = system.smooth(y), ssm.particle_filter(system, y, 4000, method, seed=1, smooth=True)
    assert np.abs((result.smoothed.mean - exact.state.mean) / exact.state.std).max() < 5 / np.sqrt(2000)
    assert np.abs(result.smoothed.std / exact.state.std - 1).max() < 5 / np.sqrt(4000)
    assert result.loglik == pytest.approx(exact.loglik, abs=0.8)


def test_smoothing_with_singular_noise_and_a_density_that_twisting_cannot_follow():
    """The second state is the lag of the first, and y shows only the square."""
    family = ssm.CustomFamily(lambda y, x, params: -12.5 * (y - x * x) ** 2)
    y = ssm.StateSpace(Z=1, T=0.9, Q=0.2, c=0.05, H=0).simulate(20, seed=1).y[:, 0] ** 2
    exact = integrate(lambda y, x, t: -12.5 * (y - x * x) ** 2, y, T=0.9, Q=0.2, c=0.05, span=(-6, 6), points=600)
    system = ssm.StateSpace(Z=[1, 0], T=[[0.9, 0], [1, 0]], c=[0.05, 0], Q=np.diag([0.2, 0]), family=family)
    result, (mean, sd) = ssm.particle_filter(system, y, 50_000, seed=1, smooth=True), exact.moments("smoothed")
    assert np.abs((result.smoothed.mean[:, 0] - mean) / sd).max() < 4 / np.sqrt(100)
    assert np.abs(result.smoothed.std[:, 0] / sd - 1).max() < 4 / np.sqrt(200)


def steep_cycle(state, shock, t, params):
    psi, slope = state
    frequency, steepness, damping, sd, _ = params
    angle = frequency + steepness * slope
    cos, sin = damping * math.cos(angle), damping * math.sin(angle)
    return cos * psi + sin * slope + sd * shock[0], cos * slope - sin * psi + sd * shock[1]


def noisy(y, state, t, params):
    return -0.5 * ((y - state[0]) / params[4]) ** 2 - math.log(params[4] * math.sqrt(2 * math.pi))


def cycle(steepness):
    return ssm.Nonlinear(
        transition=steep_cycle, log_density=noisy, a1=[0, 0], P1=np.eye(2), params=[0.5, steepness, 0.9, 0.4, 0.5]
    )


def test_a_nonlinear_cycle_against_a_two_dimensional_grid():
    path = ssm.simulate_cycle(25, 4 * np.pi, damping=0.9, variance=0.16, steepness=0.3, seed=1)
    y = path[:, 0] + np.random.default_rng(2).normal(0, 0.5, 25)
    axis, step = np.linspace(-6, 6, 61, retstep=True)
    psi, slope = (x.ravel() for x in np.meshgrid(axis, axis, indexing="ij"))
    turned = 0.9 * (psi + 1j * slope) * np.exp(-1j * (0.5 + 0.3 * slope))
    first, second = (
        np.exp(-((axis - x[:, None]) ** 2) / 0.32) * step / np.sqrt(0.32 * np.pi) for x in (turned.real, turned.imag)
    )
    mass, loglik, means = np.exp(-(psi**2 + slope**2) / 2) * step**2 / (2 * np.pi), 0, []
    for value in y:
        mass = mass * np.exp(-((value - psi) ** 2) / 0.5) / np.sqrt(0.5 * np.pi)
        loglik, mass = loglik + np.log(mass.sum()), mass / mass.sum()
        means.append([mass @ psi, mass @ slope])
        mass = ((first.T * mass) @ second).ravel()
    results = runs(cycle(0.3), y, 10_000)
    unbiased(results, loglik, 0.15)
    centred([result.filtered.mean for result in results], np.array(means), 0.06)


def test_a_nonlinear_system_that_branches_and_uses_the_time_and_several_series():
    def transition(state, shock, t, params):
        return (0.5 if t % 2 else -0.8) * state[0] + (shock[0] if state[0] > 0 else -shock[0])

    def density(y, state, t, params):
        total = 0.0
        for value in y:
            if not math.isnan(value):
                total -= 0.5 * ((value - state[0] - t) ** 2 + math.log(2 * math.pi))
        return total

    T, d = np.resize([-0.8, 0.5], (12, 1, 1)), np.arange(12.0)[:, None] * [1, 1]
    linear = ssm.StateSpace(Z=[[1], [1]], T=T, Q=1, H=np.eye(2), d=d, P1=2)
    y = linear.simulate(12, seed=3).y
    y[3, 0] = y[5] = np.nan
    unbiased(
        runs(ssm.Nonlinear(transition=transition, log_density=density, a1=0, P1=2), y, 5000), linear.loglik(y), 0.15
    )
