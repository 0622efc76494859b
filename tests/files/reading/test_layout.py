from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from ssm import InputError, SSMWarning
from ssm._files.reading import read, read_series, source

DATA = Path(__file__).parents[3] / "data"
CLEAN = "year,flow\n1871,1120.5\n1872,963\n1873,-4\n"
FLOW = {1871: 1120.5, 1872: 963.0, 1873: -4.0}


@pytest.mark.parametrize("path", sorted(DATA.glob("*.csv")), ids=lambda path: path.stem)
def test_data_sets_match_pandas(path):
    frame, expected = read(path), pd.read_csv(path, index_col=0)
    assert list(frame.columns) == list(expected.columns)
    assert list(frame.index.astype(str)) == list(expected.index.astype(str))
    assert set(frame.dtypes) == {np.dtype("float64")}
    np.testing.assert_allclose(frame, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "text",
    [
        CLEAN,
        *(CLEAN.replace(",", delimiter) for delimiter in (";", "\t", "|", "   ", " , ")),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\r\r\n", "\n\n", ",\n", "\n,\n", "\n  \n")),
        CLEAN.replace(",", ";").replace(".", ","),
        CLEAN.replace(",", " ").replace(".", ","),
        "The Nile, at Aswan\n\n" + CLEAN,
        "2024\n" + CLEAN,
        "Exported,2024-01-31\nRows,3\n" + CLEAN,
        "When,What\n" + CLEAN,
        "sep=,\n" + CLEAN,
        f"```csv\n{CLEAN}```\n",
        "# year flow\n1871 1120.5\n# a gauge was moved\n1872 963\n1873 -4\n",
        '"year" "flow"\n"1" 1871 1120.5\n"2" 1872 963\n"3" 1873 -4\n',
        'flow,note,year\n-4,"a;\nb, c",1873\n963,,1872\n1120.5,dry,1871\n',
    ],
)
def test_same_as_the_clean_file(save, text):
    assert read_series(save(text), "flow").to_dict() == FLOW


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"])
def test_encodings(save, encoding):
    assert read(save(CLEAN.replace("flow", "débit"), encoding)).to_dict() == {"débit": FLOW}


def test_code_pages(save):
    with pytest.warns(SSMWarning, match="--encoding"):
        assert read_series(save(CLEAN.replace("flow", "débit"), "cp1252")).name == "débit"
    path = save(CLEAN.replace("flow", "сток"), "cp1251")
    assert read_series(path, "сток", encoding="cp1251").to_dict() == FLOW
    with pytest.raises(InputError, match="--encoding"):
        read_series(path, "сток")


@pytest.mark.parametrize("title", ["", "The Nile\n", "# saved by hand\n"])
def test_no_header(save, title):
    assert read(save(title + "1871,1120\n1872,963\n")).to_dict() == {"2": {1871: 1120, 1872: 963}}


@pytest.mark.parametrize(
    ("text", "names"),
    [
        ("3,6,year\n1,2,2001\n3,4,2002\n", ["3", "6"]),
        ("month,3,6\n2020-01,1,2\n2020-02,3,4\n", ["3", "6"]),
        (",0\n0,1.5\n1,2.5\n2,4\n", ["0"]),
    ],
)
def test_numbers_as_names(save, text, names):
    assert list(read(save(text)).columns) == names


@pytest.mark.parametrize(
    ("text", "note"),
    [
        (CLEAN.replace("flow\n", "flow\n,-\n"), "line 2"),
        (CLEAN.replace("flow\n", "flow\n,m3/s\n"), "line 2"),
        (CLEAN + "\nSource: Cobb\n", "line 6"),
    ],
)
def test_skipped_rows_are_reported(save, text, note):
    with pytest.warns(SSMWarning, match=note):
        assert read(save(text)).to_dict() == {"flow": FLOW}


def test_blank_line_in_one_column_keeps_its_place(save):
    with pytest.warns(SSMWarning, match="line 3: read a blank line as a missing value"):
        series = read_series(save("y\n1\n\n3\n\n\n"))
    np.testing.assert_array_equal(series, [1, np.nan, 3])
    assert isinstance(series.index, pd.RangeIndex)


@pytest.mark.parametrize("text", ['y\n""\n5\n""\n', "NA\n5\nNA\n", "y,z\n,\n5,1\n,2\n"])
def test_missing_values_at_the_ends(save, text):
    np.testing.assert_array_equal(read(save(text)).iloc[:, 0], [np.nan, 5, np.nan])


