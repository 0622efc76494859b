"""Lag polynomials that are stationary, or invertible, by construction."""

import math
from collections.abc import Sequence

import numpy as np

from ssm._core.errors import InputError, NumericalError
from ssm._core.parameters import Joint
from ssm._core.stationary import stationary_variance
from ssm_kernels.compile import Floats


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


def constraint(names: Sequence[str], moving_average: bool = False) -> Joint:
    """Keeps the roots of 1 - sum phi_j L^j, or of 1 + sum theta_j L^j, outside the unit circle."""
    sign = -1 if moving_average else 1

    def reduce(values: list[float]) -> list[float]:
        partials = to_partials([sign * value for value in values])
        if partials is None:
            kind = "an invertible moving average" if moving_average else "a stationary autoregression"
            raise InputError(f"{', '.join(names)} = {values}; expected {kind}")
        return partials

    return Joint(tuple(names), lambda partials: [sign * value for value in from_partials(partials)], reduce)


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
