"""A family for each series, against integration on a grid with scipy's densities, and against separate fits."""

import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

import ssm
from tests.oracles.grid import integrate

FIXTURES = Path(__file__).parents[1] / "fixtures"
N, AHEAD = 40, 3
EXPOSURE, TRIALS = 1 + np.arange(N + AHEAD) % 3, 4 + np.arange(N + AHEAD) % 5
Z, D = np.array([1, -0.8, 2, 0.5]), np.array([0.5, 0, 10, 0])


def system(times=N + AHEAD):
    families = [ssm.Poisson(EXPOSURE[:times]), ssm.Binomial(TRIALS[:times]), ssm.Normal(1.5), ssm.Gamma(3)]
    return ssm.StateSpace(Z=Z[:, None], d=D, T=0.8, Q=0.1, family=families)


def laws(states, t):
    s = D[:, None] + Z[:, None] * states
    counts = stats.poisson(EXPOSURE[t] * np.exp(s[0])), stats.binom(TRIALS[t], special.expit(s[1]))
    return *counts, stats.norm(s[2], np.sqrt(1.5)), stats.gamma(3, scale=np.exp(s[3]) / 3)


@pytest.fixture(scope="module")
def case():
    y = np.vstack([system().simulate(N, seed=1).y, np.full((AHEAD, 4), np.nan)])
    y[np.random.default_rng(1).random(y.shape) < 0.1] = np.nan

    def log_density(_, states, t):
        pairs = [(law, value) for law, value in zip(laws(states, t), y[t], strict=True) if not np.isnan(value)]
        return sum(
            ((law.logpmf if hasattr(law.dist, "pmf") else law.logpdf)(value) for law, value in pairs), 0 * states
        )

    return y[:N], integrate(log_density, np.zeros(len(y)), T=0.8, Q=0.1, span=(-4, 4))


@pytest.mark.parametrize("method", ["nais", "spdk"])
def test_importance_sampling(case, method):
    y, exact = case
    result = ssm.importance_sample(system(), y, 4000, method, seed=1)
    assert abs(result.loglik - exact.loglik) < 4 * result.loglik_se < 0.03
    mean, sd = (each[:N] for each in exact.moments("smoothed"))
    assert (np.abs(result.state.values[:, 0] - mean) < 4 * sd / np.sqrt(result.ess)).all()


@pytest.mark.parametrize("method", ["bootstrap", "guided", "twisted", "sqmc"])
def test_particle_filters(case, method):
    y, exact = case
    logliks = [ssm.particle_filter(system(), y, 1024, method, seed=seed).loglik for seed in range(12)]
    assert abs(np.mean(logliks) + np.var(logliks) / 2 - exact.loglik) < 4 * np.std(logliks) / np.sqrt(12) < 0.4


def test_the_grid(case):
    y, exact = case
    assert_allclose(ssm.grid_filter(system(), y).loglik, exact.loglik, atol=1e-6)


def assert_forecast_is_exact(forecast, exact, draws):
    for step in range(AHEAD):
        weights = exact.smoothed[N + step]
        for i, law in enumerate(laws(exact.points, N + step)):
            mean = weights @ law.mean()
            sd = np.sqrt(weights @ (law.var() + (law.mean() - mean) ** 2))
            assert abs(forecast.values[step, i] - mean) < 4 * sd / np.sqrt(draws)
            assert_allclose(forecast.std[step, i], sd, rtol=4 / np.sqrt(draws))
    assert (forecast.quantile(0.9)[:, :2] % 1 == 0).all()


def test_a_fit_forecasts_with_exposures_and_trials(case):
    y, exact = case
    fit = ssm.Model(lambda params: system(N), {"unused": 0.0}).fit(y, fixed={"unused": 0.0}, seed=1)
    assert_forecast_is_exact(fit.forecast(AHEAD, exposure=EXPOSURE[N:], trials=TRIALS[N:]).obs, exact, 10_000)
    with pytest.raises(ssm.InputError, match="trials has shape"):
        fit.forecast(AHEAD, exposure=EXPOSURE[N:])
    assert [ax.get_legend().get_texts()[-1].get_text() for ax in fit.plot().axes][:2] == ["intensity", "probability"]


