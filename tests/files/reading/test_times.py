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
    with pytest.raises(InputError, match=r"'Okt 2020'.*--index none"):
        read(save("Monat;y\nOkt 2020;1\nMai 2020;2\n"))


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
        ((2001, 2003, 2002, 2004), "line 4.*out of order.*--index none"),
        ((2001, "", 2003), "line 3.*an empty cell"),
        (("2023-02-28", "2023-02-30"), "line 3.*not a valid date"),
        (("2023-12", "2023-13"), "line 3.*not a valid month"),
        (("2023-02-27", "2023-02-28", "2023-03"), "line 4.*not a date"),
        (("13/01/2024", "01/14/2024"), "day first, but line 3 has the month first"),
        (("2024-01-01 10:00Z", "2024-01-01 11:00"), "time zone"),
        ((45322, 45323), "serial number.*--index date"),
        (("2001-02", "2002-03"), "fiscal year"),
        ((0.5, 1.5), "not a whole number"),
    ],
)
def test_refusals(save, times, message):
    with pytest.raises(InputError, match=message):
        read(save(timed(*times)))
