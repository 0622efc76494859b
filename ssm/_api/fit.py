"""`Fit`: estimates, their uncertainty, and what can be done with them."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from ssm._core.checks import choice
from ssm._core.estimate import Estimate
from ssm._core.parameters import Params
from ssm._core.results import Forecast
from ssm._inference import parts
from ssm._inference.blueprint import Inputs
from ssm._inference.likelihood.maximise import Optimum
from ssm._inference.likelihood.methods import Asked, Method
from ssm._inference.live.tail import Tail
from ssm._inference.summary import Summary, summarise
from ssm_kernels.compile import Floats

if TYPE_CHECKING:
    from ssm._api.model import Model
    from ssm._api.online import Online

COVARIANCES = ("hessian", "opg", "sandwich")


class Fit:
    """A fitted model. It is made by `Model.fit`, and does not change.

    params, stderr : dicts by name, on the natural scale. The standard error is 0 for a fixed parameter,
        NaN for one that is `at_bound`, and inf for one that the likelihood does not determine.
    loglik, loglik_se : the maximum, and its Monte Carlo standard error (0 unless simulated).
    aic, bic : they count the estimated parameters and the diffuse states.
    converged, message : whether the point was checked to be a maximum, and what was found.
    """

    def __init__(self, model: "Model", method: Method, inputs: Inputs, optimum: Optimum, covariance: str) -> None:
        self._method, self._inputs, self._optimum, self._kind = method, inputs, optimum, covariance
        self.model, self.method, self.system = model, method.name, method.system(optimum.params)
        self.loglik, self.loglik_se, doubt = method.assess(optimum.params)
        self.nobs = int(np.count_nonzero(~np.isnan(method.data.values)))
        self.at_bound = optimum.at_bound
        self.fixed = tuple(name for name in optimum.params if name not in optimum.free)
        size = len(optimum.free) + int(self.system.diffuse.sum())
        self.aic, self.bic = 2 * size - 2 * self.loglik, size * math.log(self.nobs) - 2 * self.loglik
        self.converged = not optimum.problem
        self.message = f"did not converge: {optimum.problem}" if optimum.problem else "converged"
        self._jacobian = optimum.jacobian(optimum.vector)
        errors = zip(optimum.params, self._errors(self._jacobian).tolist(), strict=True)
        self._stderr = {name: math.nan if name in self.at_bound else error for name, error in errors}
        self._doubts = [text for text in (doubt, optimum.problem and f"the fit {self.message}") if text]
        if loose := [name for name, error in self._stderr.items() if math.isinf(error)]:
            self._doubts.append(f"the likelihood does not determine {', '.join(loose)}: it is flat along them")
        self._frozen = True

    def __setattr__(self, name: str, value: object) -> None:
        if getattr(self, "_frozen", False):
            raise AttributeError(f"a Fit does not change, so {name} cannot be set")
        super().__setattr__(name, value)

    @property
    def params(self) -> dict[str, float]:
        return dict(self._optimum.params)

    @property
    def stderr(self) -> dict[str, float]:
        return dict(self._stderr)

    @property
    def gradient(self) -> dict[str, float]:
        """The slope of the log-likelihood in each parameter that is neither fixed nor at a bound."""
        names = [name for name in self._optimum.free if name not in self.at_bound]
        rows = [list(self._optimum.params).index(name) for name in names]
        slopes: Any = np.linalg.lstsq(self._jacobian[rows].T, self._optimum.slopes, rcond=0)[0] if names else []
        return {name: float(slope) for name, slope in zip(names, slopes, strict=True)}

    def summary(self) -> Summary:
        """The estimates and the report, as text."""
        return summarise(self)

    def __repr__(self) -> str:
        return str(self.summary())

    def covariance(self, kind: str | None = None) -> Any:
        """The covariance matrix of the estimates, as a DataFrame: of the fit's own kind, or of another.

        "hessian" inverts minus the Hessian, "opg" inverts the outer product of each time's score, and
        "sandwich" combines them, which is right also if the errors are not normal. Parameters that are
        fixed or at a bound count as known.
        """
        import pandas as pd

        inverse = self._inverse(choice("kind", kind or self._kind, COVARIANCES))
        names = list(self._optimum.params)
        return pd.DataFrame(self._jacobian @ inverse @ self._jacobian.T, index=names, columns=names)

    def delta(self, function: Callable[[dict[str, float]], Any]) -> tuple[Any, Any]:
        """A function of the parameters, a number or an array, and its standard error by the delta method."""

        def value(params: Params) -> Floats:
            return np.asarray(function(dict(params)), float)

        return value(self._optimum.params)[()], self._errors(self._optimum.jacobian(value))[()]

    def smooth(self, **options: Any) -> Any:
        """The states and signal given all the data. A simulated fit passes `options` to `importance_sample`."""
        return self._method.smooth(self._optimum.params, **self._method.checked(options))

    def filter(self, **options: Any) -> Any:
        """The states given the data so far. A simulated fit passes `options` to `particle_filter`."""
        return self._method.filter(self._optimum.params, **self._method.checked(options))

    def components(self, kind: str = "smoothed", **options: Any) -> dict[str, Estimate]:
        """Each component by name, "smoothed" or "filtered". `options` go to `smooth` or `filter`."""
        smoothed = choice("kind", kind, ("smoothed", "filtered")) == "smoothed"
        state = self.smooth(**options).state if smoothed else self.filter(**options).filtered
        return parts.components(self._method.blueprint.components, self.system._matrices, state)

    @cached_property
    def _coefficients(self) -> dict[str, tuple[float, float]]:
        states = self._method.blueprint.coefficients
        return (
            parts.coefficients(states, self.system._matrices, *self._method.last_state(self.params)) if states else {}
        )

    @property
    def coefficients(self) -> Any:
        """The constant coefficients that live in the state: a DataFrame of `estimate` and `stderr`."""
        import pandas as pd

        return pd.DataFrame.from_dict(self._coefficients, orient="index", columns=["estimate", "stderr"])

    def forecast(self, steps: int, exog: Any = None, *, index: Any = None, **options: Any) -> Forecast:
        """The next `steps` states and observations. `exog` has the regressors at those times.

        `index` labels the forecasts; it is needed if neither `exog` nor a regular index of y does.
        A simulated fit takes the future `exposure` or `trials`, and options of `importance_sample`.
        """
        return self._tail.forecast(steps, exog, index, options)

    def online(self, particles: int | None = None, **options: Any) -> "Online":
        """A filter that stands at the end of the data and takes more as it arrives; see `StateSpace.online`."""
        from ssm._api.online import from_tail

        return from_tail(self._tail, self.loglik, particles, options)

    def save(self, path: Any) -> None:
        """Write the fit, without its data, to a small file for `ssm.load`."""
        from ssm._files.saving.records import save_fit

        save_fit(self, path)

    @cached_property
    def _tail(self) -> Tail:
        return Tail.of(self.model, self.params, self._method, self._inputs)

    def __reduce__(self) -> Any:
        """The method holds closures, which do not pickle, so it is made again from its settings."""
        state, method = {name: value for name, value in vars(self).items() if name != "_method"}, self._method
        return _restore, (state, method.data, Asked(method.name, method.draws, method.seed), method.notes)

    def diagnostics(self, **options: Any) -> Any:
        """Residuals and tests on them; `options` are those of `ssm.diagnose`."""
        from ssm._diagnostics import diagnose

        return diagnose(self, **options)

    def plot(self, ax: Any = None, level: float = 0.95) -> Any:
        """Plot the data and the smoothed signal, with a band. Returns the figure."""
        from ssm import plots

        return plots.fit(self, ax=ax, level=level)

    def _inverse(self, kind: str) -> Floats:
        optimum = self._optimum
        if kind == "hessian" or not optimum.neighbours:
            return optimum.inverse

        def terms(params: Params) -> Floats:
            v, F = self._method.innovations(params)
            with np.errstate(divide="ignore", invalid="ignore"):
                return -0.5 * np.nansum(np.log(F) + v * v / F, axis=1)

        scores = optimum.jacobian(terms)
        outer = scores.T @ scores
        return np.linalg.pinv(outer, hermitian=True) if kind == "opg" else optimum.inverse @ outer @ optimum.inverse

    def _errors(self, jacobian: Floats) -> Floats:
        variance = (jacobian @ self._inverse(self._kind) * jacobian).sum(axis=-1)
        loose = ((jacobian @ self._optimum.flat) ** 2).sum(axis=-1) > 1e-3 * (jacobian**2).sum(axis=-1)
        return np.where(loose, np.inf, np.sqrt(np.maximum(variance, 0)))


def _restore(state: dict[str, Any], data: Any, asked: Asked, notes: list[str]) -> Fit:
    fit, model, inputs = Fit.__new__(Fit), state["model"], state["_inputs"]
    method = model._method(model._blueprint(inputs), data, inputs, state["_optimum"].params, asked)
    method.notes = notes
    vars(fit).update(state, _method=method)
    return fit
