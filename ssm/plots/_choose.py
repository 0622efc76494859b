"""Checking what a plot is asked to show."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np

from ssm._core.errors import InputError

Choice = Hashable | Iterable[Hashable]  # One or several things, each by its name or its position.

_MOST_PANELS = 16
_MANY_SERIES, _SOME_SERIES = 20, 6


def required(name: str, value: object, kind: type, expected: str) -> None:
    if not isinstance(value, kind):
        raise InputError(f"{name} is a {type(value).__name__}; expected {expected}")


def chosen(name: str, asked: Any, names: Sequence[Any]) -> list[int]:
    """The positions of one or several of `names`, each given as itself or by position. None asks for all."""
    listed = ", ".join(map(str, names[:_MOST_PANELS])) + (", ..." if len(names) > _MOST_PANELS else "")
    if asked is None:
        if len(names) > _MOST_PANELS:
            raise InputError(f"{len(names)} panels are too many to read; expected {name}= with some of {listed}")
        return list(range(len(names)))
    items = list(asked) if np.iterable(asked) and not isinstance(asked, str) else [asked]
    if not items or not all(item in names or item in range(len(names)) for item in items):
        raise InputError(f"{name} is {asked!r}; expected positions, or names from: {listed}")
    return [names.index(item) if item in names else int(item) for item in items]


def too_many(series: int, ax: Any) -> bool:
    """Whether a panel for each would be unreadable. It is not, if the caller brought axes for them all."""
    return series > _MANY_SERIES and np.size(ax) != series


def some_series(asked: Any, names: Sequence[Any], ax: Any) -> list[int]:
    """As `chosen`. None asks for all, or for the first few of too many."""
    if asked is not None:
        return chosen("series", asked, names)
    return list(range(_SOME_SERIES if too_many(len(names), ax) else len(names)))


def note_the_rest(ax: Any, asked: Any, shown: int, total: int) -> None:
    if asked is None and shown < total:
        ax.set_title(f"The first {shown} of {total:,} series; series= picks others", fontsize="small", loc="left")
