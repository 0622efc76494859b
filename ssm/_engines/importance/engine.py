"""The mode, the weighted draws and the simulated likelihood, as results."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator
from numpy.typing import ArrayLike

from ssm._core.buffers import require_memory
from ssm._core.checks import choice, count, generator
from ssm._core.errors import InputError, warn
from ssm._core.estimate import Estimate
from ssm._core.observations import Observations
from ssm._core.results import Forecast, Result
from ssm._core.systems import LinearSystem
from ssm._core.threads import progress_bar, thread_count
from ssm._core.types import Seed
from ssm._engines.importance.approximation import Approximation, Problem
from ssm._engines.importance.likelihood import BLOCK_SPREAD, blocks_of_time, judged
from ssm._engines.importance.sampler import Sampler, Wanted
from ssm._engines.importance.tallies import joined
from ssm._engines.importance.weights import tail_index
from ssm._engines.importance.windows import truncated
from ssm._engines.kalman.engine import signal_of, undetermined
from ssm._engines.kalman.undetermined import freed, warn_held
from ssm._engines.predictive import predictive
from ssm_kernels.compile import Floats

METHODS = ("nais", "spdk")
NODES = 16


@dataclass(frozen=True, repr=False, eq=False)
class ModeResult(Result):
    """The normal approximation at the posterior mode: each `mean` is the mode."""

    signal: Estimate
    state: Estimate
    loglik: float
    """The Laplace approximation to the log-likelihood."""
    converged: bool


@dataclass(frozen=True, repr=False, eq=False)
class ImportanceResult(Result):
    loglik: float
    loglik_se: float
    """The Monte Carlo standard error of `loglik`."""
    ess: float
    """The effective sample size, out of `draws`."""
    draws: int
    log_weights: Floats
    """Their exponentials average to an unbiased estimate of the likelihood."""
    signal: Estimate
    state: Estimate
    function: Estimate | None
    forecast: Forecast | None

    @property
    def tail_index(self) -> float:
        """The Pareto shape of the largest weights. Above 0.5 their variance is infinite; above 0.7, distrust them."""
        return tail_index(self.log_weights)


class WindowedResult(ImportanceResult):
    """From windows of time. Its `loglik` has a bias that only another engine can measure; `ess` is the least."""


def posterior_mode(system: LinearSystem, y: ArrayLike) -> ModeResult:
    data = system.data(y)
    problem = Problem(system, data.values)
    found, converged = problem.mode()
    warn(problem.degeneracy(found) or ("" if converged else "the search for the posterior mode did not converge"))
    found = problem.laplace(found) if converged else found
    state, loglik = found.state(), found.offset() + problem.log_density(found.mean)
    signal = Estimate(*signal_of(found.system, state), data.index, data.names)
    result = ModeResult(signal, Estimate(*state, data.index, system.state_names), loglik, converged)
    return freed(result, undetermined(system.matrices, data.values))


def importance_sample(
    system: LinearSystem,
    y: ArrayLike,
    draws: int = 1000,
    method: str = "nais",
    seed: Seed = None,
    threads: int | None = None,
    quantiles: bool = False,
    function: Callable[[Floats, Floats], Any] | None = None,
    steps: int = 0,
    index: Any = None,
    nodes: int = NODES,
    control_variates: bool = True,
    progress: bool | None = None,
    in_windows: bool = False,
) -> ImportanceResult:
    """`ssm.importance_sample`. If `in_windows`, times are weighed in windows where whole paths would do poorly."""
    steps, pairs, rng = count("steps", steps, least=0), (count("draws", draws) + 1) // 2, generator(seed)
    data, method, threads = system.data(y, steps), choice("method", method, METHODS), thread_count(threads)
    if count("nodes", nodes, least=3) > 200:
        raise InputError(f"nodes is {nodes}; expected at most 200")
    if function is not None and not callable(function):
        raise InputError(f"function is a {type(function).__name__}; expected a function of (signal, state)")
    n = len(data.values)
    require_memory(100 * steps, f"steps={steps:,}")
    future = data.future_index(steps, index) if steps else None
    problem = Problem(system, data.extended(steps) if steps else data.values)
    found = importance_density(problem, method, int(nodes), 5e-3)
    edges = None
    if in_windows and function is None:
        edges = blocks_of_time(problem, found, max(math.log(pairs / 500), 3 * BLOCK_SPREAD))
    sampler = Sampler(problem, found, pairs, Wanted(bool(quantiles), function, steps), edges)
    with progress_bar(progress, 2 * pairs, "importance sampling", "draw") as advance:
        sums = sampler.run(rng, threads, advance)
    result, doubt = judged(problem, found, sampler.parts, method, control_variates)
    warn(problem.degeneracy() or doubt)

    paths = {name: joined(sums, name) for name in sums[0].tallies}
    paths.setdefault("signal", (signal_of(problem.system, paths["state"][0]), None))

    def past(name: str, names: Any) -> Estimate:
        (mean, cov), spread = paths[name]
        if spread is not None:
            spread = type(spread)(*(array[:n] for array in spread))
        return Estimate(mean[:n], cov[:n], data.index if len(mean) == n + steps else None, names, spread)

    forecast, hidden = None, undetermined(system.matrices, data.values, steps)
    if steps:
        centre = sums[-1].tallies["state"].target.centre[-steps:]
        forecast = _forecast(problem, sampler, centre, dataclasses.replace(data, index=future), rng)
        forecast = freed(forecast, hidden.between(n, n + steps))
    log_weights = sampler.log_weights.ravel()
    log_weights += found.offset() + problem.constant  # In place, as the sampler is done with.
    signal, state = past("signal", data.names), past("state", system.state_names)
    custom = past("function", None) if function else None
    if function:
        warn_held(system.matrices, data.values)
    kind = ImportanceResult if edges is None else WindowedResult
    return freed(kind(*result[:3], 2 * pairs, log_weights, signal, state, custom, forecast), hidden.between(0, n))


def importance_density(problem: Problem, method: str, nodes: int, tolerance: float) -> Approximation:
    """The simulated likelihood is smooth in the system to a small fraction of `tolerance`."""
    return problem.nais(nodes, tolerance) if method == "nais" else problem.mode(tolerance)[0]


def _forecast(problem: Problem, sampler: Sampler, centre: Floats, labels: Observations, rng: Generator) -> Forecast:
    n, steps = len(problem.y), len(centre)
    future = LinearSystem(problem.system, problem.family).window(n - steps, n)
    logs = sampler.parts[-3:].sum(axis=0, keepdims=True)  # With neighbours on one side only, the window takes two.
    if len(sampler.parts) > 1:
        logs = truncated(logs)
    weights = np.exp(logs - logs.max()).ravel()
    state = centre[:, :, None] + np.concatenate([sampler.last_errors, -sampler.last_errors], axis=2)
    return predictive(future, state, weights / weights.sum(), labels, rng)
