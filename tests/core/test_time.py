"""Time labels: what follows them, and what is said when they contradict equal steps forward."""

import re

import numpy as np
import pandas as pd
import pytest
from pandas.tseries import offsets

import ssm

SYSTEM, LEVEL = ssm.StateSpace(Z=1, T=1, Q=1, H=2), ssm.Structural(ssm.Level())
FIXED = {"var_irregular": 2, "var_level": 1}
CHRISTMAS = offsets.CustomBusinessDay(holidays=["2024-12-25", "2024-12-26", "2025-01-01"])


def series(index):
    return pd.Series(np.random.default_rng(0).normal(size=len(index)).cumsum(), index, name="y")


def dates(start, step, n=50, **options):
    """With no `freq`, as from a file."""
    return pd.DatetimeIndex(list(pd.date_range(start, periods=n, freq=step, **options)))


def on_day(day, months, n=50):
    return pd.DatetimeIndex([pd.Timestamp(2019, 1, day) + pd.DateOffset(months=months * i) for i in range(n)])


REGULAR = {
    "third Fridays": dates("2019-01-01", "WOM-3FRI"),
    "years": pd.Index(range(1950, 2000)).take(np.arange(50)),
    "every fifth": pd.Index(np.arange(50) * 5 + 1700),
    "decimal years": pd.Index(1949 + np.arange(50) / 12),
    "durations": pd.to_timedelta(np.arange(50) * 90, "s"),
    "monthly periods": pd.period_range("2001-03", periods=50, freq="M"),
    "two-month periods": pd.period_range("2001-03", periods=50, freq="2M"),
    "fiscal quarters": pd.period_range("2001Q1", periods=50, freq="Q-MAR"),
    "daily periods": pd.period_range("2001-03-01", periods=50, freq="D"),
    "month starts": dates("2020-01-01", "MS"),
    "month ends": dates("2020-01-31", "ME"),
    "last working days": dates("2020-01-31", "BME"),
    "quarter starts": dates("2020-02-01", "3MS"),
    "year ends": dates("1970-06-30", "YE-JUN"),
    "the 15th": on_day(15, 1),
    "the 30th": on_day(30, 1),
    "mid-quarter": on_day(16, 3),
    "twice a month": dates("2020-01-15", "SME"),
    "weeks": dates("2020-01-03", "W-FRI"),
    "days": dates("2020-02-01", "D"),
    "date objects": pd.Index(dates("2020-02-01", "D").date),
    "days over a clock change": dates("2024-02-20", "D", tz="America/New_York"),
    "months in a zone": dates("2020-01-01", "MS", tz="Europe/Berlin"),
    "hours over a clock change": dates("2024-10-26", "h", tz="Europe/London"),
    "quarter hours": dates("2024-01-01 18:00", "15min"),
}
each_regular = pytest.mark.parametrize("labels", REGULAR.values(), ids=REGULAR)


def same_labels(got, expected):
    assert list(got) == (pytest.approx(list(expected)) if got.dtype.kind == "f" else list(expected))


def advice(warning):
    """The call with which a message ends."""
    return re.search(r"with ((?:y|chunk)\..*)$", str(warning.message))[1]


@each_regular
def test_regular_labels_continue_everywhere(labels, tmp_path):
    y = series(labels[:44])
    fit = LEVEL.fit(y, fixed=FIXED)
    fit.save(tmp_path / "fit.ssm")
    online = SYSTEM.online()
    for t in range(0, 44, 4):
        online.update(y.iloc[t : t + 4])
    for ahead in SYSTEM.forecast(y, 6), fit.forecast(6), ssm.load(tmp_path / "fit.ssm").forecast(6), online.forecast(6):
        same_labels(ahead.obs.mean.index, labels[44:])
    same_labels(fit.forecast(6, index=labels[44:]).obs.mean.index, labels[44:])


