"""The filter of a factor model with many series, on data as it arrives."""

from dataclasses import replace
from typing import Any

from ssm._core.factors import FactorBelief, FactorSystem
from ssm._core.results import FilterResult
from ssm._inference.live.kalman import LiveKalman
from ssm._inference.live.tail import Tail


class LiveFactors(LiveKalman):
    """Its tail is the last row and a `FactorBelief` for it. With few series it is the plain Kalman filter."""

    kind = "factors"

    def __init__(self, tail: Tail, loglik: float) -> None:
        super().__init__(tail, loglik)
        if isinstance(tail.start, FactorBelief):
            self._foreseeable = False

    def _update(self, tail: Tail) -> FilterResult:
        if not isinstance(tail.start, FactorBelief):
            return super()._update(tail)
        from ssm._engines.factors.results import Pass

        old, system = self.time - tail.inputs.start, tail.system()
        assert isinstance(system, FactorSystem)
        run = Pass(system, tail.y, first=old)
        index: Any = None if tail.labels is None else tail.inputs.index[old:]
        result = run.filter_result(index, tail.inputs.names, tail.loglik)
        self.tail = replace(tail.last(1), start=run.last, loglik=result.loglik - float(run.logliks[-1]))
        self.loglik = result.loglik
        return result
