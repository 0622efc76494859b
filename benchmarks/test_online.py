"""`Online.update`, one value a call. Each side starts afresh and goes through the same values."""

import math

import numpy as np
import pandas as pd
import pytest

import ssm

FITTED = 200
TREND = {"var_irregular": 1.0, "var_level": 0.5, "var_slope": 0.01}


def numpy_filter(Z, T, RQR, h, a, P, values):
    """A plain Kalman step for each value, with its own row of Z. Returns the log-likelihood and the last state."""
    loglik = 0.0
    for z, y in zip(Z, values, strict=True):
        v, M = y - z @ a, P @ z
        F = z @ M + h
        K = M / F
        filtered = a + K * v
        loglik -= 0.5 * (math.log(2 * math.pi * F) + v * v / F)
        a, P = T @ filtered, T @ (P - K[:, None] * M) @ T.T + RQR
    return loglik, filtered


def in_numpy(fit, y, exog=None):
    """The peer, from the fit's last state on."""
    whole = fit.model.fit(y, exog, fixed=fit.params)
    system, predicted, values = whole.system, whole.filter().predicted, np.asarray(y)[FITTED:].tolist()
    Z = list(np.broadcast_to(system.Z, (len(y), 1, len(system.T)))[FITTED:, 0].copy())
    T, RQR, h = system.T.copy(), system.R @ system.Q @ system.R.T, system.H.item()
    start = predicted.values[FITTED], predicted.cov[FITTED]
    return {"a NumPy step": lambda: numpy_filter(Z, T, RQR, h, *start, values)}


def updating(fit, arguments, reading=False):
    def run():
        live = fit.online()
        for each in arguments:
            latest = live.update(*each)
            if reading:
                latest.filtered.mean, latest.loglik  # noqa: B018
        return live.loglik - fit.loglik, latest.filtered.values[-1]

    return run


def agree(ours, theirs):
    assert ours[0] == pytest.approx(theirs[0], rel=1e-9)
    np.testing.assert_allclose(ours[1], theirs[1], rtol=1e-7, atol=1e-7)


@pytest.fixture
def y(size):
    rng, n = np.random.default_rng(1), FITTED + size(5000, 100)
    return (0.1 * rng.normal(size=n).cumsum() + 0.7 * rng.normal(size=n)).cumsum() + rng.normal(size=n)


@pytest.mark.parametrize("reading", [False, True])
def test_two_states(race, y, reading):
    fit = ssm.Structural(ssm.Trend()).fit(y[:FITTED], fixed=TREND)
    work = f"Online, {len(y) - FITTED:,} updates of two states" + (", reading each mean" if reading else "")
    ours = updating(fit, [(value,) for value in y[FITTED:].tolist()], reading)
    race(work, ours, in_numpy(fit, y), target=0.5 if reading else 1, check=agree)


@pytest.mark.parametrize(("step", "given"), [("D", "a bare value"), ("D", "a Series"), ("MS", "a Series")])
def test_labels(race, y, step, given):
    y = pd.Series(y, pd.date_range("1700", periods=len(y), freq=step))
    fit = ssm.Structural(ssm.Trend()).fit(y.iloc[:FITTED], fixed=TREND)
    chunks = [(y.iloc[t : t + 1] if given == "a Series" else y.iloc[t],) for t in range(FITTED, len(y))]
    unit = "days" if step == "D" else "months"
    work = f"Online, {len(chunks):,} updates of two states, labelled by {unit}, {given} each"
    race(work, updating(fit, chunks), in_numpy(fit, y), target=0.5, check=agree)


def test_airline(race, y):
    params = {"ma_1": -0.4, "seasonal_ma_1": -0.6, "variance": 2.0}
    fit = ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)).fit(y[:FITTED], fixed=params)
    ours = updating(fit, [(value,) for value in y[FITTED:]])
    race(f"Online, {len(y) - FITTED:,} updates of the airline ARIMA", ours, in_numpy(fit, y), target=1, check=agree)


def test_regressors(race, y):
    x = np.random.default_rng(2).normal(size=(len(y), 3))
    fit = ssm.Structural(ssm.Trend(), ssm.Regression()).fit(y[:FITTED], x[:FITTED], fixed=TREND)
    ours = updating(fit, list(zip(y[FITTED:], x[FITTED:], strict=True)))
    work = f"Online, {len(y) - FITTED:,} updates of a trend and three regressors"
    race(work, ours, in_numpy(fit, y, x), target=0.5, check=agree)


def drift(state, shock, t, params):
    return (0.5 * state[0] + 0.3 * math.sin(state[0]) + 0.3 * shock[0],)


def noise(y, state, t, params):
    return -0.5 * ((y - state[0]) / 3) ** 2


@pytest.mark.parametrize("name", ["volatility", "counts", "a user's nonlinear system"])
def test_particles(race, size, name):
    family = ssm.Poisson() if name == "counts" else ssm.Volatility()
    system = ssm.StateSpace(Z=1, T=0.95, Q=0.02, family=family)
    y = system.simulate(size(5000, 100), seed=1).y[:, 0]
    if name == "a user's nonlinear system":
        system = ssm.Nonlinear(transition=drift, log_density=noise, a1=[0], P1=1)

    def ours():
        live = system.online(1000, seed=1)
        for value in y:
            latest = live.update(value)
        return latest.loglik, latest.filtered.mean[-1]

    def one_run():
        result = ssm.particle_filter(system, y, 1000, seed=1, threads=1)
        return result.loglik, result.filtered.mean[-1]

    work = f"Online, {len(y):,} updates of 1,000 particles, {name}"
    race(work, ours, {"one run of particle_filter": one_run}, target=0.1, check=agree)
