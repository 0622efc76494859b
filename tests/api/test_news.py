"""`Fit.news`, against the dense oracle, fits to each vintage, and the New York Fed's own results."""

import json
import os
import pickle
import tracemalloc
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssm
from tests.oracles.systems import random_data, random_system


def fit_of(system, y):
    return ssm.Model(lambda params: system, {"unused": 0.0}).fit(y, fixed={"unused": 0.0})


def assert_adds_up(news, tolerance=1e-9):
    table = news.forecasts
    assert_allclose(table.previous + table.revisions + table.news, table.updated, rtol=tolerance, atol=tolerance)
    for (at, series), row in table.iloc[[0, -1]].iterrows():
        sums = news.by_series(series, at).sum()
        assert_allclose(sums[["revisions", "news"]], row[["revisions", "news"]], rtol=tolerance, atol=tolerance)


@pytest.mark.parametrize("seed", range(36))
def test_every_part_is_the_oracles(seed):
    """Values are released, revised and withdrawn at any time, and every value is a target."""
    rng = np.random.default_rng(seed)
    n, p, m = 12, 1 + seed % 4, int(rng.integers(1, 5))
    noise = ("diagonal", "full", "singular")[seed % 3]
    arrays = random_system(
        rng, n, p, m, m + 1, varying=0.3 * (seed % 2), noise=noise, diffuse=0.5, correlated=seed % 5 == 0
    )
    dense, new = random_data(rng, n, arrays, 0.0)
    old = new + (rng.random(new.shape) < 0.3) * rng.normal(size=new.shape)
    old[rng.random(new.shape) < 0.2], new[rng.random(new.shape) < 0.1] = np.nan, np.nan
    old[-2:], new[-1] = np.nan, np.nan
    news = fit_of(ssm.StateSpace(**arrays), old).news(new, at=range(n))

    def expected(y):
        return dense.given(y).path(dense.obs)[0].ravel()

    kept, released = np.where(np.isnan(old), np.nan, new), np.isnan(old) & ~np.isnan(new)
    table, close = news.forecasts, {"rtol": 1e-6, "atol": 1e-6}
    assert_allclose(table.previous, expected(old), **close)
    assert_allclose(table.updated, expected(new), **close)
    assert_allclose(table.revisions, expected(kept) - expected(old), **close)
    assert_allclose(news.releases(0, 0).expected, expected(kept)[released.ravel()], **close)
    pulses = np.eye(new.size)[released.ravel()].reshape(-1, n, p)
    assert_allclose(news.weights, [expected(new + pulse) - expected(new) for pulse in pulses], **close)
    assert_adds_up(news, 1e-8)


def test_a_quarter_names_its_months_among_dates():
    y = pd.Series(np.sin(np.arange(30.0) ** 2), pd.date_range("2014-01-01", periods=30, freq="MS"))
    forecasts = ssm.ARIMA((1, 0, 0)).fit(y[:-1]).news(y, at="2016Q3").forecasts
    assert list(forecasts.index.get_level_values("time").month) == [7, 8, 9]


def nyfed_vintage(folder, name, columns):
    raw = pd.read_csv(folder / f"{name}.csv", index_col=0)
    raw.index = pd.period_range("1985-01", periods=len(raw), freq="M")
    data = raw.diff()
    for column in "CPIAUCSL", "RSAFS", "TTLCONS":
        data[column] = 100 * (raw[column] / raw[column].shift() - 1)
    for column in "GDPC1", "ULCNFB":
        data[column] = 100 * ((raw[column] / raw[column].shift(3)) ** 4 - 1)
    return data.loc["2000":, columns]


@pytest.mark.parametrize("name", ["news_112", "news_blocks_222"])
def test_the_new_york_feds_news(name):
    if not os.environ.get("SSM_REFERENCE_DATA"):
        pytest.skip("SSM_REFERENCE_DATA is not set")
    folder = Path(os.environ["SSM_REFERENCE_DATA"]) / "nyfed"
    fed = {key: np.array(value, float) for key, value in json.loads((folder / f"{name}.json").read_text()).items()}
    more = ["RSAFS", "TTLCONS", "TCU"] if "blocks" in name else []
    columns = ["CPIAUCSL", "UNRATE", "PAYEMS", *more, "GDPC1", "ULCNFB"]
    A, Q, scale = fed["A"], fed["Q"], fed["Wx"][:, None]
    start = {"a1": A @ fed["Z_0"], "P1": A @ fed["V_0"] @ A.T + Q}
    system = ssm.StateSpace(Z=scale * fed["C"], d=fed["Mx"], H=scale**2 * fed["R"], T=A, Q=Q, **start)
    june, july = (nyfed_vintage(folder, day, columns) for day in ("2016-06-29", "2016-07-29"))

    news = fit_of(system, june).news(july, series="GDPC1", at="2016-09")
    ours = news.releases().droplevel("time").loc[columns[:-1], ["expected", "observed", "weight", "impact"]]
    assert_allclose(ours, fed["news_table"][:-1], rtol=1e-6)
    assert_allclose(news.forecasts.revisions, fed["impact_revisions"], rtol=1e-6)
    assert_adds_up(news)


