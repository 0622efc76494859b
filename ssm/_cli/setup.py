"""From flags to a model."""

from argparse import Namespace

import ssm
from ssm._core.commands import Command, Option
from ssm._core.errors import InputError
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
            own = ", ".join(each.flag for each in commands()[options.model].options)
            expected = " or ".join(users) + (f". The flags of {options.model} are {own}" if own else "")
            raise InputError(f"{flag} does not go with --model {options.model}; expected {expected}")
        if option.required and not present and options.model in users:
            raise InputError(f"{flag} is missing; expected it with these options")
    return commands()[options.model].make(options)
