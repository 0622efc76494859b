"""From a system to the object that a user holds."""

from typing import cast

from ssm._api.nonlinear import Nonlinear
from ssm._api.statespace import StateSpace
from ssm._api.switching import Switching
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.switching import SwitchingSystem
from ssm._core.systems import System


def handle_of(system: System) -> StateSpace:
    """Or a `Nonlinear` or a `Switching`. Annotated so, a type checker would refuse a linear model's `fit.system.T`."""
    if isinstance(system, SwitchingSystem):
        return cast(StateSpace, Switching._of(system))
    return cast(StateSpace, Nonlinear._of(system)) if isinstance(system, NonlinearSystem) else StateSpace._of(system)
