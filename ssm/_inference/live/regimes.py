"""The filter of a switching system, on data as it arrives."""

from dataclasses import replace
from typing import Any, Self

from ssm._core.errors import InputError
from ssm._core.observations import Observations
from ssm._core.switching import switching
from ssm._engines.switching import engine
from ssm._engines.switching.forward import run
from ssm._engines.switching.results import RegimeFilter
from ssm._inference.live.filter import Live
from ssm._inference.live.tail import Tail


class LiveRegimes(Live):
    """Its tail is the last row and the belief after it; or all the rows, until lags or diffuse states are known."""

    kind = "regimes"

    def __init__(self, tail: Tail, loglik: float) -> None:
        super().__init__(tail, loglik)
        self._foreseeable = False

    @classmethod
    def begin(cls, tail: Tail, loglik: float, **options: Any) -> Self:
        if unused := ", ".join(sorted(options.keys() - {"seed"})):
            raise InputError(f"{unused} is for a particle filter; expected none for a switching system")
        return cls(tail, loglik)

    def _update(self, tail: Tail) -> RegimeFilter:
        old, system = self.time - tail.inputs.start, switching(tail.system())
        data = Observations(tail.y[old:], None if tail.labels is None else tail.inputs.index[old:], tail.inputs.names)
        out = run(system, tail.y, keep=True)
        result = engine.filter_result(system, out, data, tail.loglik)
        self.tail = replace(tail.last(1), start=out.last, loglik=result.loglik) if out.settled else tail
        self.loglik = result.loglik
        return result
