"""Absent periods, calendars and long tables at the command line."""

import io
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssm
from ssm._core import jobs

RNG, MONTHS = np.random.default_rng(0), pd.period_range("2020-01", periods=42, freq="M", name="month")
SALES = pd.DataFrame({"x": RNG.normal(size=42), "y": 100 + RNG.normal(2, 1, 42).cumsum() + RNG.normal(size=42)}, MONTHS)


def table(text, index=0):
    return pd.read_csv(io.StringIO(text), index_col=index)


@pytest.mark.parametrize(
    "flags", ["--model trend", "--model level --transform diff", "--model level --exog x --future x.csv"]
)
@pytest.mark.parametrize("dates", [False, True])
def test_absent_periods_are_filled_unless_the_user_says_not(run, flags, dates):
    sales = SALES.to_timestamp() if dates else SALES
    past, absent, command = (
        sales.iloc[:40],
        sales.index[[9, 10, 30]],
        f"forecast {{}} --column y {flags} --steps 2 --format csv",
    )
    past.drop(absent).to_csv("short.csv")
    past.assign(y=past["y"].drop(absent)).to_csv("full.csv")
    sales.iloc[40:].to_csv("x.csv")
    out, err = run(command.format("short.csv"))
    pd.testing.assert_frame_equal(table(out), table(run(command.format("full.csv"))[0]), rtol=1e-4)
    assert err.startswith("ssm: filled 3 absent periods with missing values, from 2020-10") and "warning" not in err

    out, err = run(command.format("short.csv --no-fill"))
    assert table(out).index.tolist() == [1, 2] and "warning" not in err and "filled" not in err
    if "exog" not in flags:
        pd.testing.assert_frame_equal(
            table(out), table(run(command.format("short.csv --index none"))[0]).set_axis(table(out).index)
        )


def test_trading_days_are_numbered_unless_a_flag_dates_them(run):
    days = pd.bdate_range("2024-01-02", "2024-01-19", name="date").drop("2024-01-15")
    SALES["y"].iloc[:13].set_axis(days).to_csv("close.csv")
    command, weekdays = (
        "forecast close.csv --model level --steps 3 --format csv",
        ["2024-01-22", "2024-01-23", "2024-01-24"],
    )
    out, err = run(command)
    assert table(out).index.tolist() == [1, 2, 3] and "--calendar auto dates them" in err and "filled" not in err
    for name in "auto", "weekdays", "B":
        assert table(run(f"{command} --calendar {name}")[0]).index.tolist() == weekdays
    run("fit close.csv --model level --holiday 2024-01-23 --save close.ssm")
    assert table(run("forecast --load close.ssm --steps 2 --format csv")[0]).index.tolist() == weekdays[::2]
    assert "expected a pandas offset" in run(f"{command} --calendar lunar", 1)[1]


@pytest.fixture
def shops(run):
    """Three series in one table: one with an absent month, and one too short to fit."""
    series = {"north": SALES.iloc[:40], "=south": 2 * SALES.iloc[5:38].drop(MONTHS[20]), "new": SALES.iloc[:1]}
    pd.concat(series, names=["shop"]).sort_index(level=1).to_csv("shops.csv")
    for name in "north", "=south":
        series[name].to_csv(f"{name}.csv")
    pd.concat({"north": SALES.iloc[40:], "=south": SALES.iloc[38:40]}, names=["shop"]).to_csv("future.csv")
    return series


@pytest.mark.parametrize("processes", [False, True])
def test_by_forecasts_each_series_as_it_would_alone(run, shops, processes, monkeypatch):
    if processes:
        monkeypatch.setattr(jobs, "_WORTH_PROCESSES", 0)
        monkeypatch.setattr(jobs, "_TRIAL", 0)
    flags = "--model trend --column y --transform log --steps 3 --format csv"
    out, err = run(f"forecast shops.csv --by shop --workers 2 {flags}")
    long = table(out, [0, 1])
    assert long.index.names == ["shop", "month"] and len(long) == 6
    for name, shown in ("north", "north"), ("=south", "'=south"):
        pd.testing.assert_frame_equal(long.loc[shown], table(run(f"forecast {name}.csv {flags}")[0]))
    assert "=south: filled 1 absent period" in err and "warning: new failed, and is left out: y has 1 observed" in err


def test_by_with_regressors_and_in_each_format(run, shops):
    flags = "--model level --exog x --steps 2 --format json"
    result = json.loads(run(f"forecast shops.csv --by shop --future future.csv {flags}")[0])
    fit = ssm.Structural(ssm.Level(), ssm.Regression()).fit(shops["north"]["y"], shops["north"]["x"])
    north = [row["y"] for row in result["table"] if row["shop"] == "north"]
    assert north == pytest.approx(fit.forecast(2, SALES["x"].iloc[40:]).obs.values.ravel())
    assert list(result["failures"]) == ["new"] and result["series"]["north"]["params"] == pytest.approx(fit.params)
    run("fit shops.csv --by shop --model level --exog x --output fits.csv")
    estimates = table(Path("fits.csv").read_text(), [0, 1]).loc["north", "estimate"]
    assert estimates.to_dict() == pytest.approx(fit.params | {"x": fit.coefficients.loc["x", "estimate"]})
    assert "2 of 3 series by shop" in run("fit shops.csv --by shop --model level --column y")[0]


def test_a_long_table_is_recognised(run, shops):
    pd.read_csv("shops.csv").drop(columns="x").to_csv("plain.csv", index=False)
    out, err = run("forecast plain.csv --model level --format csv")
    assert "as by --by shop" in err and out == run("forecast plain.csv --model level --format csv --by shop")[0]


def test_by_refuses_what_is_for_one_series_and_fails_if_all_do(run, shops):
    assert "--plot does not go with --by" in run("fit shops.csv --by shop --model level --plot a.png", 1)[1]
    assert "every series failed" in run("fit shops.csv --by shop --model level --column x --transform log", 1)[1]


def test_a_code_for_missing_values(run):
    SALES["y"].where(MONTHS != "2021-03").to_csv("blank.csv")
    SALES["y"].where(MONTHS != "2021-03", -99.99).to_csv("coded.csv")
    assert "--missing -99.99" in run("fit coded.csv --model level")[1]
    assert run("fit coded.csv --model level --format csv --missing -99.99") == run(
        "fit blank.csv --model level --format csv"
    )


def test_a_spline_needs_no_filling(run):
    SALES.drop(SALES.index[[9, 10]]).to_csv("short.csv")
    out, err = run("smooth short.csv --column y --model spline --format csv")
    assert len(table(out)) == 40 and "filled" not in err


def test_future_regressors_may_number_their_rows(run):
    SALES[:40].drop(SALES.index[9]).to_csv("short.csv")
    SALES[40:].set_axis(pd.RangeIndex(1, 3, name="step")).to_csv("x.csv")
    out, _ = run("forecast short.csv --column y --model level --exog x --future x.csv --steps 2 --format csv")
    assert list(table(out).index) == ["2023-05", "2023-06"]
