"""The Kalman filter, on data as it arrives."""

from typing import Any, Self

from ssm._core.errors import InputError
from ssm._core.observations import Observations
from ssm._core.results import FilterResult
from ssm._engines.kalman import engine, labelled
from ssm._inference.gaps import undetermined, with_gaps
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.live.filter import Live
from ssm._inference.live.tail import Tail


class LiveKalman(Live):
    kind = "kalman"

    @classmethod
    def begin(cls, tail: Tail, loglik: float, **options: Any) -> Self:
        if options:
            raise InputError(f"{', '.join(options)} is for a particle filter; expected particles= with it")
        return cls(tail, loglik)

    def update(self, tail: Tail) -> FilterResult:
        old, method = len(self.tail.y), tail.engine()
        assert isinstance(method, Kalman)
        system, y = method.linear(tail.params)
        out = engine.filter_(system, y, first=old)
        data = Observations(y[old:], None if tail.labels is None else tail.inputs.index[old:], tail.inputs.names)
        result = labelled.filter_result(system, out._replace(loglik=tail.loglik + out.loglik), data)
        self.tail, self.loglik = tail.shortened(system, y), result.loglik
        return with_gaps(result, undetermined(tail.model, tail.inputs, tail.params))
