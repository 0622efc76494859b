"""`SwitchingSystem`: linear Gaussian systems, and a Markov chain that switches between them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from ssm._core.checks import count, finite, first_position
from ssm._core.errors import InputError, NumericalError
from ssm._core.observations import Observations
from ssm._core.systems import LinearSystem, System
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.finite.kim import Systems
from ssm_kernels.finite.regimes import ergodic

MOST_HISTORIES = 2**16
_VARYING = ("Z", "d", "H", "T", "c", "RQR")


class Belief(NamedTuple):
    """The regimes and the state given the data so far: a normal distribution for each history of the latest regimes."""

    probabilities: Floats  # (L,)
    mean: Floats  # (L, m)
    cov: Floats  # (L, m, m)


@dataclass(frozen=True, repr=False, eq=False)
class SwitchingSystem(System):
    arrays: Systems
    transition: Floats  # (1 or n, k, k), into each time
    names: tuple[str, ...]
    initial: Floats | None = None  # None for the long-run probabilities of the first transition matrix.
    depth: int = 1  # How many regimes the filter may remember.
    burn: int = 0  # The likelihood leaves out the times before this.
    order: int | None = None  # If it is an autoregression about d: the filter is given so many values in a row.
    least_depth: int | None = None  # And of so many regimes its state is a function, when its lags are observed.
    belief: Belief | None = None  # After its first row, if it goes on from earlier data.
    diffuse_states: tuple[int, ...] = ()

    @staticmethod
    def checked(systems: Sequence[System], transition: Any, initial: Any, depth: Any, burn: Any) -> "SwitchingSystem":
        members = [_member(j, system, systems[0]) for j, system in enumerate(systems)]
        k, depth = len(members), count("depth", depth)
        if k ** min(depth + 1, 64) > MOST_HISTORIES:
            raise InputError(f"depth is {depth}; expected {k}^(depth + 1) to be at most {MOST_HISTORIES:,}")
        P = finite("transition", transition)
        if P.ndim not in (2, 3) or P.shape[-2:] != (k, k):
            raise InputError(f"transition has shape {P.shape}; expected ({k}, {k}), or (n, {k}, {k}), for {k} systems")
        P = _probabilities("transition", P).reshape(-1, k, k)
        if initial is not None:
            if (initial := finite("initial", initial)).shape != (k,):
                raise InputError(f"initial has shape {initial.shape}; expected ({k},), a probability for each system")
            initial = _probabilities("initial", initial)
        if len(lengths := {len(array) for each in members for array in each[:6]} - {1} | {len(P)} - {1}) > 1:
            raise InputError(
                f"the arrays vary over {' and '.join(map(str, sorted(lengths)))} times; expected one length"
            )
        arrays = Systems(*(np.array(np.broadcast_arrays(*each), order="C") for each in zip(*members, strict=True)))
        burn, diffuse = count("burn", burn, least=0), tuple(np.flatnonzero(systems[0].diffuse).tolist())
        system = SwitchingSystem(arrays, P, systems[0].state_names, initial, depth, burn, diffuse_states=diffuse)
        system.first_probabilities  # noqa: B018  It refuses a chain that has none.
        return system

    @property
    def regimes(self) -> int:
        return self.transition.shape[1]

    @property
    def series(self) -> int:  # type: ignore[override]
        return self.arrays.Z.shape[2]

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def diffuse(self) -> Flags:
        flags = np.zeros(len(self.names), bool)
        flags[list(self.diffuse_states)] = True
        return flags

    @property
    def equal_steps(self) -> bool:
        return self.arrays.T.shape[1] == self.arrays.RQR.shape[1] == 1

    @cached_property
    def first_probabilities(self) -> Floats:
        if self.initial is not None:
            return self.initial
        k = self.regimes
        if not ergodic(self.transition[0], pi := np.empty(k), np.empty((k, k))):
            raise NumericalError(
                "the chain has two sets of regimes that it never leaves, and so no long-run probabilities to start "
                "from; expected a way between them, or Switching(initial=)"
            )
        return pi / pi.sum()

    @property
    def durations(self) -> Floats:
        """1 / P(leaving), shape (1 or n, k)."""
        with np.errstate(divide="ignore"):
            return 1 / (self.transition * (1 - np.eye(self.regimes))).sum(axis=2)

    @property
    def signal_loadings(self) -> Floats:
        """An autoregression's signal is the mean of its regime, about which the state moves."""
        return self.arrays.Z if self.order is None else np.zeros_like(self.arrays.Z)

    def __repr__(self) -> str:
        return f"Switching({self.regimes} regimes, {self.series} series, {len(self.names)} states)"

    def data(self, y: Any, steps: int = 0) -> Observations:
        data = super().data(y)
        n, p = data.values.shape
        if p != self.series:
            raise InputError(f"y has {p} series, in shape {(n, p)}; expected {self.series}")
        self.cover(n + steps, f"y has {n} times and steps is {steps}" if steps else f"y has {n} times", steps > 0)
        return data

    def cover(self, n: int, request: str, longer: bool) -> None:
        """Check that what varies in time does so over n times, or if `longer` over at least n."""
        length = max(len(self.transition), *(getattr(self.arrays, name).shape[1] for name in _VARYING))
        if length > 1 and (length < n or (length > n and not longer)):
            raise InputError(f"the system varies over {length} times, but {request}; expected it for {n} times")

    def rows(self, start: int, stop: int) -> Self:
        self.cover(stop, f"the data and any forecasts come to {stop}", longer=True)
        varying = {name: array for name in _VARYING if (array := getattr(self.arrays, name)).shape[1] > 1}
        arrays = self.arrays._replace(**{name: array[:, start:stop].copy() for name, array in varying.items()})
        transition = self.transition[start:stop] if len(self.transition) > 1 else self.transition
        return replace(self, arrays=arrays, transition=transition)

    def resumed(self, start: Any, first: int, stop: int, known: Mapping[str, Floats]) -> Self:
        if start is not None and not self._could_hold(start):
            raise InputError(f"the saved filter is not of {self!r} with depth {self.depth}")
        return replace(self, belief=start, burn=max(self.burn - first, 0))

    def _could_hold(self, start: Any) -> bool:
        sizes = [(self.regimes ** (1 + depth), len(self.names)) for depth in range(self.depth)]
        return isinstance(start, Belief) and start.mean.shape in sizes

    def defining_numbers(self) -> dict[str, Any]:
        settings = {"depth and burn": [self.depth, self.burn], "initial": [] if self.initial is None else self.initial}
        if self.diffuse_states:
            settings["diffuse"] = list(self.diffuse_states)
        return self.arrays._asdict() | {"transition": self.transition} | settings


