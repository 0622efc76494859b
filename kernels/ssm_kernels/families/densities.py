"""What stands in for scipy's log densities inside a user's function. Each has scipy's arguments, and like scipy's
gives -inf for a value that cannot occur, and NaN for a parameter that is out of range."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba.extending import register_jitable

from ssm_kernels.families.draws import OPTIONS
from ssm_kernels.simd.user_math import LOG_ROOT_TWO_PI

FOR_SCIPY: dict[str, Callable[..., float]] = {}  # By scipy's name, such as "norm.logpdf".
_step = register_jitable(**OPTIONS)
_LARGE = 1e4  # From here one term of Stirling's series is exact to rounding.


def _for(name: str) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        FOR_SCIPY[name] = function
        return _step(function)

    return register


@_for("gammaln")
def gammaln(x: float) -> float:
    return math.lgamma(x)


@_step
def _log_rise(x: float, steps: float) -> float:
    """lgamma(x + steps) - lgamma(x). For a large x the two would cancel, and a search does go there: the df of a t, or
    the size of a negative binomial, grows without end if the data has no heavy tail."""
    end = 1.0 * x + steps
    if x > _LARGE and end > _LARGE:
        return (end - 0.5) * math.log1p(steps / x) + steps * (math.log(x) - 1.0) - steps / (12.0 * x * end)
    return math.lgamma(end) - math.lgamma(x)


@_for("betaln")
def betaln(a: float, b: float) -> float:
    smaller, larger = (a, b) if a < b else (b, a)
    return math.lgamma(smaller) - _log_rise(larger, smaller)


@_for("expit")
def expit(x: float) -> float:
    return 1.0 / (1.0 + math.exp(-x))


@_for("logit")
def logit(x: float) -> float:
    return math.log(x / (1.0 - x))


@_for("xlogy")
def xlogy(x: float, y: float) -> float:
    return 0.0 if x == 0 and not math.isnan(y) else x * math.log(y)


@_for("xlog1py")
def xlog1py(x: float, y: float) -> float:
    return 0.0 if x == 0 and not math.isnan(y) else x * math.log1p(y)


@_step
def _within(value: float, x: float, allowed: bool, possible: bool) -> float:
    """The formula's `value` at x, if the parameters are `allowed` and x is `possible`."""
    if not allowed or math.isnan(x):
        return math.nan
    return value if possible else -math.inf


@_step
def _is_count(k: float) -> bool:
    return 0 <= k < math.inf and k == np.floor(k)


@_step
def _log_choose(n: float, k: float) -> float:
    return _log_rise(n - k + 1.0, k) - math.lgamma(k + 1.0)


@_for("norm.logpdf")
def normal(x: float, loc: float = 0.0, scale: float = 1.0) -> float:
    z = (x - loc) * (1.0 / scale)
    return -0.5 * z * z - (math.log(scale) + LOG_ROOT_TWO_PI) if scale > 0 else math.nan


@_for("lognorm.logpdf")
def lognormal(x: float, s: float, loc: float = 0.0, scale: float = 1.0) -> float:
    value = normal(math.log(x - loc), math.log(scale), s) - math.log(x - loc)
    return _within(value, x - loc, s > 0 and scale > 0, x > loc)


@_for("t.logpdf")
def student(x: float, df: float, loc: float = 0.0, scale: float = 1.0) -> float:
    if df == math.inf:
        return normal(x, loc, scale)
    z = (x - loc) / scale
    constant = _log_rise(0.5 * df, 0.5) - 0.5 * math.log(df * math.pi) - math.log(scale)
    return _within(constant - 0.5 * (df + 1) * math.log1p(z * z / df), z, df > 0 and scale > 0, True)


@_for("cauchy.logpdf")
def cauchy(x: float, loc: float = 0.0, scale: float = 1.0) -> float:
    return student(x, 1.0, loc, scale)


@_for("laplace.logpdf")
def laplace(x: float, loc: float = 0.0, scale: float = 1.0) -> float:
    return -abs(x - loc) / scale - math.log(2.0 * scale) if scale > 0 else math.nan


@_for("uniform.logpdf")
def uniform(x: float, loc: float = 0.0, scale: float = 1.0) -> float:
    return _within(-math.log(scale), x - loc, scale > 0, loc <= x <= loc + scale)


@_for("expon.logpdf")
def exponential(x: float, loc: float = 0.0, scale: float = 1.0) -> float:
    return _within((loc - x) / scale - math.log(scale), x - loc, scale > 0, x >= loc)


@_for("gamma.logpdf")
def gamma(x: float, a: float, loc: float = 0.0, scale: float = 1.0) -> float:
    z = (x - loc) / scale
    return _within(xlogy(a - 1.0, z) - z - math.lgamma(a) - math.log(scale), z, a > 0 and scale > 0, z >= 0)


@_for("beta.logpdf")
def beta(x: float, a: float, b: float, loc: float = 0.0, scale: float = 1.0) -> float:
    z = (x - loc) / scale
    value = xlogy(a - 1.0, z) + xlog1py(b - 1.0, -z) - betaln(a, b) - math.log(scale)
    return _within(value, z, a > 0 and b > 0 and scale > 0, 0 <= z <= 1)


@_for("poisson.logpmf")
def poisson(k: float, mu: float) -> float:
    value = xlogy(k, mu) - mu - math.lgamma(k + 1.0)
    return _within(value, k, mu >= 0, _is_count(k) and mu < math.inf)


@_for("bernoulli.logpmf")
def bernoulli(k: float, p: float) -> float:
    return _within(xlogy(k, p) + xlog1py(1.0 - k, -p), k, 0 <= p <= 1, k == 0 or k == 1)


@_for("binom.logpmf")
def binomial(k: float, n: float, p: float) -> float:
    value = _log_choose(n, k) + xlogy(k, p) + xlog1py(n - k, -p)
    return _within(value, k, _is_count(n) and 0 <= p <= 1, _is_count(k) and k <= n)


@_for("nbinom.logpmf")
def negative_binomial(k: float, n: float, p: float) -> float:
    value = _log_rise(n, k) - math.lgamma(k + 1.0) + n * math.log(p) + xlog1py(k, -p)
    return _within(value, k, n > 0 and 0 < p <= 1, _is_count(k))


@_for("betabinom.logpmf")
def beta_binomial(k: float, n: float, a: float, b: float) -> float:
    value = _log_choose(n, k) + _log_rise(a, k) + _log_rise(b, n - k) - _log_rise(a + b, n)
    return _within(value, k, _is_count(n) and a > 0 and b > 0, _is_count(k) and k <= n)
