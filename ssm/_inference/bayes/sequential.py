"""`SequentialDraws`: independent runs of SMC², whose spread gives the errors, and going on with more data."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.errors import InputError
from ssm._core.estimate import as_series
from ssm._core.jobs import finished
from ssm._core.observations import Observations
from ssm._core.results import Result, Summary
from ssm._core.threads import in_order, progress_bar, thread_count
from ssm._core.types import Column
from ssm._inference.bayes import report
from ssm._inference.bayes.chain import Task
from ssm._inference.bayes.draws import Draws
from ssm._inference.bayes.paths import Sampled, sampled
from ssm._inference.bayes.smc2 import Population, Sequential, to_the_end
from ssm._inference.bayes.target import Target
from ssm._inference.likelihood.replicated import mean_likelihood
from ssm._inference.live.tail import Tail
from ssm_kernels.compile import Floats

DRAWS = 250
_MOST_R_HAT, _LEAST_ESS, _LARGEST_ERROR = 1.05, 100, 0.5


@dataclass(frozen=True, repr=False, eq=False)
class PosteriorHistory(Result):
    """What was known at each time."""

    params: Sampled
    """The free parameters given the data so far."""
    marginal_loglik: Column
    """log p(the data so far), with the parameters integrated over their prior."""


class Running(NamedTuple):
    threads: int | None = None
    executor: Any = None
    progress: bool | None = None


class SequentialDraws(Draws):
    """Each run stands for a chain."""

    def __init__(self, runs: Sequence[Population], paths: int, seed: int, cut: bool, chosen: bool) -> None:
        """`chosen` says that the user set the number of particles."""
        self._runs, self._chosen, outputs = runs, chosen, [run.output() for run in runs]
        self._marginals = np.array([[stage.marginal for stage in run.stages] for run in runs])
        logs = self._marginals[:, -1]
        self.marginal = (float(logs[0]), math.nan)
        if len(runs) > 1:
            self.marginal = _log_mean(logs).item(), mean_likelihood(logs, float(logs.var(ddof=1)))[1]
        tasks = [Task(run.sampler, 0, None, 0, len(outputs[0].theta), np.empty(0, np.int64)) for run in runs]
        super().__init__(tasks, outputs, paths, seed, cut)

    def _poor_mixing(self) -> str:
        """A run's draws are far fewer than a chain's, so R-hat is noisier."""
        apart = [name for name, row in self.rows.items() if not row["r_hat"] < _MOST_R_HAT]
        few = [name for name, row in self.rows.items() if not row["ess_bulk"] > _LEAST_ESS]
        if self.marginal[1] > _LARGEST_ERROR:
            apart.append("the marginal likelihood")
        if apart or few:
            return f"the runs of SMC² agree poorly on {', '.join(dict.fromkeys(apart + few))}. Use more draws"
        return ""

    def _interruption(self) -> str:
        return f"sampling was interrupted; kept {len(self._runs)} runs through {len(self.target.y):,} times"

    def summary(self) -> Summary:
        (runs, size), (value, error) = self._theta.shape[1:], self.marginal
        run = f"{runs} x {size:,} draws; log marginal likelihood {value:.3f} (Monte Carlo error {error:.2g})"
        return report.summarise(self.sampler, self.rows, run, self.doubts)

    def history(self) -> PosteriorHistory:
        draws = np.concatenate([np.stack([stage.theta for stage in run.stages], axis=1) for run in self._runs])
        index = self.target.data.index
        marginal = as_series(_log_mean(self._marginals), index, "marginal_loglik")
        return PosteriorHistory(sampled(draws, index, self.target.names), marginal)

    def updated(self, chunk: Any, exog: Any, running: Running) -> "SequentialDraws":
        """With more rows. If they make the filters too noisy, it begins again with more particles."""
        old, sampler = self.target, self._runs[0].sampler
        centre = old.from_line(old.to_line(self._theta.reshape(len(old.names), -1).T).mean(axis=0))
        tail = Tail.of(old.method, old.params(centre)).followed_by(chunk, exog, {})
        target = old.given(Observations(tail.y, tail.inputs.index, tail.inputs.names), tail.inputs)
        rng = np.random.default_rng([self._seed, len(tail.y)])
        later = sampler.going_on(target, centre, rng, may_grow=not self._chosen)
        if later.size == sampler.size:
            runs = [run.continued(later) for run in self._runs]
        else:
            seeds = rng.integers(2**63, size=len(self._runs)).tolist()
            runs = [Population(later, self._theta.shape[2], seed) for seed in seeds]
        runs, cut = _finish(runs, running)
        return SequentialDraws(runs, self._paths_wanted, self._seed, cut, self._chosen)


def _log_mean(logs: Floats) -> Floats:
    return np.logaddexp.reduce(logs) - math.log(len(logs))


def sample(
    sampler: Sequential, draws: int, seeds: list[int], paths: int, path_seed: int, chosen: bool, running: Running
) -> SequentialDraws:
    target = sampler.target
    if draws < (least := 10 * (1 + len(target.names))):
        raise InputError(f"draws is {draws}; expected at least {least} in each run of 'smc2'")
    require_memory(len(seeds) * draws * len(target.y) * (2 + 2 * len(target.names)), f"draws={draws:,}")
    runs, cut = _finish([Population(sampler, draws, seed) for seed in seeds], running)
    return SequentialDraws(runs, paths, path_seed, cut, chosen)


def _finish(runs: list[Population], running: Running) -> tuple[list[Population], bool]:
    """The runs at the end of the data, and whether Ctrl-C came first. From an executor it keeps those that have
    finished. Otherwise it keeps them all, at the last time that all have passed."""
    sampler, done = runs[0].sampler, list[Population]()
    n, threads = len(sampler.target.y), thread_count(running.threads) if running.threads or sampler.threaded else 1
    with progress_bar(running.progress, len(runs) * n, sampler.name, "time") as advance:
        advance(sum(len(run.stages) for run in runs))
        try:
            if running.executor is not None:
                for run in finished(running.executor, to_the_end, runs):
                    done.append(run)
                    advance(n - len(runs[0].stages))
                return done, False
            while behind := [i for i, run in enumerate(runs) if not run.finished]:
                for i, run in zip(
                    behind, in_order(Population.advanced, [runs[i] for i in behind], threads), strict=True
                ):
                    advance(len(run.stages) - len(runs[i].stages))
                    runs[i] = run
            return runs, False
        except KeyboardInterrupt:
            if done:
                return done, True
            if not (passed := min(len(run.stages) for run in runs)):
                raise
    earlier = sampler.going_on(_first_rows(sampler.target, passed), sampler.centre, None, may_grow=False)
    return [run.rewound(earlier) for run in runs], True


def _first_rows(target: Target, rows: int) -> Target:
    data, inputs = target.data, target.inputs
    index = None if data.index is None else data.index[:rows]
    exog = None if inputs.exog is None else inputs.exog.rows(0, rows)
    return target.given(
        Observations(data.values[:rows], index, data.names), replace(inputs, n=rows, index=index, exog=exog)
    )
