"""AutoARIMA: its tests for differences, its search, awkward series, and its place among the other models."""

import json
import pickle
import re
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter
from statsmodels.tsa import stattools
from statsmodels.tsa.seasonal import STL

import ssm
from ssm._cli import main
from ssm._engines.unit_roots import kpss, seasonal_strength

AIRLINE = np.log(ssm.datasets.load("airline")["passengers"])
NOISE = np.random.default_rng(5).normal(size=400)


def orders(fit):
    return fit.model.order, fit.model.seasonal, fit.model.mean


def tried(fit):
    """(p, d, q, P, D, Q), whether there is a mean, the criterion and whether it was rejected, from the summary."""
    rows = re.findall(r"^  ([\d(),]+)( with \w+)? +(\S+)( +rejected)?", str(fit.summary()), re.MULTILINE)
    return [(tuple(map(int, re.findall(r"\d", a))), bool(b), float(c), bool(d)) for a, b, c, d in rows]


def test_kpss_agrees_with_statsmodels():
    with warnings.catch_warnings(action="ignore"):
        assert kpss(AIRLINE.to_numpy(), 4) == pytest.approx(stattools.kpss(AIRLINE, nlags=4)[0])


@pytest.mark.parametrize(("period", "trend", "low_pass"), [(12, 21, 13), (4, 7, 5)])
def test_the_seasonal_strength_agrees_with_statsmodels(period, trend, low_pass):
    y = AIRLINE.to_numpy()[:141]
    parts = STL(y, period, 11, trend, low_pass, seasonal_deg=0).fit(inner_iter=2)
    expected = 1 - parts.resid.var() / (parts.resid + parts.seasonal).var()
    assert seasonal_strength(y, period) == pytest.approx(expected, abs=1e-6)


def test_the_airline_data_gets_the_airline_model():
    fit = ssm.AutoARIMA(12).fit(AIRLINE)
    assert orders(fit) == ((0, 1, 1), (0, 1, 1, 12), False)
    assert fit.params == pytest.approx(ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)).fit(AIRLINE).params, rel=1e-4)


@pytest.mark.parametrize("criterion", ["aicc", "aic", "bic"])
@pytest.mark.parametrize("gaps", [0, 5, 150])
def test_the_choice_is_the_best_of_its_neighbours_by_the_filters_likelihood(criterion, gaps):
    y = 3 + lfilter([1], [1, -0.2, 0.5], NOISE) + 2 * NOISE[::-1]
    y[np.random.default_rng(0).choice(400, gaps, replace=False)] = np.nan
    fit = ssm.AutoARIMA(criterion=criterion).fit(y, NOISE[::-1])
    rows, n, k = tried(fit), 400 - gaps, len(fit.params)
    (p, d, q), mean, score, _ = next(row for row in rows if not row[3])
    assert orders(fit) == ((p, d, q), None, mean)
    assert (p >= 2, d, mean) == (True, 0, True)
    penalty = {"aic": 2 * k, "aicc": 2 * k + 2 * k * (k + 1) / (n - k - 1), "bic": k * np.log(n)}[criterion]
    assert score == pytest.approx(penalty - 2 * fit.system.loglik(y), abs=0.006)
    assert {((p + 1, d, q), mean), ((p, d, q + 1), mean), ((p, d, q), False)} <= {row[:2] for row in rows}


@pytest.mark.parametrize(
    ("y", "d", "mean"), [(NOISE, 0, False), ((NOISE + 0.5).cumsum(), 1, True), (NOISE.cumsum().cumsum(), 2, False)]
)
def test_the_differences_and_the_drift_are_found(y, d, mean):
    assert orders(ssm.AutoARIMA(4, criterion="bic").fit(y)) == ((0, d, 0), None, mean)


@pytest.mark.parametrize(("scale", "shift"), [(1e-60, 0), (-1e60, 0), (1, 1e7)])
def test_the_units_do_not_matter(scale, shift):
    fit, plain = ssm.AutoARIMA(12).fit(scale * AIRLINE + shift), ssm.AutoARIMA(12).fit(AIRLINE)
    assert orders(fit) == orders(plain)
    assert np.ravel(fit.forecast(3).obs.mean - shift) / scale == pytest.approx(plain.forecast(3).obs.values[:, 0])


