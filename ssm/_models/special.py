"""Structural models that go by a name of their own."""

import dataclasses
import math

import numpy as np

from ssm._api.statespace import StateSpace
from ssm._core.errors import InputError
from ssm._core.parameters import Parameter, Params
from ssm._inference.blueprint import Blueprint, Inputs, Part
from ssm._models.components import AR, Block, Level
from ssm._models.structural import Prior, Structural
from ssm_kernels.compile import Floats


class CAPM(Structural):
    """y_t = alpha_t + beta_t x_t + eps_t, for excess returns y on an asset and x, in `exog`, on the market.

    If `time_varying`, alpha and beta are random walks with variances `var_alpha` and `var_beta`. If not,
    the filtered states are the recursive least squares estimates. `prior` maps "alpha" and "beta" to
    their (mean, variance) at time 0; without it they start diffuse.
    """

    def __init__(self, time_varying: bool = True, *, prior: Prior | None = None) -> None:
        super().__init__(Level(), prior=prior)
        self._time_varying = bool(time_varying)

    def __repr__(self) -> str:
        return f"CAPM(time_varying={self._time_varying}{f', prior={self._prior}' * bool(self._prior)})"

    def _blocks(self, inputs: Inputs) -> list[Block]:
        if inputs.exog is None or len(inputs.exog_names) != 1:
            raise InputError(f"exog has {len(inputs.exog_names)} columns; expected one, the market's excess return")
        one = np.ones((1, 1))
        return [
            Block(name, [name], Z, one, {0: f"var_{name}"} if self._time_varying else {}, regression=True, shown=(0,))
            for name, Z in (("alpha", one), ("beta", inputs.exog.values))
        ]


class Clark(Structural):
    """A random walk with `drift`, plus an autoregressive cycle and no noise (Clark 1987).

    If `correlated`, the two shocks have correlation `rho` (Morley, Nelson and Zivot 2003), and the filtered
    cycle is that of Beveridge and Nelson.
    """

    def __init__(self, correlated: bool = False, *, order: int = 2) -> None:
        super().__init__(Level(drift=True), AR(order, name="cycle"), irregular=False)
        self._correlated, self._order = bool(correlated), int(order)
        if correlated and order < 2:
            raise InputError(f"order is {order}; expected at least 2, since rho is not identified otherwise")

    def __repr__(self) -> str:
        return f"Clark(correlated={self._correlated}, order={self._order})"

    def _blueprint(self, inputs: Inputs) -> Blueprint:
        if inputs.series != 1:
            raise InputError(f"y has {inputs.series} series; expected one")
        plain = super()._blueprint(inputs)
        plain = dataclasses.replace(plain, components={"trend": Part((0,)), "cycle": Part((1,))})
        if not self._correlated:
            return plain

        def build(params: Params) -> StateSpace:
            system = plain.build(params)
            Q = system._matrices.Q[0]  # The trend starts diffuse, so the start does not depend on rho.
            Q[0, 1] = Q[1, 0] = params["rho"] * math.sqrt(Q[0, 0] * Q[1, 1])
            return system

        def starts(y: Floats, fixed: Params) -> list[Params]:
            return [start | {"rho": rho} for start in plain.starts(y, fixed) for rho in (-0.8, 0.0)]

        parameters = (*plain.parameters, Parameter("rho", lower=-1, upper=1))
        return dataclasses.replace(plain, parameters=parameters, build=build, starts=starts, climbs=16)
