"""Smoothed covariances of neighbouring states.

With the shock eta_t put beside alpha_t in the state, the smoother gives their joint moments, also over a diffuse start.
Then Cov(alpha_{t+1}, alpha_t) = T_t Var(alpha_t) + R_t Cov(eta_t, alpha_t).
"""

import numpy as np

from ssm._core.matrices import Matrices
from ssm._engines.kalman import engine
from ssm._engines.kalman.outcome import Smoothed
from ssm._engines.kalman.undetermined import Loadings, add_infinite
from ssm_kernels.compile import Floats


def with_shocks(system: Matrices) -> Matrices:
    """The same model, which must have no G, on the state (alpha_t, eta_t)."""
    m, r = system.R.shape[1:]
    Z, c = (np.zeros((*array.shape[:-1], m + r)) for array in (system.Z, system.c))
    T, P1 = np.zeros((max(len(system.T), len(system.R)), m + r, m + r)), np.zeros((m + r, m + r))
    Z[:, :, :m], c[:, :m], T[:, :m, :m], T[:, :m, m:] = system.Z, system.c, system.T, system.R
    P1[:m, :m], P1[m:, m:] = system.P1, system.Q[0]
    Q, R = np.concatenate([system.Q[1:], system.Q[-1:]]), np.eye(m + r, r, -m)[None]
    a1, diffuse = np.concatenate([system.a1, np.zeros(r)]), np.concatenate([system.diffuse, np.zeros(r, bool)])
    return Matrices(Z, T, Q, system.H, R, system.d, c, a1, P1, diffuse, system.state_names)


def smooth_with_shocks(system: Matrices, y: Floats) -> Smoothed:
    """Its `state` is (alpha_t, eta_t). What y does not determine is held at a1."""
    return engine.backward(with_shocks(system), y, states=True)


def lag_covariances(system: Matrices, y: Floats) -> Floats:
    """Cov(alpha_{t+1}, alpha_t | y), shape (n - 1, m, m)."""
    n, m = len(y), len(system.a1)
    joint = with_shocks(system) if system.G is None else system.without_G()
    out = engine.backward(joint, y, states=True)
    out.identification.report(system)
    lagged = joint.T[: max(n - 1, 1), :m] @ out.state.cov[:-1, :, :m]
    if out.undetermined.size:
        hidden, pairs = Loadings.of(system, out.undetermined, 0, n).state, np.zeros((n - 1, 2 * m, 2 * m))
        add_infinite(pairs, np.concatenate([hidden[1:], hidden[:-1]], axis=1))
        lagged += pairs[:, :m, m:]
    return lagged
