"""Forward filtering, backward sampling: a system in the kernels' form, and draws from it."""

import math

import numpy as np

from ssm._core.buffers import aligned, require_memory, streams
from ssm._core.errors import NumericalError
from ssm._core.matrices import Matrices, diagonal, square_root, times
from ssm._engines.kalman import general
from ssm._engines.kalman.forward import Forward, independent_errors
from ssm._engines.kalman.sampling import Paths, completed
from ssm_kernels.bayes.ffbs import HELD, Equations, Record, filter_forwards, sample_many, take_roots
from ssm_kernels.bayes.variates import POOL, Variates
from ssm_kernels.compile import Floats

_CHUNK = 2**22  # Draws times the work of one, between returns to Python, where Ctrl-C is heard.


def new_variates(rng: np.random.Generator) -> Variates:
    return Variates(streams(rng, 1)[0], aligned(2, POOL), np.zeros(2, np.int64))


def equations(system: Matrices, S: Floats, variances: Floats) -> Equations:
    """A system with a diagonal H and no G, whose R Q R' is S diag(variances) S'. `variances` is (1 or n, r)."""
    p, m = system.Z.shape[1:]
    rows = np.empty((max(map(len, (system.Z, system.d, system.T, system.c))), p + m, m + 1))
    rows[:, :p, :m], rows[:, :p, m], rows[:, p:, :m], rows[:, p:, m] = system.Z, system.d, system.T, system.c
    noise = np.empty((max(len(system.H), len(variances)), p + S.shape[2]))
    noise[:, :p], noise[:, p:] = diagonal(system.H), variances
    start, diffuse = np.vstack([system.P1, system.a1]), np.flatnonzero(system.diffuse)
    return Equations(rows.transpose(1, 2, 0).copy(), noise.T.copy(), S.copy(), start, diffuse, np.zeros((m, m)))


def anchor(form: Equations, system: Matrices, y: Floats) -> None:
    """Check that y determines the diffuse states, and centre their flat prior where y puts them.

    That changes no distribution, but keeps the filter's sums of squares small.
    """
    run = Forward(system, y)
    run.identification.require(system)
    if len(form.diffuse):
        form.spread[...] = run.start - system.P1
        form.start[-1, form.diffuse] = general.smooth(system, y).state.mean[0, form.diffuse]
    # To hold an undetermined direction is to hold one of the states that it moves.
    directions = run.undetermined[form.diffuse]
    for _ in range(directions.shape[1]):
        j = np.linalg.norm(directions, axis=1).argmax()
        form.diffuse[j] = HELD
        directions = directions - np.outer(directions @ directions[j], directions[j]) / (directions[j] @ directions[j])


def new_record(form: Equations, n: int) -> Record:
    (m, r), k = form.S.shape[1:], len(form.diffuse)
    require_memory(n * m * (4 * m + k + 1), f"sampling {m} states backwards over {n:,} times")
    shapes = (n + 1, m, k + 1), (2, n, m, m), (2, n, m, m), (2, k + 1, k + 1), (m, m), (4, max(m + 1, r))
    return Record(*map(np.zeros, shapes))


def sample(system: Matrices, y: Floats, draws: int, rng: np.random.Generator) -> Paths:
    """Draws of everything given y, each of shape (draws, n, .)."""
    plain = system.without_G()
    data, d, Z, h = independent_errors(plain, y)
    plain = plain._replace(d=d, Z=Z, H=h[:, :, None] * np.eye(h.shape[1]))
    n, (m, r), root_Q = len(y), plain.R.shape[1:], square_root(plain.Q)
    form = equations(plain, plain.R @ root_Q, np.ones((1, r)))
    anchor(form, plain, data)
    record, variates = new_record(form, n), new_variates(rng)
    if not math.isfinite(filter_forwards(data, form, record)):
        raise NumericalError("the diffuse states are too nearly collinear for 'ffbs'; expected method='smoother'")
    take_roots(record)
    state, shock, step = np.empty((draws, n, m)), np.empty((draws, n, r)), _CHUNK // (n * m * m) + 1
    for first in range(0, draws, step):
        sample_many(form, record, variates, state[first : first + step], shock[first : first + step])
    return completed(system, y, state, times(root_Q, shock), rng)
