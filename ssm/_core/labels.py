"""Finding what a user names: series, shocks and times."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm._core.checks import label_text
from ssm._core.errors import InputError
from ssm_kernels.compile import Ints


def one_or_several(argument: str, given: Any, labels: Any) -> list[Any]:
    """As a list. A tuple is one label if `labels` are tuples."""
    if not np.iterable(given) or isinstance(given, str):
        return [given]
    if isinstance(given, tuple) and labels is not None and any(isinstance(label, tuple) for label in labels[:1]):
        return [given]
    if not (items := list(given)):
        raise InputError(f"{argument} is empty; expected one or more labels")
    return items


def positions_in(argument: str, given: Any, names: Sequence[Any]) -> Ints:
    """Of one or several of `names`, each given as itself or by its position."""
    found = []
    for item in one_or_several(argument, given, names):
        if item not in names and item not in range(len(names)):
            raise InputError(f"{argument} has {item!r}; expected positions, or names from: {names_text(names)}")
        found.append(names.index(item) if item in names else int(item))
    return np.array(list(dict.fromkeys(found)))


def rows_labelled(label: Any, index: Any) -> Ints:
    """There may be none, or several: "1985" is the label of each month in that year."""
    import pandas as pd

    if isinstance(label, str) and isinstance(index, pd.DatetimeIndex) and re.fullmatch(r"\d{4}-?[Qq][1-4]", label):
        label = pd.Period(label, "Q")  # pandas is ceasing to read quarters among dates.
    if isinstance(label, pd.Period) and isinstance(index, pd.DatetimeIndex):
        return np.flatnonzero(index.tz_localize(None).to_period(label.freqstr) == label)
    try:
        return np.ravel(np.arange(len(index))[index.get_loc(label)])
    except (KeyError, TypeError, ValueError, pd.errors.InvalidIndexError):
        return np.zeros(0, int)


def time_text(index: Any, t: int) -> str:
    return f"row {t}" if index is None else label_text(index[t])


def names_text(names: Sequence[Any]) -> str:
    return ", ".join(map(str, names[:12])) + (f" and {len(names) - 12} more" if len(names) > 12 else "")
