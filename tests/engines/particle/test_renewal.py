"""States with no noise of their own, against the Kalman filter and importance sampling."""

import pickle

import numpy as np
import pytest
from scipy.linalg import block_diag

import ssm
from ssm._core.matrices import sparse
from ssm._engines.particle import renewal
from ssm_kernels.particle.conditional import condition_on_signals

SEASONS = np.array([[-1.0, -1, -1], [1, 0, 0], [0, 1, 0]])


def seasonal(n, seasonal_variance=0.0, **options):
    """A wandering level, four fixed seasons and a coefficient."""
    Z = np.zeros((n, 1, 5))
    Z[:, 0, :2], Z[:, 0, 4] = 1, np.random.default_rng(0).normal(size=n)
    return ssm.StateSpace(Z=Z, T=block_diag(1, SEASONS, 1), Q=np.diag([0.002, seasonal_variance, 0, 0, 0]), **options)


def agree(found, truth, tolerance, rows=slice(-1, None)):
    """In standard deviations. An ESS of some 2,000 leaves errors of 0.02, and the largest of many is 4 times that."""
    sd = truth.std[rows]
    assert np.abs((found.mean[rows] - truth.mean[rows]) / sd).max() < tolerance
    assert np.abs(found.std[rows] / sd - 1).max() < tolerance


def test_the_shared_variance_is_the_kalman_filters_given_exact_signals():
    rng, n, m = np.random.default_rng(1), 8, 4
    T, S, Z = rng.normal(size=(n, m, m)) / 2, rng.normal(size=(1, m, 2)), rng.normal(size=(n, 2, m))
    observed, roots, gains = rng.random((n, 2)) < 0.6, np.zeros((n + 1, m, m)), np.zeros((n, m, 2))
    roots[0] = rng.normal(size=(m, m))
    condition_on_signals(sparse(T), S, sparse(Z), observed, roots, gains, np.empty((m + 2, m)), np.empty(m + 2))
    P = roots[0].T @ roots[0]
    for t in range(n):
        P, z = T[t] @ P @ T[t].T + S[0] @ S[0].T, Z[t, observed[t]]
        explained = P @ z.T @ np.linalg.solve(z @ P @ z.T, z @ P)
        P = P - explained
        np.testing.assert_allclose(gains[t] @ gains[t].T, explained, atol=1e-10)
        np.testing.assert_allclose(roots[t + 1].T @ roots[t + 1], P, atol=1e-10)


@pytest.mark.parametrize(
    "options",
    [{}, {"P1": 1e6 * np.eye(5)}, {"P1": np.eye(5), "seasonal_variance": 1e-8}],
    ids=["diffuse", "vague", "tiny"],
)
def test_every_time_against_the_kalman_filter(options):
    system = seasonal(150, H=0.3, **options)
    y = seasonal(150, H=0.3, P1=np.eye(5)).simulate(150, seed=1).y.copy()
    y[60:70] = np.nan
    exact, result = system.filter(y), ssm.particle_filter(system, y, seed=1, quantiles=True)
    agree(result.filtered, exact.filtered, 0.2, slice(5, None))
    assert result.loglik == pytest.approx(exact.loglik, abs=0.2)
    errors = (result.filtered.quantile(0.1)[5:] - exact.filtered.quantile(0.1)[5:]) / exact.filtered.std[5:]
    assert np.abs(errors).max() < 0.3


@pytest.mark.parametrize(("longest", "n"), [(0, 60), (300, 1500)], ids=["pooling alone", "short replays"])
def test_without_replays_of_all_the_data(longest, n, monkeypatch):
    monkeypatch.setattr(renewal, "_LONGEST_REPLAY", longest)
    monkeypatch.setattr(renewal, "_KEPT_ROWS", 50)
    system = seasonal(n, H=0.1, P1=np.eye(5))
    y = system.simulate(n, seed=1).y
    agree(ssm.particle_filter(system, y, seed=1).filtered, system.filter(y).filtered, 0.15)


def test_rare_counts_whose_early_posterior_is_far_from_normal():
    system = seasonal(200, family=ssm.Poisson(), a1=[-1.5, 0, 0, 0, 0], P1=np.eye(5))
    y = np.random.default_rng(1).poisson(0.25, 200)
    truth = ssm.importance_sample(system, y, 20_000, seed=1)
    agree(ssm.particle_filter(system, y, seed=1).filtered, truth.state, 0.1)


def test_the_van_drivers():
    y = ssm.datasets.load("seatbelts")["VanKilled"].to_numpy()
    model = ssm.Structural(ssm.Level(), ssm.Seasonal(12), family=ssm.Poisson())
    fixed = {"var_level": 0.001, "var_seasonal": 0.0}
    fit = model.fit(y, fixed=fixed, seed=1)
    truth = fit.smooth().state
    result = fit.filter(smooth=True)
    agree(result.filtered, truth, 0.12)
    agree(result.smoothed, truth, 0.12, slice(None))
    live = model.fit(y[:30], fixed=fixed, seed=1).online(seed=1)
    agree(live.update(y[30:]).filtered, truth, 0.12)
    assert live.loglik == pytest.approx(fit.loglik, abs=0.15)
    agree(live.forecast(12).signal, fit.forecast(12).signal, 0.12, slice(None))


@pytest.mark.parametrize("options", [{}, {"ess_threshold": 1, "resampling": "stratified"}])
def test_chunks_threads_checkpoints_and_pickles_change_no_bit(options, tmp_path, monkeypatch):
    monkeypatch.setattr(renewal, "_LONGEST_REPLAY", 40)
    monkeypatch.setattr(renewal, "_KEPT_ROWS", 8)
    system = seasonal(90, family=ssm.Poisson(), P1=np.eye(5))
    y = np.random.default_rng(1).poisson(3.0, 90)
    whole = ssm.particle_filter(system, y, 4200, seed=1, threads=2, quantiles=True, **options)
    live, parts = system.online(4200, seed=1, threads=1, **options), []
    for i, chunk in enumerate(np.split(y, [1, 2, 9, 10, 33, 34, 35, 60, 61])):
        parts.append(live.update(chunk).filtered)
        live.save(tmp_path / "live.ssm")
        live = ssm.load(tmp_path / "live.ssm") if i % 2 else pickle.loads(pickle.dumps(live))
    np.testing.assert_array_equal(np.concatenate([part.cov for part in parts]), whole.filtered.cov)
    assert live.loglik == pytest.approx(whole.loglik, abs=1e-9)


@pytest.mark.filterwarnings("ignore:the weights have collapsed")
def test_keeping_paths_does_not_spoil_the_filtered_states():
    system = seasonal(100, H=0.3, P1=np.eye(5))
    y = system.simulate(100, seed=1).y
    result = ssm.particle_filter(system, y, 5000, seed=1, paths=True)
    assert np.ptp(result.paths[:, :, 4], axis=1).max() == 0
    agree(result.filtered, system.filter(y).filtered, 0.15)
