"""Models, families and systems as plain values. An object is written as a call of its constructor."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ssm._core.errors import InputError
from ssm._core.registry import remade, saved_name


class HoldsCodeError(Exception):
    """The object holds a user's function, which a file cannot."""


def encode(value: Any) -> Any:
    if name := saved_name(type(value)):
        return {"$type": name} | encode(value.saved_arguments())
    if isinstance(value, tuple | list):
        return [encode(item) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: encode(item) for key, item in value.items()}
    if isinstance(value, np.ndarray | np.generic) and value.dtype.kind in "biufU":
        return value
    if value is None or isinstance(value, str | int | float):
        return value
    raise HoldsCodeError


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(decode, value))
    if not isinstance(value, dict):
        return value
    arguments = {name: decode(item) for name, item in value.items()}
    if (name := arguments.pop("$type", None)) is None:
        return arguments
    if (made := remade(name, arguments)) is not None:
        return made
    if is_users(name):
        raise InputError(f"it holds a {name}, a class that is not defined; expected it imported first, or model=")
    raise InputError(f"it holds a {name}, which this release does not have. Upgrade ssm to open it")


def is_users(name: str) -> bool:
    return "." in name


def class_names(value: Any) -> Iterator[str]:
    """Those that an encoded value mentions."""
    if isinstance(value, dict) and "$type" in value:
        yield value["$type"]
    for item in value.values() if isinstance(value, dict) else value if isinstance(value, list) else ():
        yield from class_names(item)