@pytest.fixture(scope="module")
def roads():
    data = ssm.datasets.load("seatbelts")
    y, X = np.log(data[["front", "rear"]]), np.log(data[["kms", "PetrolPrice"]])
    return y, X


def revised(data, row):
    out = data.copy()
    out.iloc[row] += 0.05
    return out


@pytest.mark.parametrize(
    "model",
    [
        ssm.ARIMA((1, 1, 1), (0, 1, 1, 12)),
        ssm.ARIMA((2, 0, 0), mean=True, regression="state"),
        ssm.Structural(ssm.Level(), ssm.Seasonal(12), ssm.Regression(), ssm.Intervention("1983-02")),
    ],
    ids=repr,
)
def test_regressors_and_their_revisions(model, roads, tmp_path):
    y, X = roads[0]["front"], roads[1]
    old_X, new_y = revised(X, [-9, -5, -1]), revised(y[:-3], -5)
    fit = model.fit(y[:-6], old_X[:-6])
    news = fit.news(new_y, X, steps=3, previous_exog=old_X)
    assert list(news.forecasts.index) == [(time, "front") for time in y.index[-3:]]
    assert_allclose(news.forecasts.previous, fit.forecast(6, old_X[-6:]).obs.values[3:, 0], rtol=1e-10)
    later = model.fit(new_y, X[:-3], fixed=fit.params)
    assert_allclose(news.forecasts.updated, later.forecast(3, X[-3:]).obs.values[:, 0], rtol=1e-10)
    assert_adds_up(news)
    assert list(news.revisions(at=y.index[-1]).index) == [(y.index[-8], "front"), (y.index[-1], "exog")]

    # Regressors that the previous vintage did not reach are no revision.
    known = pd.concat([old_X[:-6], X[-6:]])
    assert_allclose(fit.news(new_y, X, steps=3).forecasts.previous, fit.forecast(6, known[-6:]).obs.values[3:, 0])

    fit.save(tmp_path / "fit.ssm")
    for other in ssm.load(tmp_path / "fit.ssm"), later:
        again = other.news(new_y, X, steps=3, previous=y[:-6], previous_exog=old_X)
        assert_allclose(again.forecasts, news.forecasts, rtol=1e-10)
    with pytest.raises(ssm.InputError, match="expected it as previous="):
        ssm.load(tmp_path / "fit.ssm").news(new_y, X)


def test_a_local_level_has_exponential_weights():
    y, q = ssm.datasets.load("nile").squeeze(), 0.1
    fit = ssm.Structural(ssm.Level()).fit(y[:-3], fixed={"var_irregular": 1.0, "var_level": q})
    gain = (np.sqrt(q * q + 4 * q) - q) / 2
    assert_allclose(fit.news(y).releases().weight, gain * (1 - gain) ** np.array([2, 1, 0]))


@pytest.fixture(scope="module")
def pair(roads):
    system = ssm.StateSpace(Z=np.eye(2), T=np.eye(2), Q=[[2, 1], [1, 2]], H=[[1, 0.5], [0.5, 1]], diffuse=True)
    return fit_of(system, roads[0][:-2])


def test_targets_by_label_and_position(pair, roads, tmp_path):
    y = roads[0]
    news = pair.news(y[["rear", "front"]], series="rear", at="1986")
    assert len(news.forecasts) == 12
    assert_allclose(pair.news(y.to_numpy(), series=1, steps=24).forecasts[12:], news.forecasts)
    assert_allclose(pickle.loads(pickle.dumps(news)).impacts, news.impacts)
    released = pair.news(y, series="front", at=y.index[-1]).releases()
    assert list(released.weight) == [0, 0, 1, 0]
    pair.save(tmp_path / "fit.ssm")
    again = ssm.load(tmp_path / "fit.ssm").news(y, series="rear", at="1986", previous=y[:-2])
    assert_allclose(again.forecasts, news.forecasts)


def test_a_period_picks_its_dates(roads):
    y = roads[0]["front"].to_timestamp()
    news = ssm.ARIMA((1, 1, 0)).fit(y[:-2]).news(y, at=pd.Period("1985Q2"))
    assert [time.month for time, _ in news.forecasts.index] == [4, 5, 6]


def test_a_factor_model_with_a_quarterly_series(tmp_path):
    rng = np.random.default_rng(0)
    values = (ssm.StateSpace(Z=1, T=0.7, Q=1, H=0).simulate(90, seed=1).y + rng.normal(size=(90, 4))) * [0.3, 5, -2, 1]
    new = pd.DataFrame(values, pd.period_range("2000-01", periods=90, freq="M"), ["a", "b", "c", "gdp"])
    new.loc[(new.index.month % 3 > 0) | (new.index == new.index[-1]), "gdp"] = np.nan
    model, old = ssm.DynamicFactor(1, 1, 1, quarterly=["gdp"]), revised(new[:-2], -2)
    fit = model.fit(old)
    fit.save(tmp_path / "fit.ssm")
    for each in fit, ssm.load(tmp_path / "fit.ssm"):
        news = each.news(new, series="gdp", at=new.index[-1], previous=old)
        assert_allclose(news.forecasts.previous, fit.forecast(2).obs.values[-1, 3])
        assert_allclose(news.forecasts.updated, model.fit(new, fixed=fit.params).smooth().signal.values[-1, 3])
        assert_adds_up(news)
        assert_allclose(each.variance_decomposition(3).mean, fit.variance_decomposition(3).mean)


