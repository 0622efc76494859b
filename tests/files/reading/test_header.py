"""Rows that could be names or data, and the option that settles them."""

import pytest

from ssm import InputError, SSMWarning
from ssm._files.reading import read

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "text", ["1.2*\n1.3\n1.4\n1.5\n", "<0.1\n1.3\n1.4\n1.5\n", "2001*,1.2\n2002,1.3\n2003,1.4\n2004,1.1\n"]
)
def test_marked_numbers_are_names_until_the_flag_says_otherwise(save, text):
    with pytest.warns(SSMWarning, match="line 1: read .* as column names; pass --header 1 .* --header none"):
        assert len(read(save(text))) == 3
    assert len(read(save(text), header=1)) == 3
    if text.startswith("<"):
        with pytest.raises(InputError, match="line 1, column"):
            read(save(text), header="none")
    else:
        with pytest.warns(SSMWarning, match="line 1: .* flagged values"):
            assert len(read(save(text), header="none")) == 4


@pytest.mark.parametrize(
    ("text", "line", "right", "named"),
    [
        ("3,6\n1.1,1.2\n1.4,1.5\n", 1, "none", {"3": [1.1, 1.4], "6": [1.2, 1.5]}),
        ("0\n1.5\n2.5\n1.1\n", 1, "none", {"0": [1.5, 2.5, 1.1]}),
        ("2015;2016\n12;7\n15;9\n", 1, "none", {"2015": [12, 15], "2016": [7, 9]}),
        ("Firm,2015,2016\nFirm,1.5,2.5\nFirm,1.1,2.1\n", 1, "none", {"2015": [1.5, 1.1], "2016": [2.5, 2.1]}),
        ("My title\n2015\n1.3\n1.4\n", 2, "1", {"2015": [1.3, 1.4]}),
        ("Visits\n2015\n13\n11\n", 2, "1", {"2015": [13, 11]}),
        ("Yield\n12\n1.3\n1.5\n1.4\n", 2, "1", {"12": [1.3, 1.5, 1.4]}),
    ],
)
def test_whole_numbers_are_data_until_the_flag_says_otherwise(save, text, line, right, named):
    with pytest.warns(SSMWarning, match=f"line {line}: read .* as data; pass --header {right} .* --header {line}"):
        guess = read(save(text))
    assert guess.iloc[0].tolist() == list(map(float, named))
    assert read(save(text), header=right).equals(guess)
    assert read(save(text), header=line).to_dict("list") == named


@pytest.mark.parametrize(
    "text",
    [
        "Close price\n100\n101.2\n100.7\n99.9\n",
        "y\n1\n0\n0\n0\n",
        "flow\n1900\n1120\n963\n1210\n",
        "cases\n1950\n700\n820\n640\n",
        'sales\n950\n"1,050"\n"1,100.5"\n"1,250"\n',
        "2001,7\n2002,5\n2003,4\n2004,1\n",
        "2001,7\n2002,5.5\n2003,4.5\n2004,1.5\n",
    ],
)
def test_an_ordinary_first_row_raises_no_doubt(save, text):
    assert len(read(save(text))) == 4


@pytest.mark.parametrize("names", ["year,3m,10y", ",3m,10y"])
def test_maturities_beside_a_time_column_are_names(save, names):
    assert list(read(save(f"{names}\n2001,1.3,2.5\n2002,1.4,2.6\n2003,1.5,2.2\n"))) == ["3m", "10y"]


def test_an_error_in_the_first_row_names_the_flag(save):
    path = save(",3,6\n2020-01-01,1.5,2\n2020-01-02,1.25,3\n")
    with pytest.raises(InputError, match="pass --header 1"):
        read(path)
    assert read(path, header=1).to_dict("list") == {"3": [1.5, 1.25], "6": [2, 3]}


@pytest.mark.parametrize("above", ['A "stray quote\n', "1,2\n3,4\n5,6\n", "a note; 7\n" * 500])
def test_lines_above_the_header_are_skipped(save, above):
    frame = read(save(above + "year,y\n2001,1\n2002,3\n"), header=above.count("\n") + 1)
    assert frame.to_dict() == {"y": {2001: 1, 2002: 3}}


@pytest.mark.parametrize("title", ["The Nile\n", "The Nile,\n", "# year, flow\n"])
def test_a_title_above_data_with_no_names(save, title):
    assert read(save(title + "1871,1120\n1872,963\n"), header="none").to_dict("list") == {"2": [1120, 963]}


@pytest.mark.parametrize(
    ("text", "header"),
    [
        ("BDL\n1.5\n2.5\n3.5\n", "none"),
        ("<0.1,<0.1\nBDL,BDL\n" + "0.5,0.25\n" * 4, "none"),
        ("1.2x,\n0.5,0.25\n0.7,0.5\n", "none"),
        ("1.2x,\n0.5,0.25\n0.7,0.5\n", None),
    ],
)
def test_a_faulty_first_row_of_data_is_not_dropped(save, text, header):
    with pytest.raises(InputError, match="line 1, column '1'"):
        read(save(text), header=header)


def test_a_fault_below_good_names_does_not_blame_the_header(save):
    with pytest.raises(InputError, match="line 2") as caught:
        read(save("year,v\n2000,1.2x\n2001,2.5\n2002,3.5\n"))
    assert "--header" not in str(caught.value)


@pytest.mark.parametrize("header", [0, -1, True, False, 1.5, 2, 5, 99])
def test_a_header_that_cannot_be_is_refused(save, header):
    with pytest.raises(InputError, match="--header"):
        read(save("y\n\n1\n2\n3\n"), header=header)


def test_maturities_below_a_title_are_not_millions(save):
    with pytest.warns(SSMWarning, match="line 2: read '3M 6M' as column names"):
        assert list(read(save("Yields\n3M,6M\n1.3,2.5\n1.4,2.6\n"))) == ["3M", "6M"]
    assert read(save("a,b\n3M,6M\n1.5K,2.5K\n"))["a"].tolist() == [3e6, 1500]


def test_a_release_date_may_be_the_time(save):
    assert list(read(save("Country,Chad\nRelease date,Actual\n2020-01-01,1.5\n2020-02-01,2.5\n"))) == ["Actual"]
