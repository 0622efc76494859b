import pandas as pd
import pytest

from ssm import InputError, SSMWarning
from ssm._files.reading import read, read_series


def timed(*times):
    return "date;y\n" + "".join(f"{time};{y}\n" for y, time in enumerate(times))


@pytest.mark.parametrize(
    ("expected", "spellings"),
    [
        (1949, ["1949", "1949.0"]),
        (pd.Period("1949Q2"), ["1949Q2", "1949-q2", "Q2 1949", "2Q1949"]),
        (pd.Period("1949-02"), ["1949-02", "1949M2", "02/1949", "Feb 1949", "1949 February", "194902"]),
        (
            pd.Timestamp(2024, 1, 31),
            ["2024-01-31", "2024/1/31", "31.01.2024", "1/31/2024", "31 Jan 2024", "Jan 31, 2024", "20240131"],
        ),
        (pd.Timestamp(2024, 1, 31, 13, 5), ["2024-01-31T13:05", "1/31/2024 1:05 PM"]),
        (pd.Timestamp(2024, 1, 31, 0, 5), ["1/31/2024 12:05 am"]),
        (pd.Timestamp(2024, 1, 31, 13, tz="UTC"), ["2024-01-31T13:00:00Z", "2024-01-31 08:00:00-05:00"]),
    ],
)
def test_spellings(save, expected, spellings):
    for spelling in spellings:
        assert read_series(save(timed(spelling))).index.tolist() == [expected], spelling


@pytest.mark.parametrize(
    ("text", "times"),
    [
        ("Year,Month,y\n1949,12,5\n1950,Jan,6\n", ["1949-12", "1950-01"]),
        ("year,quarter,y\n1949,Q4,5\n1950,1,6\n", ["1949Q4", "1950Q1"]),
        ("year,month,day,y\n1949,1,2,5\n1949,1,3,6\n", ["1949-01-02", "1949-01-03"]),
        ("date,time,y\n2024-01-02,9:30,5\n2024-01-02,9:45,6\n", ["2024-01-02 09:30:00", "2024-01-02 09:45:00"]),
        ("time,y\n1949.917,5\n1950,6\n", ["1949-12", "1950-01"]),
        ("t,y\n10,5\n20,6\n", ["10", "20"]),
        ("year,y\n1955,6\n1950,5\n", ["1950", "1955"]),
    ],
)
def test_time_columns(save, text, times):
    series = read_series(save(text))
    assert (list(series.index.astype(str)), series.tolist()) == (times, [5, 6])


def test_whole_numbers_are_not_always_times(save):
    assert read(save("a,b\n1900,1\n1750,2\n1820,3\n")).shape == (3, 2)
    assert read_series(save("1\n2\n3\n")).tolist() == [1, 2, 3]


def test_unknown_spelling_is_not_ignored(save):
    with pytest.raises(InputError, match=r"'Ott 2020'.*--index none"):
        read(save("Mese;y\nOtt 2020;1\nMag 2020;2\n"))


def test_index_keyword(save):
    path = save("year,k,y\n2001,30,5\n2001,20,6\n")
    assert read_series(path, "y", index="K").to_dict() == {20: 6, 30: 5}
    assert read_series(path, "y", index="none").to_dict() == {0: 5, 1: 6}


def test_day_or_month_first(save):
    path = save(timed("01/01/2024", "01/02/2024"))
    with pytest.raises(InputError, match=r"line 3.*'01/02/2024'.*--date-order"):
        read(path)
    assert read(path, date_order="dmy").index[1] == pd.Timestamp(2024, 2, 1)
    assert read(path, date_order="mdy").index[1] == pd.Timestamp(2024, 1, 2)


def test_two_digit_years(save):
    with pytest.warns(SSMWarning, match="'Dec-99' as in 1999"):
        assert list(read(save(timed("Dec-99", "Jan-00"))).index.astype(str)) == ["1999-12", "2000-01"]


@pytest.mark.parametrize(
    ("times", "message"),
    [
        ((2001, 2002, 2002), "line 4.*duplicate of the time on line 3.*--index none"),
        ((2001, 2003, 2002, 2004), "line 4.*out of order.*sort the rows"),
        ((2001, "", 2003), "line 3.*an empty cell"),
        (("2023-02-28", "2023-02-30"), "line 3.*not a valid date"),
        (("2023-12", "2023-13"), "line 3.*not a valid month"),
        (("2023-02-27", "2023-02-28", "2023-03"), "line 4.*not a date"),
        (("13/01/2024", "01/14/2024"), "day first, but line 3 has the month first"),
        (("2024-01-01 10:00Z", "2024-01-01 11:00"), "time zone"),
        ((1700000000, 1700000060, "soon"), "line 4.*not a Unix time"),
        (("2024-01-01 10:00", "2024-01-01 25:00"), "line 3.*not a valid date"),
        (("2001-02", "2002-03"), "fiscal year"),
        ((0.5, 1.5), "not a whole number"),
    ],
)
def test_refusals(save, times, message):
    with pytest.raises(InputError, match=message):
        read(save(timed(*times)))


DAYS = pd.to_datetime(["2024-01-04", "2024-01-05", "2024-01-08", "2024-01-09"])
SECONDS = [1704326400, 1704412800, 1704672000, 1704758400]


