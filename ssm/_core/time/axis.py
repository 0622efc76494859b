"""`TimeAxis`: some labels, and their calendar."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from pandas.tseries.frequencies import to_offset

from ssm._core.checks import label_text
from ssm._core.errors import InputError
from ssm._core.time import faults
from ssm._core.time.calendars import Calendar, Dates, Even, WorkingDays, is_text, like, of_offset, plain, wall_clock
from ssm._core.time.guess import guess, inferred, same_periods

LATEST = 64  # Enough labels to tell a working week by.
_NAMES = "'B' for weekdays, 'MS' for the starts of months or 'ME' for their ends"
TRUSTED = 8  # A calendar guessed from fewer labels is no ground for doubting the next.


class TimeAxis:
    def __init__(self, labels: Any, calendar: Any = None) -> None:
        """`calendar` is a pandas offset or its name, if the user gave one."""
        self.labels, self.times = labels, plain(labels)
        self.chosen = calendar is not None
        if self.chosen:
            self.calendar = self._checked(calendar)

    @staticmethod
    def remembered(labels: Any, calendar: Calendar | None, chosen: bool, complete: bool) -> "TimeAxis":
        """The last labels of a longer axis, with what was learnt from all of it."""
        axis = TimeAxis(labels)
        axis.calendar, axis.chosen, axis.complete = calendar, chosen, complete
        return axis

    def latest(self) -> "TimeAxis":
        return TimeAxis.remembered(self.labels[-LATEST:].copy(deep=True), self.calendar, self.chosen, self.complete)

    def in_unit(self, unit: str) -> "TimeAxis":
        return TimeAxis.remembered(self.labels.as_unit(unit), self.calendar, self.chosen, self.complete)

    @cached_property
    def forward(self) -> bool:
        """Whether the labels are times, each later than the one before."""
        return self.times is not None and self.times.is_monotonic_increasing and self.times.is_unique

    @cached_property
    def calendar(self) -> Calendar | None:
        """None if the labels have no regular step."""
        if not self.forward:
            return None
        periods = isinstance(self.labels, pd.PeriodIndex)
        if periods and len(self.labels) < 3:
            return self._of_few_periods()
        return guess(self.times, counted=periods)

    def _of_few_periods(self) -> Calendar:
        gaps = np.diff(self.labels.asi8)
        step = int(gaps[0]) if len(gaps) else self.labels.freq.n
        return Dates(step * self.labels.freq.base) if isinstance(self.times, pd.DatetimeIndex) else Even(step)

    def _checked(self, given: Any) -> Calendar:
        try:
            calendar = of_offset(to_offset(given))
        except (ValueError, TypeError):
            raise InputError(f"calendar is {given!r}; expected a pandas offset or its name, such as {_NAMES}") from None
        if not isinstance(self.times, pd.DatetimeIndex) or not self.forward or calendar.offset.n < 1:
            raise InputError("a calendar was given; expected one that runs forward, and y labelled by rising dates")
        if not calendar.suits(self.times):
            raise InputError(f"calendar is {given!r}, but the labels of y do not lie on it; expected one that they do")
        return calendar

    @cached_property
    def _positions(self) -> Any:
        return None if self.calendar is None else self.calendar.positions(self.times)

    @cached_property
    def complete(self) -> bool:
        """Whether the labels are every time of a calendar that pandas too would find, with no holiday left out."""
        if self._positions is None or self._positions[-1] != len(self.labels) - 1:
            return False
        if isinstance(self.calendar, Dates):
            return isinstance(self.labels, pd.PeriodIndex) or inferred(self.times) is not None
        return isinstance(self.calendar, Even)

    @cached_property
    def _before_gaps(self) -> Any:
        """The rows after which periods are absent. Holidays do not count."""
        if self._positions is None or self.calendar is None:
            return np.zeros(0, int)
        return np.flatnonzero(np.diff(self._positions) - 1 > self.calendar.holidays)

    def _gaps(self) -> faults.Gaps | None:
        if not len(rows := self._before_gaps) or self.calendar is None:
            return None
        first = self.calendar.whole(self.times[rows[0] :], 1)[1:]
        count = int((np.diff(self._positions)[rows] - 1).sum())
        return faults.Gaps(self.calendar, self.times[[0, -1]], int(self._positions[-1]) + 1, first, count)

    def absent(self) -> Any:
        """The labels of the periods that are skipped."""
        if not len(self._before_gaps) or self.calendar is None:
            return self.labels[:0]
        positions = self._positions
        skipped = np.concatenate([np.arange(positions[i] + 1, positions[i + 1]) for i in self._before_gaps])
        return like(self.calendar.whole(self.times, int(positions[-1]))[skipped], self.labels)

    def fault(self, name: str = "y", equal_steps: bool = True) -> str:
        """Why the rows may not be steps forward, if there is a reason. Without `equal_steps`, only order counts."""
        if self.times is None:
            return ""
        if not self.forward:
            return faults.disorder(self.labels, self.times, name, ties=not equal_steps)
        if not equal_steps or (gaps := self._gaps()) is None:
            return ""
        return faults.absence(self.labels, gaps, name)

    def following(self, steps: int) -> Any:
        """The next labels, or None if they cannot be told."""
        if self.calendar is None or is_text(self.labels):
            return None
        times = self.calendar.after(self.times, steps)
        return None if times is None else like(times, self.labels)

    def future(self, steps: int, given: Any, fallback: Any, equal_steps: Callable[[Any], bool]) -> Any:
        """The labels of forecasts: `given` ones or a given calendar's; else those of their regressors, or the next.

        `equal_steps` says whether the model takes rows with given labels as one step apart. If not, they may skip.
        """
        if isinstance(given, pd.offsets.BaseOffset | str):
            return TimeAxis(self.labels, given).future(steps, None, None, equal_steps)
        if given is not None:
            labels = listed(given, steps)
            if (problem := self._mismatch(labels)) and equal_steps(labels):
                raise InputError(
                    f"index {problem}. Forecasts are for the next {steps} times: expected their labels, or no index. "
                    "For later times, forecast more steps and select them"
                )
            return labels
        following = self.following(steps)
        if fallback is not None and len(fallback) == steps:
            are_times = self._on_this_axis(fallback) is not None
            if following is None or (not self._mismatch(fallback) if are_times else not self.complete):
                return fallback
        if following is None:
            raise InputError(
                "the index of y has no regular step, so it cannot be continued; "
                f"expected index= with the {steps} labels of the forecasts"
            )
        return following

    def _on_this_axis(self, labels: Any) -> Any:
        """Other labels as plain times, if they are times of this kind rather than mere names for the steps."""
        if self.times is None or (times := plain(labels)) is None:
            return None
        if isinstance(self.labels, pd.PeriodIndex) or isinstance(labels, pd.PeriodIndex):
            if isinstance(labels, pd.PeriodIndex):
                times = labels.to_timestamp()
            if not isinstance(times, pd.DatetimeIndex):
                return None
            if isinstance(self.labels, pd.PeriodIndex):
                return plain(wall_clock(times).to_period(self.labels.freq))
            return None
        if isinstance(self.times, pd.DatetimeIndex) and isinstance(times, pd.DatetimeIndex):
            if (times.tz is None) != (self.times.tz is None):
                return wall_clock(times).tz_localize(self.times.tz, ambiguous="NaT", nonexistent="shift_forward")
            return times if times.tz is None else times.tz_convert(self.times.tz)
        return times if {times.dtype.kind, self.times.dtype.kind} in ({"i"}, {"f"}, {"i", "f"}, {"m"}) else None

    def are_times(self, labels: Any) -> bool:
        """Whether other labels are times like these, rather than numbers for the steps."""
        if labels.dtype.kind in "iu":
            if labels[0] in (0, 1) and (np.diff(labels) == 1).all():
                return False
            counted = isinstance(self.labels, pd.RangeIndex) and self.labels.name is None
            if counted and labels[0] > 5 * (self.labels[-1] + len(labels)):  # Years, say, after rows that had none.
                return False
        return self._on_this_axis(labels) is not None

    def _mismatch(self, labels: Any) -> str:
        """Why these are not the labels of the next times, if they plainly are not."""
        if not (self.forward and self.are_times(labels)) or (times := self._on_this_axis(labels)).hasnans:
            return ""
        both = self.times[-1:].append(times)
        if not both.is_monotonic_increasing or (self.calendar is not None and not both.is_unique):
            return (
                f"begins at {label_text(labels[0])}, and does not rise from {label_text(self.labels[-1])}, where y ends"
            )
        if self.calendar is None or (expected := self.calendar.after(self.times, len(times))) is None:
            return ""
        # A label within half a step is the same time by another convention, such as the last working day.
        steps = expected - self.times[-1:].append(expected[:-1])
        far = np.flatnonzero(abs(times - expected) >= steps / 2)
        if not far.size or same_periods(times, expected, steps[0]) or self._skips_only_holidays(both):
            return ""
        return f"has {label_text(labels[far[0]])} where y leads to {label_text(like(expected, self.labels)[far[0]])}"

    def _skips_only_holidays(self, both: Any) -> bool:
        """`both` is the last time and later ones. A few days may have been working days without showing it."""
        calendar = self.calendar
        if isinstance(calendar, Dates) and not isinstance(calendar, WorkingDays) and len(self.times) < TRUSTED:
            calendar = guess(self.times.append(both[1:]))
        positions = None if calendar is None else calendar.positions(both)
        return calendar is not None and positions is not None and np.diff(positions).max() <= calendar.holidays + 1

    def continued_by(self, labels: Any) -> tuple["TimeAxis", str]:
        """The latest of these labels and some later ones, and a doubt if those skip a period."""
        both = self.labels[-1:].append(labels)
        if not (both.is_unique and (both.is_monotonic_increasing or is_text(both))):  # Text may have no order.
            ordered = labels.is_unique and labels.is_monotonic_increasing
            problem = f"begins at {labels[0]}" if ordered else "has labels out of order"
            raise InputError(
                f"chunk {problem}; expected a label after {self.labels[-1]}, the last one seen, and rising from there"
            )
        recent, known = TimeAxis.remembered(both, self.calendar, self.chosen, self.complete), self.calendar is not None
        if self.chosen or (known and len(self.labels) >= TRUSTED and recent.forward and recent._positions is not None):
            axis = TimeAxis.remembered(self.labels.append(labels), self.calendar, self.chosen, self.complete)
            return axis.latest(), recent._skipped(labels) if recent.forward else ""
        axis = TimeAxis(self.labels.append(labels))
        recent.calendar = axis.calendar
        trusted = len(axis.labels) >= TRUSTED and recent.forward
        return axis.latest(), recent._skipped(labels) if trusted else ""

    def _skipped(self, chunk: Any) -> str:
        """For an axis of the last label seen and those of a chunk."""
        if (gaps := self._gaps()) is None:
            return ""
        following = gaps.calendar.whole(self.times, 1)[1:]
        gaps = gaps._replace(ends=following.append(self.times[-1:]), size=gaps.size - 1)
        if self._before_gaps[0] > 0:
            return faults.absence(chunk, gaps, "chunk")
        call = faults.filling(chunk, gaps, "chunk")
        return (
            f"chunk begins at {label_text(chunk[0])}, not {label_text(like(following, chunk)[0])}, and is taken as "
            f"the very next time; give what is absent a row of NaN with {call}"
        )


def listed(given: Any, steps: int) -> Any:
    if np.ndim(given) != 1 or len(given) != steps:
        raise InputError(f"index has shape {np.shape(given)}; expected {steps} labels, one a step")
    return pd.Index(given)
