"""The results of a system of many series. Covariance matrices, which are n x p x p, are made only if they are read."""

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.estimate import Estimate
from ssm._core.factors import FactorBelief, Factors, FactorSystem
from ssm._core.observations import Observations
from ssm._core.on_demand import Covariances, Deferred, LargeSmoothResult, Sum, estimate_of
from ssm._core.results import FilterResult, Forecast, SmoothResult
from ssm._engines.factors.filter import Filter, Stage
from ssm._engines.factors.posterior import Posterior
from ssm._engines.factors.unknowns import Unknowns, windows
from ssm._engines.kalman import engine, outcome
from ssm_kernels.compile import Flags, Floats


class Smoother:
    """From a stationary start. Means are found at once, and variances when they are read."""

    def __init__(self, factors: Factors, y: Floats) -> None:
        self.factors, self.y, self.n = factors, y, len(y)
        self.posterior = Posterior(Unknowns(y, factors, whole=True), factors)
        self._lead, self._held, self._seen = self.posterior.unknowns.lead, factors.held, ~np.isnan(y)
        self._path = self.posterior.solution.path.T
        self._errors = self.posterior.solution.errors.T
        self._in_state = self._held[:, 0]

    def _with_lags(self, path: Floats, lags: int) -> Floats:
        """(n, lags, .), from a path that begins before the data."""
        return np.stack([path[self._lead - lag : len(path) - lag] for lag in range(lags)], axis=1)

    def _states(self, factors: Floats, errors: Floats) -> Floats:
        own = self._with_lags(errors, self._held.shape[1]).mT[:, self._held]
        return np.column_stack([self._with_lags(factors, self.factors.factor_lags).reshape(self.n, -1), own])

    def _variances(self, wanted: Flags, on_errors: Floats, on_common: Floats) -> Floats:
        """Of a sum of each series' errors and common parts, where `wanted` in the last rows, and otherwise zero."""
        out, lengths = np.zeros(wanted.shape), (np.arange(1, on_errors.shape[1] + 1) * (on_errors != 0)).max(axis=1)
        some = windows(wanted.T, lengths)
        some[:, 1] += len(self._path) - len(wanted)
        out.T[wanted.T] = self.posterior.variances(some, on_errors, on_common)
        return out

    def state(self) -> Floats:
        return self._states(self._path, self._errors)

    def factor_variances(self) -> Floats:
        return self.posterior.factor_covariances(0, 1).diagonal(0, 1, 2)

    def state_variances(self) -> Floats:
        p, lags = self._held.shape
        wanted = self._in_state & (np.arange(len(self._path))[:, None] > self._lead - lags)
        return self._states(self.factor_variances(), self._variances(wanted, np.ones((p, 1)), np.zeros((p, 0))))

    def of_sums(self, sums: Sequence[Sum]) -> list[Floats]:
        """The components of a factor model are its factors."""
        return [self.factor_variances()[self._lead :, item.states[0]] for item in sums]

    def common(self) -> Floats:
        """What the mean and the factors give of y."""
        lagged = self._with_lags(self._path, self.factors.factor_lags).reshape(self.n, -1)
        return self.factors.mean + lagged @ self.factors.common().T

    def common_variances(self) -> Floats:
        weights = self.factors.weights
        return self._variances(np.ones(self.y.shape, bool), 0 * weights, weights)

    def common_cov(self) -> Floats:
        _require_covariances(self.n, self.y.shape[1])
        common = self.factors.common()
        return common @ self.posterior.factor_covariances(self._lead, self.factors.factor_lags) @ common.T

    def signal(self) -> Floats:
        weights = self.factors.weights * self._in_state[:, None]
        errors = np.einsum("tli,il->ti", self._with_lags(self._errors, weights.shape[1]), weights)
        return np.where(self._seen & self._in_state, self.y, self.common() + errors)

    @cached_property
    def _signal_variances(self) -> Floats:
        weights = self.factors.weights
        return self._variances(~(self._seen & self._in_state), weights * self._in_state[:, None], weights)

    def signal_variances(self) -> Floats:
        return self._signal_variances

    def noise(self) -> Floats:
        return np.where(self._seen & ~self._in_state, self._errors[self._lead :], 0.0)

    def noise_variances(self) -> Floats:
        return np.where(self._seen, self._signal_variances, self.factors.variance) * ~self._in_state

    def shocks(self) -> Floats:
        """Row t has those that lead to time t + 1. The data says nothing of the last."""
        factors, r = self.factors, len(self.factors.A)
        lagged = self._with_lags(self._path, factors.order).reshape(self.n, -1)
        moves = lagged[1:, :r] - lagged[:-1] @ factors.A.T
        own = self._errors[self._lead + 1 :].copy()
        for lag, ar in enumerate(factors.ar.T):
            own -= ar * self._errors[self._lead - lag : -1 - lag]
        shocks = np.column_stack([moves, own[:, self._in_state]])
        return np.concatenate([shocks, np.zeros((1, shocks.shape[1]))])

    def shock_variances(self) -> Floats:
        factors, (p, r) = self.factors, self.factors.loadings.shape
        W = np.column_stack([np.eye(r), -factors.A])
        moves = np.vecdot(W @ self.posterior.factor_covariances(self._lead + 1, factors.order + 1), W)
        wanted = np.tile(self._in_state, (self.n - 1, 1))
        own = self._variances(wanted, np.column_stack([np.ones(p), -factors.ar]), np.zeros((p, 0)))
        last = np.concatenate([np.ones(r), factors.variance[self._in_state]])
        return np.vstack([np.column_stack([np.maximum(moves, 0.0), own[:, self._in_state]]), last])


