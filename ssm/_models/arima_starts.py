"""Where the search for an ARMA model's coefficients begins. `names` has those of each of its four polynomials."""

import math

import numpy as np

from ssm._core.parameters import Params
from ssm._models.polynomials import from_partials, lag_polynomial, shrunk
from ssm_kernels.compile import Floats

Names = dict[str, list[str]]
_ANGLES = 11  # They then include the frequencies of a monthly season.


def arma_starts(names: Names, period: int, w: Floats, fixed: Params) -> list[Params]:
    """Hannan and Rissanen's regression. A mixed model has local optima where a root of one polynomial
    nearly cancels one of the other, so it also starts from such pairs, around the unit circle."""
    zero = {name: 0.0 for group in names.values() for name in group}
    starts = [zero] if fixed.keys() & zero.keys() else [zero | _hannan_rissanen(names, period, w)]
    p, q = len(names["ar"]), len(names["ma"])
    if (p + len(names["seasonal_ar"]) and q + len(names["seasonal_ma"])) or q > 1:
        starts.append(zero)
    for prefix in "", "seasonal_":
        ar, ma = names[f"{prefix}ar"], names[f"{prefix}ma"]
        # The second kind of pair leads to a unit root in the moving average, where optima pile up.
        real = [(0.9, 0.8), (0.95, 0.995)] if ar and ma else []
        pairs = [([pole * sign], [root * sign]) for pole, root in real for sign in (1, -1)]
        if len(ar) > 1 and len(ma) > 1:
            pairs += [([math.cos(angle), -0.8], [math.cos(angle), -0.7]) for angle in (0.4, 0.9, 1.6, 2.2, 2.7)]
        for poles, zeros in pairs:
            if not fixed.keys() & {*ar, *ma}:
                starts.append(zero | _with_partials(ar, poles, ma, zeros))
    return starts


def further_starts(names: Names, first: Params, fixed: Params) -> list[Params]:
    """Roots still closer to the unit circle. Their peaks are narrow, so these starts are many, and are screened."""
    ar, ma = names["ar"], names["ma"]
    if not (ar and ma) or len(ar + ma) < 3 or fixed.keys() & {*ar, *ma}:
        return []
    pairs = [([0.999], [0.9999]), ([0.8], [0.9999])]
    if len(ma) > 1:  # A double root at 1, as when a trend is differenced twice.
        pairs += [([0.9], [0.999, -0.99])]
    if len(ar) > 1:
        pairs += [([0.9995, -0.995], [0.999]), ([0.9995, -0.995], [0.999, -0.6])]
    if len(ar) > 1 and len(ma) > 1:
        pairs += [([math.cos(angle), -0.995], [math.cos(angle), -0.999]) for angle in (0.03, 0.1)]
        pairs += [([0.999, -0.85], [0.98, -0.99])]
        for angle in np.linspace(0, math.pi, _ANGLES + 2)[1:-1].tolist():
            pairs += [([math.cos(angle), -0.96], [math.cos(angle), -0.995])]
    rest = first | dict.fromkeys(ar + ma, 0.0)
    return [rest | _with_partials(ar, poles, ma, zeros) for poles, zeros in pairs]


def _with_partials(ar: list[str], poles: list[float], ma: list[str], zeros: list[float]) -> Params:
    start = dict(zip(ar, from_partials(poles), strict=False))
    return start | {name: -value for name, value in zip(ma, from_partials(zeros), strict=False)}


def _hannan_rissanen(groups: Names, period: int, w: Floats) -> Params:
    """Regress w on its own lags, and on lags of the residuals of a long autoregression."""
    p, q, P, Q = map(len, groups.values())
    size = max(p + period * P, q + period * Q + 1)
    long = min(size + 8, len(w) // 4)
    if long < 1 or len(w) < 4 * size or not any(groups.values()):
        return {}
    covariances = np.correlate(np.concatenate([w, np.zeros(long)]), w)
    toeplitz = covariances[np.abs(np.subtract.outer(np.arange(long), np.arange(long)))]
    if not covariances[0] > 0:
        return {}
    shocks = np.convolve(w, lag_polynomial(-np.linalg.solve(toeplitz, covariances[1:])))[: len(w)]
    columns = []
    for group, names in groups.items():
        source, spacing = (w if group.endswith("ar") else shocks, period if "seasonal" in group else 1)
        columns += [source[size - lag * spacing : len(w) - lag * spacing] for lag in range(1, len(names) + 1)]
    estimates, start = np.linalg.lstsq(np.column_stack(columns), w[size:])[0], dict[str, float]()
    for group, names in groups.items():
        sign = 1 if group.endswith("ar") else -1
        mine, estimates = estimates[: len(names)], estimates[len(names) :]
        start |= {name: sign * value for name, value in zip(names, shrunk(sign * mine), strict=True)}
    return start