@each_regular
def test_an_absent_period_is_named_and_the_advice_fills_it(labels):
    whole = series(labels[:44])
    y = whole.iloc[[t for t in range(44) if t not in (20, 21, 30)]]
    with pytest.warns(ssm.SSMWarning, match="skips .* and 2 later periods") as caught:
        as_given = SYSTEM.loglik(y)
    assert len(caught) == 1 and str(labels[20]).removesuffix(" 00:00:00")[:12] in str(caught[0].message)
    assert as_given == SYSTEM.loglik(y.to_numpy())
    mended = eval(advice(caught[0]), {"y": y, "pd": pd, "np": np})
    assert SYSTEM.loglik(mended) == SYSTEM.loglik(np.where(np.isin(np.arange(44), (20, 21, 30)), np.nan, whole))


@each_regular
def test_labels_that_do_not_follow_on_are_refused(labels):
    fit = LEVEL.fit(series(labels[:40]), fixed=FIXED)
    for wrong in labels[43:46], labels[[40, 41, 45]], labels[37:40], labels[[42, 41, 40]]:
        with pytest.raises(ssm.InputError, match="Forecasts are for the next 3 times"):
            fit.forecast(3, index=wrong)
    assert list(fit.forecast(3, index=range(1, 4)).obs.mean.index) == [1, 2, 3]


COUNTS = ssm.StateSpace(Z=1, T=0.5, Q=0.1, d=1, family=ssm.Poisson())
ENTRY_POINTS = {
    "fit": lambda y: LEVEL.fit(y),
    "score": lambda y: LEVEL.score(FIXED, y),
    "sample": lambda y: LEVEL.sample(y, fixed={"var_level": 0.1}, paths=2, seed=1),
    "filter": SYSTEM.filter,
    "smooth": SYSTEM.smooth,
    "diagnose": lambda y: ssm.diagnose(SYSTEM, y),
    "backtest": lambda y: ssm.backtest(LEVEL, y, train=30, refit=3),
    "smooth_panel": lambda y: ssm.smooth_panel(SYSTEM, y),
    "fit_panel": lambda y: ssm.fit_panel(LEVEL, {"a": y, "b": y}),
    "online": lambda y: SYSTEM.online().update(y),
    "particles": lambda y: ssm.particle_filter(COUNTS, y, 2000, seed=1),
    "importance": lambda y: ssm.importance_sample(COUNTS, y, seed=1),
    "replicate": lambda y: ssm.replicate(ssm.particle_filter, COUNTS, y, 3, seed=1),
}


@pytest.mark.parametrize("call", ENTRY_POINTS.values(), ids=ENTRY_POINTS)
def test_every_entry_point_warns_once_at_the_users_line(call):
    y = pd.Series(np.random.default_rng(1).poisson(3.0, 50), REGULAR["month starts"])
    with pytest.warns(ssm.SSMWarning, match="y skips 2020-06-01") as caught:
        call(y.drop(y.index[5]))
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("labels", [REGULAR["days"], REGULAR["years"], REGULAR["days"].strftime("%Y-%m-%d")])
def test_backward_and_repeated_labels(labels):
    y = series(labels)
    for rows, words in (np.arange(50)[::-1], "run backwards at"), (np.r_[0:20, 19:50], "is repeated"):
        with pytest.warns(ssm.SSMWarning, match=words) as caught:
            assert SYSTEM.loglik(y.iloc[rows]) == SYSTEM.loglik(y.to_numpy()[rows])
        assert SYSTEM.loglik(eval(advice(caught[0]), {"y": y.iloc[rows]})) == SYSTEM.loglik(y)


def test_an_absent_month_among_last_trading_days():
    close = ssm.datasets.load("sp500")["close"]
    ends = close.groupby(close.index.to_period("M")).tail(1).iloc[:60]
    SYSTEM.loglik(ends)
    with pytest.warns(ssm.SSMWarning, match="skips 2006-01-31") as caught:
        SYSTEM.loglik(y := ends.drop(ends.index[10]))
    assert np.flatnonzero(eval(advice(caught[0]), {"y": y}).isna()).tolist() == [10]


def test_a_system_that_allows_for_uneven_gaps_is_not_warned():
    y = series(pd.Index([0, 1, 2, 2, 3, 4, 5, 7, 8, 9, 10, 11]))
    assert ssm.Spline().fit(y, fixed={"var_irregular": 1, "var_slope": 1}).smooth().state.index.equals(y.index)


