"""`StateSpace`: a system of numbers, and the Kalman methods on it."""

import warnings
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.assemble import assemble
from ssm._core.buffers import require_memory
from ssm._core.checks import Seed, choice, count, generator
from ssm._core.errors import InputError, NumericalError, SSMWarning
from ssm._core.estimate import Estimate
from ssm._core.families.base import Family
from ssm._core.matrices import TIME_VARYING, Matrices, diagonal
from ssm._core.observations import Observations, observations
from ssm._core.results import Draws, FilterResult, Forecast, Simulation, SmoothResult
from ssm._engines.kalman import engine, ffbs, sampling
from ssm._engines.kalman.outcome import Filtered, Moments, require_identified, unidentified_message

if TYPE_CHECKING:
    from ssm._api.online import Online


def _matrix(name: str) -> Any:
    def read(system: "StateSpace") -> Any:
        array = getattr(system._matrices, name)
        if array is None or (name == "H" and system.family is not None):
            return None
        view = (array[0] if name in TIME_VARYING and len(array) == 1 else array).view()
        view.flags.writeable = False
        return view

    return property(read, doc=f"{name}, read-only.")


class StateSpace:
    """A state space system with p series, m states and r shocks. It is immutable and holds no data.

        y_t         = d_t + Z_t alpha_t + eps_t         eps_t ~ N(0, H_t)
        alpha_{t+1} = c_t + T_t alpha_t + R_t eta_t     eta_t ~ N(0, Q_t)     Cov(eps_t, eta_t) = G_t
        alpha_1     ~ N(a1, P1), with the states flagged in `diffuse` exactly diffuse

    A matrix varies in time when it is 3-D and a vector when it is 2-D; time is the first axis. A number
    stands for a 1 x 1 matrix or a constant vector. R defaults to the identity, and G, d and c to zero.

    With neither P1 nor `diffuse`, stationary blocks of T start stationary and the other states diffuse.
    With `diffuse` alone, the other states start stationary. With P1, a1 defaults to zero.

    With `family` in place of H, y_t is drawn from the family given the signal d_t + Z_t alpha_t.
    `state_names` labels the states in results and messages.
    """

    __slots__ = ("_family", "_matrices")
    Z, T, Q, H, R, G, d, c, a1, P1, diffuse = map(_matrix, (*TIME_VARYING, "a1", "P1", "diffuse"))

    def __init__(
        self,
        *,
        Z: ArrayLike,
        T: ArrayLike,
        Q: ArrayLike,
        H: ArrayLike | None = None,
        R: ArrayLike | None = None,
        G: ArrayLike | None = None,
        d: ArrayLike | None = None,
        c: ArrayLike | None = None,
        a1: ArrayLike | None = None,
        P1: ArrayLike | None = None,
        diffuse: ArrayLike | None = None,
        family: Family | None = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        if family is None and H is None:
            raise InputError("H is missing; expected H (zeros for no observation noise) or a family")
        if family is not None and not isinstance(family, Family):
            raise InputError(f"family is {family!r}; expected a family object such as ssm.Volatility()")
        if family is not None and (unset := [item.name for item in family._parameters()]):
            raise InputError(f"family has no value for {', '.join(unset)}; expected one, as only a model estimates it")
        if family is not None and (H is not None or G is not None):
            raise InputError("family was given with H or G; expected the family alone to describe the noise")
        given = {"Z": Z, "T": T, "Q": Q, "H": H, "R": R, "G": G, "d": d, "c": c, "a1": a1, "P1": P1}
        self._matrices = assemble(given | {"diffuse": diffuse, "state_names": state_names})
        self._family = family

    @classmethod
    def _trusted(cls, matrices: Matrices, family: Family | None = None) -> "StateSpace":
        """Skip the checks, for arrays that are valid by construction: a fit builds hundreds."""
        system = cls.__new__(cls)
        system._matrices, system._family = matrices, family
        return system

    @property
    def family(self) -> Family | None:
        """The observation density, or None for a Gaussian system."""
        return self._family

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._matrices.state_names

    def __repr__(self) -> str:
        (p, m), system = self._matrices.Z.shape[1:], self._matrices
        parts = [f"{p} series", f"{m} states ({system.diffuse.sum()} diffuse)", f"{system.Q.shape[1]} shocks"]
        if system.lengths():
            parts.append(f"time-varying {' '.join(system.lengths())}")
        return f"StateSpace({', '.join(parts)}, {self.family or 'Gaussian'})"

    def loglik(self, y: ArrayLike) -> float:
        """The exact log-likelihood of y, shape (n,) or (n, p), in which NaN is a missing value."""
        return engine.likelihood(self._gaussian("loglik"), self._data(y).values).value

    def concentrated_loglik(self, y: ArrayLike) -> tuple[float, float]:
        """The largest log-likelihood over a common factor on H, Q, G and P1, and that factor."""
        likelihood = engine.likelihood(self._gaussian("concentrated_loglik"), self._data(y).values)
        return likelihood.concentrated(), likelihood.best_scale()

    def filter(self, y: ArrayLike) -> FilterResult:
        """Predicted and filtered states, and innovations."""
        system, data = self._gaussian("filter"), self._data(y)
        out = engine.filter_(system, data.values)
        if out.unidentified:
            warnings.warn(unidentified_message(out.unidentified), SSMWarning, stacklevel=2)
        return self._filter_result(out, data)

    def smooth(self, y: ArrayLike) -> SmoothResult:
        """States, signal and disturbances given all of y."""
        system, data = self._gaussian("smooth"), self._data(y)
        out = engine.smooth(system, data.values)
        signal, obs_noise = (Estimate(*moments, data.index, data.names) for moments in (out.signal, out.obs_noise))
        shocks = [f"shock_{j}" for j in range(system.Q.shape[1])]
        state, state_noise = (self._states(out.state, data.index), Estimate(*out.state_noise, data.index, shocks))
        return SmoothResult(state, signal, obs_noise, state_noise, out.r, out.N, out.loglik)

    def forecast(self, y: ArrayLike, steps: int, *, index: Any = None) -> Forecast:
        """The next `steps` states and observations. Time-varying arrays must reach that far.

        `index` labels the forecasts; it is needed if y has a pandas index without a regular step.
        """
        self._gaussian("forecast")
        steps = count("steps", steps)
        data = self._data(y, steps)
        n, (p, m) = len(data.values), self._matrices.Z.shape[1:]
        require_memory(2 * steps * (m * m + p * p + 4), f"steps={steps:,}")
        index = data.future_index(steps, index)
        out = engine.filter_(self._matrices.window(0, n + steps), data.extended(steps), first=n)
        require_identified(out.unidentified)
        signal = engine.signal_of(self._matrices.window(n, n + steps), out.predicted)
        series = (Estimate(*moments, index, data.names) for moments in (signal, out.response))
        return Forecast(self._states(out.predicted, index), *series)

    def simulate(self, n: int, seed: Seed = None) -> Simulation:
        """One path of length n. A diffuse state has no distribution to draw from, and starts at a1."""
        n, rng = count("n", n), generator(seed)
        self._cover(n, f"n is {n}", longer=True)
        require_memory(4 * n * sum(self._matrices.Z.shape[1:]), f"n={n:,}")
        paths = sampling.simulate(self._matrices.window(0, n), n, rng)
        with np.errstate(over="ignore", invalid="ignore"):
            y = paths.signal + paths.obs_noise if self.family is None else self.family._draw(paths.signal, rng)
        if not np.isfinite(y).all() or not np.isfinite(paths.state).all():
            raise NumericalError(f"the simulation overflowed; expected a T less explosive, or n below {n}")
        return Simulation(y, paths.state, paths.signal)

    def sample(self, y: ArrayLike, draws: int, seed: Seed = None, *, method: str = "smoother") -> Draws:
        """Joint draws of the states, signal and disturbances given y.

        method : "smoother" for simulation smoothing, or "ffbs" for forward filtering, backward sampling.
            The distribution is the same.
        """
        sample = ffbs.sample if choice("method", method, ("smoother", "ffbs")) == "ffbs" else sampling.sample
        system, data, draws = self._gaussian("sample"), self._data(y), count("draws", draws)
        per_time = sum(system.R.shape[1:]) + system.Q.shape[1] + 2 * system.Z.shape[1]
        require_memory(draws * len(data.values) * per_time, f"draws={draws:,}")
        return Draws(*sample(system, data.values, draws, generator(seed)))

    def online(self, particles: int | None = None, **options: Any) -> "Online":
        """A filter that takes data as it arrives: Kalman's, or a bootstrap filter if there is a family or
        `particles` is given. `options` are `resampling`, `ess_threshold`, `seed` and `threads`."""
        from ssm._api.online import from_system

        return from_system(self, particles, options)

    def _filter_result(self, out: Filtered, data: Observations) -> FilterResult:
        v = np.where(np.isinf(diagonal(out.response.cov)), np.nan, data.values - out.response.mean)
        predicted, filtered = (self._states(moments, data.index) for moments in out[:2])
        return FilterResult(predicted, filtered, Estimate(v, out.response.cov, data.index, data.names), out.loglik)

    def _states(self, moments: Moments, index: Any) -> Estimate:
        return Estimate(*moments, index, self.state_names)

    def _gaussian(self, method: str) -> Matrices:
        if self.family is not None:
            raise InputError(
                f"{method}() is a Kalman method and expects a Gaussian system; this one has the family "
                f"{self.family}. Use ssm.posterior_mode, ssm.importance_sample or ssm.particle_filter"
            )
        return self._matrices

    def _data(self, y: Any, steps: int = 0) -> Observations:
        data = observations(y)
        (n, p), expected = data.values.shape, self._matrices.Z.shape[1]
        if p != expected:
            raise InputError(f"y has {p} series, in shape {(n, p)}; expected {expected}, as Z has that many rows")
        self._cover(n + steps, f"y has {n} times" + f" and steps is {steps}" * (steps > 0), longer=steps > 0)
        return data

    def _cover(self, n: int, request: str, longer: bool) -> None:
        for name, length in self._matrices.lengths().items():
            if length < n or (length > n and not longer):
                raise InputError(f"{name} varies over {length} times, but {request}; expected {name} for {n} times")


def checked_system(system: object) -> StateSpace:
    if not isinstance(system, StateSpace):
        raise InputError(
            f"system is a {type(system).__name__}; expected a StateSpace, such as model.system(params) or fit.system"
        )
    return system
