"""Codes for a missing value: those that the user names, and those that the numbers betray."""

import re
from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from ssm._core.errors import InputError
from ssm._files.reading import numerals
from ssm._files.reading.table import listing

_NINES = r"-?(99+(\.9+)?|9\.99+)|-0\.99+"
_FILLS = r"-(777+|888+|3276[78])|-?(1e\+(20|30|36)|9\.9692\d*e\+36|3\.4028\d*e\+38)"  # as in gridded data
_CODE = re.compile(f"{_NINES}|{_FILLS}")


@dataclass(frozen=True)
class Codes:
    words: frozenset[str] = frozenset()  # matched as text
    values: tuple[float, ...] = ()  # matched by value, so that -999 also stands for -999.00
    complete: bool = False  # the user says that there are none


def given(missing: str | float | Iterable[str | float] | None, decimal: str | None) -> Codes:
    if missing is None:
        return Codes()
    every = [missing] if isinstance(missing, str | bytes) or not isinstance(missing, Iterable) else list(missing)
    words, values = set(), []
    for code in every:
        if isinstance(code, bool) or not isinstance(code, str | Real):
            raise InputError(f"--missing takes numbers or words, such as -99.99, not {code!r}")
        text = str(code).strip()
        marks = numerals.marks(text) if numerals.is_bare(text) else ""
        mark = decimal if isinstance(code, str) and decimal and decimal in marks else marks[:1]
        if mark and (number := numerals.numeral(text, mark)):
            values.append(number.value())
        else:
            words.add(text)
    return Codes(frozenset(words), tuple(values), not every)


def suspects(values: np.ndarray) -> list[str]:
    """The values, such as -99.99, that look like codes and stand far from the rest."""
    found: list[float] = []
    rest = values
    while len(rest) and (ends := [end for end in (np.fmin.reduce(rest), np.fmax.reduce(rest)) if _is_code(end)]):
        found += dict.fromkeys(ends)
        rest = rest[~np.isin(rest, ends) & ~np.isnan(rest)]
    far = [code for code in found if _stands_far(code, int((values == code).sum()), rest)]
    return [f"{code:.15g}" for code in far or _minus_one(values)]


def _is_code(value: float) -> bool:
    return bool(_CODE.fullmatch(f"{value:.15g}"))


def _stands_far(code: float, count: int, rest: np.ndarray) -> bool:
    if not len(rest):
        return code <= -99
    if count < 3 and (abs(code) < 9 or code == 99):  # these also occur by chance
        return False
    low, high = rest.min(), rest.max()
    if code < 0:
        return bool(low - code > 2 * rest.std() and low - code > 0.1 * -code)
    return bool(code - high > 3 * (high - low) and code > 2 * high)  # a price may well be 99.99


def _minus_one(values: np.ndarray) -> list[float]:
    """Counts have -1 for a code. It is near the rest, but it is their only negative value, and a common one."""
    if np.fmin.reduce(values) != -1 or np.fmax.reduce(values) < 20:
        return []
    count = (values == -1).sum()
    return [-1.0] if count == (values < 0).sum() and count >= 3 * max(1, (values == 1).sum()) else []


def note(frame: pd.DataFrame) -> str:
    """A warning that names the suspect codes in the columns of `frame`, or an empty text."""
    values = frame.to_numpy()
    ends = np.fmin.reduce(values), np.fmax.reduce(values)
    some = {end for end in np.unique(ends).tolist() if end == -1 or _is_code(end)}
    columns = np.flatnonzero(np.isin(ends, list(some)).any(axis=0)).tolist()
    found = {str(frame.columns[j]): codes for j in columns if (codes := suspects(values[:, j]))}
    every = list(dict.fromkeys(code for codes in found.values() for code in codes))
    if not every:
        return ""
    # After a space, a command line would take -1e+30 for a flag.
    flags = " ".join(f"--missing={code}" if re.match("-.*e", code) else f"--missing {code}" for code in every)
    return (
        f"read {' and '.join(every)} in {listing(list(found))} as data, though far from the other values; "
        f"pass {flags} if that marks a missing value"
    )