def test_long_run_of_missing_values(save):
    series = read_series(save("y\n" + "NA\n" * 500 + "7\n"))
    assert (len(series), series.count(), series[500]) == (501, 1, 7)


def test_one_number_or_two(save):
    path = save("7,5\n2,25\n4,1\n")
    with pytest.raises(InputError, match=r"line 1: '7,5' may be one number or several.*--delimiter"):
        read(path)
    assert read_series(path, decimal=",").tolist() == [7.5, 2.25, 4.1]
    assert read_series(path, delimiter="none").tolist() == [7.5, 2.25, 4.1]
    assert read_series(path, "2", delimiter=",").tolist() == [5, 25, 1]


def test_choice_of_columns(save):
    path = save("year,Open,a,A,bad\n2001,1,2,3,4\n2002,5,6,7,oops\n")
    assert read(path, ["A", " open "]).to_dict("list") == {"A": [3, 7], "Open": [1, 5]}
    with pytest.raises(InputError, match=r"\('Open', 'a', 'A', 'bad'\); choose one with --column"):
        read_series(path)
    with pytest.raises(InputError, match="no column 'close'; give --column one of 'year', 'Open'"):
        read_series(path, "close")


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "is empty"),
        ("year,flow\n", "no rows of numbers"),
        ("a b\n# 1\n", "no rows of numbers"),
        ("y\n1,5\n2,5\n3,5\n", "one number or several"),
        (bytes(range(256)), "binary data"),
        (b"\x1f\x8b\x08", "gzip"),
        ("<!DOCTYPE html>\n<p>404</p>", "HTML"),
        (CLEAN + "1874,1,210\n", "line 5 has 3 cells where the table has 2"),
        (CLEAN + "1874\n", "line 5 has 1 cell where"),
        (CLEAN + "Break\n1874,1\n", "line 5 has 1 cell where"),
        ("year,flow\n1871,1,120\n1872,1,160\n", "line 2 has 3 cells"),
        (CLEAN + "Total,2079.5\n", "line 5: 'Total' starts a summary"),
        (CLEAN.replace("1871", "c1871"), "line 2, column 'year': 'c1871'"),
        ("y\nabout 5\n6\n7\n", "line 2, column 'y': 'about 5'"),
        ('year,y,note\n2001,1,"a\n2002,2,b\n', "line 2 has an unclosed quote"),
        ('year,y,note\n2001,1,"\n2002,2,"\n2003,3,\n', "line 2 has an unclosed quote"),
        ("year,y,y\n2001,1,2\n", "'y' appears twice"),
    ],
)
def test_refusals(save, content, message):
    with pytest.raises(InputError, match=rf"data\.csv: .*{message}"):
        read(save(content))


@pytest.mark.parametrize("keyword", ["index", "encoding", "delimiter", "decimal", "date_order", "header", "sheet"])
def test_bad_keyword_names_its_flag(save, keyword):
    with pytest.raises(InputError, match="--" + keyword.replace("_", "-")):
        read(save(CLEAN), **{keyword: "nonsense"})


def test_bad_paths(tmp_path):
    with pytest.raises(InputError, match="no such file"):
        read(tmp_path / "absent.csv")
    with pytest.raises(InputError, match="folder"):
        read(tmp_path)


def test_only_what_is_held_whole_has_a_size_limit(save, monkeypatch):
    monkeypatch.setattr(source, "MAX_BYTES", 10)
    assert read_series(save(CLEAN)).to_dict() == FLOW
    with pytest.raises(InputError, match="workbook is over the limit"):
        read(save(b"PK\x03\x04" + bytes(20)))


def test_columns_that_are_left_out_are_named(save):
    path = save("year,site,flow,state,depth\n1871,Aswan,1120.5,dry,\n1872,Aswan,963,wet,\n1873,Aswan,-4,dry,\n")
    with pytest.warns(SSMWarning) as caught:
        assert read(path).to_dict() == {"flow": FLOW}
    notes = [str(note.message).partition("left out ")[2].partition(";")[0] for note in caught]
    assert notes == ["'depth', with no values", "'state', with text and not numbers"]
    assert read_series(path, "flow").to_dict() == FLOW
