"""Invented numbers in the layouts of real downloads."""

import re

import numpy as np
import pandas as pd
import pytest

from ssm import InputError
from ssm._files.reading import read, read_series

MONTHS = "Jan,Feb,Mar,Apr,May,Jun,Jul,Aug,Sep,Oct,Nov,Dec"
Y = [1.5, 2.25, 3.75]

# The text, the name of the column that holds Y, its last time, and the note.
DOWNLOADS = {
    "FRED-QD": (
        "sasdate,GDP,X\nfactors,0,1\ntransform,5,2\n9/1/2001,1.5,7\n12/1/2001,2.25,8\n3/1/2002,3.75,9\n,,\n",
        *("GDP", "2002-03-01", "line 2: skipped 'factors 0 1', and all down to line 3"),
    ),
    "yfinance": (
        "Price,Close,Close,Open,Open\nTicker,AB,CD,AB,CD\nDate,,,,\n"
        "2024-01-08,1,1.5,1,1\n2024-01-09,1,2.25,1,1\n2024-01-10,1,3.75,1,1\n",
        *("Close CD", "2024-01-10", "skipped 'Ticker"),
    ),
    "Stooq": (
        "Date,Close,Volume\n2024-01-08,1.5\n2024-01-09,2.25\n2024-01-10,3.75,900\n",
        *("Close", "2024-01-10", r"line 2: read a short row .*\(2 in all\)"),
    ),
    "French, daily": (
        "Made from a database, in 2023.\n\n,Mkt,RF\n20240108,  1.5, 0.1\n20240109, 2.25, 0.1\n20240110, 3.75, 0.1\n"
        "\nCopyright 2024 Nobody\n",
        *("Mkt", "2024-01-10", "line 8: skipped 'Copyright"),
    ),
    "French, text": (
        "         Mkt    RF\n200111  1.50  0.10\n200112  2.25  0.20\n200201  3.75  0.10\n\n Annual Factors\n"
        "         Mkt    RF\n  2001  5.10  2.40\n",
        *("Mkt", "2002-01", "second table"),
    ),
    "ECB": (
        'Data Source: here\n,EXR.M.X\n,"A rate, at 2:15 pm"\nCollection:,Average (A)\nPeriod\\Unit:,[US dollar ]\n'
        "2002Jan,3.75\n2001Dec,2.25\n2001Nov,1.5\n",
        *("EXR.M.X", "2002-01", "line 3: skipped"),
    ),
    "Bundesbank": (
        '"";BB.X;BB.X_FLAGS\n"";Ein Kurs;\nDezimalstellen;2;\nStand vom;01.02.2002 16:01:15 Uhr;\n'
        '2001-11;1,50;\n2001-12;2,25;\n2002-01;3,75;vorläufig\n"";Bemerkung: keine\n',
        *("BB.X", "2002-01", "line 8: skipped 'Bemerkung"),
    ),
    "Bundesbank, in English": (
        ",BB.X,BB.X_FLAGS\n,A rate,\nDecimals,2,\nunit,USD,\nlast update,2002-02-01 16:01:15,\n"
        "2001-11,1.50,\n2001-12,2.25,\n2002-01,3.75,\n",
        *("BB.X", "2002-01", "down to line 5"),
    ),
    "ONS": (
        '"Title","Output"\n"CDID","X1"\n"Unit","m"\n"Release date","15-02-2003"\n"Important notes",\n'
        '"2001","9"\n"2001 Q3","8"\n"2001 Q4","7"\n"2001 NOV","1.5"\n"2001 DEC","2.25"\n"2002 JAN","3.75"\n',
        *("Output", "2002-01", "read the months, and skipped the rows of 1 year and 2 quarters"),
    ),
    "BLS": (
        "Year,Period,Value\n2001,M11,1.5\n2001,M12,2.25\n2001,M13,9\n2002,M01,3.75\n",
        *("Value", "2002-01", "skipped the rows of 1 year"),
    ),
    "Eurostat": (
        "unit,geo\\time\t2002M01 \t2001M12 \t2001M11 \nPC,AT\t3.75 p\t2.25 \t1.5 \nPC,BE\t: c\t: \t4.5 \n",
        *("PC,AT", "2002-01", "'3.75 p' as 3.75"),
    ),
    "World Bank": (
        '"Data Source","Indicators",\n\n"Last Updated Date","2017-03-23",\n\n'
        '"Country Name","Code","2001","2002","2003",\n'
        '"Aland, Rep.","ALA","1.5","2.25","3.75",\n"Bland","BLA","","","",\n"Cland","CLA","1","","2",\n',
        *("Aland, Rep.", "2003", "left out 'Bland', with no values"),
    ),
    "DataBank": (
        "Country,Series,2001 [YR2001],2002 [YR2002],2003 [YR2003]\nA,GDP,..,1,2\nA,Pop,1.5,2.25,3.75\nB,GDP,1,2,3\n"
        ",,,,\nData from database: Indicators,,,,\n",
        *("A,Pop", "2003", "skipped 'Data from"),
    ),
    "NOAA": (
        "# Some words on the data, 1958\n"
        "#          decimal   monthly  unc. of\n#           date     average  mon mean\n"
        "2001  11  2001.875     1.50     0.10\n2001  12  2001.958     2.25     0.11\n"
        "2002   1  2002.042     3.75     0.12\n",
        *("monthly average", "2002-01", "^$"),
    ),
    "GISTEMP": (
        f"Global Means\nYear,{MONTHS},J-D\n2001,{'***,' * 10}1.5,2.25,***\n2002,3.75{',***' * 12}\n",
        *("value", "2002-01", "left out 'J-D'"),
    ),
    "SILSO": (
        "2001 11 2001.875  1.50  12\n2001 12 2001.958  2.25  14\n2002 01 2002.042  3.75  11 *\n",
        *("4", "2002-01", r"ignored a '\*'"),
    ),
    "Tushare": (
        ",ts_code,trade_date,close\n0,01.SZ,20240110,3.75\n1,01.SZ,20240109,2.25\n2,01.SZ,20240108,1.5\n",
        *("close", "2024-01-10", "numbers the rows"),
    ),
    "investing.com": (
        '"Date","Price","Change %"\n"01/19/2024","2,029.30","3.75%"\n"01/18/2024","2,021.60","2.25%"\n'
        '"01/17/2024","2,006.50","1.50%"\n',
        *("Change %", "2024-01-19", "^$"),
    ),
    "an exchange": (
        "1704672000000,1.5,1704758399999\n1704758400000,2.25,1704844799999\n1704844800000,3.75,1704931199999\n",
        *("2", "2024-01-10", "^$"),
    ),
    "R": ('"","time","y"\n"1",2001.5,1.5\n"2",2001.75,2.25\n"3",2002,3.75\n', "y", "2002Q1", "numbers the rows"),
    "a note with a comma": (
        "Month,y\n2001-11,1.5\n2001-12,2.25\n2002-01,3.75\n,\nOutput: tons. Nov 01 to Jan 02,\n",
        *("y", "2002-01", "line 6: skipped 'Output"),
    ),
}


