"""A log or Box-Cox transform in the fit, against closed forms, dense densities and scipy."""

import json
import math
import pickle
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import ssm
from ssm._cli import main
from ssm._core.boxcox import BoxCox

FIXTURES = Path(__file__).parents[1] / "fixtures"
AIRLINE, LEVEL = ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)), ssm.Structural(ssm.Level())


@pytest.fixture(scope="module")
def y():
    return ssm.datasets.load("airline").iloc[:, 0].astype(float)


@pytest.fixture(scope="module")
def logs(y):
    return AIRLINE.fit(y, transform="log")


def test_a_log_fit_has_lognormal_forecasts(y, logs):
    plain = AIRLINE.fit(np.log(y))
    assert logs.params == pytest.approx(plain.params)
    assert (logs.transform, plain.transform) == (0, None)
    assert logs.loglik == pytest.approx(plain.loglik - np.log(y[13:]).sum())
    assert logs.filter().loglik == pytest.approx(logs.loglik) == logs.smooth().loglik
    z, ahead = plain.forecast(24).obs, logs.forecast(24).obs
    law = stats.lognorm(z.std, scale=np.exp(z.values))
    assert_allclose([ahead.mean, ahead.std, ahead.quantile(0.9)], [law.mean(), law.std(), law.ppf(0.9)])
    assert ahead.index.equals(z.index)
    assert_allclose(AIRLINE.fit(y, transform=0, point="median").forecast(24).obs.mean, law.median())
    assert_allclose(pickle.loads(pickle.dumps(logs)).forecast(24).obs.mean, ahead.mean)


def test_the_likelihood_is_the_density_of_the_data_given_the_first_value(y):
    values = y.to_numpy()[:30].copy()
    values[[0, 7]] = np.nan
    fit = LEVEL.fit(values, transform=0.4, fixed={"var_irregular": 0.3, "var_level": 0.2})
    times = np.flatnonzero(~np.isnan(values))
    z, since = special.boxcox(values[times], 0.4), times[1:] - times[0]
    cov = 0.2 * np.minimum.outer(since, since) + 0.3 * (1 + np.eye(len(since)))
    density = stats.multivariate_normal(cov=cov).logpdf(z[1:] - z[0]) - 0.6 * np.log(values[times[1:]]).sum()
    assert fit.loglik == pytest.approx(density - math.log(2 * math.pi) / 2)


def test_lambda_of_a_sample_is_that_of_scipy():
    sample = np.random.default_rng(0).gamma(3, size=200)
    fit = ssm.ARIMA(mean=True).fit(sample, transform="box-cox")
    assert fit.transform == pytest.approx(stats.boxcox(sample)[1], abs=1e-3)
    assert fit.aic == pytest.approx(6 - 2 * fit.loglik)
    assert "Lambda was estimated, with standard error" in fit.summary()


@pytest.mark.parametrize("transform", ["box-cox", -1, 1])
def test_units_change_only_what_they_should(y, transform):
    one, other = (AIRLINE.fit(unit * y, transform=transform, point="median") for unit in (1, 1e12))
    assert other.transform == pytest.approx(one.transform, abs=1e-3)
    assert other.loglik == pytest.approx(one.loglik - 131 * math.log(1e12), abs=1e-4)
    assert_allclose(other.forecast(6).obs.mean, 1e12 * one.forecast(6).obs.mean, rtol=1e-4)
    if transform == 1:
        assert one.aic == pytest.approx(AIRLINE.fit(y).aic)


