"""The grid filter, on data as it arrives."""

from dataclasses import replace
from typing import Any, Self

import numpy as np

from ssm._core.errors import InputError, UnidentifiedError, warn
from ssm._core.families.several import has_users_density
from ssm._core.observations import Observations
from ssm._core.systems import linear, one_state
from ssm._engines.grid.results import GridResult
from ssm._inference.likelihood.grid import Grid
from ssm._inference.likelihood.method import Asked
from ssm._inference.live.filter import Live
from ssm._inference.live.tail import Tail

_ROWS = 64


class LiveGrid(Live):
    """Its tail is the last 64 to 128 rows, and the density of the state at the first of them. Each update filters them
    all again, since an outlier can make the far tails of their densities matter, and those were not kept.

    Until the data determines a diffuse state, it is held back and `update` returns None.
    """

    kind = "grid"

    def __init__(self, tail: Tail, loglik: float) -> None:
        super().__init__(tail, loglik)
        self._foreseeable = False

    @classmethod
    def begin(cls, tail: Tail, loglik: float, **options: Any) -> Self:
        if unused := ", ".join(sorted(options.keys() - {"method", "seed"})):
            raise InputError(f"{unused} is for a particle filter; expected it without method='grid'")
        family = one_state(tail.system()).family
        if Grid not in tail.model.fit_methods:
            raise InputError(f"method is 'grid', which {tail.model!r} does not have; expected no method")
        if tail.family is None and has_users_density(family):
            tail = replace(tail, family=family)  # A user's density keeps the values that it reads now.
        return cls(_shortened(replace(tail, method=Asked(Grid.name))), loglik)

    def _update(self, tail: Tail) -> GridResult | None:
        from ssm._engines.grid import engine

        old, system = self.time - tail.inputs.start, linear(tail.system())
        try:
            found = engine.likelihood(system, tail.y)
        except UnidentifiedError:
            self.tail = tail
            return None
        loglik = tail.loglik + float(found.terms.sum())
        if tail.inputs.start:  # Take off what the earlier rows gave. A gap's terms count only once a value follows.
            counted = np.flatnonzero(~tail.data.gaps[:old]).max(initial=-1) + 1
            earlier = engine.likelihood(system, tail.y[:old]).terms if found.by_kalman else found.terms[:counted]
            loglik += self.loglik - self.tail.loglik - float(earlier.sum())
        warn(found.doubt)
        data = Observations(tail.y[old:], None if tail.labels is None else tail.inputs.index[old:], tail.inputs.names)
        result = engine.result(system, tail.y, data, found, loglik)
        self.tail, self.loglik = _shortened(tail), loglik
        return result


def _shortened(tail: Tail) -> Tail:
    """Cuts fall at multiples of 64 rows from the first time, however the data arrives."""
    from ssm._engines.grid import engine

    drop = ((tail.inputs.start + len(tail.y)) // _ROWS - 1) * _ROWS - tail.inputs.start
    start = engine.restart(linear(tail.system()), tail.y[:drop]) if drop > 0 else None
    return tail if start is None else replace(tail.last(len(tail.y) - drop), start=start)
