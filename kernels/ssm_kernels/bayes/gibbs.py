"""The Gibbs sampler for a Gaussian system that is linear in its unknown variances and coefficients."""

import math
from typing import NamedTuple

from ssm_kernels.bayes.conjugate import Linear, Scratch, draw_coefficients, draw_variances, fill
from ssm_kernels.bayes.ffbs import Equations, Record, filter_forwards, sample_backwards, take_roots
from ssm_kernels.bayes.priors import log_prior
from ssm_kernels.bayes.variates import Variates, normal, uniform
from ssm_kernels.bayes.walk import Walk, propose, settle
from ssm_kernels.compile import Flags, Floats, inline, kernel, on_demand
from ssm_kernels.gaussian.scalar import FILTERED, FILTERED_VAR, ScalarForm, scalar_filter
from ssm_kernels.simd.memory import at
from ssm_kernels.status import OK

_FLIPS = 0.25  # The share of Metropolis steps that try a change of sign.
# One state needs the first alone, and several need the others.
_scalar_filter = on_demand(scalar_filter)
_filter_forwards = on_demand(filter_forwards)
_take_roots = on_demand(take_roots)
_sample_backwards = on_demand(sample_backwards)


class Workspace(NamedTuple):
    system: Equations
    record: Record
    scratch: Scratch
    state: Floats  # (n, m)
    shock: Floats  # (n, m)
    single: Floats  # (n,): y, if there is one series and one state; else empty
    moments: Floats  # (6, n or 0): the scalar filter's record


@on_demand
def likelihood(y: Floats, linear: Linear, theta: Floats, work: Workspace) -> float:
    """Filter at theta. Returns the log-likelihood, or -inf."""
    system = work.system
    fill(linear, theta, system)
    if not work.single.size:
        return _filter_forwards(y, system, work.record)
    rows = system.rows
    form = ScalarForm(rows[0, 1], rows[0, 0], system.noise[0], rows[1, 1], rows[1, 0], system.noise[1])
    P1 = math.inf if system.diffuse.size else system.start[0, 0]
    status, _, loglik, _, _ = _scalar_filter(work.single, form, system.start[1, 0], P1, work.moments)
    return loglik if status == OK else -math.inf


@inline
def _one_state_backwards(work: Workspace, variates: Variates) -> None:
    """alpha_t ~ N(a + P T (alpha_{t+1} - c - T a) / P_{t+1}, P Q / P_{t+1}), with a and P filtered."""
    rows, n, later = work.system.rows, work.single.size, 0.0
    for t in range(n - 1, -1, -1):
        mean, variance, T = work.moments[FILTERED, t], work.moments[FILTERED_VAR, t], at(rows[1, 0], t)
        if t < n - 1 and variance > 0.0 and T != 0.0:
            Q = at(work.system.noise[1], t)
            share = 1.0 / (T * T + Q / variance)  # Finite also while the state is diffuse.
            mean, variance = mean + T * share * (later - at(rows[1, 1], t) - T * mean), Q * share
        later = work.state[t, 0] = mean + math.sqrt(variance) * normal(variates)


@inline
def _propose_flip(walk: Walk, group: Flags) -> float:
    """Negate a group of parameters into `trial`. Returns the log ratio of their priors."""
    ratio = 0.0
    for j in range(group.size):
        walk.trial[j] = -walk.theta[j] if group[j] else walk.theta[j]
        ratio += log_prior(walk.priors[j], walk.trial[j]) - log_prior(walk.priors[j], walk.theta[j])
    return ratio


@kernel
def run_gibbs(
    y: Floats, linear: Linear, flips: Flags, walk: Walk, work: Workspace, variates: Variates, tune: bool, out: Floats
) -> int:
    """Write theta and its signs to `out`, shape (iterations, 2, k). `flips` (groups, k) flags loadings.

    An iteration takes a Metropolis step on p(theta | y), draws alpha | theta, y, and draws theta | alpha, y.
    The last two crawl when the states pin theta down, as they do a small variance, and never turn the
    sign of a loading; so the first is a random walk or else negates a group in `flips`.
    Returns how many Metropolis steps were accepted, or -1 if the filter failed.
    """
    moves = 0
    for i in range(out.shape[0]):
        group = int(uniform(variates) / _FLIPS * flips.shape[0])
        flipping = group < flips.shape[0]
        ratio = _propose_flip(walk, flips[group]) if flipping else propose(walk, variates)
        if ratio > -math.inf:
            ratio += likelihood(y, linear, walk.trial, work)
        current = likelihood(y, linear, walk.theta, work)
        if current == -math.inf:
            return -1
        if settle(walk, variates, ratio - current, tune and not flipping):
            for j in range(walk.theta.size):
                if flipping and flips[group, j]:
                    walk.sign[j] = -walk.sign[j]
            likelihood(y, linear, walk.theta, work)
            moves += 1
        if work.single.size:
            _one_state_backwards(work, variates)
        else:
            _take_roots(work.record)
            _sample_backwards(work.system, work.record, variates, work.state, work.shock)
        if linear.coefficients.size:
            draw_coefficients(y, linear, work.system, work.state, walk, work.scratch, variates)
        if linear.coefficients.size < walk.theta.size:
            fill(linear, walk.theta, work.system)
            draw_variances(y, linear, work.system, work.state, walk, work.scratch, variates)
        for j in range(walk.theta.size):
            out[i, 0, j], out[i, 1, j] = walk.theta[j], walk.sign[j]
    return moves
