"""Kalman filters and smoothers."""

import tracemalloc

import numpy as np
import pytest

import ssm
from benchmarks.peers import kalman as statsmodels
from benchmarks.systems import LEVEL, SEASONAL, dense


def same_number(ours, theirs):
    assert ours == pytest.approx(theirs, rel=1e-7)


@pytest.mark.parametrize(
    ("name", "system", "n", "target"),
    [("Local level", LEVEL, 100_000, 300), ("Trend + monthly seasonal", SEASONAL, 10_000, 10)],
)
def test_likelihood(race, size, name, system, n, target):
    y = system.simulate(size(n, 200), seed=1).y
    peers = {"statsmodels": statsmodels.loglik(system, y)}
    race(f"{name} likelihood, n = {n:,}", lambda: system.loglik(y), peers, target=target, check=same_number)


def smoothed(system, y, spread):
    """The mean and the `spread`, "std" or "cov", of the states and of both disturbances."""
    result = system.smooth(y)
    return [(path.mean, getattr(path, spread)) for path in (result.state, result.obs_noise, result.state_noise)]


def same_moments(ours, theirs):
    for (mean, spread), name in zip(ours, ["state", "measurement_disturbance", "state_disturbance"], strict=True):
        cov = getattr(theirs, f"smoothed_{name}_cov").T
        np.testing.assert_allclose(mean, getattr(theirs, f"smoothed_{name}").T, rtol=1e-6, atol=1e-5)
        got, expected = (spread, cov) if spread.ndim == 3 else (spread**2, cov.diagonal(0, 1, 2))
        np.testing.assert_allclose(got, expected, atol=1e-6)


NO_DIAGONALS = "statsmodels has no way to standard deviations but through full covariances"


@pytest.mark.parametrize(
    ("work", "system", "n", "spread", "target"),
    [
        ("Local level smoother", LEVEL, 100_000, "cov", 100),
        ("Trend + monthly seasonal smoother, means and sds", SEASONAL, 10_000, "std", 10),
        ("Trend + monthly seasonal smoother, full covariances", SEASONAL, 10_000, "cov", None),
    ],
)
def test_smoother(race, size, work, system, n, spread, target):
    y = system.simulate(size(n, 200), seed=1).y
    peers, note = {"statsmodels": statsmodels.smoother(system, y)}, NO_DIAGONALS if spread == "std" else ""
    race(f"{work}, n = {n:,}", lambda: smoothed(system, y, spread), peers, target=target, check=same_moments, note=note)


