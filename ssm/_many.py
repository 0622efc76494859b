"""Many independent jobs: a panel of series, replicates of a simulation, a Monte Carlo study.

Each job's result depends on its arguments alone, so it does not matter where it runs, or how often.
"""

import math
import time
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ssm._checks import Seed, count, generator, is_pandas
from ssm._errors import InputError, SSMWarning
from ssm._estimate import Estimate
from ssm._estimation.fit import Fit
from ssm._estimation.model import Model
from ssm._importance.engine import importance_sample
from ssm._particle.engine import particle_filter
from ssm._results import Forecast, Result
from ssm._runs import progress_bar, thread_count

_WORTH_PROCESSES = 2.5  # Seconds of work that repay starting them.


def _batch(function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    return [function(*job) for job in jobs]


def _spread(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], executor: Any, workers: int
) -> Iterator[Any]:
    """Results in order: from the executor; or from here, and from other processes once the work proves long."""
    if executor is not None:
        if not hasattr(executor, "submit"):
            raise InputError(
                f"executor is a {type(executor).__name__}; expected something with submit(), such as a Dask Client"
            )
        size = -(-len(jobs) // 256)
        futures = [executor.submit(_batch, function, jobs[i : i + size]) for i in range(0, len(jobs), size)]
        try:
            for future in futures:
                yield from future.result()
        except BaseException:
            for future in futures:
                future.cancel()
            raise
        return
    done, spent = 0, 0.0
    while done < len(jobs) and (workers == 1 or spent < 0.1 or spent * (len(jobs) - done) < _WORTH_PROCESSES * done):
        began = time.monotonic()
        yield function(*jobs[done])
        spent += (time.monotonic() - began) * (done > 0)  # The first may have had to compile.
        done += 1
    if done < len(jobs):
        from joblib import Parallel, delayed

        yield from Parallel(workers, return_as="generator")(delayed(function)(*job) for job in jobs[done:])


def _gather(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], executor: Any, workers: int | None, label: str
) -> list[Any]:
    results = []
    with progress_bar(None, len(jobs), label, "job") as report:
        for result in _spread(function, jobs, executor, thread_count(workers, "workers")):
            results.append(result)
            report(1)
    return results


def _seeds(seed: Seed, number: int) -> list[int]:
    return list(generator(seed).integers(2**62, size=number).tolist())


@dataclass(frozen=True, repr=False, eq=False)
class Panel:
    """`fits` maps each series' name to its `Fit`; `failures` and `warnings` map names to messages."""

    fits: dict[Any, Fit]
    failures: dict[Any, str]
    warnings: dict[Any, str]

    @property
    def params(self) -> Any:
        """A DataFrame with a row for each series that was fitted."""
        import pandas as pd

        return pd.DataFrame([fit.params for fit in self.fits.values()], index=list(self.fits))

    def forecast(self, steps: int, exog: Mapping[Any, Any] | None = None) -> dict[Any, Forecast]:
        """Each series' forecast from its own end. One that fails is left out, with a warning."""
        count("steps", steps)
        forecasts, failures = {}, {}
        for name, fit in self.fits.items():
            try:
                forecasts[name] = fit.forecast(steps, (exog or {}).get(name))
            except InputError as error:
                failures[name] = str(error)
        _report(failures, "could not be forecast")
        return forecasts

    def __repr__(self) -> str:
        return f"Panel({len(self.fits)} fits, {len(self.failures)} failures, {len(self.warnings)} with warnings)"


def _report(messages: dict[Any, str], what: str) -> None:
    if messages:
        name, message = next(iter(messages.items()))
        warnings.warn(f"{len(messages)} series {what}; the first is {name!r}: {message}", SSMWarning, stacklevel=3)


def _fit_one(model: Model, y: Any, exog: Any, options: dict[str, Any]) -> Fit | str:
    try:
        return model._fit(y, exog, **options)
    except Exception as error:  # Also whatever a user's own model raises.
        return str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}"


