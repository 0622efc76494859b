"""How a model describes itself to the command line."""

import json
from collections.abc import Callable, Collection
from typing import Any, NamedTuple


class Reader(NamedTuple):
    """From a flag's text to its value. `read` raises ValueError if the text is not as `expected`."""

    read: Callable[[str], Any]
    expected: str


def _whole(text: str, least: int = 1) -> int:
    if not float(text).is_integer() or float(text) < least:
        raise ValueError
    return int(float(text))


def _orders(text: str) -> tuple[Any, ...]:
    """Any of them may be a list of lags, as in [1,3,12],1,0."""
    return tuple(json.loads(f"[{text}]") if "[" in text else map(int, text.split(",")))


def _lags(text: str) -> int | list[int]:
    return [_whole(part) for part in text.strip("[]").split(",")] if "[" in text or "," in text else _whole(text)


NUMBER = Reader(float, "a number")
COUNT = Reader(_whole, "a whole number, at least 1")
WHOLE = Reader(lambda text: _whole(text, 0), "a whole number, at least 0")
ORDERS = Reader(_orders, "whole numbers with commas between")
LAGS = Reader(_lags, "a whole number, at least 1, or a list of lags such as [1,3,12]")
NUMBERS = Reader(lambda text: [float(part) for part in text.split(",")], "numbers with commas between")


class Option(NamedTuple):
    """A flag of some models. One with no `metavar` is a switch. Its value is None unless it is given."""

    flag: str
    help: str
    metavar: str = ""
    reader: Reader | None = None
    choices: Callable[[], Collection[str]] | None = None
    repeats: bool = False
    required: bool = False


MEAN = Option("--mean", "estimate a mean; for arima after differencing, a drift")  # Several models share it.


class Command(NamedTuple):
    """One value of `--model`. `make` takes the parsed flags, and returns the model."""

    name: str
    meaning: str
    make: Callable[[Any], Any]
    options: tuple[Option, ...] = ()
    all_columns: bool = False  # Whether the data is by default every column of the file, rather than its only one.
    any_times: bool = False  # Whether the model reads distances from the times, so that no period need be filled.
    returns: bool = False  # Whether the data must be returns, which are demeaned unless the model has a mean.