def test_trading_days_continue_on_weekdays_and_holidays_are_no_cause_for_a_warning():
    close = ssm.datasets.load("sp500")["close"]
    fit = LEVEL.fit(close, fixed=FIXED)
    assert list(fit.forecast(3).obs.mean.index) == list(pd.to_datetime(["2015-03-20", "2015-03-23", "2015-03-24"]))
    own = pd.to_datetime(["2015-03-23", "2015-03-24"])
    assert fit.forecast(2, index=own).obs.mean.index.equals(own)
    with pytest.raises(ssm.InputError, match="has 2015-06-01 where y leads to 2015-03-20"):
        fit.forecast(1, index=["2015-06-01"])
    with pytest.warns(ssm.SSMWarning, match="skips 2010-05-03"):
        LEVEL.fit(close.drop(close.loc["2010-05"].index), fixed=FIXED)
    online = LEVEL.fit(close.loc[:"2014-12-24"], fixed=FIXED).online()
    assert online.update(close.loc["2014-12-26":"2015-01-05"]).filtered.index[0] == pd.Timestamp("2014-12-26")


def test_another_working_week():
    days = dates("2024-01-07", offsets.CustomBusinessDay(weekmask="Sun Mon Tue Wed Thu"), 60)
    assert SYSTEM.forecast(series(days[:53].delete(17)), 7).obs.mean.index.equals(days[53:])


def test_a_given_calendar_is_saved_with_the_fit(tmp_path):
    y = series(dates("2024-10-15", "B", 51).delete([5, 32]))
    expected = pd.to_datetime(["2024-12-27", "2024-12-30", "2024-12-31", "2025-01-02"])
    fit = LEVEL.fit(y, calendar=CHRISTMAS)
    fit.save(tmp_path / "fit.ssm")
    loaded = ssm.load(tmp_path / "fit.ssm")
    for ahead in fit.forecast(4), loaded.forecast(4), LEVEL.fit(y).forecast(4, index=CHRISTMAS):
        assert list(ahead.obs.mean.index) == list(expected)
    assert loaded.online().update(0.5).filtered.index[0] == expected[0]


@pytest.mark.parametrize(
    ("labels", "calendar", "message"),
    [
        (REGULAR["days"], "fortnightly", "expected a pandas offset"),
        (REGULAR["days"], "MS", "do not lie on it"),
        (REGULAR["days"], "B", "do not lie on it"),
        (REGULAR["month starts"], "B", "do not lie on it"),
        (REGULAR["years"], "B", "labelled by rising dates"),
        (None, "B", "y has no labels"),
    ],
)
def test_a_calendar_that_does_not_suit(labels, calendar, message):
    with pytest.raises(ssm.InputError, match=message):
        LEVEL.fit(np.arange(50.0) % 7 if labels is None else series(labels), calendar=calendar)


MARKET = pd.DatetimeIndex([t for day in dates("2024-03-04 09:30", "B", 8) for t in dates(day, "30min", 13)])
IRREGULAR = {
    "yyyy.mm": pd.Index(REGULAR["month starts"].strftime("%Y.%m").astype(float)),
    "own business hours": dates("2021-01-04 08:00", offsets.BusinessHour(start="08:00", end="16:00"), 80),
    "market sessions": MARKET,
    "two sessions": MARKET[:26],
    "weekday hours": pd.DatetimeIndex([t for t in dates("2024-03-04", "h", 24 * 19) if t.day_of_week < 5]),
    "a rare Saturday": dates("2020-01-06", "B", 400).union([pd.Timestamp("2020-11-14")]),
    "events": pd.Timestamp("2020") + pd.to_timedelta(np.random.default_rng(0).integers(1, 30, 60).cumsum(), "D"),
    "yyyymm": pd.Index(REGULAR["month starts"].strftime("%Y%m").astype(int)),
    "yyyyww": pd.Index([100 * year + week for year in (2018, 2019) for week in range(1, 53)]),
    "some Fridays": pd.Timestamp("2021-01-01") + pd.to_timedelta(7 * np.resize([2, 3, 7], 20).cumsum(), "D"),
    "names": pd.Index([f"w{i}" for i in range(30)]),
}


