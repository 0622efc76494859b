"""Functions that close over a model's parameters, rewritten to read them from `params`.

A closure's values are compiled in as constants, so a `build` that defines its functions inside itself would compile at
every trial. We compare the snapshots of successive systems, and move the numbers that differ to the end of `params`.
The user's code is not changed. It becomes the inner function of a new one, which gives it its closure:

    def lifted(state, shock, t, params):
        phi = params[1]
        def transition(state, shock, t, params): ...
        return transition(state, shock, t, (params[0],))
"""

import copy
import itertools
import numbers
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from types import CodeType, FunctionType, ModuleType
from typing import Any, NamedTuple

import numpy as np

from ssm._core.compiling import UserFunction
from ssm._core.errors import InputError
from ssm._core.nonlinear import SIGNATURES, NonlinearSystem
from ssm._core.snapshot import Foreign, FrozenNamespace, FrozenTuple, Snapshot, describe
from ssm_kernels.families.arguments import named_tuple

_MOST_NUMBERS = 200


@dataclass(frozen=True)
class _Slot:
    """Stands for a number, or an array, that begins at this place among the lifted numbers."""

    place: int
    shape: tuple[int, ...]
    whole: bool


def _mapped(value: Any, change: Callable[[Any], Any]) -> Any:
    """A frozen value, with `change` applied to each number and array in it."""
    if isinstance(value, numbers.Real | np.bool_) or (isinstance(value, np.ndarray) and value.dtype.kind in "fiub"):
        return change(value)
    if isinstance(value, FrozenTuple):
        return FrozenTuple(value.kind, tuple(_mapped(item, change) for item in value.items))
    if isinstance(value, FrozenNamespace):
        return FrozenNamespace(value.name, {name: _mapped(item, change) for name, item in value.attributes.items()})
    if isinstance(value, Foreign) and _is_table(value.value):  # Most often the very argument of `build`.
        return FrozenTuple(named_tuple(tuple(value.value)), tuple(change(float(item)) for item in value.value.values()))
    return value


def _is_table(value: Any) -> bool:
    return isinstance(value, dict) and all(
        isinstance(name, str) and isinstance(item, numbers.Real) for name, item in value.items()
    )


def _changed(snapshot: Snapshot, change: Callable[[Any], Any]) -> Snapshot:
    """With `change` applied to the numbers in all closures and defaults."""
    changed = copy.copy(snapshot)
    changed.functions = [
        record._replace(
            closure={name: _mapped(value, change) for name, value in record.closure.items()},
            defaults=tuple(_mapped(value, change) for value in record.defaults),
        )
        for record in snapshot.functions
    ]
    return changed


class _Parts(NamedTuple):
    """A system's functions, taken apart."""

    skeleton: tuple[Any, ...]  # All but
    leaves: list[Any]  # the numbers and arrays that they close over.

    @staticmethod
    def of(system: NonlinearSystem) -> "_Parts":
        leaves: list[Any] = []

        def taken(value: Any) -> str:
            leaves.append(value)
            return f"{np.shape(value)}"

        keys = ((name, _changed(function.snapshot, taken).key()) for name, function in system.functions.items())
        return _Parts((system.param_names, len(system.params), *keys), leaves)


class Lifter:
    """Gives the systems of one `build` the same functions, wherever they differ only in numbers."""

    def __init__(self, first: NonlinearSystem, others: Iterable[NonlinearSystem]) -> None:
        """`others` are at other values of the parameters. What varies in them is lifted from the start."""
        self._first, self._parts = first, _Parts.of(first)
        self._lifted: tuple[tuple[int, ...], dict[str, UserFunction]] = (), first.functions
        varying: set[int] = set()
        for other in others:
            parts = _Parts.of(other)
            if parts.skeleton == self._parts.skeleton:
                varying |= self._differences(parts)
            else:
                _require_liftable(first, other)
        self._lift(varying)

    def __call__(self, system: NonlinearSystem) -> NonlinearSystem:
        varying, functions = self._lifted
        if not varying and self._unchanged(system):
            return replace(system, **dict[str, Any](functions))
        parts = _Parts.of(system)
        if parts.skeleton != self._parts.skeleton:
            return system
        if new := self._differences(parts).difference(varying):
            varying, functions = self._lift(new.union(varying))
        changes: dict[str, Any] = dict(functions)
        if varying:
            changes["params"] = np.hstack([system.params, *(np.ravel(parts.leaves[i]) for i in varying)], dtype=float)
            changes["param_names"] = ()
        return replace(system, **changes)

    def _unchanged(self, system: NonlinearSystem) -> bool:
        """A quick test, for the usual case."""
        mine, theirs = (
            {name: f.snapshot.functions for name, f in each.functions.items()} for each in (self._first, system)
        )
        try:
            return mine == theirs
        except ValueError:  # They read arrays.
            return False

    def _differences(self, parts: _Parts) -> set[int]:
        pairs = enumerate(zip(self._parts.leaves, parts.leaves, strict=True))
        return {i for i, (one, other) in pairs if not (one is other or np.array_equal(one, other, equal_nan=True))}

    def _lift(self, varying: set[int]) -> tuple[tuple[int, ...], dict[str, UserFunction]]:
        sizes = {i: np.size(self._parts.leaves[i]) for i in sorted(varying)}
        if sum(sizes.values()) > _MOST_NUMBERS:
            raise InputError(
                f"the functions close over {sum(sizes.values()):,} numbers that change with the parameters; "
                "expected them to work such arrays out themselves, from params and exog"
            )
        places, leaves = (
            dict(zip(sizes, itertools.accumulate(sizes.values(), initial=0), strict=False)),
            itertools.count(),
        )

        def slot(value: Any) -> Any:
            i, whole = next(leaves), np.asarray(value).dtype.kind != "f"
            return Foreign(_Slot(places[i], np.shape(value), whole), None) if i in places else value

        if varying:
            functions = {}
            for name, function in self._first.functions.items():
                plain = _changed(function.snapshot, slot).rebuilt(lambda function, locals: function)
                functions[name] = UserFunction(name, _outermost(plain, name, function.required, self._first))
            self._lifted = tuple(sizes), functions
        return self._lifted


