"""Trend and cycle: the models of Clark, and of Morley, Nelson and Zivot."""

import dataclasses

from ssm._core.commands import Command
from ssm._core.errors import InputError
from ssm._core.parameters import Params
from ssm._inference.blueprint import Blueprint, Inputs, Part
from ssm._models.components import AR, Level
from ssm._models.layout import Layout
from ssm._models.structural import Structural
from ssm._models.structural_fitting import CORRELATIONS
from ssm_kernels.compile import Floats


class Clark(Structural):
    """A random walk with `drift`, plus an autoregressive cycle and no noise (Clark 1987).

    If `correlated`, the two shocks have correlation `rho` (Morley, Nelson and Zivot 2003), and the filtered
    cycle is that of Beveridge and Nelson.
    """

    commands = (
        Command("clark", "a random walk with drift plus an AR(2) cycle", lambda flags: Clark()),
        Command("mnz", "as clark, with correlated shocks", lambda flags: Clark(correlated=True)),
    )

    def __init__(self, correlated: bool = False, *, order: int = 2) -> None:
        super().__init__(Level(drift=True), AR(order, name="cycle"), irregular=False)
        self._correlated, self._order = bool(correlated), int(order)
        if correlated and order < 2:
            raise InputError(f"order is {order}; expected at least 2, since rho is not identified otherwise")

    def __repr__(self) -> str:
        return f"Clark(correlated={self._correlated}, order={self._order})"

    def saved_arguments(self) -> dict[str, object]:
        return {"correlated": self._correlated, "order": self._order}

    def blueprint(self, inputs: Inputs) -> Blueprint:
        if inputs.series != 1:
            raise InputError(f"y has {inputs.series} series; expected one")
        plain = Layout(self._blocks(inputs), inputs, None, False, {}, self._correlated).blueprint()
        plain = dataclasses.replace(plain, components={"trend": Part((0,)), "cycle": Part((1,))})
        if not self._correlated:
            return plain

        def starts(y: Floats, fixed: Params) -> list[Params]:
            return [start | {"rho": rho} for start in plain.starts(y, fixed) for rho in CORRELATIONS]

        return dataclasses.replace(plain, starts=starts, climbs=16)
