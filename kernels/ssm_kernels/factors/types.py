"""The arguments of the factor kernels, for p series at n times, r factors and errors of order q.

A *window* is the errors of one series at a time and some lags: a row of its series, time and length. An error's density
is that of its first window, of q values, times that of each later value given its q lags. A later window is *plain* if
all of its values were observed one by one.
"""

from typing import NamedTuple

from ssm_kernels.compile import Flags, Floats, Ints
from ssm_kernels.factors.autoregressions import Autoregressions
from ssm_kernels.factors.sparse import Pattern


class Places(NamedTuple):
    """Where the factors and the errors stand among the unknowns."""

    factors: Ints  # (n,): the first of the r factors at each time
    errors: Ints  # (p, n): -1 for one that is no unknown
    weights: Floats  # (p, most lags)
    lags: Ints  # (p,): how many weights each series has


class Gaps(NamedTuple):
    """All that follows from where the values are missing."""

    places: Places
    pattern: Pattern
    later: Floats  # (p, n): 1 where a later window ends, and otherwise 0
    plain: Floats  # (p, n): the same for plain ones
    runs: Ints  # Rows of a series, and the first time and the stop of a run of its plain windows.
    first: Ints  # The first windows,
    others: Ints  # and the later ones that are not plain.


class Model(NamedTuple):
    loadings: Floats  # (p, r)
    dynamics: Autoregressions  # Of the factors.
    noise: Autoregressions  # Of the errors.
    known: Floats  # (p, n): what the errors would be if every unknown were zero


class Terms(NamedTuple):
    """Scratch for the terms of a window. Each is weight x unknown, in the error at a lag."""

    keys: Ints  # (most, 3): the unknown, the lag, and which factor it is or -1
    weights: Floats  # (most, 2): in the error, and in g


class Solution(NamedTuple):
    """The posterior of the unknowns, and scratch space. s = r (max(order, q) + 1)."""

    factor: Floats  # (entries,): the precision matrix, and then its L D L' factor
    cov: Floats  # (entries,)
    mean: Floats  # (unknowns,)
    path: Floats  # (r, n): the means of the factors,
    errors: Floats  # (p, n): and of the errors. Those in no window mean nothing.
    # Sums over each series' later windows and its first of E(z z'), for z = (e_t, g_t, e_{t-1}, g_{t-1}, ...).
    # g is what the loadings multiply: were they larger by d, the errors would be e - d' g.
    later: Floats  # (p, (q + 1) (r + 1), (q + 1) (r + 1))
    first: Floats  # (p, q (r + 1), q (r + 1))
    terms: Terms
    by_time: Floats  # (2, n + 1, s, s)
    rows: Floats  # (2, n + s + q + 1)
    squares: Floats  # (2, s + 1, s + 1)


class Slopes(NamedTuple):
    """Of the log-likelihood, in the arrays of a `Model`."""

    loadings: Floats
    A: Floats
    Q: Floats
    ar: Floats
    variance: Floats


class Free(NamedTuple):
    """Which of their entries an EM step may move."""

    loadings: Flags
    A: Flags
    Q: Flags
    ar: Flags
    variance: Flags
