"""`Online`, and the method by which a system makes one."""

from numpy.typing import ArrayLike

from ssm._core.checks import given
from ssm._core.results import Forecast
from ssm._core.systems import SystemHandle
from ssm._core.types import FileName, Labels, Seed
from ssm._files.saving import save_live
from ssm._inference.likelihood.method import Filtering
from ssm._inference.live import begin
from ssm._inference.live.filter import Live
from ssm._inference.live.fixed import Fixed
from ssm._inference.risk.paths import FuturePaths
from ssm._inference.risk.result import Risk


class Online:
    """A filter that takes data as it arrives, at a constant cost and memory per step. However the data is cut
    into chunks, the result is that of one pass. A call that fails or is interrupted changes nothing.

    It is made by `StateSpace.online` or `Fit.online`, and is for one thread at a time.
    """

    def __init__(self, live: Live) -> None:
        self._live = live

    @property
    def loglik(self) -> float:
        """Of all the data so far, including that of the fit."""
        return self._live.loglik

    @property
    def time(self) -> int:
        """How many times have been seen."""
        return self._live.time

    def __repr__(self) -> str:
        return f"Online({self._live.tail.model!r}, {self.time:,} times, log-likelihood {self.loglik:.3f})"

    def update(
        self,
        chunk: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
    ) -> Filtering | None:
        """Take the next observation, or several, with their regressors and any `exposure` or `trials`.

        Returns what `filter` or `particle_filter` would for these times, with the `loglik` so far. Particles
        return None until the data determines their diffuse states.
        """
        known = {} if exposure is None and trials is None else given(exposure=exposure, trials=trials)
        return self._live.take(chunk, exog, known)

    def forecast(
        self,
        steps: int,
        exog: ArrayLike | None = None,
        *,
        index: Labels | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        seed: Seed = None,
    ) -> Forecast:
        """The next `steps` states and observations, as `Fit.forecast` gives them."""
        return self._live.forecast(steps, exog, index, given(exposure=exposure, trials=trials, seed=seed))

    def paths(
        self,
        steps: int,
        exog: ArrayLike | None = None,
        *,
        index: Labels | None = None,
        exposure: ArrayLike | None = None,
        trials: ArrayLike | None = None,
        draws: int = 10_000,
        seed: Seed = 0,
    ) -> FuturePaths:
        """Joint draws of the next `steps` values, as `Fit.paths` gives them."""
        from ssm._inference.risk.draw import draw_paths

        return draw_paths(self._live, steps, exog, index, given(exposure=exposure, trials=trials), draws, seed)

    def risk(
        self,
        steps: int = 1,
        exog: ArrayLike | None = None,
        *,
        level: float = 0.99,
        cumulative: bool = False,
        index: Labels | None = None,
        draws: int | None = None,
        seed: Seed = 0,
    ) -> Risk:
        """The risk of the next `steps` values, as `Fit.risk` gives it."""
        from ssm._inference.risk.measures import measure

        return measure(self._live, steps, exog, index, level, cumulative, draws, seed)

    def save(self, path: FileName) -> None:
        """Write a checkpoint, from which `ssm.load` goes on with the same result."""
        save_live(self._live, path)


class RunsOnline(SystemHandle):
    __slots__ = ()

    def online(
        self,
        particles: int | None = None,
        *,
        method: str | None = None,
        resampling: str | None = None,
        ess_threshold: float | None = None,
        seed: Seed = None,
        threads: int | None = None,
    ) -> Online:
        """A filter that takes data as it arrives: Kalman's for a Gaussian system, unless `particles` or `method` is
        given, and otherwise a particle filter, by default of 10,000. The keywords are those of `particle_filter`, and
        `method` is "bootstrap", the default, or "guided"; or for a `Nonlinear` system, "ukf" or "ekf".
        With one state, "grid" is exact."""
        options = given(
            particles=particles,
            method=method,
            resampling=resampling,
            ess_threshold=ess_threshold,
            seed=seed,
            threads=threads,
        )
        return Online(begin(Fixed(self._system).before_any_data(), 0.0, options))
