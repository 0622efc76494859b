"""Lag polynomials that are stationary, or invertible, by construction."""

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
        phi = [(value + partial * mirror) / (1 - partial**2) for value, mirror in zip(phi, reversed(phi), strict=True)]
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


def ar_variance(T: Floats, RQR: Floats, names: Sequence[str]) -> Floats:
    """The stationary variance, or an error that names the coefficients."""
    try:
        return stationary_variance(T, RQR)
    except NumericalError:
        raise NumericalError(
            f"{', '.join(names)}: a root is on or inside the unit circle; expected a stationary autoregression"
        ) from None


def shrunk(coefficients: Floats) -> list[float]:
    """Autoregressive coefficients with their roots pushed out until they are safely stationary."""
    phi = np.where(np.isfinite(coefficients), coefficients, 0)
    while (partials := to_partials(phi.tolist())) is None or max(map(abs, partials), default=0) > 0.98:
        phi = phi * 0.95 ** np.arange(1, len(phi) + 1)
    return list(phi.tolist())


def invertible(theta: list[float]) -> list[float]:
    """The coefficients of the moving average with the same autocorrelations, and its roots outside the unit circle."""
    if to_partials([-value for value in theta]) is not None:
        return theta
    inverses = np.roots([1, *theta]) if len(theta) > 1 else -np.array(theta)
    size = np.abs(inverses)
    inverses = inverses * np.where(size > 1, 1 / np.maximum(size, 1) ** 2, 1) * (1 - 1e-7)
    return list(np.poly(inverses).real[1:].tolist())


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
