import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssm
from tests.oracles.series import MATURITIES, MSFT, NILE, YIELDS

WALK = ssm.ARIMA((0, 1, 0))


def test_a_random_walk_forecasts_the_last_value():
    y = NILE.mask(NILE.index == 1960)
    result, errors = ssm.backtest(WALK, y, train=80), (y - y.ffill().shift()).loc[1951:]
    assert result.errors["flow"].to_dict() == approx(errors.to_dict(), nan_ok=True)
    assert (result.bias, result.mae, result.rmse) == approx(
        (errors.mean(), errors.abs().mean(), (errors**2).mean() ** 0.5)
    )
    variance = np.mean(np.diff(NILE.loc[:1950]) ** 2)
    assert result.forecast.std["flow"].loc[[1960, 1961]].tolist() == approx(np.sqrt([variance, 2 * variance]), rel=1e-4)


@pytest.mark.parametrize(("refit", "window"), [(None, None), (1, None), (7, None), (7, 40), (1, 40)])
def test_refitted_regressions_equal_least_squares(refit, window):
    y, X = MSFT["MSFT"].to_numpy(), np.c_[np.ones(131), MSFT["SP500"]]
    result = ssm.backtest(ssm.ARIMA(mean=True), y, X[:, 1], train=115, refit=refit, window=window)
    origins = range(115, 131, refit or 99)
    assert result.params.index.tolist() == list(origins)
    for t in range(115, 131):
        origin = max(each for each in origins if each <= t)
        used = slice(origin - (window or origin), origin)
        assert result.forecast.mean[t - 115, 0] == approx(X[t] @ np.linalg.lstsq(X[used], y[used])[0], abs=1e-5)


def test_coefficients_in_the_state_keep_learning_and_a_window_keeps_positions():
    y, model = NILE.to_numpy(), ssm.Structural(ssm.Level(stochastic=False), ssm.Intervention(28))
    result = ssm.backtest(model, y, train=60, window=40)
    assert result.forecast.mean[:, 0] == approx([y[28:t].mean() for t in range(60, 100)])


@pytest.mark.parametrize(
    ("model", "y", "options"),
    [
        (
            ssm.CoxIngersollRoss(MATURITIES[::3]),
            YIELDS[["m3", "m60"]][:40],
            {"fixed": {"kappa": 0.2, "theta": 0.06, "sigma": 0.07, "lambda": 0, "var_noise_1": 0, "var_noise_2": 1e-4}},
        ),
        (ssm.StochasticVolatility(), MSFT[["MSFT"]][:40], {"method": "qml", "fixed": {"phi": 0.9, "sigma_eta": 0.3}}),
    ],
)
def test_each_forecast_is_that_of_a_fit_that_ends_before_it(model, y, options):
    result = ssm.backtest(model, y, train=36, **options)
    fixed = model.fit(y[:36], **options).params
    for t in range(36, 40):
        truth = model.fit(y[:t], **options | {"fixed": fixed}).forecast(1).obs
        assert result.forecast.mean.loc[y.index[t]].tolist() == approx(truth.mean.iloc[0].tolist())
        assert result.forecast.cov[t - 36] == approx(truth.cov[0])
    assert np.size(result.rmse) == y.shape[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [({"train": 100}, "train is 100"), ({"train": 0.8}, "whole number"), ({"train": 50, "refit": 0}, "refit is 0")],
)
def test_bad_input(options, message):
    with pytest.raises(ssm.InputError, match=message):
        ssm.backtest(WALK, NILE, **options)


def test_intervals_are_the_forecasts_own():
    y, model = np.random.default_rng(0).poisson(1.5, 103), ssm.Structural(ssm.Level(), family=ssm.Poisson())
    lower, upper = ssm.backtest(model, y, train=100, refit=1, seed=1).forecast.interval(0.99)
    expected = [np.ravel(model.fit(y[:t], seed=1).forecast(1).obs.interval(0.99)) for t in (100, 101, 102)]
    np.testing.assert_array_equal(np.c_[lower, upper], expected)
    assert (lower == 0).all()


