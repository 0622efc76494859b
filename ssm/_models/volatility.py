"""The stochastic volatility model."""

import copy
import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.fit import Fit
from ssm._api.model import Model
from ssm._core.checks import choice
from ssm._core.commands import MEAN, Command, Option
from ssm._core.errors import InputError
from ssm._core.families.volatility import Volatility, log_square
from ssm._core.matrices import Matrices
from ssm._core.parameters import Joint, Parameter, Params, orthogonal
from ssm._core.systems import LinearSystem
from ssm._core.terms import Exog
from ssm._core.types import Distribution, Offset, Seed, Values
from ssm._inference.bayes.volatility import VolatilitySampler
from ssm._inference.blueprint import Blueprint, Inputs
from ssm._inference.likelihood.grid import Grid
from ssm._inference.likelihood.quasi import NORMAL_MEAN, NORMAL_VARIANCE, Quasi
from ssm._inference.likelihood.simulated import Nais, Spdk
from ssm._models.volatility_design import Columns, Design, checked_columns
from ssm_kernels.compile import Floats

_ONE, _ZERO, _PROPER = np.ones((1, 1, 1)), np.zeros((1, 1, 1)), np.zeros(1, bool)
# The likelihood of a short series often rises all the way to rho = -1, where the grid would need points without end.
# So the search stops short of that. Priors and fixed values have the whole range.
_RHO = Joint(("rho",), list, list, limit=0.99)
_FLAGS = (
    Option("--leverage", "for sv and sv-t: correlate each return with the next shock to volatility"),
    MEAN,
    Option(
        "--in-mean",
        "for sv and sv-t: move a regressor from the variance to the mean; repeat for more",
        "NAME",
        repeats=True,
    ),
)


def _from_flags(errors: str, flags: Any) -> "StochasticVolatility":
    if absent := [name for name in flags.in_mean or () if name not in (flags.exog or ())]:
        raise InputError(f"--in-mean is {absent[0]}, which is no regressor; expected --exog {absent[0]} too")
    return StochasticVolatility(errors, bool(flags.leverage), mean=flags.in_mean or bool(flags.mean))