def test_hourly_components(race, size):
    """A level, a day and 18 waves of a week. The race is over a quarter of the data: statsmodels needs gigabytes."""
    variances = {"var_irregular": 1, "var_level": 0.1, "var_seasonal_24": 1e-3, "var_seasonal_168": 1e-4}
    model = ssm.Structural(ssm.Level(), ssm.Seasonal(24), ssm.Seasonal(168, harmonics=20))
    whole = model.system(variances).simulate(size(20_000, 1600), seed=1).y
    y = whole[: len(whole) // 4]
    long, short = (model.fit(data, fixed=variances) for data in (whole, y))

    def components(fit):
        return {name: (part.mean, part.std) for name, part in fit.components().items()}

    components(long)
    tracemalloc.start()
    components(long)
    megabytes = tracemalloc.get_traced_memory()[1] / 1e6
    tracemalloc.stop()
    assert megabytes < 150

    def check(ours, theirs):
        late = slice(-len(y) // 4, None)  # By then the peer's vague start has faded.
        for j, name in enumerate(["level", "seasonal_24"]):
            np.testing.assert_allclose(ours[name][0][late, 0], theirs.smoothed_state[j, late], atol=1e-4)
            np.testing.assert_allclose(ours[name][1][late, 0] ** 2, theirs.smoothed_state_cov[j, j, late], rtol=1e-4)

    race(
        "Components of 5,000 hourly values on 60 states",
        lambda: components(short),
        {"statsmodels": statsmodels.state_smoother(short.system, y)},
        check=check,
        note=f"20,000 values peak at {megabytes:.0f} MB; {NO_DIAGONALS}",
        rounds=3,
    )


@pytest.mark.parametrize("gaps", [0, 0.1])
@pytest.mark.parametrize(("p", "m", "target"), [(20, 4, 5), (100, 10, 5), (5, 50, 1)])
def test_dense_likelihood(race, size, outside, p, m, target, gaps):
    system, y = dense(p, m, size(2000, 30), gaps)
    arrays = {name: getattr(system, name) for name in ("Z", "T", "Q", "H", "P1")}
    peers = {"statsmodels": statsmodels.loglik(system, y), "dynamax": outside("dynamax", y=y, **arrays)}
    work = f"Likelihood of {p} series on {m} dense states, n = 2,000{', 10% missing' * bool(gaps)}"
    race(work, lambda: system.loglik(y), peers, target=target, check=same_number)


@pytest.mark.parametrize("p", [1, 10, 50])
@pytest.mark.parametrize("m", [100, 200])
def test_many_dense_states(race, size, p, m):
    system, y = dense(p, m, size(500, 70), 0.1)
    work = f"Likelihood of {p} series on {m} dense states, n = 500, 10% missing"
    peers = {"statsmodels": statsmodels.loglik(system, y)}
    race(work, lambda: system.loglik(y), peers, target=1.5, check=same_number, rounds=5)


@pytest.mark.parametrize(("p", "m"), [(1, 100), (10, 100), (50, 200)])
@pytest.mark.parametrize(
    ("work", "method", "path", "theirs"),
    [("Filter", "filter", "filtered", "filtered_state_cov"), ("Smoother", "smooth", "state", "smoothed_state_cov")],
)
def test_covariances_of_many_dense_states(race, size, p, m, work, method, path, theirs):
    system, y = dense(p, m, size(200, 20), 0.1)
    peers = [
        statsmodels.representation(system, y, filter_univariate=flag, smoother_output=statsmodels.STATES)
        for flag in (False, True)
    ]
    race(
        f"{work} of {p} series on {m} dense states, full covariances, n = 200, 10% missing",
        lambda: getattr(getattr(system, method)(y), path).cov,
        {"statsmodels": statsmodels.fastest([getattr(peer, method) for peer in peers])},
        check=lambda ours, other: np.testing.assert_allclose(ours, getattr(other, theirs).T, atol=1e-7),
        rounds=3,
    )


def test_simulation_smoother(race, size):
    y, draws, theirs = LEVEL.simulate(size(1000, 50), seed=1).y, size(2000, 200), 100
    smoother, exact = statsmodels.representation(LEVEL, y).simulation_smoother(), LEVEL.smooth(y).state

    def peer():
        return np.array([smoother.simulate() or smoother.simulated_state.T.copy() for _ in range(theirs)])

    def check(ours, other):
        for paths in ours.state, other:
            assert np.std((paths - exact.mean) / exact.std) == pytest.approx(1, abs=0.1)

    work = "Simulation smoother per draw, local level, n = 1,000, 2,000 draws"
    race(
        work,
        lambda: LEVEL.sample(y, draws, seed=1),
        {"statsmodels": peer},
        target=200,
        check=check,
        per=(draws, theirs),
    )


def test_panel_smoothing(race, size):
    simdkalman = pytest.importorskip("simdkalman")
    system, y = (
        ssm.StateSpace(Z=1, T=1, H=1, Q=0.1, P1=10),
        np.random.default_rng(0).normal(size=(size(10_000, 20), 200)).cumsum(axis=1),
    )
    y[np.random.default_rng(1).random(y.shape) < 0.05] = np.nan
    peer, columns = simdkalman.KalmanFilter([[1.0]], [[0.1]], [[1.0]], [[1.0]]), y.T.copy()

    def check(ours, theirs):
        np.testing.assert_allclose(ours.mean.T, theirs.states.mean[:, :, 0], atol=1e-9)
        np.testing.assert_allclose(ours.std.T**2, theirs.states.cov[:, :, 0, 0], atol=1e-9)

    peers = {"simdkalman": lambda: peer.smooth(y, initial_value=[0.0], initial_covariance=[[10.0]], observations=False)}
    race(
        "Smoothing 10,000 local level series of 200, 5% missing",
        lambda: ssm.smooth_panel(system, columns),
        peers,
        target=10,
        check=check,
    )
