"""Setting up the compiled sampler of the stochastic volatility model."""

import math

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._core.families.volatility import log_square
from ssm._core.systems import LinearSystem
from ssm._engines.importance.approximation import Problem
from ssm._engines.kalman.ffbs import new_variates
from ssm._inference.bayes import leverage
from ssm._inference.bayes.chain import Chain, Sampler, Task, UnsuitableError
from ssm._inference.bayes.target import Target
from ssm_kernels.bayes.mixture import COMPONENTS, Mixture
from ssm_kernels.bayes.volatility import BETA, MU, NU, SIGNAL, STATE, Returns, run_volatility
from ssm_kernels.compile import Floats
from ssm_kernels.simd.random import PAIR

_LOWEST, _HIGHEST = -12.0, 3.0  # The range of log e^2 in which the mixture is close to the truth.
_SEARCH = 0.2  # The share of the warm-up that goes without the correction.


class VolatilitySampler(Sampler):
    """Returns with mean zero and no leverage have the mixture's chain, and others that of `leverage`."""

    name, label = "volatility", "an auxiliary mixture sampler, corrected to the exact posterior"
    compiled = stores_paths = True

    def __init__(self, target: Target, theta: Floats) -> None:
        if other := [prior.name for prior in target.priors if not prior.compiled]:
            raise UnsuitableError(f"the prior of {other[0]} is of a kind that is not compiled")
        if target.fixed.get("sigma_eta") == 0:
            raise UnsuitableError("sigma_eta is fixed at 0")
        super().__init__(target, theta)
        self.returns: Returns | leverage.Returns
        if {"rho", "mean"} & {item.name for item in target.blueprint.parameters}:
            self.label, self.returns = leverage.LABEL, leverage.returns_of(target)
            leverage.shape_by_regressors(self.root, target, self.returns)
            return
        n, inputs = len(target.y), target.inputs
        roles = ["mu", "phi", "sigma_eta", "nu", *(f"beta_{name}" for name in inputs.exog_names)]
        slot = np.array([target.names.index(role) if role in target.names else -1 for role in roles])
        logs, X = np.full(padded(n, PAIR), -math.inf), np.zeros((len(roles) - BETA, padded(n, PAIR)))
        logs[:n] = log_square(np.nan_to_num(target.y[:, 0]))
        if inputs.exog is not None:
            X[:, :n] = inputs.exog.values.T
        self.returns = Returns(n, logs, X, slot, np.array([target.fixed.get(role, math.inf) for role in roles]))
        steps = {slot[MU]: 0.2} | {j: 0.1 / (np.abs(x).max() or 1) for j, x in zip(slot[BETA:], X, strict=True)}
        for j, step in steps.items():
            if j >= 0 and math.isinf(target.priors[j].lower) and math.isinf(target.priors[j].upper):
                self.root[j, j] = step

    def chain(self, task: Task) -> Chain:
        if isinstance(self.returns, leverage.Returns):
            return leverage.LeverageChain(task, self.returns)
        return _VolatilityChain(task, self.returns)


class _VolatilityChain(Chain):
    def __init__(self, task: Task, returns: Returns) -> None:
        super().__init__(task)
        n, size = returns.n, len(returns.log_square)
        self._returns, self._variates, self._rows = returns, new_variates(self.rng), aligned(8, size)
        self._mixture = Mixture(
            aligned(size), aligned(size), aligned(size), aligned(2, size), aligned(COMPONENTS, size)
        )
        self._mixture.target[:], self._mixture.observed[:n] = returns.log_square, ~np.isnan(self.target.y[:, 0])
        self._is_nu = np.arange(len(self.walk.theta)) == returns.slot[NU]
        self._tails = self.walk._replace(root=np.diag(self._is_nu * 1.0), tuning=np.zeros(2))
        self.walk.root[self._is_nu] = 0
        self._keep = np.full(self.total, -1)
        self._keep[task.warmup + task.keep] = np.arange(len(task.keep))
        self._expand(task.sampler.centre)  # Not at the start, from which any return might look extreme.
        system = self.target.system(self.walk.theta)
        self._rows[SIGNAL, :n] = self._mode(system)
        self._rows[STATE, :n] = self._rows[SIGNAL, :n] - system.matrices.d[:, 0]

    def _mode(self, system: LinearSystem) -> Floats:
        return Problem(system, self.target.y).mode(1e-3)[0].state().mean[:, 0] + system.matrices.d[:, 0]

    def _expand(self, theta: Floats) -> None:
        """Give the returns beyond the mixture's range their Taylor expansions at the mode of the signal."""
        signal, n, mixture = self._mode(self.target.system(theta)), self._returns.n, self._mixture
        x, seen = self._returns.log_square[:n] - signal, mixture.observed[:n] > 0
        student = self._is_nu.any() or math.isfinite(self._returns.fixed[NU])  # Then tau takes up an outlier.
        mixture.mixed[:n] = (x > _LOWEST) & (student | (x < _HIGHEST))
        curvature = np.where(mixture.mixed[:n], 0, 0.5 * np.exp(np.minimum(x, 50)))
        mixture.quadratic[:, :n] = seen * (curvature - 0.5 + curvature * signal), curvature

    def _run(self, first: int, stop: int, tune: bool) -> int:
        parts = self._returns, self._mixture, self.walk, self._tails, self._rows, self._variates
        exact = stop > int(_SEARCH * self.task.warmup)
        return run_volatility(*parts, tune, exact, self.trace[first:stop], self._keep[first:stop], self.paths)

    def _adapt(self, x: Floats) -> None:
        if self.done >= int(_SEARCH * self.task.warmup):
            self._expand(self.target.from_line(np.median(x, axis=0)))
        super()._adapt(x)

    def _reshape(self, covariance: Floats) -> None:
        super()._reshape(np.where(self._is_nu | self._is_nu[:, None], np.eye(len(covariance)), covariance))
        self.walk.root[self._is_nu] = 0
