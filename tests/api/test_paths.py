"""Joint draws of the future, and fitted values."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats

import ssm
from tests.oracles.dense import Dense, stack
from tests.oracles.series import NILE

AIR = ssm.datasets.load("airline")
AIRLINE = ssm.ARIMA((0, 1, 1), (0, 1, 1, 12))
RNG = np.random.default_rng(0)
PAIR = {
    "Z": np.array([[1.0, 0.5], [0.3, 1.0]]),
    "T": np.array([[1.0, 0.2], [0.0, 0.6]]),
    "Q": np.array([[0.5, 0.1], [0.1, 0.8]]),
    "H": np.array([[0.4, 0.1], [0.1, 0.3]]),
    "G": np.array([[0.2, 0.0], [0.1, -0.2]]),
    "R": np.eye(2),
    "d": np.array([1.0, -1.0]),
    "c": np.array([0.1, 0.3]),
    "a1": np.zeros(2),
    "P1": np.diag([0.0, 1.0]),
    "diffuse": np.array([True, False]),
}
BOTH = pd.DataFrame(RNG.normal(size=(20, 2)), pd.period_range("2020-01", periods=20, freq="M"), ["a", "b"])
BOTH.iloc[[4, 19], 0] = BOTH.iloc[9] = np.nan
COUNTS = 1.0 + RNG.poisson(np.exp(1.5 + 0.5 * np.sin(np.arange(40) * np.pi / 2)))


def held(system, y, **options):
    return ssm.Model(lambda params: system, {"unused": 0.0}).fit(y, fixed={"unused": 0.0}, **options)


def assert_normal(draws, mean, cov):
    """Each mean and covariance is within 4.5 of its standard errors."""
    sd = np.sqrt(np.diag(cov))
    assert np.abs((draws.mean(axis=0) - mean) / sd).max() < 4.5 / np.sqrt(len(draws))
    assert np.abs((np.cov(draws.T) - cov) / np.outer(sd, sd)).max() < 4.5 * np.sqrt(2 / len(draws))


def test_gaussian_paths_have_the_dense_joint_distribution():
    dense = Dense(24, **PAIR)
    mean, cov = dense.given(np.vstack([BOTH, np.full((4, 2), np.nan)])).of(stack(dense.obs[20:]))
    paths = held(ssm.StateSpace(**PAIR), BOTH).paths(4, draws=40_000)
    assert_normal(paths.obs.reshape(-1, 8), mean, cov)
    total, summing = paths.total(), np.tile(np.eye(2), 4)
    sd = np.sqrt(np.diag(summing @ cov @ summing.T))
    assert (total.quantile(0.95).to_numpy()[0] - summing @ mean) / sd == approx([1.645] * 2, abs=0.05)
    assert list(total.mean.columns) == ["a", "b"] and list(total.index) == [pd.Period("2021-12")]
    assert paths.to_frame()["b", 7].tolist() == paths.obs[7, :, 1].tolist()


def test_the_paths_of_a_transformed_fit_are_of_the_data():
    fit = AIRLINE.fit(AIR, transform="log")
    logs = AIRLINE.fit(np.log(AIR), fixed=fit.params)
    assert fit.paths(3).obs == approx(np.exp(logs.paths(3).obs))
    total = fit.paths(3).total()
    assert total.values.item() == approx(fit.forecast(3).obs.values.sum(), abs=0.04 * total.std.to_numpy().item())
    own = logs.fitted()
    assert fit.fitted().values == approx(np.exp(own.values + own.cov[:, 0] / 2), nan_ok=True)


def test_a_seed_fixes_the_paths_of_a_fit_a_loaded_fit_and_a_live_filter(tmp_path):
    fit = AIRLINE.fit(AIR[:-2], transform="log")
    fit.save(tmp_path / "fit.ssm")
    np.testing.assert_array_equal(ssm.load(tmp_path / "fit.ssm").paths(2, draws=9).obs, fit.paths(2, draws=9).obs)
    assert not np.isin(fit.paths(2, draws=9, seed=1).obs, fit.paths(2, draws=9).obs).any()
    live = fit.online()
    live.update(AIR[-2:])
    whole = AIRLINE.fit(AIR, transform="log", fixed=fit.params).paths(2)
    assert live.paths(2).index.equals(whole.index)
    assert live.paths(2).total().values == approx(whole.total().values, rel=0.002)


def test_a_posterior_s_total_is_student_s_t():
    """Under the prior 1 / variance, the sum of h more values of mean zero is sqrt(h mean(y^2)) times t with n."""
    y, prior = RNG.normal(size=8), stats.invgamma(1e-3, scale=1e-3)
    model = ssm.Model(
        lambda p: ssm.StateSpace(Z=1.0, T=0.0, Q=0.0, H=p["h"], a1=0.0, P1=0.0), [ssm.Parameter("h", 1.0, lower=0)]
    )
    paths = model.sample(y, priors={"h": prior}, draws=1000, chains=2, warmup=200, paths=500, seed=1).paths(4)
    assert paths.obs.shape == (10_000, 4, 1)
    covered = np.abs(paths.obs.sum(axis=1)) < np.sqrt(4 * np.mean(y**2)) * stats.t(8).ppf(0.95)
    assert covered.mean() == approx(0.9, abs=0.02)  # With the variance known, it would be 0.937.


def test_counts_with_an_exposure_share_their_uncertain_rate():
    """With a flat prior on its log the rate is gamma, and so a total is negative binomial."""
    system = ssm.StateSpace(Z=1.0, T=1.0, Q=0.0, diffuse=True, family=ssm.Poisson())
    total = held(system, COUNTS[:5], seed=1).paths(3, exposure=[2, 3, 5], draws=40_000).obs.sum(axis=(1, 2))
    truth, values = stats.nbinom(COUNTS[:5].sum(), 5 / 15), np.arange(150)
    assert np.abs((total[:, None] <= values).mean(axis=0) - truth.cdf(values)).max() < 0.01


def test_totals_by_period():
    paths = AIRLINE.fit(AIR).paths(6, draws=50)
    assert list(paths.total("Q").index.astype(str)) == ["1961Q1", "1961Q2"]
    assert paths.total("Q").values[1] == paths.total(3).values[1] == approx(paths.obs[:, 3:].sum(axis=1).mean())
    with pytest.warns(ssm.SSMWarning, match="only part of 1961"):
        paths.total("Y")
    for by, message in (4, "divides the 6"), ("quarter", "pandas period"), (0, "by is 0"):
        with pytest.raises(ssm.InputError, match=message):
            paths.total(by)
    with pytest.raises(ssm.InputError, match="no dates"):
        AIRLINE.fit(AIR.to_numpy()).paths(3, draws=5).total("Q")


def test_fitted_values_are_the_dense_conditional_means():
    dense, y = Dense(20, **PAIR), BOTH.to_numpy()
    fitted = held(ssm.StateSpace(**PAIR), BOTH).fitted()
    assert fitted.mean.index.equals(BOTH.index) and fitted.mean.iloc[0].isna().all()
    for t in range(1, 20):
        mean, cov = dense.given_first(y, t).of(dense.obs[t])
        assert fitted.values[t] == approx(mean) and fitted.cov[t] == approx(cov)


def test_fitted_values_are_those_of_statsmodels():
    peer = pytest.importorskip("statsmodels.tsa.statespace.sarimax")
    y = np.ravel(NILE) - 900.0
    fit = ssm.ARIMA((1, 0, 1), mean=False).fit(y)
    theirs = peer.SARIMAX(y, order=(1, 0, 1)).filter(list(fit.params.values())).fittedvalues
    assert fit.fitted().values[:, 0] == approx(theirs, abs=1e-4)


@pytest.mark.filterwarnings("ignore::ssm.SSMWarning")
def test_fitted_counts_are_the_forecasts_of_shorter_fits():
    parts, fixed = (ssm.Level(), ssm.Seasonal(4)), {"var_level": 0.01, "var_seasonal": 0.0}
    model = ssm.Structural(*parts, ssm.Intervention(30), family=ssm.Poisson())
    fitted = model.fit(COUNTS, fixed=fixed, seed=1).fitted()
    assert np.flatnonzero(np.isnan(fitted.values)).tolist() == [0, 1, 2, 3, 30]
    for t, each in (12, ssm.Structural(*parts, family=ssm.Poisson())), (36, model):
        truth = each.fit(COUNTS[:t], fixed=fixed, seed=1).forecast(1).obs
        assert fitted.values[t] == approx(truth.values[0], rel=0.03)


def test_fitted_values_by_the_grid_begin_once_the_state_is_known():
    system = ssm.StateSpace(Z=1.0, T=1.0, Q=0.0, diffuse=True, family=ssm.Poisson())
    fitted = held(system, COUNTS[:9], seed=1).fitted().values[:, 0]
    assert fitted == approx([np.nan, *(COUNTS[:8].cumsum() / np.arange(1, 9))], nan_ok=True, rel=1e-4)


def test_a_loaded_fit_says_that_it_has_no_data(tmp_path):
    AIRLINE.fit(AIR).save(tmp_path / "fit.ssm")
    with pytest.raises(ssm.InputError, match="needs the data"):
        ssm.load(tmp_path / "fit.ssm").fitted()
