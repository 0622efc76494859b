"""Fourier and calendar regressors, against columns made by hand."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import ssm
from ssm._cli import main
from ssm._core.regressors import regressors

DAYS = pd.date_range("2023-01-02", periods=160)
TERMS = [ssm.Fourier(30.4), ssm.CalendarEffects("weekday", holidays={"fair": ["2023-02-03", "06-01"]})]
ARIMA = ssm.ARIMA((1, 0, 0), mean=True)
MODELS = [ARIMA, ssm.Structural(ssm.Level(), ssm.Regression())]
_NOISE = np.random.default_rng(0).normal(size=(2, 160))
Y, PRICE = pd.Series(20 + _NOISE[0] + (DAYS.day_of_week == 5), DAYS, name="y"), pd.DataFrame({"price": _NOISE[1]}, DAYS)


def by_hand(price):
    angle = 2 * np.pi * np.arange(1, 161) / 30.4
    columns = [np.sin(angle), np.cos(angle), *(DAYS.day_of_week == k for k in range(1, 7))]
    fair = DAYS.isin(pd.to_datetime(["2023-02-03", "2023-06-01"]))
    return np.column_stack([*[PRICE] * price, *columns, fair]).astype(float)


def made(term, index):
    X = regressors(term, len(index), index)
    return pd.DataFrame(X.values, index, X.titles)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("price", [False, True])
def test_they_continue_by_themselves(model, price, tmp_path):
    def own(start, stop):
        return PRICE[start:stop] if price else None

    X = by_hand(price)
    fit, plain = model.fit(Y[:120], [own(0, 120), *TERMS] if price else TERMS), model.fit(Y[:120], X[:120])
    fit.save(tmp_path / "fit.ssm")
    for each in fit, ssm.load(tmp_path / "fit.ssm"):
        assert_allclose(each.forecast(40, own(120, 160)).obs.mean, plain.forecast(40, X[120:]).obs.mean, rtol=1e-6)
    live, other = ssm.load(tmp_path / "fit.ssm").online(), plain.online()
    live.update(Y.iloc[120], PRICE.iloc[120, 0] if price else None)
    live.update(Y[121:140], own(121, 140))
    other.update(Y[120:140], X[120:140])
    live.save(tmp_path / "live.ssm")
    ahead = ssm.load(tmp_path / "live.ssm").forecast(20, own(140, 160))
    assert_allclose(ahead.obs.mean, other.forecast(20, X[140:]).obs.mean, rtol=1e-6)
    news = fit.news(Y[:140], own(0, 160), steps=20)
    assert_allclose(news.forecasts["updated"], ahead.obs.values[:, 0], rtol=1e-6)


def test_backtests_panels_and_posteriors():
    test, plain = (ssm.backtest(ARIMA, Y, exog, train=120, refit=20) for exog in (TERMS, by_hand(False)))
    assert_allclose(test.forecast.mean, plain.forecast.mean, rtol=1e-6)
    panel = ssm.fit_panel(ARIMA, pd.DataFrame({"a": Y, "b": Y[10:]}), TERMS, workers=1)
    assert_allclose(panel.forecast(3)["b"].obs.mean, ARIMA.fit(Y[10:], TERMS).forecast(3).obs.mean)


def test_a_saved_fit():
    saved = ssm.load(Path(__file__).parents[1] / "fixtures" / "v1_terms_fit.ssm")
    fit = ARIMA.fit(Y[:120], TERMS, bounds={"ar_1": (0.3, None)})
    assert_allclose(saved.forecast(40).obs.mean, fit.forecast(40).obs.mean, rtol=1e-5)
    assert saved.profile("ar_1", y=Y[:120]).interval()[0] == pytest.approx(0.3)


@pytest.mark.parametrize("freq", ["MS", "ME", "BME", "QS", "QE", "QE-JAN", "M", "Q"])
def test_trading_days_are_counted_in_each_period(freq):
    index = (pd.period_range if len(freq) == 1 else pd.date_range)("2023-01-01", periods=14, freq=freq)
    X = made(ssm.CalendarEffects("trading_days", "working_days"), index)
    periods = index if len(freq) == 1 else index.to_period("M" if "M" in freq else "Q" + freq[2:])
    for row, period in zip(X.to_numpy(), periods, strict=True):
        days = np.bincount(pd.date_range(period.start_time, period.end_time).day_of_week)
        assert_allclose(row, [*(days[:6] - days[6]), days[:5].sum() - 2.5 * days[5:].sum()])


def test_easter():
    """Easter Sunday of 2024 was 31 March."""
    easter = ssm.CalendarEffects("easter")
    assert made(easter, pd.period_range("2024-02", periods=4, freq="M"))["easter"].tolist() == [0, 0.75, 0.25, 0]
    assert made(easter, pd.date_range("2024-03-28", periods=6))["easter"].tolist() == [0, 1, 1, 1, 1, 0]
    assert made(easter, pd.date_range("2024-03-24", periods=4, freq="W"))["easter"].tolist() == [0, 0.75, 0.25, 0]


def test_no_column_is_redundant():
    assert list(made(ssm.CalendarEffects("weekday"), pd.bdate_range("2024-01-03", periods=20))) == [
        f"weekday_{day}" for day in ("tue", "wed", "thu", "fri")
    ]
    X = made([ssm.Fourier(4, 2), ssm.Fourier(12, 4)], pd.RangeIndex(48))
    assert np.linalg.matrix_rank(X) == X.shape[1] == 9


def test_bad_requests():
    for call, message in [
        (lambda: ARIMA.fit(Y.to_numpy(), TERMS), "needs dates"),
        (lambda: ARIMA.fit(Y, ssm.CalendarEffects("trading_days")), "a month or more"),
        (lambda: ARIMA.fit(Y, ssm.CalendarEffects("month")).forecast(60), "2023-07-01 needs month_jul"),
        (lambda: ARIMA.fit(Y, TERMS).forecast(1, [1.0]), "expected no exog"),
        (lambda: ARIMA.fit(Y, [PRICE, *TERMS]).forecast(2), "next 2 values of price$"),
        (lambda: ssm.CalendarEffects(holidays=["13-01"]), "expected a date"),
        (lambda: ssm.Fourier(7, 4), "half the period"),
    ]:
        with pytest.raises(ssm.InputError, match=message):
            call()


def test_the_command(tmp_path, capsys):
    Y.to_csv(tmp_path / "y.csv")
    flags = "--fourier 30.4,1 --effect weekday --effect-day 2023-02-03 --effect-day 06-01"
    path = str(tmp_path / "fit.ssm")
    assert main(["fit", str(tmp_path / "y.csv"), "--model", "level", *flags.split(), "--save", path]) == 0
    capsys.readouterr()
    main(["forecast", "--load", path, "--format", "json"])
    table = json.loads(capsys.readouterr().out)["table"]
    assert_allclose([row["y"] for row in table], MODELS[1].fit(Y, TERMS).forecast(12).obs.values[:, 0], rtol=1e-6)
