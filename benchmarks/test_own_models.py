"""Fits of models that a user writes, standard errors included. Both sides share the function from parameters to
matrices, and the start."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from statsmodels.tsa.statespace.mlemodel import MLEModel

import ssm

pytestmark = pytest.mark.filterwarnings("ignore")

THEIR_NAMES = {"Z": "design", "T": "transition", "R": "selection", "Q": "state_cov", "H": "obs_cov"}
THEIR_NAMES |= {"d": "obs_intercept", "c": "state_intercept"}
MATURITIES = np.array([3, 6, 9, 12, 15, 18, 21, 24, 30, 36, 48, 60, 72, 84, 96, 108, 120.0])


class Peer(MLEModel):
    def __init__(self, y, arrays, start, initialization):
        m, r = np.shape(arrays(start)["R"])
        super().__init__(y, k_states=m, k_posdef=r, initialization=initialization)
        self.arrays, self.stationary = arrays, initialization == "stationary"

    def update(self, params, **options):
        for name, array in self.arrays(super().update(params, **options)).items():
            self[THEIR_NAMES[name]] = np.moveaxis(array, 0, -1) if array.ndim == 3 else array

    def loglike(self, params, *arguments, **options):
        """A trial without a stationary start is turned back, as ours is; its likelihood would be nonsense."""
        value = super().loglike(params, *arguments, **options)
        explosive = self.stationary and np.abs(np.linalg.eigvals(self["transition"])).max() >= 1
        return -1e3 * self.nobs if explosive else value


def race_fits(race, work, y, arrays, start, *, filters, initialization="stationary", target=None):
    """`filters` lists the peer's options that apply. Its BFGS on plain differences is its fastest optimiser here, and
    its default errors, from the outer product of gradients, cost it less than the Hessian that we find."""

    def build(params):
        return ssm.StateSpace(**arrays(np.array(list(params.values()))))

    def ours():
        return ssm.Model(build, {f"x{i}": value for i, value in enumerate(start)}).fit(y)

    def theirs():
        model = Peer(y, arrays, start, initialization)
        for name in filters:
            setattr(model.ssm, f"filter_{name}", True)
        x = model.fit(start, method="bfgs", maxiter=1000, optim_complex_step=False, disp=False, return_params=True)
        model.ssm.filter_collapsed = False  # It gives wrong standard errors.
        result = model.filter(x)
        return result.llf, result.bse

    def check(fit, other):
        assert fit.converged
        assert other[0] - 1e-6 < fit.loglik < other[0] + 0.01
        assert np.sqrt(np.diagonal(fit.covariance("opg"))) == pytest.approx(other[1], rel=0.02)

    race(work, ours, {"statsmodels": theirs}, target=target, check=check, rounds=3)


def from_root(x, size):
    root = np.zeros((size, size), x.dtype)
    root[np.tri(size, dtype=bool)] = x
    return root @ root.T


def root_of(covariance):
    return np.linalg.cholesky(covariance)[np.tril_indices(len(covariance))]


def simulated(arrays, x, n, missing=0.0):
    y = ssm.StateSpace(**arrays(x)).simulate(n, seed=0).y
    return np.where(np.random.default_rng(0).random(y.shape) < missing, np.nan, y)


def loadings(decay):
    fading = np.exp(-decay * MATURITIES)
    slope = (1 - fading) / (decay * MATURITIES)
    return np.column_stack([np.ones(len(slope)), slope, slope - fading])


def nelson_siegel(x):
    T, mean = x[:9].reshape(3, 3), x[32:35]
    H, Q = np.diag(x[15:32] ** 2), from_root(x[9:15], 3)
    return {"Z": loadings(x[35]), "T": T, "R": np.eye(3), "Q": Q, "H": H, "c": mean - T @ mean}


def test_nelson_siegel(race):
    """Diebold, Rudebusch and Aruoba (2006), on their yields if SSM_REFERENCE_DATA has them. The start is the
    two-step estimate: least squares for the factors of each month, and then for their autoregression."""
    path = Path(os.environ.get("SSM_REFERENCE_DATA", "")) / "dra_yields.csv"
    if path.exists():
        y, source = pd.read_csv(path).iloc[:, 1:18].to_numpy(), "US"
    else:
        T = np.diag([0.98, 0.94, 0.84]).ravel()
        truth = np.r_[T, root_of(np.diag([0.1, 0.4, 0.8])), np.linspace(0.07, 0.17, 17), 8, -1.5, -0.4, 0.078]
        y, source = simulated(nelson_siegel, truth, 348), "simulated"
    Z = loadings(0.0609)
    factors = np.linalg.lstsq(Z, y.T)[0].T
    centred = factors - factors.mean(axis=0)
    T = np.linalg.lstsq(centred[:-1], centred[1:])[0].T
    Q = np.cov((centred[1:] - centred[:-1] @ T.T).T)
    start = np.r_[T.ravel(), root_of(Q), (y - factors @ Z.T).std(axis=0), factors.mean(axis=0), 0.0609]
    work = f"A user's Nelson-Siegel model of 17 {source} yields, 36 parameters"
    race_fits(race, work, y, nelson_siegel, start, filters=["univariate", "collapsed"], target=6)


def test_factor_model_with_gaps(race, size):
    p = size(12, 5)

    def arrays(x):
        Z, T = np.outer(x[:p], [1, 0]), np.array([x[-2:], [1, 0]])
        return {"Z": Z, "T": T, "R": np.eye(2, 1), "Q": np.eye(1), "H": np.diag(x[p:-2] ** 2)}

    y = simulated(arrays, np.r_[np.random.default_rng(1).uniform(0.5, 1.5, 2 * p), 0.6, 0.2], 300, missing=0.1)
    start = np.r_[np.full(p, 0.5), np.ones(p), 0.3, 0]
    race_fits(race, "A user's factor model with gaps, 26 parameters", y, arrays, start, filters=["univariate"])


def test_vector_autoregression(race):
    def arrays(x):
        T, Q = x[:9].reshape(3, 3), from_root(x[9:15], 3)
        return {"Z": np.eye(3), "T": T, "R": np.eye(3), "Q": Q, "H": np.zeros((3, 3)), "d": x[15:]}

    start = np.r_[np.zeros(9), root_of(np.eye(3)), np.zeros(3)]
    truth = start + np.r_[0.5 * np.eye(3).ravel(), np.zeros(9)] + np.random.default_rng(1).normal(0, 0.12, 18)
    y = simulated(arrays, truth, 300, missing=0.05)
    race_fits(race, "A user's VAR with gaps, 18 parameters", y, arrays, start, filters=["univariate"])


def test_time_varying_regression(race, size):
    k = 6
    X = np.random.default_rng(1).normal(size=(size(1000, 300), 1, k))

    def arrays(x):
        return {"Z": X, "T": np.eye(k), "R": np.eye(k), "Q": np.diag(x[:k] ** 2), "H": np.diag(x[k:] ** 2)}

    y, start = simulated(arrays, np.r_[np.linspace(0.05, 0.2, k), 1], len(X)), np.r_[np.full(k, 0.3), 0.5]
    work = "A user's regression on 6 random walks, 1,000 points"
    race_fits(race, work, y, arrays, start, filters=["univariate"], initialization="diffuse")
