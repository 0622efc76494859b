"""Whole paths from the particles of every time: lines of ancestors, and backward sampling."""

import itertools
from typing import NamedTuple, TypeAlias

import numpy as np

from ssm._core.buffers import aligned, padded, streams
from ssm._core.errors import NumericalError
from ssm._core.matrices import diagonal, square_root, times
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.systems import System
from ssm._engines.particle.stages import Stage
from ssm_kernels.compile import Flags, Floats, address
from ssm_kernels.families.interface import OF_STATE
from ssm_kernels.particle.backward import Steps, trace_back
from ssm_kernels.particle.leverage import transition
from ssm_kernels.particle.types import DEGREES, GAIN, LOADINGS, Extras

_MOVES = 2  # One is enough for stability over time (Dau and Chopin 2023); a second lowers the variance.


class Levered(NamedTuple):
    """The steps of one state with leverage."""

    terms: Floats  # Of `transition`.
    known: Flags  # False for a step from a gap under Student-t errors, whose density has no closed form.


Density: TypeAlias = Floats | NonlinearSystem | Levered


def whitened(stages: list[Stage]) -> Floats | None:
    """For `trace_back`. None if some step's noise is singular, so that it has no density."""
    parts = []
    for number, stage in enumerate(stages):
        n, m = len(stage.evidence.observed), stage.T.shape[1]
        root = square_root(stage.S @ stage.S.mT)
        if number == 0 and len(root) == n:
            root[0] = np.eye(m)  # Nothing leads into the first time.
        if stage.custom or not diagonal(root).all():
            return None
        inverse = np.linalg.inv(root)
        blocks = inverse, -inverse @ stage.T, -times(inverse, stage.c)[:, :, None]
        length = n if len(stages) > 1 else max(map(len, blocks))
        parts.append(np.concatenate([np.broadcast_to(x, (length, *x.shape[1:])) for x in blocks], axis=2))
    return np.ascontiguousarray(np.concatenate(parts))


def density_of(system: System, stages: list[Stage]) -> Density | None:
    """For `trace`. None if the transition has no density."""
    if isinstance(system, NonlinearSystem):
        return None if system.transition_log_density is None else system
    density = whitened(stages)
    return _levered(stages) if system.rho and density is not None else density


def _levered(stages: list[Stage]) -> Levered:
    parts = []
    for stage in stages:
        terms = np.zeros((stage.length, LOADINGS + 5))
        terms[:, GAIN] = 1.0
        if len(stage.leverage):
            terms[:, :-3] = stage.leverage
        terms[:, -3], terms[:, -2], terms[:, -1] = stage.c[:, 0], stage.T[:, 0, 0], stage.S[:, 0, 0]
        parts.append(terms)
    terms = np.concatenate(parts)
    return Levered(terms, terms[:, DEGREES] == 0)


def trace(history: Extras, size: int, density: Density | None, rng: np.random.Generator) -> Floats:
    """Paths of shape (n, m, size). With a `density`, from `density_of`, they are equally weighted posterior draws."""
    n, m, _ = history.states.shape
    paths, chunk, moves = np.empty((n, m, size)), max(1, 2**20 // (size * m)), 0 if density is None else _MOVES
    steps = Steps(np.empty((0, 0, 0)), 0, np.empty((0, 0)), np.empty((0, 0)), streams(rng, 1)[0])
    movable = np.full(n, True)  # Whether the particle of each time may be replaced, or must be its child's parent.
    if isinstance(density, NonlinearSystem):
        function, terms = density.compiled("transition_log_density").address, density.terms(np.empty((n, 0)))
        steps = steps._replace(density=function, terms=terms, given=aligned(2 * m, padded(size)))
    elif isinstance(density, Levered):
        steps = steps._replace(
            density=address(transition, OF_STATE), terms=density.terms, given=aligned(2, padded(size))
        )
        movable[:-1] = density.known[1:]
    elif density is not None:
        steps = steps._replace(whitened=density)
    scratch = aligned(padded(size + 1)), aligned(2, padded(size)), np.zeros((3, size), np.int64)
    past = history.states, history.log_weights, history.parents
    edges = sorted({0, *range(n, 0, -chunk), *(np.flatnonzero(np.diff(movable)) + 1).tolist()}, reverse=True)
    for last, first in itertools.pairwise(edges):
        if (t := trace_back(first, last, moves if movable[first] else 0, *past, steps, *scratch, paths)) >= 0:
            raise NumericalError(
                f"the transition's log density at time {t} is NaN, or is -inf for a step that was taken; expected "
                "transition_log_density to be that of transition, and to give -inf for a step that cannot occur"
            )
    return paths


def last_weights(history: Extras, size: int) -> Floats:
    weights = np.exp(history.log_weights[-1, :size] - history.log_weights[-1, :size].max())
    return weights / weights.sum()


def effective_lines(history: Extras, size: int) -> float:
    """How many particles of the first time the last ones in effect descend from."""
    ancestors = np.arange(size)
    for parents in history.parents[:0:-1]:
        ancestors = parents[ancestors]
    return 1 / float((np.bincount(ancestors, last_weights(history, size)) ** 2).sum())
