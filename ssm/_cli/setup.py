"""From flags to a model and its data."""

import re
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import ssm
from ssm._core.checks import label_text
from ssm._core.commands import Command, Option
from ssm._core.errors import InputError, held_warnings, warn
from ssm._core.registry import registered


def commands() -> dict[str, Command]:
    """The values of `--model`, as each model's own class declares them."""
    found = [command for kind in registered(ssm.Model) for command in vars(kind).get("commands", ())]
    return {command.name: command for command in sorted(found, key=lambda command: command.name)}


def model_options() -> dict[str, Option]:
    return {option.flag: option for command in commands().values() for option in command.options}


def model(options: Namespace) -> ssm.Model:
    if options.model is None:
        raise InputError(f"--model is missing; expected one of {', '.join(commands())}")
    for flag, option in model_options().items():
        users = [name for name, command in commands().items() if flag in (each.flag for each in command.options)]
        present = getattr(options, flag[2:].replace("-", "_")) is not None
        if present and options.model not in users:
            raise InputError(f"{flag} does not go with --model {options.model}; expected {' or '.join(users)}")
        if option.required and not present and options.model in users:
            raise InputError(f"{flag} is missing; expected it with these options")
    return commands()[options.model].make(options)


def read(options: Namespace, path: str, columns: list[str] | None, single: bool = False) -> Any:
    settings = {
        name: getattr(options, name)
        for name in ("index", "encoding", "delimiter", "decimal", "date_order", "header", "sheet")
    }
    return ssm.read_series(path, None, **settings).to_frame() if single else ssm.read(path, columns, **settings)


def future(options: Namespace, columns: list[str]) -> Any:
    """The regressors of `--future`. Where the table lies differs from file to file, so it has flags of its own."""

    def renamed(message: object) -> str:
        return re.sub(r"--(header|sheet)\b", r"--future-\1", str(message))

    own = Namespace(**vars(options) | {"header": options.future_header, "sheet": options.future_sheet})
    try:
        with held_warnings() as notes:
            table = read(own, options.future, columns)
    except InputError as error:
        raise InputError(renamed(error)) from None
    for note in notes:
        warn(renamed(note))
    return table


def data(options: Namespace) -> tuple[Any, Any, str]:
    """The series, the regressors, and a line that says what was done to them."""
    command = commands()[options.model]
    y = read(options, options.file, options.column, single=not (options.column or options.exog or command.all_columns))
    exog = read(options, options.file, options.exog) if options.exog else None
    if not options.column and exog is not None:
        y = y.drop(columns=exog.columns)
        if y.shape[1] != 1:
            raise InputError(
                f"{options.file} has {y.shape[1]} numeric columns besides the regressors; expected --column"
            )
    steps = [f"{', '.join(y.columns)} from {Path(options.file).name}"]
    if options.transform in ("log", "returns"):
        for name, values in y.items():
            if (bad := values <= 0).any():
                label = label_text(bad.idxmax())
                raise InputError(
                    f"{name} is {values[bad].iloc[0]:g} at {label}; expected positive values, to take logarithms"
                )
        y = np.log(y)
    if options.transform in ("diff", "returns"):
        y = y.diff().iloc[1:] * (100 if options.transform == "returns" else 1)
        exog = None if exog is None else exog.iloc[1:]
    steps += {"log": ["in logs"], "diff": ["differenced"], "returns": ["as 100 x log differences"]}.get(
        options.transform, []
    )
    if options.scale != 1:
        y = y * options.scale
        steps.append(f"times {options.scale:g}")
    if command.returns and options.transform in ("none", "log") and (y.count() > 20).all() and (y.min() > 0).all():
        raise InputError("every value is positive, like a price; expected returns, or --transform returns")
    if command.returns if options.demean is None else options.demean:
        steps.append(f"less the mean {', '.join(f'{value:.4g}' for value in y.mean())}")
        y = y - y.mean()
    return y, exog, ", ".join(steps)
