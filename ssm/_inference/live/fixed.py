"""A system as a model with nothing to estimate, so that it can go on from a `Tail` as a fit does."""

from ssm._api.model import Model
from ssm._api.nonlinear import Nonlinear
from ssm._api.statespace import StateSpace
from ssm._inference.blueprint import Blueprint, Inputs


class Fixed(Model):
    def __init__(self, system: StateSpace | Nonlinear, description: str = "") -> None:
        self.given, self.description = system, description or repr(system)

    def __repr__(self) -> str:
        return self.description

    def _blueprint(self, inputs: Inputs) -> Blueprint:
        system, stop = self.given, inputs.start + (inputs.n or 0)
        assert isinstance(system, StateSpace)
        system._cover(stop, f"the data and any forecasts come to {stop}", longer=True)
        window = StateSpace._trusted(system._matrices.window(inputs.start, stop), system.family) if inputs.n else system
        return Blueprint((), lambda params: window)
