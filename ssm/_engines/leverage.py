"""Drawing from a system whose one shock is correlated with the error of the return before it:

    y_t         = mean_t + exp(signal_t / 2) e_t
    alpha_{t+1} = c_t + T_t alpha_t + R_t sqrt(Q_t) (rho e_t + sqrt(1 - rho^2) xi_t)

The errors e_t depend on nothing, so they are drawn first. Given them the states are those of a Gaussian system.
"""

import math

import numpy as np

from ssm._core.families.volatility import Volatility
from ssm._core.matrices import Matrices
from ssm._core.systems import LinearSystem
from ssm._engines.kalman import sampling
from ssm_kernels.compile import Floats


def family_of(system: LinearSystem) -> Volatility:
    assert isinstance(system.family, Volatility)
    return system.family


def without_leverage(system: LinearSystem) -> LinearSystem:
    """A rough stand-in, for a search to start from."""
    return LinearSystem(system.matrices, family_of(system).replaced({"rho": None})) if system.leverage else system


def shock_loadings(matrices: Matrices) -> Floats:
    """R sqrt(Q), shape (1 or n, m)."""
    return (matrices.R * np.sqrt(matrices.Q))[:, :, 0]


def given_errors(system: LinearSystem, errors: Floats) -> Matrices:
    """The dynamics of the state given e, shape (n, 1)."""
    matrices, rho = system.matrices, system.rho
    return matrices._replace(c=matrices.c + rho * shock_loadings(matrices) * errors, Q=(1 - rho**2) * matrices.Q)


def following(system: LinearSystem, state: Floats, y: float, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """The mean and variance of the next state, from that of the system's one time and its return.

    The error of a missing return is drawn.
    """
    matrices, family = system.matrices, family_of(system)
    if math.isnan(y):
        error = family.errors((1, 1), rng)
    else:
        error = (y - family.location((1, 1))) * np.exp(-(matrices.d + matrices.Z @ state) / 2)
    given = given_errors(system, error)
    return given.c[0] + given.T[0] @ state, given.state_noise()[0]


def simulate(system: LinearSystem, n: int, rng: np.random.Generator) -> tuple[sampling.Paths, Floats]:
    """One path, and its returns."""
    errors = family_of(system).errors((n, 1), rng)
    paths = sampling.simulate(given_errors(system, errors), n, rng)
    with np.errstate(over="ignore", invalid="ignore"):
        return paths, family_of(system).returns(paths.signal, errors)


def onwards(system: LinearSystem, first: Floats, steps: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """States (steps, m, draws) and returns (steps, 1, draws), from draws of the first state, (m, draws)."""
    matrices, family, rho, (m, draws) = system.matrices, family_of(system), system.rho, first.shape
    errors = family.errors((steps, 1, draws), rng)
    shocks = rho * errors + math.sqrt(1 - rho**2) * rng.standard_normal(errors.shape)
    moves = matrices.c[:, :, None] + shock_loadings(matrices)[:, :, None] * shocks
    state, T = np.empty((steps, m, draws)), np.broadcast_to(matrices.T, (steps, m, m))
    state[0] = first
    for t in range(steps - 1):
        state[t + 1] = T[t] @ state[t] + moves[t]
    signal = matrices.d[:, :, None] + matrices.Z @ state
    with np.errstate(over="ignore"):
        return state, family.returns(signal.transpose(2, 0, 1), errors.transpose(2, 0, 1)).transpose(1, 2, 0)
