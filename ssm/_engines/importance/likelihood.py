"""The simulated likelihood, from whole paths or from windows of time, and whether to trust it."""

import math

import numpy as np

from ssm._core.errors import both
from ssm._core.threads import thread_count
from ssm._engines.importance import windows
from ssm._engines.importance.approximation import Approximation, Problem
from ssm._engines.importance.coverage import missed, poor_coverage
from ssm._engines.importance.expansion import expansion, with_covariances
from ssm._engines.importance.sampler import Sampler
from ssm._engines.importance.weights import Estimated, collapse, effective_size, estimate, upper_variance
from ssm_kernels.compile import Floats, Ints

BLOCK_SPREAD = 0.4  # The variance of the log weight of a block of time.
_PILOT = 400  # Draws that measure it.


def block_weights(problem: Problem, found: Approximation, draws: int, seed: int, edges: Ints | None = None) -> Floats:
    """The log weights alone, shape (blocks, 2, pairs)."""
    sampler = Sampler(problem, found, (draws + 1) // 2, None, edges)
    sampler.run(np.random.default_rng(seed), thread_count(None), lambda done: None)
    return sampler.parts


def log_weight_spread(problem: Problem, found: Approximation) -> float:
    """The variance of the log weights of whole paths, from a pilot with random numbers of its own."""
    pilot = block_weights(problem, found, _PILOT, 0)[0]
    return estimate(0.0, expansion(problem, found), pilot, control_variates=False).spread


def blocks_of_time(problem: Problem, found: Approximation, widest: float) -> Ints | None:
    """The edges of blocks for `windows`; None if the log weights of whole paths have a variance within `widest`."""
    spread = log_weight_spread(problem, found)
    if not widest < spread < math.inf:
        return None
    edges = windows.cut(expansion(problem, found), min(math.ceil(spread / BLOCK_SPREAD), len(found.y)))
    return edges if len(edges) > 3 else None


def simulated_loglik(problem: Problem, found: Approximation, parts: Floats) -> float:
    """From the log weights of one or more blocks."""
    offset = found.offset() + problem.constant
    if len(parts) > 1:
        return offset + windows.log_mean_weight(parts)[0]
    return estimate(offset, expansion(problem, found), parts[0], control_variates=True).loglik


def judged(
    problem: Problem, found: Approximation, parts: Floats, method: str, control_variates: bool = True
) -> tuple[Estimated, str]:
    """The same with its error, and any doubt about it. With several blocks, the worst window's weights are judged."""
    offset = found.offset() + problem.constant
    if len(parts) > 1:
        logs = min(windows.truncated(windows.with_neighbours(parts)), key=_effective_size)
        log_mean, error = windows.log_mean_weight(parts)
        result = Estimated(offset + log_mean, error, _effective_size(logs), upper_variance(logs))
    else:
        logs, known = parts[0], with_covariances(problem, found, expansion(problem, found))
        result = estimate(offset, known, logs, control_variates)
    loss = missed(problem, found)
    doubt = both(collapse(logs, result.ess, result.spread, method), poor_coverage(loss.never, result.loglik_se))
    return result._replace(loglik_se=loss.added_to(result.loglik_se)), doubt


def _effective_size(log_weights: Floats) -> float:
    return effective_size(np.exp(log_weights - log_weights.max()))