@pytest.mark.parametrize("labels", IRREGULAR.values(), ids=IRREGULAR)
def test_labels_with_no_calendar_ask_for_an_index_and_do_not_warn(labels):
    fit = LEVEL.fit(series(labels[:-2]), fixed=FIXED)
    with pytest.raises(ssm.InputError, match="expected index="):
        fit.forecast(2)
    assert fit.forecast(2, index=labels[-2:]).obs.mean.index.equals(labels[-2:])


@pytest.mark.parametrize(
    ("end", "zone", "expected"),
    [
        ("2024-03-08 02:30", "America/New_York", ["03-09 02:30", "03-10 03:00", "03-11 02:30"]),
        ("2024-11-01 01:30", "America/New_York", ["11-02 01:30", "11-03 01:30", "11-04 01:30"]),
        ("2024-09-06", "America/Santiago", ["09-07 00:00", "09-08 01:00", "09-09 00:00"]),
    ],
)
def test_a_time_of_day_that_the_clocks_skip_or_repeat(end, zone, expected, tmp_path):
    y = series(pd.date_range(end=end, periods=40, freq="D", tz=zone))
    LEVEL.fit(y, fixed=FIXED).save(tmp_path / "fit.ssm")
    labels = ssm.load(tmp_path / "fit.ssm").forecast(3).obs.mean.index
    assert list(labels.strftime("%m-%d %H:%M")) == expected
    assert SYSTEM.forecast(series(y.index.append(labels)), 1).obs.mean.index[0].time() == y.index[0].time()


def test_annual_dates_beyond_the_range_of_nanoseconds(tmp_path):
    LEVEL.fit(series(pd.date_range("1990", periods=30, freq="YS", unit="ns"))).save(tmp_path / "fit.ssm")
    assert ssm.load(tmp_path / "fit.ssm").forecast(400).obs.mean.index[-1].year == 2419


def test_a_chunk_that_skips_is_warned_with_advice_that_works():
    y = series(REGULAR["monthly periods"])
    for chunk, words in (
        (y.iloc[42:], "begins at 2004-09, not 2004-07"),
        (y.iloc[40:].drop(y.index[44]), "skips 2004-11"),
    ):
        online, other = (LEVEL.fit(y.iloc[:40], fixed=FIXED).online() for _ in range(2))
        with pytest.warns(ssm.SSMWarning, match=words) as caught:
            online.update(chunk)
        other.update(eval(advice(caught[0]), {"chunk": chunk, "pd": pd}))
        assert other.loglik == pytest.approx(SYSTEM.loglik(y.where(y.index.isin([*y.index[:40], *chunk.index]))))


def test_a_spline_forecasts_at_any_later_times():
    fit = ssm.Spline().fit(ssm.datasets.load("nile"))
    chosen, every = fit.forecast(2, index=[1980, 1990]).obs, fit.forecast(20).obs
    pd.testing.assert_frame_equal(chosen.to_frame(), every.to_frame().loc[[1980, 1990]], check_names=False)
    with pytest.raises(ssm.InputError, match="does not rise"):
        fit.forecast(2, index=[1950, 1990])


@pytest.mark.parametrize(
    ("labels", "index"),
    [
        (dates("2020-01-01", "MS", 24), dates("2022-01-01", "ME", 3)),
        (dates("2020-01-01", "QE", 24), dates("2026-01-01", "QS", 3)),
        (pd.RangeIndex(100), pd.Index([1971, 1972, 1973])),
    ],
)
def test_the_next_times_may_go_by_other_names(labels, index):
    assert LEVEL.fit(series(labels), fixed=FIXED).forecast(3, index=index).obs.mean.index.equals(index)


def test_one_long_gap_is_named():
    with pytest.warns(ssm.SSMWarning, match="skips 1914 and 35 later periods"):
        SYSTEM.loglik(series([*range(1900, 1914), *range(1950, 1967)]))


def test_a_vast_gap_before_a_chunk_is_counted_and_not_built():
    live = SYSTEM.online()
    live.update(series(dates("2020-01-01", "us", 20)))
    with pytest.warns(ssm.SSMWarning, match="chunk begins at 2021-01-01"):
        live.update(series(dates("2021-01-01", "us", 1)))
