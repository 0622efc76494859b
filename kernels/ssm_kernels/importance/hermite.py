"""Hermite expansions of the log densities: the NAIS regressions, and exact moments of the log weight."""

import math

from ssm_kernels.compile import Flags, Floats, kernel
from ssm_kernels.families.interface import Evidence, call
from ssm_kernels.gaussian.rows import dot
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES


@kernel
def expand(evidence: Evidence, mean: Floats, sd: Floats, rule: Floats, scratch: Floats, out: Floats) -> None:
    """out[t, i, k] = E(f_k(x) log p(y_ti | mean + sd x)) for standard normal x, by Gauss-Hermite quadrature.

    mean, sd : (n, p).  out : (n, p, K), left alone where y is missing.
    rule : (K + 1, nodes padded). Each f_k at the nodes, times their weights; then the nodes.
    scratch : (2, batch, nodes padded). Each stage runs over a batch of times, so that they overlap.
    """
    (n, p), batch, nodes = mean.shape, scratch.shape[1], rule[-1]
    signal, values = scratch[0], scratch[1]
    for i in range(p):
        for first in range(0, n, batch):
            times = range(first, min(first + batch, n))
            for t in times:
                for j in range(0, nodes.size, LANES):
                    store(signal[t - first], j, mean[t, i] + sd[t, i] * load(nodes, j))
            for t in times:
                if evidence.observed[t, i]:
                    call(evidence.density, evidence.terms[t, i], signal[t - first], values[t - first], nodes.size)
            for k in range(out.shape[2]):
                for t in times:
                    if evidence.observed[t, i]:
                        out[t, i, k] = dot(rule[k], values[t - first], nodes.size)


@kernel
def refit(
    observed: Flags, sd: Floats, terms: Floats, least: Floats, damping: float, slope: Floats, curvature: Floats
) -> float:
    """Move each quadratic, in place, towards the least-squares fit of NAIS (Koopman, Lucas and Scharth 2015).

    The regressors x and (x^2 - 1) / sqrt(2) are orthonormal, so their coefficients are `terms`, (n, p, 2),
    from `expand`. Returns the largest change in the log density one sd from the mean, or inf on overflow.
    """
    largest = 0.0
    for t in range(sd.shape[0]):
        for i in range(sd.shape[1]):
            if observed[t, i]:
                s = sd[t, i]
                steeper = terms[t, i, 0] / s - slope[t, i]
                sharper = max(-math.sqrt(2.0) * terms[t, i, 1] / (s * s), least[t, i]) - curvature[t, i]
                change = abs(steeper) * s + abs(sharper) * s * s
                if not change < math.inf:
                    return math.inf
                largest = max(largest, change)
                slope[t, i] += damping * steeper
                curvature[t, i] += damping * sharper
    return largest


@kernel
def chain_variance(terms: Floats, correlation: Floats, carried: Floats, out: Floats) -> None:
    """The variance of sum_t sum_k terms[t, k] f_k(x_t), by order k, where x is a Gaussian Markov chain.

    For orthonormal Hermite polynomials E f_j(x_s) f_k(x_t) is corr(x_s, x_t)^k if j = k and else zero
    (Mehler), and correlations multiply along the chain.

    terms : (n, K).  correlation : (n,), of x_t and x_{t+1}.  carried, out : (K,), given as zeros.
    """
    for t in range(terms.shape[0]):
        power = 1.0
        for k in range(1, terms.shape[1]):
            power *= correlation[t]
            out[k] += terms[t, k] * (terms[t, k] + 2.0 * carried[k])
            carried[k] = power * (carried[k] + terms[t, k])
