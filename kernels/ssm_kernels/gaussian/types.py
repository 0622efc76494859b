"""The bundles of arrays that the general Kalman kernels share.

There are n times, p series, m states and k diffuse states. M is m and W is k + 1, padded to vectors.
"""

from typing import NamedTuple

from ssm_kernels.compile import Flags, Floats, Ints
from ssm_kernels.gaussian.rows import Sparse


class Form(NamedTuple):
    """A system whose observation errors are independent. Each first axis is 1 if constant, else n.

    y_ti = d_ti + z_ti alpha_t + eps_ti, Var(eps_ti) = h_ti;  alpha_{t+1} = c_t + T_t alpha_t + R_t eta_t.
    """

    d: Floats  # (., p)
    Z: Sparse
    h: Floats  # (., p)
    c: Floats  # (., m)
    T: Sparse
    RQR: Sparse
    peak: Floats  # The largest size over time of each entry of Z.
    exact: bool  # Whether some h is zero, so that variances can cancel to nothing.
    singular: bool  # Whether, besides, the noise has so low a rank that earlier values may determine a value.
    floor: float  # For z P z': 0, or -inf if some h is negative, as in the Laplace approximation of a convex density.


class Belief(NamedTuple):
    """What the filter knows. Given the diffuse vector delta, the state is N(X (delta, 1), P).

    The data so far says that (I + U) (delta, 1) has independent elements: the first k with mean 0 and
    variances D, and the last equal to 1. Once delta is folded into X and P, k is 0.
    """

    X: Floats  # (m, W)
    P: Floats  # (M, M)
    U: Floats  # (W, W), strictly upper triangular
    D: Floats  # (W,)
    B: Floats  # (m, W): X (I + U)^-1 at the time that delta was folded in
    reveals: Ints  # (k,): t * p + i of the observation that first depends on each element of delta


class Scratch(NamedTuple):
    squares: Floats  # (2, M, M) for the filter, (3, M, M) for the smoother
    columns: Floats  # (m, W)
    rows: Floats  # (4, the larger of M and W)


class Steady(NamedTuple):
    """The latest step's gains, for when they have converged, and room for the recursions that then take over."""

    gain: Floats  # (p, M)
    F: Floats  # (p,)
    Z: Floats  # (p, M), or (0, M) if the variances depend on time
    filtered: Floats  # (M, M): P after the step's data
    earlier: Floats  # (M, M): P when it was last looked at
    rows: Floats  # (p + 11, M)
    blocks: Floats  # (p / 8 rounded up, m + 9, 8)
    chandrasekhar: bool  # Whether those recursions may be used: one series, with h > 0.
    spare_from: int  # With one series, a P that repeats from this time on is left out of the predicted snapshots.


class Snapshots(NamedTuple):
    """Beliefs from time `first` on. An array of length 0 is not written."""

    first: int
    mean: Floats  # (n, m): written once delta is folded in
    cov: Floats  # (n, m, m): P
    X: Floats  # (n, m, k + 1): written until delta is folded in, as are U and D
    U: Floats  # (n, k + 1, k + 1)
    D: Floats  # (n, k + 1)


class Trace(NamedTuple):
    """What smoothing needs of each observation. Nothing is written if the arrays have length 0."""

    gain: Floats  # (n, p, M): K = P z' / F; 0 for a missing value, and see `exact` for one with F = 0
    precision: Floats  # (n, p): 1 / F given delta; left at 0 for an observation that is not used
    augmented: Floats  # (n, p, W): the augmented innovations z X - (0, y - d), written until delta is folded in
    repeats: Flags  # (n,): whether the time has the gains and the P of the one before
    mu: Floats  # (n,): P then changes by mu w w'; left at NaN where that is not known
    w: Floats  # (n, M): written where mu is not 0
    innovation: Floats  # (n, p): v given all earlier values; not written at a diffuse step
    variance: Floats  # (n, p): the variance of v
