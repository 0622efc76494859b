"""Check the request, pick a sampler and run its chains."""

from typing import Any, NamedTuple

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.checks import choice, count, generator
from ssm._core.errors import InputError, warn
from ssm._core.threads import progress_bar, thread_count
from ssm._core.types import Seed
from ssm._inference.bayes import sequential
from ssm._inference.bayes.chain import Sampler, Task, UnsuitableError
from ssm._inference.bayes.draws import Draws, spaced
from ssm._inference.bayes.gibbs import Gibbs
from ssm._inference.bayes.grid import OnGrid
from ssm._inference.bayes.marginal import Importance, Particle, simulated
from ssm._inference.bayes.metropolis import Metropolis
from ssm._inference.bayes.nonlinear import NonlinearParticle
from ssm._inference.bayes.particle_gibbs import ParticleGibbs
from ssm._inference.bayes.running import run_here, run_on
from ssm._inference.bayes.smc2 import Sequential
from ssm._inference.bayes.target import Target
from ssm._inference.bayes.volatility import VolatilitySampler
from ssm._inference.likelihood.maximise import Search
from ssm._inference.likelihood.method import Case
from ssm._inference.likelihood.zeros import ZeroReturns
from ssm_kernels.compile import Floats

Samplers = tuple[type[Sampler], ...]

_EXACT: Samplers = (Gibbs, Metropolis, OnGrid)
_SIMULATED = Importance.name, Particle.name
_NONLINEAR = {each.name: each for each in (NonlinearParticle, ParticleGibbs, Sequential)}
_MOST_STATES = 8  # Backward sampling costs m^3 a step, and the sparse Kalman likelihood m^2.


class Request(NamedTuple):
    """The arguments of `Model.sample` that say how to run."""

    draws: int | None
    chains: int
    warmup: int
    paths: int
    method: str | None
    particles: int | None
    threads: int | None
    executor: Any
    progress: bool | None