@pytest.mark.parametrize(("power", "mean", "sd"), [(0.5, 3, 1), (0.5, -1, 1), (1, 0, 1), (-0.2, 1, 0.2), (1e-9, 1, 1)])
def test_moments_are_those_of_integration(power, mean, sd):
    def value(x):
        return np.nan_to_num(special.inv_boxcox(mean + sd * x, power))

    centre, cov = BoxCox(power).moments(np.full((1, 2), mean), sd**2 * np.array([[[1, 0.6], [0.6, 1]]]))
    first, second = (integrate.quad(lambda x, k=k: value(x) ** k * stats.norm.pdf(x), -10, 10)[0] for k in (1, 2))
    x = np.linspace(-9, 9, 901)
    weights = np.outer(*2 * [stats.norm.pdf(x) * 0.02])
    product = (value(x)[:, None] * value(0.6 * x[:, None] + 0.8 * x) * weights).sum()
    assert_allclose([centre[0, 0], cov[0, 0, 0]], [first, second - first**2], rtol=1e-6)
    assert cov[0, 0, 1] == pytest.approx(product - first**2, rel=1e-3)


def test_a_mean_that_does_not_exist_is_not_made_up(y):
    with pytest.warns(ssm.SSMWarning, match="no mean; expected point='median'"):
        assert np.isinf(LEVEL.fit(y, transform=-1).forecast(50).obs.values[-1])
    assert np.isfinite(LEVEL.fit(y, transform=-1, point="median").forecast(50).obs.values).all()


def test_several_series_have_the_lognormal_covariance():
    data = np.exp(np.random.default_rng(1).normal(size=(80, 2)) @ [[0.3, 0.2], [0, 0.2]])
    fit, plain = ssm.VARMA((1, 0)).fit(data, transform="log"), ssm.VARMA((1, 0)).fit(np.log(data))
    z = plain.forecast(1).obs
    mean = np.exp(z.values[0] + z.cov[0].diagonal() / 2)
    assert_allclose(fit.forecast(1).obs.cov[0], np.outer(mean, mean) * np.expm1(z.cov[0]), rtol=1e-6)
    assert fit.loglik == pytest.approx(plain.loglik - np.log(data).sum())


@pytest.mark.parametrize("size", [1, 44])
@pytest.mark.parametrize("late_event", [False, True])
def test_updates_arrive_in_the_units_of_the_data(y, size, late_event, tmp_path):
    model = ssm.Structural(ssm.Level(), *[ssm.Intervention(y.index[120])] * late_event)
    options = {"transform": 0.3, "fixed": {"var_irregular": 0.1, "var_level": 0.3}}
    head = y.where(np.arange(144) < 100) if late_event else y[:100]
    if late_event:  # Its diffuse step is among the updates.
        model, x = ssm.Structural(ssm.Level(), ssm.Regression()), (np.arange(145) >= 120) * 1.0
        with pytest.warns(ssm.SSMWarning, match="says nothing"):
            live = model.fit(head[:100], x[:100], **options).online()
    else:
        live, x = model.fit(head, **options).online(), None

    def exog(start, stop):
        return None if x is None else x[start:stop]

    for t in range(100, 144, size):
        live.update(y[t : t + size], exog(t, t + size))
    live.save(tmp_path / "live.ssm")
    whole = model.fit(y, exog(0, 144), **options)
    for each in live, ssm.load(tmp_path / "live.ssm"):
        assert each.loglik == pytest.approx(whole.loglik)
        assert_allclose(each.forecast(1, exog(144, 145)).obs.mean, whole.forecast(1, exog(144, 145)).obs.mean)
        with pytest.raises(ssm.InputError, match="chunk is 0 at row 0, which has no logarithm"):
            each.update(0.0, exog(144, 145))


def test_a_saved_fit_keeps_its_transform(y, logs):
    saved = ssm.load(FIXTURES / "v1_transformed_fit.ssm")
    assert saved.transform == 0
    assert_allclose(saved.forecast(5).obs.interval(), logs.forecast(5).obs.interval(), rtol=1e-5)
    assert_allclose(saved.profile("ma_1", y=y).interval(), logs.profile("ma_1").interval(), rtol=1e-3)


