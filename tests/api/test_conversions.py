import numpy as np
import pytest
from pytest import approx
from scipy.stats import multivariate_normal

import ssm
from tests.oracles.dense import Dense
from tests.oracles.series import NILE
from tests.oracles.systems import random_covariance


def test_ssfpacks_default_start_is_diffuse():
    assert ssm.from_ssfpack(Phi=[1, 1], Omega=np.diag([1469.1, 15099])).loglik(NILE) == approx(-633.46456, abs=1e-5)


@pytest.mark.parametrize("first", [0, 1])
def test_ssfpacks_form_with_every_part(first):
    rng, n = np.random.default_rng(0), 12
    Phi, Omega, delta = 0.5 * rng.normal(size=(4, 2)), random_covariance(rng, 4, 4), rng.normal(size=4)
    X, y = rng.uniform(5, 6, (n, 3)), rng.normal(size=(n, 2))
    J_Phi, J_Omega, J_delta = np.full((4, 2), -1), np.full((4, 4), -1), np.full(4, -1)
    J_Phi[2, 1], J_Omega[3, 3], J_delta[0] = first, first + 1, first + 2
    indices = {"J_Phi": J_Phi, "J_Omega": J_Omega, "J_delta": J_delta, "X": X, "first_column": first}
    system = ssm.from_ssfpack(Phi=Phi, Omega=Omega, delta=delta, Sigma=[[-1, 0], [0, 2], [0, 0.5]], **indices)
    Z, H, c = np.tile(Phi[2:], (n, 1, 1)), np.tile(Omega[2:, 2:], (n, 1, 1)), np.tile(delta[:2], (n, 1))
    Z[:, 0, 1], H[:, 1, 1], c[:, 0] = X.T
    start = {"a1": [0, 0.5], "P1": np.diag([0, 2]), "diffuse": [True, False]}
    dense = Dense(n, Z=Z, T=Phi[:2], H=H, Q=Omega[:2, :2], G=Omega[2:, :2], R=np.eye(2), c=c, d=delta[2:], **start)
    assert system.loglik(y) == approx(dense.given(y).loglik)


def test_the_dlm_form_equals_its_own_filter():
    rng, n = np.random.default_rng(1), 10
    FF, GG, B, u, y = (rng.normal(size=shape) for shape in [(n, 1, 2), (n, 2, 2), (2, 3), (n, 3), (n, 1)])
    W, mean, cov = np.array([random_covariance(rng, 2, 2) for _ in range(n)]), np.array([1.0, -1]), np.diag([2.0, 3])
    result, loglik = ssm.from_dlm(FF=FF, GG=GG, V=0.5, W=W, m0=mean, C0=cov, B=B, u=u).filter(y), 0
    for t in range(n):
        mean, cov = GG[t] @ mean + B @ u[t], GG[t] @ cov @ GG[t].T + W[t]
        F = FF[t] @ cov @ FF[t].T + 0.5
        loglik += multivariate_normal(FF[t] @ mean, F).logpdf(y[t])
        gain = cov @ FF[t].T / F
        mean, cov = mean + gain @ (y[t] - FF[t] @ mean), cov - gain @ F @ gain.T
        assert result.filtered.mean[t] == approx(mean) and result.filtered.cov[t] == approx(cov)
    assert result.loglik == approx(loglik)


LEVEL = {"FF": 1, "GG": 1, "V": 1, "W": 1, "m0": 0, "C0": 1}


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.from_ssfpack(Phi=np.eye(2), Omega=np.eye(2)), "T above Z"),
        (lambda: ssm.from_ssfpack(Phi=[1, 1], Omega=np.eye(3)), r"Omega has shape \(3, 3\); expected \(2, 2\)"),
        (lambda: ssm.from_ssfpack(Phi=[1, 1], Omega=[[1, 2], [2, 1]]), "Omega has a negative eigenvalue"),
        (lambda: ssm.from_ssfpack(Phi=[1, 1], Omega=np.eye(2), J_Phi=[-1, 0], X=np.ones(5)), "counted from 1"),
        (lambda: ssm.from_dlm(**LEVEL, B=1), "both or neither"),
        (lambda: ssm.from_dlm(**LEVEL | {"C0": None}), "C0"),
        (lambda: ssm.from_dlm(**LEVEL | {"V": -1}), "H is V"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ssm.InputError, match=message):
        call()
