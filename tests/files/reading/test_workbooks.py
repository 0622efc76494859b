import sys
from datetime import datetime

import numpy as np
import pytest

from ssm import InputError, SSMWarning
from ssm._files.reading import read, read_series

openpyxl = pytest.importorskip("openpyxl")


@pytest.fixture
def workbook(tmp_path):
    def workbook(*sheets):
        book = openpyxl.Workbook()
        for rows in sheets:
            sheet = book.create_sheet()
            for row in rows:
                sheet.append(row)
        book.save(tmp_path / "data.xlsx")
        return tmp_path / "data.xlsx"

    return workbook


@pytest.mark.parametrize("decimal", [None, ","])
def test_stored_and_typed_values(workbook, decimal):
    rows = [[datetime(2024, 1, day), y] for day, y in [(2, 1.234), (3, None), (4, "2,5")]]
    series = read_series(workbook([["Prices"], [], ["date", "y"], *rows]), decimal=decimal)
    assert list(series.index.astype(str)) == ["2024-01-02", "2024-01-03", "2024-01-04"]
    np.testing.assert_array_equal(series, [1.234, np.nan, 2.5])


def test_further_sheets_are_reported(workbook):
    with pytest.warns(SSMWarning, match="the first of 2.*--sheet"):
        assert read_series(workbook([["y"], [1], [2]], [["z"], [3], [4]])).tolist() == [1, 2]


@pytest.mark.parametrize("sheet", ["Sheet2", " sheet2", 3, "3"])
def test_a_chosen_sheet(workbook, sheet):
    path = workbook([["y"], [1], [2]], [["Sales"], [], [2015], [3], [4]])
    assert read(path, sheet=sheet, header=3).to_dict("list") == {"2015": [3, 4]}
    with pytest.raises(InputError, match="no sheet '0'; give --sheet one of 'Sheet', 'Sheet1', 'Sheet2'"):
        read(path, sheet=0)


def test_cover_sheet(workbook):
    assert read_series(workbook([["Report"], ["Year", 2024]], [["y"], [1], [2]])).tolist() == [1, 2]


def test_formula_without_a_result(workbook):
    with pytest.raises(InputError, match=r"line 3.*formula"):
        read(workbook([["year", "y"], [2001, 1], [2002, "=B2*2"]]))


def test_damaged(workbook, save):
    with pytest.raises(InputError, match="damaged"):
        read(save(workbook([[1]]).read_bytes()[:200]))


def test_without_openpyxl(workbook, monkeypatch):
    path = workbook([[1]])
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="pip install openpyxl"):
        read(path)
