"""Profile likelihood: the maximum over the other parameters, as a function of one.

The values at which it is within half a chi-square quantile of its peak make a confidence interval. Unlike one from a
standard error, it keeps within bounds, may be lopsided, and is the same on any scale of the parameter.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ssm._core.checks import finite, generator, number
from ssm._core.errors import InputError
from ssm._core.threads import progress_bar
from ssm._core.types import Seed
from ssm._inference.fitted import Fitted
from ssm._inference.profile.adjusted import Adjusted
from ssm._inference.profile.curve import Curve
from ssm._inference.profile.ridge import Point, Ridge, run
from ssm._inference.profile.traced import Traced


class Profiled(NamedTuple):
    curve: Curve
    interrupted: bool
    doubts: list[str]


class ProfileHandle:
    """The base of `Profile`, by which the floors below it know one."""

    _profiled: Profiled


def curve_of(handle: object) -> Curve:
    if not isinstance(handle, ProfileHandle):
        raise InputError(f"profile is a {type(handle).__name__}; expected the result of fit.profile()")
    return handle._profiled.curve


def profile(
    fitted: Fitted, name: str, level: float, values: Any, seed: Seed, executor: Any, progress: bool | None
) -> Profiled:
    level, rng = number("level", level, 0, 1), generator(seed)
    if executor is not None and not hasattr(executor, "submit"):
        raise InputError(f"executor is {executor!r}; expected an object with submit(), such as a process pool")
    ridge, report = Ridge(fitted, name), fitted.report
    values = None if values is None else _checked_values(ridge, values)
    curve: Curve
    if ridge.method.smooth_surface:
        curve = Traced(ridge, level, values, report.loglik, _inflation(fitted, name))
    else:
        curve = Adjusted(ridge, level, values, report.loglik, report.loglik_se, int(rng.integers(2**63)))
    interrupted, before = False, len(curve.done)
    with progress_bar(progress, None, f"profile of {name}", " searches") as advance:

        def keep(point: Point) -> None:
            curve.done.append(point)
            advance(1)

        try:
            while jobs := curve.wanted():
                run(ridge, jobs, executor, keep)
        except KeyboardInterrupt:
            if len(curve.done) == before:
                raise
            interrupted = True
    return Profiled(curve, interrupted, _doubts(curve, interrupted))


def check_name(fitted: Fitted, name: object) -> None:
    free = ", ".join(each for each in fitted.params if each not in fitted.report.fixed)
    expected = f"expected one that was estimated: {free}" if free else "expected a fit that estimates it"
    if not isinstance(name, str) or name not in fitted.params:
        if isinstance(name, str) and name in fitted.coefficients:
            raise InputError(
                f"{name} is a coefficient in the state, not a parameter of the likelihood; {expected}. "
                "fit.coefficients has its standard error"
            )
        raise InputError(f"name is {name!r}, which is not a parameter; {expected}")
    if name in fitted.report.fixed:
        raise InputError(f"{name} was fixed in this fit; {expected}")
    if fitted.report.loglik == math.inf:
        raise InputError("the fit is exact, so its likelihood has no maximum to profile; expected data with noise")


def _checked_values(ridge: Ridge, values: Any) -> list[float]:
    given, (lower, upper) = finite("values", values), ridge.bounds
    if given.ndim != 1 or not len(given):
        raise InputError(f"values has shape {given.shape}; expected a list of values of {ridge.name}")
    if given.min() < lower or given.max() > upper:
        outside = given.min() if given.min() < lower else given.max()
        raise InputError(f"values has {outside:g}; expected {ridge.name} from {lower:g} to {upper:g}")
    return list(np.clip(given, *ridge.limits).tolist())


def _inflation(fitted: Fitted, name: str) -> float:
    """If the likelihood is not that of the data, twice its log ratio is this times a chi-square (Kent 1982)."""
    if fitted.covariance_kind != "sandwich":
        return 1.0
    j = list(fitted.params).index(name)
    robust, plain = (float(fitted.covariance(kind)[j, j]) for kind in ("sandwich", "hessian"))
    return robust / plain if robust > 0 and plain > 0 and math.isfinite(fitted.stderr[name]) else 1.0


def _doubts(curve: Curve, interrupted: bool) -> list[str]:
    doubts = []
    if (higher := curve.higher()) is not None:
        doubts.append(
            f"the fit is not the maximum: the profile found a log-likelihood {higher.loglik - curve.loglik:.3g} higher "
            f"at {curve.ridge.name} = {higher.value:.6g}, and the interval is about that peak. Fit again with "
            "start=profile.higher"
        )
    ends = {"lower": curve.end(-1, curve.level), "upper": curve.end(1, curve.level)}
    missing = " or the ".join(side for side, end in ends.items() if math.isnan(end.value))
    if interrupted:
        lack = f", which do not give the {missing} end" if missing else ""
        return [*doubts, f"the profile was interrupted; kept {len(curve.points())} points{lack}"]
    if missing:
        advice = "values= that go further, or none" if curve.values is not None else "values= that span the interval"
        doubts.append(f"the profile does not reach the {missing} end of the interval; expected {advice}")
    return doubts + curve.doubts()