@pytest.mark.parametrize("late", [False, True])
def test_a_live_filter_and_its_checkpoint(case, late, tmp_path):
    """Exposures and trials are the family's own, or come with the data."""
    y, exact = case

    def known(rows):
        return {"exposure": EXPOSURE[rows], "trials": TRIALS[rows]} if late else {}

    live = system(10 if late else N + AHEAD).online(20_000, seed=1)
    live.update(y[:10])
    for t in range(10, N):
        live.update(y[t], **known(t))
        if t == 30:
            live.save(tmp_path / "live.ssm")
            live = ssm.load(tmp_path / "live.ssm")
    assert abs(live.loglik - exact.loglik) < 0.16  # Its standard deviation over seeds is 0.04.
    assert_forecast_is_exact(live.forecast(AHEAD, **known(np.s_[N:])).obs, exact, 5000)


def test_one_value_at_a_time_is_all_at_once(case):
    y = case[0][:, [0, 2]]
    pair = ssm.StateSpace(Z=[[1], [2]], d=[0.5, 10], T=0.8, Q=0.1, family=[ssm.Poisson(), ssm.Normal(1.5)])
    stepped, whole = pair.online(500, seed=1), pair.online(500, seed=1)
    for t in range(N):
        stepped.update(y[t], exposure=EXPOSURE[t])
    whole.update(y, exposure=EXPOSURE[:N])
    assert_allclose(stepped.loglik, whole.loglik, rtol=1e-12)


def test_simulation_has_each_family():
    drawn = ssm.StateSpace(Z=np.zeros((2, 1)), d=[1, 5], T=0, Q=1, family=[ssm.Poisson(), ssm.Normal(9)])
    y = drawn.simulate(20_000, seed=1).y
    assert (y[:, 0] % 1 == 0).all()
    assert_allclose([y.mean(axis=0), y.var(axis=0)], [[np.e, 5], [np.e, 9]], rtol=4 * np.sqrt(2.4 / 20_000))


@pytest.fixture(scope="module")
def roads():
    data = ssm.datasets.load("seatbelts")[:96]
    return pd.DataFrame({"vans": data["VanKilled"], "front": np.log(data["front"])})


def test_independent_series_have_their_separate_fits(roads, tmp_path):
    fit = ssm.Structural(ssm.Level(), family=[ssm.Poisson(), None]).fit(roads, seed=1)
    vans = ssm.Structural(ssm.Level(), family=ssm.Poisson()).fit(roads["vans"], seed=1)
    front = ssm.Structural(ssm.Level()).fit(roads["front"])
    assert abs(fit.loglik - vans.loglik - front.loglik) < 4 * np.hypot(fit.loglik_se, vans.loglik_se) + 1e-4
    theirs = {
        "var_level[vans]": vans.params["var_level"],
        "var_level[front]": front.params["var_level"],
        "variance[front]": front.params["var_irregular"],
    }
    assert fit.params == pytest.approx(theirs, rel=0.02)
    fit.save(tmp_path / "fit.ssm")
    forecast = fit.forecast(2).obs
    assert_allclose(forecast.std["front"], front.forecast(2).obs.std["front"], rtol=0.03)
    for other in (
        ssm.load(tmp_path / "fit.ssm"),
        ssm.load(FIXTURES / "v1_families_fit.ssm"),
        pickle.loads(pickle.dumps(fit)),
    ):
        assert repr(other.model) == "Structural(Level(), family=[Poisson(), Normal()])"
        assert_allclose(other.forecast(2).obs.mean, forecast.mean, rtol=0.01)


