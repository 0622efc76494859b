"""What stands in for the functions of `np.random` inside a user's function. Each has NumPy's arguments."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload, register_jitable

from ssm_kernels.families.arguments import named_tuple
from ssm_kernels.families.primitives import primitive

OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy", "forceinline": True}
_MOST_TRIALS = 2.0**53  # Beyond it, floats skip whole numbers.
_LARGEST_RATE = 9e18  # The count must fit an integer.

FOR_NUMPY: dict[Any, Callable[..., Any]] = {}  # By the function that each stands in for.


_uniform, _normal, _gamma, _poisson, _binomial = (
    primitive(f"ssm_{name}") for name in ("uniform", "normal", "gamma", "poisson", "binomial")
)


def _for(*names: str) -> Callable[[Any], Any]:
    def register(function: Any) -> Any:
        FOR_NUMPY.update(dict.fromkeys((getattr(np.random, name) for name in names), function))
        return register_jitable(**OPTIONS)(function)

    return register


@_for("random", "random_sample", "rand")
def random() -> float:
    return _uniform(())


@_for("uniform")
def uniform(low: float = 0.0, high: float = 1.0) -> float:
    return low + (high - low) * _uniform(())


@_for("standard_normal", "randn")
def standard_normal() -> float:
    return _normal(())


@_for("normal")
def normal(loc: float = 0.0, scale: float = 1.0) -> float:
    if scale < 0:
        raise ValueError("the scale of a normal draw is negative; expected at least 0")
    return loc + scale * _normal(())


@_for("lognormal")
def lognormal(mean: float = 0.0, sigma: float = 1.0) -> float:
    return math.exp(normal(mean, sigma))


@_for("exponential")
def exponential(scale: float = 1.0) -> float:
    if scale < 0:
        raise ValueError("the scale of an exponential draw is negative; expected at least 0")
    return -scale * math.log(_uniform(()))


@_for("standard_gamma")
def standard_gamma(shape: float) -> float:
    if not 0 <= shape < math.inf:
        raise ValueError("the shape of a gamma draw is negative, infinite or NaN; expected a number, at least 0")
    if shape >= 1:
        return _gamma((shape,))
    return _gamma((shape + 1.0,)) * math.exp(math.log(_uniform(())) / abs(shape))


@_for("gamma")
def gamma(shape: float, scale: float = 1.0) -> float:
    if scale < 0:
        raise ValueError("the scale of a gamma draw is negative; expected at least 0")
    return scale * standard_gamma(shape)


@_for("chisquare")
def chisquare(df: float) -> float:
    return 2.0 * standard_gamma(0.5 * df)


@_for("standard_t")
def standard_t(df: float) -> float:
    if not df > 0:
        raise ValueError("the df of a Student-t draw is not positive; expected more than 0")
    return _normal(()) * math.sqrt(df / chisquare(df))


@_for("beta")
def beta(a: float, b: float) -> float:
    """X / (X + Y) for two gammas, from their logs, as with small shapes both may round to zero."""
    if not (0 < a < math.inf and 0 < b < math.inf):
        raise ValueError("a shape of a beta draw is not positive, or is infinite; expected two positive numbers")
    odds = math.log(_gamma((a + 1.0,)) / _gamma((b + 1.0,))) + math.log(_uniform(())) / a - math.log(_uniform(())) / b
    smaller = math.exp(-abs(odds))
    return (1.0 if odds > 0 else smaller) / (1.0 + smaller)


@_for("poisson")
def poisson(lam: float = 1.0) -> int:
    if not 0 <= lam <= _LARGEST_RATE:
        raise ValueError("the mean of a Poisson draw is negative, too large or NaN; expected from 0 to 9e18")
    return int(_poisson((lam,)))


@_for("binomial")
def binomial(n: float, p: float) -> int:
    if not (0 <= n <= _MOST_TRIALS and n == np.floor(n)):
        raise ValueError("the n of a binomial draw is negative, fractional, too large or NaN; expected a whole number")
    if not 0 <= p <= 1:
        raise ValueError("the p of a binomial draw is below 0, above 1 or NaN; expected a probability")
    return int(_binomial((n, p)))


@_for("negative_binomial")
def negative_binomial(n: float, p: float) -> int:
    if not (0 < n < math.inf and 0 < p <= 1):
        raise ValueError("n or p of a negative binomial draw is out of range; expected n > 0, and 0 < p <= 1")
    return poisson(standard_gamma(n) * ((1.0 - p) / p))


@register_jitable(**OPTIONS)
def _share(left: float, p: float, rest: float) -> int:
    """How many of those `left` fall in a class of probability p, when the classes so far have left `rest`."""
    if not (p >= 0 and p <= rest + 1e-12):
        raise ValueError("the pvals of a multinomial draw are negative, NaN, or more than 1 in all; expected shares")
    return binomial(left, p / rest if p < rest else 1.0 if p > 0 else 0.0)


@register_jitable(**OPTIONS)
def multinomial_array(n: float, pvals: Any) -> Any:
    """One binomial after another. As in NumPy, the last class takes all that are left."""
    counts, left, rest = np.zeros(len(pvals), np.int64), n, 1.0
    for i in range(len(pvals) - 1):
        counts[i] = _share(left, pvals[i], rest)
        left, rest = left - counts[i], rest - pvals[i]
    counts[len(pvals) - 1] = binomial(left, 1.0)
    return counts


def _counts(classes: int) -> Any:
    return named_tuple(tuple(f"count{i}" for i in range(classes)))


def is_counts(kind: Any) -> bool:
    """Whether this is Numba's type for the tuple that `multinomial` gives."""
    return isinstance(kind, types.BaseNamedTuple) and kind.instance_class is _counts(len(kind))


def multinomial(n: float, pvals: Any) -> Any:
    """Likewise, but a tuple gives a tuple, which needs no memory and so can be widened."""


@overload(multinomial, strict=False, jit_options=OPTIONS)
def _multinomial(n: Any, pvals: Any) -> Any:
    if not isinstance(pvals, types.BaseTuple):
        return multinomial_array
    # Plain tuples would be joined by +, where arrays are added. These refuse, and the array's version takes over.
    counts = _counts(len(pvals))
    return lambda n, pvals: counts(*_shares(n, pvals, 1.0))


def _shares(left: float, pvals: tuple[float, ...], rest: float) -> Any:
    """The counts of the remaining classes, as a tuple."""


@overload(_shares, strict=False, jit_options=OPTIONS)
def _shares_of_tuple(left: Any, pvals: Any, rest: Any) -> Any:
    def first_and_others(left: float, pvals: Any, rest: float) -> Any:
        first = _share(left, pvals[0], rest)
        return (first,) + _shares(left - first, pvals[1:], rest - pvals[0])  # noqa: RUF005

    return first_and_others if len(pvals) > 1 else lambda left, pvals, rest: (binomial(left, 1.0),)


FOR_NUMPY[np.random.multinomial] = multinomial
