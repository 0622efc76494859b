"""`Posterior`: draws of the parameters, and what can be done with them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.checks import Seed, count, generator, is_pandas
from ssm._core.results import Forecast
from ssm._core.threads import progress_bar
from ssm._inference.bayes import report
from ssm._inference.bayes.chain import Output, Path, Sampler, Task
from ssm._inference.bayes.diagnostics import statistics
from ssm._inference.bayes.paths import PosteriorPaths, continued, sampled, signal_of
from ssm._inference.summary import Summary
from ssm_kernels.compile import Floats, Ints


def spaced(paths: int, chains: int, draws: int) -> list[Ints]:
    """For each chain, its share of `paths` draws that are evenly spaced over all of them."""
    paths = min(paths, chains * draws)
    chain, draw = np.divmod(np.arange(paths) * (chains * draws) // paths, draws)
    return [draw[chain == i] for i in range(chains)]


class Posterior:
    """The result of `Model.sample`. It does not change.

    draws : a dict from the name of each free parameter to its draws, shape (chains, draws).
    priors : the distribution of each, whether given or by default.
    method : the sampler: "gibbs", "metropolis", "volatility", "nais" or "particle".
    ambiguous : the parameters whose sign the data cannot tell. The summary has a row for the size of each.
    interrupted : whether Ctrl-C cut the run short.
    """

    def __init__(
        self, tasks: Sequence[Task], outputs: Sequence[Output], paths: int, seed: int, interrupted: bool
    ) -> None:
        self._sampler: Sampler = tasks[0].sampler
        self._target, self._tasks, self._outputs = self._sampler.target, tasks, outputs
        self._paths_wanted, self._seed = paths, seed
        length = min(len(output.theta) for output in outputs)
        self._theta = np.array([output.theta[:length].T for output in outputs]).transpose(1, 0, 2).copy()
        self.model, self.method, self.interrupted = self._target.model, self._sampler.name, interrupted
        flips, exact = self._sampler.signs
        both = flips[exact].any(axis=0) & (self._theta.min(axis=(1, 2)) < 0) & (self._theta.max(axis=(1, 2)) > 0)
        self.ambiguous = tuple(name for name, flag in zip(self._target.names, both, strict=True) if flag)
        quantities = self.draws | {f"|{name}|": np.abs(self.draws[name]) for name in self.ambiguous}
        self._rows = {name: statistics(values) for name, values in quantities.items()}
        self._doubts = [*self._sampler.doubts, *report.poor_mixing(self._rows, len(outputs))]
        self._doubts += report.collapse(self._sampler, self._rows)
        if self.ambiguous:
            self._doubts.append(report.ambiguity(self.ambiguous))
        if interrupted:
            self._doubts.append(f"sampling was interrupted; kept {len(outputs)} chains of {length:,} draws")
        self._frozen = True

    def __setattr__(self, name: str, value: object) -> None:
        if getattr(self, "_frozen", False):
            raise AttributeError(f"a Posterior does not change, so {name} cannot be set")
        super().__setattr__(name, value)

    @property
    def draws(self) -> dict[str, Floats]:
        view = self._theta.view()
        view.flags.writeable = False
        return dict(zip(self._target.names, view, strict=True))

    @property
    def priors(self) -> dict[str, Any]:
        return {prior.name: prior.distribution for prior in self._target.priors}

    def summary(self) -> Summary:
        """The sampler, the table, the priors and any warnings, as text."""
        (chains, length), warmup = self._theta.shape[1:], self._tasks[0].warmup
        rate = np.mean([output.acceptance for output in self._outputs])
        run = f"{chains} chain{'s' * (chains > 1)} of {length:,} draws after {warmup:,} of warm-up"
        run += f"; {rate:.0%} of proposals accepted" * (self.method != "gibbs")
        return report.summarise(self._sampler, self._rows, run, self._doubts)

    def __repr__(self) -> str:
        return str(self.summary())

    def table(self) -> Any:
        """The summary's table as a DataFrame: `mean`, `sd`, three quantiles, `mcse` (the Monte Carlo standard
        error of the mean), `ess_bulk`, `ess_tail` and the rank-normalised `r_hat`."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._rows, orient="index")

    def smooth(self) -> PosteriorPaths:
        """The states and signal given the data. Each has `draws`, whole paths of shape (paths, n, .)."""
        target, (theta, paths) = self._target, self._paths
        state = np.array([path.state for path in paths])
        systems = (target.system(point)._matrices for point in theta)
        signal = np.array([signal_of(*pair) for pair in zip(systems, state, strict=True)])
        data, names = target.data, target.system(theta[0]).state_names
        params = dict(zip(target.names, theta.T.copy(), strict=True))
        return PosteriorPaths(sampled(state, data.index, names), sampled(signal, data.index, data.names), params)

    def forecast(self, steps: int, exog: Any = None, *, index: Any = None, seed: Seed = None) -> Forecast:
        """Simulate the next `steps` states and observations from the end of each path of `smooth()`.

        `exog` and `index` are as for `Fit.forecast`. By default the seed follows from that of the chains.
        """
        steps, target = count("steps", steps), self._target
        rng = np.random.default_rng([self._seed, 1]) if seed is None else generator(seed)
        data, system = target.data, target.system(self._theta[:, 0, 0])
        require_memory(3 * self._paths_wanted * steps * sum(system._matrices.Z.shape[1:]), f"steps={steps:,}")
        index = data.future_index(steps, index, exog.index if is_pandas(exog) else None)
        future, ahead = self.model._blueprint(target.inputs.extended(steps, index, exog)), []
        for theta, path in zip(*self._paths, strict=True):
            system = future.build(target.params(theta))
            system._data(data, steps)
            with np.errstate(over="ignore", invalid="ignore"):
                ahead.append(continued(system, path, steps, rng))
        parts = zip(zip(*ahead, strict=True), (system.state_names, data.names, data.names), strict=True)
        return Forecast(*(sampled(np.array(draws), index, names) for draws, names in parts))

    def plot(self, names: Sequence[str] | None = None, *, ax: Any = None) -> Any:
        """Plot the trace and the density of each parameter. Returns the figure."""
        from ssm import plots

        return plots.chains(self, names, ax=ax)

    def to_arviz(self) -> Any:
        """The draws and the data, as ArviZ holds them."""
        try:
            import arviz
        except ImportError:
            raise ImportError("to_arviz() needs ArviZ, the arviz extra: pip install arviz") from None
        groups = {
            "posterior": {name: values.copy() for name, values in self.draws.items()},
            "observed_data": {"y": self._target.y.copy()},
        }
        return arviz.from_dict(**groups) if arviz.__version__.startswith("0.") else arviz.from_dict(groups)

    @cached_property
    def _paths(self) -> tuple[Floats, list[Path]]:
        """Some draws of theta, shape (paths, k), and a path for each."""
        chains, length = self._theta.shape[1:]
        if self._sampler.stores_paths:
            keep = [task.keep[task.keep < length] for task in self._tasks]
        else:
            keep = spaced(self._paths_wanted, chains, length)
        theta = np.concatenate([output.theta[rows] for output, rows in zip(self._outputs, keep, strict=True)])
        if self._sampler.stores_paths:
            stored = (output.paths[: len(rows)] for output, rows in zip(self._outputs, keep, strict=True))
            return theta, [Path(h[:, None]) for block in stored for h in block]
        tickets = np.concatenate([output.tickets[rows] for output, rows in zip(self._outputs, keep, strict=True)])
        size = len(self._target.y) * sum(self._target.system(theta[0])._matrices.Z.shape[1:])
        require_memory(3 * len(theta) * size, f"paths={len(theta):,}")
        rng, paths = np.random.default_rng([self._seed, 0]), []
        with progress_bar(None, len(theta), "state paths", "path") as advance, np.errstate(all="ignore"):
            for point, ticket in zip(theta, tickets.tolist(), strict=True):
                paths.append(self._sampler.path(point, ticket, rng))
                advance(1)
        return theta, paths