def test_backtests_and_panels_are_on_the_scale_of_the_data(y):
    test, plain = ssm.backtest(AIRLINE, y, train=120, transform="log"), ssm.backtest(AIRLINE, np.log(y), train=120)
    assert_allclose(test.forecast.mean, np.exp(plain.forecast.mean + plain.forecast.std**2 / 2))
    assert_allclose(test.errors.iloc[:, 0], y[120:] - test.forecast.values[:, 0])
    assert_allclose(test.pit, plain.pit)
    with pytest.warns(ssm.SSMWarning, match="no logarithm"):
        panel = ssm.fit_panel(AIRLINE, {"a": y, "b": y - 200}, transform="log", workers=1)
    assert 400 < panel.forecast(1)["a"].obs.values[0, 0] < 500


def test_risk_is_that_of_the_lognormal(y, logs):
    z, risk = AIRLINE.fit(np.log(y)).forecast(3).obs, logs.risk(3, level=0.95)
    law, sd = stats.lognorm(z.std, scale=np.exp(z.values)), z.std.to_numpy()
    shortfall = -law.mean() * stats.norm.cdf(stats.norm.ppf(0.05) - sd) / 0.05
    assert_allclose(
        [risk.volatility, risk.value_at_risk, risk.expected_shortfall], [law.std(), -law.ppf(0.05), shortfall]
    )
    total = logs.risk(3, level=0.95, cumulative=True, draws=4000)
    assert abs(total.value_at_risk.iloc[0, 0] - risk.value_at_risk.iloc[0, 0]) < 4 * total.value_at_risk_se.iloc[0, 0]
    assert 0.9 < -total.value_at_risk.iloc[2, 0] / law.mean().sum() < 1


def test_the_plot_shows_the_data(y, logs):
    assert logs.plot().axes[0].get_ylim()[1] > y.max()


def test_what_cannot_be_done_is_refused(y, logs):
    for call, message in [
        (lambda: LEVEL.fit(y - 104, transform="log"), "y is 0 at 1949-11.*no logarithm"),
        (lambda: LEVEL.fit(pd.DataFrame({"a": y, "b": -y}), transform=0.5), r"y\['b'\] is -112"),
        (lambda: LEVEL.fit(y, transform="sqrt"), "expected 'log', a lambda"),
        (lambda: LEVEL.fit(y, point="median"), "no transform"),
        (lambda: ssm.Structural(ssm.Level(), family=ssm.StudentT()).fit(y, transform=0), "linear Gaussian"),
        (lambda: logs.news(y), "do not add up"),
        (lambda: logs.online(100), "transform"),
    ]:
        with pytest.raises(ssm.InputError, match=message):
            call()


def test_the_command(y, logs, tmp_path, capsys):
    y.to_csv(tmp_path / "y.csv")
    orders = "--order", "0,1,1", "--seasonal-order", "0,1,1,12"
    main(["forecast", str(tmp_path / "y.csv"), "--model", "arima", *orders, "--box-cox", "log", "--format", "json"])
    record = json.loads(capsys.readouterr().out)
    assert record["box_cox"] == 0
    assert_allclose([row[y.name] for row in record["table"]], logs.forecast(12).obs.values[:, 0])


@pytest.mark.parametrize("transform", ["log", "box-cox"])
def test_orders_are_chosen_after_the_transform(y, transform):
    model, terms = ssm.AutoARIMA(), ssm.Fourier(12, 5)
    fit = model.fit(y, terms, transform=transform)
    assert repr(fit.model) == repr(model.fit(special.boxcox(y, fit.transform), terms).model)
    assert_allclose(fit.forecast(12).obs.values[:, 0], 1.1 * y[-12:], rtol=0.15)


def test_paths_that_a_negative_lambda_makes_infinite_are_refused(y):
    fit = AIRLINE.fit(y, transform=-1)
    with pytest.raises(ssm.NumericalError, match="lambda = -1"):
        fit.paths(24)
    assert np.isfinite(fit.paths(2).obs).all()
