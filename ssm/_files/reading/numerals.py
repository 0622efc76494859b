"""How one number, or the lack of one, may be written."""

import re
from dataclasses import dataclass
from functools import lru_cache

_MISSING_WORDS = ("na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "-nan", "null", "none", "missing")
_MISSING_SIGNS = ("", ".", "..", "...", "\u2026", "-", "--", "---", "\u2013", "\u2014", "?", ":")
MISSING = frozenset((*_MISSING_WORDS, *_MISSING_SIGNS, *("*" * n for n in range(1, 9))))

# Unicode normalisation would be shorter, but it turns a footnote's superscript into a digit.
_TO_ASCII = {code: code - 0xFEE0 for code in range(0xFF01, 0xFF5F)} | {
    0x2212: ord("-"),
    0x2013: ord("-"),
    0x2019: ord("'"),
    **dict.fromkeys((0xA0, 0x2009, 0x202F), ord(" ")),
}
_CURRENCY = re.compile(r"^([+(-]?)[$€£¥] *| ?[$€£¥](?=\)?$)")
# Statistical offices write "4.2 p", "4.2(P)" or "4.2*" for a provisional value. "(M)" may mean millions.
FOOTNOTE = r" ?(?:[(\[][cefprsuCEFPRSU][)\]]|\*{1,3}|[#\u2020])"
_FLAGS = re.compile(rf"(?: +[bcdefinprsuz]{{1,3}}|{FOOTNOTE})$")
_LONGEST = 350  # characters
_POWERS = {"k": 3, "K": 3, "M": 6, "B": 9, "T": 12}
_INFINITY = re.compile(r"[+-]?(inf|infinity|∞)", re.IGNORECASE)
_BOUND = re.compile(r"[<>≤≥]=? ?[+-]?[\d.,]+%?")
_PLAIN = re.compile(r"-?[0-9]+(?:[.,][0-9]+)?")
_USUAL = re.compile(r"-?[0-9]+(\.(?:[0-9]{1,2}|[0-9]{4,}))?")  # three decimals could be thousands
_NONZERO = bytes.maketrans(b"23456789", b"11111111")


def _grammar(mark: str, group: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    return re.compile(rf"[+-]?(?:(?:\d+|{grouped})(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][+-]?\d+)?")


_GRAMMAR = {".": _grammar(".", ","), ",": _grammar(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


@dataclass(frozen=True)
class Numeral:
    plain: str  # as Python writes it, with the cell's digits in their order
    power: int  # of ten, from a suffix such as K
    percent: bool
    flagged: bool

    def value(self) -> float:
        return float(f"{self.plain}e{self.power}" if self.power else self.plain)


def is_missing(cell: str) -> bool:
    return cell.lower() in MISSING or (cell.startswith(": ") and _FLAGS.sub("", cell) == ":")


def numeral(cell: str, mark: str) -> Numeral | None:
    """`cell` taken apart, if it is a number with this decimal mark."""
    if len(cell) > _LONGEST:
        return None
    text, flags = _FLAGS.subn("", cell if cell.isascii() else cell.translate(_TO_ASCII))
    text = _CURRENCY.sub(r"\1", text)
    if text == "-" and re.search("[$€£¥]", cell):  # the accounting format's zero
        text = "0"
    if bracketed := re.fullmatch(r"\( *([^+-]*?) *\)( ?%)?", text):  # as accountants write a negative
        text = f"-{bracketed[1]}{bracketed[2] or ''}"
    elif re.fullmatch(r"[\d.,]+[.,]\d+-", text):  # as a ledger does; a bare "65-" may be a range
        text = f"-{text[:-1]}"
    percent, power = text.endswith("%"), 0
    if percent:
        text = text[:-1].rstrip()
    elif text[-1:] in _POWERS and "e" not in text.lower():
        text, power = text[:-1], _POWERS[text[-1]]
    if not _GRAMMAR[mark].fullmatch(text):
        return None
    return Numeral(text.translate(_TO_PLAIN[mark]), power, percent, flags > 0)


def marks(cell: str) -> str:
    """The decimal marks with which `cell` is a number: "", ".", "," or ".,"."""
    if usual := _USUAL.fullmatch(cell):
        return "." if usual[1] else ".,"
    return _marks(cell.encode(errors="replace").translate(_NONZERO))


@lru_cache(maxsize=4096)
def _marks(cell: bytes) -> str:
    return "".join(mark for mark in ".," if numeral(cell.decode(), mark))


def is_number(cell: str) -> bool:
    """Whether `cell` is meant as a number, even one that is refused."""
    return bool(_PLAIN.fullmatch(cell) or marks(cell) or _INFINITY.fullmatch(cell))


def is_bare(cell: str) -> bool:
    """Whether `cell` is a number with no suffix or brackets. With them, as in "3M", "2*" or "(1)", it may be a name."""
    return is_number(cell) and not (cell[-1] in _POWERS or cell[-1] in ")]*#\u2020")


def is_bound(cell: str) -> bool:
    return bool(_BOUND.fullmatch(cell))


def problem(cell: str, mark: str) -> str:
    """Why `cell` is not read as a number, and what to do."""
    if marks(cell):
        return f"is not a number with the decimal mark {mark!r}; correct it or pass --decimal {marks(cell)}"
    if _INFINITY.fullmatch(cell):
        return "is infinite; correct it, or write NA for a missing value"
    if cell.startswith("="):
        return "is a formula with no saved result; open the file in a spreadsheet and save it"
    if is_bound(cell):
        return f"is a bound, not a number; write a number there, or pass --missing {cell!r} to read it as missing"
    if len(cell) > 20:
        return "is not a number; correct it, or write NA for a missing value"
    return f"is not a number; correct it, or pass --missing {cell!r} if it stands for a missing value"
