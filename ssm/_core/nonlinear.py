"""A system given as functions, and how engines call them.

Each function is compiled for a block of particles, to the signature `OF_STATE` of `ssm_kernels.families.interface`.
All of them take the same row of `terms`, that of the time whose state they make or read:

    t, the system's `numbers`, the row of exog, y

and they read and write matrices with a column for each particle:

    function                 reads the rows                 writes
    initial                  own                            m
    transition               state, own, shocks             m
    transition_log_density   state, own, the next state     1
    log_density              state, own                     1
    observation              state, own                     p
    draw_observation         state, own                     p

`own` is usually empty. It has those of the `numbers` that differ between particles, as in iterated filtering.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np

from ssm._core.buffers import aligned, padded, streams
from ssm._core.checks import plural
from ssm._core.compiling import UserFunction
from ssm._core.errors import InputError
from ssm._core.observations import Observations, observations
from ssm._core.regressors import Regressors
from ssm._core.systems import Start, System
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.families.arguments import NUMBER, TIME, Argument, Form, named_tuple, rows, shared
from ssm_kernels.families.interface import evaluate

if TYPE_CHECKING:
    from ssm_kernels.families.user import Compiled

# Any of them may also take the row of exog, as a last argument x.
SIGNATURES = {
    "initial": ("params",),
    "transition": ("state", "shock", "t", "params"),
    "transition_log_density": ("new", "state", "t", "params"),
    "log_density": ("y", "state", "t", "params"),
    "observation": ("state", "t", "params"),
    "draw_observation": ("state", "t", "params"),
}
_LEAVING = "transition", "transition_log_density"  # Their t is the time before that of the terms.


class Sizes(NamedTuple):
    """All that compiled code knows of a system, besides the function itself."""

    m: int
    shocks: int
    params: int
    numbers: int
    exog: int
    state_names: tuple[str, ...]
    param_names: tuple[str, ...]
    exog_names: tuple[str, ...]


@dataclass(frozen=True, repr=False, eq=False)
class NonlinearSystem(System):
    """The arguments of `Nonlinear`, checked. The first state is N(a1, P1) plus what `initial` returns."""

    transition: UserFunction
    log_density: UserFunction | None  # If None, that of N(observation, H).
    a1: Floats
    P1: Floats
    shocks: int
    params: Floats
    names: tuple[str, ...]
    origin: int = 0  # The t of its first row.
    param_names: tuple[str, ...] = ()
    initial: UserFunction | None = None
    lead_in: bool = False  # Whether that state stands one step before the first time.
    observation: UserFunction | None = None
    H: Floats | None = None  # (p, p)
    angles: tuple[int, ...] = ()  # The series whose errors are taken into [-pi, pi).
    draw_observation: UserFunction | None = None
    transition_log_density: UserFunction | None = None
    exog: Regressors | None = None  # From its first row on.

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def diffuse(self) -> Flags:
        return np.zeros(len(self.a1), bool)

    @property
    def series(self) -> int:  # type: ignore[override]
        return 0 if self.H is None else len(self.H)

    @property
    def equal_steps(self) -> bool:
        return self.exog is None

    @cached_property
    def numbers(self) -> Floats:
        """What the functions are given as they run, and so may change without compiling: params, then H by rows."""
        return self.params if self.H is None else np.concatenate([self.params, self.H.ravel()])

    @property
    def functions(self) -> dict[str, UserFunction]:
        """Those that the user gave."""
        return {name: function for name in SIGNATURES if (function := getattr(self, name)) is not None}

    def code(self) -> tuple[Any, ...]:
        """Within a process, this is equal for systems that share all their compiled code."""
        return self._sizes, *((name, function.key()) for name, function in self.functions.items())

    @cached_property
    def _sizes(self) -> Sizes:
        k, names = (0, ()) if self.exog is None else (self.exog.values.shape[1], self.exog.names or ())
        counts = len(self.a1), self.shocks, len(self.params), len(self.numbers), k
        return Sizes(*counts, self.names, self.param_names, tuple(map(str, names)))

    def compiled(self, name: str, p: int = 0, own: tuple[int, ...] = ()) -> "Compiled":
        """One of the functions, which stays compiled while this system lives.

        p : the number of series. `log_density` needs it, unless there is an H.
        own : the places in `numbers` of those that each particle has for itself, in the order of their rows.
        """
        p, sizes = p or self.series, self._sizes
        if name == "log_density" and self.log_density is None:
            assert self.observation is not None
            self._require_noise()
            form = _form_of(self.observation, "observation", sizes, p, own)
            H = _numbers(sizes, len(self.a1), own)[sizes.params :]
            return self.observation.compiled("normal_density", form, 1 + sizes.numbers + sizes.exog, H, self.angles)
        function = self.functions[name]
        return function.compiled("of_state", _form_of(function, name, sizes, p, own))

    def _require_noise(self) -> None:
        assert self.H is not None
        try:
            np.linalg.cholesky(self.H)
        except np.linalg.LinAlgError:
            raise InputError(
                "H is singular, so no particle could match the data; expected noise in every series"
            ) from None

    def counted_states(self) -> int:
        """How many numbers `initial` returns, whatever the length of a1. It is only compiled if Python cannot tell."""
        assert self.initial is not None
        sizes, arguments = self._sizes, [_as_tuple(self.params, self.param_names)]
        if self.exog is not None and _takes_x(self.initial, "initial"):
            arguments.append(_as_tuple(self.exog.values[0], sizes.exog_names))
        form = _form_of(self.initial, "initial", sizes, 0, ())._replace(results=None)
        return len(self.initial.tried([tuple(arguments)])) or self.initial.compiled("of_state", form).results

    def terms(self, y: Floats, start: int = 0) -> Floats:
        """A row for each time of y, shape (n, p), which begins at row `start` of the system."""
        n, k = len(y), len(self.numbers)
        self.cover(start + n, f"{plural(start + n, 'time')} are needed")
        x = np.empty((n, 0)) if self.exog is None else self.exog.values[start : start + n]
        terms = np.empty((n, 1 + k + x.shape[1] + y.shape[1]))
        terms[:, 0], terms[:, 1 : 1 + k] = self.origin + start + np.arange(n), self.numbers
        terms[:, 1 + k :] = np.hstack([x, y])
        return terms

    def evaluate(self, name: str, terms: Floats, given: Floats, rng: np.random.Generator, p: int = 0) -> Floats:
        """A function's results for one row of `terms`, and any number of columns of `given`."""
        function, size = self.compiled(name, p), given.shape[1]
        block, out = aligned(max(len(given), 1), padded(size)), aligned(function.results, padded(size))
        block[: len(given), :size], block[: len(given), size:] = given, given[:, -1:]
        evaluate(function.address, terms, block, out, streams(rng, 1)[0])
        return out[:, :size]

    def data(self, y: Any, steps: int = 0) -> Observations:
        data = super().data(y)
        n, p = data.values.shape
        if self.series and p != self.series:
            raise InputError(f"y has {p} series, in shape {(n, p)}; expected {self.series}, as H has that many rows")
        self.cover(n + steps, f"y has {n} times and steps is {steps}" if steps else f"y has {n} times")
        if self.exog is not None and self.exog.index is not None and data.index is not None:
            _require_same_labels(self.exog.index[:n], data.index)
        return data

    def cover(self, n: int, request: str) -> None:
        """Check that any exog has a row for each of n times."""
        if self.exog is not None and len(self.exog.values) < n:
            raise InputError(f"exog has {len(self.exog.values)} rows, but {request}; expected {n} rows")

    def defining_numbers(self) -> dict[str, Any]:
        m, calls = len(self.a1), dict[str, list[tuple[object, ...]]]()
        params, x = (
            _as_tuple(self.params, self.param_names),
            _as_tuple(np.cos(range(self._sizes.exog)), self._sizes.exog_names),
        )
        for point, t in enumerate((0, 1, 5, self.origin, self.origin + 1, self.origin + 100), 1):
            # Arbitrary numbers that differ for each state and shock.
            spread = np.sin(point * np.arange(1, 1 + m + self.shocks))
            state, new = (_as_tuple(self.a1 + sign * spread[:m], self.names) for sign in (1, -1))
            values = {"state": state, "new": new, "shock": tuple(spread[m:].tolist()), "t": t, "params": params}
            for name, function in self.functions.items():
                for y in (0.0, 1.0, 7.0, (1.0, 2.0), (1.0, 2.0, 3.0)) if name == "log_density" else (0.0,):
                    arguments = tuple((values | {"y": y})[each] for each in SIGNATURES[name])
                    calls.setdefault(name, []).append((*arguments, x) if _takes_x(function, name) else arguments)
        found: dict[str, Any] = {name: function.tried(calls[name]) for name, function in self.functions.items()}
        others = {"H": self.H, "lead_in": 1.0 if self.lead_in else None, "angles": self.angles or None}
        others["exog"] = None if self.exog is None else self.exog.values
        found |= {name: value for name, value in others.items() if value is not None}
        return found | {"a1": self.a1, "P1": self.P1, "params": self.params, "its kind": 2.0}

    def rows(self, start: int, stop: int) -> Self:
        self.cover(stop, f"the data and any forecasts come to {stop}")
        return replace(self, origin=start, exog=None if self.exog is None else self.exog.rows(start, stop))

    def resumed(self, start: Start | None, first: int, stop: int, known: Mapping[str, Floats]) -> Self:
        system = self
        if first != self.origin:  # A model is handed these rows of exog alone, but it may have all of its own.
            whole = self.exog is not None and len(self.exog.values) != stop - first
            system = self.rows(first, stop) if whole else replace(self, origin=first)
        return system if start is None else replace(system, a1=start.mean, P1=start.cov, initial=None, lead_in=False)

    def __repr__(self) -> str:
        return f"Nonlinear({len(self.a1)} states, {self.shocks} shocks)"


