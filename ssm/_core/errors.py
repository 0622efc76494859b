"""What the library raises and warns."""

import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar


class InputError(ValueError):
    """An argument, a file or a request that cannot be used. The message names the cause."""


class UnidentifiedError(InputError):
    """The data never determines some diffuse states."""


class NumericalError(InputError):
    """The system gives the data zero density, or a recursion left the range of float64."""


class SSMWarning(UserWarning):
    """A result was returned, but there is a reason to doubt it."""


_HELD: ContextVar[list[str] | None] = ContextVar("held warnings", default=None)


def warn(doubt: str) -> None:
    """Warn at the user's own line. An empty text is no doubt."""
    if not doubt:
        return
    if (held := _HELD.get()) is not None:
        held.append(doubt)
        return
    frame, level = sys._getframe(), 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").startswith("ssm."):
        frame, level = frame.f_back, level + 1
    warnings.warn(doubt, SSMWarning, stacklevel=level)


@contextmanager
def held_warnings() -> Iterator[list[str]]:
    """Collect what this thread would warn of, for the caller to report in its own way."""
    held: list[str] = []
    token = _HELD.set(held)
    try:
        yield held
    finally:
        _HELD.reset(token)


def both(first: str, second: str) -> str:
    """One warning for a call, which has both doubts if there are two."""
    return f"{first}. Also, {second}" if first and second else first or second
