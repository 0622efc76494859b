"""The arrays of a particle filter. N particles of m states lie in blocks of B; the last may be short."""

from typing import NamedTuple

from ssm_kernels.compile import Floats, Ints, Streams
from ssm_kernels.gaussian.rows import Sparse


class Dynamics(NamedTuple):
    """alpha_{t+1} = c_t + T_t alpha_t + S_t N(0, I), and signal_t = d_t + Z_t alpha_t."""

    c: Floats
    T: Sparse
    S: Sparse
    d: Floats
    Z: Sparse


class Swarm(NamedTuple):
    """The particles. Time t is written at t % 2, while other threads still read time t - 1."""

    size: int  # N
    state: Floats  # (2, m, blocks * B)
    cumulative: Floats  # (2, blocks, B): running sums of the weights within each block, in its own scale
    log_weight: Floats  # (blocks or 0, B): kept only if some steps may not resample
    streams: Streams  # (blocks, 4, 8)
    summary: Floats  # (blocks, 3 + m + m * m, padded): TOP, SUM, SQUARES, then the mean and the scatter
    # Particle i of block b covers the stretch of [0, N) that ends at edge[b] + stretch[b] * cumulative[b, i].
    edge: Floats  # (blocks + 1,)
    stretch: Floats  # (blocks,)


TOP, SUM, SQUARES, MOMENTS = range(4)


class Course(NamedTuple):
    """What is decided and learnt at each time."""

    threshold: float  # Resample when the effective sample size is below this.
    offset: Floats  # (n,): the uniform of systematic resampling
    level: Floats  # (n,): the log of the mean weight, which is the increment of the log-likelihood
    ess: Floats  # (n,)
    mean: Floats  # (n, m)
    cov: Floats  # (n, m, m)


class Workspace(NamedTuple):
    """One thread's scratch."""

    parents: Floats  # (m, B)
    normals: Floats  # (r, B)
    rows: Floats  # (3, B)
    slots: Streams  # (2, B + 8), unsigned


# Rows of the (4, 16) array of counters that threads share; a row is two cache lines.
CLAIMED, FINISHED, READY, FAILURE = range(4)
Counters = Ints