def _require_covariances(n: int, size: int) -> None:
    require_memory(3 * n * size * size, f"keeping covariance matrices of {size:,} x {size:,} at {n:,} times")


class _Dense:
    """The Kalman engine's smoother, for the arrays that only it gives."""

    def __init__(self, system: FactorSystem, y: Floats) -> None:
        self.system, self.y = system, y

    @cached_property
    def _states(self) -> outcome.Smoothed:
        _require_covariances(len(self.y), len(self.system.state_names))
        return engine.backward(self.system.matrices, self.y, states=True)

    @cached_property
    def _whole(self) -> outcome.Posterior:
        _require_covariances(len(self.y), max(self.system.series, len(self.system.state_names)))
        return engine.smooth(self.system.matrices, self.y)

    def cov(self, name: str) -> Floats:
        return np.asarray(getattr(self._states if name == "state" else self._whole, name).cov)

    def cumulant(self, name: str) -> Floats:
        return np.asarray(getattr(self._states, name)[1:])


def smooth(system: FactorSystem, data: Observations) -> SmoothResult:
    out, dense = Smoother(system.factors, data.values), _Dense(system, data.values)
    n, m = out.n, len(system.state_names)

    def path(name: str, mean: Floats, variances: Callable[[], Floats], names: Any, of_sums: Any = None) -> Estimate:
        cov = Covariances((*mean.shape, mean.shape[1]), partial(dense.cov, name), variances, of_sums)
        return estimate_of((mean, cov), data.index, names)

    shocks = out.shocks()
    kind: Any = LargeSmoothResult
    result: SmoothResult = kind(
        path("state", out.state(), out.state_variances, system.state_names, out.of_sums),
        path("signal", out.signal(), out.signal_variances, data.names),
        path("obs_noise", out.noise(), out.noise_variances, data.names),
        path("state_noise", shocks, out.shock_variances, [f"shock_{j}" for j in range(shocks.shape[1])]),
        Deferred((n, m), partial(dense.cumulant, "r")),
        Deferred((n, m, m), partial(dense.cumulant, "N")),
        out.posterior.loglik,
    )
    return result


def common(factors: Factors, data: Observations) -> Estimate:
    out, (n, p) = Smoother(factors, data.values), data.values.shape
    return estimate_of(
        (out.common(), Covariances((n, p, p), out.common_cov, out.common_variances)), data.index, data.names
    )


