"""Spreading independent jobs over processes or a cluster, and Monte Carlo studies.

Each job's result depends on its arguments alone, so it does not matter where it runs, or how often.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ssm._core.checks import count, generator
from ssm._core.errors import InputError
from ssm._core.threads import Outcome, progress_bar, thread_count
from ssm._core.types import Executor, Seed

_TRIAL = 0.1  # Seconds of work from which the rest is judged.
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
    while done < len(jobs) and (workers == 1 or spent < _TRIAL or spent * (len(jobs) - done) < _WORTH_PROCESSES * done):
        began = time.monotonic()
        yield function(*jobs[done])
        if done:  # The first may have had to compile.
            spent += time.monotonic() - began
        done += 1
    if done < len(jobs):
        from joblib import Parallel, delayed

        yield from Parallel(workers, return_as="generator")(delayed(function)(*job) for job in jobs[done:])


def finished(executor: Any, function: Callable[[Any], Outcome], tasks: Sequence[Any]) -> Iterator[Outcome]:
    """Results in order, from an executor. An error or Ctrl-C cancels the tasks that have not begun."""
    return _spread(function, [(task,) for task in tasks], executor, 1)


def gather(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], executor: Any, workers: int | None, label: str
) -> list[Any]:
    results = []
    with progress_bar(None, len(jobs), label, "job") as report:
        for result in _spread(function, jobs, executor, thread_count(workers, "workers")):
            results.append(result)
            report(1)
    return results


def seeds(seed: Seed, number: int) -> list[int]:
    return list(generator(seed).integers(2**62, size=number).tolist())


def _seeded(function: Callable[[np.random.Generator], Outcome], seed: int) -> Outcome:
    return function(np.random.default_rng(seed))


def study(
    function: Callable[[np.random.Generator], Outcome],
    runs: int,
    *,
    seed: Seed = None,
    executor: Executor | None = None,
    workers: int | None = None,
) -> list[Outcome]:
    """A Monte Carlo study: the results of `function(rng)`, each run with a generator of its own."""
    return gather(_seeded, [(function, own) for own in seeds(seed, count("runs", runs))], executor, workers, "study")
