"""A fit to transformed data, at a given lambda or at the likeliest."""

import math
import numbers
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from ssm._core.boxcox import POINTS, BoxCox
from ssm._core.checks import choice
from ssm._core.errors import InputError, held_warnings
from ssm._inference.fitted import Fitted
from ssm._inference.likelihood.method import Case
from ssm_kernels.compile import Floats

ESTIMATED = "box-cox"
LEAST, MOST = -1.0, 2.0  # Of an estimated lambda.
_TOLERANCE, _STEP = 1e-4, 0.02


def checked_transform(transform: Any, point: Any, y: Floats) -> BoxCox | None:
    """From the arguments of `fit`. A lambda that is to be estimated is 0 for now."""
    point = choice("point", point, POINTS)
    if transform is None:
        if point != "mean":
            raise InputError(
                f"point is {point!r} with no transform; expected transform=, or forecast.obs.quantile(0.5)"
            )
        return None
    if isinstance(transform, BoxCox):
        return transform
    if isinstance(transform, str) and transform in ("log", ESTIMATED):
        return BoxCox(0.0, point)
    if isinstance(transform, bool) or not isinstance(transform, numbers.Real) or not math.isfinite(transform):
        raise InputError(f"transform is {transform!r}; expected 'log', a lambda, or {ESTIMATED!r} to estimate one")
    return BoxCox.of(float(transform), point, y)


def transformed(case: Case, transform: BoxCox | None) -> Case:
    if transform is None:
        return case
    return case._replace(data=transform.applied(case.data), inputs=replace(case.inputs, transform=transform))


def fit_transformed(case: Case, transform: Any, point: Any, fit: Callable[[Case], Fitted]) -> Fitted:
    """`transform` and `point` are as the user gave them."""
    checked = checked_transform(transform, point, case.data.values)
    if not (isinstance(transform, str) and transform == ESTIMATED):
        return fit(transformed(case, checked))
    return _likeliest(lambda power: fit(transformed(case, BoxCox.of(power, point, case.data.values))))


def _likeliest(fit_at: Callable[[float], Fitted]) -> Fitted:
    """Maximises the profile likelihood of lambda, each point of which is a whole fit."""
    from scipy.optimize import minimize_scalar

    fits = {power: fit_at(power) for power in (1.0, 0.0)}
    for fitted in fits.values():
        if fitted.report.loglik == math.inf:
            return fitted

    def height(power: float) -> float:
        if power not in fits:
            with suppress(InputError), held_warnings():
                fits[power] = fit_at(power)
        return min(fits[power].report.loglik, 1e100) if power in fits else -1e100

    found = minimize_scalar(
        lambda power: -height(float(power)), bounds=(LEAST, MOST), method="bounded", options={"xatol": _TOLERANCE}
    )
    height(LEAST if found.x < (LEAST + MOST) / 2 else MOST)  # The search never tries an end.
    best = max(fits, key=height)
    if best in (LEAST, MOST):
        remark = "the end of its range"
    else:
        curvature = (2 * height(best) - height(best - _STEP) - height(best + _STEP)) / _STEP**2
        remark = f"with standard error {curvature**-0.5:.2g}" if 0 < curvature < 1e50 else "but poorly"
    fits[best].count_lambda(f"Lambda was estimated, {remark}. The other standard errors take it as known.")
    return fits[best]
