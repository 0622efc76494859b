"""`posterior_mode` and `importance_sample`."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from ssm._checks import Seed, choice, count, generator
from ssm._errors import InputError, SSMWarning
from ssm._estimate import Estimate
from ssm._gaussian import engine as kalman
from ssm._gaussian.matrices import tidy
from ssm._gaussian.outcome import Moments
from ssm._importance.approximation import Approximation, Problem
from ssm._importance.sampler import Sampler, Sums
from ssm._importance.weights import Estimated, estimate
from ssm._observations import Observations
from ssm._results import Result
from ssm._runs import progress_bar, thread_count
from ssm._system import StateSpace, checked_system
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
    signal: Estimate
    state: Estimate


def posterior_mode(system: StateSpace, y: ArrayLike) -> ModeResult:
    """The most probable signal and states of a non-Gaussian system given y, by Newton steps."""
    data = checked_system(system)._data(y)
    problem = Problem(system, data.values)
    found, converged = problem.mode()
    if not converged:
        warnings.warn("the search for the posterior mode did not converge", SSMWarning, stacklevel=2)
    state = found.state()
    return ModeResult(*_paths(system, data, state), found.offset() + problem.log_density(found.mean), converged)


def importance_sample(
    system: StateSpace,
    y: ArrayLike,
    draws: int = 1000,
    method: str = "nais",
    seed: Seed = None,
    threads: int | None = None,
    *,
    nodes: int = NODES,
    control_variates: bool = True,
    progress: bool | None = None,
) -> ImportanceResult:
    """The likelihood, and the signal and states given y, of a non-Gaussian system.

    draws : rounded up to an even number, as they come in antithetic pairs.
    method : the importance density: "nais", or "spdk" for the approximation at the mode.
    seed : fixes the result, whatever `threads` is. With one seed the likelihood is smooth in the system.
    nodes : the Gauss-Hermite nodes of NAIS.
    control_variates : whether to sharpen the likelihood with the log weight's exactly known moments.
    progress : whether to show a bar. By default a long run on a terminal or in a notebook does.
    """
    data, draws, rng = checked_system(system)._data(y), count("draws", draws), generator(seed)
    method, threads = choice("method", method, METHODS), thread_count(threads)
    if count("nodes", nodes, least=3) > 200:
        raise InputError(f"nodes is {nodes}; expected at most 200")
    problem = Problem(system, data.values)
    found = importance_density(problem, method, int(nodes), 1e-3)
    sampler, draws = Sampler(problem, found, (draws + 1) // 2, states=True), draws + draws % 2
    with progress_bar(progress, draws, "importance sampling", "draw") as advance:
        sums = sampler.run(rng, threads, advance)
    result = estimate(problem, found, sampler.log_weights, control_variates)
    if doubt := collapse(result, draws):
        warnings.warn(doubt, SSMWarning, stacklevel=2)
    return ImportanceResult(*result, draws, *_paths(system, data, _moments(found, sums)))


def simulated_likelihood(system: StateSpace, y: Floats, method: str, draws: int, seed: int) -> Estimated:
    """The likelihood alone, for a fit."""
    problem = Problem(system, y)
    found = importance_density(problem, method, NODES, 1e-7)
    sampler = Sampler(problem, found, (draws + 1) // 2, states=False)
    sampler.run(np.random.default_rng(seed), thread_count(None), lambda done: None)
    return estimate(problem, found, sampler.log_weights, control_variates=True)


def importance_density(problem: Problem, method: str, nodes: int, tolerance: float) -> Approximation:
    """The simulated likelihood is smooth in the system to a small fraction of `tolerance`."""
    return problem.nais(nodes, tolerance) if method == "nais" else problem.mode(tolerance)[0]


def collapse(result: Estimated, draws: int) -> str:
    """A warning, if a few draws carry nearly all the weight."""
    if result.ess >= min(0.05 * draws, 50):
        return ""
    return (
        f"the importance weights have collapsed: the effective sample size is {result.ess:.1f} of {draws:,} "
        "draws, so the estimates and their standard error cannot be trusted. "
        'Use more draws, method="nais" or a particle filter'
    )


def _moments(found: Approximation, sums: Sums) -> Moments:
    centre, shift = found.state().mean, sums.first / sums.mass
    return Moments(centre + shift, tidy(sums.second / sums.mass - shift[:, :, None] * shift[:, None, :]))


def _paths(system: StateSpace, data: Observations, state: Moments) -> tuple[Estimate, Estimate]:
    signal = kalman.signal_of(system._matrices, state)
    return Estimate(*signal, data.index, data.names), system._states(state, data.index)