def test_the_search_keeps_to_its_bounds():
    fit = ssm.AutoARIMA(12, d=0, D=1, max_order=(1, 0), max_seasonal=(0, 1), mean=True).fit(AIRLINE)
    assert {row[0] for row in tried(fit)} == {(p, 0, 0, 0, 1, Q) for p in (0, 1) for Q in (0, 1)}
    assert all(row[1] for row in tried(fit))


@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 6, 9, 13, 25, 26])
def test_a_short_series_is_forecast_near_its_values(n):
    with warnings.catch_warnings(action="ignore" if n == 1 else "error"):
        forecast = ssm.AutoARIMA(12).fit(100 + NOISE[:n]).forecast(3).obs
    assert forecast.values == pytest.approx(100, abs=4)
    assert np.isfinite(forecast.std).all()


@pytest.mark.parametrize(
    "y", [np.zeros(34), np.full(34, 0.7), np.full(6, 7.0), 5 + 0.1 * np.arange(34), np.resize([1.0, 5, 2, 3], 34)]
)
def test_a_series_without_noise_goes_on_as_it_was(y):
    with pytest.warns(ssm.SSMWarning, match="no noise"):
        fit = ssm.AutoARIMA(4).fit(y[:-4])
    assert fit.forecast(4).obs.values[:, 0] == pytest.approx(y[-4:])


def test_regressors_that_hold_the_mean_leave_none():
    quarters = np.eye(4)[np.arange(400) % 4]
    assert not ssm.AutoARIMA(4).fit(quarters @ [5, 6, 9, 7] + NOISE, quarters).model.mean
    fit = ssm.AutoARIMA(d=1).fit((NOISE + 1).cumsum(), np.arange(400.0))
    assert not fit.model.mean
    assert list(fit.params.values())[-2] == pytest.approx(1 + NOISE[1:].mean(), abs=0.01)


@pytest.mark.parametrize("terms", [ssm.Fourier(12, 6), ssm.CalendarEffects("month")])
def test_a_trend_makes_no_season_out_of_seasonal_regressors(terms):
    y = pd.Series(3 * np.arange(144) + np.resize(5 * NOISE[-12:], 144) + NOISE[:144], AIRLINE.index)
    assert (ssm.AutoARIMA(12).fit(y, terms).model.seasonal or (0, 0))[1] == 0


def test_a_season_that_was_forgotten_is_pointed_out():
    with pytest.warns(ssm.SSMWarning, match="expected the period 12, or 1 for none"):
        forgotten = ssm.AutoARIMA().fit(AIRLINE)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert orders(ssm.AutoARIMA(1).fit(AIRLINE)) == orders(forgotten)
        ssm.AutoARIMA().fit(AIRLINE, ssm.Fourier(12, 2))
        ssm.AutoARIMA().fit(pd.Series(NOISE[:144].cumsum(), AIRLINE.index))


def test_weekly_data_with_gaps():
    rng = np.random.default_rng(2)
    season = np.resize(3 * rng.normal(size=52), 260)
    y = season + lfilter([1], [1, -0.6], NOISE[:260])
    y[rng.choice(260, 15, replace=False)] = np.nan
    fit = ssm.AutoARIMA(52, max_order=(1, 1), max_seasonal=(0, 1)).fit(y)
    assert fit.model.seasonal[1] == 1
    assert np.corrcoef(fit.forecast(52).obs.values[:, 0], season[:52])[0, 1] > 0.8


def test_each_series_of_a_panel_has_its_own_model():
    panel = ssm.fit_panel(ssm.AutoARIMA(12), {"air": AIRLINE.to_numpy(), "noise": NOISE}, workers=1)
    assert [fit.model.order[1] for fit in panel.fits.values()] == [1, 0]
    assert tried(pickle.loads(pickle.dumps(panel.fits["air"]))) == tried(panel.fits["air"])
    assert repr(pickle.loads(pickle.dumps(ssm.AutoARIMA(12, d=0)))) == "AutoARIMA(period=12, d=0)"


