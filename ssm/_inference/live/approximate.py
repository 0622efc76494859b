"""The unscented and extended filters, on data as it arrives."""

from typing import Any, Self

import numpy as np

from ssm._core.errors import InputError
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.observations import Observations
from ssm._core.results import FilterResult, Forecast
from ssm._engines.approximate import engine
from ssm._engines.approximate.forward import Belief, Filter
from ssm._inference.live.filter import Live
from ssm._inference.live.tail import Tail


class LiveApproximate(Live):
    """It holds the last filtered state itself, as a root. The tail has only the place and the labels."""

    def __init__(self, tail: Tail, loglik: float, last: Belief | None = None) -> None:
        super().__init__(tail, loglik)
        self._last, self._foreseeable = last, False

    @classmethod
    def _kalman(cls, tail: Tail) -> Filter:
        system = tail.system()
        if not isinstance(system, NonlinearSystem):
            raise InputError(f"method is {cls.kind!r}, but the system is linear; expected a Nonlinear, or no method")
        return Filter(system, cls.kind)

    @classmethod
    def begin(cls, tail: Tail, loglik: float, **options: Any) -> Self:
        if unused := ", ".join(sorted(options.keys() - {"method"})):
            raise InputError(f"{unused} is for a particle filter; expected it with particles=, and not {cls.kind!r}")
        kalman = cls._kalman(tail)
        return cls(tail.last(1), loglik, kalman.run(tail.y).last) if len(tail.y) else cls(tail, loglik)

    def _update(self, tail: Tail) -> FilterResult:
        old, kalman = self.time - tail.inputs.start, self._kalman(tail)
        data = Observations(tail.y[old:], None if tail.labels is None else tail.inputs.index[old:], tail.inputs.names)
        out = kalman.run(data.values, "filter", old, self._last)
        result = engine.filter_result(kalman, out, data, self.loglik)
        self.tail, self.loglik, self._last = tail.last(1), result.loglik, out.last
        return result

    def forecast(self, steps: int, exog: Any, index: Any, options: dict[str, Any]) -> Forecast:
        future, index = self.tail.ahead(steps, exog, index, options)
        assert self._last is not None
        return engine.forecast(
            self._kalman(future), self._last, len(self.tail.y), int(steps), index, future.inputs.names
        )

    def record(self) -> dict[str, Any]:
        last = None if self._last is None else {"mean": self._last.mean, "root": self._last.root}
        return super().record() | {"filtered": last}

    @classmethod
    def restored(cls, tail: Tail, record: dict[str, Any]) -> Self:
        m = len(cls._kalman(tail).system.a1)
        if not len(tail.y):
            return cls(tail, record["loglik"])
        mean, root = (np.array(record["filtered"][name], float) for name in ("mean", "root"))
        if (mean.shape, root.shape) != ((m,), (m, m)) or not np.isfinite(mean).all() or not np.isfinite(root).all():
            raise ValueError("filtered is not as it should be")
        return cls(tail, record["loglik"], Belief(mean, root, True))

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"last": self._last}


class LiveUnscented(LiveApproximate):
    kind = "ukf"


class LiveExtended(LiveApproximate):
    kind = "ekf"