def sample(case: Case, own: Samplers, priors: Any, start: Any, fixed: Any, seed: Seed, request: Request) -> Draws:
    """`own` has the samplers that the model brings."""
    request, rng = _checked(request), generator(seed)
    chains, warmup = request.chains, request.warmup
    if isinstance(start, list | tuple) and len(start) != chains:
        raise InputError(f"start has {len(start)} entries; expected one mapping, or one for each of {chains} chains")
    pilot_seed, path_seed, *seeds = rng.integers(2**63, size=2 + chains).tolist()
    with np.errstate(all="ignore"):
        asked = start if isinstance(start, list | tuple) else [start]
        target = Target(case.model, case.data, case.inputs, priors, fixed, asked[0])
        target.on_grid = request.method == OnGrid.name
        _check_zeros(target, own_priors=bool(priors))
        points = [target.start(values) for values in asked]
        centre = _centre(target, points[0]) if any(asked) else points[0]
        sampler = _sampler(target, centre, own, request, pilot_seed)
    if isinstance(sampler, Sequential):
        running = sequential.Running(request.threads, request.executor, request.progress)
        draws, chosen = request.draws or sequential.DRAWS, request.particles is not None
        return sequential.sample(sampler, draws, seeds, request.paths, path_seed, chosen, running)
    draws = request.draws or (5000 if sampler.compiled or sampler.slow else 2000)
    require_memory(chains * (warmup + draws) * (4 * len(target.names) + 2), f"draws={draws:,}")
    if sampler.stores_paths:
        states = len(target.built(sampler.centre).state_names)
        require_memory(min(request.paths, chains * draws) * len(target.y) * states, f"paths={request.paths:,}")
    starts = [point if values else None for point, values in zip(points, asked, strict=True)] * (chains // len(asked))
    keep = spaced(request.paths, chains, draws)
    tasks = [Task(sampler, seeds[i], starts[i], warmup, draws, keep[i]) for i in range(chains)]
    with progress_bar(request.progress, chains * (warmup + draws), sampler.name, "draw") as report:
        if request.executor is None:
            threads = thread_count(request.threads) if request.threads or sampler.threaded else 1
            outputs, interrupted = run_here(tasks, threads, report)
        else:
            finished, interrupted = run_on(request.executor, tasks, report)
            tasks, outputs = [tasks[i] for i in sorted(finished)], [finished[i] for i in sorted(finished)]
    return Draws(tasks, outputs, request.paths, path_seed, interrupted)


def _checked(request: Request) -> Request:
    if request.executor is not None and not hasattr(request.executor, "submit"):
        raise InputError(f"executor is {request.executor!r}; expected an object with submit(), such as a process pool")
    thread_count(request.threads)
    return request._replace(
        draws=None if request.draws is None else count("draws", request.draws),
        chains=count("chains", request.chains),
        warmup=count("warmup", request.warmup, least=0),
        paths=count("paths", request.paths),
        particles=None if request.particles is None else count("particles", request.particles, least=2),
    )


def _check_zeros(target: Target, own_priors: bool) -> None:
    """Chains run away where a search for the maximum does, unless the user's priors hold them."""
    start = target.params(target.guesses[0])
    doubt = ZeroReturns(target.blueprint.build(start).family, target.data).doubt()
    if doubt and not own_priors:
        target.method.maximise(Search(target.blueprint, [start], 1, start, target.fixed))
    warn(doubt)


def _centre(target: Target, start: Floats) -> Floats:
    """Where to study the model: at its own guess if that will do, since a user's start may be extreme."""
    return target.guesses[0] if np.isfinite(target.log_density(target.guesses[0], target.loglik)) else start


def _nonlinear_sampler(target: Target, theta: Floats, request: Request, seed: int) -> Sampler:
    method = choice("method (for a Nonlinear system)", request.method or NonlinearParticle.name, list(_NONLINEAR))
    try:
        return _NONLINEAR[method](target, theta, request.particles, seed)
    except UnsuitableError as reason:
        raise InputError(f"method is {method!r}, but {reason}; expected one, or another method") from None


def _sampler(target: Target, theta: Floats, own: Samplers, request: Request, seed: int) -> Sampler:
    if target.nonlinear:
        return _nonlinear_sampler(target, theta, request, seed)
    if target.switching:
        choice("method (for a switching model)", request.method or Metropolis.name, [Metropolis.name])
        if request.particles is not None:
            raise InputError(f"particles is {request.particles}; expected none for a switching model")
        return Metropolis(target, theta)
    if request.method in (ParticleGibbs.name, Sequential.name):
        raise InputError(f"method is {request.method!r}, which is for a Nonlinear system; expected another, or None")
    method, size, exact = request.method, request.particles, {each.name: each for each in (*_EXACT, *own)}
    if method == VolatilitySampler.name and method not in exact:
        raise InputError(f"method is {method!r}, but the model is not ssm.StochasticVolatility; expected another")
    if method is not None:
        choice("method", method, [*exact, *_SIMULATED])
    if size is not None and (target.gaussian or method in exact):
        raise InputError(f"particles is {size}; expected it only with a non-Gaussian model, by 'nais' or 'particle'")
    if method is not None:
        try:
            return exact[method](target, theta) if method in exact else simulated(target, theta, method, size, seed)
        except UnsuitableError as reason:
            raise InputError(f"method is {method!r}, but {reason}; expected another method, or None") from None
    preferred, notes = list(own) if size is None else [], []
    if target.gaussian and len(target.system(theta).state_names) > max(_MOST_STATES, len(theta)):
        notes.append("With so many states and so few parameters, this is faster than 'gibbs'.")
    elif target.gaussian:
        preferred.append(Gibbs)
    for kind in preferred:
        try:
            return kind(target, theta)
        except UnsuitableError as reason:
            notes.append(f"The {kind.name!r} sampler does not apply: {reason}.")
    if target.gaussian:
        sampler = Metropolis(target, theta)
    elif target.method.name == OnGrid.name and size is None:  # It is the model's default, as with leverage.
        sampler = OnGrid(target, theta)
    else:
        sampler = simulated(target, theta, None, size, seed)
    sampler.notes += notes
    return sampler