def test_a_backtest_chooses_again_at_each_fit():
    result = ssm.backtest(ssm.AutoARIMA(12), AIRLINE, train=100, refit=22)
    for origin in 100, 122:
        expected = ssm.AutoARIMA(12).fit(AIRLINE[:origin]).forecast(1).obs
        assert result.forecast.values[origin - 100] == pytest.approx(expected.values[0])


def test_a_backtest_keeps_the_earlier_choice_where_a_window_gives_none():
    y = np.r_[NOISE[:40], np.ones(40)]
    with pytest.warns(ssm.SSMWarning, match="earlier ones were kept"):
        result = ssm.backtest(ssm.AutoARIMA(), y, train=30, refit=40, window=30)
    pd.testing.assert_series_equal(result.params.iloc[0], result.params.iloc[1], check_names=False)


def test_a_fit_is_saved_with_its_search_and_goes_on_live(tmp_path):
    fit = ssm.AutoARIMA(12).fit(AIRLINE)
    fit.save(tmp_path / "fit.ssm")
    for loaded in ssm.load(tmp_path / "fit.ssm"), ssm.load(Path(__file__).parents[1] / "fixtures/v1_auto_arima.ssm"):
        assert orders(loaded) == orders(fit)
        assert len(tried(loaded)) > 8
        assert loaded.online().forecast(5).obs.values == pytest.approx(fit.forecast(5).obs.values)


def test_a_posterior_is_that_of_the_chosen_model():
    posterior = ssm.AutoARIMA(12).sample(AIRLINE, draws=500, chains=2, seed=1)
    assert posterior.model.seasonal == (0, 1, 1, 12)
    assert np.mean(posterior.draws["ma_1"]) == pytest.approx(-0.4, abs=0.05)


def test_the_command_forecasts(tmp_path):
    flags = "--model auto-arima --period 12 --transform log --differences 1 --max-order 2,2 --steps 2 --output"
    main(["forecast", str(ssm.datasets.path("airline")), *flags.split(), str(tmp_path / "out.json")])
    assert json.loads((tmp_path / "out.json").read_text())["model"] == "ARIMA(order=(0, 1, 1), seasonal=(0, 1, 1, 12))"


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.AutoARIMA(52.18), "period is 52.18"),
        (lambda: ssm.AutoARIMA(D=1), "period is 1"),
        (lambda: ssm.AutoARIMA(max_order=3), r"expected \(p, q\)"),
        (lambda: ssm.AutoARIMA(criterion="mse"), "criterion"),
        (lambda: ssm.AutoARIMA().fit(NOISE, fixed={"ar_1": 0.5}), "fixed was given"),
        (lambda: ssm.AutoARIMA().system({}), "has chosen"),
        (lambda: ssm.AutoARIMA().fit(NOISE.reshape(-1, 2)), "fit_panel"),
        (lambda: ssm.AutoARIMA().fit(np.full(9, np.nan)), "observed value"),
        (lambda: ssm.AutoARIMA(12, D=1).fit(NOISE[:12]), "fewer differences"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ssm.InputError, match=message):
        call()


def test_the_choice_is_made_after_a_transform():
    logged, estimated = (ssm.AutoARIMA(12).fit(np.exp(AIRLINE), transform=each) for each in ("log", "box-cox"))
    assert tried(logged) == tried(ssm.AutoARIMA(12).fit(AIRLINE))
    assert tried(estimated) != tried(logged)
    assert estimated.forecast(3).obs.values == pytest.approx(logged.forecast(3).obs.values, rel=0.03)


def test_a_smooth_curve_is_not_given_roots_that_the_filter_cannot_follow():
    y = 1.3 ** np.arange(51)
    assert ssm.AutoARIMA().fit(y[:-1]).forecast(1).obs.values.item() == pytest.approx(y[-1], rel=0.1)
