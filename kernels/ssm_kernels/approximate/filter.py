"""The Kalman filter on a system that is linearised afresh at each step, as an array algorithm (Morf and Kailath 1975).

With the state at a + S u, the observation is linearised as mean + D u + E e, and H = L L'. Reflections take

    [ D  E  L ]        [ F^1/2  0    0 ]
    [ S  0  0 ]   to   [ K      S_f  0 ]

and then the filtered state is a + K w + S_f f, where F^1/2 w = y - mean. Only the observed series have rows. The
transition's root, made triangular in the same way, is the next S.
"""

import math

from ssm_kernels.approximate.extended import first_order
from ssm_kernels.approximate.points import call, centre, change, difference
from ssm_kernels.approximate.roots import copy, copy_rows, gather, length, set_identity, take_root
from ssm_kernels.approximate.types import Function, Noise, Record, Work
from ssm_kernels.approximate.unscented import unscented_transform
from ssm_kernels.compile import Floats, inline, large_kernel, on_demand
from ssm_kernels.status import IMPOSSIBLE, OK, OVERFLOW, UNDEFINED

_LOG_ROOT_TWO_PI = 0.5 * math.log(2 * math.pi)
# Beside the size of a series without noise: a standard deviation that is rounding error, and a miss that is not.
_DETERMINED, _MISSED = 1e-12, 1e-6


@on_demand
def linearise(function: Function, terms: Floats, mean: Floats, root: Floats) -> bool:
    """About the state mean + root u. Says whether the result is finite."""
    if function.unscented:
        unscented_transform(function, terms, mean, root)
    else:
        first_order(function, terms, mean, root)
    total = 0.0
    for i in range(len(function.mean)):
        total += abs(function.mean[i])
        for j in range(function.root.shape[1]):
            total += abs(function.root[i, j])
    return math.isfinite(total)


@on_demand
def _measure_sizes(observation: Function, terms: Floats, mean: Floats, root: Floats, sizes: Floats) -> None:
    """Of the terms that make up each series. They set its rounding error, even where they cancel."""
    share = 1e-6
    centre(observation, mean)
    for j in range(len(mean)):
        observation.points[j, 1 + j] += math.copysign(share * (abs(mean[j]) + length(root, j, 0)), mean[j])
    call(observation, terms)
    for i in range(len(sizes)):
        sizes[i] = abs(observation.values[i, 0])
        for j in range(len(mean)):
            term = change(observation, i, 1 + j)
            if math.isfinite(term):
                sizes[i] += abs(term) / share


@inline
def _watch_for_jumps(observation: Function, y: Floats, t: int, noise: Noise) -> None:
    """Note a series that lies within one turn, but most of a turn from its own points or from y."""
    for i in range(len(noise.jumps)):
        low = high = observation.values[i, 0]
        for j in range(1, observation.values.shape[1]):
            low, high = min(low, observation.values[i, j]), max(high, observation.values[i, j])
        if noise.jumps[i] < 0 and -math.pi <= low and high <= 2 * math.pi:
            if -1.5 * math.pi < y[i] < 2.5 * math.pi:
                low, high = min(low, y[i]), max(high, y[i])
            if high - low > 1.5 * math.pi:
                noise.jumps[i] = t


@inline
def _predict(transition: Function, mean: Floats, root: Floats, A: Floats, t: int, record: Record) -> None:
    """From the linearised transition to the next state's mean and root."""
    m, followed = len(mean), record.moves.shape[1] if len(record.moves) else 0
    copy(transition.mean, mean)
    copy_rows(transition.root, A[:m])
    set_identity(A, m, followed)
    take_root(A, 0, 0, m + followed, mean, root, False)
    if followed:
        copy_rows(A[m:], record.moves[t])


@inline
def _lay_out(observation: Function, noise: Noise, y: Floats, root: Floats, A: Floats) -> int:
    """The array before the reflections. Returns how many series are observed."""
    (m, _), width, seen = root.shape, observation.root.shape[1], 0
    for i in range(len(y)):
        if not math.isnan(y[i]):
            copy(observation.root[i], A[seen, :width])
            copy(noise.root[i], A[seen, width:])
            seen += 1
    for i in range(m):
        for j in range(A.shape[1]):
            A[seen + i, j] = root[i, j] if j < m else 0.0
    return seen


