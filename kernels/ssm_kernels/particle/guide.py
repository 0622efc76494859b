"""The guided filter's proposal: a particle's shocks, given its parent and the new observation.

The shocks u are N(0, I) beforehand, and signal i is then its prediction from the parent plus b_i'u, with b_i = S'Z_i'.
Given a quadratic log density for each signal (see `sites`), u is normal again:

    e = U u + A x + w is N(0, I)        U'U = I + sum_i curvature_i b_i b_i'

where x holds the predicted signals less their centres, and U is upper triangular. Only x differs between particles.
As the shocks are proposed, and not the state, the state's noise may be singular. The weight gains p(u) / q(u).

For a Gaussian system that is exact, and the weight is p(y | parent) (Doucet, Godsill and Andrieu 2000). With a family,
each particle keeps its unguided shocks with a small probability, the defence, and q is the mixture (Hesterberg 1995).
So no weight is more than 1 / defence times the bootstrap filter's, whatever the tails of the density.

The normals come in antithetic pairs. After a sharp observation the next weight is nearly linear in them, so most of
its noise cancels.
"""

import math

from ssm_kernels.compile import Floats, Streams, inline
from ssm_kernels.families.interface import Evidence
from ssm_kernels.gaussian.rows import Sparse, add, entries, sparse_row_dot
from ssm_kernels.particle.sites import fit_sites
from ssm_kernels.particle.step import fill
from ssm_kernels.particle.types import CENTRE, CURVATURE, DEFENCE, LOG_DET, NORMAL, SLOPE, Course, Dynamics, Guide
from ssm_kernels.simd.elementary import log_scaled, quick_exp
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.random import PAIR, fill_uniform
from ssm_kernels.simd.vector import LANES, absolute, splat, where


@inline
def _row_of_product(out: Floats, Z: Sparse, t: int, i: int, right: Sparse) -> None:
    """out = Z_t[i] right_t, followed by zeros."""
    for j in range(out.size):
        out[j] = 0.0
    for entry in entries(Z, i):
        for other in entries(right, Z.column[entry]):
            out[right.column[other]] += at(Z.value, t)[entry] * at(right.value, t)[other]


@inline
def _absorb(factor: Floats, row: Floats) -> None:
    """Rotate one more row into [U A]. U'U is never formed, which would lose the I beside a sharp observation."""
    for j in range(factor.shape[0]):
        if row[j] != 0.0:
            length = math.hypot(factor[j, j], row[j])
            cos, sin = factor[j, j] / length, row[j] / length
            for k in range(j, factor.shape[1]):
                factor[j, k], row[k] = cos * factor[j, k] + sin * row[k], cos * row[k] - sin * factor[j, k]


@inline
def aim(t: int, model: Dynamics, evidence: Evidence, guide: Guide) -> None:
    """Find what the particles of time t share: [U A], w, and x as a function of the parent."""
    sites, factor, w, row = guide.sites, guide.factor, guide.shift, guide.spare
    r, p = w.size, sites.shape[0]
    if guide.shape == NORMAL:  # Its terms are y and -1 / (2 h).
        for i in range(p):
            seen = evidence.observed[t, i]
            sites[i, CENTRE], sites[i, SLOPE] = evidence.terms[t, i, 0] if seen else 0.0, 0.0
            sites[i, CURVATURE] = -2.0 * evidence.terms[t, i, 1] if seen else 0.0
        guide.scalars[DEFENCE] = 0.0
    else:
        guide.scalars[DEFENCE] = fit_sites(t, model, evidence, guide)
    for j in range(r):
        w[j] = 0.0
        for k in range(r + p):
            factor[j, k] = 1.0 if j == k else 0.0
    for i in range(p):
        _row_of_product(guide.loadings[i], model.Z, t, i, model.T)
        guide.offsets[i] = at(model.d, t)[i] + sparse_row_dot(model.Z, t, i, at(model.c, t)) - sites[i, CENTRE]
        _row_of_product(row, model.Z, t, i, model.S)
        row[r + i] = math.sqrt(sites[i, CURVATURE])
        for j in range(r):
            w[j] -= sites[i, SLOPE] * row[j]
            row[j] *= row[r + i]
        _absorb(factor, row)
    guide.scalars[LOG_DET] = 0.0
    for j in range(r):  # U'w = -sum_i slope_i b_i
        for k in range(j):
            w[j] -= factor[k, j] * w[k]
        w[j] /= factor[j, j]
        guide.scalars[LOG_DET] += math.log(factor[j, j])


@inline
def _combine(out: Floats, weights: Floats, rows: Floats) -> None:
    """out += weights' rows."""
    for j in range(weights.size):
        if weights[j] != 0.0:
            add(out, weights[j], rows[j], out.size)


@inline
def _log_mixture(x: Floats, share: float, spare: Floats) -> None:
    """x becomes log(share + (1 - share) exp(x)), without overflow."""
    for k in range(0, x.size, LANES):
        low = 0.0 - absolute(load(x, k))
        store(spare, k, quick_exp(low))
    for k in range(0, x.size, LANES):
        high, small = load(x, k) > 0.0, load(spare, k)
        mixture = where(high, share * small + (1.0 - share), share + (1.0 - share) * small)
        store(x, k, where(high, load(x, k), 0.0) + log_scaled(mixture, splat(0.0)))


@inline
def steer(guide: Guide, given: Floats, push: Floats, stream: Streams) -> None:
    """Turn the normals of `given`, shape (m + r, B), into guided shocks. Leaves log q(u) / p(u) in `guide.excess`.

    `push`, shape (B or 0,), is what leverage will add to the one shock. It moves x by b push, and A b = U - 1 / U.
    """
    p, m, r, width = guide.offsets.size, guide.moments.shape[1], guide.shift.size, given.shape[1]
    excess, rest, uniforms, x = guide.excess, guide.rows[0], guide.rows[1], guide.rows[2:]
    defence = guide.scalars[DEFENCE]
    for i in range(p):
        fill(x[i], guide.offsets[i])
        _combine(x[i], guide.loadings[i], given)
    if defence > 0.0:
        fill_uniform(stream, uniforms, width)
    fill(excess, guide.scalars[LOG_DET])
    for j in range(r - 1, -1, -1):  # e_j = U_jj u_j + rest
        row, shocks = guide.factor[j], given[m + j]
        for k in range(0, width, PAIR):
            store(shocks, k + LANES, 0.0 - load(shocks, k))
        fill(rest, guide.shift[j])
        _combine(rest, row[r:], x)
        _combine(rest, row[j + 1 : r], given[m + j + 1 :])
        pivot, inverse = row[j], 1.0 / row[j]
        add(rest, pivot - inverse, push, push.size)
        for k in range(0, width, LANES):
            normal, unguided = load(shocks, k), load(uniforms, k) < defence
            u = where(unguided, normal, (normal - load(rest, k)) * inverse)
            e = where(unguided, pivot * normal + load(rest, k), normal)
            store(shocks, k, u)
            store(excess, k, load(excess, k) + 0.5 * (u * u - e * e))
    if defence > 0.0:
        _log_mixture(excess, defence, rest)


@inline
def note_moments(t: int, course: Course, moments: Floats) -> None:
    for i in range(moments.shape[1]):
        moments[0, i] = course.mean[t, i]
        for j in range(moments.shape[1]):
            moments[1 + i, j] = course.cov[t, i, j]
