"""From flags to the data: reading it, filling absent periods and transforming it."""

import re
from argparse import Namespace
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import numpy as np

import ssm
from ssm._cli.setup import commands
from ssm._core.checks import label_text, plural
from ssm._core.errors import InputError, held_warnings, warn
from ssm._core.observations import time_axis

Read = TypeVar("Read")
_READING = ("index", "encoding", "delimiter", "decimal", "date_order", "header", "sheet", "missing")
_TRANSFORMS = {"log": "in logs", "diff": "differenced", "returns": "as 100 x log differences"}


class Data(NamedTuple):
    y: Any
    exog: Any
    story: str  # What was done to them.
    note: str  # Which periods were filled.


def reading(options: Namespace) -> dict[str, Any]:
    return {name: getattr(options, name) for name in _READING}


def read_future(options: Namespace, read: Callable[..., Read]) -> Read:
    """The file of `--future`. Where the table lies differs from file to file, so it has flags of its own."""

    def renamed(message: object) -> str:
        return re.sub(r"--(header|sheet)\b", r"--future-\1", str(message))

    settings = reading(options) | {"header": options.future_header, "sheet": options.future_sheet}
    try:
        with held_warnings() as notes:
            table = read(options.future, **settings)
    except InputError as error:
        raise InputError(renamed(error)) from None
    for note in notes:
        warn(renamed(note))
    return table


def one_series(options: Namespace) -> Data:
    if options.column or options.exog or commands()[options.model].all_columns:
        return prepared(options, *_columns(options))
    return prepared(options, ssm.read_series(options.file, **reading(options)).to_frame(), None)


def _columns(options: Namespace) -> tuple[Any, Any]:
    y = ssm.read(options.file, options.column, **reading(options))
    if not options.exog:
        return y, None
    exog = ssm.read(options.file, options.exog, **reading(options))
    return (y if options.column else only_other(options, y, list(exog.columns))), exog


def only_other(options: Namespace, table: Any, regressors: list[str]) -> Any:
    """The one column that is no regressor."""
    y = table.drop(columns=regressors, errors="ignore")
    if y.shape[1] != 1:
        besides = " besides the regressors" if regressors else ""
        raise InputError(f"{options.file} has {y.shape[1]} numeric columns{besides}; expected --column")
    return y


def calendar(options: Namespace) -> Any:
    """The offset that the flags ask for, if any."""
    if options.holiday:
        import pandas as pd

        if options.calendar not in (None, "weekdays"):
            raise InputError(f"--holiday does not go with --calendar {options.calendar}; expected weekdays")
        return pd.offsets.CustomBusinessDay(holidays=options.holiday)
    return {"auto": None, "weekdays": "B"}.get(options.calendar, options.calendar)


def prepared(options: Namespace, y: Any, exog: Any) -> Data:
    steps, note = [f"{', '.join(y.columns)} from {Path(options.file).name}"], ""
    axis = time_axis(y.index, calendar(options))
    if options.fill and not commands()[options.model].any_times and axis is not None and len(absent := axis.absent()):
        whole, filled = y.index.union(absent).rename(y.index.name), plural(len(absent), "absent period")
        y, exog = y.reindex(whole), None if exog is None else exog.reindex(whole)
        steps.append(f"with {filled} as missing")
        note = (
            f"filled {filled} with missing values, from {label_text(absent[0])}; --no-fill leaves the rows as they are"
        )
    y, exog = _transformed(options.transform, y, exog)
    if options.transform in _TRANSFORMS:
        steps.append(_TRANSFORMS[options.transform])
    if options.scale != 1:
        y = y * options.scale
        steps.append(f"times {options.scale:g}")
    returns = commands()[options.model].returns
    if returns and options.transform in ("none", "log") and (y.count() > 20).all() and (y.min() > 0).all():
        raise InputError("every value is positive, like a price; expected returns, or --transform returns")
    demean = returns and not (options.mean or options.in_mean) if options.demean is None else options.demean
    if demean:
        steps.append(f"less the mean {', '.join(f'{value:.4g}' for value in y.mean())}")
        y = y - y.mean()
    return Data(y, exog, ", ".join(steps), note)


def _transformed(transform: str, y: Any, exog: Any) -> tuple[Any, Any]:
    if transform in ("log", "returns"):
        for name, values in y.items():
            if (bad := values <= 0).any():
                found = f"{name} is {values[bad].iloc[0]:g} at {label_text(bad.idxmax())}"
                raise InputError(f"{found}; expected positive values, to take logarithms")
        y = np.log(y)
    if transform in ("diff", "returns"):
        y = y.diff().iloc[1:] * (100 if transform == "returns" else 1)
        exog = None if exog is None else exog.iloc[1:]
    return y, exog
