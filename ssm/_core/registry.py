"""Models, components, families and systems make themselves known by being defined.

That is how a saved file and the command line find a class by name. Neither ever imports anything.
"""

import dataclasses
import inspect
from typing import Any, ClassVar, Self, TypeVar

Kind = TypeVar("Kind")
_CLASSES: dict[str, type["Registered"]] = {}


class Registered:
    __slots__ = ()
    _saved_name: ClassVar[str]

    def __init_subclass__(cls, saved_as: str = "") -> None:
        # A user's class has its module in its name, so that it can never be taken for one of ours.
        built_in = cls.__module__.startswith("ssm.")
        cls._saved_name = saved_as or (cls.__name__ if built_in else f"{cls.__module__}.{cls.__qualname__}")
        _CLASSES[cls._saved_name] = cls

    def saved_arguments(self) -> dict[str, object]:
        """The arguments, by name, that make this object again. Those of a dataclass are its fields."""
        if not dataclasses.is_dataclass(self):
            return {}
        return {item.name: getattr(self, item.name) for item in dataclasses.fields(self) if item.init}

    @classmethod
    def _from_arguments(cls, arguments: dict[str, Any]) -> Self:
        starred = [name for name, item in inspect.signature(cls).parameters.items() if item.kind is item.VAR_POSITIONAL]
        positional = arguments.pop(starred[0], ()) if starred else ()
        return cls(*positional, **arguments)


def saved_name(kind: type) -> str | None:
    """What a file calls this class; None if its `saved_arguments` were written for another constructor."""
    if issubclass(kind, Registered):
        for base in kind.__mro__:
            if "saved_arguments" in vars(base) or "__dataclass_fields__" in vars(base):
                return kind._saved_name
            if "__init__" in vars(base):
                break
    return None


def remade(name: str, arguments: dict[str, Any]) -> Registered | None:
    """The object that a file describes, or None if no class of this process goes by that name."""
    kind = _CLASSES.get(name)
    return kind._from_arguments(arguments) if kind is not None and saved_name(kind) else None


def registered(base: type[Kind]) -> list[type[Kind]]:
    return [kind for kind in _CLASSES.values() if issubclass(kind, base)]
