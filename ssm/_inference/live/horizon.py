"""`Horizon`: the system for many times to come, so that it need not be built for each."""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ssm._core.effects import Effects, observation_rows
from ssm._core.errors import InputError
from ssm._core.families.several import members_of
from ssm._core.families.volatility import Volatility
from ssm._core.systems import LinearSystem, System, linear
from ssm._inference.live.fixed import Fixed
from ssm._inference.live.tail import Tail
from ssm_kernels.compile import Floats

_FEWEST_TIMES, _MOST_TIMES, _NUMBERS = 256, 4096, 2**20
# A regressor so large that an intercept beside it is lost in rounding, and by which a product divides exactly.
_HUGE = 2.0**200


class Horizon:
    """Of the times `first` to `stop` - 1. The first is the last that the filter had seen.

    Our own models put regressors in Z and d, linearly, so their `system` is built with none and has `effects`.
    A user's may do anything with them, and may read values that change, so it must be asked whether it still `serves`.
    """

    def __init__(self, tail: Tail, length: int, build: Callable[[Tail], System]) -> None:
        self.first = tail.inputs.start + len(tail.y) - 1
        self.stop, self.length = self.first + length, length
        k, blank = len(tail.inputs.exog_names), partial(_blank, tail, self.first)
        self.system = build(empty := blank(np.zeros((length, k))))
        self.effects: Effects | None = None
        if k and isinstance(self.system, LinearSystem):  # A nonlinear one is handed its covariates at each step.
            rows = observation_rows(self.system.matrices)
            base = np.ascontiguousarray(np.broadcast_to(rows, (length, rows.shape[1])))
            moved = observation_rows(linear(build(blank(_HUGE * np.eye(length, k)))).matrices)
            self.effects = Effects(base, (moved - base)[:k] / _HUGE)
        self._users_build = None if _is_ours(tail) else partial(tail.model.blueprint(empty.inputs).build, tail.params)
        self._numbers = None if self._users_build is None else _numbers(self._users_build())

    def serves(self, stop: int) -> bool:
        """Whether it reaches to the time before `stop`, and is still what the model would build."""
        return stop <= self.stop and (self._users_build is None or _numbers(self._users_build()) == self._numbers)


def foreseeable(tail: Tail) -> bool:
    """Whether the system of later times can be built without their labels and regressors."""
    if isinstance(tail.model, Fixed):
        return True
    system = tail.system()
    if not isinstance(system, LinearSystem) or (tail.inputs.exog is not None and not _is_ours(tail)):
        return False
    with suppress(InputError):
        two = _blank(tail, tail.inputs.start + len(tail.y) - 1, np.zeros((2, len(tail.inputs.exog_names))))
        built = linear(tail.model.blueprint(two.inputs).build(tail.params))
        if any(isinstance(each, Volatility) and each.mean_varies for each in members_of(built.family)):
            return False
        return set(built.matrices.lengths()) <= ({"Z", "d"} if _is_ours(tail) else set())
    return False


def horizon(tail: Tail, steps: int, states: int, used: int, build: Callable[[Tail], System]) -> Horizon | None:
    """One that reaches at least `steps` beyond the tail, and far more if the system does. It grows with the number of
    times that the filter has been `used` for, so that a program may keep thousands that are seldom updated."""
    least = max(steps + 1, len(tail.inputs.exog_names))
    length = min(max(min(4 * used, _NUMBERS // (states + tail.inputs.series) ** 2), _FEWEST_TIMES), _MOST_TIMES)
    while True:
        with suppress(InputError):
            return Horizon(tail, max(length, least), build)
        if length <= least:
            return None
        length //= 2


def _is_ours(tail: Tail) -> bool:
    """Whether no code of the user's takes part in building the system."""
    return type(tail.model).__module__.startswith("ssm.") and not tail.model.blueprint(tail.inputs).plain


def _blank(tail: Tail, first: int, x: Floats) -> Tail:
    """Rows from time `first` on, with these regressors and no data."""
    shape, exog = (len(x), tail.inputs.series), tail.inputs.exog
    exog = None if exog is None else replace(exog, values=x, index=None, unknown=None)
    inputs = replace(tail.inputs, n=len(x), index=None, exog=exog, start=first)
    known = {name: np.ones(shape) for name in tail.known}
    return replace(tail, y=np.full(shape, np.nan), inputs=inputs, axis=None, known=known)


def _numbers(system: System) -> list[Any]:
    """What tells one build from another. A density is not among it, as it keeps the values of the fit."""
    families = members_of(system.family)
    values = [*linear(system).matrices, *(value for each in families for value in each.saved_arguments().values())]
    return [*map(type, families), *(x.tobytes() if isinstance(x, np.ndarray) else x for x in values if not callable(x))]
