"""A user's `build`, made to return the same compiled functions at every trial."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress

from ssm._core.errors import held_warnings
from ssm._core.lifting import Lifter
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.parameters import Parameter, Params
from ssm._core.systems import System

_NUDGES = 0.3, 0.01  # Shares of the way to a bound, or of a value's size. `build` may reject the first.


class CompiledOnce:
    """It leaves a linear system as it is. At its first nonlinear one it builds another, to see what varies."""

    def __init__(self, build: Callable[[Params], System], parameters: Sequence[Parameter]) -> None:
        self._build, self._parameters = build, parameters
        self._lifter: Lifter | None = None

    def __call__(self, params: Params) -> System:
        system = self._build(params)
        if not isinstance(system, NonlinearSystem):
            return system
        if self._lifter is None:
            self._lifter = Lifter(system, self._others(params))
        return self._lifter(system)

    def _others(self, params: Params) -> Iterator[NonlinearSystem]:
        for share in _NUDGES:
            # The shares differ, so that a ratio or a difference of two parameters changes too.
            nudged = {
                item.name: _nudged(item, params[item.name], share / math.sqrt(1 + i))
                for i, item in enumerate(self._parameters)
            }
            other = None
            with suppress(ValueError, ArithmeticError), held_warnings():
                other = self._build(nudged)
            if isinstance(other, NonlinearSystem):
                yield other
                return


def _nudged(item: Parameter, value: float, share: float) -> float:
    """Away from the nearer bound."""
    below, above = value - item.lower, item.upper - value
    step = share * min(abs(value) or 1, max(below, above))
    return value + step if above >= below else value - step
