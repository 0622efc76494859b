"""A system as a model with nothing to estimate, so that it can go on from a `Tail` as a fit does."""

from dataclasses import replace
from typing import ClassVar

import numpy as np

from ssm._core.nonlinear import NonlinearSystem
from ssm._core.switching import SwitchingSystem
from ssm._core.systems import System
from ssm._inference.blueprint import Blueprint, Inputs
from ssm._inference.likelihood import METHODS
from ssm._inference.likelihood.method import Asked, Method
from ssm._inference.live.tail import Tail


class Fixed:
    fit_methods: ClassVar[tuple[type[Method], ...]] = METHODS

    def __init__(self, system: System, description: str = "") -> None:
        self.given, self.description = system, description or repr(system)

    def __repr__(self) -> str:
        return self.description

    def blueprint(self, inputs: Inputs) -> Blueprint:
        system = self.given
        if inputs.exog is not None and isinstance(system, NonlinearSystem):  # Its covariates come with the data.
            system = replace(system, exog=inputs.exog, origin=inputs.start)
        elif inputs.n:
            system = system.rows(inputs.start, inputs.start + inputs.n)
        return Blueprint((), lambda params: system)

    def before_any_data(self) -> Tail:
        name = "kim" if isinstance(self.given, SwitchingSystem) else "kalman" if self.given.gaussian else "nais"
        p, method = self.given.series, Asked(name, seed=0)
        return Tail(self, {}, method, np.empty((0, p)), Inputs(0, series=p))
