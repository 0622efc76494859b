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
        state, params = tuple((self.a1 + 0.3).tolist()), tuple(self.params.tolist())
        values = {
            "transition": self.transition.tried(state, (0.4,) * self.shocks, 0, params),
            "log_density": self.log_density.tried(1.0, state, 0, params),
        }
        known = {name: value for name, value in values.items() if value is not None}
        return known | {"a1": self.a1, "P1": self.P1, "params": self.params, "its kind": 2.0}

    def rows(self, start: int, stop: int) -> Self:
        return replace(self, origin=start)

    def __repr__(self) -> str:
        return f"Nonlinear({len(self.a1)} states, {self.shocks} shocks)"
