import dataclasses

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from statsmodels.regression.recursive_ls import RecursiveLS
from statsmodels.stats.diagnostic import acorr_ljungbox
from statsmodels.tsa.statespace.structural import UnobservedComponents

import ssm
from tests.oracles.dense import Dense
from tests.oracles.series import AIRLINE, GDP, MSFT, NILE, NILE_ESTIMATES
from tests.oracles.systems import random_data, random_system

LEVEL = ssm.Structural(ssm.Level())
NOISE = ssm.StateSpace(Z=0, T=0, Q=0, H=1)


def test_the_nile_equals_statsmodels():
    report = ssm.diagnose(LEVEL.system(NILE_ESTIMATES), NILE)
    peer = UnobservedComponents(NILE.to_numpy(), "llevel", use_exact_diffuse=True).smooth([15099, 1469.1])
    e = peer.standardized_forecasts_error[0, 1:]
    assert report.innovations["flow"].loc[1872:].to_numpy() == approx(e)
    assert report.normality == approx(tuple(stats.jarque_bera(e)))
    assert report.heteroskedasticity == approx(peer.test_heteroskedasticity("breakvar")[0])
    assert report.ljung_box == approx(acorr_ljungbox(e, [9]).iloc[0].tolist())
    noise = peer.smoothed_measurement_disturbance[0] / np.sqrt(15099 - peer.smoothed_measurement_disturbance_cov[0, 0])
    shock = peer.smoothed_state_disturbance[0, :-1] / np.sqrt(1469.1 - peer.smoothed_state_disturbance_cov[0, 0, :-1])
    assert report.obs_residuals["flow"].to_numpy() == approx(noise)
    assert report.state_residuals["level"].to_numpy() == approx([*shock, np.nan], nan_ok=True)


def test_the_nile_has_the_published_outlier_and_break():
    """Durbin and Koopman (2012), section 2.12."""
    report = LEVEL.fit(NILE).diagnostics()
    assert [flag[:2] for flag in report.outliers + report.breaks] == [(1913, "flow"), (1898, "level")]
    assert [report.normality[0], report.heteroskedasticity[0], report.ljung_box[0]] == approx(
        [0.05, 0.61, 8.84], abs=0.005
    )
    assert "1913 (flow, -3.04)" in str(report) and "CUSUM stays in its 95% band" in str(report)
    with pytest.raises(dataclasses.FrozenInstanceError):
        report.lags = 3


def test_flags_come_largest_first_and_a_break_only_once():
    y = np.zeros(60)
    y[10], y[20], y[40:] = 6, -9, 12
    report = ssm.diagnose(ssm.StateSpace(Z=1, T=1, Q=0.5, H=1), y, threshold=4)
    assert [flag.time for flag in report.outliers[:2]] == [20, 10]
    assert report.state_residuals[38, 0] > 4 and [flag.time for flag in report.breaks if flag.time > 30] == [39]


def test_exactly_the_diffuse_and_missing_steps_have_no_innovation():
    report = ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)).fit(AIRLINE.mask(np.arange(144) == 50)).diagnostics()
    for path in report.innovations, report.cusum, report.cusum_band:
        assert path.index.equals(AIRLINE.index)
        assert np.flatnonzero(path.isna()).tolist() == [*range(13), 50]


def test_a_late_diffuse_step_and_what_an_intervention_absorbs_are_nan():
    model = ssm.Structural(ssm.Level(), ssm.Intervention(1899), ssm.Intervention(1913, "pulse"))
    report = model.fit(NILE, fixed=NILE_ESTIMATES).diagnostics()
    absent = [NILE.index[path.iloc[:, 0].isna()].tolist() for path in (report.innovations, report.obs_residuals)]
    assert absent == [[1871, 1899, 1913], [1913]]
    assert NILE.index[report.state_residuals["level"].isna()].tolist() == [1898, 1970]


def test_a_shock_of_variance_zero_still_shows_a_break():
    report = LEVEL.fit(NILE, fixed={"var_irregular": 2e4, "var_level": 0}).diagnostics()
    t = (NILE.loc[1899:].mean() - NILE.loc[:1898].mean()) / np.sqrt(2e4 * (1 / 28 + 1 / 72))
    assert report.breaks[0] == (1898, "level", approx(t))


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("noise", "correlated"), [("diagonal", False), ("full", False), ("full", True)])
def test_auxiliary_residuals_are_the_t_statistics_of_pulses(noise, correlated, seed):
    rng, n = np.random.default_rng(seed), 16
    arrays = random_system(rng, n, 2, 3, 2, varying=0.5, noise=noise, diffuse=0.5, correlated=correlated)
    dense, y = random_data(rng, n, arrays, missing=0.1)
    posterior, report = dense.given(y), ssm.diagnose(ssm.StateSpace(**arrays), y)
    pulses = posterior.data.proper[:, 3:]  # What each disturbance adds to the data.
    variance = np.sum(pulses * (posterior.weight @ pulses), axis=0)
    truth = pulses.T @ posterior.weight @ posterior.gap / np.sqrt(np.where(variance > 1e-10, variance, np.nan))
    assert np.hstack([report.obs_residuals, report.state_residuals]).ravel() == approx(truth, abs=1e-6, nan_ok=True)


