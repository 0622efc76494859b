"""Invented numbers in the layouts of statistical and weather offices."""

import numpy as np
import pandas as pd
import pytest

from ssm import InputError
from ssm._files.reading import read

MONTHS = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"]
Y = [1.5, 2.25, 3.75]


@pytest.mark.parametrize(
    ("text", "first", "last"),
    [
        ("week,y\n202401,1.5\n202402,2.25\n202403,3.75\n", "2024-01-01", "2024-01-15"),
        ("week,y\n202052,1.5\n202053,2.25\n202101,3.75\n", "2020-12-21", "2021-01-04"),
        ("quarter,y\n20233,1.5\n20234,2.25\n20241,3.75\n", "2023Q3", "2024Q1"),
        ("Période;y\n2023-T3;3.75\n2023-T2;2.25\n2023-T1;1.5\n", "2023Q1", "2023Q3"),
        ("YEAR,WEEK,y\n2023,51,1.5\n2023,52,2.25\n2024,1,3.75\n", "2023-12-18", "2024-01-01"),
        ("YEAR,DOY,y\n2020,365,1.5\n2020,366,2.25\n2021,1,3.75\n", "2020-12-30", "2021-01-01"),
        ("SEAS YR y\nOND 1950 1.5\nNDJ 1950 2.25\nDJF 1951 3.75\n", "1950-11", "1951-01"),
        (";;y\n2023;März;3,75\n2023;Februar;2,25\n2023;Januar;1,5\n", "2023-01", "2023-03"),
        ("Mois;y\njanvier 2023;1,5\nfévrier 2023;2,25\nmars 2023;3,75\n", "2023-01", "2023-03"),
        ("Year,Quarter,y\n2022,Q4,1.5\n2023,Q1,2.25\n,Q2,3.75\n", "2022Q4", "2023Q2"),
        ("Date,y\n1871.11,1.5\n1871.12,2.25\n1872.01,3.75\n", "1871-11", "1872-01"),
        ("Year,y\n2021,1.5\n2022*,2.25\n2023 (p),3.75\n", "2021", "2023"),
        ("Area,2021,2022*,2023 (p)\ny,1.5,2.25,3.75\n", "2021", "2023"),
        (",2023,,2024\n,Q3,Q4,Q1\ny,1.5,2.25,3.75\n", "2023Q3", "2024Q1"),
        ("Area,Time Period,2023-01,2023-02,2023-03\ny,M:US,1.5,2.25,3.75\nz,M:XM,1,2,3\n", "2023-01", "2023-03"),
        (
            "TIME,2020,,2021,,2022,\nGEO,,,,,,\ny,1.5,,2.25,b,3.75,p\nz,1,,:,,2,\n"
            ",,,,,,\nSpecial value,,,,,,\n:,not available,,,,,\n",
            *("2020", "2022"),
        ),
        (
            "A station\n   yyyy  mm      y    sun\n              degC  hours\n   2023  11    1.5    ---\n"
            "   2023  12   2.25*  25.4#\n   2024   1   3.75   80.0#  Provisional\n",
            *("2023-11", "2024-01"),
        ),
        (
            "  y  z\n200111    1.5  1\n200112   2.25  2\n200201   3.75  3\n\n Years\n  y  z\n2001  5  6\n2002  5  6\n",
            *("2001-11", "2002-01"),
        ),
        ("year   a     y  b\n2001   1   1.5  2\n2002      2.25  2\n2003   1  3.75  2\n", "2001", "2003"),
    ],
)
def test_the_series_and_its_times(noted, text, first, last):
    series = noted(text, "y")[0]["y"]
    assert series.tolist() == Y
    assert [str(time).removesuffix(" 00:00:00") for time in series.index[[0, -1]]] == [first, last]


@pytest.mark.parametrize(
    ("text", "problem"),
    [
        ("year,week,y\n2014,52,1\n2014,53,2\n2015,1,3\n", "line 3.* a week that its year lacks"),
        ("year,doy,y\n2021,365,1\n2021,366,2\n2022,1,3\n", "line 3.* not a day of that year"),
        ("Year,Quarter,y\n2022,Q3,1\n,Q4,2\n,Q1,3\n", "line 4.* not a valid year"),
        ("Item,2021,2022,2023\nMargin,5%,0.06,7%\n", "'0.06' has no percent sign"),
    ],
)
def test_what_cannot_be_is_refused(save, text, problem):
    with pytest.raises(InputError, match=problem):
        read(save(text))


