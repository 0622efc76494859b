"""Backtests over several horizons, their scores, and the table that compares them."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import integrate, stats

import ssm
from ssm._engines.outlook import horizons
from ssm._engines.outlook.laws import Empirical, Mixture
from tests.api.test_paths import AIR, AIRLINE, BOTH, COUNTS, PAIR
from tests.oracles.dense import Dense
from tests.oracles.series import MATURITIES, MSFT, YIELDS

pytestmark = pytest.mark.filterwarnings("ignore:the data says nothing:ssm.SSMWarning")
RNG = np.random.default_rng(1)
SHIFTS = np.r_[RNG.normal(size=15), 3 + RNG.normal(size=15), RNG.normal(size=10)]
RETURNS = np.ravel(MSFT[["MSFT"]])[:40]


def curved(params):
    return ssm.Nonlinear(
        transition=lambda s, e, t, p: 0.8 * s[0] + np.cos(t) + e[0],
        observation=lambda s, t, p: s[0] + 0.05 * s[0] ** 2,
        H=params["h"],
        a1=[0.0],
        P1=[[1.0]],
    )


CURVED = ssm.Model(curved, [ssm.Parameter("h", 1.0, lower=0)])
CIR = {"kappa": 0.2, "theta": 0.06, "sigma": 0.07, "lambda": 0, "var_noise_1": 0, "var_noise_2": 1e-4}
SEASONAL_COUNTS = ssm.Structural(ssm.Level(), ssm.Seasonal(4), family=ssm.Poisson())


def test_every_horizon_of_a_system_that_varies_is_the_dense_forecast(monkeypatch):
    monkeypatch.setattr(horizons, "_BLOCK", 1)  # So that the origins come in two blocks.
    arrays = PAIR | {name: PAIR[name] * RNG.uniform(0.7, 1.3, (20, *np.shape(PAIR[name]))) for name in "ZTdc"}
    arrays["Q"] = PAIR["Q"] * RNG.uniform(1, 2, (20, 1, 1))

    def build(params, X):
        return ssm.StateSpace(**arrays | {name: arrays[name][: len(X)] for name in "ZTQdc"})

    model, dense, y = ssm.Model(build, {"unused": 0.0}), Dense(20, **arrays), BOTH.to_numpy()
    result = ssm.backtest(model, BOTH, np.ones(20), train=2, steps=4, fixed={"unused": 0.0})
    for h in range(1, 5):
        forecast = result.ahead(h).forecast
        assert forecast.index.equals(BOTH.index[1 + h :])
        for row, t in enumerate(range(2, 21 - h)):
            mean, cov = dense.given_first(y, t).of(dense.obs[t + h - 1])
            assert forecast.values[row] == approx(mean) and forecast.cov[row] == approx(cov)


@pytest.mark.parametrize("transform", [None, "log"])
def test_refits_with_a_regressor_are_those_of_a_plain_loop(transform):
    y, X, model = AIR.to_numpy()[:50].ravel().astype(float), RNG.normal(size=(50, 1)), ssm.ARIMA((1, 1, 0))
    y[44] = np.nan
    result = ssm.backtest(model, y, X, train=40, steps=3, refit=4, transform=transform)
    for t in range(40, 50):
        refitted, steps = t - t % 4, min(3, 50 - t)
        params = model.fit(y[:refitted], X[:refitted], transform=transform).params
        truth = model.fit(y[:t], X[:t], fixed=params, transform=transform).forecast(steps, X[t : t + steps]).obs
        for k in range(steps):
            found = result.ahead(k + 1).forecast
            assert found.values[t - 40] == approx(truth.values[k])
            assert found.quantile(0.9)[t - 40] == approx(truth.quantile(0.9)[k])
    assert result.scores()["n"].tolist() == [9, 8, 7]


@pytest.mark.parametrize(
    ("model", "y", "options", "error"),
    [
        (ssm.CoxIngersollRoss(MATURITIES[::3]), YIELDS[["m3", "m60"]].to_numpy()[:40], {"fixed": CIR}, 1e-8),
        (CURVED, SHIFTS, {"method": "ukf", "fixed": {"h": 0.5}}, 1e-8),
        (CURVED, SHIFTS, {"fixed": {"h": 0.5}, "seed": 1}, 0.1),
        (ssm.MarkovSwitching(2, order=1), SHIFTS, {}, 0.1),
        (ssm.StochasticVolatility(leverage=True), RETURNS, {"fixed": {"phi": 0.9, "sigma_eta": 0.3, "rho": -0.6}}, 0.1),
        (ssm.Structural(ssm.Level(), family=ssm.StudentT(6)), SHIFTS, {"seed": 1}, 0.1),
        (SEASONAL_COUNTS, COUNTS, {"fixed": {"var_level": 0.02, "var_seasonal": 0.0}, "seed": 1}, 0.1),
    ],
    ids=["cir", "ukf", "particles", "regimes", "leverage", "grid", "counts"],
)
def test_each_kind_of_model_forecasts_as_a_fit_that_ends_at_the_origin(model, y, options, error):
    """The error is in standard deviations. That of a quantile of 10,000 draws is about 0.02 on each side."""
    result = ssm.backtest(model, y, train=34, steps=3, **options)
    fixed = result.params.iloc[0].to_dict()
    for t in 34, 37:
        truth = model.fit(y[:t], **options | {"fixed": fixed}).forecast(3).obs
        for k in range(3):
            found, sd = result.ahead(k + 1).forecast, truth.std[k]
            assert np.abs((found.values[t - 34] - truth.values[k]) / sd).max() < error
            assert np.abs(found.std[t - 34] / sd - 1).max() < error
            assert y is COUNTS or np.abs((found.quantile(0.8)[t - 34] - truth.quantile(0.8)[k]) / sd).max() < error


@pytest.mark.parametrize("family", [None, ssm.Poisson()])
def test_no_horizon_scores_an_event_that_its_origin_has_not_seen(family):
    model = ssm.Structural(ssm.Level(), ssm.Intervention(34), family=family)
    with pytest.warns(ssm.SSMWarning, match="scores leave out"):
        result = ssm.backtest(model, COUNTS, train=30, steps=3, seed=1)
    for h in 1, 2, 3:
        assert (np.flatnonzero(np.isnan(result.ahead(h).errors)) + 29 + h).tolist() == list(range(34, 34 + h))
    assert np.isfinite(result.scores().to_numpy()).all()


def by_definition(cdf, y, lowest=-np.inf):
    below = integrate.quad(lambda x: cdf(x) ** 2, lowest, y, limit=200)[0]
    return below + integrate.quad(lambda x: (1 - cdf(x)) ** 2, y, np.inf, limit=200)[0]


@pytest.mark.parametrize("transform", [None, "log"])
def test_the_scores_of_a_random_walk(transform):
    y, there = AIR.to_numpy().ravel()[:36] / 100, np.log if transform else np.asarray
    data, fixed = AIR[:36] / 100, {"variance": 0.01}
    result = ssm.backtest(ssm.ARIMA((0, 1, 0)), data, train=30, steps=2, fixed=fixed, transform=transform)
    for h, row in result.scores(0.5).iterrows():
        actual, centres, sd = y[29 + h :], there(y[29:-h]), 0.1 * np.sqrt(h)
        laws = [stats.lognorm(sd, scale=np.exp(c)) if transform else stats.norm(c, sd) for c in centres]
        errors = actual - [law.mean() for law in laws]
        crps = np.mean([by_definition(law.cdf, value, 0) for law, value in zip(laws, actual, strict=True)])
        mase = np.abs(errors).mean() / np.abs(y[12:30] - y[:18]).mean()
        inside = np.mean(np.abs(there(actual) - centres) < 0.6745 * sd)
        truth = 7 - h, errors.mean(), np.abs(errors).mean(), np.sqrt(np.mean(errors**2)), mase, crps, inside
        assert row.tolist() == approx(truth)
        assert (result.ahead(h).mase, result.ahead(h).crps) == approx((mase, crps))


@pytest.mark.parametrize("y", [0.3, -4.0, 500.0])
def test_the_crps_of_mixtures_and_of_draws(y):
    weights, scales, value = np.array([0.7, 0.3]), np.array([1.0, 5.0]), np.array([[y]])
    truth = by_definition(lambda x: weights @ stats.t.cdf(x, 3, loc=[0, 2], scale=scales), y, -2000)
    parts = stats.t(3, loc=np.array([0, 2])[:, None, None], scale=scales[:, None, None])
    assert Mixture(weights[:, None, None], parts).crps(value).item() == approx(truth, rel=2e-3)
    draws = np.r_[stats.t.ppf((np.arange(7000) + 0.5) / 7000, 3), stats.t.ppf((np.arange(3000) + 0.5) / 3000, 3, 2, 5)]
    assert Empirical(draws[:, None, None]).crps(value).item() == approx(truth, rel=2e-3)


@pytest.mark.parametrize(("size", "error"), [(1, 1e-9), (1000, 1e-3)])
def test_the_crps_of_counts_is_a_sum(size, error):
    weights, means, y, counts = np.array([0.6, 0.4]), size * np.array([2.0, 9.0]), 4 * size, np.arange(60 * size)
    truth = ((stats.poisson.cdf(counts[:, None], means) @ weights - (y <= counts)) ** 2).sum()
    law = Mixture(weights[:, None, None], stats.poisson(means[:, None, None]))
    assert law.crps(np.array([[y]], float)).item() == approx(truth, rel=error)


def test_the_period_follows_the_dates_and_a_flat_start_has_no_mase():
    walk = ssm.ARIMA((0, 1, 0))
    for freq, period in ("QS", 4), ("ME", 12), ("h", 24), ("D", 1), ("YS", 1):
        y = pd.Series(SHIFTS, pd.date_range("2000-01-01", periods=40, freq=freq))
        assert ssm.backtest(walk, y, train=30).period == period
    result = ssm.backtest(walk, SHIFTS, train=30, period=7)
    assert result.mase == approx(result.mae / np.abs(SHIFTS[7:30] - SHIFTS[:23]).mean())
    with pytest.warns(ssm.SSMWarning, match="MASE of y is NaN"):
        assert np.isnan(ssm.backtest(walk, np.r_[[0.0, 1.0] * 5, 3, 4], train=10, period=2).mase)


def test_models_are_compared_on_the_values_that_all_of_them_forecast():
    event = ssm.Structural(ssm.Level(), ssm.Intervention(AIR.index[130]))
    results = {"airline": ssm.backtest(AIRLINE, AIR, train=120, steps=2, transform="log")}
    with pytest.warns(ssm.SSMWarning, match="scores leave out"):
        results["event"] = ssm.backtest(event, AIR, train=120, steps=2)
    errors = [results["airline"].ahead(h).errors.drop(AIR.index[130 : 130 + h]).to_numpy() for h in (1, 2)]
    table = ssm.compare(results)
    assert list(table.index) == ["airline", "event"] and table["n"].tolist() == [44, 44]
    assert table.loc["airline", "mae"] == approx(np.abs(np.concatenate(errors)).mean())
    assert ssm.compare(results, 0.9, by_horizon=True).loc[(2, "airline"), "bias"] == approx(errors[1].mean())


def test_several_series_have_rows_of_their_own():
    result = ssm.backtest(ssm.Structural(ssm.Level()), BOTH, train=14, steps=2, period=1)
    assert result.scores().loc[("b", 2), "crps"] == approx(result.ahead(2).crps[1])
    assert ssm.compare({"one": result, "two": result}).loc[("a", "two"), "n"] == 9


def test_bad_requests():
    result = ssm.backtest(AIRLINE, AIR, train=120, steps=2)
    for call, message in [
        (lambda: ssm.backtest(AIRLINE, AIR, train=140, steps=5), "at most the 4"),
        (lambda: ssm.backtest(AIRLINE, AIR, train=140, steps=0), "steps is 0"),
        (lambda: ssm.backtest(AIRLINE, AIR, train=40, period=40), "less than train"),
        (lambda: result.ahead(3), "steps=3"),
        (lambda: result.scores(95), "level is 95"),
        (lambda: ssm.compare([result]), "not a dict"),
        (lambda: ssm.compare({"a": AIRLINE}), "result of ssm.backtest"),
        (lambda: ssm.compare({"a": result, "b": ssm.backtest(AIRLINE, AIR, train=120)}), "has horizons"),
        (lambda: ssm.compare({"a": result, "b": ssm.backtest(AIRLINE, np.log(AIR), train=120)}), "different data"),
    ]:
        with pytest.raises(ssm.InputError, match=message):
            call()
    with pytest.warns(ssm.SSMWarning, match="overlap"):
        result.ahead(2).coverage(0.9)


def test_particles_recover_from_an_outlier():
    y, options = COUNTS.copy(), {"fixed": {"var_level": 0.02, "var_seasonal": 0.0}, "seed": 1}
    y[35] = 300
    fit = SEASONAL_COUNTS.fit(y[:37], **options)
    truth = fit.forecast(2).obs.values
    result = ssm.backtest(SEASONAL_COUNTS, y, train=33, steps=2, **options)
    assert [result.ahead(h).forecast.values[4, 0] for h in (1, 2)] == approx(truth[:, 0], rel=0.02)
    assert fit.paths(2).obs.mean(axis=0) == approx(truth, rel=0.02)
