"""One series and constant variances: the steady state, and Chandrasekhar's recursions on the way to it.

From a diffuse or a stationary start, P changes at each step by a matrix of rank one, mu w w'. Carrying w
costs what carrying the mean does. The rank is measured rather than assumed, so any start and any gap is safe.
"""

import math

from ssm_kernels.compile import Floats, inline, large_kernel, on_demand
from ssm_kernels.gaussian.convergence import LOOK_EVERY, UNCHANGED, W_ROW
from ssm_kernels.gaussian.likelihood import multiply
from ssm_kernels.gaussian.rows import add, add_square, copy, copy_rows, dot, scale, sparse_row_times, subtract_outer
from ssm_kernels.gaussian.steady import keep, repack, transition, unpack
from ssm_kernels.gaussian.types import Belief, Form, Snapshots, Steady, Trace
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES

# What mu w w' leaves out of the first change acts as an error in Q at every later step, and fades as the change
# does. It may add up this many times over before the full filter must take over again.
_ADDS_UP = 5e3


@inline
def _record(trace: Trace, t: int, precision: float, M: Floats, mu: float, w: Floats, repeats: bool) -> None:
    """Keep what the smoother needs of time t."""
    scale(trace.gain[t, 0], precision, M, M.size)
    trace.precision[t, 0], trace.repeats[t], trace.mu[t] = precision, repeats, mu
    if mu != 0.0:
        copy(trace.w[t], w, w.size)


@inline
def _advance_gain(
    precision: float, mu: float, along: float, w: Floats, Tw: Floats, M: Floats, TM: Floats, size: int
) -> None:
    """One step of the recursions for w, M and T M, in place, given 1 / F and l = z w."""
    for j in range(0, size, LANES):
        old, moved, gain = load(w, j), load(Tw, j), load(TM, j)
        store(M, j, load(M, j) + mu * along * old)
        store(TM, j, gain + mu * along * moved)
        store(w, j, moved - along * (precision * gain))


@inline
def _measure_change(P: Floats, mu: float, w: Floats, initial: Floats, m: int) -> tuple[bool, float, float]:
    """Whether mu w w' is mere rounding beside P; its size beside the `initial` diagonal of P; and the largest
    factor by which that diagonal has since grown or shrunk.
    """
    converged, change, factor = True, 0.0, 1.0
    for j in range(m):
        if initial[j] > 0.0:
            change += abs(mu) * w[j] ** 2 / initial[j]
            factor = max(factor, initial[j] / abs(P[j, j]), P[j, j] / initial[j])
        converged &= LOOK_EVERY * abs(mu) * w[j] ** 2 <= UNCHANGED * P[j, j]
    return converged, change, factor


@on_demand
@large_kernel
def run_chandrasekhar(
    t: int,
    mu: float,
    y: Floats,
    form: Form,
    belief: Belief,
    steady: Steady,
    trace: Trace,
    predicted: Snapshots,
    filtered: Snapshots,
) -> tuple[int, float, float]:
    """Go on from time t, where P has just changed by mu w w'. With M = P z', l = z w and old values on the right,

        v = y - d - z a     a = c + T a + T M v / F     w = T w - T M l / F
        P += mu w w'     M += mu l w     F += mu l^2     mu = mu F / (F + mu l^2)

    Once the change is no more than rounding, mu is 0 and only the mean moves.
    Returns where it stopped, the sum of log F and the sum of v^2 / F.
    """
    n, m, P, size, z = y.shape[0], belief.X.shape[0], belief.P, belief.P.shape[1], steady.Z[0]
    rows = steady.rows
    a, c, w, Ta, Tw, M, TM, initial = rows[0], rows[1], rows[W_ROW], rows[3], rows[4], rows[5], rows[6], rows[7]
    spare, K = rows[8], steady.gain[0]
    unpack(form, belief, steady)
    F, start, product, logs, squares = steady.F[0], t, 1.0, 0.0, 0.0
    changing, repeats, accumulated = mu != 0.0, mu == 0.0, 0.0
    if repeats:
        scale(M, F, K, size)
        transition(TM, form, steady, M)
    else:
        sparse_row_times(M, form.Z, 0, 0, P, size)
        F, mu = dot(z, M, size) + form.h[0, 0], mu / F
        transition(TM, form, steady, M)
        transition(Tw, form, steady, w)
        scale(w, -dot(z, w, size) / F, TM, size)
        add(w, 1.0, Tw, size)
        mu *= F
        for j in range(m):
            initial[j] = P[j, j]
    while t < n and not math.isnan(y[t, 0]):
        precision, v = 1.0 / F, y[t, 0] - at(form.d, t)[0] - dot(z, a, size)
        if not squares + v * v * precision < math.inf:
            break  # The full filter reports it.
        product, logs = multiply(product, logs, F)
        squares += v * v * precision
        if repeats and t >= steady.spare_from:
            copy(predicted.mean[t], a, m)
        else:
            keep(predicted, t, a, P)
        if trace.innovation.shape[0]:
            trace.innovation[t, 0], trace.variance[t, 0] = v, F
        if trace.gain.shape[0]:
            _record(trace, t, precision, M, mu, w, repeats)
        if filtered.mean.shape[0] and t >= filtered.first:
            if changing:
                scale(K, precision, M, size)
                copy_rows(steady.filtered, P, m, size)
                subtract_outer(steady.filtered, K, M, m, size)
            copy(spare, a, size)
            add(spare, v * precision, M, size)
            keep(filtered, t, spare, steady.filtered)
        transition(Ta, form, steady, a)
        if form.c.shape[0] > 1:
            copy(c, form.c[t], m)
        for j in range(0, size, LANES):
            store(a, j, load(Ta, j) + load(c, j) + v * (precision * load(TM, j)))
        t, repeats = t + 1, mu == 0.0
        if repeats:
            continue
        along = dot(z, w, size)
        add_square(P, mu, w, spare, m)
        transition(Tw, form, steady, w)
        _advance_gain(precision, mu, along, w, Tw, M, TM, size)
        F, mu = F + mu * along * along, mu * (F / (F + mu * along * along))
        if (t - start) % LOOK_EVERY == 0:
            converged, change, factor = _measure_change(P, mu, w, initial, m)
            if converged:
                mu = 0.0
                continue
            accumulated += LOOK_EVERY / change
            if not accumulated * change * factor <= _ADDS_UP:
                break
    repack(belief, steady)
    return t, logs + math.log(product), squares