def test_a_name_may_be_the_code_for_a_missing_value(noted):
    text = "#YY  MM DD hh y\n2024 01 02 03 MM\n2024 01 02 02 2.5\n2024 01 02 01 1.5\n"
    series = noted(text, "y", missing="MM")[0]["y"]
    np.testing.assert_array_equal(series, [1.5, 2.5, np.nan])
    assert series.index[0] == pd.Timestamp("2024-01-02 01:00")


@pytest.mark.parametrize(("start", "first"), [(9, "2020-10"), (3, "2021-04")])
def test_a_year_that_starts_after_january_keeps_its_order(noted, start, first):
    rows = [["Year", *MONTHS[start:], *MONTHS[:start]], [2021, *range(12)], [2022, *range(12, 24)]]
    rows.append([2023, *range(24, 36)])
    for table in rows, zip(*rows, strict=True):
        frame, notes = noted("".join(",".join(map(str, row)) + "\n" for row in table))
        assert frame["value"].tolist() == list(range(36))
        assert frame.index.equals(pd.period_range(first, periods=36, freq="M"))
        assert "a year off" in notes


def test_a_season_after_blank_months_is_no_month(noted):
    rows = [["year", *MONTHS, "win"], [2023, *range(12), 50], [2024, 12, 13, *[""] * 10, 60]]
    frame, _ = noted("".join("".join(f"{cell:>6}" for cell in row) + "\n" for row in rows))
    assert frame["value"].tolist() == list(range(14))


def test_a_note_between_spaces_may_hold_numbers(noted):
    text = "Year a b\n1880 1 2\n1881 3 4\n\nDivide by 100 to get degrees.\nFor example, a value of 40 is small.\n"
    frame, notes = noted(text)
    assert frame.to_dict("list") == {"a": [1, 3], "b": [2, 4]}
    assert "skipped 'Divide" in notes


def test_footnotes_and_ledgers(noted):
    frame, notes = noted("t,y\n1,3.5(P)\n2,4 [r]\n3,45.00-\n4,…\n5,---\n6,2*\n")
    np.testing.assert_array_equal(frame["y"], [3.5, 4, -45, np.nan, np.nan, 2])
    assert "flagged" in notes


def test_one_row_across_may_be_in_percent(noted):
    frame, _ = noted("Item,2021,2022,2023\nSales,10,20,30\nMargin,5%,(6%),7%\n")
    assert frame.to_dict("list") == {"Sales": [10, 20, 30], "Margin": [5, -6, 7]}


@pytest.mark.parametrize("code", ["-888", "-32768", "1e+20", "-9.96921e+36"])
def test_fill_values_are_named(noted, code):
    text = f"t,y\n1,1.5\n2,{code}\n3,2.5\n4,2\n"
    assert f"read {code} in 'y' as data" in noted(text)[1]
    frame, notes = noted(text, missing=code)
    assert (frame["y"].isna().tolist(), notes) == ([False, True, False, False], "")


def test_a_series_of_a_coarser_frequency_is_named_and_can_be_read(noted):
    text = "geo,TIME,v\nA,2021,1\nA,2022,2\nB,2021,3\nB,2022,4\nB,2021-Q1,5\nB,2021-Q2,6\n"
    for by in None, "geo":
        frame, notes = noted(text, by=by)
        assert frame.to_dict("list") == {"B": [5, 6]}
        assert "left out 'A', with no quarters" in notes
        assert noted(text, "A", by=by)[0]["A"].to_dict() == {2021: 1, 2022: 2}


def test_a_long_table_with_attributes_and_codes(noted):
    text = "name,code,year,v,decimals\n" + "".join(
        f"{name},{year},{base + year % 10},{base}\n"
        for name, base in (("Chile,CHL", 0), ("Peru,PER", 4))
        for year in (2001, 2002)
    )
    frame, notes = noted(text)
    assert frame.to_dict("list") == {"Chile": [1, 2], "Peru": [5, 6]}
    assert "left out 'decimals', with one value for each series" in notes
    assert noted(text, "PER")[0].to_dict("list") == {"Peru": [5, 6]}


def test_the_column_that_names_the_series_is_not_said_to_be_left_out(noted):
    text = "Area,Year,Q1,Q2,Q3,Q4\nN,2021,1,2,3,4\nN,2022,5,6,7,8\nS,2021,0,0,0,0\nS,2022,1,1,1,1\n"
    frame, notes = noted(text)
    assert (frame["N"].tolist(), notes) == (list(range(1, 9)), "")
