"""The Kalman filter, on data as it arrives."""

from dataclasses import replace
from functools import partial
from typing import Any, Self

import numpy as np

from ssm._core.errors import InputError
from ssm._core.estimate import Estimate
from ssm._core.observations import Observations
from ssm._core.results import FilterResult, deferred
from ssm._core.systems import LinearSystem, Start, linear
from ssm._engines.kalman import labelled, lean
from ssm._engines.kalman.stepwise import FILTERED, PREDICTED, Memory, Stepwise, stepwise
from ssm._inference.gaps import undetermined, with_gaps
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.quasi import Quasi, log_squares
from ssm._inference.live.backlog import Backlog, Chunk, Rows
from ssm._inference.live.filter import Live
from ssm._inference.live.horizon import Horizon
from ssm._inference.live.tail import Tail


class LiveKalman(Live):
    kind = "kalman"

    def __init__(self, tail: Tail, loglik: float) -> None:
        super().__init__(tail, loglik)
        method = next(each for each in tail.model.fit_methods if each.name == tail.method.name)
        assert issubclass(method, Kalman)
        self._quasi = method is Quasi
        if method.system is not Kalman.system or not (self._quasi or method.linear is Kalman.linear):
            self._foreseeable = False  # Its variances may depend on the data, as Cox, Ingersoll and Ross's do.
        self._ahead: tuple[Horizon, Stepwise | None] | None = None
        # On the quick way: the memory of the last time, and the log-likelihood before it and after it.
        self._latest: tuple[Memory, float, float] | None = None

    @classmethod
    def begin(cls, tail: Tail, loglik: float, **options: Any) -> Self:
        if options:
            raise InputError(f"{', '.join(options)} is for a particle filter; expected particles= with it")
        return cls(tail, loglik)

    def _update(self, tail: Tail) -> FilterResult:
        old, method = self.time - tail.inputs.start, tail.engine()
        assert isinstance(method, Kalman)
        system, y = method.linear(tail.params)
        out = lean.filter_(system, y, first=old)
        data = Observations(y[old:], None if tail.labels is None else tail.inputs.index[old:], tail.inputs.names)
        result = labelled.filter_result(system, out, data, tail.loglik)
        result = with_gaps(result, undetermined(tail.model, tail.inputs, tail.params))
        self.tail, self.loglik, self._latest = tail.shortened(system, y), result.loglik, None
        return result

    def _prepared(self, steps: int) -> bool:
        backlog, ahead = self._backlog, self._ahead
        if ahead is not None and ahead[0].serves(backlog.first + backlog.count + steps):
            return ahead[1] is not None and (self._latest is not None or self._restarted())
        tail = self.tail
        if not _restartable(tail):
            return False
        assert isinstance(tail.start, Start)
        if (later := self._horizon(steps, len(tail.start.mean), _gaussian_form)) is None:
            return False
        steps_by = stepwise(linear(later.system).matrices, later.effects)
        self._backlog, self._ahead, self._latest = Backlog(tail), (later, steps_by), None
        return steps_by is not None and self._restarted()

    def _restarted(self) -> bool:
        """Go through the tail's one row again."""
        tail = self.tail
        if not _restartable(tail):
            return False
        assert isinstance(tail.start, Start) and self._ahead is not None and self._ahead[1] is not None
        kalman, t, exog = self._ahead[1], tail.inputs.start - self._ahead[0].first, tail.inputs.exog
        y, x = log_squares(tail.y) if self._quasi else tail.y, [] if exog is None else exog.values[0].tolist()
        if (found := kalman.step(kalman.start(t, tail.start.mean, tail.start.cov), t, y[0].tolist(), x)) is None:
            return False
        self._latest = found[0], tail.loglik, tail.loglik + found[1]
        return True

    def _step(self, numbers: Chunk) -> FilterResult | None:
        assert self._ahead is not None and self._latest is not None
        (ahead, kalman), (memory, before, loglik) = self._ahead, self._latest
        backlog, (y, x, _) = self._backlog, numbers
        assert kalman is not None
        if self._quasi:
            y = log_squares(np.array(y)).tolist()
        first, n, memories = backlog.first + backlog.count - ahead.first, len(y), []
        for t, row in enumerate(y):
            if (found := kalman.step(memory, first + t, row, x[t])) is None:
                return None
            memory, before, loglik = found[0], loglik, loglik + found[1]
            memories.append(memory)
        if (transform := backlog.tail.inputs.transform) is not None:
            jacobian = transform.log_jacobian(np.array(y))
            before, loglik = before + jacobian, loglik + jacobian
        source = partial(_estimate, kalman, memories, first, y, x, backlog.labels, backlog.tail.inputs.names)
        result = deferred(FilterResult, source, loglik)
        backlog.count, self.loglik, self._latest = backlog.count + n, loglik, (memory, before, loglik)
        return result

    def _caught_up(self) -> Tail:
        assert self._ahead is not None and self._ahead[1] is not None and self._latest is not None
        memory, before, _ = self._latest
        mean, cov = self._ahead[1].state([memory], PREDICTED)
        start = Start(mean[0].copy(), cov[0].copy(), np.zeros(mean.size, bool))
        return replace(self._backlog.last(1), start=start, loglik=before)


def _restartable(tail: Tail) -> bool:
    return len(tail.y) == 1 and isinstance(tail.start, Start) and not tail.start.diffuse.any()


def _gaussian_form(tail: Tail) -> LinearSystem:
    method = tail.engine()
    assert isinstance(method, Kalman)
    return LinearSystem(method.linear(tail.params)[0])


def _estimate(
    kalman: Stepwise,
    memories: list[Memory],
    first: int,
    y: Rows,
    x: Rows,
    labels: Any,
    series: tuple[Any, ...] | None,
    field: str,
) -> Estimate:
    """One field of a `FilterResult`."""
    if field == "innovations":
        mean, cov = kalman.response(memories, first, x)
        return Estimate(np.array(y) - mean, cov, labels, series)
    mean, cov = kalman.state(memories, FILTERED if field == "filtered" else PREDICTED)
    return Estimate(mean, cov, labels, kalman.system.state_names)