def test_several_series_are_whitened_from_left_to_right_and_tested_apart():
    rng, n = np.random.default_rng(0), 20
    arrays = random_system(rng, n, 2, 2, 2, varying=0, noise="full", diffuse=0)
    y = random_data(rng, n, arrays, missing=0.1)[1]
    posterior, seen = Dense(n, **arrays).given(y), ~np.isnan(y)
    report = ssm.diagnose(ssm.StateSpace(**arrays), pd.DataFrame(y, columns=["a", "b"]))
    e = report.innovations.to_numpy()
    assert e[seen] == approx(np.linalg.solve(np.linalg.cholesky(np.linalg.inv(posterior.weight)), posterior.gap))
    assert report.normality.pvalue == approx([stats.jarque_bera(e[seen[:, i], i]).pvalue for i in range(2)])
    assert f"b: {seen[:, 1].sum()} standardised innovations" in str(report)


@pytest.mark.parametrize(("model", "lost"), [(ssm.ARIMA((2, 1, 0), mean=True), 2), (ssm.ARIMA((0, 1, 0)), 0)])
def test_ljung_box_loses_a_degree_of_freedom_for_each_coefficient(model, lost):
    report = model.fit(GDP).diagnostics(lags=12)
    assert report.ljung_box == approx(acorr_ljungbox(report.innovations.dropna(), [12], model_df=lost).iloc[0].tolist())


def test_ljung_box_keeps_its_size_with_gaps():
    rng = np.random.default_rng(0)
    samples = np.where(rng.random((400, 200)) < 0.3, np.nan, rng.normal(size=(400, 200)))
    assert stats.kstest([ssm.diagnose(NOISE, y).ljung_box.pvalue for y in samples], "uniform").pvalue > 0.01


@pytest.mark.parametrize(("level", "height"), [(0.9, 0.850), (0.95, 0.948), (0.99, 1.143)])
def test_cusum_equals_statsmodels_in_the_published_band(level, height):
    report = ssm.CAPM(time_varying=False).fit(MSFT["MSFT"], MSFT["SP500"]).diagnostics(level=level)
    peer = RecursiveLS(MSFT["MSFT"].to_numpy(), np.c_[np.ones(131), MSFT["SP500"]]).fit()
    assert report.cusum["MSFT"].to_numpy()[2:] == approx(peer.cusum)
    assert report.cusum_band["MSFT"].to_numpy()[2:] == approx(
        height * (129 + 2 * np.arange(1, 130)) / 129**0.5, rel=1e-3
    )


def test_cusum_notices_a_shift():
    assert "CUSUM leaves its 95% band at 19" in str(ssm.Structural(ssm.Level(stochastic=False)).fit(NILE).diagnostics())


def test_a_quasi_likelihood_fit_is_checked_on_the_log_squares():
    returns, params = MSFT["MSFT"], {"mu": -4, "phi": 0, "sigma_eta": 1}
    report = ssm.StochasticVolatility().fit(returns, method="qml", fixed=params).diagnostics()
    truth = (np.log(returns**2) + 4 + 1.2703628455) / np.sqrt(1 + np.pi**2 / 2)
    assert report.innovations["MSFT"].to_numpy() == approx(truth.to_numpy())


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.diagnose(LEVEL, NILE), "is a Structural; expected a Fit"),
        (lambda: ssm.diagnose(NOISE), "y is missing"),
        (lambda: ssm.diagnose(LEVEL.fit(NILE), NILE), "has its own"),
        (lambda: ssm.diagnose(NOISE, [1, 2, 3]), "3 innovations"),
        (lambda: ssm.diagnose(NOISE, np.ones(9)), "all equal"),
        (lambda: ssm.diagnose(NOISE, NILE, lags=100), "fewer than the 100"),
        (lambda: LEVEL.fit(NILE).diagnostics(lags=1), "more than the 1 degrees"),
        (lambda: ssm.diagnose(NOISE, NILE, level=95), "level is 95"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ssm.InputError, match=message):
        call()
