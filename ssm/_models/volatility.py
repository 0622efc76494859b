"""The stochastic volatility model."""

import copy
import math
from collections.abc import Sequence
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.fit import Fit
from ssm._api.model import Model
from ssm._core.checks import choice
from ssm._core.commands import Command
from ssm._core.errors import InputError
from ssm._core.families.volatility import Volatility, log_square
from ssm._core.matrices import Matrices
from ssm._core.parameters import Parameter, Params
from ssm._core.systems import LinearSystem
from ssm._core.types import Distribution, Offset, Seed, Values
from ssm._inference.bayes.volatility import VolatilitySampler
from ssm._inference.blueprint import Blueprint, Inputs
from ssm._inference.likelihood.quasi import NORMAL_MEAN, NORMAL_VARIANCE, Quasi
from ssm._inference.likelihood.simulated import Nais, Spdk
from ssm_kernels.compile import Floats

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

    fit_methods = (Nais, Spdk, Quasi)
    own_samplers = (VolatilitySampler,)
    commands = (
        Command("sv", "stochastic volatility, with normal errors", lambda flags: StochasticVolatility(), returns=True),
        Command("sv-t", "as sv, with Student-t errors", lambda flags: StochasticVolatility("t"), returns=True),
    )

    def __init__(self, errors: str = "normal") -> None:
        self._errors = choice("errors", errors, ("normal", "t"))
        self._free_noise = False

    def __repr__(self) -> str:
        return f"StochasticVolatility(errors={self._errors!r})"

    def saved_arguments(self) -> dict[str, object]:
        return {"errors": self._errors}

    def fit(  # type: ignore[override]  # It has no use for the options of iterated filtering.
        self,
        y: ArrayLike,
        exog: ArrayLike | None = None,
        start: Values | Sequence[Values] | None = None,
        fixed: Values | None = None,
        *,
        method: str | None = None,
        draws: int | None = None,
        seed: Seed = None,
        covariance: str | None = None,
        calendar: Offset | None = None,
        noise_variance: str = "fixed",
    ) -> Fit[Self]:
        """As `Model.fit`; `noise_variance`, "fixed" or "free", is for `method="qml"`."""
        model = copy.copy(self)
        model._free_noise = choice("noise_variance", noise_variance, ("fixed", "free")) == "free"
        if model._free_noise and (method != "qml" or self._errors == "t"):
            raise InputError(
                "noise_variance is 'free'; expected method='qml' and normal errors, since otherwise the model sets it"
            )
        return Model.fit(
            model,
            y,
            exog,
            start,
            fixed,
            method=method,
            draws=draws,
            seed=seed,
            covariance=covariance,
            calendar=calendar,
        )

    def blueprint(self, inputs: Inputs) -> Blueprint:
        if inputs.series != 1:
            raise InputError(f"y has {inputs.series} series; expected one series of returns")
        betas = [f"beta_{name}" for name in inputs.exog_names]
        X = np.zeros((1, 0)) if inputs.exog is None else inputs.exog.values
        parameters = [Parameter("mu"), Parameter("phi", lower=-1, upper=1), Parameter("sigma_eta", lower=0)]
        parameters += Volatility("free" if self._errors == "t" else None).free_parameters()
        if self._free_noise:
            parameters.append(Parameter("var_noise", NORMAL_VARIANCE, lower=0))

        def build(params: Params) -> LinearSystem:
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
            return LinearSystem(matrices, Volatility(params.get("nu")))

        def starts(y: Floats, fixed: Params) -> list[Params]:
            return [_moment_start(y[:, 0], X, betas, fixed)]

        return Blueprint((*parameters, *map(Parameter, betas)), build, starts, priors=_priors)


def _priors() -> dict[str, Distribution]:
    from scipy import stats

    return {"mu": stats.norm(0, 100), "phi": stats.beta(5, 1.5, -1, 2), "sigma_eta": stats.halfnorm()}


def _moment_start(y: Floats, X: Floats, betas: list[str], fixed: Params) -> Params:
    """Least squares and moments of log y^2. Its first autocorrelation is too noisy to give phi."""
    usable = np.isfinite(log_square(y))
    if usable.sum() < 2:
        raise InputError(f"y has {usable.sum()} observed values other than zero; expected returns that vary")
    x = np.maximum(log_square(y[usable]), np.median(log_square(y[usable])) - 10)
    design = np.column_stack([np.ones(len(x)), np.broadcast_to(X, (len(y), len(betas)))[usable]])
    coefficients = np.linalg.lstsq(design, x)[0]
    phi = fixed.get("phi", 0.95)
    spread = np.clip(np.var(x - design @ coefficients) - NORMAL_VARIANCE, 0.3, 5)
    start = {"mu": coefficients[0] - NORMAL_MEAN, "phi": phi, "sigma_eta": math.sqrt(spread * (1 - phi**2))}
    return {name: float(value) for name, value in (start | dict(zip(betas, coefficients[1:], strict=True))).items()}
