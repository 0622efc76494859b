"""`Nonlinear`: a system given as functions."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.approximate import Approximated
from ssm._api.online import RunsOnline
from ssm._core.assemble import state_labels
from ssm._core.checks import count, covariance, finite, generator, is_pandas, plural
from ssm._core.compiling import UserFunction
from ssm._core.errors import InputError
from ssm._core.nonlinear import SIGNATURES, NonlinearSystem, in_columns
from ssm._core.regressors import regressors
from ssm._core.results import Forecast, Simulation
from ssm._core.systems import System
from ssm._core.threads import thread_count
from ssm._core.types import Labels, Seed
from ssm._engines.approximate import engine as approximate
from ssm._engines.approximate.forward import Filter
from ssm._engines.particle import simulation
from ssm_kernels.compile import Floats

Numbers: TypeAlias = Callable[..., tuple[float, ...] | float]


class Nonlinear(RunsOnline, Approximated):
    """A system given by plain functions, which are compiled. It needs the first, and the second or third:

        transition(state, shock, t, params)            ->  the state at t + 1, a tuple of m numbers
        log_density(y, state, t, params)               ->  log p(y_t | state)
        observation(state, t, params)                  ->  the mean of a normal y_t, whose variance is H
        initial(params)                                ->  a draw of the first state, in place of a1
        draw_observation(state, t, params)             ->  a draw of y_t, for `simulate` and `forecast`
        transition_log_density(new, state, t, params)  ->  log p(the state at t + 1 is new | state), for smoothing

    `state`, `shock` and `params` are tuples of numbers, the shocks standard normal; t counts from 0.
    y is a number, or a tuple if there are several series, with NaN for any that is missing alone.

    a1, P1 : the first state is N(a1, P1). With `initial`, P1 is zero by default.
    lead_in : whether that state stands one step before the data, at t = -1.
    shocks : how many there are, by default m. It may be 0, as the functions may also call `np.random`.
    params : numbers, or a mapping from names to numbers. Changing them compiles nothing again.
    state_names : they label results. Names are also read in the functions, as in `state.S` or `params["beta"]`.
    angles : the positions of the series of `observation` that are angles in radians, so that -pi is next to pi.
    exog : covariates, with a row for each time. A function that has one more argument, x, is given the row of time t;
        a transition is given that of the time that it leads into. For uneven times, make the gaps a column.

    The functions may call plain helpers, and see globals, closures and arrays as they are when the system is made.
    `np.random` and `random` give each particle a draw of its own, which `seed` fixes. An exception reaches the
    caller, with the time.
    """

    _system: NonlinearSystem

    def __init__(
        self,
        *,
        transition: Numbers,
        log_density: Callable[..., float] | None = None,
        a1: ArrayLike | None = None,
        P1: ArrayLike | None = None,
        shocks: int | None = None,
        params: Sequence[float] | Mapping[str, float] = (),
        state_names: Sequence[str] | None = None,
        initial: Numbers | None = None,
        lead_in: bool = False,
        observation: Numbers | None = None,
        H: ArrayLike | None = None,
        angles: Sequence[int] = (),
        draw_observation: Numbers | None = None,
        transition_log_density: Callable[..., float] | None = None,
        exog: ArrayLike | Mapping[str, ArrayLike] | None = None,
    ) -> None:
        if (observation is None) != (H is None):
            raise InputError(f"{'H' if H is None else 'observation'} is missing; expected observation and H together")
        if log_density is None and observation is None:
            raise InputError("log_density is missing; expected it, or observation and H for a normal y")
        if (a1 is None) == (initial is None):
            raise InputError(f"a1 and initial are both {'missing' if a1 is None else 'given'}; expected one of them")
        if initial is None and P1 is None:
            raise InputError("P1 is missing; expected the variance of the first state, which may be zeros")

        def checked(name: str, function: Any) -> Any:
            return None if function is None and name != "transition" else _function(name, function, exog is not None)

        values, param_names = _parameters(params)
        variance = None if H is None else _variance("H", H)
        system = NonlinearSystem(
            checked("transition", transition),
            checked("log_density", log_density),
            a1=np.zeros(0),
            P1=np.zeros((0, 0)),
            shocks=0,
            params=values,
            names=(),
            param_names=param_names,
            initial=checked("initial", initial),
            lead_in=bool(lead_in),
            observation=checked("observation", observation),
            H=variance,
            angles=_angles(angles, variance),
            draw_observation=checked("draw_observation", draw_observation),
            transition_log_density=checked("transition_log_density", transition_log_density),
            exog=None if exog is None else regressors(in_columns(exog), None, None),
        )
        if a1 is not None:
            mean = finite("a1", a1).ravel()
        elif state_names is not None:
            mean = np.zeros(np.size(state_names))
        else:
            mean = np.zeros(system.counted_states())
        m = len(mean)
        cov = np.zeros((m, m)) if P1 is None else np.atleast_2d(finite("P1", P1))
        if cov.shape != (m, m):
            source = "a1" if a1 is not None else "initial" if state_names is None else "state_names"
            raise InputError(f"P1 has shape {cov.shape}; expected ({m}, {m}), as {source} has {m} states")
        shocks = m if shocks is None else count("shocks", shocks, least=0)
        cov = covariance("P1", cov[None])[0]
        self._system = replace(system, a1=mean, P1=cov, shocks=shocks, names=state_labels(state_names, m))

    @classmethod
    def _of(cls, system: System) -> Self:
        assert isinstance(system, NonlinearSystem)
        handle = cls.__new__(cls)
        handle._system = system
        return handle

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._system.state_names

    def simulate(self, n: int, seed: Seed = None) -> Simulation:
        """One path of length n. Its `signal` is what `observation` gives, or without that the state."""
        return simulation.simulate(self._system, count("n", n), generator(seed))

    def forecast(
        self,
        y: ArrayLike,
        steps: int,
        exog: ArrayLike | None = None,
        *,
        index: Labels | None = None,
        method: str | None = None,
        particles: int = 10_000,
        seed: Seed = None,
        threads: int | None = None,
    ) -> Forecast:
        """The next `steps` states and observations, from paths that go on from a particle filter of y.

        exog : the covariates of those steps, unless the system's own reach that far.
        index : labels the forecasts; it is needed if y has a pandas index without a regular step.
        method : "ukf" or "ekf" gives normal forecasts from that filter instead.
        """
        system, steps = self._system, count("steps", steps)
        data = system.data(y, steps if exog is None else 0)
        index = data.future_index(steps, index, exog.index if is_pandas(exog) else None, system.equal_steps)  # type: ignore[union-attr]
        if exog is not None:
            if system.exog is None:
                raise InputError("exog was given, but the system has none; expected no exog")
            past = system.exog.rows(0, len(data.values))
            system = replace(system, exog=past.followed_by(in_columns(exog, past), steps, index, None))
        if method is not None:
            kalman, n = Filter(system, method), len(data.values)
            return approximate.forecast(kalman, kalman.run(data.values).last, n, steps, index, data.names)
        size = count("particles", particles)
        return simulation.forecast(system, data, steps, index, size, generator(seed), thread_count(threads))


def _function(name: str, function: Any, has_exog: bool) -> UserFunction:
    if not callable(function):
        raise InputError(f"{name} is not a function; expected {name}({', '.join(SIGNATURES[name])})")
    checked, wanted = UserFunction(name, function), SIGNATURES[name]
    if not (checked.accepts(len(wanted)) or (has_exog and checked.accepts(len(wanted) + 1))):
        more = "and perhaps x" if has_exog else "and x only if the system has exog"
        raise InputError(f"{name} takes {plural(checked.required, 'argument')}; expected ({', '.join(wanted)}), {more}")
    return checked


def _parameters(params: Any) -> tuple[Floats, tuple[str, ...]]:
    """Their values, and their names if they have any."""
    names: tuple[Any, ...] = ()
    if is_pandas(params) and params.ndim == 1 and all(isinstance(name, str) for name in params.index):
        params = params.to_dict()
    if isinstance(params, Mapping):
        for name, value in params.items():
            if not isinstance(name, str) or np.ndim(value) != 0:
                raise InputError(f"params has {name!r}: {value!r}; expected a name and one number")
        names, params = tuple(params), list(params.values())
    return finite("params", params).ravel() if np.size(params) else np.zeros(0), names


def _angles(angles: Any, H: Floats | None) -> tuple[int, ...]:
    places = {count("a position in angles", each, least=0) for each in ([angles] if np.isscalar(angles) else angles)}
    if places and (H is None or max(places) >= len(H)):
        raise InputError(f"angles is {angles!r}; expected positions, from 0, among the series of observation and H")
    return tuple(sorted(places))


def _variance(name: str, value: ArrayLike) -> Floats:
    matrix = np.atleast_2d(finite(name, value))
    if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1]:
        raise InputError(f"{name} has shape {np.shape(value)}; expected a number, or (p, p) for p series")
    return covariance(name, matrix[None])[0]
