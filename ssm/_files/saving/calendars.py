"""Calendars as plain values. A pandas offset is written as its class's name and arguments."""

import datetime
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
from pandas.tseries import offsets

from ssm._core.time.calendars import Calendar, Dates, Even, OneEach, of_offset


def encode_calendar(calendar: Calendar | None) -> Any:
    """None if there is none, or if what would be written does not bring it back."""
    if isinstance(calendar, Even):
        return {"kind": "even", "step": np.array([calendar.step])}
    if isinstance(calendar, OneEach):
        return {"kind": "one each", "period": calendar.period}
    if not isinstance(calendar, Dates):
        return None
    offset, arguments = calendar.offset, dict(calendar.offset.kwds)
    if not arguments.get("offset"):  # A shift of no time, which business offsets have by default.
        arguments.pop("offset", None)
    if (days := arguments.pop("calendar", None)) is not None:
        arguments |= {"weekmask": days.weekmask.astype(int).tolist(), "holidays": days.holidays}
    record = {"kind": "offset", "name": type(offset).__name__, "n": offset.n, "normalize": offset.normalize}
    with suppress(TypeError, ValueError, AttributeError):
        record["arguments"] = {name: _plain(value) for name, value in arguments.items()}
        again: Any = decode_calendar(record)
        if type(again.offset) is type(offset):
            return record
    return None


def _plain(value: Any) -> Any:
    if isinstance(value, tuple | list):
        return [_plain(item) for item in value]
    if isinstance(value, datetime.time):
        return value.strftime("%H:%M")
    if value is None or isinstance(value, str | int | np.integer | np.ndarray):
        return value
    raise TypeError


def decode_calendar(record: Any) -> Calendar | None:
    if record is None:
        return None
    if record["kind"] == "even":
        return Even(record["step"][0])
    if record["kind"] == "one each":
        return OneEach(record["period"])
    if record["name"] not in offsets.__all__:  # type: ignore[attr-defined]
        raise ValueError(f"{record['name']} is no calendar")
    arguments = {name: list(value) if name == "holidays" else value for name, value in record["arguments"].items()}
    if isinstance(mask := arguments.get("weekmask"), list):  # pandas cannot compare an offset that has a list.
        arguments["weekmask"] = " ".join(compress(("Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"), mask))
    return of_offset(getattr(offsets, record["name"])(record["n"], record["normalize"], **arguments))
