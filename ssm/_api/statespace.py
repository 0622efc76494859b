"""`StateSpace`: a system of numbers, and the Kalman methods on it."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.online import RunsOnline
from ssm._core.buffers import require_memory
from ssm._core.checks import choice, count, generator
from ssm._core.errors import NumericalError
from ssm._core.families.base import Family
from ssm._core.results import Draws, FilterResult, Forecast, Simulation, SmoothResult
from ssm._core.systems import LinearSystem, System, linear
from ssm._core.types import Labels, Seed
from ssm._engines import leverage
from ssm._engines.kalman import engine, ffbs, labelled, lagged, sampling
from ssm._engines.kalman.undetermined import warn_held
from ssm_kernels.compile import Flags, Floats


def _array(name: str) -> Any:
    return property(lambda handle: handle._system.array(name), doc=f"{name}, read-only.")


class StateSpace(RunsOnline):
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

    __slots__ = ()
    _system: LinearSystem
    Z: Floats = _array("Z")
    T: Floats = _array("T")
    Q: Floats = _array("Q")
    H: Floats | None = _array("H")
    R: Floats = _array("R")
    G: Floats | None = _array("G")
    d: Floats = _array("d")
    c: Floats = _array("c")
    a1: Floats = _array("a1")
    P1: Floats = _array("P1")
    diffuse: Flags = _array("diffuse")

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
        family: Family | Sequence[Family] | None = None,
        state_names: Sequence[str] | None = None,
    ) -> None:
        arrays = {"Z": Z, "T": T, "Q": Q, "H": H, "R": R, "G": G, "d": d, "c": c, "a1": a1, "P1": P1}
        self._system = LinearSystem.checked(**arrays, diffuse=diffuse, family=family, state_names=state_names)

    @classmethod
    def _of(cls, system: System) -> Self:
        handle = cls.__new__(cls)
        handle._system = linear(system)
        return handle

    @property
    def family(self) -> Family | None:
        """The observation density, or None for a Gaussian system."""
        return self._system.family

    @property
    def state_names(self) -> tuple[str, ...]:
        return self._system.state_names

    def loglik(self, y: ArrayLike) -> float:
        """The exact log-likelihood of y, shape (n,) or (n, p), in which NaN is a missing value."""
        return engine.likelihood(self._system.kalman("loglik"), self._system.data(y).values).value

    def concentrated_loglik(self, y: ArrayLike) -> tuple[float, float]:
        """The largest log-likelihood over a common factor on H, Q, G and P1, and that factor."""
        likelihood = engine.likelihood(self._system.kalman("concentrated_loglik"), self._system.data(y).values)
        return likelihood.concentrated(), likelihood.best_scale()

    def filter(self, y: ArrayLike) -> FilterResult:
        """Predicted and filtered states, and innovations."""
        return labelled.filter_(self._system.kalman("filter"), self._system.data(y))

    def smooth(self, y: ArrayLike) -> SmoothResult:
        """States, signal and disturbances given all of y."""
        return labelled.smooth(self._system.kalman("smooth"), self._system.data(y))

    def lag_covariances(self, y: ArrayLike) -> Floats:
        """Cov(alpha_{t+1}, alpha_t) given all of y, shape (n - 1, m, m). The rows are the later state's."""
        return lagged.lag_covariances(self._system.kalman("lag_covariances"), self._system.data(y).values)

    def forecast(self, y: ArrayLike, steps: int, *, index: Labels | None = None) -> Forecast:
        """The next `steps` states and observations. Time-varying arrays must reach that far.

        `index` labels the forecasts; it is needed if y has a pandas index without a regular step.
        """
        matrices, steps = self._system.kalman("forecast"), count("steps", steps)
        return labelled.forecast(matrices, self._system.data(y, steps), steps, index)

    def simulate(self, n: int, seed: Seed = None) -> Simulation:
        """One path of length n. A diffuse state has no distribution to draw from, and starts at a1."""
        n, rng, matrices = count("n", n), generator(seed), self._system.matrices
        self._system.cover(n, f"n is {n}", longer=True)
        require_memory(4 * n * sum(matrices.Z.shape[1:]), f"n={n:,}")
        if self._system.rho:
            paths, y = leverage.simulate(self._system.window(0, n), n, rng)
        else:
            paths = sampling.simulate(matrices.window(0, n), n, rng)
            with np.errstate(over="ignore", invalid="ignore"):
                y = paths.signal + paths.obs_noise if self.family is None else self.family.simulate(paths.signal, rng)
        if not np.isfinite(y).all() or not np.isfinite(paths.state).all():
            raise NumericalError(f"the simulation overflowed; expected a T less explosive, or n below {n}")
        return Simulation(y, paths.state, paths.signal)

    def sample(self, y: ArrayLike, draws: int, seed: Seed = None, *, method: str = "smoother") -> Draws:
        """Joint draws of the states, signal and disturbances given y.

        method : "smoother" for simulation smoothing, or "ffbs" for forward filtering, backward sampling.
            The distribution is the same.
        """
        sample = ffbs.sample if choice("method", method, ("smoother", "ffbs")) == "ffbs" else sampling.sample
        system, data, draws = self._system.kalman("sample"), self._system.data(y), count("draws", draws)
        per_time = sum(system.R.shape[1:]) + system.Q.shape[1] + 2 * system.Z.shape[1]
        require_memory(draws * len(data.values) * per_time, f"draws={draws:,}")
        paths = sample(system, data.values, draws, generator(seed))
        warn_held(system, data.values)
        return Draws(*paths)
