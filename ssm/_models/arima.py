"""Seasonal ARIMA models, and regression with ARIMA errors."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cache, cached_property
from typing import Any, cast

import numpy as np

from ssm._api.model import Model
from ssm._core.buffers import require_memory
from ssm._core.checks import choice, count
from ssm._core.commands import MEAN, ORDERS, Command, Option
from ssm._core.errors import InputError
from ssm._core.matrices import Matrices
from ssm._core.parameters import Joint, Parameter, Params, orthogonal, step_variance
from ssm._core.systems import LinearSystem
from ssm._engines.kalman import engine
from ssm._engines.kalman.outcome import Likelihood
from ssm._inference.blueprint import Blueprint, Inputs, Part
from ssm._inference.likelihood.em.method import EM
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.maximise import Optimum, Search, maximise
from ssm._inference.likelihood.method import Asked, Case
from ssm._inference.likelihood.search import Surface
from ssm._inference.likelihood.space import Space
from ssm._models.arima_batch import ARIMABatch
from ssm._models.arima_fitting import Shortcut, Terms
from ssm._models.arima_starts import GROUPS, arma_starts, coefficient_names, further_starts
from ssm._models.differencing import difference_polynomial, differenced_away, stand_for_mean, with_flat
from ssm._models.polynomials import (
    Order,
    ar_variance,
    checked_order,
    companion,
    constraint,
    filtered,
    lags_of,
    last_lag,
)
from ssm_kernels.compile import Floats

Lags = int | Sequence[int]

ORDER = Option(
    "--order", "for arima, where p or q may list lags, as [1,3,12]; for varma it is p,q", "p,d,q", ORDERS, required=True
)
_NO_REGRESSORS = np.zeros((1, 0))
_VARIANCE = Parameter("variance", lower=0)
_AGREEMENT = 1e-3  # Of the shortcut's sum of squares with the filter's. Near a unit root both lose digits.
_MISLED = 0.01  # Beyond this the shortcut may have chosen the wrong peak.


class _Differenced(Kalman):
    """With no gaps the likelihood is that of the differenced series, which needs half the states."""

    def __init__(self, case: Case, asked: Asked) -> None:
        super().__init__(case, asked)
        model, y = cast(ARIMA, case.model), case.data.values[:, 0]
        lags = self._lags = len(model._differences) - 1
        self._applies = not (case.blueprint.coefficients or len(y) <= lags or (lags and np.isnan(y).any()))
        self._lost: list[str] = []
        self._known: tuple[Params, Likelihood] | None = None  # From the shortcut, at its peak.
        self._diffuse_terms = -0.5 * math.log(2 * math.pi) * lags

    @cached_property
    def _residuals(self) -> Callable[[Params], Floats]:
        exog, betas = self.inputs.exog, [f"beta_{name}" for name in self.inputs.exog_names]
        X = _NO_REGRESSORS if exog is None else exog.values
        return cast(ARIMA, self.model)._residuals(self.data.values[:, 0], X, betas)

    def evaluate(self, params: Params) -> Likelihood:
        if self._known and self._known[0] == params:
            return self._known[1]
        if not self._applies:
            return super().evaluate(params)
        arma = cast(ARIMA, self.model)._arma(params)
        value, squares, terms = engine.likelihood(arma, self._residuals(params)[:, None])
        return Likelihood(value + self._diffuse_terms, squares, terms)

    def maximise(self, search: Search) -> Optimum:
        """A coefficient that differencing hides would be fitted to rounding error, so it stays at 0."""
        model, exog = cast(ARIMA, self.model), self.inputs.exog
        held: Params = {}
        if exog is not None:
            free = [j for j, name in enumerate(exog.titles) if f"beta_{name}" not in search.fixed]
            X, drift = exog.values[:, free], model._mean and "mean" not in search.fixed
            if not self.blueprint.coefficients:
                lost = differenced_away(model._differences, X, ~self.data.gaps, drift)
                self._lost = [exog.titles[free[j]] for j in lost]
                unseen = [exog.titles[j] for j in free if not exog.values[~self.data.gaps, j].any()]
                held = {f"beta_{name}": 0.0 for name in self._lost + unseen}
            elif drift and stand_for_mean(model._differences, X, ~self.data.gaps):
                held = {"mean": 0.0}
        if held:
            starts, screened = ([start | held for start in each] for each in (search.starts, search.screened))
            search = search._replace(starts=starts, screened=screened, fixed=search.fixed | held)
        return with_flat(super().maximise(search), list(held))

    def _by_shortcut(self, search: Search, shortcut: Callable[[Params], Likelihood]) -> Optimum | None:
        """Compiled climbs go from every start, and the search finishes from the highest. Near a unit root the filter
        checks the result."""
        assert isinstance(shortcut, Shortcut)
        if (best := shortcut.best([*search.starts, *search.screened], search.fixed)) is None:
            return super()._by_shortcut(search, shortcut)
        found, accurate = best
        quick = shortcut(found.params)
        if accurate and shortcut.whole and not found.problem:
            self._known = found.params, quick._replace(value=quick.value + self._diffuse_terms)
            self.known_diffuse = self._lags
            return found
        disagreement = abs(quick.squares - self.likelihood(found.params).squares)
        if disagreement > _MISLED:
            starts = [found.params, *search.starts]
            return maximise(search._replace(starts=starts), self.loglik, self.surface, self.likelihood)
        if found.problem or disagreement > _AGREEMENT:
            last = search._replace(starts=[found.params], screened=(), climbed=True)
            return replace(maximise(last, self.loglik, self._rough_surface), peaks=found.peaks)
        return found

    def _rough_surface(self, space: Space, start: Params) -> Surface:
        """Near a unit root the filter too has rounding errors, among which a finer search would wander."""
        return Surface(space, self.loglik, noisy=True)

    def assess(self, params: Params) -> tuple[float, float, str]:
        loglik = self.loglik(params)
        if self._applies and self._diffuse_terms:
            self.notes.append(f"The log-likelihood of the differenced series is {loglik - self._diffuse_terms:.3f}.")
        doubt = (
            f"differencing removes {', '.join(self._lost)}, alone or with other regressors or the mean, so the fit "
            "takes no account of them; leave them out of exog, or difference less"
        )
        return loglik, 0.0, doubt if self._lost else ""


class ARIMA(Model):
    """y_t = x_t' beta + e_t, where e_t is ARIMA(p, d, q)(P, D, Q)_s:

        (1 - sum ar_j L^j) (1 - sum seasonal_ar_j L^sj) (w_t - mean)
            = (1 + sum ma_j L^j) (1 + sum seasonal_ma_j L^sj) eta_t

    with w_t = (1 - L)^d (1 - L^s)^D e_t and Var(eta_t) = `variance`. Estimates are stationary and invertible.

    order, seasonal : (p, d, q) and (P, D, Q, s). Any of p, q, P and Q may be a list of lags, such as [1, 3, 12];
        those of P and Q count seasons.
    mean : whether w_t has a mean to estimate. After differencing, that is a drift.
    regression : "parameters" estimates `beta_<column>` by maximum likelihood; "state" puts the
        coefficients in the state, diffuse, which gives their GLS estimates.
    """

    fit_methods = (_Differenced, EM)
    commands = (
        Command(
            "arima",
            "seasonal ARIMA, with --order",
            lambda flags: ARIMA(flags.order, flags.seasonal_order, mean=bool(flags.mean)),
            (ORDER, Option("--seasonal-order", "for arima", "P,D,Q,s", ORDERS), MEAN),
        ),
    )

    def __init__(
        self,
        order: tuple[Lags, int, Lags] = (0, 0, 0),
        seasonal: tuple[Lags, int, Lags, int] | None = None,
        *,
        mean: bool = False,
        regression: str = "parameters",
    ) -> None:
        p, d, q = self._order = _orders("order", order, "p, d, q")
        P, D, Q, s = _orders("seasonal", seasonal, "P, D, Q, s") if seasonal is not None else (0, 0, 0, 0)
        if (P or D or Q) and s < 2:
            raise InputError(f"seasonal has the period {s}; expected at least 2")
        self._seasonal = (P, D, Q, s) if P or D or Q else None
        self._mean, self._regression = bool(mean), choice("regression", regression, ("parameters", "state"))
        self._intercept = ["mean"] if mean else []
        self._period, self._size = max(s, 1), max(last_lag(p) + s * last_lag(P), last_lag(q) + s * last_lag(Q) + 1)
        require_memory(8 * (self._size + d + s * D) ** 2, f"order={order}, seasonal={seasonal}")
        self._lags, self._differences = (p, q, P, Q), difference_polynomial(d, D, s)
        self._names = coefficient_names(tuple(map(last_lag, self._lags)))
        kept = {item.name for item in _coefficients(self._lags)[0]}
        self._skipped = {name: 0.0 for names in self._names.values() for name in names if name not in kept}
        self._states = ("arma", *(f"arma_{j}" for j in range(1, self._size)))

    @property
    def order(self) -> tuple[Order, int, Order]:
        """(p, d, q)."""
        return cast(tuple[Order, int, Order], self._order)

    @property
    def seasonal(self) -> tuple[Order, int, Order, int] | None:
        """(P, D, Q, s), or None if the model has no seasonal part."""
        return self._seasonal

    @property
    def mean(self) -> bool:
        return self._mean

    def saved_arguments(self) -> dict[str, object]:
        return {"order": self._order, "seasonal": self._seasonal, "mean": self._mean, "regression": self._regression}

    def __repr__(self) -> str:
        shown = {name: value for name, value in self.saved_arguments().items() if value and value != "parameters"}
        return f"ARIMA({', '.join(f'{name}={value!r}' for name, value in shown.items())})"

    def _polynomial(self, params: Params, kind: str) -> Floats:
        sign, params = -1 if kind == "ar" else 1, self._skipped | params
        short, long = self._names[kind], self._names[f"seasonal_{kind}"]
        out = np.zeros(len(short) + self._period * len(long) + 1)
        out[0] = 1.0
        for i, name in enumerate(short, 1):
            out[i] = sign * params[name]
        for j, outer in enumerate(long, 1):
            out[self._period * j] += sign * params[outer]
            for i, name in enumerate(short, self._period * j + 1):
                out[i] += params[name] * params[outer]
        return out

    def _arma(self, params: Params) -> Matrices:
        """The system of w_t - mean, in Harvey's form."""
        m, variance, zero = self._size, params["variance"], np.zeros((1, 1, 1))
        theta, R, ar = self._polynomial(params, "ma"), np.zeros(2 * m), self._names["ar"] + self._names["seasonal_ar"]
        R[: len(theta)] = theta
        T = companion(-self._polynomial(params, "ar")[1:], m)
        if ar:
            P1 = ar_variance(T, variance * R[:m, None] * R[:m], ar)
        else:  # Each state is a finite sum of shocks.
            weights = R[np.add.outer(np.arange(m), np.arange(m))]
            P1 = variance * (weights @ weights.T)
        Z, Q, a1 = np.eye(1, m)[None], zero + variance, np.zeros(m)
        return Matrices(
            Z, T[None], Q, zero, R[None, :m, None], zero[0], a1[None], a1, P1, np.zeros(m, bool), self._states
        )

    def blueprint(self, inputs: Inputs) -> Blueprint:
        if inputs.series != 1:
            raise InputError(f"y has {inputs.series} series; expected one")
        X = _NO_REGRESSORS if inputs.exog is None else inputs.exog.values
        in_state = inputs.exog_names if self._regression == "state" else ()
        betas = [] if in_state else [f"beta_{name}" for name in inputs.exog_names]
        # The states: those of w_t, then e_{t-1}, e_{t-2}, ..., then any coefficients.
        size, lags = self._size, len(self._differences) - 1
        m = size + lags + len(in_state)
        Z, T = np.zeros((len(X) if in_state else 1, 1, m)), np.zeros((m, m))
        Z[:, 0, 0], Z[:, 0, size : size + lags] = 1, -self._differences[1:]
        if lags:
            T[size], T[size + 1 : size + lags, size : size + lags - 1] = Z[0, 0], np.eye(lags - 1)
        if in_state:
            Z[:, 0, size + lags :], T[size + lags :, size + lags :] = X, np.eye(len(in_state))
        names = (*self._states, *(f"lag_{lag + 1}" for lag in range(lags)), *in_state)
        diffuse = np.arange(m) >= size

        def build(params: Params) -> LinearSystem:
            arma, mean = self._arma(params), params.get("mean", 0.0)
            whole, R, P1, c = T.copy(), np.zeros((1, m, 1)), np.zeros((m, m)), np.zeros((1, m))
            whole[:size, :size], R[:, :size], P1[:size, :size] = arma.T[0], arma.R, arma.P1
            c[0, size : size + min(lags, 1)] = mean
            d = (mean + X @ np.array([params[name] for name in betas]))[:, None] if betas else np.array([[mean]])
            return LinearSystem(Matrices(Z, whole[None], arma.Q, arma.H, R, d, c, np.zeros(m), P1, diffuse, names))

        known = [*self._intercept, *betas]
        arma_parameters, joints = _coefficients(self._lags)

        def starts(y: Floats, fixed: Params) -> list[Params]:
            linear, w = self._least_squares(y[:, 0], X, self._mean and "mean" not in fixed)
            base = dict(zip(known, linear, strict=False)) | {"variance": step_variance(w[:, None])}
            found = arma_starts(self._names, self._period, w, self._skipped | fixed)
            return [base | start | fixed for start in self._without_skipped(found)]

        def screen(y: Floats, starts: list[Params], fixed: Params) -> list[Params]:
            return self._without_skipped(further_starts(self._names, starts[0], self._skipped | fixed))

        regressors = tuple(range(size + lags, m))
        terms = Terms(self._names, self._period, self._differences, known, self._skipped)
        return Blueprint(
            (*arma_parameters, *map(Parameter, known), _VARIANCE),
            build,
            starts,
            screen=screen,
            shortcut=lambda y: Shortcut.of(terms, y[:, 0], X),
            batch=lambda y: ARIMABatch.of(terms, y[:, 0], X),
            joints=joints + (orthogonal(known, self._design(X, len(X) - lags)) if betas else ()),
            scale=("variance",),
            components={"regression": Part(regressors, 0)} if in_state else {},
            coefficients=regressors,
        )

    def _without_skipped(self, starts: list[Params]) -> list[Params]:
        if not self._skipped:
            return starts
        return [{name: value for name, value in start.items() if name not in self._skipped} for start in starts]

    def _residuals(self, y: Floats, X: Floats, betas: list[str]) -> Callable[[Params], Floats]:
        """Gives w_t - mean at any parameters."""
        w, known = filtered(self._differences, y), [*self._intercept, *betas]
        if not known:
            return lambda params: w
        design = self._design(X, len(w))
        return lambda params: w - design @ [params[name] for name in known]

    def _design(self, X: Floats, rows: int) -> Floats:
        """The constant, if there is a mean, and the differenced regressors."""
        return np.column_stack(
            [*(np.ones(max(rows, 0)) for _ in self._intercept), *(filtered(self._differences, x) for x in X.T)]
        )

    def _least_squares(self, y: Floats, X: Floats, drift: bool) -> tuple[list[float], Floats]:
        """The mean and coefficients of the differenced series, and its residuals, with gaps as zeros."""
        w = filtered(self._differences, y)
        seen, columns = ~np.isnan(w), self._mean + X.shape[1]
        if not seen.any():
            return [0.0] * columns, np.nan_to_num(y)
        if not X.shape[1]:
            mean = float(w[seen].mean()) if self._mean else 0.0
            return [mean] * columns, np.where(seen, w - mean, 0)
        design = self._design(X, len(w))
        design[:, [self._mean + j for j in differenced_away(self._differences, X, ~np.isnan(y), drift)]] = 0
        units = np.maximum(np.abs(design).max(axis=0), 1e-300)
        coefficients = np.linalg.lstsq(design[seen] / units, w[seen])[0] / units
        return coefficients.tolist(), np.where(seen, w - design @ coefficients, 0)


@cache
def _coefficients(orders: tuple[Order, ...]) -> tuple[tuple[Parameter, ...], tuple[Joint, ...]]:
    """The parameters of the four polynomials, and their constraints."""
    parameters, joints = list[Parameter](), []
    for group, lags in zip(GROUPS, map(lags_of, orders), strict=True):
        if names := [f"{group}_{lag}" for lag in lags]:
            parameters += map(Parameter, names)
            joints.append(constraint(names, group.endswith("ma"), lags))
    return tuple(parameters), tuple(joints)


def _orders(name: str, given: Any, meaning: str) -> tuple[Any, ...]:
    if not isinstance(given, tuple | list) or len(given) != meaning.count(",") + 1:
        raise InputError(f"{name} is {given!r}; expected ({meaning})")
    return tuple((count if i % 2 else checked_order)(f"{name}[{i}]", value, 0) for i, value in enumerate(given))
