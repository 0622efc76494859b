"""From cells to quarters, months and dates."""

import datetime
import re

import numpy as np
import pandas as pd

from ssm._files.reading.table import Table, quote

_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:n]: i for i, name in enumerate(_NAMES.split(), 1) for n in (3, 4, 9)}

_YEAR = r"(?P<y>\d{4})"
_ANY_YEAR = r"(?P<y>\d{4}|\d\d)"
_NAME = rf"(?P<m>{'|'.join(MONTHS)})\.?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
CLOCK = r"(?P<h>\d\d?)(?P<rest>:\d\d(?::\d\d(?:\.\d+)?)?) ?(?P<half>[AP]M)?"
_TIME = rf"(?:(?:T|,? +){CLOCK} ?(?P<zone>Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)?)?"

# Groups a and b are a day and a month whose order the column or --date-order settles.
_SPELLINGS = {
    "quarter": [rf"{_YEAR}[-/: ]?Q(?P<q>\d)", rf"Q(?P<q>\d)[-/ ]?{_ANY_YEAR}", rf"(?P<q>\d)Q ?{_ANY_YEAR}"],
    "month": [
        rf"{_YEAR}(?:[-/]|[-: ]?M)(?P<m>\d\d?)",
        rf"(?P<m>\d\d?)[-/]{_YEAR}",
        rf"{_NAME}[-/ ]?{_ANY_YEAR}",
        rf"{_YEAR}[-/ ]?{_NAME}",
    ],
    "date": [
        rf"{_YEAR}[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?){_TIME}",
        rf"(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.]{_ANY_YEAR}{_TIME}",
        rf"{_DAY}[-/ ]?{_NAME}[-/ ]?{_ANY_YEAR}{_TIME}",
        rf"{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_ANY_YEAR}{_TIME}",
        rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}{_TIME}",
    ],
}
_PATTERNS = {
    kind: [re.compile(spelling, re.IGNORECASE | re.ASCII) for spelling in spellings]
    for kind, spellings in _SPELLINGS.items()
}
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?)?", re.ASCII)
FIX = "correct or remove the row, or pass --index none to ignore the times"

Fields = dict[str, str]


def _fields(cell: str, kind: str) -> Fields | None:
    for pattern in _PATTERNS[kind]:
        if match := pattern.fullmatch(cell):
            return match.groupdict("")
    return None


def kind_of(cell: str) -> str | None:
    """Whether `cell` is spelled as a "quarter", a "month" or a "date"."""
    return next((kind for kind in _PATTERNS if _fields(cell, kind)), None)


def periods(years: np.ndarray, parts: np.ndarray, per_year: int) -> pd.PeriodIndex:
    """Quarters or months, from their years and their numbers within the year."""
    ordinals = ((years - 1970) * per_year + parts - 1).astype(np.int64)
    return pd.PeriodIndex.from_ordinals(ordinals, freq="Q" if per_year == 4 else "M")


def parse(table: Table, j: int, kind: str, date_order: str | None) -> pd.Index:
    """Column `j`, whose cells must all be of one `kind`."""
    cells = table.column(j)
    if kind == "date" and all(map(_ISO.fullmatch, cells)):
        return from_iso(table, j, cells)
    rows = []
    for i, cell in enumerate(cells):
        if (row := _fields(cell, kind)) is None:
            raise table.error(i, j, f"is not a {kind} like the rest of the column; {FIX}")
        rows.append(row)
    _add_centuries(table, j, rows)
    if kind == "date":
        order = date_order or _date_order(table, j, rows)
        zoned = bool(rows[0]["zone"])
        for i, row in enumerate(rows):
            if bool(row["zone"]) != zoned:
                raise table.error(i, j, "mixes times with and without a time zone; give one to all or none")
        return from_iso(table, j, [_iso(row, order) for row in rows], zoned, date_order)
    if len(cells) > 1 and all(
        cell[5:] == f"{(int(row['y']) + 1) % 100:02}" for cell, row in zip(cells, rows, strict=True)
    ):
        raise table.error(0, j, "looks like a fiscal year; write one year in each row, or pass --index none")
    per_year = 4 if kind == "quarter" else 12
    parts = np.array([int(row["q"]) if kind == "quarter" else _month(row["m"]) for row in rows])
    if (bad := (parts < 1) | (parts > per_year)).any():
        raise table.error(int(bad.argmax()), j, f"is not a valid {kind}; {FIX}")
    return periods(np.array([int(row["y"]) for row in rows]), parts, per_year)


def from_iso(
    table: Table, j: int, texts: list[str], zoned: bool = False, date_order: str | None = None
) -> pd.DatetimeIndex:
    times = pd.to_datetime(texts, format="ISO8601", errors="coerce", utc=zoned)
    if times.hasnans:
        given = f" with --date-order {date_order}" if date_order else ""
        raise table.error(int(times.isna().argmax()), j, f"is not a valid date{given}; {FIX}")
    return times


def _month(text: str) -> int:
    return MONTHS.get(text.lower()) or int(text)


def _add_centuries(table: Table, j: int, rows: list[Fields]) -> None:
    short = [i for i, row in enumerate(rows) if len(row["y"]) == 2]
    latest = datetime.date.today().year + 1
    for i in short:
        rows[i]["y"] = str(latest - (latest - int(rows[i]["y"])) % 100)
    if short:
        i = short[0]
        table.notes.append(
            f"line {table.lines[i]}: read {quote(table.cells[i, j])} as in {rows[i]['y']}; "
            "write four-digit years if that is wrong"
        )


def _date_order(table: Table, j: int, rows: list[Fields]) -> str:
    telling = [(i, int(row["a"]), int(row["b"])) for i, row in enumerate(rows) if "a" in row]
    day_first = next((i for i, a, b in telling if a > 12 >= b), None)
    month_first = next((i for i, a, b in telling if b > 12 >= a), None)
    if day_first is not None and month_first is not None:
        other = f"line {table.lines[month_first]} has the month first"
        raise table.error(day_first, j, f"has the day first, but {other}; write all dates in one way")
    if day_first is None and month_first is None:
        for i, a, b in telling:
            if a != b:
                raise table.error(i, j, "may have the day or the month first; pass --date-order dmy or mdy")
    return "mdy" if day_first is None else "dmy"


def _iso(row: Fields, order: str) -> str:
    if "a" in row:
        day, month = (row["a"], row["b"]) if order == "dmy" else (row["b"], row["a"])
    else:
        day, month = row["d"], row["m"]
    date = f"{row['y']}-{_month(month):02}-{day:0>2}"
    if not row["h"]:
        return date
    hour = int(row["h"])
    if row["half"] and hour <= 12:
        hour = hour % 12 + 12 * (row["half"].upper() == "PM")
    zone = "Z" if row["zone"].isalpha() else row["zone"]
    return f"{date}T{hour:02}{row['rest']}{zone}"