def in_columns(exog: Any, like: Regressors | None = None) -> Any:
    """A mapping from names to columns as a table, with those of `like` if that has names. Other exog is unchanged."""
    if not isinstance(exog, Mapping):
        return exog
    names = tuple(exog) if like is None or like.names is None else like.names
    if absent := [name for name in names if name not in exog]:
        raise InputError(f"exog lacks {', '.join(map(str, absent))}; expected the columns of the system")
    columns = [observations(np.atleast_1d(exog[name]), f"exog[{name!r}]").values for name in names]
    shapes = [column.shape for column in columns]
    if len(set(shapes)) != 1 or shapes[0][1] != 1:
        raise InputError(f"exog has columns of shapes {shapes}; expected one value for each time in each")
    return Observations(np.hstack(columns), None, names)


def _as_tuple(values: Floats, names: tuple[str, ...]) -> tuple[float, ...]:
    return named_tuple(names)(*values.tolist()) if names else tuple(values.tolist())


def _require_same_labels(own: Any, labels: Any) -> None:
    place = None if own.equals(labels) else next((t for t in range(len(own)) if own[t] != labels[t]), None)
    if place is not None:
        raise InputError(f"exog has the label {own[place]} in row {place}; expected {labels[place]}, as in y")


def _takes_x(function: UserFunction, name: str) -> bool:
    return function.required > len(SIGNATURES[name])


