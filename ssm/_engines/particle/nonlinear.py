"""What a particle filter needs of a system of functions: its data, and its first particles."""

from typing import NamedTuple

import numpy as np

from ssm._core.errors import InputError
from ssm._core.matrices import square_root
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.systems import System
from ssm_kernels.compile import Floats
from ssm_kernels.families.interface import Evidence


def require_shocks(system: System) -> None:
    """For SQMC, which could only spread the shocks evenly, and would then cost more than random ones for nothing."""
    if isinstance(system, NonlinearSystem) and system.compiled("transition").draws:
        raise InputError(
            "method is 'sqmc', but transition makes random draws of its own; expected 'bootstrap', or a transition "
            "whose randomness is all in its shocks"
        )


def evidence(system: NonlinearSystem, y: Floats, start: int, own: tuple[int, ...] = ()) -> Evidence:
    """For data y that begins at row `start` of the system. All the series of a time are weighed in one call."""
    density = system.compiled("log_density", y.shape[1], own).address
    return Evidence(density, system.terms(y, start)[:, None], ~np.isnan(y).all(axis=1).reshape(-1, 1))


class FirstState(NamedTuple):
    """The state at the first time of the data, as a function of standard normals and of the user's own draws."""

    system: NonlinearSystem

    @property
    def normals(self) -> int:
        return len(self.system.a1) + (self.system.shocks if self.system.lead_in else 0)

    def drawn(self, normals: Floats, rng: np.random.Generator) -> Floats:
        """Shape (m, size), from `normals` of shape (self.normals, size)."""
        system, m = self.system, len(self.system.a1)
        terms = system.terms(np.empty((1, 0)))[0]
        state = system.a1[:, None] + np.einsum("ij,jk->ik", square_root(system.P1[None])[0], normals[:m])
        if system.initial is not None:
            state += system.evaluate("initial", terms, normals[:0], rng)
        if system.lead_in:
            state = system.evaluate("transition", terms, np.vstack([state, normals[m:]]), rng)
        return state


def first_state(system: NonlinearSystem) -> FirstState | None:
    """None if it is simply N(a1, P1)."""
    return FirstState(system) if system.initial is not None or system.lead_in else None
