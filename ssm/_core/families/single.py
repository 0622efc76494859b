"""`Family.evidence` for one time, written into room that is already there.

NumPy takes about a microsecond for each operation, however small the array, and a family's checks and terms have some
fifty. So here are those of the built-in families again, for one number. Logarithms are still NumPy's, as the last bit
of Python's may differ.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from ssm._core.buffers import aligned
from ssm._core.calls import compiled_for
from ssm._core.errors import InputError
from ssm._core.families.base import Family
from ssm._core.families.continuous import Gamma, Normal, StudentT
from ssm._core.families.counts import LARGEST, Bernoulli, Binomial, NegativeBinomial, Poisson, log_gamma
from ssm._core.families.several import Families, given_late
from ssm._core.families.volatility import Volatility
from ssm_kernels.compile import Floats
from ssm_kernels.families.interface import Evidence, total_density
from ssm_kernels.simd.vector import LANES

# Given one value's terms as they are for a missing one, the value, and its exposure, trials, variance or mean: writes
# the terms that depend on those and returns the constant. It returns None for a value that is out of the ordinary.
Terms: TypeAlias = Callable[[Floats, float, float], float | None]
# The same for a time t: its values, and their exposure or trials unless those are the family's own.
Writer: TypeAlias = Callable[[int, list[float], list[float]], float | None]

_ARRAY_METHODS = "evidence", "check", "allows", "terms", "constant", "density_address", "between"


def _is_count(y: float, most: float) -> bool:
    return 0 <= y <= most and y % 1 == 0


def _binomial(family: Binomial) -> Terms:
    def write(terms: Floats, y: float, trials: float) -> float | None:
        if not _is_count(y, trials):
            return None
        terms[0], terms[1] = y, trials - y
        return float(log_gamma(trials + 1) - log_gamma(y + 1) - log_gamma(trials - y + 1))

    return write


def _poisson(family: Poisson) -> Terms:
    def write(terms: Floats, y: float, exposure: float) -> float | None:
        if not (_is_count(y, LARGEST) and exposure > 0):
            return None
        size = max(y, 1.0)
        terms[0], terms[1], terms[2] = y, size, np.log(exposure / size)
        return float(y * np.log(size) - size - log_gamma(y + 1))

    return write


def _negative_binomial(family: NegativeBinomial) -> Terms:
    from scipy.special import betaln

    def write(terms: Floats, y: float, exposure: float) -> float | None:
        if not (_is_count(y, LARGEST) and exposure > 0):
            return None
        terms[0], terms[2] = y, np.log(exposure / family.size)
        return float(-betaln(y + 1, family.size) - np.log(y + family.size))

    return write


def _gamma(family: Gamma) -> Terms:
    at_one = np.asarray(family.constant(np.ones(1))).item()

    def write(terms: Floats, y: float, unused: float) -> float | None:
        if not y > 0:
            return None
        terms[0] = log_y = float(np.log(y))
        return float(at_one - log_y)

    return write


def _student(family: StudentT) -> Terms:
    constant = float(family.constant(np.ones(1)))

    def write(terms: Floats, y: float, unused: float) -> float | None:
        terms[0] = y
        return constant

    return write


def _normal(family: Normal) -> Terms:
    def write(terms: Floats, y: float, variance: float) -> float | None:
        terms[0] = y
        return float(-0.5 * np.log(2 * math.pi * variance))

    return write


def _volatility(family: Volatility) -> Terms:
    one = np.ones((1, 1))
    constant, shift = family.constant(one), np.asarray(Volatility(family.nu).terms(one)[0]).item()

    def write(terms: Floats, y: float, mean: float) -> float | None:
        terms[0] = 2 * np.log(abs(y - mean)) + shift if y != mean else -math.inf
        return constant

    return write


def _users(family: Family, evidence: Evidence) -> Terms:
    """Its terms are the time, the value and its parameters. It allows a value whose density is finite."""
    trial = Evidence(evidence.density, evidence.terms[:1, :1].copy(), np.ones((1, 1), bool))
    signal, scratch = np.zeros((1, 1)), aligned(2, LANES)
    density = compiled_for(total_density, trial, signal, scratch)

    def write(terms: Floats, y: float, unused: float) -> float | None:
        terms[1] = y
        if not family.support:
            return 0.0
        trial.terms[0, 0], signal[:] = terms, family.rough_signal(np.array([[y]]))
        return 0.0 if math.isfinite(density(trial, signal, scratch)) else None

    return write


_BUILT_IN: dict[type[Family], Callable[[Any], Terms]] = {
    Bernoulli: _binomial,
    Binomial: _binomial,
    Poisson: _poisson,
    NegativeBinomial: _negative_binomial,
    Gamma: _gamma,
    StudentT: _student,
    Normal: _normal,
    Volatility: _volatility,
}


def writer(family: Family, evidence: Evidence) -> Writer:
    """`evidence` is the family's own for some times at which every value is missing."""
    if isinstance(family, Families):
        return _by_members(family, evidence)
    kind = type(family)
    if kind in _BUILT_IN:
        terms = _BUILT_IN[kind](family)
    elif not family.known and all(getattr(kind, name) is getattr(Family, name) for name in _ARRAY_METHODS):
        terms = _users(family, evidence)
    else:
        return partial(_by_arrays, family, evidence)
    name = "mean" if kind is Volatility else family.known
    own = np.asarray(getattr(family, name) if name else 1.0, float)
    own = np.broadcast_to(own[: len(evidence.observed)] if own.ndim else own, evidence.observed.shape)
    return partial(_by_numbers, terms, own, evidence)


def _by_members(family: Families, evidence: Evidence) -> Writer:
    """Each writes through a view of its own series' terms, which follow the address of its density."""
    writers = []
    for i, member in enumerate(family.members):
        own = member.between(0, 1).evidence(np.full((1, 1), np.nan))[0]
        terms = evidence.terms[:, i : i + 1, 1 : 1 + own.terms.shape[2]]
        view = Evidence(own.density, terms, evidence.observed[:, i : i + 1])
        writers.append((writer(member, view), given_late(member)))
    fields = given_late(family)

    def write(t: int, y: list[float], known: list[float]) -> float | None:
        if known and len(fields) > 1:  # Nothing here says which of them it is.
            return None
        total = 0.0
        for i, (own_writer, takes_known) in enumerate(writers):
            if (constant := own_writer(t, y[i : i + 1], known[i : i + 1] if takes_known else [])) is None:
                return None
            total += constant
        return total

    return write


def _by_numbers(terms: Terms, own: Floats, out: Evidence, t: int, y: list[float], known: list[float]) -> float | None:
    total = 0.0
    for i, value in enumerate(y):
        out.observed[t, i] = observed = not math.isnan(value)
        if observed:
            if (constant := terms(out.terms[t, i], value, known[i] if known else own.item(t, i))) is None:
                return None
            total += constant
    return total


def _by_arrays(family: Family, out: Evidence, t: int, y: list[float], known: list[float]) -> float | None:
    """For a family of the user's with closed forms of its own."""
    family = family.between(t, t + 1)
    try:
        evidence, constant = (family.replaced({family.known: np.array([known])}) if known else family).evidence(
            np.array([y])
        )
    except InputError:
        return None
    out.terms[t], out.observed[t] = evidence.terms[0], evidence.observed[0]
    return constant
