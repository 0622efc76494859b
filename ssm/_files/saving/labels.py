"""Names and time labels as plain values."""

import contextlib
from typing import TYPE_CHECKING, Any

import numpy as np

from ssm._core.errors import warn
from ssm._files.saving.objects import decode

if TYPE_CHECKING:
    from ssm._core.time.axis import TimeAxis


def encode_names(names: Any) -> Any:
    def plain(name: Any) -> Any:
        if isinstance(name, tuple):
            return list(map(plain, name))
        return name if isinstance(name, str | int | float | np.integer) or name is None else str(name)

    return None if names is None else list(map(plain, names))


def encode_index(index: Any) -> Any:
    """A step or a time zone is written only if its name brings it back."""
    if index is None:
        return None
    import pandas as pd

    record = {"name": encode_names([index.name])[0]}
    if isinstance(index, pd.PeriodIndex):
        return record | {"kind": "periods", "step": index.freqstr, "values": index.asi8}
    if index.dtype == object and index.inferred_type == "date":
        return record | {"kind": "days", "values": np.array(index, "datetime64[D]")}
    if isinstance(index, pd.DatetimeIndex):
        values = (index if index.tz is None else index.tz_convert(None)).to_numpy()
        record |= {"kind": "dates", "step": None, "zone": index.tz and "UTC", "values": values}
        for field, name in ("zone", index.tz and _zone_name(index.tz)), ("step", index.freqstr):
            with contextlib.suppress(Exception):  # Each library of time zones has errors of its own.
                if decode_index(record | {field: name}).freq in (None, index.freq):
                    record[field] = name
        return record
    if index.dtype.kind in "iufm":
        return record | {"kind": "numbers", "values": index.to_numpy(getattr(index.dtype, "numpy_dtype", None))}
    return record | {"kind": "text", "values": [str(label) for label in index]}


def _zone_name(zone: Any) -> str:
    return str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]  # dateutil names a zone by its file.


def decode_index(record: Any) -> Any:
    if record is None:
        return None
    import pandas as pd

    name, values = decode(record["name"]), record["values"]
    if record["kind"] == "periods":  # An Index refuses values that are not in one row, and from_ordinals does not.
        return pd.PeriodIndex.from_ordinals(pd.Index(values).to_numpy(), freq=record["step"], name=name)
    index = pd.Index(values.astype(object) if record["kind"] == "days" else values, name=name)
    if record["kind"] != "dates":
        return index
    index = index.tz_localize("UTC").tz_convert(record["zone"]) if record["zone"] else index
    return pd.DatetimeIndex(index, freq=record["step"])


def encode_axis(axis: "TimeAxis | None") -> dict[str, Any]:
    if axis is None:
        return {"labels": None, "regular": True}
    from ssm._files.saving.calendars import encode_calendar

    calendar = encode_calendar(axis.calendar)
    if calendar is None and axis.calendar is not None:
        warn("the file cannot hold this index's calendar, so its forecasts will need index=")
    regular, chosen = axis.complete and calendar is not None, axis.chosen and calendar is not None
    return {"labels": encode_index(axis.labels), "regular": regular, "calendar": calendar, "chosen": chosen}


def decode_axis(rows: dict[str, Any]) -> "TimeAxis | None":
    if rows["labels"] is None:
        return None
    from ssm._core.time.axis import TimeAxis
    from ssm._files.saving.calendars import decode_calendar

    labels = decode_index(rows["labels"])
    if "calendar" not in rows:  # The file leaves a regular one to be found from the labels.
        return TimeAxis(labels) if rows["regular"] else TimeAxis.remembered(labels, None, chosen=False, complete=False)
    return TimeAxis.remembered(labels, decode_calendar(rows["calendar"]), rows["chosen"], rows["regular"])
