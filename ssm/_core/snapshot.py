"""A user's function together with everything that it reads, as it was at one moment.

Numba treats globals, closures and defaults as constants, and reads them whenever it happens to compile. A snapshot
copies them at a moment that the user can see, and those of every helper too. Equal snapshots share compiled code, in
any process, and a snapshot goes to a worker by value.
"""

import dataclasses
import dis
import hashlib
import importlib
import inspect
import marshal
import pickle
import random
import sys
from collections.abc import Callable
from functools import cache, lru_cache, partial
from itertools import takewhile
from types import CellType, CodeType, FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from numba.core.typing.templates import builtin_registry
from numba.extending import is_jitted

from ssm_kernels.families.arguments import named_tuple

# What these hold does not change, and Numba knows it by its identity.
_LIBRARIES = sys.stdlib_module_names | {"numpy", "numba", "scipy", "ssm_kernels"}
_CONSTANTS = (bool, int, float, complex, str, bytes, type(None))


class Function(NamedTuple):
    """One function. The values are frozen: constants, arrays, or the records below."""

    code: bytes
    globals: dict[str, Any]
    closure: dict[str, Any]
    defaults: tuple[Any, ...]
    signatures: tuple[Any, ...]  # Any that were declared to `njit`,
    locals: dict[str, Any]  # and the types that it was given for local variables.


class _Helper(NamedTuple):
    number: int  # Its place in the snapshot's functions.


class FrozenTuple(NamedTuple):
    kind: Any  # `tuple`, or a named tuple's class.
    items: tuple[Any, ...]


class FrozenNamespace(NamedTuple):
    """Those attributes of a module, or of an object that holds settings, which a function may read."""

    name: str
    attributes: dict[str, Any]


class Foreign(NamedTuple):
    """Something that is used as it is, such as `math`, `np.exp` or a class of exceptions."""

    value: Any
    home: tuple[str, str] | None  # A module that has it, and its name there.

    def __reduce__(self) -> tuple[Any, ...]:
        if isinstance(self.value, ModuleType):
            return _imported, (self.value.__name__, "")
        if isinstance(self.value, type) and hasattr(self.value, "_labels"):  # Made at run time, so in no module.
            return _named, (self.value._labels,)
        owner = getattr(self.value, "__self__", None)
        for module in random, np.random:  # Their functions are methods of a generator, which pickle would copy.
            if owner is module.random.__self__:
                return _imported, (module.__name__, self.value.__name__)
        if self.home is not None and not _pickles(self.value):
            return _imported, self.home
        return Foreign, tuple(self)


