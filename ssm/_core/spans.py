"""The days that each row of dated data covers."""

from typing import Any, NamedTuple

import numpy as np

from ssm._core.errors import InputError
from ssm_kernels.compile import Floats

# The shortest and longest step in hours, and the seasonal period, as in the M4 competition.
_SEASONS = (1, 1, 24), (27 * 24, 32 * 24, 12), (88 * 24, 93 * 24, 4)


class Spacing(NamedTuple):
    """Each row covers `length` days or months, of which `before` come before that of its label."""

    unit: str  # "D" or "M"
    length: int
    before: int


class Spans(NamedTuple):
    start: Any  # Days, as datetime64.
    stop: Any  # The day after the last.

    def years(self) -> range:
        first, last = (int(day.astype("datetime64[Y]").astype(int)) for day in (self.start.min(), self.stop.max()))
        return range(1970 + first, 1971 + last)

    def counted(self, days: Any) -> Floats:
        """How many of these days are in each."""
        days = np.unique(days)
        return np.asarray(np.searchsorted(days, self.stop) - np.searchsorted(days, self.start), float)


def usual_period(index: Any) -> int:
    """Of the season of hourly, monthly or quarterly labels; otherwise 1."""
    if index is None or len(index) < 2:
        return 1
    import pandas as pd

    if not isinstance(index, pd.DatetimeIndex | pd.PeriodIndex):
        return 1
    times = index[:100].to_timestamp() if isinstance(index, pd.PeriodIndex) else index[:100]
    hours = np.median((times[1:] - times[:-1]) / pd.Timedelta(hours=1))
    return next((period for least, most, period in _SEASONS if least <= hours <= most), 1)


def days_of(index: Any) -> Any:
    """The local day of each label, or the first day of a period."""
    import pandas as pd

    if isinstance(index, pd.PeriodIndex):
        index = index.start_time
    elif index is None or index.inferred_type not in ("datetime64", "datetime", "date"):
        found = "there are no labels" if index is None else f"the labels are like {index[0]!r}"
        raise InputError(f"CalendarEffects needs dates, but {found}; expected pandas dates or periods")
    if index.hasnans:
        raise InputError("CalendarEffects needs dates, but a label is missing; expected one for each row")
    return pd.DatetimeIndex(index).tz_localize(None).to_numpy().astype("datetime64[D]")


def spacing_of(index: Any) -> Spacing:
    """A period covers itself. A date is the last day of its week. It is in the last month of its quarter or year if it
    ends the month, or if that month ends a calendar quarter; otherwise it is in the first."""
    days, periods = days_of(index), type(index).__name__ == "PeriodIndex"
    if len(days) < 2:
        raise InputError("CalendarEffects cannot tell how long a row is from one date; expected at least two")
    gap = int(np.quantile(np.abs(np.diff(days).astype(int)), 0.25, method="lower"))
    if gap < 5:
        return Spacing("D", 1, 0)
    length = round(gap / 30.4)
    if not length or abs(gap - 30.4 * length) > 5 or (np.diff(days).astype(int) == 28).all():
        return Spacing("D", gap, 0 if periods else gap - 1)
    months = days.astype("datetime64[M]")
    at_end = ((days - months).astype(int) >= 24).all() or (months.astype(int) % length == length - 1).all()
    return Spacing("M", length, length - 1 if at_end and not periods else 0)


def spans_of(index: Any, spacing: Spacing) -> Spans:
    start = days_of(index).astype(f"datetime64[{spacing.unit}]") - spacing.before
    return Spans(start.astype("datetime64[D]"), (start + spacing.length).astype("datetime64[D]"))
