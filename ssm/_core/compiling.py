"""Compiling the functions that users write."""

import linecache
import os
import random
import re
import sys
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from contextlib import suppress
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numba.core.errors import NumbaError, UnsupportedBytecodeError

from ssm._core.errors import InputError
from ssm._core.snapshot import Snapshot, has_code
from ssm_kernels.compile import Floats
from ssm_kernels.families.guard import raised_by_user

if TYPE_CHECKING:
    from ssm_kernels.families.user import Compiled

_KEPT = 64  # Compiled functions that outlive their systems, for the next system with the same ones.
_COMPILED: OrderedDict[tuple[Any, ...], tuple["Compiled", Snapshot]] = OrderedDict()
_LOCK = threading.RLock()  # So that a worker's threads compile a function once between them.


class UserFunction:
    """A user's function, with the values that it read when this was made. It is compiled when first needed."""

    def __init__(self, name: str, function: Callable[..., Any]) -> None:
        if not has_code(function):
            raise InputError(f"{name} is a {type(function).__name__}; expected a plain function, from def or lambda")
        self._name, self._snapshot = name, Snapshot(function)
        self._source: Callable[..., Any] | None = function
        self._compiled: dict[tuple[Any, ...], tuple[Compiled, Snapshot]] = {}

    def current(self) -> "UserFunction":
        """With the values as they are now. One that came from another process keeps those that it brought."""
        return self if self._source is None else UserFunction(self._name, self._source)

    @property
    def snapshot(self) -> Snapshot:
        return self._settled()

    @property
    def required(self) -> int:
        """How many arguments it needs."""
        return self._snapshot.required

    def accepts(self, arguments: int) -> bool:
        return self._snapshot.accepts(arguments)

    def mentions(self, names: Iterable[str]) -> bool:
        """Whether it, or a helper, has any of these as an attribute or as a piece of text."""
        return not self._settled().words.isdisjoint(names)

    def key(self) -> bytes:
        """Within a process, this is equal for functions that share their compiled code."""
        return self._settled().key()

    def address(self, wrapper: str, *sizes: Hashable) -> int:
        """Of the function as `wrapper`, a name in `ssm_kernels.families.user`, compiles it. Valid while this lives."""
        return int(self.compiled(wrapper, *sizes).address)

    def compiled(self, wrapper: str, *sizes: Hashable) -> "Compiled":
        use = wrapper, *sizes
        if use not in self._compiled:
            with _LOCK:
                snapshot = self._settled()
                key = snapshot.key(), *use
                if key not in _COMPILED:
                    _COMPILED[key] = _compile(self._name, snapshot, wrapper, sizes), snapshot
                _COMPILED.move_to_end(key)
                self._compiled[use] = _COMPILED[key]
                if len(_COMPILED) > _KEPT:
                    _COMPILED.popitem(last=False)
        return self._compiled[use][0]

    def tried(self, calls: Iterable[tuple[object, ...]]) -> Floats:
        """Its values in plain Python for each set of arguments, end to end, leaving out those at which it fails."""
        function, values = self._settled().rebuilt(lambda function, locals: function), [np.zeros(0)]
        before = np.random.get_state(), random.getstate()  # noqa: NPY002
        np.random.seed(0)  # noqa: NPY002
        random.seed(0)
        try:
            for arguments in calls:
                with suppress(Exception), np.errstate(all="ignore"):  # It may refuse arbitrary arguments in any way.
                    values.append(np.array(function(*arguments), float).ravel())
        finally:
            np.random.set_state(before[0])  # noqa: NPY002
            random.setstate(before[1])
        return np.concatenate(values)

    def _settled(self) -> Snapshot:
        """A function may name a helper or a value that is defined only after the system is made."""
        if not self._snapshot.complete and self._source is not None:
            self._snapshot = Snapshot(self._source)
        return self._snapshot

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    def __getstate__(self) -> tuple[str, Snapshot, str]:
        return self._name, self._settled(), sys.implementation.cache_tag

    def __setstate__(self, state: tuple[str, Snapshot, str]) -> None:
        self._name, self._snapshot, python = state
        self._source, self._compiled = None, {}
        if python != sys.implementation.cache_tag:
            raise InputError(f"{self._name} was pickled by {python}; expected {sys.implementation.cache_tag}, as here")


def pass_on_users_error(error: Exception) -> None:
    """For code that takes an error to mean impossible parameters: one from a user's compiled function is a fault."""
    if raised_by_user(error):
        raise error


def _compile(name: str, snapshot: Snapshot, wrapper: str, sizes: tuple[Hashable, ...]) -> "Compiled":
    from ssm_kernels.families import user

    try:
        return getattr(user, wrapper)(snapshot.rebuilt, *sizes)
    except (NumbaError, UnsupportedBytecodeError, TypeError, NotImplementedError) as error:
        raise InputError(f"{name} does not compile{_place(error, snapshot)} {_complaint(error)}") from None


def _place(error: Exception, snapshot: Snapshot) -> str:
    """The first of the user's lines that Numba's message names."""
    for file, number in re.findall(r'File "([^"]+)", line (\d+)', str(error)):
        for known in snapshot.files:
            if os.path.abspath(known) == os.path.abspath(file):
                text = linecache.getline(known, int(number)).strip()
                return f" at line {number} of {os.path.basename(known)}" + (f", `{text}`" if text else "")
    return ""


def _complaint(error: Exception) -> str:
    from ssm_kernels.families.densities import FOR_SCIPY

    text = re.sub(r"\x1b\[\d+m", "", str(error))
    if re.search(r"scipy\.(stats|special)", text):
        return f"(Numba does not know scipy); expected direct calls, with numbers, of {', '.join(FOR_SCIPY)}"
    attribute = re.search(r"Unknown attribute '(\w+)' of type (Named|UniTuple|Tuple)", text)
    if found := attribute or re.search(r"getitem\((?:Named|UniTuple|Tuple)\([^()]*\), Literal\[str\]\((.*?)\)", text):
        return f"(nothing there is named {found[1]}); expected a name from state_names, params or the columns of exog"
    return f"({_reason(text) or type(error).__name__}); expected a function that Numba's njit accepts"


def _reason(text: str) -> str:
    """The line of Numba's long message that names the cause."""
    if re.search(r"numpy\.random\.\w+\.(Generator|RandomState)|NumPyRandomGenerator|random\.Random", text):
        return "it reads a generator of its own; call np.random.normal and the like, which `seed` fixes"
    lines = [line.strip() for line in text.splitlines() if line.strip() and "pipeline" not in line]
    if len(lines) > 1 and lines[1].startswith(">>>"):
        lines[0] = f"Numba has no {lines[1].removeprefix('>>> ')}"
    reason = next((line for line in lines if "it returns" in line), lines[0] if lines else "")
    return reason.removeprefix("TypingError: ")
