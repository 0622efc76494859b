"""The user's own observation density."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ssm._core.buffers import aligned
from ssm._core.checks import number
from ssm._core.errors import InputError
from ssm._core.families.base import Family
from ssm._core.parameters import Parameter, Params
from ssm_kernels.compile import Flags, Floats
from ssm_kernels.families.interface import Evidence
from ssm_kernels.importance.hermite import expand
from ssm_kernels.simd.vector import LANES

# Five-point rules for the first and second derivatives and the value, and the points themselves.
_STENCIL = np.array([[1, -8, 0, 8, -1], [-1, 16, -30, 16, -1], [0, 0, 12, 0, 0], [-24, -12, 0, 12, 24]]) / 12


def compiled(name: str, wrapper: str, function: Any, *sizes: int) -> int:
    """The address of a user's function, wrapped for the kernels; or an error that says why Numba refused it."""
    from numba.core.errors import NumbaError, UnsupportedBytecodeError

    from ssm_kernels.families import user

    try:
        return int(getattr(user, wrapper)(function, *sizes).address)
    except (NumbaError, UnsupportedBytecodeError, TypeError) as error:
        lines = [line.strip() for line in str(error).splitlines() if line.strip() and "pipeline" not in line]
        reason = next((line for line in lines if "it returns" in line), lines[0] if lines else type(error).__name__)
        raise InputError(f"{name} does not compile ({reason}); expected a function that Numba's njit accepts") from None


@dataclass(frozen=True, repr=False)
class CustomFamily(Family):
    """A family given by `log_density(y, signal, params)`: a plain function of two numbers and a tuple of
    numbers, which is compiled. It returns -inf or NaN for a y outside its support.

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

    _concave = False
    _support = "a value with a finite log density at its guessed signal"

    def __post_init__(self) -> None:
        if not callable(self.log_density) or not isinstance(self.params, Sequence | np.ndarray):
            raise InputError("expected a function as log_density, and a sequence of numbers or Parameters as params")
        values = (item if isinstance(item, Parameter) else number("params", item) for item in self.params)
        object.__setattr__(self, "params", tuple(values))
        number("unit", self.unit, lower=0)

    def __repr__(self) -> str:
        return f"CustomFamily({getattr(self.log_density, '__name__', 'log_density')})"

    def _parameters(self) -> list[Parameter]:
        return [item for item in self.params if isinstance(item, Parameter)]

    def _at(self, params: Params) -> Family:
        return dataclasses.replace(
            self, params=[params[x.name] if isinstance(x, Parameter) else x for x in self.params]
        )

    def _density(self) -> int:
        return compiled("log_density", "family_density", self.log_density, len(self.params))

    def _unit(self) -> Any:
        return self.unit

    def _terms(self, y: Floats) -> list[Any]:
        return [y, *self.params]

    def _constant(self, y: Floats) -> Any:
        return 0.0

    def _differences(self, y: Floats, signal: Floats, step: float) -> Floats:
        terms = np.ascontiguousarray(np.stack(np.broadcast_arrays(*self._terms(y)), axis=-1))
        rule, out = aligned(4, LANES), np.zeros((*y.shape, 3))
        rule[:, :5] = _STENCIL
        evidence = Evidence(self._density(), terms, ~np.isnan(y))
        expand(evidence, np.ascontiguousarray(signal), np.full(y.shape, step), rule, aligned(2, 32, LANES), out)
        return out

    def _allows(self, y: Floats) -> Flags:
        if self._parameters():
            return super()._allows(y)
        return np.isfinite(self._differences(y, self._guess(y), 0.0)[:, :, 2])

    def _derivatives(self, y: Floats, signal: Floats) -> tuple[Floats, Floats]:
        step = 0.005 * self.unit
        out = self._differences(y, signal, step)
        return out[:, :, 0] / step, -out[:, :, 1] / step**2

    def _guess(self, y: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return np.zeros(y.shape) + (0 if self.guess is None else self.guess(y.copy()))

    def _draw(self, signal: Floats, rng: np.random.Generator) -> Floats:
        if self.draw is None:
            raise InputError("draw is missing; expected CustomFamily(..., draw=) in order to simulate observations")
        return np.zeros(signal.shape) + self.draw(signal, self.params, rng)  # type: ignore[arg-type]
