"""`Model.sample`: check the request, pick a sampler and run its chains."""

import warnings
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from ssm._api.posterior import Posterior, spaced
from ssm._core.buffers import require_memory
from ssm._core.checks import Seed, choice, count, generator
from ssm._core.errors import InputError, SSMWarning
from ssm._core.observations import Observations
from ssm._core.threads import progress_bar, thread_count
from ssm._inference.bayes.chain import Sampler, Task
from ssm._inference.bayes.gibbs import Gibbs
from ssm._inference.bayes.linear import UnsuitableError
from ssm._inference.bayes.marginal import Importance, Particle, simulated
from ssm._inference.bayes.metropolis import Metropolis
from ssm._inference.bayes.running import run_here, run_on
from ssm._inference.bayes.target import Target
from ssm._inference.bayes.volatility import VolatilitySampler
from ssm._inference.blueprint import Inputs
from ssm_kernels.compile import Floats

if TYPE_CHECKING:
    from ssm._api.model import Model

_EXACT: dict[str, type[Sampler]] = {"gibbs": Gibbs, "metropolis": Metropolis, "volatility": VolatilitySampler}
_SIMULATED = Importance.name, Particle.name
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


def sample(
    model: "Model",
    data: Observations,
    inputs: Inputs,
    priors: Any,
    start: Any,
    fixed: Any,
    seed: Seed,
    request: Request,
) -> Posterior:
    request, rng = _checked(request), generator(seed)
    chains, warmup = request.chains, request.warmup
    if isinstance(start, list | tuple) and len(start) != chains:
        raise InputError(f"start has {len(start)} entries; expected one mapping, or one for each of {chains} chains")
    pilot_seed, path_seed, *seeds = rng.integers(2**63, size=2 + chains).tolist()
    with np.errstate(all="ignore"):
        asked = start if isinstance(start, list | tuple) else [start]
        target = Target(model, data, inputs, priors, fixed, asked[0])
        points = [target.start(values) for values in asked]
        sampler = _sampler(target, _centre(target, points[0]) if any(asked) else points[0], request, pilot_seed)
    draws = request.draws or (5000 if sampler.compiled else 2000)
    require_memory(chains * (warmup + draws) * (4 * len(target.names) + 2), f"draws={draws:,}")
    require_memory(
        min(request.paths, chains * draws) * len(target.y) * sampler.stores_paths, f"paths={request.paths:,}"
    )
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
    posterior = Posterior(tasks, outputs, request.paths, path_seed, interrupted)
    for doubt in posterior._doubts:
        warnings.warn(doubt, SSMWarning, stacklevel=3)
    return posterior


def _checked(request: Request) -> Request:
    if request.method is not None:
        choice("method", request.method, [*_EXACT, *_SIMULATED])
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


def _centre(target: Target, start: Floats) -> Floats:
    """Where to study the model: at its own guess if that will do, since a user's start may be extreme."""
    return target.guesses[0] if np.isfinite(target.log_density(target.guesses[0], target.loglik)) else start


def _sampler(target: Target, theta: Floats, request: Request, seed: int) -> Sampler:
    method, size = request.method, request.particles
    if size is not None and (target.gaussian or method in _EXACT):
        raise InputError(f"particles is {size}; expected it only with a non-Gaussian model, by 'nais' or 'particle'")
    if method is not None:
        try:
            return _EXACT[method](target, theta) if method in _EXACT else simulated(target, theta, method, size, seed)
        except UnsuitableError as reason:
            raise InputError(f"method is {method!r}, but {reason}; expected another method, or None") from None
    best, note = "gibbs" if target.gaussian else target.model._dedicated_sampler, ""
    if best == "gibbs" and len(target.system(theta).a1) > max(_MOST_STATES, len(theta)):
        note = "With so many states and so few parameters, this is faster than 'gibbs'."
    elif best and size is None:
        try:
            return _EXACT[best](target, theta)
        except UnsuitableError as reason:
            note = f"The {best!r} sampler does not apply: {reason}."
    sampler = Metropolis(target, theta) if target.gaussian else simulated(target, theta, None, size, seed)
    sampler.notes += [note] * bool(note)
    return sampler
