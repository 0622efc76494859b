"""`Nonlinear`: a system given as functions."""

from collections.abc import Callable, Sequence

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.online import RunsOnline
from ssm._core.assemble import state_labels
from ssm._core.checks import count, covariance, finite
from ssm._core.compiling import UserFunction
from ssm._core.errors import InputError
from ssm._core.nonlinear import NonlinearSystem


class Nonlinear(RunsOnline):
    """A system for `particle_filter`, given by two plain functions that are compiled:

        transition(state, shock, t, params)  ->  the state at t + 1, a tuple of m numbers
        log_density(y, state, t, params)     ->  log p(y_t | state)

    `state`, `shock` and `params` are tuples of numbers, the shocks standard normal; t counts from 0.
    y is a number, or a tuple if there are several series, with NaN for any that is missing alone.
    The first state is N(a1, P1).

    They may call plain helper functions, and see globals, closures and arrays as they are when the system is made.
    `np.random` and `random` give each particle a draw of its own, which the filter's `seed` fixes. An exception
    reaches the caller, with the time.

    Functions that use only arithmetic, whole powers, abs, exp, log, sqrt, sin and cos, and do not branch
    on the state, run on eight particles at a time.
    """

    def __init__(
        self,
        *,
        transition: Callable[..., tuple[float, ...] | float],
        log_density: Callable[..., float],
        a1: ArrayLike,
        P1: ArrayLike,
        shocks: int | None = None,
        params: Sequence[float] = (),
        state_names: Sequence[str] | None = None,
    ) -> None:
        if not callable(transition) or not callable(log_density):
            raise InputError("transition or log_density is not a function; expected both to be")
        mean, cov = finite("a1", a1).ravel(), np.atleast_2d(finite("P1", P1))
        m = len(mean)
        if cov.shape != (m, m):
            raise InputError(f"P1 has shape {cov.shape}; expected ({m}, {m}), as a1 has {m} states")
        cov, shocks = covariance("P1", cov[None])[0], m if shocks is None else count("shocks", shocks)
        values = finite("params", params).ravel() if np.size(params) else np.zeros(0)
        functions = UserFunction("transition", transition), UserFunction("log_density", log_density)
        self._system = NonlinearSystem(*functions, mean, cov, shocks, values, state_labels(state_names, m))
