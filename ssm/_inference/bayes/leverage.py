"""Setting up the compiled chain of the stochastic volatility model with leverage or a mean."""

import math

import numpy as np

from ssm._core.buffers import aligned, padded
from ssm._engines.importance.approximation import Problem
from ssm._engines.kalman.ffbs import new_variates
from ssm._engines.leverage import family_of, without_leverage
from ssm._inference.bayes.chain import Chain, Task
from ssm._inference.bayes.target import Target
from ssm_kernels.bayes.leverage import (
    CHAIN_ROWS,
    COEFFICIENTS,
    FREE,
    MU,
    POINT_ROWS,
    REFERENCE,
    SCALE,
    Returns,
    Room,
    run_leverage,
)
from ssm_kernels.compile import Floats
from ssm_kernels.simd.random import PAIR
from ssm_kernels.simd.vector import LANES

LABEL = "Metropolis-Hastings on the parameters and the path together, which is exact"
_ABSENT = {"nu": math.inf, "rho": 0.0}
_NOISE_OF_THE_SIGNAL = 3.0  # Roughly what one return says of its log variance, as a standard deviation.


def returns_of(target: Target) -> Returns:
    y, exog, every = target.y[:, 0], target.inputs.exog, [item.name for item in target.blueprint.parameters]
    n, seen = len(y), ~np.isnan(y)
    columns = {"mean": np.ones(n)}
    if exog is not None:
        for title, values in zip(exog.titles, exog.values.T, strict=True):
            columns[f"beta_{title}"] = columns[f"mean_{title}"] = values
    betas, gammas = ([name for name in every if name.startswith(prefix)] for prefix in ("beta_", "mean"))
    roles = ["mu", "phi", "sigma_eta", "nu", "rho", *betas, *gammas]
    slot = np.array([target.names.index(role) if role in target.names else -1 for role in roles])
    fixed = np.array([(_ABSENT | target.fixed).get(role, math.nan) for role in roles])
    rows = np.zeros((3 + len(betas) + len(gammas), padded(n + 2 * LANES, PAIR)))
    rows[:, :n] = [np.nan_to_num(y), seen, np.arange(n) < n - 1, *(columns[name] for name in (*betas, *gammas))]
    X, W = rows[3 : 3 + len(betas)], rows[3 + len(betas) :]
    return Returns(n, rows[0], rows[1], rows[2], np.flatnonzero(~seen[:-1]), X, W, slot, fixed)


def shape_by_regressors(root: Floats, target: Target, returns: Returns) -> None:
    """Write into `root` that of the covariance of least squares: for mu and the betas, and for the gammas.

    A regressor far from zero is so correlated with the constant that a warm-up alone would not find the shape.
    """
    errors = target.y - family_of(target.system(target.guesses[0])).location(target.y.shape)
    betas, gammas = np.split(returns.slot[COEFFICIENTS:], [len(returns.X)])
    in_variance = np.r_[returns.slot[MU], betas], np.vstack([returns.observed, returns.X]) / _NOISE_OF_THE_SIGNAL
    in_mean = gammas, returns.W / np.nanmean(np.abs(errors))
    unbounded = [j for j, prior in enumerate(target.priors) if math.isinf(prior.lower) and math.isinf(prior.upper)]
    for slots, rows in in_variance, in_mean:
        chosen = np.isin(slots, unbounded)
        places = slots[chosen]
        spreads = np.array([target.priors[j].quantile(0.84) - target.priors[j].quantile(0.5) for j in places])
        design = np.vstack([(rows[chosen] * returns.observed).T, np.diag(1 / spreads)])
        # With the columns in reverse order, the inverse of R comes out lower triangular.
        root[np.ix_(places, places)] = np.linalg.inv(np.linalg.qr(design[:, ::-1]).R)[::-1, ::-1]


class LeverageChain(Chain):
    def __init__(self, task: Task, returns: Returns) -> None:
        super().__init__(task)
        n, size, gaps = returns.n, len(returns.y), len(returns.gaps)
        self._returns, self._variates = returns, new_variates(self.rng)
        self._keep = np.full(self.total, -1)
        self._keep[task.warmup + task.keep] = np.arange(len(task.keep))
        system = without_leverage(self.target.system(task.sampler.centre))
        signal = Problem(system, self.target.y).mode(1e-2)[0].state().mean[:, 0] + system.matrices.d[:, 0]
        rows = aligned(CHAIN_ROWS, size)
        rows[REFERENCE, :n], rows[SCALE, :n], rows[FREE, :n] = signal, np.exp(-signal / 2), 1.0
        hidden = np.column_stack([self.rng.exponential(size=gaps), np.cos(math.pi * self.rng.random(gaps))])
        self._room = Room(aligned(POINT_ROWS, size), aligned(POINT_ROWS, size), rows, hidden)

    def _run(self, first: int, stop: int, tune: bool) -> int:
        parts = self._returns, self._room, self.walk, self._variates
        return run_leverage(*parts, tune, self.trace[first:stop], self._keep[first:stop], self.paths)

    def _covariance(self, x: Floats) -> Floats:
        """In the units of the sampler's first root, so that it is shrunk towards that shape."""
        return super()._covariance(np.linalg.solve(self.task.sampler.root, (x - x.mean(axis=0)).T).T)

    def _reshape(self, covariance: Floats) -> None:
        super()._reshape(covariance)
        self.walk.root[...] = self.task.sampler.root @ self.walk.root
