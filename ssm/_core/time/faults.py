"""Labels that contradict equal steps forward: where they first do, and the call that mends it."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ssm._core.checks import label_text, plural
from ssm._core.time.calendars import Calendar, Dates, Even, OneEach, is_text, like


class Gaps(NamedTuple):
    """The periods that some labels lack. They are counted and not listed, as there may be billions."""

    calendar: Calendar
    ends: Any  # The first and the last time, plain.
    size: int  # How many times the calendar has from the one to the other.
    first: Any  # An index of the first that is absent.
    absent: int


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


def absence(labels: Any, gaps: Gaps, name: str) -> str:
    more = f" and {plural(gaps.absent - 1, 'later period')}" if gaps.absent > 1 else ""
    return (
        f"{name} skips {label_text(like(gaps.first, labels)[0])}{more}, and the rows on either side are taken as one "
        f"step apart; give what is absent a row of NaN with {filling(labels, gaps, name)}"
    )


def filling(labels: Any, gaps: Gaps, name: str) -> str:
    """The call that gives the data a row at each time from end to end."""
    calendar, ends = gaps.calendar, gaps.ends
    first, last = (label_text(label) for label in like(ends, labels))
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
        if labels[0] == like(ends[:1], labels)[0] or is_text(labels):
            return f"{name}.asfreq({_spelt(calendar.offset)})"
        zone = f", tz={name}.index.tz" if ends.tz is not None else ""
        first, last = (label_text(label.tz_localize(None)) for label in ends)
        return f"{name}.reindex(pd.date_range({first!r}, {last!r}, freq={_spelt(calendar.offset)}{zone}))"
    assert isinstance(calendar, Even)
    if ends.dtype.kind == "m":
        return f"{name}.reindex(pd.timedelta_range({first!r}, {last!r}, periods={gaps.size}))"
    if ends.dtype.kind == "f":
        grid = f"np.linspace({first}, {last}, {gaps.size})"
        return f"{name}.reindex({grid}, method='nearest', tolerance={calendar.step / 10:.1g})"
    return f"{name}.reindex(range({first}, {ends[-1] + 1}{'' if calendar.step == 1 else f', {calendar.step}'}))"


def _spelt(offset: Any) -> str:
    """An offset as Python."""
    kind = type(offset).__name__
    if kind == "CustomBusinessDay":
        return f"pd.offsets.CustomBusinessDay(weekmask={offset.weekmask!r})"
    if kind != "DateOffset" and to_offset(offset.freqstr) == offset:
        return repr(offset.freqstr)
    arguments = ", ".join(f"{key}={value!r}" for key, value in offset.kwds.items())
    return f"pd.offsets.{kind}({offset.n}, {arguments})"
