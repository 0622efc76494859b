"""Where the search for an ARMA model's coefficients begins. `names` has those of each of its four polynomials."""

import math
from functools import cache

import numpy as np

from ssm._core.parameters import Params
from ssm._models.polynomials import from_partials, lag_polynomial, shrunk, stationary_with
from ssm_kernels.compile import Floats

Names = dict[str, list[str]]
GROUPS = "ar", "ma", "seasonal_ar", "seasonal_ma"
_ANGLES = 11  # They then include the frequencies of a monthly season.
_SCATTERED = 32


def coefficient_names(orders: tuple[int, ...]) -> Names:
    return {group: [f"{group}_{lag + 1}" for lag in range(size)] for group, size in zip(GROUPS, orders, strict=False)}


def arma_starts(names: Names, period: int, w: Floats, held: Params) -> list[Params]:
    """Hannan and Rissanen's regression. A mixed model has local optima where a root of one polynomial
    nearly cancels one of the other, so it also starts from such pairs, around the unit circle.

    held : the values of parameters that are fixed, and zeros for the lags that are left out.
    """
    zero = {name: 0.0 for group in names.values() for name in group}
    starts = [zero | _hannan_rissanen(names, period, w, held)]
    p, q, P, Q = map(len, names.values())
    if (p + P and q + Q) or q > 1:
        starts.append(zero)
    for prefix in "", "seasonal_":
        ar, ma = names[f"{prefix}ar"], names[f"{prefix}ma"]
        if ar and ma:
            starts += [zero | dict(zip(ar + ma, pair, strict=True)) for pair in _near_pairs(len(ar), len(ma))]
    return _holding(names, starts, held)


def further_starts(names: Names, first: Params, held: Params) -> list[Params]:
    """Roots still closer to the unit circle. Their peaks are narrow, so these starts are many, and are screened."""
    ar, ma, starts = names["ar"], names["ma"], []
    if ar and ma and len(ar + ma) > 2:
        starts = [first | dict(zip(ar + ma, pair, strict=True)) for pair in _nearer_pairs(len(ar), len(ma))]
    if any(name in held for group in names.values() for name in group) and (ma or names["seasonal_ma"]):
        starts += [first | start for start in _scattered(names)]
    return _holding(names, starts, held)


def _scattered(names: Names) -> list[Params]:
    """A held coefficient rules out most of the pairs, and the peaks that take their place may be anywhere. These starts
    are all over the region, most of them near its edge. In every second one the two polynomials all but cancel."""
    rng, starts = np.random.default_rng(0), []
    for i in range(_SCATTERED):
        start: Params = {}
        for prefix in "", "seasonal_":
            ar, ma = names[f"{prefix}ar"], names[f"{prefix}ma"]
            poles, zeros = (0.99 * np.cos(rng.uniform(0, math.pi, (2, max(len(ar), len(ma)))))).tolist()
            pair = _from_partials(len(ar), poles[: len(ar)], len(ma), (poles if i % 2 else zeros)[: len(ma)])
            start |= dict(zip(ar + ma, pair, strict=True))
        starts.append(start)
    return starts


def _holding(names: Names, starts: list[Params], held: Params) -> list[Params]:
    """The starts with the held coefficients put in, and the others moved to keep the roots outside the unit circle."""
    for group, own in names.items():
        if not held.keys().isdisjoint(own):
            sign = 1 if group.endswith("ar") else -1
            known = tuple((i, sign * held[name]) for i, name in enumerate(own) if name in held)
            for start in starts:
                phi = stationary_with(tuple(sign * start.get(name, 0.0) for name in own), known)
                start.update({name: sign * value for name, value in zip(own, phi, strict=True)})
    return starts


@cache
def _near_pairs(p: int, q: int) -> list[list[float]]:
    # The second kind of pair leads to a unit root in the moving average, where optima pile up.
    pairs = [([pole * sign], [root * sign]) for pole, root in [(0.9, 0.8), (0.95, 0.995)] for sign in (1, -1)]
    if p > 1 and q > 1:
        pairs += [([math.cos(angle), -0.8], [math.cos(angle), -0.7]) for angle in (0.4, 0.9, 1.6, 2.2, 2.7)]
    return [_from_partials(p, poles, q, zeros) for poles, zeros in pairs]


@cache
def _nearer_pairs(p: int, q: int) -> list[list[float]]:
    pairs = [([0.999], [0.9999]), ([0.8], [0.9999])]
    if q > 1:  # A double root at 1, as when a trend is differenced twice.
        pairs += [([0.9], [0.999, -0.99])]
    if p > 1:
        pairs += [([0.9995, -0.995], [0.999])]
    if p > 1 and q > 1:
        pairs += [([0.9995, -0.995], [0.999, -0.6]), ([0.999, -0.85], [0.98, -0.99])]
        pairs += [([math.cos(angle), -0.995], [math.cos(angle), -0.999]) for angle in (0.03, 0.1)]
        for angle in np.linspace(0, math.pi, _ANGLES + 2)[1:-1].tolist():
            pairs += [([math.cos(angle), -0.96], [math.cos(angle), -0.995])]
    return [_from_partials(p, poles, q, zeros) for poles, zeros in pairs]


def _from_partials(p: int, poles: list[float], q: int, zeros: list[float]) -> list[float]:
    """The p + q coefficients whose first partial autocorrelations are these, and whose others are zero."""
    ar, ma = from_partials(poles), [-value for value in from_partials(zeros)]
    return ar + [0.0] * (p - len(ar)) + ma + [0.0] * (q - len(ma))


def _hannan_rissanen(groups: Names, period: int, w: Floats, held: Params) -> Params:
    """Regress w on its own lags, and on lags of the residuals of a long autoregression."""
    p, q, P, Q = map(len, groups.values())
    size = max(p + period * P, q + period * Q + 1)
    long = min(size + 8, len(w) // 4)
    if long < 1 or len(w) < 4 * size or not any(groups.values()):
        return {}
    shocks = _shocks(w, long) if q + Q else w
    columns = []
    for group, names in groups.items():
        source, spacing = (w if group.endswith("ar") else shocks, period if "seasonal" in group else 1)
        columns += [source[size - lag * spacing : len(w) - lag * spacing] for lag in range(1, len(names) + 1)]
    design, start = np.array(columns), dict[str, float]()
    values = np.array([held.get(name, math.nan) for names in groups.values() for name in names])
    free, target = np.isnan(values), w[size:]
    if not free.all():
        design, target = design[free], target - values[~free] @ design[~free]
    values[free] = _solve(design @ design.T, design @ target)
    estimates = values.tolist()
    for group, names in groups.items():
        if names:
            sign = 1 if group.endswith("ar") else -1
            mine, estimates = [sign * value for value in estimates[: len(names)]], estimates[len(names) :]
            start |= {name: sign * value for name, value in zip(names, shrunk(mine), strict=True)}
    return start


def _shocks(w: Floats, order: int) -> Floats:
    """The residuals of Yule and Walker's autoregression."""
    covariances = np.correlate(np.concatenate([w, np.zeros(order)]), w)
    lags = np.arange(order)
    phi = _solve(covariances[np.abs(lags[:, None] - lags)], covariances[1:])
    return np.convolve(w, lag_polynomial(-phi))[: len(w)]


def _solve(squares: Floats, products: Floats) -> Floats:
    """Normal equations, which are exact enough for a start; zeros if they are singular."""
    try:
        return np.asarray(np.linalg.solve(squares, products))
    except np.linalg.LinAlgError:
        return np.zeros(len(products))
