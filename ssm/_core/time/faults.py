"""Labels that contradict equal steps forward: where they first do, and the call that mends it."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ssm._core.checks import label_text, plural
from ssm._core.time.calendars import Calendar, Dates, Even, OneEach, is_text, like


def disorder(labels: Any, times: Any, name: str, ties: bool) -> str:
    """`ties` says whether repeated labels are in order."""
    if (back := np.flatnonzero(times[1:] < times[:-1])).size and (ties or times.is_unique):
        later, earlier = label_text(labels[back[0]]), label_text(labels[back[0] + 1])
        return (
            f"the labels of {name} run backwards at {earlier}, which comes after {later}, and its rows are taken "
            f"in that order; sort it with {name}.sort_index()"
        )
    if ties:
        return ""
    return (
        f"the label {label_text(labels[times.duplicated().argmax()])} is repeated in {name}, and each row is taken "
        f"as a time of its own; if the rows are one series, keep one for each time with {name}.groupby(level=0).last()"
    )


def absence(labels: Any, whole: Any, absent: Any, calendar: Calendar, name: str) -> str:
    """`whole` has every time from the first to the last, and `absent` those that the labels lack."""
    more = f" and {plural(len(absent) - 1, 'later period')}" if len(absent) > 1 else ""
    return (
        f"{name} skips {label_text(like(absent[:1], labels)[0])}{more}, and the rows on either side are taken as one "
        f"step apart; give what is absent a row of NaN with {filling(labels, whole, calendar, name)}"
    )


def filling(labels: Any, whole: Any, calendar: Calendar, name: str) -> str:
    """The call that gives the data a row at each time of `whole`."""
    first, last = (label_text(label) for label in like(whole[[0, -1]], labels))
    if is_text(labels) or (isinstance(calendar, OneEach) and labels.dtype.kind != "M"):
        name = f"{name}.set_axis(pd.to_datetime({name}.index))"
    if isinstance(calendar, OneEach):
        return f"{name}.resample({'W' if calendar.period == 'W' else calendar.period + 'E'!r}).last()"
    if isinstance(labels, pd.PeriodIndex):
        unit = labels.freqstr.lstrip("0123456789")
        if isinstance(calendar, Dates):
            dates = f"pd.date_range({first!r}, {last!r}, freq={_spelt(calendar.offset)})"
            return f"{name}.reindex({dates}.to_period({labels.freqstr!r}))"
        assert isinstance(calendar, Even)
        if labels.freqstr != unit or calendar.step == 1:
            return f"{name}.reindex(pd.period_range({first!r}, {last!r}, freq={labels.freqstr!r}))"
        return f"{name}.reindex(pd.period_range({first!r}, {last!r}, freq={unit!r})[::{calendar.step}])"
    if isinstance(calendar, Dates):
        if labels.dtype.kind != "M" and labels.inferred_type == "date":
            return f"{name}.reindex(pd.date_range({first!r}, {last!r}, freq={_spelt(calendar.offset)}).date)"
        if labels[0] == like(whole[:1], labels)[0] or is_text(labels):
            return f"{name}.asfreq({_spelt(calendar.offset)})"
        zone = f", tz={name}.index.tz" if whole.tz is not None else ""
        first, last = (label_text(label.tz_localize(None)) for label in whole[[0, -1]])
        return f"{name}.reindex(pd.date_range({first!r}, {last!r}, freq={_spelt(calendar.offset)}{zone}))"
    assert isinstance(calendar, Even)
    if whole.dtype.kind == "m":
        return f"{name}.reindex(pd.timedelta_range({first!r}, {last!r}, periods={len(whole)}))"
    if whole.dtype.kind == "f":
        grid = f"np.linspace({first}, {last}, {len(whole)})"
        return f"{name}.reindex({grid}, method='nearest', tolerance={calendar.step / 10:.1g})"
    return f"{name}.reindex(range({first}, {whole[-1] + 1}{'' if calendar.step == 1 else f', {calendar.step}'}))"


def _spelt(offset: Any) -> str:
    """An offset as Python."""
    kind = type(offset).__name__
    if kind == "CustomBusinessDay":
        return f"pd.offsets.CustomBusinessDay(weekmask={offset.weekmask!r})"
    if kind != "DateOffset" and to_offset(offset.freqstr) == offset:
        return repr(offset.freqstr)
    arguments = ", ".join(f"{key}={value!r}" for key, value in offset.kwds.items())
    return f"pd.offsets.{kind}({offset.n}, {arguments})"