def test_correlated_levels_of_normal_series_are_the_exact_fit():
    y = np.log(ssm.datasets.load("seatbelts")[["drivers", "rear"]][:60])
    parts = ssm.Level(), ssm.Seasonal(12, stochastic=False)
    exact = ssm.Structural(*parts, correlated=["level"], rank=1).fit(y)
    fit = ssm.Structural(*parts, family=[ssm.Normal(), ssm.Normal()], correlated=True, rank=1).fit(y, seed=1, draws=32)
    assert_allclose(fit.loglik, exact.loglik, atol=1e-4)
    assert_allclose(fit.matrices["var_level"], exact.matrices["var_level"], rtol=0.02)


def test_a_normal_variance_that_goes_to_zero_is_at_its_bound():
    rng = np.random.default_rng(0)
    counts, walk = rng.poisson(5, 100), np.cumsum(np.convolve(rng.normal(size=101), [1, 0.5], "valid"))
    fit = ssm.Structural(ssm.Level(), family=[ssm.Poisson(), None]).fit(np.column_stack([counts, walk]), seed=1)
    apart = ssm.Structural(ssm.Level(), family=ssm.Poisson()).fit(counts, seed=1), ssm.Structural(ssm.Level()).fit(walk)
    assert fit.converged
    assert "variance[1]" in fit.at_bound
    assert fit.loglik == pytest.approx(apart[0].loglik + apart[1].loglik, abs=0.01)


def normal_density(y, signal, params):
    return -0.5 * (np.log(3 * np.pi) + (y - signal) ** 2 / 1.5)


def test_residuals_from_a_density_alone_are_those_from_draws(case):
    def residuals(second):
        pair = ssm.StateSpace(Z=[[2], [2]], d=10, T=0.8, Q=0.1, family=[ssm.Normal(1.5), second])
        model, y = ssm.Model(lambda params: pair, {"unused": 0.0}), case[0][:30, 2]
        return model.fit(np.c_[y, y[::-1]], fixed={"unused": 0.0}, seed=1).diagnostics().innovations

    # A normal score from 4,000 draws has an error of 0.06 where it is 2.5.
    assert_allclose(residuals(ssm.CustomFamily(normal_density)), residuals(ssm.Normal(1.5)), atol=0.25)


def poisson_density(y, signal, params):
    if y > 50:
        raise ValueError("too many")
    return y * signal - np.exp(signal)


def test_a_users_density_and_its_errors(case):
    y = case[0][:, [0, 2]].copy()

    def loglik(first):
        pair = ssm.StateSpace(Z=[[1], [2]], d=[0.5, 10], T=0.8, Q=0.1, family=[first, ssm.Normal(1.5)])
        return ssm.particle_filter(pair, y, 200, seed=1).loglik

    own = ssm.CustomFamily(poisson_density)
    assert_allclose(loglik(own) - np.nansum(special.gammaln(y[:, 0] + 1)), loglik(ssm.Poisson()))
    y[5, 0] = 60
    with pytest.raises(ValueError, match="too many"):
        loglik(own)


@pytest.mark.parametrize(
    ("family", "message"),
    [
        ([ssm.Poisson()], "family is a list of 1; expected 2"),
        ([ssm.Poisson(), "normal"], r"family\[1\] is 'normal'"),
        ([None, ssm.Poisson()], r"in the series front, y\[0\] is 6.76504; expected a whole number"),
        ([ssm.Poisson(), ssm.Volatility(rho=0.5)], r"family\[1\] has leverage"),
    ],
)
def test_bad_lists(roads, family, message):
    with pytest.raises(ssm.InputError, match=message):
        ssm.Structural(ssm.Level(), family=family).fit(roads)


def test_a_normal_series_needs_a_variance_and_noise(roads):
    with pytest.raises(ssm.InputError, match=r"no value for variance\[1\]"):
        ssm.StateSpace(Z=[[1], [1]], T=1, Q=1, family=[ssm.Poisson(), ssm.Normal()])
    with pytest.raises(ssm.InputError, match="variance is 0; expected a positive number"):
        ssm.Normal(0)
    with pytest.raises(ssm.InputError, match=r"y\[front\] is constant"):
        ssm.Structural(ssm.Level(), family=[ssm.Poisson(), None]).fit(roads.assign(front=2.0))
