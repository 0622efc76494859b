"""`fit_panel` on rows of (series, time, value)."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pytest import approx

import ssm

LEVEL, REGRESSION = ssm.Structural(ssm.Level()), ssm.Structural(ssm.Level(), ssm.Regression())
RNG, MONTHS = np.random.default_rng(0), pd.date_range("2020-01-01", periods=43, freq="MS")
SERIES = {
    name: pd.DataFrame({"y": RNG.normal(size=n).cumsum() + RNG.normal(size=n), "x": RNG.normal(size=n)}, MONTHS[:n])
    for name, n in (("north", 40), ("south", 31))
}
WHOLE = pd.concat(SERIES, names=["shop", "ds"]).reset_index().sample(frac=1, random_state=0, ignore_index=True)
LONG = WHOLE.drop(columns="x")


def polars(table):
    return pl.DataFrame({name: column.to_numpy() if name != "shop" else list(column) for name, column in table.items()})


FORMS = {
    "pandas": (LONG, {}),
    "any order of columns": (LONG[["y", "ds", "shop"]], {}),
    "categories": (LONG.astype({"shop": "category"}), {}),
    "dates as text": (LONG.assign(ds=LONG["ds"].dt.strftime("%Y-%m-%d")), {}),
    "times as the index": (LONG.set_index("ds"), {}),
    "two levels": (LONG.set_index(["shop", "ds"])["y"], {}),
    "polars": (polars(LONG), {}),
    "polars dates and categories": (polars(LONG).cast({"ds": pl.Date, "shop": pl.Categorical}), {}),
    "named": (WHOLE.assign(other="text"), {"by": "shop", "time": "ds", "value": "y"}),
}


@pytest.mark.parametrize(("table", "columns"), FORMS.values(), ids=FORMS)
def test_each_series_is_fitted_as_it_would_be_alone(table, columns):
    panel = ssm.fit_panel(LEVEL, table, **columns)
    assert set(panel.fits) == set(SERIES) and not panel.failures
    for name, ahead in panel.forecast(3).items():
        expected = LEVEL.fit(SERIES[name]["y"]).forecast(3).obs.mean
        assert ahead.obs.values == approx(expected.to_numpy()) and list(ahead.obs.index) == list(expected.index)


@pytest.mark.parametrize("form", [lambda table: table, polars])
def test_regressors_are_columns_of_the_table(form):
    panel = ssm.fit_panel(REGRESSION, form(WHOLE), ["x"])
    rows = [(name, MONTHS[len(table) + step], step + 1.0) for name, table in SERIES.items() for step in (1, 0)]
    ahead = panel.forecast(2, form(pd.DataFrame(rows, columns=["shop", "ds", "x"])))
    for name, table in SERIES.items():
        assert ahead[name].obs.values == approx(REGRESSION.fit(table["y"], table["x"]).forecast(2, [1, 2]).obs.values)


def test_counters_as_times_and_numbers_as_names():
    table = LONG.assign(ds=12 * LONG["ds"].dt.year + LONG["ds"].dt.month)
    assert set(ssm.fit_panel(LEVEL, table).fits) == set(SERIES)
    numbered = LONG.assign(shop=LONG["shop"].map({"north": 7, "south": 9}), region="west")
    with pytest.raises(ssm.InputError, match="expected by="):
        ssm.fit_panel(LEVEL, numbered.drop(columns="region"))
    assert set(ssm.fit_panel(LEVEL, numbered, by=["region", "shop"]).fits) == {("west", 7), ("west", 9)}


def test_a_doubt_names_the_argument_that_settles_it():
    with pytest.raises(ssm.InputError, match=r"expected value= .* from y, x"):
        ssm.fit_panel(LEVEL, WHOLE)
    with pytest.raises(ssm.InputError, match="no column 'store'"):
        ssm.fit_panel(LEVEL, LONG, by="store")


def test_a_series_with_a_fault_loses_no_other():
    short = pd.DataFrame({"shop": ["new"], "ds": MONTHS[:1], "y": 1.0})
    table = pd.concat([LONG[(LONG["shop"] != "south") | (LONG["ds"] != MONTHS[7])], short])
    with pytest.warns(ssm.SSMWarning):
        panel = ssm.fit_panel(LEVEL, table)
    assert (set(panel.fits), list(panel.failures), list(panel.warnings)) == (set(SERIES), ["new"], ["south"])
    assert "skips 2020-08-01" in panel.warnings["south"]


def test_the_dates_of_a_wide_table_label_it_and_are_not_fitted():
    wide = pl.DataFrame(
        {"month": MONTHS[:31].to_numpy(), **{name: t["y"].to_numpy()[:31] for name, t in SERIES.items()}}
    )
    panel = ssm.fit_panel(LEVEL, wide)
    assert list(panel.fits) == list(SERIES) and panel.forecast(1)["north"].obs.index[0] == MONTHS[31]


VALUES = np.random.default_rng(1).normal(size=(36, 2)).cumsum(axis=0) + np.random.default_rng(2).normal(size=(36, 2))
WIDE, MONTH_NAMES = pd.DataFrame(VALUES, columns=["a", "b"]), list(MONTHS[:12].strftime("%b"))


@pytest.mark.filterwarnings("ignore::ssm.SSMWarning")
@pytest.mark.parametrize(
    "table",
    [
        WIDE.set_axis(pd.MultiIndex.from_product([range(2020, 2023), range(1, 13)])),
        WIDE.set_axis(pd.MultiIndex.from_product([range(2020, 2023), MONTH_NAMES]))[["a"]],
        WIDE.assign(unit="kg"),
        WIDE.assign(unit="kg").set_axis(MONTHS[:36]),
        WIDE.assign(season=["wet", "dry"] * 18),
        WIDE.set_axis(MONTHS[:18].repeat(2)),
    ],
)
def test_a_wide_table_is_not_taken_for_a_long_one(table):
    fits = ssm.fit_panel(LEVEL, table).fits
    assert list(fits) == [name for name in "ab" if name in table]
    assert fits["a"].params == approx(LEVEL.fit(VALUES[:, 0]).params)


@pytest.mark.parametrize("times", [range(1990, 2026), pd.period_range("2001Q1", periods=36, freq="Q").astype(str)])
def test_the_times_are_found_in_any_column(times):
    table = pd.DataFrame({"id": np.repeat(["a", "b"], 36), "v": VALUES.T.ravel(), "when": [*times, *times]})
    assert ssm.fit_panel(LEVEL, table).fits["b"].params == approx(LEVEL.fit(VALUES[:, 1]).params)


def test_a_long_table_of_numbers_alone_is_doubted_until_by_is_given():
    table = pd.DataFrame({"id": np.repeat([1, 2], 36), "month": [*range(36), *range(36)], "v": VALUES.T.ravel()})
    with pytest.warns(ssm.SSMWarning) as caught:
        ssm.fit_panel(LEVEL, table)
    assert "give by=" in str(caught[0].message)
    assert ssm.fit_panel(LEVEL, table, by="id").fits[2].params == approx(LEVEL.fit(VALUES[:, 1]).params)
    with pytest.raises(ssm.InputError, match="no rows"):
        ssm.fit_panel(LEVEL, table[:0], by="id")


def test_a_categorical_regressor_is_no_key():
    table = LONG.assign(kind=pd.Categorical(np.where(WHOLE["x"] > 0, "high", "low")))
    foreign = polars(LONG).with_columns(kind=pl.Series(list(table["kind"]), dtype=pl.Enum(["high", "low"])))
    ours, theirs = (ssm.fit_panel(REGRESSION, each, ["kind"]).fits["north"] for each in (table, foreign))
    assert list(ours.coefficients.index) == ["kind_low"] and theirs.loglik == approx(ours.loglik)


def test_a_subclass_whose_fit_takes_no_seed():
    class Own(ssm.Structural):
        def fit(self, y, exog=None):
            return super().fit(y, exog)

    assert list(ssm.fit_panel(Own(ssm.Level()), WIDE).fits) == ["a", "b"]
