"""Whole paths from the particles of every time: lines of ancestors, and backward sampling."""

import numpy as np

from ssm._core.buffers import aligned, padded, streams
from ssm._core.matrices import diagonal, square_root, times
from ssm._engines.particle.stages import Stage
from ssm_kernels.compile import Floats
from ssm_kernels.particle.backward import trace_back
from ssm_kernels.particle.types import Extras

_MOVES = 2  # One is enough for stability over time (Dau and Chopin 2023); a second lowers the variance.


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


def trace(history: Extras, size: int, steps: Floats | None, rng: np.random.Generator) -> Floats:
    """Paths of shape (n, m, size). With `steps`, from `whitened`, they are equally weighted posterior draws."""
    n, m, _ = history.states.shape
    paths, chunk = np.empty((n, m, size)), max(1, 2**20 // (size * m))
    moves, steps = (0, np.empty((0, 0, 0))) if steps is None else (_MOVES, steps)
    scratch = streams(rng, 1)[0], aligned(padded(size + 1)), np.zeros((3, size), np.int64)
    past = history.states, history.log_weights, history.parents
    for last in range(n, 0, -chunk):
        trace_back(max(last - chunk, 0), last, moves, *past, steps, *scratch, paths)
    return paths
