"""The user's own observation density."""

from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import cast

import numpy as np

from ssm._core.checks import number
from ssm._core.errors import InputError
from ssm._core.families.base import Family
from ssm._core.parameters import Parameter, Params
from ssm_kernels.compile import Floats


@dataclass(frozen=True, repr=False)
class CustomFamily(Family):
    """A family given by `log_density(y, signal, params)`: a plain function of two numbers and a tuple of
    numbers, which is compiled. It returns -inf or NaN for a y outside its support. Each system that is made with
    the family sees the globals and closures of that function as they are then.

    params : each is a number, or a `Parameter` for a model to estimate.
    draw : `draw(signal, params, rng)` on arrays, for simulation and for forecasts of observations.
    guess : `guess(y)` on arrays, a rough signal for each observation. The default is 0.
    unit : a change in the signal that matters, if that is far from 1.
    """

    log_density: Callable[[float, float, tuple[float, ...]], float]
    params: Sequence[float | Parameter] = ()
    _: KW_ONLY
    draw: Callable[[Floats, tuple[float, ...], np.random.Generator], Floats] | None = None
    guess: Callable[[Floats], Floats] | None = None
    unit: float = 1.0

    def __post_init__(self) -> None:
        if not callable(self.log_density) or not isinstance(self.params, Sequence | np.ndarray):
            raise InputError("expected a function as log_density, and a sequence of numbers or Parameters as params")
        values = (item if isinstance(item, Parameter) else number("params", item) for item in self.params)
        object.__setattr__(self, "params", tuple(values))
        number("unit", self.unit, lower=0)

    def __repr__(self) -> str:
        return f"CustomFamily({getattr(self.log_density, '__name__', 'log_density')})"

    def free_parameters(self) -> list[Parameter]:
        return [item for item in self.params if isinstance(item, Parameter)]

    def at(self, params: Params) -> Family:
        return self.replaced({"params": [params[x.name] if isinstance(x, Parameter) else x for x in self.params]})

    def density_params(self) -> tuple[float, ...]:
        return cast(tuple[float, ...], self.params)

    def signal_unit(self) -> float:
        return self.unit

    @property
    def simulates(self) -> bool:
        return self.draw is not None

    def rough_signal(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.zeros(y.shape) + (0 if self.guess is None else self.guess(y.copy()))

    def simulate(self, signal: Floats, rng: np.random.Generator) -> Floats:
        if self.draw is None:
            raise InputError("draw is missing; expected CustomFamily(..., draw=) in order to simulate observations")
        return np.zeros(signal.shape) + self.draw(signal, self.density_params(), rng)
