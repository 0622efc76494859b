"""The stochastic volatility model, and its quasi-likelihood."""

import dataclasses
import math
from typing import Any

import numpy as np

from ssm._api.fit import Fit
from ssm._api.model import Model, warned
from ssm._api.statespace import StateSpace
from ssm._core.checks import choice
from ssm._core.errors import InputError
from ssm._core.estimate import Estimate
from ssm._core.families.volatility import Volatility, log_square
from ssm._core.matrices import Matrices
from ssm._core.observations import Observations
from ssm._core.parameters import Parameter, Params
from ssm._core.results import Forecast
from ssm._inference.blueprint import Blueprint, Inputs
from ssm._inference.likelihood.methods import Asked, Kalman, Method
from ssm_kernels.compile import Floats

_NORMAL_MEAN, _NORMAL_VARIANCE = -np.euler_gamma - math.log(2), math.pi**2 / 2  # Of log e^2.
_ONE, _ZERO, _PROPER = np.ones((1, 1, 1)), np.zeros((1, 1, 1)), np.zeros(1, bool)


class StochasticVolatility(Model):
    """Returns with mean zero whose log variance h_t, the signal, is autoregressive:

        y_t = exp(h_t / 2) e_t        h_{t+1} = mu + phi (h_t - mu) + sigma_eta eta_t

    `errors` is "normal", or "t" for e_t Student-t with `nu` degrees of freedom and unit variance.
    Regressors add x_t' beta to the signal, with a parameter `beta_<name>` for each.

    `fit` takes `method` "nais", "spdk" or "qml". QML runs the Kalman filter on log y^2 as if its noise
    were normal, and gives sandwich standard errors. The noise has the variance that `errors` implies,
    unless `noise_variance="free"`, which estimates it as `var_noise`.
    """

    _non_gaussian_methods = ("nais", "spdk", "qml")
    _dedicated_sampler = "volatility"

    def __init__(self, errors: str = "normal") -> None:
        self._errors = choice("errors", errors, ("normal", "t"))
        self._free_noise = False

    def __repr__(self) -> str:
        return f"StochasticVolatility(errors={self._errors!r})"

    def fit(
        self,
        y: Any,
        exog: Any = None,
        start: Any = None,
        fixed: Any = None,
        *,
        noise_variance: str = "fixed",
        **options: Any,
    ) -> Fit:
        """As `Model.fit`; `noise_variance`, "fixed" or "free", is for `method="qml"`."""
        return warned(self._fit(y, exog, start, fixed, noise_variance=noise_variance, **options))

    def _fit(self, *args: Any, noise_variance: str = "fixed", **options: Any) -> Fit:
        model = StochasticVolatility(self._errors)
        model._free_noise = choice("noise_variance", noise_variance, ("fixed", "free")) == "free"
        if model._free_noise and (options.get("method") != "qml" or self._errors == "t"):
            raise InputError(
                "noise_variance is 'free'; expected method='qml' and normal errors, since otherwise the model sets it"
            )
        return Model._fit(model, *args, **options)

    def _blueprint(self, inputs: Inputs) -> Blueprint:
        if inputs.series != 1:
            raise InputError(f"y has {inputs.series} series; expected one series of returns")
        betas = [f"beta_{name}" for name in inputs.exog_names]
        X = np.zeros((1, 0)) if inputs.exog is None else inputs.exog.values
        parameters = [Parameter("mu"), Parameter("phi", lower=-1, upper=1), Parameter("sigma_eta", lower=0)]
        parameters += Volatility("free" if self._errors == "t" else None)._parameters()
        parameters += [Parameter("var_noise", _NORMAL_VARIANCE, lower=0)] * self._free_noise

        def build(params: Params) -> StateSpace:
            mu, phi, variance = params["mu"], params["phi"], params["sigma_eta"] ** 2
            if not abs(phi) < 1:
                raise InputError(f"phi is {phi}; expected a number strictly between -1 and 1")
            matrices = Matrices(
                Z=_ONE,
                T=phi * _ONE,
                Q=variance * _ONE,
                H=_ZERO,
                R=_ONE,
                d=(X @ np.array([params[name] for name in betas]))[:, None],
                c=np.array([[mu * (1 - phi)]]),
                a1=np.array([mu]),
                P1=np.array([[variance / (1 - phi * phi)]]),
                diffuse=_PROPER,
                state_names=("h",),
            )
            return StateSpace._trusted(matrices, Volatility(params.get("nu")))

        def starts(y: Floats, fixed: Params) -> list[Params]:
            return [_moment_start(y[:, 0], X, betas, fixed)]

        return Blueprint((*parameters, *map(Parameter, betas)), build, starts)

    def _method(self, blueprint: Blueprint, data: Observations, inputs: Inputs, start: Params, asked: Asked) -> Method:
        return (
            _Quasi(blueprint, data) if asked.name == "qml" else super()._method(blueprint, data, inputs, start, asked)
        )


