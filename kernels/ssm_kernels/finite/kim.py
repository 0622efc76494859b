"""Kim's (1994) filter and smoother for k linear Gaussian systems, between which a Markov chain switches.

The state is a mixture of L = k^depth normal distributions, one for each history of the last `depth` regimes. A history
is a number in base k, whose last digit is the latest regime. A step takes history i and regime j to the longer history
h = i k + j by a Kalman step, weighs these by the chain's own recursion, and collapses those that share h mod L to their
mean and variance. Kim's depth is 1. Nothing is lost while the regimes that are dropped no longer bear on the state.
"""

import math
from typing import NamedTuple

from ssm_kernels.compile import Floats, Ints, inline, large_kernel
from ssm_kernels.finite.chain import NEGLIGIBLE, Band, fill, predict, update
from ssm_kernels.simd.memory import at

_LOG_2PI = math.log(2 * math.pi)
_NOISE = 1e-18  # A variance that is this share of another's is only the rounding of means.
_ROUNDING = 1e-12  # A variance that conditioning has cut to this share of itself is zero.


class Systems(NamedTuple):
    """Each array has a first axis for the regime, and all but a1 and P1 a second of length 1 or n for time."""

    Z: Floats
    d: Floats
    H: Floats
    T: Floats
    c: Floats
    RQR: Floats
    a1: Floats
    P1: Floats


class Normals(NamedTuple):
    """Mixtures of normal distributions, at one time or at each."""

    weight: Floats  # (times, components, or more if padded)
    mean: Floats  # (times, components, size)
    cov: Floats  # (times, components, size, size)


class Record(NamedTuple):
    """What the filter leaves. The first axis has n times, or 1 in any array that need not be kept."""

    prior: Normals  # Of (y_t, alpha_t) given the past, by long history. It keeps the weights alone.
    log_density: Floats  # (n, K): of y_t, by long history
    posterior: Floats  # (n, K): their filtered probabilities
    filtered: Normals  # Of alpha_t, by history
    predicted: Normals  # Of (y_t, alpha_t) given the past, as one component
    logliks: Floats  # Always (n,)
    sizes: Ints  # Always (n,): how many histories each time kept


@inline
def _sandwich(A: Floats, P: Floats, V: Floats, AP: Floats, out: Floats, first: int) -> None:
    """AP = A P; and A P A' + V goes to the block of `out` that begins at (first, first)."""
    rows, m = A.shape
    for i in range(rows):
        for j in range(m):
            AP[i, j] = 0.0
        for s in range(m):
            if A[i, s] != 0.0:
                for j in range(m):
                    AP[i, j] += A[i, s] * P[s, j]
        for j in range(i + 1):
            value = V[i, j]
            for s in range(m):
                value += AP[i, s] * A[j, s]
            out[first + i, first + j] = out[first + j, first + i] = value


@inline
def _affine(A: Floats, x: Floats, b: Floats, out: Floats) -> None:
    for i in range(len(b)):
        out[i] = b[i]
        for j in range(len(x)):
            out[i] += A[i, j] * x[j]


@inline
def _with_y(Z: Floats, d: Floats, H: Floats, a: Floats, P: Floats, mean: Floats, cov: Floats, ZP: Floats) -> None:
    """The joint distribution of (y, alpha), if alpha ~ N(a, P)."""
    p, m = Z.shape
    _affine(Z, a, d, mean)
    _sandwich(Z, P, H, ZP, cov, 0)
    for i in range(m):
        mean[p + i] = a[i]
        for j in range(m):
            cov[p + i, p + j] = P[i, j]
        for j in range(p):
            cov[p + i, j] = cov[j, p + i] = ZP[j, i]


@inline
def _observe_diffuse(s: int, v: float, gain: Floats, mean: Floats, cov: Floats) -> None:
    """Entry s has the error v, of infinite variance. With gain K and row M of P*, add K F* K' - K M - M' K' to P*."""
    for i in range(s + 1, len(mean)):
        mean[i] += gain[i] * v
        for j in range(i, len(mean)):
            cov[i, j] += gain[i] * (gain[j] * cov[s, s] - cov[s, j]) - cov[s, i] * gain[j]
            cov[j, i] = cov[i, j]


@inline
def _observe(y: Floats, diffuse: Floats, t: int, mean: Floats, cov: Floats, before: Floats) -> float:
    """Condition (y, alpha) on each observed entry of y in turn, in place. Returns their log density.

    An entry with no variance left has no density, and gives NaN. One with a gain in `diffuse` adds nothing.
    """
    log_density = 0.0
    for i in range(len(mean)):
        before[i] = cov[i, i]
    for s in range(len(y)):
        if math.isnan(y[s]):
            continue
        v, F = y[s] - mean[s], cov[s, s]
        if t < len(diffuse) and diffuse[t, s, s] != 0.0:
            _observe_diffuse(s, v, diffuse[t, s], mean, cov)
            continue
        if not _ROUNDING * before[s] < F:
            return math.nan
        log_density -= 0.5 * (_LOG_2PI + math.log(F) + v * v / F)
        for i in range(s + 1, len(mean)):
            gain = cov[s, i] / F
            mean[i] += gain * v
            for j in range(i, len(mean)):
                cov[i, j] -= gain * cov[s, j]
                cov[j, i] = cov[i, j]
    return log_density


