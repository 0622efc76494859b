"""Rows of a series, a time and a value."""

import re

import numpy as np
import pytest

from ssm import InputError
from ssm._files.reading import SeveralSeries, read, read_groups, read_series

ROWS = ["B,2002,5", "A,2001,1", "B,2003,6", "A,2002,2", "B,2004,7", "A,2003,3"]
WIDE = [[np.nan, 1], [5, 2], [6, 3], [7, np.nan]]


def table(rows, names="id,year,y"):
    return "".join(f"{row}\n" for row in (names, *rows))


@pytest.mark.parametrize("by", [None, "id", ["ID"]])
def test_a_column_for_each_series_on_the_union_of_times(save, by):
    frame = read(save(table(ROWS)), by=by)
    assert (list(frame), frame.columns.name, list(frame.index)) == (["B", "A"], "id", [2001, 2002, 2003, 2004])
    np.testing.assert_array_equal(frame, WIDE)


def test_one_series_is_chosen_by_its_name(save):
    path = save(table(ROWS))
    with pytest.raises(SeveralSeries, match=r"2 series \('B', 'A'\); choose one with --column.*--by id") as caught:
        read_series(path)
    assert list(read_groups(path, caught.value.by)) == ["B", "A"]
    assert read_series(path, "A").to_dict() == {2001: 1, 2002: 2, 2003: 3}


def test_several_value_columns_need_a_choice(save):
    path = save(table([f"{row},{row[-1]}0" for row in ROWS], "id,year,y,x"))
    with pytest.raises(InputError, match=r"\('y', 'x'\); choose one with --column"):
        read(path, by="id")
    np.testing.assert_array_equal(read(path, "x", by="id"), 10 * np.array(WIDE))
    assert list(read(path, ["y", "x"], by="id")) == ["y B", "y A", "x B", "x A"]


@pytest.mark.parametrize(
    ("text", "size"),
    [
        (table([f"{k},{year},{k}.5" for k in (7, 8) for year in (2001, 2002, 2003)]), 2),
        (table([f"{a},{b},{year},0.5" for a in "AB" for b in "xyz" for year in (2001, 2002)], "a,b,year,y"), 6),
    ],
)
def test_in_doubt_the_message_gives_what_to_pass(save, text, size):
    with pytest.raises(InputError, match="--by") as caught:
        read(save(text))
    assert "--index none" not in str(caught.value)
    frame = read(save(text), by=re.search(r"--by (\S+)", str(caught.value))[1])
    assert frame.shape[1] == size and frame.notna().all(axis=None)


def test_a_counter_that_starts_anew(save):
    text = table([f"{name},{t},{t}.5" for name in "AB" for t in range(1, 5)], "id,step,y")
    assert read(save(text))["B"].to_dict() == {1: 1.5, 2: 2.5, 3: 3.5, 4: 4.5}


def test_with_no_times_each_series_is_numbered(save):
    frame = read(save("id,y\nA,1.5\nB,5.5\nA,2.5\nB,6.5\n"), by="id")
    assert frame.to_dict() == {"A": {0: 1.5, 1: 2.5}, "B": {0: 5.5, 1: 6.5}}


def test_one_repeated_row_is_not_a_second_series(save):
    text = "year,sky,y\n2001,wet,1\n2002,dry,2\n2002,wet,2\n2003,dry,3\n2004,wet,4\n2005,dry,5\n"
    with pytest.raises(InputError, match=r"line 4.*duplicate of the time on line 3"):
        read(save(text))


def test_a_repeated_time_names_its_series(save):
    with pytest.raises(InputError, match=r"line 8.*duplicate of the time on line 5 in series 'A'"):
        read(save(table([*ROWS, "A,2002,9"])), by="id")


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("C,2001-01,2,1", "line 6.*duplicate of the time on line 4"),
        ("C,2001-02,oops,1", "line 6, column 'y': 'oops' is not a number"),
        ("C,2001-02,2,inf", "line 6, column 'x': 'inf' is infinite"),
        ("C,2001-13,2,1", "line 6, column 'month': '2001-13' is not a valid month"),
        ("C,,2,1", "line 6, column 'month': an empty cell"),
    ],
)
def test_a_faulty_series_does_not_cost_the_rest(save, row, message):
    rows = ["A,2001-03,3.5,30", "A,2001-01,1.5,10", "C,2001-01,1,1", "007,2001-02,,5", row, "007,2001-03,8,6"]
    found = read_groups(save(table(rows, "id,month,y,x")), "id", ["y", "x"])
    assert list(found) == ["A", "C", "007"]
    assert list(found["A"].index.astype(str)) == ["2001-01", "2001-03"]
    np.testing.assert_array_equal(found["A"], [[1.5, 10], [3.5, 30]])
    np.testing.assert_array_equal(found["007"], [[np.nan, 5], [8, 6]])
    assert isinstance(found["C"], InputError) and re.match(message, str(found["C"]))


def test_groups_of_a_table_with_times_across(save):
    found = read_groups(save("name,code,2001,2002,2003\nAl,A,1,2,3\nBo,B,1,oops,3\n"), "code")
    assert found["A"]["value"].to_dict() == {2001: 1, 2002: 2, 2003: 3}
    assert "'oops'" in str(found["B"])


def test_an_unknown_column_for_by(save):
    with pytest.raises(InputError, match="no column 'store'; give --by one of 'id'"):
        read(save(table(ROWS)), by="store")
