"""Lag polynomials that are stationary, or invertible, by construction."""

import math
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from ssm._core.checks import count
from ssm._core.errors import InputError, NumericalError
from ssm._core.parameters import Joint, Params
from ssm._core.stationary import stationary_variance
from ssm_kernels.compile import Floats

Order = int | tuple[int, ...]  # The last lag, or the lags if some before it are left out.


def checked_order(name: str, given: Any, least: int = 0) -> Order:
    """A whole number, or a list of lags. One that leaves none out becomes its length."""
    if not isinstance(given, list | tuple | range) and np.ndim(given) != 1:
        return count(name, given, least)
    lags = sorted(count(f"a lag of {name}", lag) for lag in given)
    if len(set(lags)) < len(lags) or len(lags) < least:
        raise InputError(
            f"{name} is {given!r}; expected the lags themselves, each once, such as [1, 3, 12], or the last of them"
        )
    return tuple(lags) if lags and lags[-1] > len(lags) else len(lags)


def lags_of(order: int | Sequence[int]) -> Sequence[int]:
    return range(1, order + 1) if isinstance(order, int) else order


def last_lag(order: Order) -> int:
    return order if isinstance(order, int) else order[-1]


def at_lags(lags: Sequence[int], values: Sequence[float]) -> list[float]:
    """The coefficients of every lag up to the last, with zeros at those that are left out."""
    phi = [0.0] * lags[-1]
    for lag, value in zip(lags, values, strict=True):
        phi[lag - 1] = value
    return phi


def from_partials(partials: Sequence[float]) -> list[float]:
    """Autoregressive coefficients from partial autocorrelations (Durbin and Levinson)."""
    phi = list(partials[:1])
    for partial in partials[1:]:
        phi = [value - partial * mirror for value, mirror in zip(phi, reversed(phi), strict=True)] + [partial]
    return phi


def to_partials(coefficients: Sequence[float]) -> list[float] | None:
    """The reverse; None if the autoregression is not stationary."""
    phi, partials = list(coefficients), []
    while phi:
        partial = phi.pop()
        if not abs(partial) < 1:
            return None
        partials.append(partial)
        # This is (value + partial mirror) / (1 - partial^2), in a form that keeps its digits near a unit root.
        pairs = zip(phi, reversed(phi), strict=True)
        phi = [((value + mirror) / (1 - partial) + (value - mirror) / (1 + partial)) / 2 for value, mirror in pairs]
    return partials[::-1]