@inline
def _collapse(parts: Normals, weight: Floats, first: int, stop: int, step: int, mean: Floats, cov: Floats) -> float:
    """The moments of the last len(mean) entries, over the components range(first, stop, step). Returns their weight.

    Sums are taken about the heaviest component, so that equal ones leave a variance of exactly zero.
    """
    means, covs, size = parts.mean[0], parts.cov[0], len(mean)
    mass, heaviest, skip = 0.0, first, means.shape[1] - size
    for h in range(first, stop, step):
        mass += weight[h]
        if weight[h] > weight[heaviest]:
            heaviest = h
    for i in range(size):
        mean[i] = 0.0
        for j in range(size):
            cov[i, j] = 0.0
    if not weight[heaviest] > NEGLIGIBLE:
        return 0.0
    for i in range(size):
        for h in range(first, stop, step):
            if weight[h] > NEGLIGIBLE:
                mean[i] += weight[h] / mass * (means[h, skip + i] - means[heaviest, skip + i])
        mean[i] += means[heaviest, skip + i]
    for h in range(first, stop, step):
        if weight[h] > NEGLIGIBLE:
            share = weight[h] / mass
            for i in range(size):
                for j in range(size):
                    spread = (means[h, skip + i] - mean[i]) * (means[h, skip + j] - mean[j])
                    cov[i, j] += share * (covs[h, skip + i, skip + j] + spread)
    return mass


@large_kernel
def run_filter(
    systems: Systems,
    band: Band,
    y: Floats,
    diffuse: Floats,
    start: int,
    stop: int,
    given: int,
    fewest: int,
    out: Record,
    components: Floats,
    work: Floats,
) -> int:
    """Filter the rows of y, (n, p), from `start` to `stop`. Returns the row reached: `stop`, unless one fails.

    If `start` is 0, `out.prior.weight` comes with the probabilities of the first regime. Otherwise `out.filtered` comes
    with the row before. The first `given` rows are conditioned on: they tell the state, and nothing of the regimes.
    Whenever the data leaves no doubt of the state, only the `fewest` histories are kept, which may be all L.

    `diffuse`, (d, p, p + m), has the gains on (y, alpha) of those entries of the first d rows whose variance is
    infinite, and zeros for the others. Over these rows the covariances are the finite parts, P*.

    Unless it is empty, `components`, (n, L k, 2, p), gets the mean and variance of each series by long history.
    Scratch: `work` is (3, m + p, m + p).
    """
    k, m, p, L = len(systems.a1), systems.a1.shape[1], y.shape[1], len(band.row)
    joint, a, P = out.prior, work[0, 0, :m], work[1]
    for t in range(start, stop):
        prior, log_density = at(joint.weight, t), at(out.log_density, t)
        longer = k
        if t > 0:
            predict(at(out.filtered.weight, t - 1), band, t, prior)
            longer = out.sizes[t - 1] * k
        for h in range(longer):
            if prior[h] > NEGLIGIBLE:
                i, j = h // k, h % k
                Z, d, H = at(systems.Z[j], t), at(systems.d[j], t), at(systems.H[j], t)
                if t == 0:
                    _with_y(Z, d, H, systems.a1[j], systems.P1[j], joint.mean[0, h], joint.cov[0, h], work[2])
                else:
                    T = at(systems.T[j], t - 1)
                    _affine(T, at(out.filtered.mean, t - 1)[i], at(systems.c[j], t - 1), a)
                    _sandwich(T, at(out.filtered.cov, t - 1)[i], at(systems.RQR[j], t - 1), work[2], P, 0)
                    _with_y(Z, d, H, a, P, joint.mean[0, h], joint.cov[0, h], work[2])
                for s in range(p if len(components) else 0):
                    components[t, h, 0, s], components[t, h, 1, s] = joint.mean[0, h, s], joint.cov[0, h, s, s]
        if len(components):
            _collapse(joint, prior, 0, longer, 1, out.predicted.mean[t, 0], out.predicted.cov[t, 0])

        fill(log_density, 0.0)
        known = True
        for h in range(longer):
            if prior[h] > NEGLIGIBLE:
                value = _observe(y[t], diffuse, t, joint.mean[0, h], joint.cov[0, h], work[0, 0])
                if math.isnan(value):
                    return t
                if t >= given:
                    log_density[h] = value
                for s in range(p, p + m):
                    known = known and joint.cov[0, h, s, s] <= _NOISE * joint.cov[0, h, 0, 0]
        posterior = at(out.posterior, t)
        out.logliks[t] = update(prior, log_density, posterior)
        if not math.isfinite(out.logliks[t]):
            return t

        weight, mean, cov = at(out.filtered.weight, t), at(out.filtered.mean, t), at(out.filtered.cov, t)
        size = out.sizes[t] = min(longer, fewest if known else L)
        for i in range(size):
            weight[i] = _collapse(joint, posterior, i, longer, size, mean[i], cov[i])
        for i in range(size, L):
            weight[i] = 0.0
    return stop