class Pass:
    """One run of the filter over y, which keeps the means and variances from time `first` on.

    last : the prediction for the last row.  logliks : of each row, given those before it.
    """

    def __init__(self, system: FactorSystem, y: Floats, first: int = 0) -> None:
        self._system, self._y, self._first, self._filter = system, y, first, Filter(system.factors)
        self._made: dict[str, Floats] = {}
        self._noise = np.where(self._filter.held[:, 0], 0.0, system.factors.variance)
        m, p, rows = len(system.state_names), system.series, len(y) - first
        require_memory(4 * rows * (m + p), f"filtering {p:,} series over {rows:,} times")
        sizes = {"predicted": m, "filtered": m, "signal": p, "obs": p}
        self.means, self._variances = ({name: np.empty((rows, k)) for name, k in sizes.items()} for _ in range(2))
        self.logliks = np.empty(len(y))
        for t, stage in enumerate(self._filter.run(system.start, y)):
            self.logliks[t], self.last = stage.loglik, stage.predicted
            if t >= first:
                self._keep(t - first, stage)

    def _keep(self, t: int, stage: Stage) -> None:
        layout, (mean, slopes, own) = (self._filter.held, self._filter.size), stage.response
        for name, belief in ("predicted", stage.predicted), ("filtered", stage.filtered):
            self.means[name][t], self._variances[name][t] = belief.state_mean(*layout), belief.state_variances(*layout)
        shared = np.maximum(np.vecdot(slopes @ stage.predicted.core_cov, slopes), 0.0)
        for name, rest in ("signal", own - self._noise), ("obs", own):
            self.means[name][t], self._variances[name][t] = mean, shared + rest

    def path(self, name: str, index: Any, names: Any, mean: Floats | None = None) -> Estimate:
        n, k = self.means[name].shape
        cov = Covariances(
            (n, k, k), partial(self._cov, name), partial(self._diagonal, name), partial(self._of_sums, name)
        )
        return estimate_of((self.means[name] if mean is None else mean, cov), index, names)

    def _diagonal(self, name: str) -> Floats:
        return self._variances[name]

    def _of_sums(self, name: str, sums: Sequence[Sum]) -> list[Floats]:
        """The components of a factor model are its factors."""
        return [self._variances[name][:, item.states[0]] for item in sums]

    def _cov(self, name: str) -> Floats:
        if name not in self._made:
            n, k = self.means[name].shape
            _require_covariances(n, k)
            out = np.empty((n, k, k))
            for t, stage in enumerate(self._filter.run(self._system.start, self._y), -self._first):
                if t >= 0:
                    out[t] = self._cov_at(name, stage)
            self._made[name] = out
        return self._made[name]

    def _cov_at(self, name: str, stage: Stage) -> Floats:
        if name in ("predicted", "filtered"):
            return np.asarray(getattr(stage, name).state_cov(self._filter.held, self._filter.size))
        _, slopes, own = stage.response
        return slopes @ stage.predicted.core_cov @ slopes.T + np.diag(own if name == "obs" else own - self._noise)

    def filter_result(self, index: Any, series: Any, before: float = 0.0) -> FilterResult:
        """`before` is the log-likelihood of any data that came before the filter's start."""
        predicted, filtered = (self.path(name, index, self._system.state_names) for name in ("predicted", "filtered"))
        innovations = self.path("obs", index, series, self._y[self._first :] - self.means["obs"])
        return FilterResult(predicted, filtered, innovations, before + float(self.logliks.sum()))


def forecast(system: FactorSystem, data: Observations, steps: int, index: Any) -> Forecast:
    require_memory(steps * system.series, f"steps={steps:,}")
    index, run = data.future_index(steps, index), Pass(system, data.extended(steps), len(data.values))
    series = (run.path(name, index, data.names) for name in ("signal", "obs"))
    return Forecast(run.path("predicted", index, system.state_names), *series)


def restart(system: FactorSystem, y: Floats) -> tuple[FactorBelief, float]:
    """The prediction for the last row of y, and the log-likelihood of the rows before it."""
    run = Pass(system, y, len(y))
    return run.last, float(run.logliks[:-1].sum())
