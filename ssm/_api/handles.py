"""From a system to the object that a user holds."""

from typing import Any, TypeAlias

from ssm._api.nonlinear import Nonlinear
from ssm._api.statespace import StateSpace
from ssm._api.switching import Switching
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.switching import SwitchingSystem
from ssm._core.systems import System

# Or a `Nonlinear`, or a `Switching`. Named so, a type checker would refuse `fit.system.T` of every linear model.
Handle: TypeAlias = StateSpace | Any


def handle_of(system: System) -> Handle:
    if isinstance(system, SwitchingSystem):
        return Switching._of(system)
    if not isinstance(system, NonlinearSystem):
        return StateSpace._of(system)
    handle = Nonlinear.__new__(Nonlinear)
    handle._system = system
    return handle