@pytest.mark.filterwarnings("ignore::ssm.SSMWarning")
@pytest.mark.parametrize("labels", [None, pd.period_range("2020-01", periods=60, freq="M")])
@pytest.mark.parametrize("as_regressor", [False, True])
def test_an_event_that_early_windows_lack(as_regressor, labels):
    rng, step = np.random.default_rng(0), (np.arange(60) >= 47) * 1.0
    y = rng.normal(size=60).cumsum() + 10 * step + rng.normal(size=60)
    event = ssm.Regression() if as_regressor else ssm.Intervention(47 if labels is None else labels[47])
    data = y if labels is None else pd.Series(y, labels), step if as_regressor else None
    with pytest.warns(ssm.SSMWarning, match="the scores leave out 1 forecast that no earlier data determines"):
        result = ssm.backtest(ssm.Structural(ssm.Level(), event), *data, train=30, refit=5)
    plain = ssm.backtest(ssm.Structural(ssm.Level()), y[:47], train=30, refit=5)
    np.testing.assert_allclose(result.forecast.values[:17], plain.forecast.mean, atol=1e-3)
    assert np.isinf(result.forecast.cov[:, 0, 0]).nonzero()[0].tolist() == [17]
    assert result.rmse == pytest.approx(np.sqrt(np.mean(np.delete(y[30:] - result.forecast.values[:, 0], 17) ** 2)))


@pytest.mark.parametrize("zeros", [slice(30, 55), slice(0, 25)])
def test_a_window_of_zeros_does_not_end_the_backtest(zeros):
    y = np.random.default_rng(0).poisson(2, 75).astype(float)
    y[zeros] = 0
    with pytest.warns(ssm.SSMWarning, match="follows the model exactly") as caught:
        result = ssm.backtest(ssm.Structural(ssm.Level()), y, train=20, refit=5, window=20)
    assert len(caught) == 1 and np.isfinite(result.errors).all()
    assert result.forecast.mean[zeros.stop - 20, 0] == pytest.approx(0, abs=0.2)


@pytest.mark.filterwarnings("ignore::ssm.SSMWarning")
@pytest.mark.parametrize(("before", "after"), [(0, 1), (0, 1e-8), (1, 0), (1.99, 2.5)])
def test_windows_in_which_a_regressor_is_constant(before, after):
    rng, x = np.random.default_rng(0), np.where(np.arange(80) < 45, before, after)
    y = rng.normal(size=80).cumsum() + 10 * (np.arange(80) >= 45) + rng.normal(size=80)
    options = {"train": 30, "refit": 4, "window": 16}
    result = ssm.backtest(ssm.Structural(ssm.Level(), ssm.Regression()), y, x, **options).forecast
    plain = ssm.backtest(ssm.Structural(ssm.Level()), y, **options).forecast
    constant = np.r_[:15, 32:50]
    assert result.values[constant] == approx(plain.values[constant], abs=1e-3)
    assert result.cov[constant] == approx(plain.cov[constant], rel=1e-3)
    assert np.isinf(result.cov[:, 0, 0]).nonzero()[0].tolist() == [15]


@pytest.mark.filterwarnings("ignore::ssm.SSMWarning")
def test_a_window_that_cannot_identify_the_states_borrows_earlier_data():
    y = np.random.default_rng(0).normal(size=80).cumsum()
    model, fixed = ssm.Structural(ssm.Trend(), ssm.Intervention(45, "slope")), {"var_level": 1, "var_slope": 0.1}
    options = {"train": 30, "refit": 10, "fixed": fixed | {"var_irregular": 1}}
    with pytest.warns(ssm.SSMWarning, match="their forecasts use all the earlier data"):
        result = ssm.backtest(model, y, window=16, **options)
    assert result.errors[40:] == approx(ssm.backtest(model, y, **options).errors[40:])