class Snapshot:
    """`functions[0]` is the function itself, and the others are the helpers that it can reach."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self.functions: list[Any] = []
        self.complete = True  # Whether every name that is read had a value.
        self._numbers: dict[int, int] = {}
        self._add(function)
        del self._numbers

    def key(self) -> bytes:
        """Within a process, this is equal for snapshots that compile to the same code."""
        digest = hashlib.sha256()
        describe(self.functions, digest.update)
        return digest.digest()

    @property
    def required(self) -> int:
        """How many of the function's arguments have no default."""
        return _arity(self.functions[0].code)[0] - len(self.functions[0].defaults)

    def accepts(self, arguments: int) -> bool:
        named, starred = _arity(self.functions[0].code)
        return self.required <= arguments and (arguments <= named or starred)

    @property
    def words(self) -> frozenset[str]:
        """The attributes and the pieces of text in all the functions."""
        return frozenset().union(*(_words(function.code) for function in self.functions))

    @property
    def files(self) -> set[str]:
        return {marshal.loads(function.code).co_filename for function in self.functions}

    def rebuilt(self, decorate: Callable[..., Any]) -> Any:
        """The function anew. It and its helpers go through `decorate`, and see the frozen values."""
        plain: dict[int, FunctionType] = {}

        @cache
        def helper(number: int) -> Any:
            code = marshal.loads(self.functions[number].code)
            defaults = tuple(_thawed(value, helper) for value in self.functions[number].defaults)
            cells = tuple(CellType() for _ in code.co_freevars)
            plain[number] = FunctionType(code, {"__name__": __name__}, None, defaults or None, cells)
            return decorate(plain[number], locals=self.functions[number].locals)

        # Helpers may call each other, so all must exist before any is given its names.
        helpers = [helper(number) for number in range(len(self.functions))]
        for number, record in enumerate(self.functions):
            function = plain[number]
            function.__globals__.update(_thawed(record.globals, helper))
            for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
                if name in record.closure:
                    cell.cell_contents = _thawed(record.closure[name], helper)
        for compiled, record in zip(reversed(helpers[1:]), reversed(self.functions[1:]), strict=True):
            for signature in record.signatures:
                compiled.compile(signature)
            if record.signatures:
                compiled.disable_compile()
        return helpers[0]

    def _add(self, given: Any) -> _Helper:
        if id(given) in self._numbers:
            return _Helper(self._numbers[id(given)])
        number = self._numbers[id(given)] = len(self.functions)
        self.functions.append(None)
        function = _plain(given)
        code, global_names, attributes = _contents(function.__code__)

        outside = {}
        for name in global_names:
            if name in function.__globals__:
                home = _home(function.__globals__, name)
                outside[name] = self._frozen(function.__globals__[name], attributes, home)
            elif name not in function.__builtins__:
                self.complete = False
        closure = {}
        for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
            if cell == CellType():  # Not yet assigned.
                self.complete = False
            else:
                closure[name] = self._frozen(cell.cell_contents, attributes)
        defaults = tuple(self._frozen(value, attributes) for value in _defaults(given))
        declared = tuple(given.nopython_signatures) if is_jitted(given) and not given._can_compile else ()
        typed = dict(given.locals) if is_jitted(given) else {}
        self.functions[number] = Function(code, outside, closure, defaults, declared, typed)
        return _Helper(number)

    def _frozen(self, value: Any, attributes: tuple[str, ...], home: tuple[str, str] | None = None) -> Any:
        if type(value) in _CONSTANTS:
            return value
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            return np.array(value, order="C")
        if isinstance(value, np.generic):
            return value.copy()
        if isinstance(value, list) and {type(item) for item in value} == {int, float}:
            value = [float(item) for item in value]  # Numba can index a tuple only if its items have one type.
        if isinstance(value, tuple | list):
            kind = type(value) if hasattr(value, "_fields") else tuple
            return FrozenTuple(kind, tuple(self._frozen(item, attributes) for item in value))
        if _is_helper(value):
            return self._add(value)
        if not _is_namespace(value):
            return Foreign(value, home)
        found = {}
        for name in attributes:
            if hasattr(value, name):
                others = tuple(other for other in attributes if other != name)  # Modules may import each other.
                home = _home(vars(value), name) if isinstance(value, ModuleType) else None
                found[name] = self._frozen(getattr(value, name), others, home)
        return FrozenNamespace(getattr(value, "__name__", type(value).__name__), found)


@lru_cache(maxsize=256)
def _contents(code: CodeType) -> tuple[bytes, tuple[str, ...], tuple[str, ...]]:
    """The code as bytes, and the globals and attributes that it names, with those of any function inside it."""
    global_names, attributes = set(), set()
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            global_names.add(instruction.argval)
        elif instruction.opname in ("LOAD_ATTR", "LOAD_METHOD"):
            attributes.add(instruction.argval)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            global_names.update(_contents(constant)[1])
            attributes.update(_contents(constant)[2])
    if code.co_kwonlyargcount:  # Numba mistakes these for the last positional arguments.
        code = code.replace(co_argcount=code.co_argcount + code.co_kwonlyargcount, co_kwonlyargcount=0)
    # Later versions of the format depend on reference counts, so equal code would give different bytes.
    return marshal.dumps(code, 2), tuple(sorted(global_names)), tuple(sorted(attributes))


@lru_cache(maxsize=256)
def _arity(code: bytes) -> tuple[int, bool]:
    """How many arguments are named, and whether it takes any more."""
    loaded = marshal.loads(code)
    return loaded.co_argcount, bool(loaded.co_flags & inspect.CO_VARARGS)


