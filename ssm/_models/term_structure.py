"""One-factor models of the yield curve (Duan and Simonato 1999)."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.model import Model
from ssm._core.checks import finite, number
from ssm._core.commands import NUMBER, NUMBERS, Command, Option
from ssm._core.errors import InputError
from ssm._core.matrices import Matrices
from ssm._core.parameters import Parameter, Params, step_variance
from ssm._core.results import Forecast
from ssm._core.systems import LinearSystem, System, linear
from ssm._inference.blueprint import Blueprint, Inputs, Part
from ssm._inference.likelihood.kalman import Kalman
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.affine import shock_variances

MATURITIES = Option("--maturities", "for the yield curves, such as 0.25,1,5", "YEARS", NUMBERS, required=True)


def _command(name: str, whose: str, make: Callable[..., Model]) -> Command:
    options = (
        MATURITIES,
        Option("--dt", "for vasicek and cir: the time between rows (default a month)", "YEARS", NUMBER),
    )

    def model(flags: Any) -> Model:
        return make(flags.maturities, 1 / 12 if flags.dt is None else flags.dt)

    return Command(name, f"{whose} yield curve, with --maturities", model, options, all_columns=True)


class _Affine(Model):
    """Yields are (B r_t - log A) / maturity plus noise, for a short rate r_t that reverts to theta."""

    _lowest_theta = -math.inf

    def __init__(self, maturities: ArrayLike, dt: float = 1 / 12) -> None:
        self._maturities, self._dt = (np.atleast_1d(finite("maturities", maturities)), number("dt", dt, lower=0))
        if self._maturities.ndim != 1 or (self._maturities <= 0).any():
            raise InputError(f"maturities is {maturities!r}; expected positive numbers of years, one a series")

    def __repr__(self) -> str:
        return f"{type(self).__name__}(maturities={self._maturities.tolist()}, dt={self._dt:.6g})"

    def saved_arguments(self) -> dict[str, object]:
        return {"maturities": self._maturities, "dt": self._dt}

    def _bond(self, kappa: float, theta: float, sigma: float, premium: float) -> tuple[Floats, Floats]:
        """log A and B at each maturity."""
        raise NotImplementedError

    def _unit_variance(self, theta: float) -> float:
        """The variance of dr / dt per unit of sigma^2, at r = theta."""
        raise NotImplementedError

    def blueprint(self, inputs: Inputs) -> Blueprint:
        tau = self._maturities
        if inputs.exog is not None:
            raise InputError("exog was given; expected yields alone")
        noise, proper = [f"var_noise_{j + 1}" for j in range(len(tau))], np.zeros(1, bool)

        def build(params: Params) -> LinearSystem:
            kappa, sigma = number("kappa", params["kappa"], 0), number("sigma", params["sigma"], 0)
            theta = params["theta"]
            log_A, B = self._bond(kappa, theta, sigma, params["lambda"])
            spread, fading = sigma**2 * self._unit_variance(theta) / (2 * kappa), kappa * self._dt
            matrices = Matrices(
                Z=(B / tau)[None, :, None],
                T=np.array([[[math.exp(-fading)]]]),
                Q=np.array([[[-spread * math.expm1(-2 * fading)]]]),
                H=np.diag([params[name] for name in noise])[None],
                R=np.ones((1, 1, 1)),
                d=(-log_A / tau)[None],
                c=np.array([[-theta * math.expm1(-fading)]]),
                a1=np.array([theta]),
                P1=np.array([[spread]]),
                diffuse=proper,
                state_names=("short_rate",),
            )
            return LinearSystem(matrices)

        def starts(y: Floats, fixed: Params) -> list[Params]:
            """There is a local optimum for each maturity that the short rate could follow exactly."""
            if y.shape[1] != len(tau):
                raise InputError(f"y has {y.shape[1]} series; expected {len(tau)}, one for each maturity")
            if np.nanmedian(np.abs(y)) > 1:
                raise InputError(
                    f"y is typically {np.nanmedian(np.abs(y)):.3g}; expected fractions, such as 0.05 for 5%"
                )
            theta, steps = (max(float(np.nan_to_num(np.nanmean(y))), self._lowest_theta + 1e-3), step_variance(y))
            sigma = math.sqrt(steps / self._dt / self._unit_variance(theta))
            common = {"kappa": 0.15, "theta": theta, "sigma": sigma, "lambda": 0.0}
            return [common | {name: steps * (0.02 if name == exact else 1) for name in noise} for exact in noise]

        parameters = (
            Parameter("kappa", lower=0),
            Parameter("theta", lower=self._lowest_theta),
            Parameter("sigma", lower=0),
            Parameter("lambda"),
            *(Parameter(name, lower=0) for name in noise),
        )
        return Blueprint(parameters, build, starts, components={"short_rate": Part((0,))})


class Vasicek(_Affine):
    """dr = kappa (theta - r) dt + sigma dW, with `lambda` the price of risk: positive raises long yields.

    y holds continuously compounded yields, as fractions, at `maturities` in years, every `dt` years.
    Series j has noise variance `var_noise_j`. The smoothed signal is the fitted yields.
    """

    commands = (_command("vasicek", "Vasicek's", lambda *arguments: Vasicek(*arguments)),)

    def _unit_variance(self, theta: float) -> float:
        return 1.0

    def _bond(self, kappa: float, theta: float, sigma: float, premium: float) -> tuple[Floats, Floats]:
        tau = self._maturities
        x = kappa * tau
        B = -np.expm1(-x) / kappa
        # The integral of B^2. Its closed form cancels when kappa is small, and its series does not.
        series = tau**3 * np.polynomial.polynomial.polyval(x, _SQUARE_SERIES)
        squares = np.where(x < 0.1, series, (tau - B - kappa * B * B / 2) / kappa**2)
        return sigma**2 * squares / 2 - (theta + sigma * premium / kappa) * (tau - B), B


_SQUARE_SERIES = [(-1) ** j * (2 ** (j + 2) - 2) / math.factorial(j + 3) for j in range(12)]


class _StateDependent(Kalman):
    name, label, covariance = "qml", "quasi-maximum likelihood", "sandwich"

    def _given(self, params: Params, y: Floats) -> LinearSystem:
        system = linear(self.blueprint.build(params)).matrices
        T, spread = system.T.item(), params["sigma"] ** 2 / params["kappa"]
        dynamics = np.array([system.c.item(), T, params["theta"] * spread * (1 - T) ** 2 / 2, spread * T * (1 - T)])
        Q, h = np.empty(len(y)), system.H[0].diagonal().copy()
        shock_variances(y - system.d, system.Z.ravel(), h, dynamics, system.a1.item(), system.P1.item(), Q)
        return LinearSystem(system._replace(Q=Q[:, None, None]))

    def system(self, params: Params) -> LinearSystem:
        return self._given(params, self.data.values)

    def forecast(self, params: Params, future: System, steps: int, index: Any, **options: Any) -> Forecast:
        return super().forecast(params, self._given(params, self.data.extended(steps)), steps, index)


class CoxIngersollRoss(_Affine):
    """dr = kappa (theta - r) dt + sigma sqrt(r) dW, with `lambda` the price of risk: negative raises long yields.

    Data and noise are as for `Vasicek`. The fit is by quasi-likelihood, with sandwich errors: each step has
    the exact conditional variance at the filtered short rate, and `fit.system` holds those variances.
    `system(params)` has no data to filter, and takes the variance at r = theta.
    """

    fit_methods = (_StateDependent,)
    commands = (_command("cir", "Cox, Ingersoll and Ross's", lambda *arguments: CoxIngersollRoss(*arguments)),)
    _lowest_theta = 0.0

    def _unit_variance(self, theta: float) -> float:
        return theta

    def _bond(self, kappa: float, theta: float, sigma: float, premium: float) -> tuple[Floats, Floats]:
        tau, speed = self._maturities, kappa + premium
        gamma = math.sqrt(speed**2 + 2 * sigma**2)
        faded = -np.expm1(-gamma * tau)
        shortfall = (speed - gamma) * faded / (2 * gamma)
        log_A = 2 * kappa * theta / sigma**2 * ((speed - gamma) * tau / 2 - np.log1p(shortfall))
        return log_A, faded / (gamma * (1 + shortfall))