class StochasticVolatility(Model):
    """Returns whose log variance h_t, the signal, is autoregressive:

        y_t = mean_t + exp(h_t / 2) e_t        h_{t+1} = mu + phi (h_t - mu) + sigma_eta eta_t

    errors : "normal", or "t" for e_t Student-t with `nu` degrees of freedom and unit variance.
    leverage : whether to estimate `rho`, the correlation of e_t with eta_t.
    mean : False for a mean of zero, or True for a constant, `mean`. Columns of `exog`, by name or position, enter the
        mean beside the constant, with a parameter `mean_<name>` for each.
    variance : the columns that add x_t' beta to the signal, with a parameter `beta_<name>` for each. By default they
        are those that are not in the mean.

    `fit` takes `method` "nais" (the default), "spdk", "grid" or "qml"; with leverage, only "grid". QML runs the Kalman
    filter on log y^2 as if its noise were normal, and gives sandwich standard errors. The noise has the variance that
    `errors` implies, unless `noise_variance="free"`, which estimates it as `var_noise`.
    """

    fit_methods = (Nais, Spdk, Grid, Quasi)
    own_samplers = (VolatilitySampler,)
    commands = (
        Command(
            "sv", "stochastic volatility, with normal errors", partial(_from_flags, "normal"), _FLAGS, returns=True
        ),
        Command("sv-t", "as sv, with Student-t errors", partial(_from_flags, "t"), _FLAGS, returns=True),
    )

    def __init__(
        self,
        errors: str = "normal",
        leverage: bool = False,
        *,
        mean: bool | Columns = False,
        variance: Columns | None = None,
    ) -> None:
        self._errors = choice("errors", errors, ("normal", "t"))
        if not isinstance(leverage, bool | np.bool_):
            raise InputError(f"leverage is {leverage!r}; expected True or False. To set rho, use fixed={{'rho': ...}}")
        self._leverage = bool(leverage)
        self._mean = bool(mean) if isinstance(mean, bool | np.bool_) else checked_columns("mean", mean) or True
        self._variance = None if variance is None else checked_columns("variance", variance)
        self._free_noise = False

    def __repr__(self) -> str:
        arguments = ", ".join(f"{name}={value!r}" for name, value in self.saved_arguments().items())
        return f"StochasticVolatility({arguments})"

    def saved_arguments(self) -> dict[str, object]:
        """Without those that are not in use, so that release 0.1.0 can open the file."""
        options = {"errors": self._errors, "leverage": self._leverage, "mean": self._mean, "variance": self._variance}
        return {name: value for name, value in options.items() if value is not None and value is not False}

    def fit(  # type: ignore[override]  # It has no use for the options of iterated filtering.
        self,
        y: ArrayLike,
        exog: Exog | None = None,
        start: Values | Sequence[Values] | None = None,
        fixed: Values | None = None,
        *,
        method: str | None = None,
        draws: int | None = None,
        seed: Seed = None,
        covariance: str | None = None,
        calendar: Offset | None = None,
        bounds: Mapping[str, tuple[float | None, float | None]] | None = None,
        noise_variance: str = "fixed",
    ) -> Fit[Self]:
        """As `Model.fit`; `noise_variance`, "fixed" or "free", is for `method="qml"`."""
        model = copy.copy(self)
        model._free_noise = choice("noise_variance", noise_variance, ("fixed", "free")) == "free"
        if model._free_noise and (method != "qml" or self._errors == "t"):
            raise InputError(
                "noise_variance is 'free'; expected method='qml' and normal errors, since otherwise the model sets it"
            )
        if self._leverage and method in ("nais", "spdk", "qml"):
            raise InputError(f"method is {method!r}, which cannot allow for leverage; expected 'grid', or None")
        if self._mean and method == "qml":
            raise InputError(
                "method is 'qml', which works on log y^2 and so cannot estimate a mean; expected another method, "
                "or mean=False and returns with their mean taken off"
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
            bounds=bounds,
        )

    def blueprint(self, inputs: Inputs) -> Blueprint:
        if inputs.series != 1:
            raise InputError(f"y has {inputs.series} series; expected one series of returns")
        design = Design.of(inputs.exog, self._mean, self._variance)
        parameters = [Parameter("mu"), Parameter("phi", lower=-1, upper=1), Parameter("sigma_eta", lower=0)]
        family = Volatility("free" if self._errors == "t" else None, rho="free" if self._leverage else None)
        parameters += family.free_parameters()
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
                d=design.offset(params),
                c=np.array([[mu * (1 - phi)]]),
                a1=np.array([mu]),
                P1=np.array([[variance / (1 - phi * phi)]]),
                diffuse=_PROPER,
                state_names=("h",),
            )
            return LinearSystem(matrices, Volatility(params.get("nu"), rho=params.get("rho"), mean=design.mean(params)))

        def starts(y: Floats, fixed: Params) -> list[Params]:
            start = _mean_start(y[:, 0], design, fixed)
            errors = (y - design.mean(start))[:, 0]
            start |= _moment_start(errors, design.X, design.betas, fixed)
            if self._leverage:
                start["rho"] = _leverage_start(errors)
            return [start]

        parameters += map(Parameter, (*design.betas, *design.gammas))
        joints = orthogonal(design.gammas, design.W) + ((_RHO,) if self._leverage else ())
        return Blueprint(tuple(parameters), build, starts, joints=joints, priors=_priors)


def _priors() -> dict[str, Distribution]:
    from scipy import stats

    return {
        "mu": stats.norm(0, 100),
        "phi": stats.beta(5, 1.5, -1, 2),
        "sigma_eta": stats.halfnorm(),
        "rho": stats.beta(4, 4, -1, 2),
    }


def _mean_start(y: Floats, design: Design, fixed: Params) -> Params:
    """Least squares, on returns that are clipped so that no crash decides it."""
    start = {name: fixed.get(name, 0.0) for name in design.gammas}
    free, seen = [j for j, name in enumerate(design.gammas) if name not in fixed], ~np.isnan(y)
    if not free or not seen.any():
        return start
    rest = (y[:, None] - design.mean(start))[seen, 0]
    W = np.broadcast_to(design.W, (len(y), len(start)))[seen][:, free]
    names, sizes = [design.gammas[j] for j in free], np.linalg.norm(W, axis=0)
    if not sizes.all() or np.linalg.matrix_rank(W / sizes) < len(free):
        raise InputError(
            f"the columns behind {', '.join(names)} are collinear; expected none that is constant or a sum of others, "
            "as the mean has a constant of its own"
        )
    W = W / sizes
    coefficients = np.linalg.lstsq(W, rest)[0]
    residuals = rest - W @ coefficients
    coefficients += np.linalg.lstsq(W, np.clip(residuals, *np.quantile(residuals, [0.01, 0.99])))[0]
    return start | dict(zip(names, (coefficients / sizes).tolist(), strict=True))


def _leverage_start(y: Floats) -> float:
    """A modest rho, with the sign of the link between a return's sign and the change in the size of those around it."""
    y, week = y[~np.isnan(y)], 5
    if len(y) <= 2 * week:
        return 0.0
    sizes = np.convolve(np.sqrt(np.abs(y)), np.ones(week), "valid")
    change = sizes[week + 1 :] - sizes[: -week - 1]
    return math.copysign(0.3, np.sign(y[week:-week]) @ change)


def _moment_start(y: Floats, X: Floats, betas: Sequence[str], fixed: Params) -> Params:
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
