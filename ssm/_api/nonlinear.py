"""`Nonlinear`: a system given as functions."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ssm._core.assemble import state_labels
from ssm._core.checks import count, covariance, finite
from ssm._core.errors import InputError


class Nonlinear:
    """A system for `particle_filter`, given by two plain functions that are compiled:

        transition(state, shock, t, params)  ->  the state at t + 1, a tuple of m numbers
        log_density(y, state, t, params)     ->  log p(y_t | state)

    `state`, `shock` and `params` are tuples of numbers, the shocks standard normal; t counts from 0.
    y is a number, or a tuple if there are several series, with NaN for any that is missing alone.
    The first state is N(a1, P1).

    Functions that use only arithmetic, whole powers, abs, exp, log, sqrt, sin and cos, and do not branch
    on the state, run on eight particles at a time.
    """

    def __init__(
        self,
        *,
        transition: Callable[..., Any],
        log_density: Callable[..., float],
        a1: Any,
        P1: Any,
        shocks: int | None = None,
        params: Sequence[float] = (),
        state_names: Sequence[str] | None = None,
    ) -> None:
        if not callable(transition) or not callable(log_density):
            raise InputError("transition or log_density is not a function; expected both to be")
        self._transition, self._log_density = transition, log_density
        self._a1, P1 = finite("a1", a1).ravel(), np.atleast_2d(finite("P1", P1))
        m = len(self._a1)
        if P1.shape != (m, m):
            raise InputError(f"P1 has shape {P1.shape}; expected ({m}, {m}), as a1 has {m} states")
        self._P1, self._shocks = covariance("P1", P1[None])[0], m if shocks is None else count("shocks", shocks)
        self._params = finite("params", params).ravel() if np.size(params) else np.zeros(0)
        self._names = state_labels(state_names, m)

    def online(self, particles: int | None = None, **options: Any) -> Any:
        """As `StateSpace.online`."""
        from ssm._api.online import from_system

        return from_system(self, particles, options)

    def __repr__(self) -> str:
        return f"Nonlinear({len(self._a1)} states, {self._shocks} shocks)"