@inline
def _update(
    observation: Function, noise: Noise, y: Floats, mean: Floats, root: Floats, work: Work, t: int, record: Record
) -> float:
    """From the linearised observation to the filtered mean and root. Returns log p(y), or -inf if y is impossible."""
    A, w, m = work.weighing, work.w, len(mean)
    seen, followed = _lay_out(observation, noise, y, root, A), m if len(record.turns) else 0
    set_identity(A, seen + m, followed)
    rows, row, used, loglik = seen + m + followed, 0, 0, 0.0
    for i in range(len(y)):
        work.standardised[i] = math.nan
        if math.isnan(y[i]):
            continue
        miss = difference(y[i], observation.mean[i], observation.angles[i])
        for j in range(used):
            miss -= A[row, j] * w[j]
        size = work.sizes[i] + length(A, row, 0) if noise.singular else 0.0
        if gather(A, row, used, rows, _DETERMINED * size):
            w[used] = work.standardised[i] = miss / A[row, used]
            loglik -= _LOG_ROOT_TWO_PI + math.log(A[row, used]) + 0.5 * w[used] * w[used]
            used += 1
        elif abs(miss) > _MISSED * size:
            return -math.inf
        row += 1
    for i in range(m):
        before = mean[i]
        for j in range(used):
            mean[i] += A[seen + i, j] * w[j]
        if noise.singular and abs(mean[i]) < _DETERMINED * abs(before):  # An exact zero must stay one.
            mean[i] = 0.0
    take_root(A, seen, used, rows, mean, root, noise.singular)
    for i in range(followed):
        record.shifts[t, i] = 0.0
        for j in range(used):
            record.shifts[t, i] += A[seen + m + i, j] * w[j]
        for j in range(A.shape[1]):
            record.turns[t, i, j] = A[seen + m + i, used + j] if used + j < A.shape[1] else 0.0
    return loglik


@inline
def _any_observed(y: Floats) -> bool:
    for value in y:  # noqa: SIM110 (Numba has no generator expressions.)
        if not math.isnan(value):
            return True
    return False


@large_kernel
def run_filter(
    transition: Function,
    observation: Function,
    noise: Noise,
    terms: Floats,
    y: Floats,
    earlier: bool,
    mean: Floats,
    root: Floats,
    work: Work,
    record: Record,
) -> tuple[int, int, float]:
    """Go through y, (n, p), and leave the last filtered state in `mean`, (m,), and `root`, (m, m).

    They begin as the state at the first time, or if `earlier` at the time before it.
    Returns the status, the row at which it stopped, and the log-likelihood.
    """
    loglik, keep = 0.0, len(record.predicted_mean) > 0
    for t in range(len(y)):
        if t > 0 or earlier:
            if not linearise(transition, terms[t], mean, root):
                return UNDEFINED, t, loglik
            _predict(transition, mean, root, work.moving, t, record)
            for i in range(len(mean)):
                if not math.isfinite(length(root, i, 0)):
                    return OVERFLOW, t, loglik
        if not keep and not _any_observed(y[t]):
            continue
        if noise.singular:
            _measure_sizes(observation, terms[t], mean, root, work.sizes)
        if not linearise(observation, terms[t], mean, root):
            return UNDEFINED, t, loglik
        _watch_for_jumps(observation, y[t], int(terms[t, 0]), noise)
        if keep:
            copy(mean, record.predicted_mean[t])
            copy_rows(root, record.predicted_root[t])
            copy(observation.mean, record.signal_mean[t])
            copy_rows(observation.root, record.signal_root[t])
        term = _update(observation, noise, y[t], mean, root, work, t, record)
        if not math.isfinite(term):
            return IMPOSSIBLE if noise.singular and term < 0.0 else OVERFLOW, t, loglik
        loglik += term
        if keep:
            copy(mean, record.filtered_mean[t])
            copy_rows(root, record.filtered_root[t])
            copy(work.standardised, record.standardised[t])
            record.logliks[t] = term
    return OK, len(y), loglik


@large_kernel
def transform(function: Function, terms: Floats, means: Floats, roots: Floats, mean: Floats, root: Floats) -> int:
    """Linearise about each of n states, into `mean`, (n, k), and `root`. Returns the first row that fails, or n."""
    for t in range(len(means)):
        if not linearise(function, terms[t], means[t], roots[t]):
            return t
        copy(function.mean, mean[t])
        copy_rows(function.root, root[t])
    return len(means)
