"""`Posterior`: draws of the parameters, and what can be done with them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Generic

from numpy.typing import ArrayLike

from ssm._core.errors import InputError, warn
from ssm._core.results import Forecast, Frozen, Summary
from ssm._core.types import AModel, DataFrame, Distribution, Executor, Figure, FileName, Labels, Panels, Seed
from ssm._files.saving import save_posterior
from ssm._inference.bayes.draws import Draws
from ssm._inference.bayes.paths import PosteriorPaths
from ssm._inference.bayes.sequential import PosteriorHistory, Running, SequentialDraws
from ssm._inference.gaps import undetermined, with_gaps
from ssm._inference.risk.paths import FuturePaths
from ssm._inference.risk.result import Risk
from ssm_kernels.compile import Floats

if TYPE_CHECKING:
    from arviz import InferenceData


class _NotSequentialError(InputError, AttributeError):
    """So that `hasattr` can ask for the marginal likelihood."""


class Posterior(Frozen, Generic[AModel]):
    """The result of `Model.sample`. It does not change.

    method : the sampler: "gibbs", "metropolis", "volatility", "grid", "nais", "particle", "pgas" or "smc2".
    ambiguous : the parameters whose sign the data cannot tell. The summary has a row for the size of each.
    interrupted : whether Ctrl-C cut the run short.
    """

    model: AModel
    method: str
    ambiguous: tuple[str, ...]
    interrupted: bool
    _draws: Draws

    def __init__(self, model: AModel, draws: Draws) -> None:
        facts = {"method": draws.sampler.name, "ambiguous": draws.ambiguous, "interrupted": draws.interrupted}
        vars(self).update(facts, model=model, _draws=draws)

    @property
    def draws(self) -> dict[str, Floats]:
        """Those of each free parameter, shape (chains, draws)."""
        return self._draws.by_name()

    @property
    def priors(self) -> dict[str, Distribution]:
        """The distribution of each, whether given or by default."""
        return {prior.name: prior.distribution for prior in self._draws.target.priors}

    def summary(self) -> Summary:
        """The sampler, the table, the priors and any warnings, as text."""
        return self._draws.summary()

    def __repr__(self) -> str:
        return str(self.summary())

    def table(self) -> DataFrame:
        """The summary's table as a DataFrame: `mean`, `sd`, three quantiles, `mcse` (the Monte Carlo standard
        error of the mean), `ess_bulk`, `ess_tail` and the rank-normalised `r_hat`."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._draws.rows, orient="index")

    def smooth(self) -> PosteriorPaths:
        """The states and signal given the data. Each has `draws`, whole paths of shape (paths, n, .)."""
        target = self._draws.target
        unknown = undetermined(target.model, target.inputs, target.params(self._draws.sampler.centre))
        return with_gaps(self._draws.smooth(), unknown)

    def forecast(
        self, steps: int, exog: ArrayLike | None = None, *, index: Labels | None = None, seed: Seed = None
    ) -> Forecast:
        """Simulate the next `steps` states and observations from the end of each path of `smooth()`.

        `exog` and `index` are as for `Fit.forecast`. By default the seed follows from that of the chains.
        """
        return self._draws.forecast(steps, exog, index, seed)

    def paths(
        self,
        steps: int,
        exog: ArrayLike | None = None,
        *,
        index: Labels | None = None,
        draws: int = 10_000,
        seed: Seed = 0,
    ) -> FuturePaths:
        """As `Fit.paths`, with the parameters integrated out. The draws go on from the paths of `smooth()`."""
        from ssm._inference.risk.draw import draw_paths

        return draw_paths(self._draws, steps, exog, index, {}, draws, seed)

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
        """As `Fit.risk`, with the parameters integrated out. The draws go on from the paths of `smooth()`."""
        from ssm._inference.risk.measures import measure

        return measure(self._draws, steps, exog, index, level, cumulative, draws, seed)

    @property
    def marginal_loglik(self) -> float:
        """Of "smc2": log p(y), with the parameters integrated over their prior. Differences are log Bayes factors."""
        return self._sequential("marginal_loglik").marginal[0]

    @property
    def marginal_loglik_se(self) -> float:
        """Its Monte Carlo standard error, from the spread of the runs. NaN if there was only one."""
        return self._sequential("marginal_loglik_se").marginal[1]

    def history(self) -> PosteriorHistory:
        """Of "smc2": the `params` and the `marginal_loglik` at each time, given the data so far."""
        return self._sequential("history()").history()

    def update(
        self,
        chunk: ArrayLike,
        exog: ArrayLike | None = None,
        *,
        threads: int | None = None,
        executor: Executor | None = None,
        progress: bool | None = None,
    ) -> "Posterior[AModel]":
        """Of "smc2": a new posterior, given the next observation too, or several, with their `exog`."""
        draws = self._sequential("update()").updated(chunk, exog, Running(threads, executor, progress))
        for doubt in draws.doubts:
            warn(doubt)
        return Posterior(self.model, draws)

    def _sequential(self, asked: str) -> SequentialDraws:
        if not isinstance(self._draws, SequentialDraws):
            raise _NotSequentialError(
                f"{asked} needs SMC², and this is by {self.method!r}; expected sample(method='smc2')"
            )
        return self._draws

    def plot(self, names: Sequence[str] | None = None, *, ax: Panels | None = None) -> Figure:
        """Plot the trace and the density of each parameter. Returns the figure."""
        from ssm.plots import chains

        return chains(self, names, ax=ax)

    def save(self, path: FileName) -> None:
        """Write the draws, the priors and the data to a file, from which `ssm.load` gives the same results."""
        save_posterior(self._draws, path)

    def to_arviz(self) -> "InferenceData":
        """The draws and the data, as ArviZ holds them."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz() needs ArviZ, the arviz extra: pip install arviz") from None
        draws = {name: values.copy() for name, values in self.draws.items()}
        groups = {"posterior": draws, "observed_data": {"y": self._draws.target.y.copy()}}
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)