def _numbers(sizes: Sizes, first: int, own: tuple[int, ...]) -> tuple[int, ...]:
    """The place of each of a system's numbers, if the rows of `own` begin at `first`."""
    return tuple(first + own.index(i) if i in own else ~(1 + i) for i in range(sizes.numbers))


def _form_of(function: UserFunction, name: str, sizes: Sizes, p: int, own: tuple[int, ...]) -> Form:
    if not function.mentions(sizes.state_names):  # A plain tuple can do a little more, such as be joined to another.
        sizes = sizes._replace(state_names=())
    return _form(name, sizes, p, own, _takes_x(function, name))


@lru_cache(maxsize=256)
def _form(name: str, sizes: Sizes, p: int, own: tuple[int, ...], takes_x: bool) -> Form:
    m = 0 if name == "initial" else sizes.m
    after = m + len(own)
    y = shared(1 + sizes.numbers + sizes.exog, p)
    arguments = {
        "state": Argument(rows(0, m), names=sizes.state_names),
        "new": Argument(rows(after, m), names=sizes.state_names),
        "shock": Argument(rows(after, sizes.shocks)),
        "t": Argument(shared(0, 1), TIME),
        "params": Argument(_numbers(sizes, m, own)[: sizes.params], names=sizes.param_names),
        "x": Argument(shared(1 + sizes.numbers, sizes.exog), names=sizes.exog_names),
        "y": Argument(y, NUMBER) if p == 1 else Argument(y),
    }
    results = {"initial": sizes.m, "transition": m, "observation": p, "draw_observation": None}.get(name, 1)
    wanted = (*SIGNATURES[name], "x") if takes_x else SIGNATURES[name]
    return Form(name, tuple(arguments[each] for each in wanted), results, lag=1 if name in _LEAVING else 0)