def _member(j: int, system: System, first: System) -> Systems:
    """One regime's arrays."""
    if not isinstance(system, LinearSystem) or not system.gaussian:
        raise InputError(f"systems[{j}] is a {system!r}; expected a Gaussian StateSpace")
    each, sizes = system.matrices, (first.series, len(first.state_names))
    if each.Z.shape[1:] != sizes:
        raise InputError(f"systems[{j}] has Z of shape {each.Z.shape[1:]}; expected {sizes}, as in systems[0]")
    if not np.array_equal(each.diffuse, first.diffuse):
        raise InputError(
            f"systems[{j}] has diffuse {each.diffuse.tolist()}, and systems[0] {first.diffuse.tolist()}, which gives "
            "the first regime no probabilities; expected the same diffuse= in every system"
        )
    if each.G is not None:
        raise InputError(f"systems[{j}] has G; expected independent disturbances, with the noise of y as a state")
    return Systems(each.Z, each.d, each.H, each.T, each.c, each.state_noise(), each.a1, each.P1)


def _probabilities(name: str, values: Floats) -> Floats:
    if (negative := values < -1e-12).any():
        raise InputError(f"{name}{first_position(negative)} is {values[negative][0]:g}; expected a probability")
    sums = values.sum(axis=-1)
    if (wrong := np.abs(sums - 1) > 1e-6).any():
        meaning = ", as [i, j] is the probability of regime j after regime i" if values.ndim > 1 else ""
        raise InputError(f"{name}{first_position(wrong)} sums to {sums[wrong][0]:g}; expected 1{meaning}")
    return np.asarray(np.maximum(values, 0) / sums[..., None])


def switching(system: System) -> SwitchingSystem:
    if not isinstance(system, SwitchingSystem):
        raise InputError(f"the system is a {system!r}; expected one with regimes, as of MarkovSwitching or Switching")
    return system
