"""`Draws`: the output of all chains, and the state paths and forecasts that go with it."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.checks import count, generator, is_pandas, plural
from ssm._core.results import Forecast, Summary
from ssm._core.systems import System, linear
from ssm._core.threads import progress_bar
from ssm._core.types import Seed
from ssm._engines.kalman import engine as kalman
from ssm._engines.kalman.undetermined import freed
from ssm._inference.bayes import nonlinear_paths, regimes, report
from ssm._inference.bayes.chain import Output, Path, Task
from ssm._inference.bayes.diagnostics import statistics
from ssm._inference.bayes.paths import PosteriorPaths, continued, forecast_of, sampled, signal_of
from ssm_kernels.compile import Floats, Ints


def spaced(paths: int, chains: int, draws: int) -> list[Ints]:
    """For each chain, its share of `paths` draws that are evenly spaced over all of them."""
    paths = min(paths, chains * draws)
    chain, draw = np.divmod(np.arange(paths) * (chains * draws) // paths, draws)
    return [draw[chain == i] for i in range(chains)]


class Draws:
    def __init__(self, tasks: Sequence[Task], outputs: Sequence[Output], paths: int, seed: int, cut: bool) -> None:
        self.sampler, self.target, self.interrupted = tasks[0].sampler, tasks[0].sampler.target, cut
        self._tasks, self._outputs, self._paths_wanted, self._seed = tasks, outputs, paths, seed
        length = min(len(output.theta) for output in outputs)
        self._theta = np.array([output.theta[:length].T for output in outputs]).transpose(1, 0, 2).copy()
        flips, exact = self.sampler.signs
        both = flips[exact].any(axis=0) & (self._theta.min(axis=(1, 2)) < 0) & (self._theta.max(axis=(1, 2)) > 0)
        self.ambiguous = tuple(name for name, flag in zip(self.target.names, both, strict=True) if flag)
        quantities = self.by_name() | {f"|{name}|": np.abs(self.by_name()[name]) for name in self.ambiguous}
        self.rows = {name: statistics(values) for name, values in quantities.items()}
        checks = self._poor_mixing(), report.collapse(self.sampler, self.rows)
        self.doubts = [*self.sampler.doubts, *filter(None, checks)]
        if self.ambiguous:
            self.doubts.append(report.ambiguity(self.ambiguous))
        if cut:
            self.doubts.append(self._interruption())

    def _poor_mixing(self) -> str:
        return report.poor_mixing(self.rows, len(self._outputs))

    def _interruption(self) -> str:
        return f"sampling was interrupted; kept {len(self._outputs)} chains of {self._theta.shape[2]:,} draws"

    def by_name(self) -> dict[str, Floats]:
        view = self._theta.view()
        view.flags.writeable = False
        return dict(zip(self.target.names, view, strict=True))

    def summary(self) -> Summary:
        (chains, length), warmup = self._theta.shape[1:], self._tasks[0].warmup
        run = f"{plural(chains, 'chain')} of {length:,} draws after {warmup:,} of warm-up"
        if self.sampler.name != "gibbs":
            run += f"; {np.mean([output.acceptance for output in self._outputs]):.0%} of proposals accepted"
        return report.summarise(self.sampler, self.rows, run, self.doubts)

    def smooth(self) -> PosteriorPaths:
        target, (theta, paths) = self.target, self._paths
        params = dict(zip(target.names, theta.T.copy(), strict=True))
        if target.switching:
            return regimes.smoothed(map(target.built, theta), paths, target.data, params)
        if target.nonlinear:
            return PosteriorPaths(*nonlinear_paths.smoothed(map(target.built, theta), paths, target.data), params)
        state = np.array([path.state for path in paths])
        systems = (target.system(point).matrices for point in theta)
        signal = np.array([signal_of(*pair) for pair in zip(systems, state, strict=True)])
        data, names = target.data, target.system(theta[0]).state_names
        result = PosteriorPaths(sampled(state, data.index, names), sampled(signal, data.index, data.names), params)
        return freed(result, kalman.undetermined(target.system(theta[0]).matrices, target.y))

    def futures(self, steps: int, exog: Any, index: Any) -> tuple[Iterator[System], list[Path], Any]:
        """For each path, its system over the data and `steps` more times; the paths; and the labels of those times."""
        target = self.target
        first = target.built(self._theta[:, 0, 0])
        require_memory(
            3 * self._paths_wanted * steps * (target.y.shape[1] + len(first.state_names)), f"steps={steps:,}"
        )
        index = target.data.future_index(steps, index, exog.index if is_pandas(exog) else None, first.equal_steps)
        future = target.model.blueprint(target.inputs.extended(steps, index, exog))
        return (future.build(target.params(theta)) for theta in self._paths[0]), self._paths[1], index

    def forecast(self, steps: int, exog: Any, index: Any, seed: Seed) -> Forecast:
        steps, target, data, ahead = count("steps", steps), self.target, self.target.data, []
        rng = np.random.default_rng([self._seed, 1]) if seed is None else generator(seed)
        systems, paths, index = self.futures(steps, exog, index)
        if target.switching:
            return regimes.forecast(systems, paths, data, index, steps, rng)
        if target.nonlinear:
            return nonlinear_paths.forecast(systems, paths, data, index, steps, rng)
        for system, path in zip(map(linear, systems), paths, strict=True):
            system.data(data, steps)
            with np.errstate(over="ignore", invalid="ignore"):
                ahead.append(continued(system, path, steps, rng, target.y[-1, 0]))
        hidden = kalman.undetermined(system.matrices, target.y, steps).between(len(target.y), len(target.y) + steps)
        return freed(forecast_of(ahead, system, index, data.names), hidden)

    @cached_property
    def _paths(self) -> tuple[Floats, list[Path]]:
        """Some draws of theta, shape (paths, k), and a path for each."""
        chains, length = self._theta.shape[1:]
        if self.sampler.stores_paths:
            keep = [task.keep[task.keep < length] for task in self._tasks]
        else:
            keep = spaced(self._paths_wanted, chains, length)
        theta = np.concatenate([output.theta[rows] for output, rows in zip(self._outputs, keep, strict=True)])
        if self.sampler.stores_paths:
            stored = (output.paths[: len(rows)] for output, rows in zip(self._outputs, keep, strict=True))
            return theta, [Path(h.reshape(len(h), -1)) for block in stored for h in block]
        tickets = np.concatenate([output.tickets[rows] for output, rows in zip(self._outputs, keep, strict=True)])
        size = len(self.target.y) * (self.target.y.shape[1] + len(self.target.built(theta[0]).state_names))
        require_memory(3 * len(theta) * size, f"paths={len(theta):,}")
        rng, paths = np.random.default_rng([self._seed, 0]), []
        with progress_bar(None, len(theta), "state paths", "path") as advance, np.errstate(all="ignore"):
            for point, ticket in zip(theta, tickets.tolist(), strict=True):
                paths.append(self.sampler.path(point, ticket, rng))
                advance(1)
        return theta, paths