@pytest.mark.parametrize("source", DOWNLOADS)
def test_download(noted, source):
    text, name, last, note = DOWNLOADS[source]
    frame, notes = noted(text)
    assert (frame[name].tolist(), frame.index.astype(str)[-1]) == (Y, last)
    assert re.search(note, notes), notes
    assert noted(text, name)[0].equals(frame[[name]])


@pytest.mark.parametrize(
    ("source", "alias"), [("ONS", "X1"), ("NOAA", "average"), ("World Bank", "ala"), ("Eurostat", "AT")]
)
def test_a_series_answers_to_its_other_names(noted, source, alias):
    assert noted(DOWNLOADS[source][0], alias)[0].iloc[:, 0].tolist() == Y


def test_the_row_of_codes_is_never_data(noted):
    assert noted(DOWNLOADS["FRED-QD"][0], "GDP", index="none")[0]["GDP"].tolist() == Y


def test_the_advice_reaches_each_further_table(noted):
    text = "\n".join(f"  Table {k}\n,a,b\n200111,{k}.5,1\n200112,{k}.25,2\n" for k in (1, 2, 3))
    header = None
    for k in 1, 2, 3:
        frame, notes = noted(text, header=header)
        assert frame["a"].tolist() == [k + 0.5, k + 0.25]
        header = notes and re.search(r"--header (\d+)", notes)[1]
    assert not header