def _moment_start(y: Floats, X: Floats, betas: list[str], fixed: Params) -> Params:
    """Least squares and moments of log y^2. Its first autocorrelation is too noisy to give phi."""
    usable = np.isfinite(log_square(y))
    if usable.sum() < 2:
        raise InputError(f"y has {usable.sum()} observed values other than zero; expected returns that vary")
    x = np.maximum(log_square(y[usable]), np.median(log_square(y[usable])) - 10)
    design = np.column_stack([np.ones(len(x)), np.broadcast_to(X, (len(y), len(betas)))[usable]])
    coefficients = np.linalg.lstsq(design, x)[0]
    phi = fixed.get("phi", 0.95)
    spread = np.clip(np.var(x - design @ coefficients) - _NORMAL_VARIANCE, 0.3, 5)
    start = {"mu": coefficients[0] - _NORMAL_MEAN, "phi": phi, "sigma_eta": math.sqrt(spread * (1 - phi**2))}
    return {name: float(value) for name, value in (start | dict(zip(betas, coefficients[1:], strict=True))).items()}


class _Quasi(Kalman):
    """log y_t^2 = h_t + log e_t^2, filtered as if the last term were normal (Harvey, Ruiz and Shephard 1994)."""

    name, label, covariance = "qml", "quasi-maximum likelihood of log y^2", "sandwich"

    def __init__(self, blueprint: Blueprint, data: Observations) -> None:
        super().__init__(blueprint, data)
        zeros = data.values == 0
        self._logs = dataclasses.replace(data, values=np.where(zeros, np.nan, log_square(data.values)))
        if zeros.any():
            self._doubt = f"QML treated {zeros.sum()} zero returns as missing, since they have no logarithm"

    _doubt = ""

    def assess(self, params: Params) -> tuple[float, float, str]:
        return self.loglik(params), 0.0, self._doubt

    def linear(self, params: Params) -> tuple[Matrices, Floats]:
        return _linearised(self.system(params), params)[0], self._logs.values

    def smooth(self, params: Params, **options: Any) -> Any:
        system, mean = _linearised(self.system(params), params)
        result = StateSpace._trusted(system).smooth(self._logs)
        return dataclasses.replace(result, signal=_shifted(result.signal, -mean))

    def forecast(self, params: Params, future: Blueprint, steps: int, index: Any, **options: Any) -> Forecast:
        system, mean = _linearised(future.build(params), params)
        result = StateSpace._trusted(system).forecast(self._logs, steps, index=index)
        signal = _shifted(result.signal, -mean)
        variance = np.exp(signal._mean[:, :, None] + signal.cov / 2)
        return Forecast(result.state, signal, Estimate(np.zeros((steps, 1)), variance, index, self.data.names))


def _linearised(system: StateSpace, params: Params) -> tuple[Matrices, float]:
    """The Gaussian system for log y^2, and the mean of log e^2, which it has in its intercept."""
    mean, variance = _NORMAL_MEAN, params.get("var_noise", _NORMAL_VARIANCE)
    if "nu" in params:
        from scipy.special import digamma, polygamma

        mean += math.log(params["nu"] / 2 - 1) - digamma(params["nu"] / 2)
        variance += float(polygamma(1, params["nu"] / 2))
    return system._matrices._replace(d=system._matrices.d + mean, H=variance * _ONE), mean


def _shifted(path: Estimate, shift: float) -> Estimate:
    return dataclasses.replace(path, _mean=path._mean + shift)
