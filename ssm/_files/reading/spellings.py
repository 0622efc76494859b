"""How one quarter, month or date may be written, and what a column of times may be called."""

import re
from functools import lru_cache

from ssm._files.reading import numerals
from ssm._files.reading.shapes import shape_of

_NAMES = "january february march april may june july august september october november december"
MONTHS = {name[:n]: i for i, name in enumerate(_NAMES.split(), 1) for n in (3, 4, 9)}
_OTHER_LANGUAGES = (
    "januar februar märz april mai juni juli august september oktober november dezember",
    "jan feb mär apr mai jun jul aug sep okt nov dez",
    "janvier février mars avril mai juin juillet août septembre octobre novembre décembre",
    "enero febrero marzo abril mayo junio julio agosto septiembre octubre noviembre diciembre",
)
MONTHS |= {name: i for names in _OTHER_LANGUAGES for i, name in enumerate(names.split(), 1)}
# Climate indices average three months in a row. Such a season stands for the month in its middle.
SEASONS = {"djfmamjjasondj"[i : i + 3]: i + 1 for i in range(12)}

YEAR_NAMES = {"year", "years", "yr", "jahr", "année", "annee", "año", "ano", "anno"}
DATE_NAMES = {"date", "dates", "datetime", "observation_date", "datum", "fecha", "yyyymmdd", "yyyymm"}
_OTHER_NAMES = {"time", "timestamp", "period", "time_period", "quarter", "month", "week", "day", "t", "ds"}
_TIME_NAMES = YEAR_NAMES | DATE_NAMES | _OTHER_NAMES
_TIME_WORD = re.compile(r"(?<!up)date|time|stamp|epoch|unix|(^|_)(ts|ds|dt|at|day|month|period)($|_)")

_YEAR = r"(?P<y>\d{4})"
_ANY_YEAR = r"(?P<y>\d{4}|\d\d)"
_NAME = rf"(?P<m>{'|'.join(MONTHS)})\.?"
_DAY = r"(?P<d>\d\d?)(?:st|nd|rd|th|\.)?"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*\.?,? )?"
_FRACTION = r"(?:\.(?P<f>\d+))?"
_CLOCK = rf"(?P<h>\d\d?):(?P<min>\d\d)(?::(?P<s>\d\d){_FRACTION})? ?(?P<half>[AP]M)?"
_PACKED_CLOCK = rf"(?P<h>\d\d)(?:(?P<min>\d\d)(?:(?P<s>\d\d){_FRACTION})?)?"
_ZONE = r" ?(?P<zone>Z|UTC|GMT|(?P<sign>[+-])(?P<zh>\d\d)(?::?(?P<zm>\d\d))?)?"
_TIME = rf"(?:(?:T|,? +){_CLOCK}{_ZONE})?"
_PACKED_DATE = rf"{_YEAR}(?P<m>\d\d)(?P<d>\d\d)"
_GROUPED_DATE = r"(?P<y>\d\d[,. ]\d\d)(?P<m>\d[,. ]\d)(?P<d>\d\d)"  # as a spreadsheet may show 20240131

# Groups a and b are a day and a month whose order the column or --date-order settles.
_SPELLINGS = {
    "quarter": [
        rf"{_YEAR}[-/: ]?Q(?P<q>\d)",
        rf"{_YEAR}-T(?P<q>\d)",
        rf"Q(?P<q>\d)[-/ ]?{_ANY_YEAR}",
        rf"(?P<q>\d)Q ?{_ANY_YEAR}",
    ],
    "month": [
        rf"{_YEAR}(?:[-/]|[-: ]?M)(?P<m>\d\d?)",
        rf"(?P<m>\d\d?)[-/]{_YEAR}",
        rf"{_NAME}[-/ ]?{_ANY_YEAR}",
        rf"{_YEAR}[-/ ]?{_NAME}",
        rf"{_YEAR}年(?P<m>\d\d?)月",
    ],
    "date": [
        rf"{_YEAR}[-/.](?P<m>\d\d?)[-/.](?P<d>\d\d?){_TIME}",
        rf"{_WEEKDAY}(?P<a>\d\d?)[-/.](?P<b>\d\d?)[-/.]{_ANY_YEAR}{_TIME}",
        rf"{_WEEKDAY}{_DAY}[-/ ]?{_NAME}[-/ ]?{_ANY_YEAR}{_TIME}",
        rf"{_WEEKDAY}{_NAME}[-/ ]{_DAY}(?:, ?|[-/ ]){_ANY_YEAR}{_TIME}",
        rf"{_YEAR}[-/ ]{_NAME}[-/ ]{_DAY}{_TIME}",
        rf"{_YEAR}-(?P<m>\d\d)-(?P<d>\d\d)T{_PACKED_CLOCK}{_ZONE}",
        rf"{_PACKED_DATE}(?:T| +){_CLOCK}{_ZONE}",
        rf"{_PACKED_DATE}[T ](?=\d{{4}}){_PACKED_CLOCK}{_ZONE}",
        rf"{_YEAR}年(?P<m>\d\d?)月(?P<d>\d\d?)日{_TIME}",
    ],
    "week": [rf"{_YEAR}[- ]?W(?P<w>\d\d?)"],
    "half-year": [rf"{_YEAR}[- ]?[SH](?P<half_year>\d)"],
    # The rest could as well be numbers, so a whole column has to speak for them.
    "packed date": [rf"{_PACKED_DATE}(?:{_PACKED_CLOCK})?", rf"{_PACKED_DATE}\.1", _GROUPED_DATE],
    "packed month": [rf"{_YEAR}(?P<m>\d\d)(?:\.1)?"],
    "packed week": [rf"{_YEAR}(?P<w>\d\d)"],
    "packed quarter": [rf"{_YEAR}(?P<q>\d)"],
    "time of day": [_CLOCK],
}
_PATTERNS = {
    kind: [re.compile(spelling, re.IGNORECASE | re.ASCII) for spelling in spellings]
    for kind, spellings in _SPELLINGS.items()
}
_EVIDENT = "quarter", "month", "date", "week", "half-year"


def match(text: str, kind: str) -> re.Match[str] | None:
    """The fields of a cell or a shape, if it is spelled as a time of this kind."""
    return next((found for pattern in _PATTERNS[kind] if (found := pattern.fullmatch(text))), None)


def kind_of(cell: str) -> str | None:
    """Whether `cell` is spelled as a "quarter", a "month", a "date", a "week" or a "half-year"."""
    return _kind_of_shape(shape_of(cell))


@lru_cache(maxsize=4096)
def _kind_of_shape(shape: str) -> str | None:
    return next((kind for kind in _EVIDENT if match(shape, kind)), None)


def is_value(cell: str) -> bool:
    return numerals.is_bare(cell) or kind_of(cell) is not None


def simple(name: str) -> str:
    """A column's name without its case and decoration: "<DATE>" is "date"."""
    return re.sub(r"\W+", "_", name.lower()).strip("_")


def is_time_name(name: str) -> bool:
    return name.lower().strip("<>").replace(" ", "_") in _TIME_NAMES


def hints_at_time(name: str) -> bool:
    """Whether `name`, like "trade_date", lends weight to values that could be times."""
    return is_time_name(name) or bool(_TIME_WORD.search(simple(name)))