def _require_liftable(one: NonlinearSystem, other: NonlinearSystem) -> None:
    """The same code must read the same things, but for the numbers in its closure. Other code is another matter."""
    for name, function in one.functions.items():
        mine, theirs = (_changed(each.snapshot, np.shape) for each in (function, other.functions.get(name, function)))
        if [record.code for record in mine.functions] != [record.code for record in theirs.functions]:
            continue
        for record, later in zip(mine.functions, theirs.functions, strict=True):
            for word, value in (record.globals | record.closure).items():
                if _key(value) != _key((later.globals | later.closure).get(word)):
                    raise InputError(
                        f"{name} reads {word}, which build changes, so every "
                        "trial would compile it again; expected what varies to be numbers in params"
                    )


def _key(value: Any) -> bytes:
    written = bytearray()
    describe(value, written.extend)
    return bytes(written)


def _contents(value: Any) -> Iterator[Any]:
    """The values directly inside a thawed one."""
    if isinstance(value, tuple):
        yield from value
    elif isinstance(value, FunctionType) and value.__globals__.get("__name__") == Snapshot.__module__:
        yield from _closure(value).values()
        yield from value.__defaults__ or ()
    elif isinstance(value, ModuleType) and value.__spec__ is None:
        yield from _attributes(value).values()


def _closure(function: FunctionType) -> dict[str, Any]:
    cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
    return {name: cell.cell_contents for name, cell in cells}


def _attributes(namespace: ModuleType) -> dict[str, Any]:
    return {name: value for name, value in vars(namespace).items() if not name.startswith("__")}


def _varies(value: Any, seen: frozenset[int] = frozenset()) -> bool:
    inner = () if id(value) in seen else _contents(value)
    return isinstance(value, _Slot) or any(_varies(item, seen | {id(value)}) for item in inner)


class _Writer:
    """The source of one new function, in which `_own` is the long `params`."""

    def __init__(self, function: FunctionType, first: int) -> None:
        self._function, self._first = function, first
        self._globals, self.lines = dict(function.__globals__), list[str]()

    def constant(self, value: Any) -> str:
        self._globals[name := f"_constant_{len(self._globals)}"] = value
        return name

    def expression(self, value: Any) -> str:
        if not _varies(value):
            return self.constant(value)
        if isinstance(value, _Slot):
            first = self._first + value.place
            items = [f"_own[{first + i}]" for i in range(int(np.prod(value.shape)))]
            items = [f"int({item})" for item in items] if value.whole else items
            array = f"{self.constant(np)}.array(({', '.join(items)},)).reshape({value.shape})"
            return array if value.shape else items[0]
        if isinstance(value, FunctionType):
            return self._helper(value)
        items = [self.expression(item) for item in _contents(value)]
        kind = named_tuple(tuple(_attributes(value))) if isinstance(value, ModuleType) else type(value)
        return f"{'' if kind is tuple else self.constant(kind)}({', '.join(items)},)"

    def _helper(self, helper: FunctionType) -> str:
        """A local function that passes `_own` on. None stands for a default, which may itself be lifted."""
        code, defaults = helper.__code__, helper.__defaults__ or ()
        names, writer = code.co_varnames[: code.co_argcount], _Writer(helper, self._first)
        required, own = len(names) - len(defaults), [f"_argument_{i}" for i in range(len(names))]
        passed = own[:required] + [
            f"{writer.expression(value)} if {name} is None else {name}"
            for name, value in zip(own[required:], defaults, strict=True)
        ]
        lifted = self.constant(writer.finished(["_own", *own], passed))
        signature = ", ".join([*names[:required], *(f"{name}=None" for name in names[required:])])
        self.lines.append(f"def {lifted}_here({signature}): return {lifted}(_own, {', '.join(names)})")
        return f"{lifted}_here"

    def finished(self, arguments: list[str], passed: list[str]) -> FunctionType:
        """A function of `arguments`, which calls the user's code with `passed`."""
        code = self._function.__code__
        for name, value in _closure(self._function).items():
            expression = self.expression(value)
            self.lines.append(f"{name} = {expression}")
        self.lines += [f"def _inner(): return [{', '.join(code.co_freevars)}]", f"return _inner({', '.join(passed)})"]
        source = f"def _lifted({', '.join(arguments)}):\n    " + "\n    ".join(self.lines)
        outer = next(each for each in compile(source, "<lifted>", "exec").co_consts if isinstance(each, CodeType))
        constants = tuple(code if getattr(each, "co_name", "") == "_inner" else each for each in outer.co_consts)
        return FunctionType(outer.replace(co_consts=constants), self._globals | {"__name__": "__lifted__"})


def _outermost(function: FunctionType, name: str, required: int, system: NonlinearSystem) -> FunctionType:
    count, place = len(system.params), SIGNATURES[name].index("params")
    writer, arguments = (
        _Writer(function, count),
        [f"_argument_{i}" for i in range(max(required, len(SIGNATURES[name])))],
    )
    arguments[place] = "_own"
    passed, defaults = arguments.copy(), function.__defaults__ or ()
    kind = writer.constant(named_tuple(system.param_names)) if system.param_names else ""
    passed[place] = f"{kind}({''.join(f'_own[{i}], ' for i in range(count))})"
    passed += [writer.expression(value) for value in defaults[len(arguments) - required :]]
    return writer.finished(arguments, passed)
