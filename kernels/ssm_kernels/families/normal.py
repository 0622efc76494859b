"""The density of y ~ N(mean, H) for a block of particles, each with its own mean and perhaps its own H."""

import math

from ssm_kernels.compile import Flags, Floats, Ints, inline, kernel
from ssm_kernels.families.interface import Pointer
from ssm_kernels.simd.elementary import log
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.user_math import LOG_ROOT_TWO_PI
from ssm_kernels.simd.vector import LANES, Vec, ceil, splat, sqrt


@inline
def _factorise(terms: Pointer, given: Pointer, k: int, size: int, y: Floats, places: Ints, L: Floats) -> Vec:
    """H = L L' over the observed series, for particles k to k + 7, with the reciprocals of L's diagonal in its
    place. Returns the log of the density's constant."""
    constant = splat(0.0)
    for i in range(y.size):
        if math.isnan(y[i]):
            continue
        for j in range(i + 1):
            if math.isnan(y[j]):
                continue
            place = places[i, j]
            rest = splat(terms[~place]) if place < 0 else load(given, place * size + k)
            for earlier in range(j):
                if not math.isnan(y[earlier]):
                    rest -= load(L[i, earlier], 0) * load(L[j, earlier], 0)
            if j < i:
                store(L[i, j], 0, rest * load(L[j, j], 0))
            else:
                store(L[i, i], 0, 1.0 / sqrt(rest))
                constant -= 0.5 * log(rest) + LOG_ROOT_TWO_PI
    return constant


@kernel
def normal_log_densities(
    terms: Pointer, given: Pointer, y: Floats, angles: Flags, places: Ints, means: Floats, L: Floats, out: Pointer
) -> None:
    """out[k] = log N(y; means[:, k], H), over the series of y, shape (p,), that are not NaN.

    angles : (p,): the series whose errors are taken into [-pi, pi).
    places : (p, p): where each entry of H is, in `terms` or `given`; see `Argument`.
    means : (p, size). It is overwritten by the standardised errors, L^-1 (y - mean).
    L : (p, p, 8), scratch.
    """
    p, size = means.shape
    own, constant = False, splat(0.0)
    for i in range(p):
        for j in range(i + 1):
            own = own or places[i, j] >= 0
    for k in range(0, size, LANES):
        if k == 0 or own:
            constant = _factorise(terms, given, k, size, y, places, L)
        value = constant
        for i in range(p):
            if math.isnan(y[i]):
                continue
            error = y[i] - load(means[i], k)
            if angles[i]:
                error += 2 * math.pi * ceil(-0.5 - error / (2 * math.pi))
            for j in range(i):
                if not math.isnan(y[j]):
                    error -= load(L[i, j], 0) * load(means[j], k)
            error *= load(L[i, i], 0)
            store(means[i], k, error)
            value -= 0.5 * error * error
        store(out, k, value)
