"""A system given as functions."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from ssm._core.compiling import UserFunction
from ssm._core.systems import System
from ssm_kernels.compile import Flags, Floats


@dataclass(frozen=True, repr=False, eq=False)
class NonlinearSystem(System):
    """The arguments of `Nonlinear`, checked."""

    transition: UserFunction
    log_density: UserFunction
    a1: Floats
    P1: Floats
    shocks: int
    params: Floats
    names: tuple[str, ...]
    origin: int = 0  # The t of its first row.

    @property
    def state_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def diffuse(self) -> Flags:
        return np.zeros(len(self.a1), bool)

    def defining_numbers(self) -> dict[str, Any]:
        params, moves, densities = tuple(self.params.tolist()), [], []
        for point, t in enumerate((0, 1, 5, self.origin, self.origin + 1, self.origin + 100), 1):
            # Arbitrary numbers that differ for each state and shock.
            spread = np.sin(point * np.arange(1, 1 + len(self.a1) + self.shocks))
            state, shocks = tuple((self.a1 + spread[: len(self.a1)]).tolist()), tuple(spread[len(self.a1) :].tolist())
            moves.append((state, shocks, t, params))
            densities += [(y, state, t, params) for y in (0.0, 1.0, 7.0, (1.0, 2.0), (1.0, 2.0, 3.0))]
        values = {"transition": self.transition.tried(moves), "log_density": self.log_density.tried(densities)}
        return values | {"a1": self.a1, "P1": self.P1, "params": self.params, "its kind": 2.0}

    def rows(self, start: int, stop: int) -> Self:
        return replace(self, origin=start)

    def __repr__(self) -> str:
        return f"Nonlinear({len(self.a1)} states, {self.shocks} shocks)"