def constraint(names: Sequence[str], moving_average: bool = False, lags: Sequence[int] = ()) -> Joint:
    """Keeps the roots of 1 - sum phi_j L^j, or of 1 + sum theta_j L^j, outside the unit circle.

    lags : those of the names, if they are not 1, 2, 3, ...
    """
    sign = -1 if moving_average else 1
    spacing = math.gcd(*lags)  # A polynomial in L^2 has the constraint of the same one in L.
    lags = tuple(lag // spacing for lag in lags)
    skips = bool(lags) and lags[-1] > len(lags)

    def reduce(values: list[float]) -> list[float]:
        partials = to_partials([sign * value for value in (at_lags(lags, values) if skips else values)])
        if partials is None:
            kind = "an invertible moving average" if moving_average else "a stationary autoregression"
            raise InputError(f"{', '.join(names)} = {values}; expected {kind}")
        return values if skips else partials

    if skips:
        return (_SkippingMA if moving_average else _Skipping)(tuple(names), reduce, reduce, lags=lags)
    return Joint(tuple(names), lambda partials: [sign * value for value in from_partials(partials)], reduce)


class _Skipping(Joint):
    """Of an autoregression that leaves out some lags."""

    sign = 1

    def completed(self, start: Params, fixed: Params) -> Params:
        free = {lag: name for lag, name in zip(self.lags, self.names, strict=True) if name not in fixed}
        phi = at_lags(self.lags, [self.sign * start[name] for name in self.names])
        moved = stationary_with(tuple(phi), tuple((i, value) for i, value in enumerate(phi) if i + 1 not in free))
        return start | {name: self.sign * moved[lag - 1] for lag, name in free.items()}


class _SkippingMA(_Skipping):
    sign = -1


@lru_cache(1024)
def stationary_with(phi: tuple[float, ...], held: tuple[tuple[int, float], ...]) -> tuple[float, ...]:
    """phi with some entries held, as (place, value). If it is then not stationary, the others move on a line towards
    a point that is, until they are just inside. They stay if there is no such point."""
    point = np.array(phi)
    for i, value in held:
        point[i] = value
    if to_partials(point.tolist()) is not None or (anchor := _anchor(len(phi), held)) is None:
        return tuple(point.tolist())
    inside, outside = 0.0, 1.0
    for _ in range(8):
        share = (inside + outside) / 2
        if to_partials((anchor + share * (point - anchor)).tolist()) is None:
            outside = share
        else:
            inside = share
    for share in 0.98 * inside, inside:
        if to_partials(moved := (anchor + share * (point - anchor)).tolist()) is not None:
            break
    return tuple(moved)


@lru_cache(64)
def _anchor(order: int, held: tuple[tuple[int, float], ...]) -> Floats | None:
    """A stationary autoregression with these entries: the others are zero, or else keep its roots farthest out."""
    phi, free = np.zeros(order), np.ones(order, bool)
    for i, value in held:
        phi[i], free[i] = value, False

    def largest_root(values: Floats) -> float:
        phi[free] = values
        return float(np.abs(np.linalg.eigvals(companion(phi, order))).max())

    rng = np.random.default_rng(0)
    for attempt in range(8 if free.any() else 0):
        if to_partials(phi.tolist()) is not None:
            return phi
        from scipy.optimize import minimize

        start = np.array(from_partials(rng.uniform(-1, 1, order).tolist()))[free] * min(attempt, 1)
        options: Any = {"initial_simplex": start + 0.3 * np.eye(len(start) + 1, len(start))}
        phi[free] = minimize(largest_root, start, method="Nelder-Mead", options=options).x
    return None if to_partials(phi.tolist()) is None else phi


def _not_stationary(names: Sequence[str]) -> NumericalError:
    return NumericalError(
        f"{', '.join(names)}: a root is on or inside the unit circle; expected a stationary autoregression"
    )


def ar_variance(T: Floats, RQR: Floats, names: Sequence[str]) -> Floats:
    """The stationary variance, or an error that names the coefficients."""
    try:
        return stationary_variance(T, RQR)
    except NumericalError:
        raise _not_stationary(names) from None


def ar_autocovariances(phi: Sequence[float], variance: float, names: Sequence[str]) -> list[float]:
    """Those at the lags below the order, from the partial autocorrelations."""
    if (partials := to_partials(phi)) is None:
        raise _not_stationary(names)
    gamma = [variance / math.prod((1 - partial) * (1 + partial) for partial in partials)]
    for order in range(1, len(phi)):
        gamma.append(sum(a * b for a, b in zip(from_partials(partials[:order]), reversed(gamma), strict=True)))
    return gamma


def shrunk(coefficients: Sequence[float] | Floats) -> list[float]:
    """Autoregressive coefficients with their roots pushed out until they are safely stationary."""
    phi = [float(value) if math.isfinite(value) else 0.0 for value in coefficients]
    while (partials := to_partials(phi)) is None or max(map(abs, partials), default=0) > 0.98:
        phi = [value * 0.95**lag for lag, value in enumerate(phi, 1)]
    return phi


def invertible(theta: list[float]) -> list[float]:
    """The coefficients of the moving average with the same autocorrelations, and its roots outside the unit circle."""
    if to_partials([-value for value in theta]) is not None:
        return theta
    inverses = np.linalg.eigvals(companion([-value for value in theta], len(theta))) if theta[1:] else [-theta[0]]
    product: list[complex] = [1]
    for inverse in map(complex, inverses):
        inverse *= (1 - 1e-7) / max(abs(inverse), 1) ** 2
        product = [high - inverse * low for high, low in zip([*product, 0], [0, *product], strict=True)]
    return [value.real for value in product[1:]]


def lag_polynomial(coefficients: Sequence[float] | Floats, spacing: int = 1) -> Floats:
    """1 + sum_j coefficients[j] L^(spacing (j + 1)), lowest power first."""
    out = np.zeros(spacing * len(coefficients) + 1)
    out[0], out[spacing::spacing] = 1, coefficients
    return out


def filtered(polynomial: Floats, x: Floats) -> Floats:
    """The polynomial applied to a series, which gets shorter by its degree."""
    return np.convolve(x, polynomial, "valid") if len(x) >= len(polynomial) else x[:0]


def companion(phi: Sequence[float] | Floats, size: int) -> Floats:
    """The transition matrix with phi in its first column and ones above the diagonal."""
    T = np.eye(size, k=1)
    T[: len(phi), 0] = phi
    return T