def fit_panel(
    model: Model,
    panel: Any,
    exog: Mapping[Any, Any] | None = None,
    *,
    executor: Any = None,
    workers: int | None = None,
    seed: Seed = None,
    **options: Any,
) -> Panel:
    """Fit a model to each of many series. One that fails is reported, and loses none of the others.

    panel : a mapping from name to series, a list of series, or a DataFrame or 2-D array with a column
        each. A DataFrame's columns are cut to run from their first value to their last.
    exog : maps names to regressors.
    executor : a Dask `Client` or a `concurrent.futures` executor. Without one, a long job uses `workers`
        local processes, by default one a core.
    options : those of `Model.fit`.
    """
    if not isinstance(model, Model):
        raise InputError(f"model is a {type(model).__name__}; expected a Model")
    if is_pandas(panel) and panel.ndim == 2:
        if not panel.columns.is_unique:
            raise InputError("panel has two columns of the same name; expected different names")
        panel = {name: y.loc[y.first_valid_index() : y.last_valid_index()] for name, y in panel.items()}
    elif hasattr(panel, "columns"):
        panel = {name: panel[name] for name in panel.columns}
    elif isinstance(panel, list | tuple) or getattr(panel, "ndim", 0) == 2:
        panel = dict(enumerate(getattr(panel, "T", panel)))
    if not isinstance(panel, Mapping) or not panel:
        raise InputError("panel has no series; expected a mapping, a list, a DataFrame or a 2-D array of them")
    pairs = zip(panel.items(), _seeds(seed, len(panel)), strict=True)
    jobs = [(model, y, (exog or {}).get(name), options | {"seed": own}) for (name, y), own in pairs]
    results = dict(zip(panel, _gather(_fit_one, jobs, executor, workers, "fitting"), strict=True))
    fits = {name: result for name, result in results.items() if isinstance(result, Fit)}
    failures = {name: result for name, result in results.items() if isinstance(result, str)}
    doubts = {name: "; ".join(fit._doubts) for name, fit in fits.items() if fit._doubts}
    _report(failures, "could not be fitted (see .failures)")
    _report(doubts, "have doubtful fits (see .warnings)")
    return Panel(fits, failures, doubts)


def _seeded(function: Callable[[np.random.Generator], Any], seed: int) -> Any:
    return function(np.random.default_rng(seed))


def study(
    function: Callable[[np.random.Generator], Any],
    runs: int,
    *,
    seed: Seed = None,
    executor: Any = None,
    workers: int | None = None,
) -> list[Any]:
    """A Monte Carlo study: the results of `function(rng)`, each run with a generator of its own."""
    return _gather(_seeded, [(function, own) for own in _seeds(seed, count("runs", runs))], executor, workers, "study")


@dataclass(frozen=True, repr=False, eq=False)
class Replicates(Result):
    loglik: float
    """The log of the mean of the replicates' unbiased estimates of the likelihood."""
    loglik_se: float
    logliks: Any
    """The logs of those estimates."""
    state: Estimate | None
    """Smoothed by importance sampling, or filtered by particles; None for twisted ones."""


def _replicate_one(engine: Callable[..., Any], system: Any, y: Any, options: dict[str, Any]) -> tuple[float, Any, Any]:
    """The likelihood, the state, and the log of the weight that it deserves at each time."""
    result = engine(system, y, progress=False, **options)
    if engine is importance_sample:
        loglik = float(np.logaddexp.reduce(result.log_weights) - math.log(result.draws))
        return loglik, result.state, np.full(len(result.state.cov), loglik)
    return result.loglik, None if options.get("method") == "twisted" else result.filtered, result._levels.cumsum()


def replicate(
    engine: Callable[..., Any],
    system: Any,
    y: Any,
    replicates: int,
    *,
    seed: Seed = None,
    executor: Any = None,
    **options: Any,
) -> Replicates:
    """Independent runs of `ssm.particle_filter` or `ssm.importance_sample`, pooled as one large run.

    Likelihoods are averaged, not their logs, and each run's states count in proportion to its likelihood.
    `options` go to the engine. Without an executor the runs take turns, each on all cores.
    """
    if engine not in (particle_filter, importance_sample):
        raise InputError(f"engine is {engine!r}; expected ssm.particle_filter or ssm.importance_sample")
    jobs = [(engine, system, y, options | {"seed": own}) for own in _seeds(seed, count("replicates", replicates, 2))]
    values, states, levels = zip(*_gather(_replicate_one, jobs, executor, 1, "replicates"), strict=True)
    logliks = np.array(values)
    ratios, state = np.exp(logliks - logliks.max()), None
    if states[0] is not None:
        weights = np.exp(levels - np.max(levels, axis=0))
        weights, means = weights / weights.sum(axis=0), np.array([each._mean for each in states])
        mean = np.einsum("rt,rti->ti", weights, means)
        between = np.einsum("rt,rti,rtj->tij", weights, means - mean, means - mean)
        within = np.einsum("rt,rtij->tij", weights, np.array([each.cov for each in states]))
        state = replace(states[0], _mean=mean, cov=within + between, _quantiles=None)
    error = ratios.std(ddof=1) / ratios.mean() / math.sqrt(len(ratios))
    return Replicates(float(logliks.max() + np.log(ratios.mean())), float(error), logliks, state)