@pytest.mark.parametrize("name", ["trade_date", "x"])
@pytest.mark.parametrize(
    "cells",
    [
        [20240104, 20240105, 20240108, 20240109],
        *([second * size for second in SECONDS] for size in (1, 10**3, 10**6, 10**9)),
        [f"{second}.0" for second in SECONDS],
        [SECONDS[0] * 10**3, SECONDS[1] * 10**3, SECONDS[2] * 10**6, SECONDS[3] * 10**6],
    ],
)
def test_times_are_found_by_their_values(save, name, cells):
    rows = [f"XYZ,{y}.5,{cell}\n" for y, cell in enumerate(cells)]
    series = read_series(save(f"code,y,{name}\n" + "".join(reversed(rows))))
    assert series.to_dict() == dict(zip(DAYS, [0.5, 1.5, 2.5, 3.5], strict=True))


@pytest.mark.parametrize(
    "cells", [(1704326400123456789, 1704326401000000001), ("1704326400.123456789", "1704326401.000000001")]
)
def test_a_unix_time_keeps_every_digit(save, cells):
    expected = [pd.Timestamp("2024-01-04 00:00:00.123456789"), pd.Timestamp("2024-01-04 00:00:01.000000001")]
    assert read(save(timed(*cells))).index.tolist() == expected


def test_unix_times_from_before_2001(save):
    index = read(save(timed(-86_400_000, 946_684_800_000, 1_704_326_400_000))).index
    assert list(index.astype(str)) == ["1969-12-31", "2000-01-01", "2024-01-04"]


@pytest.mark.parametrize(
    "cells",
    [
        [1_211_210_000, 1_223_890_000, 1_236_260_000, 1_247_610_000, 1_257_860_000],  # a population
        [200_104, 200_157, 200_201, 200_388, 200_412],
        [45_120, 45_371, 45_903, 46_200, 46_777],
        [2000.25, 2000.5, 2000.25, 2000.0, 2000.5],
    ],
)
def test_data_of_the_size_of_times_stays_data(save, cells):
    frame = read(save("x,y\n" + "".join(f"{cell},{y}.5\n" for y, cell in enumerate(cells))))
    assert frame["x"].to_dict() == dict(enumerate(cells))


def test_serial_dates(save):
    assert read(save(timed(45295, 45296, 45299, 45300))).index.tolist() == DAYS.tolist()
    assert read(save(timed(45295.04167, 45295.08333))).index[1] == pd.Timestamp("2024-01-04 02:00")
    with pytest.warns(SSMWarning, match="'45292' as 2024-01-01, a spreadsheet's serial number.*'t' if it counts"):
        assert read(save("when,y\n45292,1.5\n45323,2.5\n45352,2\n")).index[-1] == pd.Timestamp("2024-03-01")
    assert read(save("t,y\n45292,1.5\n45293,2.5\n45294,2\n")).index.tolist() == [45292, 45293, 45294]


def test_local_midnights_keep_their_dates(save):
    index = read(save(timed("2023-03-01 00:00:00+01:00", "2023-04-01 00:00:00+02:00"))).index
    assert index.tolist() == [pd.Timestamp("2023-03-01"), pd.Timestamp("2023-04-01")]


def test_firsts_of_months_settle_the_order(save):
    months = pd.date_range("2001-10-01", periods=5, freq="MS").tolist()
    for spelling in "%m/%d/%Y", "%d/%m/%Y":
        assert read(save(timed(*(month.strftime(spelling) for month in months)))).index.tolist() == months


@pytest.mark.parametrize(
    ("text", "last"),
    [
        ("2001;11;5.5\n2001;12;6.5\n2002;01;7.5\n", "2002-01"),
        ("2001 12 30 5.5\n2001 12 31 6.5\n2002 01 01 7.5\n", "2002-01-01 00:00:00"),
        ("YR MON y\n2001 11 5.5\n2001 12 6.5\n2002 1 7.5\n", "2002-01"),
        ("1700.5;5.5\n1701.5;6.5\n1702.5;7.5\n", "1702"),
        ("x,y\n2001.042,5.5\n2001.125,6.5\n2001.208,7.5\n", "2001-03"),
        ("date,hour,y\n2024-01-01,22,5.5\n2024-01-01,23,6.5\n2024-01-02,0,7.5\n", "2024-01-02 00:00:00"),
        ("<DATE>,<TIME>,y\n20240101,093000,5.5\n20240101,093500,6.5\n20240102,153000,7.5\n", "2024-01-02 15:30:00"),
        ("x,y\n2020-W52,5.5\n2020-W53,6.5\n2021-W01,7.5\n", "2021-01-04 00:00:00"),
        ("x,y\n2020-S2,5.5\n2021-S1,6.5\n2021-S2,7.5\n", "2021-07-01 00:00:00"),
        ("updated,TIME_PERIOD,y\n2024-05-06,2001,5.5\n2024-05-06,2002,6.5\n2024-05-06,2003,7.5\n", "2003"),
    ],
)
def test_more_time_columns(save, text, last):
    series = read_series(save(text))
    assert (str(series.index[-1]), series.tolist()) == (last, [5.5, 6.5, 7.5])


@pytest.mark.parametrize("times", [(2003, 2002, 2002, 2001), (2001, 2003, 2002), ("Ott 2021", "Mag 2020"), (2.5, 1.5)])
def test_row_numbers_are_not_advised_where_they_would_misread(save, times):
    with pytest.raises(InputError) as caught:
        read(save(timed(*times)))
    assert "--index none" not in str(caught.value)
