"""The likelihood of a moving average with no gaps, at a cost per step linear in its order."""

import math

from ssm_kernels.compile import Floats, inline, kernel
from ssm_kernels.gaussian.likelihood import LOG_2PI, multiply
from ssm_kernels.gaussian.rows import whole
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.vector import LANES

_LARGEST_LOG = 6.0  # Of the ratios on the grid of `best_ratio`.


@kernel
def chandrasekhar(w: Floats, gamma: Floats, rows: Floats) -> tuple[float, float]:
    """From a stationary start P_{t+1} - P_t has rank one, M L L', so only L need be carried (Morf, Sidhu
    and Kailath 1974). The state is the next m values' forecasts, and T shifts them. With l = L[0],

        F += M l^2     K += M l T L     L = T L - l K / F (the old K and F)     M -= (M l)^2 / F (the new F)

    from K = L = gamma[1:], F = gamma[0] and M = -1 / F; and v = w - a[0], a = T a + K v / F.

    w : (n,).  gamma : the autocovariances at lags 0 to m.  rows : (3, m + 1 + 8, padded), scratch.
    Returns the log-likelihood, -inf if rounding has made an F negative, and the sum of v^2 / F.
    """
    m, a, K, L = gamma.size - 1, rows[0], rows[1], rows[2]
    for j in range(rows.shape[1]):
        a[j] = 0.0
        K[j] = L[j] = gamma[j + 1] if j < m else 0.0
    F, M, product, logs, squares = gamma[0], -1.0 / gamma[0], 1.0, 0.0, 0.0
    for t in range(w.size):
        if not 0.0 < F < math.inf:
            return -math.inf, 0.0
        v, first = w[t] - a[0], L[0]
        product, logs = multiply(product, logs, F)
        squares += v * v / F
        for j in range(0, whole(m), LANES):
            gain, shifted = load(K, j), load(L, j + 1)
            store(a, j, load(a, j + 1) + v / F * gain)
            store(K, j, gain + M * first * shifted)
            store(L, j, shifted - first / F * gain)
        F += M * first * first
        M -= (M * first) ** 2 / F
    return -0.5 * (w.size * LOG_2PI + logs + math.log(product) + squares), squares


@inline
def _profile(w: Floats, design: Floats, x: float, gamma: Floats, rows: Floats) -> float:
    for k in range(gamma.size):
        gamma[k] = design[k, 0] + math.exp(x) * design[k, 1]
    loglik, squares = chandrasekhar(w, gamma, rows)
    return loglik + 0.5 * (squares - w.size * math.log(squares)) if squares > 0.0 else -math.inf


@inline
def _refine(w: Floats, design: Floats, x: float, top: float, gamma: Floats, rows: Floats) -> tuple[float, float]:
    """Move x, where the profile is `top`, to the peak nearby, by parabolas through ever closer points."""
    reach = 0.4
    for _ in range(8):
        below, above = _profile(w, design, x - reach, gamma, rows), _profile(w, design, x + reach, gamma, rows)
        bend = 2.0 * top - below - above
        if not 0.0 < bend < math.inf:
            break
        step = min(max(0.5 * reach * (above - below) / bend, -1.0), 1.0)
        x, top = x + step, _profile(w, design, x + step, gamma, rows)
        if reach < 0.02 and abs(step) < 0.002:
            break
        reach = max(0.1 * abs(step), 0.002)
    return x, top


@kernel
def best_ratio(w: Floats, design: Floats, least: float, gamma: Floats, rows: Floats) -> float:
    """The likeliest q, if the moving average w has autocovariances proportional to design @ (1, q).

    There may be two peaks, often with one at q = 0, so each peak of a grid in log q is refined.
    design : (m + 1, 2).  least : where the grid begins.  gamma, rows : scratch, as `chandrasekhar` takes them.
    """
    best, highest = 0.0, -math.inf
    x, before, here = math.log(least), -math.inf, -math.inf
    last = x
    while last < _LARGEST_LOG:
        after = _profile(w, design, x, gamma, rows) if x < _LARGEST_LOG else -math.inf
        if before < here >= after:
            peak, top = _refine(w, design, last, here, gamma, rows)
            if top > highest:
                best, highest = peak, top
        before, here, last = here, after, x
        x += 1.0 if x < 2.0 else 2.0
    return math.exp(best)
