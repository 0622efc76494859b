"""The arrays of a particle filter. N particles of m states lie in blocks of B; the last may be short.

A stage is a run of n times. Its arrays are indexed from its own first time.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from ssm_kernels.compile import Floats, Ints, Streams
from ssm_kernels.gaussian.rows import Sparse

BLOCK = 1024  # B, unless there is only one block. So many go through a whole step together, in the first-level cache.
SPARE = 16  # Resampling writes up to so many entries past the end of a block.


class Dynamics(NamedTuple):
    """alpha_t = c_t + T_t alpha_{t-1} + S_t N(0, I): the transition into t. signal_t = d_t + Z_t alpha_t."""

    c: Floats
    T: Sparse
    S: Sparse
    d: Floats
    Z: Sparse
    # (3, n or 0, p): the centre, slope and curvature of a quadratic in the signal, taken off each log weight.
    tilt: Floats
    # If not 0, the address of a function that replaces c, T and S; the density then reads the state itself.
    custom: int
    # If not 0, the address of `leverage.shock`, which gives the shock its distribution given the return before it.
    leverage: int
    leverage_terms: Floats  # (n or 0, any)


# Columns of `leverage_terms`: see `leverage`. TANGENT has two.
STATES, PULL, MOST, DEGREES, SHARE, GAIN, AIM, TANGENT, _, LOADINGS = range(10)


class Swarm(NamedTuple):
    """The particles. They alternate between two buffers, as other threads still read the time before."""

    size: int  # N
    state: Floats  # (2, m, blocks * B)
    cumulative: Floats  # (2, blocks, B): running sums of the weights within each block, in its own scale
    log_weight: Floats  # (blocks or 0, B): kept only if some steps may not resample
    streams: Streams  # (blocks + 1, 4, 8); the last is for work on the whole swarm
    summary: Floats  # (blocks, 3 + m + m * m, padded): TOP, SUM, SQUARES, then the mean and the scatter
    # Particle i of block b covers the stretch of [0, N) that ends at edge[b] + stretch[b] * cumulative[b, i].
    edge: Floats  # (blocks + 1,)
    stretch: Floats  # (blocks,)
    latest: Floats  # The LEVEL and ESS of the last time.
    # See `ancestry`.
    wear: Floats  # The WEAR since the caller last reset it, the LIMIT at which to return, and the clans' AGE.
    borders: Ints  # (3, CLANS - 1): of the newer clans, of the older, and of those that are never cut
    ends: Floats  # (3, CLANS - 1), scratch
    gains: Floats  # (4, CLANS - 1); the last row is scratch
    # Of the log-likelihood: from the EARLIER clans; and at the end of the latest stage the whole, LAGGED and UNCUT,
    # with how UNEVEN the uncut clans have become.
    variance: Floats


TOP, SUM, SQUARES, MOMENTS = range(4)
LEVEL, ESS = range(2)
WEAR, LIMIT, AGE = range(3)
EARLIER, LAGGED, UNCUT, UNEVEN = range(4)
CLANS = 16
HANDFUL = 10.0  # An ESS below this may be a collapse.
WORN = -1  # A status: the time is done, and the wear has passed its limit.


class Course(NamedTuple):
    """What is decided and learnt at each time of a stage."""

    origin: int  # How many times the swarm had been through before.
    threshold: float  # Resample when the effective sample size is below this.
    offset: Floats  # (n,): the uniform of systematic resampling
    hidden: Floats  # (1 or n, m): each state's standard deviation about a particle, if particles are only means
    level: Floats  # (n,): the log of the mean weight, which is the increment of the log-likelihood
    ess: Floats  # (n,)
    breadth: Floats  # (n,): the ESS of the weights' square roots; inf unless the ESS itself is a HANDFUL
    kinship: Floats  # (n,): the clans' squared shares, summed, less 1 / ESS; zero where the swarm is not resampled
    mean: Floats  # (n, m)
    cov: Floats  # (n, m, m)


SYSTEMATIC, STRATIFIED, MULTINOMIAL, RESIDUAL = range(4)


class Extras(NamedTuple):
    """Options that the plain filter is compiled without. An array of length 0 is not used."""

    scheme: int
    points: Floats  # (N + 1, padded): scratch for a scheme other than SYSTEMATIC
    scores: Floats  # (blocks * B,): normal scores, which spread the particles by `hidden` for the histograms
    counts: Floats  # (n, m, BINS): histograms of the particles, in standard deviations from their mean
    states: Floats  # (n, m, blocks * B): every particle,
    log_weights: Floats  # (n, blocks * B): its weight,
    parents: NDArray[np.int32]  # (n, blocks * B): and its parent


class Workspace(NamedTuple):
    """One thread's scratch."""

    given: Floats  # (m + r, B): the parents, then the normals. At least `SPARE` entries follow the first row.
    moved: Floats  # (m, B)
    rows: Floats  # (3, B)
    law: Floats  # (3, B), with leverage: the shock's mean and sd, and the log of a factor of the weight
    parents: Streams  # (B + SPARE,): their places, unless a lone state is resampled and no history is kept


NORMAL, CONCAVE, ANY_SHAPE = range(3)  # What is known of a log density, as a function of the signal.
CENTRE, SLOPE, CURVATURE = range(3)
LOG_DET, DEFENCE = range(2)
NODES = 32


class Guide(NamedTuple):
    """The proposal of a guided filter, for one time: see `guide`. All but `moments` is one thread's own."""

    shape: int
    moments: Floats  # (1 + m, m): the swarm's latest mean and variance
    predicted: Floats  # (1 + m, m): those of the next state
    grid: Floats  # (2, NODES): signals, and their log posteriors
    sites: Floats  # (p, 3): each series' CENTRE, SLOPE and CURVATURE
    loadings: Floats  # (p, m): x = offsets + loadings parent
    offsets: Floats  # (p,)
    factor: Floats  # (r, r + p): [U A]
    shift: Floats  # (r,): w
    scalars: Floats  # The LOG_DET of U, and the DEFENCE.
    spare: Floats  # (m + r + p,)
    rows: Floats  # (2 + p, B), zero at first
    excess: Floats  # (B,)


# Rows of the (3 + spans, 16) array of counters that threads share; a row is two cache lines.
FINISHED, READY, FAILURE, TICKETS = range(4)
Counters = Ints