@inline
def _regress(S: Floats, B: Floats, m: int, before: Floats) -> None:
    """Replace B by S^- B, in their first m rows and columns. S is a covariance matrix, and is lost.

    An entry that the earlier ones determine gets a coefficient of zero.
    """
    least = NEGLIGIBLE
    for s in range(m):
        before[s] = S[s, s]
        least = max(least, _NOISE * S[s, s])
    for s in range(m):
        scale = 1.0 / S[s, s] if S[s, s] > max(_ROUNDING * before[s], least) else 0.0
        for j in range(m):
            S[s, j] *= scale
            B[s, j] *= scale
        for i in range(m):
            factor = S[i, s]
            if i != s:
                for j in range(m):
                    S[i, j] -= factor * S[s, j]
                    B[i, j] -= factor * B[s, j]


@inline
def _add_product(sign: float, A: Floats, B: Floats, out: Floats) -> None:
    for i in range(len(A)):
        for s in range(len(B)):
            for j in range(len(B)):
                out[i, j] += sign * A[i, s] * B[s, j]


@inline
def _regress_diffuse(S: Floats, B: Floats, first: Floats, W: Floats, work: Floats) -> None:
    """Replace B by first + W (W' S W)^- W' (B - S first). Scratch: `work` is (3, m, m)."""
    m, WS, WSW, WB = len(S), work[0], work[1], work[2]
    _add_product(-1.0, S, first, B)
    for i in range(m):
        for j in range(m):
            WS[i, j] = WSW[i, j] = WB[i, j] = 0.0
            for s in range(m):
                WS[i, j] += W[s, i] * S[s, j]
                WB[i, j] += W[s, i] * B[s, j]
    _add_product(1.0, WS, W, WSW)
    _regress(WSW, WB, m, WS[0])
    for i in range(m):
        for j in range(m):
            B[i, j] = first[i, j]
    _add_product(1.0, W, WB, B)


@large_kernel
def run_smoother(
    systems: Systems, diffuse: Floats, weight: Floats, sizes: Ints, states: Normals, pairs: Normals, work: Floats
) -> None:
    """Turn the filter's `states` into smoothed ones, given the smoothed probabilities of long histories, (n, K).

    From history i at t through regime j, with J = P_{t|t} T' P_{t+1|t}^- and L = I - J T:

        a_{t|n} = a_{t|t} + J (a_{t+1|n} - a_{t+1|t})        P_{t|n} = L P_{t|t} L' + J (R Q R' + P_{t+1|n}) J'

    and then the k regimes are collapsed. While the state is diffuse, J is the limit of that: J0 undoes T in the diffuse
    directions, and what is left of alpha_t is regressed on W' alpha_{t+1}, which has a finite variance. `diffuse`,
    (d, 2, m, m), has J0' and W for those times.

    Scratch: `pairs` has L k components of size m, and `work` is (6, m, m).
    """
    n, (k, m) = len(weight), systems.a1.shape
    S, gain, J, L, noise, ahead = work[0], work[1], work[2], work[3], work[4], work[5, 0]
    for t in range(n - 2, -1, -1):
        for i in range(sizes[t]):
            a, P = states.mean[t, i], states.cov[t, i]
            for j in range(k):
                h, T, RQR = i * k + j, at(systems.T[j], t), at(systems.RQR[j], t)
                later = h % sizes[t + 1]
                if not weight[t + 1, h] > NEGLIGIBLE:
                    continue
                _sandwich(T, P, RQR, gain, S, 0)
                if t < len(diffuse):
                    _regress_diffuse(S, gain, diffuse[t, 0], diffuse[t, 1], work[2:5])
                else:
                    _regress(S, gain, m, ahead)
                for r in range(m):
                    for s in range(m):
                        J[r, s] = gain[s, r]
                        L[r, s] = 1.0 if r == s else 0.0
                        noise[r, s] = RQR[r, s] + states.cov[t + 1, later, r, s]
                        S[r, s] = 0.0
                _add_product(-1.0, J, T, L)
                _affine(T, a, at(systems.c[j], t), ahead)
                for r in range(m):
                    ahead[r] = states.mean[t + 1, later, r] - ahead[r]
                _affine(J, ahead, a, pairs.mean[0, h])
                _sandwich(L, P, S, gain, S, 0)
                _sandwich(J, noise, S, gain, pairs.cov[0, h], 0)
            states.weight[t, i] = _collapse(pairs, weight[t + 1], i * k, i * k + k, 1, a, P)
