"""The Lagrange multiplier test for a deterministic trend (Harvey and Streibel 1997)."""

import numpy as np

from ssm._core.checks import choice
from ssm._core.errors import InputError
from ssm._core.matrices import times
from ssm._core.systems import linear
from ssm._diagnostics.report import standardised
from ssm._diagnostics.statistics import Test
from ssm._engines.kalman.gls import least_squares
from ssm._inference.fitted import FitHandle, fitted_of


def trend_test(fit: FitHandle, *, line: str = "gls") -> Test:
    """Test that the trend of a structural fit is a constant or, if it has a slope or a drift, a straight line.

    The trend's shocks are switched off and the other parameters keep their estimates. The statistic is the sum
    of the squared running sums of the standardised innovations, over n^2; a large one rejects.

    line : "gls" fits the line anew under the null hypothesis, as the p-value assumes. "smoothed" draws it
        from the first smoothed state with the fit's own drift, as Zivot, Wang and Koopman (2003) do; that
        statistic is larger, and rejects too often.
    """
    choice("line", line, ("gls", "smoothed"))
    fitted = fitted_of(fit, "the fit of a Gaussian structural model")
    if not fitted.system.gaussian:
        raise InputError(f"fit is of {fitted.model!r}; expected the fit of a Gaussian structural model")
    system, data = linear(fitted.system).matrices, fitted.method.data
    trend = np.isin(system.state_names, ("level", "slope"))
    if "level" not in system.state_names or data.values.shape[1] != 1:
        raise InputError(f"fit is of {fitted.model!r}; expected one series, and a Level or a Trend")
    if "slope_damping" in fitted.params:
        raise InputError(
            "fit has a damped trend, which without shocks is no line; expected a Level or an undamped Trend"
        )
    kept, drifting = ~system.R[:, trend].any(axis=(0, 1)), "drift" in fitted.found.free
    null = system._replace(
        Q=system.Q * np.outer(kept, kept), P1=system.P1 * np.outer(~trend, ~trend), diffuse=system.diffuse & ~trend
    )
    if not (null.H.any() or null.Q.any()):
        return Test(np.inf, 0.0)  # The fit puts all the variation in the trend.
    X = np.vander(np.arange(len(data.values), dtype=float), 1 + ("slope" in system.state_names or drifting))
    if line == "gls":
        coefficients = least_squares(null, data.values, X, ("slope", "constant")[-X.shape[1] :]).coefficients
        null = null._replace(d=null.d + times(X[:, None], np.array([list(coefficients.values())])))
    else:
        null = null._replace(a1=np.where(trend, fitted.smooth().state.values[0], null.a1))
    e = standardised(null, data.values, data.names or ["y"])
    sums = np.cumsum(e[~np.isnan(e)])
    statistic = float(sums @ sums) / len(sums) ** 2
    return Test(statistic, cramer_von_mises(statistic, X.shape[1]))


def cramer_von_mises(x: float, terms: int) -> float:
    """The chance that the integral of a squared Brownian bridge exceeds x, with a constant (`terms` 1) or a line
    (2) taken out. By Smirnov's formula, an alternating sum of integrals between the roots of a determinant."""
    if x < 1e-3:
        return 1.0
    k = np.arange(1.0, 101)[:, None]
    if terms == 1:
        low, high = (2 * k - 1) * np.pi, 2 * k * np.pi
    else:
        low, high = 2 * k * np.pi, (2 * k + 1) * np.pi
        for _ in range(15):
            high = low + 2 * np.arctan(high / 2)
    # Chebyshev's nodes absorb the inverse square roots at both ends.
    u = low + (high - low) * np.sin((np.arange(100) + 0.5) * np.pi / 200) ** 2
    determinant = np.sin(u) / u if terms == 1 else 12 * (2 - u * np.sin(u) - 2 * np.cos(u)) / u**4
    integrals = np.mean(np.exp(-x * u * u / 2) / u * np.sqrt((u - low) * (u - high) / determinant), axis=1)
    return min(2 * float(integrals[::2].sum() - integrals[1::2].sum()), 1.0)
