"""The capital asset pricing model, with a moving alpha and beta."""

import numpy as np

from ssm._core.commands import Command
from ssm._core.errors import InputError
from ssm._inference.blueprint import Inputs
from ssm._models.components import Block, Level
from ssm._models.structural import Prior, Structural


class CAPM(Structural):
    """y_t = alpha_t + beta_t x_t + eps_t, for excess returns y on an asset and x, in `exog`, on the market.

    If `time_varying`, alpha and beta are random walks with variances `var_alpha` and `var_beta`. If not,
    the filtered states are the recursive least squares estimates. `prior` maps "alpha" and "beta" to
    their (mean, variance) at time 0; without it they start diffuse.
    """

    commands = (Command("capm", "a time-varying alpha and beta, with the market as --exog", lambda flags: CAPM()),)

    def __init__(self, time_varying: bool = True, *, prior: Prior | None = None) -> None:
        super().__init__(Level(), prior=prior)
        self._time_varying = bool(time_varying)

    def __repr__(self) -> str:
        prior = f", prior={self._prior}" if self._prior else ""
        return f"CAPM(time_varying={self._time_varying}{prior})"

    def saved_arguments(self) -> dict[str, object]:
        return {"time_varying": self._time_varying, "prior": self._prior}

    def _blocks(self, inputs: Inputs) -> list[Block]:
        if inputs.exog is None or len(inputs.exog_names) != 1:
            raise InputError(f"exog has {len(inputs.exog_names)} columns; expected one, the market's excess return")
        one = np.ones((1, 1))
        return [
            Block(name, [name], Z, one, {0: f"var_{name}"} if self._time_varying else {}, regression=True, shown=(0,))
            for name, Z in (("alpha", one), ("beta", inputs.exog.values))
        ]