def test_repeated_names_do_not_end_the_table(noted):
    frame, notes = noted("year,y\n2001,1.5\n2002,2.25\nyear,y\n2003,3.75\n")
    assert (frame["y"].tolist(), notes) == (Y, "line 4: skipped a repeat of the column names (1 in all)")


def test_each_column_has_its_own_finest_frequency(noted):
    text = "t,a,b\n2001,9,9\n2001 Q3,1,8\n2001 Q4,2,7\n2001 NOV,,5\n2001 DEC,,6\n"
    assert noted(text, "a")[0]["a"].to_dict() == {pd.Period("2001Q3"): 1, pd.Period("2001Q4"): 2}


def test_a_stray_year_among_months_is_a_fault(save):
    with pytest.raises(InputError, match=r"line 3.*'2001' is not a month"):
        read(save("month,y\n2001-01,1\n2001,2\n2001-03,3\n2001-04,4\n"))


def test_a_short_row_between_spaces_may_lack_any_value(save):
    with pytest.raises(InputError, match="line 3 has 3 cells"):
        read(save("year a b c\n2001 1 2 3\n2002 1 3\n2003 10 2 3\n"))


@pytest.mark.parametrize(
    "text",
    [
        f"Year,{MONTHS}\n"
        + "".join(f"{2001 + k}," + ",".join(map(str, range(12 * k, 12 * k + 12))) + "\n" for k in (2, 1, 0)),
        "Month,2001,2002,2003\n"
        + "".join(f"{name},{k},{k + 12},{k + 24}\n" for k, name in enumerate(MONTHS.split(","))),
        " 2001 2003\n"
        + "".join(f"{2001 + k} " + " ".join(map(str, range(12 * k, 12 * k + 12))) + "\n" for k in (0, 1, 2)),
    ],
)
def test_a_grid_of_years_and_months_is_one_series(noted, text):
    expected = dict(zip(pd.period_range("2001-01", periods=36, freq="M"), range(36), strict=True))
    assert noted(text)[0]["value"].to_dict() == expected


def test_one_month_of_a_grid_can_be_chosen(noted):
    np.testing.assert_array_equal(noted(DOWNLOADS["GISTEMP"][0], "Nov")[0]["Nov"], [1.5, np.nan])


def test_rows_as_series_ask_for_a_choice_and_report_their_faults(save):
    text = "name,2001,2002,2003\nA,1.5,2.25,3.75\nB,1,oops,3\n"
    with pytest.raises(InputError, match="line 3, column '2002': 'oops'"):
        read(save(text))
    assert read_series(save(text), "A").to_dict() == {2001: 1.5, 2002: 2.25, 2003: 3.75}
    with pytest.raises(InputError, match=r"2 series \('A', 'B'\); choose one with --column"):
        read_series(save(text), missing="oops")
    assert read_series(save(text), "2003").tolist() == [3.75, 3]


def test_years_as_names_beside_a_time_column_stay_names(save):
    assert list(read(save("date,2021,2022,2023\n2020-01-01,1.5,2.5,3.5\n2020-01-02,1.25,2,3\n"), header=1)) == [
        "2021",
        "2022",
        "2023",
    ]


@pytest.mark.parametrize(
    "text",
    [
        ",2001,2002,2003\nA,1.5,2.25,3.75\nB,1,2,3\n",
        "2003,2002,2001,name\n3.75,2.25,1.5,A\n3,2,1,B\n",
        "name,2001,2002,2003\n,tons,tons,tons\nA,1.5,2.25,3.75\n",
        "Title,A\n\nUnit,m\nRelease date,15-02-2003\n2001,1.5\n2002,2.25\n2003,3.75\n",
        "A,sasdate\n5,Transform:\n1.5,1/1/2001\n2.25,1/1/2002\n3.75,1/1/2003\n",
        'trade_date,A\n"20,240,110",3.75\n"20,240,109",2.25\n"20,240,108",1.5\n',
    ],
)
def test_the_same_layouts_after_a_spreadsheet(noted, text):
    assert noted(text)[0]["A"].tolist() == Y


def test_a_faulty_first_series_is_not_taken_for_units(save):
    with pytest.raises(InputError, match="line 2, column '2001': 'inf'"):
        read(save("name,2001,2002,2003\nA,inf,2,3\nB,1,2,3\n"))
