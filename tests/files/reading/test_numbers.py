import numpy as np
import pytest

from ssm import InputError, SSMWarning
from ssm._files.reading import read, read_series


def column(*cells):
    return "year;y\n" + "".join(f"{year};{cell}\n" for year, cell in enumerate(cells, 2001))


@pytest.mark.parametrize(
    "cell",
    [
        *("-1234.5", "-1234,5", "-1,234.5", "-1.234,5", "-1 234,5", "-1\xa0234,5", "-1'234.5"),
        *("-1.2345E+03", "\u22121234.5", "-$1,234.50", "-1.234,50 €", "-\uff11234.5"),
    ],
)
def test_spellings(save, cell):
    assert read_series(save(column(cell, 7))).tolist() == [-1234.5, 7]


@pytest.mark.parametrize("cell", ["", "NA", "n/a", "NaN", "#N/A", "null", ".", "..", "-"])
def test_missing(save, cell):
    np.testing.assert_array_equal(read_series(save(column(cell, 1.5, cell))), [np.nan, 1.5, np.nan])


@pytest.mark.parametrize(("cell", "point", "comma"), [("1.234", 1.234, 1234), ("1,234", 1234, 1.234)])
def test_ambiguous_mark(save, cell, point, comma):
    path = save(column(987, cell))
    with pytest.raises(InputError, match=f"line 3, column 'y': '{cell}' is ambiguous; pass --decimal"):
        read_series(path)
    assert read_series(path, decimal=".").tolist() == [987, point]
    assert read_series(path, decimal=",").tolist() == [987, comma]


@pytest.mark.parametrize(
    ("text", "first"),
    [
        (column("1.234", "0.125"), 1.234),
        (column("1.234", "1.234.567"), 1234),
        ("year;y;z\n2001;1.234;0,5\n", 1234),
        ("year,y\n2001,1.234\n", 1.234),
    ],
)
def test_mark_settled_by_the_file(save, text, first):
    assert read_series(save(text), "y")[2001] == first


@pytest.mark.parametrize(
    ("cell", "problem"),
    [
        ("-inf", "infinite"),
        ("1e999", "too large"),
        ("2,5", "--decimal"),
        ("5%", "percent"),
        *((cell, "not a number") for cell in ("abc", "#DIV/0!", "1_000", "10²", "1,23,4", "1-2")),
    ],
)
def test_refusals(save, cell, problem):
    with pytest.raises(InputError, match=f"line 3, column 'y': '{cell}' .*{problem}"):
        read_series(save(column(1.5, cell, 2)))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (("0.38%", "-1.17 %", "0", "(2.5%)", "(1.0)%"), [0.38, -1.17, 0, -2.5, -1]),
        (("190.5K", "1.2M", "2.01B", "950", "3k"), [190_500, 1_200_000, 2_010_000_000, 950, 3000]),
        (("190,5K", "-0,07M"), [190_500, -70_000]),
        (("(1,234.50)", "($15.25)", "$ (3.00)", "$ -", "7"), [-1234.5, -15.25, -3, 0, 7]),
    ],
)
def test_signs_and_suffixes(save, cells, values):
    assert read_series(save(column(*cells))).tolist() == values


def test_each_number_is_the_nearest_float(save):
    rng = np.random.default_rng(0)
    values = (rng.normal(size=30) * 10.0 ** rng.integers(-25, 25, 30)).tolist()
    cells = [format(value, form) for value in values for form in ("", ".15g", ".4f", ".20e")]
    assert read_series(save(column(*cells))).tolist() == list(map(float, cells))


@pytest.mark.parametrize("missing", [-99.99, "-99.99", [-999, "-99.990"], np.array([-99.99])])
def test_a_code_is_named_and_the_advice_removes_it(save, missing):
    path = save(column(1.4, -99.99, -30.8, 42.1, 0.6))
    with pytest.warns(SSMWarning, match=r"read -99.99 in 'y' as data.*pass --missing -99.99 "):
        assert read_series(path)[2002] == -99.99
    np.testing.assert_array_equal(read_series(path, missing=missing), [1.4, np.nan, -30.8, 42.1, 0.6])
    assert read_series(path, missing=[])[2002] == -99.99


@pytest.mark.parametrize(
    ("cells", "flags"),
    [
        ((1.5, -999, 2.5, -99.99), "--missing -999 --missing -99.99"),
        ((12, 9999, 250, 0), "--missing 9999"),
        ((-1, 65, -1, 120, -1, 0), "--missing -1"),
    ],
)
def test_other_codes(save, cells, flags):
    with pytest.warns(SSMWarning, match=f"pass {flags} if"):
        read(save(column(*cells)))


@pytest.mark.parametrize(
    "cells", [(79.99, 99.99, 89.99), (-150, -99, 20), (870, 999, 940), (-1, 0, 1, -1, -1), (3, 99, 5)]
)
def test_nines_among_their_like_are_no_code(save, cells):
    assert read_series(save(column(*cells))).tolist() == list(cells)


def test_a_column_of_bounds_is_not_dropped(save):
    path = save("month,a,b\n2020-01,<1,40\n2020-02,<1,44\n2020-03,<1,47\n2020-04,55,60\n")
    with pytest.raises(InputError, match=r"line 2, column 'a': '<1' is a bound.*--missing '<1'"):
        read(path)
    np.testing.assert_array_equal(read(path, missing="<1")["a"], [np.nan, np.nan, np.nan, 55])


def test_words_as_codes(save):
    frame = read(save("a,b\nM,tr\nM,1.5\n2.5,M\n"), missing=["M", "tr"])
    np.testing.assert_array_equal(frame, [[np.nan, np.nan], [np.nan, 1.5], [2.5, np.nan]])
    with pytest.raises(InputError, match="--missing takes"):
        read(save(column(1, 2)), missing=[None])
