"""Regressors that are functions of time alone, and so are known for any time to come."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.checks import choice, count, label_text, number
from ssm._core.errors import InputError
from ssm._core.registry import Registered
from ssm._core.spans import Spacing, Spans, days_of, spacing_of, spans_of
from ssm_kernels.compile import Floats

EFFECTS = ("weekday", "month", "trading_days", "working_days", "easter")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_CATEGORIES = {"weekday": _WEEKDAYS, "month": _MONTHS}
_EVERY_YEAR = re.compile(r"\d\d-\d\d")


class Term(Registered, ABC):
    @abstractmethod
    def _columns(self, times: Floats, spans: Spans | None) -> dict[str, Floats]:
        """By name. The first time of the data is 1."""


Exog: TypeAlias = ArrayLike | Term | Sequence[ArrayLike | Term]
Days: TypeAlias = str | date | Iterable[str | date | np.datetime64]


@dataclass(frozen=True)
class Fourier(Term):
    """For `exog`: sin(2 pi j t / period) and the cosine, for j = 1 to `harmonics`. They are named `sin_j_period` and
    `cos_j_period`. t counts the rows from 1, and `period` need not be whole."""

    period: float
    harmonics: int = 1

    def __post_init__(self) -> None:
        if number("period", self.period) < 2:
            raise InputError(f"period is {self.period}; expected at least 2")
        if count("harmonics", self.harmonics) > self.period / 2:
            raise InputError(f"harmonics is {self.harmonics}; expected at most half the period, {self.period / 2:g}")

    def _columns(self, times: Floats, spans: Spans | None, others: Sequence["Fourier"] = ()) -> dict[str, Floats]:
        """Leaves out any wave that one of the `others` has, as a day has of a week."""
        taken = [j / other.period for other in others for j in range(1, other.harmonics + 1)]
        columns = {}
        for j in range(1, self.harmonics + 1):
            if not any(math.isclose(j / self.period, frequency) for frequency in taken):
                angle = 2 * math.pi * (j * times % self.period) / self.period
                if 2 * j < self.period:  # At the highest frequency the sine is zero.
                    columns[f"sin_{j}_{self.period:g}"] = np.sin(angle)
                columns[f"cos_{j}_{self.period:g}"] = np.cos(angle)
        return columns


class CalendarEffects(Term):
    """For `exog`: regressors that follow from the dates of y.

    effects : any of
        "weekday", "month": a dummy for each that occurs, but for the first;
        "trading_days": for each of Monday to Saturday, how many the period has, less its Sundays;
        "working_days": how many weekdays it has, less 5/2 of its other days;
        "easter": its share of the four days from Good Friday to Easter Monday, or for daily data 1 on each.
    holidays : dates, or a mapping from the name of each regressor to its dates. It counts those in the period.
        "12-25" stands for that day of every year.
    """

    def __init__(self, *effects: str, holidays: Days | Mapping[str, Days] | None = None) -> None:
        self._effects = tuple(choice("effect", effect, EFFECTS) for effect in effects)
        named = {} if holidays is None else holidays if isinstance(holidays, Mapping) else {"holiday": holidays}
        self._holidays = {_holiday_name(name): _checked_days(name, days) for name, days in named.items()}
        if not self._effects and not self._holidays:
            raise InputError(f"no effect was given; expected holidays=, or some of: {', '.join(EFFECTS)}")

    def saved_arguments(self) -> dict[str, object]:
        return {"effects": self._effects, "holidays": self._holidays}

    def __repr__(self) -> str:
        holidays = [f"holidays={self._holidays!r}"] if self._holidays else []
        return f"CalendarEffects({', '.join([*map(repr, self._effects), *holidays])})"

    def _columns(self, times: Floats, spans: Spans | None) -> dict[str, Floats]:
        assert spans is not None
        columns: dict[str, Floats] = {}
        for effect in self._effects:
            columns |= _effect(effect, spans)
        for name, texts in self._holidays.items():
            columns[name] = spans.counted(_holiday_days(texts, spans.years()))
        return columns


def _effect(effect: str, spans: Spans) -> dict[str, Floats]:
    longest = int((spans.stop - spans.start).astype(int).max())
    if effect == "easter":
        return {effect: spans.counted(_easter_days(spans.years())) / min(longest, 4)}
    if effect == "month":
        if longest > 31:
            raise InputError("the effect 'month' needs rows of a month or less; expected a Fourier or a Seasonal")
        months = (spans.start + (spans.stop - spans.start) // 2).astype("datetime64[M]").astype(int) % 12
        return {f"month_{name}": (months == k) * 1.0 for k, name in enumerate(_MONTHS)}
    counts = [np.busday_count(spans.start, spans.stop, weekmask=name.title()) * 1.0 for name in _WEEKDAYS]
    if effect == "weekday":
        if longest > 1:
            raise InputError("the effect 'weekday' needs rows of a day or less; expected 'trading_days' for months")
        return {f"weekday_{name}": days for name, days in zip(_WEEKDAYS, counts, strict=True)}
    if longest < 28:
        raise InputError(f"the effect {effect!r} needs rows of a month or more; expected 'weekday' for days")
    if effect == "working_days":
        return {effect: np.sum(counts[:5], axis=0) - 2.5 * (counts[5] + counts[6])}
    return {f"trading_{name}": days - counts[6] for name, days in zip(_WEEKDAYS[:6], counts, strict=False)}


def _easter_days(years: range) -> Any:
    import pandas as pd

    sundays = days_of(pd.DatetimeIndex([pd.Timestamp(year, 1, 1) + pd.offsets.Easter() for year in years]))
    return (sundays[:, None] + np.arange(-2, 2)).ravel()


def _holiday_name(name: object) -> str:
    if not isinstance(name, str) or not name:
        raise InputError(f"holidays has the key {name!r}; expected a name for each list of dates, or one list")
    return name


def _checked_days(name: str, days: Any) -> tuple[str, ...]:
    """As text, which a file can hold."""
    import pandas as pd

    texts = []
    for day in days if np.iterable(days) and not isinstance(days, str) else [days]:
        yearly = isinstance(day, str) and _EVERY_YEAR.fullmatch(day)
        try:
            stamp = pd.Timestamp(f"2000-{day}" if yearly else str(day))
        except ValueError:
            stamp = None
        if stamp is None or pd.isna(stamp) or isinstance(day, int | float | np.number):
            raise InputError(f"holidays has {day!r} in {name}; expected a date such as '2024-12-25', or '12-25'")
        texts.append(day if yearly else stamp.date().isoformat())
    return tuple(texts)


def _holiday_days(texts: Sequence[str], years: range) -> Any:
    from calendar import isleap

    days = [text for text in texts if not _EVERY_YEAR.fullmatch(text)]
    for text in filter(_EVERY_YEAR.fullmatch, texts):
        days += [f"{year:04}-{text}" for year in years if text != "02-29" or isleap(year)]
    return np.array(days, "datetime64[D]")


class Generated(NamedTuple):
    """Some terms, with what the data of the fit settled about them."""

    terms: tuple[Term, ...]
    names: tuple[str, ...]  # Of the columns.
    unseen: tuple[str, ...]  # Categories that did not occur.
    spacing: Spacing | None

    @staticmethod
    def of(terms: Sequence[Term], n: int, index: Any) -> "Generated":
        dated = any(isinstance(term, CalendarEffects) for term in terms)
        whole = Generated(tuple(terms), (), (), spacing_of(index) if dated else None)
        columns, unseen, baselines = whole._all(0, n, index), list[str](), list[str]()
        for effect, levels in _CATEGORIES.items():
            dummies = [name for level in levels if (name := f"{effect}_{level}") in columns]
            seen = [name for name in dummies if columns[name].any()]
            if len(seen) == 1:
                raise InputError(f"y has only one {effect}; expected at least two, or no such effect")
            unseen += [name for name in dummies if name not in seen]
            baselines += seen[:1]
        names = tuple(name for name in columns if name not in unseen + baselines)
        return whole._replace(names=names, unseen=tuple(unseen))

    def values(self, first: int, n: int, index: Any) -> Floats:
        """For n rows with these labels, which come after `first` others."""
        columns = self._all(first, n, index)
        for name in self.unseen:
            if columns[name].any():
                when = label_text(index[columns[name].argmax()])
                raise InputError(f"{when} needs {name}, which the fit never saw; expected times like those of its data")
        return np.column_stack([columns[name] for name in self.names])

    def _all(self, first: int, n: int, index: Any) -> dict[str, Floats]:
        times = np.arange(first + 1.0, first + n + 1)
        spans = None if self.spacing is None else spans_of(index, self.spacing)
        columns: dict[str, Floats] = {}
        for i, term in enumerate(self.terms):
            if isinstance(term, Fourier):
                new = term._columns(times, spans, [each for each in self.terms[:i] if isinstance(each, Fourier)])
            else:
                new = term._columns(times, spans)
            if repeated := new.keys() & columns.keys():
                raise InputError(f"exog has {min(repeated)} twice; expected each effect and holiday once")
            columns |= new
        return columns


def split_terms(exog: Any) -> tuple[tuple[Term, ...], Any]:
    """The terms in `exog`, and the ordinary regressors or None."""
    if isinstance(exog, Term):
        return (exog,), None
    if not isinstance(exog, list | tuple) or not any(isinstance(item, Term) for item in exog):
        return (), exog
    terms, rest = tuple(item for item in exog if isinstance(item, Term)), [x for x in exog if not isinstance(x, Term)]
    if rest and all(isinstance(item, str) for item in rest):  # Columns of a long table.
        return terms, rest
    if len(rest) > 1:
        raise InputError(
            f"exog has {len(rest)} entries besides {terms[0]!r}; expected the other regressors as one table"
        )
    return terms, rest[0] if rest else None


def with_terms(exog: Any, terms: Sequence[Term]) -> Any:
    """The reverse."""
    return exog if not terms else list(terms) if exog is None else [exog, *terms]
