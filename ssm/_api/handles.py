"""From a system to the object that a user holds."""

from typing import cast

from ssm._api.nonlinear import Nonlinear
from ssm._api.statespace import StateSpace
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.systems import System


def handle_of(system: System) -> StateSpace:
    """Or a `Nonlinear`. Annotated as either, a type checker would refuse `fit.system.T` of every linear model."""
    return cast(StateSpace, Nonlinear._of(system)) if isinstance(system, NonlinearSystem) else StateSpace._of(system)