def test_the_same_vintage_has_no_news(pair, roads):
    news = pair.news(roads[0][:-2], series="front")
    assert news.releases().empty and news.revisions().empty and news.by_series().empty
    assert list(news.forecasts.iloc[0, 1:3]) == [0, 0]
    assert "0 releases" in news.summary()
    news.plot()


def test_the_summary_and_the_plots(pair, roads):
    news = pair.news(revised(roads[0], -4), steps=2)
    assert "4 releases, 2 revised values and 0 withdrawn" in repr(news)
    assert len(news.plot().axes[0].patches) == 2 * 4
    time, row = news.forecasts.index[0][0], news.forecasts.iloc[0]
    ax = news.plot("front", time, groups={"front": "seats", "rear": "seats"}).axes[0]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["previous", "seats", "updated"]
    assert_allclose([bar.get_width() for bar in ax.patches], [row.revisions, row.news])
    with pytest.raises(ssm.InputError, match="match 2 of the forecasts"):
        news.releases("front")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda y: y[["front"]], {}, "lacks the series rear"),
        (lambda y: y.assign(van=1.0), {}, "has the series van"),
        (lambda y: y.to_numpy()[:, 0], {}, "has 1 series; expected 2"),
        (lambda y: y[-2:], {}, "updated begins at 1984-11"),
        (lambda y: y[:-5], {}, "updated ends at 1984-07"),
        (lambda y: y.drop(y.index[5]), {}, "1969-07.* in row 5"),
        (lambda y: y.reset_index(drop=True), {}, "labels of type int64"),
        (lambda y: y, {"at": "1950-01"}, "at has '1950-01'"),
        (lambda y: y, {"at": "1985-01", "steps": 2}, "both given"),
        (lambda y: y, {"series": "van"}, "series has 'van'"),
        (lambda y: y, {"exog": np.ones(193)}, "the fit had no regressors"),
    ],
)
def test_vintages_that_do_not_match(pair, roads, change, options, message):
    with pytest.raises(ssm.InputError, match=message):
        pair.news(change(roads[0]), **options)


def test_columns_in_another_order_and_a_series_in_other_units():
    rng = np.random.default_rng(0)
    y = pd.DataFrame(rng.normal(size=(80, 1)) + rng.normal(size=(80, 4)), columns=list("abcd"))
    fit = ssm.VARMA().fit(y[:-2])
    forecasts = fit.news(y).forecasts
    assert_allclose(fit.news(y[list("badc")], previous=y[list("dcba")][:-2]).forecasts, forecasts)
    with pytest.warns(ssm.SSMWarning, match="most values of c differ .* same units"):
        fit.news(y.assign(c=100 * y["c"]))


def test_regressors_that_do_not_match(roads):
    y, X = roads[0]["front"], roads[1]
    fit = ssm.ARIMA((1, 0, 0)).fit(y[:-4], X[:-4])
    gap = X.copy()
    gap.iloc[-1, 0] = np.nan
    for exog, message in (None, "exog is missing"), (X[:-1], "191 rows"), (gap, "no value of kms"), (X["kms"], "1 col"):
        with pytest.raises(ssm.InputError, match=message):
            fit.news(y[:-1], exog)
    with pytest.raises(ssm.InputError, match="previous_exog is missing"):
        fit.news(y[:-1], X, previous=y[:-2])


def test_what_the_previous_vintage_cannot_forecast():
    y = np.random.default_rng(0).normal(size=40)
    old = np.where(np.arange(40) % 4 == 0, np.nan, y)
    fit = ssm.Structural(ssm.Level(), ssm.Seasonal(4, stochastic=False)).fit(old)
    with pytest.raises(ssm.UnidentifiedError, match="no forecast of y at row 40"):
        fit.news(y)
    with pytest.warns(ssm.SSMWarning, match="does not determine y at row 0"):
        assert_adds_up(fit.news(y, at=41))


def test_a_fit_that_is_not_gaussian_is_refused(returns):
    with pytest.raises(ssm.InputError, match="expects a linear Gaussian fit"):
        ssm.StochasticVolatility().fit(returns[:200], method="qml").news(returns[:201])


def test_many_series_take_little_memory():
    rng, (n, p) = np.random.default_rng(0), (300, 200)
    system = ssm.StateSpace(Z=rng.normal(size=(p, 3)), T=0.8 * np.eye(3), Q=np.eye(3), H=np.eye(p))
    new = system.simulate(n, seed=1).y
    fit = fit_of(system, new[:-2] + 0.01)
    fit.news(new, series=0).revisions()
    tracemalloc.start()
    news = fit.news(new)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * n * p * p / 4
    assert_adds_up(news)
