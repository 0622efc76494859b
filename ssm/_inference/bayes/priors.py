"""Priors: scipy distributions, checked, cut to a parameter's range and put in the kernels' form."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ssm._core.errors import InputError
from ssm._core.parameters import Parameter
from ssm_kernels.bayes import priors as row
from ssm_kernels.bayes.priors import DEGREES, INVERSE, LINEAR, LOG, LOG_MORE, LOG_REST, LOG_SQUARED, SQUARE, STUDENT
from ssm_kernels.compile import Floats

# From a distribution's shapes to the terms of its log density.
_TERMS: dict[str, Callable[..., dict[int, float]]] = {
    "norm": lambda: {SQUARE: -0.5},
    "halfnorm": lambda: {SQUARE: -0.5},
    "truncnorm": lambda a, b: {SQUARE: -0.5},
    "uniform": lambda: {},
    "loguniform": lambda a, b: {LOG: -1},
    "expon": lambda: {LINEAR: -1},
    "gamma": lambda a: {LOG: a - 1, LINEAR: -1},
    "chi2": lambda df: {LOG: df / 2 - 1, LINEAR: -0.5},
    "invgamma": lambda a: {LOG: -a - 1, INVERSE: -1},
    "lognorm": lambda s: {LOG: -1, LOG_SQUARED: -0.5 / s**2},
    "beta": lambda a, b: {LOG: a - 1, LOG_REST: b - 1},
    "betaprime": lambda a, b: {LOG: a - 1, LOG_MORE: -a - b},
    "t": lambda df: {STUDENT: -(df + 1) / 2, DEGREES: df} if df < math.inf else {SQUARE: -0.5},
    "cauchy": lambda: {STUDENT: -1, DEGREES: 1},
    "halfcauchy": lambda: {STUDENT: -1, DEGREES: 1},
}


class Prior:
    """One parameter's prior, on the part of its support that the model allows.

    row : as `ssm_kernels.bayes.priors` describes it. Unless `compiled`, it holds the bounds alone.
    """

    def __init__(self, parameter: Parameter, distribution: Any) -> None:
        self.name, self.distribution = parameter.name, distribution
        where = f"priors[{self.name!r}]"
        if hasattr(distribution, "freeze") or isinstance(distribution, type):
            raise InputError(f"{where} has no parameters; expected a frozen distribution, such as stats.norm(0, 10)")
        if not all(hasattr(distribution, method) for method in ("logpdf", "cdf", "support")):
            raise InputError(
                f"{where} is {distribution!r}; expected a proper, continuous scipy.stats distribution, "
                "such as stats.norm(0, 10) or stats.invgamma(2, scale=1)"
            )
        self.kind, self.arguments = _kind(distribution)
        with np.errstate(all="ignore"):
            ends = np.array(distribution.support(), float)
            if ends.shape != (2,) or np.ndim(self._quantile(0.5)):
                raise InputError(f"{where} has array parameters; expected the distribution of one number")
            # A limit such as norm(0, inf) has no quantiles, or no density at them.
            middle = self._quantile(np.array([0.4, 0.6]))
            proper = (ends[0] < ends[1]) and np.isfinite(distribution.logpdf(middle[np.isfinite(middle)])).all()
            if not proper or not (np.isfinite(middle).all() or self._merely_vague()):
                raise InputError(f"{where} is {self}, which is improper; expected a density that integrates to 1")
        self.lower, self.upper = max(float(ends[0]), parameter.lower), min(float(ends[1]), parameter.upper)
        if not self.lower < self.upper:
            raise InputError(
                f"{where} is {self}, which lies from {ends[0]:g} to {ends[1]:g}; "
                f"expected some mass where {self.name} can be, from {parameter.lower:g} to {parameter.upper:g}"
            )
        self.cut = (self.lower, self.upper) != tuple(ends)
        self.compiled = self.kind in _TERMS
        self.row = np.zeros(row.COLUMNS)
        self.row[[row.LOWER, row.UPPER, row.SCALE]] = self.lower, self.upper, 1
        if self.compiled:
            *shapes, self.row[row.LOC], self.row[row.SCALE] = self.arguments.values()
            for column, value in _TERMS[self.kind](*shapes).items():
                self.row[column] = value

    def __str__(self) -> str:
        if not self.kind:
            return str(self.distribution)
        plain = ("loc", 0), ("scale", 1)
        shown = [f"{name}={value:.4g}" for name, value in self.arguments.items() if (name, value) not in plain]
        return f"{self.kind}({', '.join(shown)})"

    def log_line_density(self, theta: float) -> float:
        """The log density of the parameter's image on the real line, up to a constant."""
        value = row.log_line_prior(self.row, theta)
        return value if self.compiled or value == -math.inf else value + float(self.distribution.logpdf(theta))

    def allows(self, theta: float) -> bool:
        return math.isfinite(self.log_line_density(theta))

    def quantile(self, share: float) -> float:
        """Of what is left after the cut; a point inside the bounds if that is too far in a tail to compute."""
        with np.errstate(all="ignore"):
            low, high = self.distribution.cdf(np.array([self.lower, self.upper]))
            theta = float(self._quantile(low + share * (high - low)))
        return theta if self.allows(theta) else row.from_line(self.row, 0.0)

    def sample(self, size: int, rng: np.random.Generator) -> Floats:
        """Draws of what is left after the cut. Any that round onto a bound move just inside it."""
        with np.errstate(all="ignore"):
            low, high = self.distribution.cdf(np.array([self.lower, self.upper]))
            theta = self._quantile(rng.uniform(low, high, size))
        return np.clip(theta, np.nextafter(self.lower, self.upper), np.nextafter(self.upper, self.lower))

    def _quantile(self, share: Any) -> Any:
        return (getattr(self.distribution, "ppf", None) or self.distribution.icdf)(share)

    def _merely_vague(self) -> bool:
        """The customary invgamma(0.001, scale=0.001) is proper, though its median overflows."""
        return self.kind == "invgamma" and all(map(math.isfinite, self.arguments.values()))


def _kind(distribution: Any) -> tuple[str, dict[str, Any]]:
    """scipy's name for a distribution, and its shapes, loc and scale. The name is empty for anything else."""
    from scipy import stats

    if type(distribution).__name__ in ("Normal", "StandardNormal") and type(distribution).__module__.startswith(
        "scipy"
    ):
        return "norm", {"loc": distribution.mu, "scale": distribution.sigma}
    family = distribution.dist if hasattr(distribution, "dist") else None
    if family is None or not isinstance(getattr(stats, family.name, None), type(family)):
        return "", {}
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    given = {"loc": 0, "scale": 1} | dict(zip(names, distribution.args, strict=False)) | distribution.kwds
    return family.name, {name: given[name] for name in names}
