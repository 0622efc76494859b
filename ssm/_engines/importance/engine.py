"""`posterior_mode` and `importance_sample`."""

import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.statespace import StateSpace, checked_system
from ssm._core.buffers import require_memory
from ssm._core.checks import Seed, choice, count, generator
from ssm._core.errors import InputError, SSMWarning
from ssm._core.estimate import Estimate
from ssm._core.observations import Observations
from ssm._core.results import Forecast, Result
from ssm._core.threads import progress_bar, thread_count
from ssm._engines.importance.approximation import Approximation, Problem
from ssm._engines.importance.coverage import poor_coverage
from ssm._engines.importance.sampler import Sampler, Wanted
from ssm._engines.importance.weights import Estimated, collapse, estimate, tail_index
from ssm._engines.kalman.engine import signal_of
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


def posterior_mode(system: StateSpace, y: ArrayLike) -> ModeResult:
    """The most probable signal and states of a non-Gaussian system given y, by Newton steps."""
    data = checked_system(system)._data(y)
    problem = Problem(system, data.values)
    found, converged = problem.mode()
    if doubt := problem.degeneracy(found) or "the search for the posterior mode did not converge" * (not converged):
        warnings.warn(doubt, SSMWarning, stacklevel=2)
    found = problem.laplace(found) if converged else found
    state = found.state()
    signal = Estimate(*signal_of(found.system, state), data.index, data.names)
    return ModeResult(
        signal, system._states(state, data.index), found.offset() + problem.log_density(found.mean), converged
    )


def importance_sample(
    system: StateSpace,
    y: ArrayLike,
    draws: int = 1000,
    method: str = "nais",
    seed: Seed = None,
    threads: int | None = None,
    *,
    quantiles: bool = False,
    function: Callable[[Floats, Floats], Any] | None = None,
    steps: int = 0,
    index: Any = None,
    nodes: int = NODES,
    control_variates: bool = True,
    progress: bool | None = None,
) -> ImportanceResult:
    """The likelihood, and the signal and states given y, of a non-Gaussian system.

    draws : rounded up to an even number, as they come in antithetic pairs. They are not kept.
    method : the importance density: "nais", or "spdk" for the approximation at the mode.
    seed : fixes the result, whatever `threads` is. With one seed the likelihood is smooth in the system.
    quantiles : whether intervals and quantiles come from the draws, rather than from means and variances.
    function : also estimate `function(signal, state)`. It gets a block of draws, shapes (draws, n, p) and
        (draws, n, m), and returns an array with the draws first: one number a draw, or one a time, or more.
    steps, index : also forecast this many steps, with these labels if y's index cannot be continued.
    nodes : the Gauss-Hermite nodes of NAIS.
    control_variates : whether to sharpen the likelihood with the log weight's exactly known moments.
    progress : whether to show a bar. By default a long run on a terminal or in a notebook does.
    """
    steps, pairs, rng = count("steps", steps, least=0), (count("draws", draws) + 1) // 2, generator(seed)
    data, method, threads = (
        checked_system(system)._data(y, steps),
        choice("method", method, METHODS),
        thread_count(threads),
    )
    if count("nodes", nodes, least=3) > 200:
        raise InputError(f"nodes is {nodes}; expected at most 200")
    if function is not None and not callable(function):
        raise InputError(f"function is a {type(function).__name__}; expected a function of (signal, state)")
    n = len(data.values)
    require_memory(100 * steps, f"steps={steps:,}")
    future = data.future_index(steps, index) if steps else None
    problem = Problem(system, data.extended(steps) if steps else data.values)
    found = importance_density(problem, method, int(nodes), 5e-3)
    sampler = Sampler(problem, found, pairs, Wanted(bool(quantiles), function, steps))
    with progress_bar(progress, 2 * pairs, "importance sampling", "draw") as advance:
        sums = sampler.run(rng, threads, advance)
    result = estimate(problem, found, sampler.log_weights, control_variates)
    doubt = problem.degeneracy() or collapse(result, 2 * pairs, method, sampler.log_weights)
    if doubt := doubt or poor_coverage(problem, found, result.loglik_se):
        warnings.warn(doubt, SSMWarning, stacklevel=2)

    paths = {name: each.result(sums.mass) for name, each in sums.tallies.items()}
    paths.setdefault("signal", (signal_of(problem.system, paths["state"][0]), None))

    def past(name: str, names: Any) -> Estimate:
        (mean, cov), spread = paths[name]
        spread = spread and type(spread)(*(array[:n] for array in spread))
        return Estimate(mean[:n], cov[:n], data.index if len(mean) == n + steps else None, names, spread)

    return ImportanceResult(
        *result,
        2 * pairs,
        sampler.log_weights.ravel() + (found.offset() + problem.constant),
        past("signal", data.names),
        past("state", system.state_names),
        past("function", None) if function else None,
        _forecast(problem, sampler, sums.tallies["state"].target.centre, dataclasses.replace(data, index=future), rng)
        if steps
        else None,
    )


def simulated_likelihood(system: StateSpace, y: Floats, method: str, draws: int, seed: int) -> Estimated:
    """The likelihood alone, for a fit."""
    problem = Problem(system, y)
    found = importance_density(problem, method, NODES, 1e-7)
    sampler = Sampler(problem, found, (draws + 1) // 2, None)
    sampler.run(np.random.default_rng(seed), thread_count(None), lambda done: None)
    return estimate(problem, found, sampler.log_weights, control_variates=True)


def importance_density(problem: Problem, method: str, nodes: int, tolerance: float) -> Approximation:
    """The simulated likelihood is smooth in the system to a small fraction of `tolerance`."""
    return problem.nais(nodes, tolerance) if method == "nais" else problem.mode(tolerance)[0]


def _forecast(
    problem: Problem, sampler: Sampler, centre: Floats, labels: Observations, rng: np.random.Generator
) -> Forecast:
    n, steps = len(centre), len(sampler.last_errors)
    future = StateSpace._trusted(problem.system.window(n - steps, n), problem.family._between(n - steps, n))
    weights = np.exp(sampler.log_weights - sampler.log_weights.max()).ravel()
    state = centre[-steps:, :, None] + np.concatenate([sampler.last_errors, -sampler.last_errors], axis=2)
    return predictive(future, state, weights / weights.sum(), labels, rng)
