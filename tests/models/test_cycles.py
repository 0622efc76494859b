import re

import numpy as np
import pytest
from pytest import approx
from statsmodels.tsa.statespace.structural import UnobservedComponents
from statsmodels.tsa.stattools import acovf

import ssm
from tests.oracles.series import GDP


def test_beveridge_nelson_of_an_autoregression_is_a_multiple_of_growth():
    params, growth = {"ar_1": 0.4, "mean": 0.8, "variance": 1}, GDP.diff().dropna()
    truth = -0.4 / 0.6 * (growth - 0.8).to_numpy()
    of_levels = ssm.beveridge_nelson(ssm.ARIMA((1, 1, 0), mean=True).fit(GDP, fixed=params))
    of_changes = ssm.beveridge_nelson(ssm.ARIMA((1, 0, 0), mean=True).fit(growth, fixed=params), GDP)
    for result in of_levels, of_changes:
        assert result.cycle[growth.index].to_numpy() == approx(truth, abs=1e-9)
        assert result.trend[growth.index].to_numpy() == approx(GDP.to_numpy()[1:] - truth)


def test_the_filtered_cycle_with_correlated_shocks_is_beveridge_nelsons():
    correlated, arima = ssm.Clark(correlated=True).fit(GDP), ssm.ARIMA((2, 1, 2), mean=True).fit(GDP)
    assert correlated.loglik == approx(arima.loglik, abs=1e-5)
    decomposition = ssm.beveridge_nelson(arima)
    assert correlated.components("filtered")["cycle"].mean["cycle"].tolist() == approx(decomposition.cycle, abs=1e-3)
    assert decomposition.trend.iloc[-1] == approx(arima.forecast(200).obs.mean.iloc[-1, 0] - 200 * arima.params["mean"])


def test_clark_equals_statsmodels():
    params = {"var_level": 0.4, "var_cycle": 0.3, "ar_1": 1.5, "ar_2": -0.6}
    fit = ssm.Clark().fit(GDP, fixed=params | {"drift": 0.8})
    peer = UnobservedComponents(
        GDP.to_numpy() - 0.8 * np.arange(206), "rwalk", autoregressive=2, use_exact_diffuse=True
    )
    truth = peer.smooth(list(params.values()))
    assert fit.loglik == approx(truth.llf)
    assert fit.components()["cycle"].mean["cycle"].to_numpy() == approx(truth.autoregressive["smoothed"], abs=1e-6)


def test_harveys_trend_and_cycle_are_recovered_from_several_starts():
    model = ssm.Structural(ssm.Trend(smooth=True), ssm.Cycle())
    truth = {"var_irregular": 0.5, "var_slope": 1e-3, "var_cycle": 0.4, "cycle_period": 20, "cycle_damping": 0.93}
    fit = model.fit(model.system(truth).simulate(300, seed=1).y)
    assert all(abs(fit.params[name] - value) < 3 * fit.stderr[name] < 3 * value for name, value in truth.items())
    assert re.search(r"\d\d of \d\d starts reached this maximum", str(fit.summary()))


def test_a_deterministic_cycle_is_a_damped_cosine():
    t = np.arange(50)
    path, angle = ssm.simulate_cycle(50, 12.5, amplitude=2, phase=0.7, damping=0.9), 2 * np.pi * t / 12.5 - 0.7
    assert path == approx(2 * 0.9 ** t[:, None] * np.c_[np.cos(angle), -np.sin(angle)], abs=1e-12)


def test_a_stochastic_cycle_has_the_textbook_autocovariances():
    path, lags = ssm.simulate_cycle(200_000, 10, damping=0.8, variance=0.36, seed=0), np.arange(12)
    assert acovf(path[:, 0], nlag=11) == approx(0.8**lags * np.cos(2 * np.pi * lags / 10), abs=0.02)
    assert np.array_equal(path[:9], ssm.simulate_cycle(9, 10, damping=0.8, variance=0.36, seed=0))


def test_two_periods_split_the_time_between_rising_and_falling():
    cycle = ssm.simulate_cycle(40_000, 600, falling_period=200)[:, 0]
    assert np.mean(np.diff(cycle) > 0) == approx(0.75, abs=0.01)


def test_steepness_adds_to_the_frequency():
    path = ssm.simulate_cycle(100, 20, steepness=0.15)
    z = path[:, 0] + 1j * path[:, 1]
    assert np.angle(z[:-1] / z[1:]) == approx(2 * np.pi / 20 + 0.15 * path[:-1, 1]) and np.abs(z) == approx(1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.simulate_cycle(10, 0), "period is 0"),
        (lambda: ssm.simulate_cycle(10, 5, damping=2), "damping is 2"),
        (lambda: ssm.beveridge_nelson(ssm.ARIMA((0, 2, 0)).fit(GDP)), "d = 0 or 1"),
        (lambda: ssm.beveridge_nelson(ssm.ARIMA().fit(GDP), GDP), "206 values; expected 207"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ssm.InputError, match=message):
        call()
