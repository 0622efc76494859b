"""`Online`, and its Kalman filter."""

from typing import Any

import numpy as np

from ssm._api.nonlinear import Nonlinear
from ssm._api.statespace import StateSpace
from ssm._core.errors import InputError
from ssm._core.observations import Observations
from ssm._core.results import Forecast
from ssm._engines.kalman import engine
from ssm._inference.blueprint import Inputs
from ssm._inference.likelihood.methods import Asked, Kalman
from ssm._inference.live.fixed import Fixed
from ssm._inference.live.tail import Tail


class Online:
    """A filter that takes data as it arrives, at a constant cost and memory per step. However the data is cut
    into chunks, the result is that of one pass. A call that fails or is interrupted changes nothing.

    It is made by `StateSpace.online` or `Fit.online`, and is for one thread at a time.
    """

    def __init__(self, tail: Tail, loglik: float) -> None:
        self._tail, self._loglik = tail, loglik

    @property
    def loglik(self) -> float:
        """Of all the data so far, including that of the fit."""
        return self._loglik

    @property
    def time(self) -> int:
        """How many times have been seen."""
        return self._tail.inputs.start + len(self._tail.y)

    def __repr__(self) -> str:
        return f"Online({self._tail.model!r}, {self.time:,} times, log-likelihood {self.loglik:.3f})"

    def update(self, chunk: Any, exog: Any = None, **known: Any) -> Any:
        """Take the next observation, or several, with their regressors and any `exposure` or `trials`.

        Returns what `filter` or `particle_filter` would for these times, with the `loglik` so far.
        """
        old, tail = len(self._tail.y), self._tail.followed_by(chunk, exog, known)
        method = tail.engine()
        assert isinstance(method, Kalman)
        system, y = method.linear(tail.params)
        out = engine.filter_(system, y, first=old)
        data = Observations(y[old:], None if tail.labels is None else tail.inputs.index[old:], tail.inputs.names)
        result = StateSpace._trusted(system)._filter_result(out._replace(loglik=tail.loglik + out.loglik), data)
        self._tail, self._loglik = tail.shortened(system, y), result.loglik
        return result

    def forecast(self, steps: int, exog: Any = None, *, index: Any = None, **known: Any) -> Forecast:
        """The next `steps` states and observations, as `Fit.forecast` gives them."""
        return self._tail.forecast(steps, exog, index, known)

    def save(self, path: Any) -> None:
        """Write a checkpoint, from which `ssm.load` goes on with the same result."""
        from ssm._files.saving.records import save_online

        save_online(self, path)


def from_system(system: StateSpace | Nonlinear, particles: int | None, options: dict[str, Any]) -> Online:
    linear = isinstance(system, StateSpace)
    p = system._matrices.Z.shape[1] if isinstance(system, StateSpace) else 0
    name = "kalman" if linear and getattr(system, "family", None) is None else "nais"
    tail = Tail(Fixed(system), {}, Asked(name, seed=0), np.empty((0, p)), Inputs(0, series=p))
    return from_tail(tail, 0.0, particles, options)


def from_tail(tail: Tail, loglik: float, particles: int | None, options: dict[str, Any]) -> Online:
    from ssm._inference.live.particles import OnlineParticles

    if tail.method.name == "qml" and particles is not None:
        raise InputError("particles was given for a quasi-likelihood fit; expected fit.system.online(particles)")
    if particles is not None or tail.method.name not in ("kalman", "qml"):
        return OnlineParticles.begin(tail, loglik, 10_000 if particles is None else particles, **options)
    if options:
        raise InputError(f"{', '.join(options)} is for a particle filter; expected particles= with it")
    return Online(tail, loglik)