@lru_cache(maxsize=256)
def _words(code: bytes) -> frozenset[str]:
    loaded = marshal.loads(code)
    inner = [_words(marshal.dumps(each)) for each in loaded.co_consts if isinstance(each, CodeType)]
    return frozenset(each for each in loaded.co_consts if isinstance(each, str)).union(_contents(loaded)[2], *inner)


def has_code(value: Any) -> bool:
    """Whether it is a Python function, as it is, under `njit`, or with keywords fixed by `functools.partial`."""
    return isinstance(_plain(value), FunctionType)


def _plain(value: Any) -> Any:
    if isinstance(value, partial) and not value.args:
        value = value.func
    return value.py_func if is_jitted(value) else value


def _defaults(given: Any) -> list[Any]:
    """Of the last arguments, as far back as each has one."""
    function = _plain(given)
    code, positional = function.__code__, function.__defaults__ or ()
    names = code.co_varnames[: code.co_argcount + code.co_kwonlyargcount]
    values = dict(zip(names[code.co_argcount - len(positional) :], positional, strict=False))
    values |= function.__kwdefaults__ or {}
    if isinstance(given, partial):
        values |= given.keywords
    return [values[name] for name in takewhile(values.__contains__, reversed(names))][::-1]


def _in_library(module: str | None) -> bool:
    return (module or "").partition(".")[0] in _LIBRARIES


def _is_helper(value: Any) -> bool:
    """Whether it is a user's function whose own body is to be compiled."""
    if not has_code(value) or _in_library(_plain(value).__module__):
        return False
    for known, kind in builtin_registry.globals:
        if known is value:  # `numba.extending.overload` gives it another body, unless through `register_jitable`.
            overload = getattr(kind.templates[0], "_overload_func", None)
            return "register_jitable" in getattr(overload, "__qualname__", "")
    return True


def _is_namespace(value: Any) -> bool:
    if isinstance(value, ModuleType):
        return not _in_library(value.__name__)
    return isinstance(value, SimpleNamespace) or (dataclasses.is_dataclass(value) and not isinstance(value, type))


def _home(namespace: dict[str, Any], name: str) -> tuple[str, str] | None:
    module = namespace.get("__name__", "__main__")
    return (module, name) if module != "__main__" and module in sys.modules else None


def _pickles(value: Any) -> bool:
    try:
        pickle.dumps(value)
    except (pickle.PicklingError, TypeError, ValueError, AttributeError):
        return False
    return True


def _named(labels: tuple[str, ...]) -> Foreign:
    return Foreign(named_tuple(labels), None)


def _imported(module: str, name: str) -> Foreign:
    found = importlib.import_module(module)
    return Foreign(getattr(found, name), (module, name)) if name else Foreign(found, None)


def describe(value: Any, write: Callable[[Any], None]) -> None:
    """Write bytes that tell a frozen value from any other."""
    write(f"<{type(value).__name__}>".encode())
    if isinstance(value, Foreign):
        write(_identity(value.value).encode())
    elif isinstance(value, np.ndarray | np.generic):
        write(f"{value.dtype}{value.shape}".encode())
        write(value.tobytes())
    elif isinstance(value, dict | tuple | list):
        write(str(len(value)).encode())
        for item in value.items() if isinstance(value, dict) else value:
            describe(item, write)
    elif isinstance(value, type):
        write(_identity(value).encode())
    else:
        write(repr(value).encode())


def _identity(value: Any) -> str:
    """Compiled code keeps its snapshot alive, so no `id` in its key can pass to another object."""
    if isinstance(value, type) and hasattr(value, "_fields"):
        return f"{value.__name__}{value._fields}"
    return str(id(value))


def _thawed(value: Any, helper: Callable[[int], Any]) -> Any:
    if isinstance(value, _Helper):
        return helper(value.number)
    if isinstance(value, Foreign):
        return value.value
    if isinstance(value, FrozenTuple):
        items = [_thawed(item, helper) for item in value.items]
        return tuple(items) if value.kind is tuple else value.kind(*items)
    if isinstance(value, FrozenNamespace):
        module = ModuleType(value.name)
        vars(module).update(_thawed(value.attributes, helper))
        return module
    if isinstance(value, dict):
        return {name: _thawed(item, helper) for name, item in value.items()}
    return value
