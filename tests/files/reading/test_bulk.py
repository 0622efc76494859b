"""A long file goes to pandas' parser. It must give what the reading of each cell gives, faults included."""

import warnings

import pytest

from ssm import InputError
from ssm._files.reading import layout, read, screen, source

CELLS = [
    *("", "nAn", "inf", "1e999", "True", "1_0", "1e", "1d5", "1e 5", "- 5", "+5", " 5 ", "\t5", "0x10", "1.5.2", "1,5"),
    *('"', '"5"', '"1,5"', '"a\nb"', '5"', '5",6"', "#", "5%", "(3)", "2K", "9" * 30, "x" * 150, "\xa05", "\0", "é"),
]
LINES = [
    "",
    "   ",
    ",,",
    '"","",""',
    "# a, b, c",
    "#,1,2",
    "year,a,b",
    "a note",
    "a note,,",
    "\nTitle\nyear,a,b",
    "1930",
]


def outcome(path, columns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = read(path, columns).to_csv()
        except InputError as error:
            result = str(error)
    return result, [str(note.message) for note in caught]


@pytest.mark.parametrize("delimiter", [",", " "])
@pytest.mark.parametrize(
    "line", [*(f"1930,{cell},7" for cell in CELLS), *LINES, "1930,1.5", "1930,1.5,2,3", "19x0,1,2"]
)
def test_one_odd_line_in_the_middle(tmp_path, monkeypatch, delimiter, line):
    rows = [f"{year},{year / 8},{year % 7}" for year in range(1900, 1960)]
    rows[30] = line
    path = tmp_path / "data.csv"
    path.write_text("\n".join(["year,a,b", *rows]).replace(",", delimiter), "utf-8")
    monkeypatch.setattr(layout, "_HEAD_ROWS", 10)
    careful = [outcome(path, columns) for columns in (None, "b")]
    monkeypatch.setattr(layout, "BULK_BYTES", 0)
    monkeypatch.setattr(source, "BLOCK_BYTES", 100)
    assert [outcome(path, columns) for columns in (None, "b")] == careful


@pytest.mark.parametrize("row", ["{0},{0}.5,x\r\n", '"{0}","{0}.5","a, ""b"""\n', "  {0}  {0}.5\tx\n"])
def test_ordinary_rows_are_not_visited_one_by_one(tmp_path, monkeypatch, row):
    passed = []
    ordinary_lines = screen.Screen.ordinary_lines

    def counting(self, block):
        passed.append(ordinary_lines(self, block))
        return passed[-1]

    monkeypatch.setattr(screen.Screen, "ordinary_lines", counting)
    path, n = tmp_path / "data.csv", 80_000
    path.write_text("".join(map(row.format, range(n))), newline="")
    assert read(path, "2")["2"].to_dict() == {t: t + 0.5 for t in range(n)}
    assert n - 4000 < sum(passed) <= n  # all but the top and the foot
