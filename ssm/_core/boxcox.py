"""The transform of Box and Cox (1964): a model is of z = (y^lambda - 1) / lambda, or of log y if lambda is 0."""

import math
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ssm._core.checks import label_text
from ssm._core.errors import InputError, warn
from ssm._core.estimate import Estimate
from ssm._core.observations import Observations, series_names
from ssm_kernels.compile import Floats

POINTS = ("mean", "median")
_LEAST_POWER = 1e-4  # Of a typical y^lambda. Taking 1 from less would lose the digits of the data.
_REACH, _NODES = 12.0, 128  # Of the integrals over a normal distribution, in standard deviations.
_NEGLIGIBLE = 1e-4  # An integrand at the end of its range, as a share of the integral.
_HERMITE_TERMS = 24


class BoxCox(NamedTuple):
    power: float  # lambda
    point: str = "mean"  # What a point forecast is.
    unit: float = 1.0  # y is first divided by it.

    @staticmethod
    def of(power: float, point: str, y: Floats) -> "BoxCox":
        """For these data, whose unit changes only if their digits would otherwise be lost."""
        logs = np.log10(y[y > 0])
        size = float(logs.mean()) if len(logs) else 0.0
        return BoxCox(power, point, 10.0 ** round(size) if power * size < math.log10(_LEAST_POWER) else 1.0)

    @property
    def formula(self) -> str:
        y = "y" if self.unit == 1 else f"(y / {self.unit:g})"
        return f"log {y}" if self.power == 0 else f"({y}^lambda - 1) / lambda, with lambda = {self.power:.4g}"

    def forward(self, y: Floats) -> Floats:
        logs = np.log(y / self.unit)
        return logs if self.power == 0 else np.expm1(self.power * logs) / self.power

    def inverse(self, z: Floats) -> Floats:
        """Beyond z = -1 / lambda, where no y leads, it is 0 for a positive lambda and inf for a negative one."""
        with np.errstate(over="ignore"):
            return self.unit * np.exp(self._logs(z))

    def _logs(self, z: Floats) -> Floats:
        """log(y / unit)"""
        with np.errstate(divide="ignore"):
            return z if self.power == 0 else np.log1p(np.maximum(self.power * z, -1)) / self.power

    def log_jacobian(self, z: Floats) -> float:
        """The sum of log dz/dy over the values that are not NaN."""
        return float(np.nansum((self.power - 1) * self._logs(z) - math.log(self.unit)))

    def applied(self, data: Observations, name: str = "y") -> Observations:
        if (wrong := data.values <= 0).any():
            t, i = np.argwhere(wrong)[0]
            value, p = data.values[t, i], data.values.shape[1]
            series = f"{name}[{series_names(data.names, p)[i]!r}]" if p > 1 else name
            when = f"row {t}" if data.index is None else label_text(data.index[t])
            others = f" (and {wrong.sum() - 1} more are not positive)" if wrong.sum() > 1 else ""
            remedy = "NaN if it stands for a missing value, or else " if value == 0 else ""
            raise InputError(
                f"{series} is {value:g} at {when}{others}, which has no logarithm; expected positive values for a "
                f"transform: {remedy}a constant added to the series"
            )
        with np.errstate(over="ignore"):
            z = self.forward(data.values)
        if np.isinf(z).any():
            raise InputError(f"{name} overflows at lambda = {self.power:g}; expected a lambda nearer to 0")
        return replace(data, values=z)

    def moments(self, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
        """The mean (n, p) and covariance (n, p, p) of y, from those of a normal z."""
        with np.errstate(over="ignore", invalid="ignore", divide="ignore"):
            if self.power != 0:
                return _by_quadrature(self, mean, cov)
            centre = self.inverse(mean + np.einsum("tii->ti", cov) / 2)
            return centre, centre[:, :, None] * centre[:, None, :] * np.expm1(cov)

    def restored(self, z: Estimate) -> Estimate:
        """A normal forecast of z as one of y. Where z is undetermined, so is y, and its median stands for it."""
        unknown, median = np.isinf(np.einsum("tii->ti", z.cov)), self.inverse(z.values)
        mean, cov = self.moments(z.values, np.where(unknown[:, :, None] | unknown[:, None, :], 0, z.cov))
        times, series = np.nonzero(unknown)
        cov[times, series, series] = np.inf
        if self.point == "mean" and np.isinf(mean).any():
            cause = f"with lambda = {self.power:.3g} so wide a forecast has no mean" if self.power < 0 else "overflow"
            warn(f"{np.isinf(mean).sum()} of the forecasts are inf: {cause}; expected point='median' in the fit")
        return Estimate(mean if self.point == "mean" else median, cov, z.index, z.names, _Restored(z, self))


class _Restored(NamedTuple):
    z: Estimate
    transform: BoxCox

    def at(self, probability: float) -> Floats:
        return self.transform.inverse(np.asarray(self.z.quantile(probability)))


@cache
def _legendre() -> tuple[Floats, Floats]:
    nodes, weights = np.polynomial.legendre.leggauss(_NODES)
    return (nodes + 1) / 2, weights / 2


def _density(x: Floats) -> Floats:
    return np.exp(-x * x / 2) / math.sqrt(2 * math.pi)


def normal_rule(lower: Floats, upper: Floats) -> tuple[Floats, Floats]:
    """Nodes and weights, along a new last axis, for the integral of f(x) phi(x) between these ends."""
    nodes, weights = _legendre()
    lower, upper = (np.clip(end, -_REACH, _REACH)[..., None] for end in (lower, upper))
    width = np.maximum(upper - lower, 0)
    x = lower + width * nodes
    return x, width * weights * _density(x)


def _by_quadrature(transform: BoxCox, mean: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """With z = mean + sd x, y is 0 below an `edge` of x if lambda > 0.

    If lambda < 0 it is infinite above one, and strictly has no moments. But where the integrand dies away well before
    that edge, every sample behaves as if the integral ended there, and so it does here. Elsewhere the moment is inf.
    """
    from scipy.special import ndtr

    sd, reach = np.sqrt(np.einsum("tii->ti", cov)), np.full(mean.shape, _REACH)
    edge = (-1 / transform.power - mean) / np.maximum(sd, 1e-300)
    lower, upper = (edge, reach) if transform.power > 0 else (-reach, 0.9 * edge)
    lower, upper = np.clip(lower, -_REACH, _REACH), np.clip(upper, -_REACH, _REACH)
    x, weights = normal_rule(lower, upper)
    y = transform.inverse(mean[..., None] + sd[..., None] * x)
    centre = np.where(sd > 0, (weights * y).sum(axis=-1), transform.inverse(mean))
    deviations = y - centre[..., None]
    variance = np.where(sd > 0, (weights * deviations**2).sum(axis=-1) + ndtr(lower) * centre**2, 0)

    out = np.zeros(cov.shape)
    if mean.shape[1] > 1:  # Mehler's formula: the sum over k of rho^k E[y_i h_k(x_i)] E[y_j h_k(x_j)].
        rho = np.nan_to_num(cov / (sd[:, :, None] * sd[:, None, :]))
        points = np.concatenate([x, lower[..., None]], axis=-1)
        before, hermite = np.ones_like(points), points  # The orthonormal polynomials h_0 and h_1.
        for k in range(1, _HERMITE_TERMS + 1):
            below = centre * before[..., -1] * _density(lower) / math.sqrt(k)  # From where y is 0.
            share = (weights * deviations * hermite[..., :-1]).sum(axis=-1) + below
            out += rho**k * share[:, :, None] * share[:, None, :]
            before, hermite = hermite, (points * hermite - math.sqrt(k) * before) / math.sqrt(k + 1)
    if transform.power < 0:
        last = transform.inverse(mean + sd * upper)
        no_mean = (edge <= 0) | ~(last * _density(upper) <= _NEGLIGIBLE * centre)
        no_variance = no_mean | ~((last - centre) ** 2 * _density(upper) <= _NEGLIGIBLE * variance)
        centre, variance = np.where(no_mean, np.inf, centre), np.where(no_variance, np.inf, variance)
        out[no_variance[:, :, None] | no_variance[:, None, :]] = 0
    np.einsum("tii->ti", out)[...] = variance
    return centre, out
