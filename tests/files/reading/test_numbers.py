import numpy as np
import pytest

from ssm import InputError
from ssm._files.reading import read_series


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
