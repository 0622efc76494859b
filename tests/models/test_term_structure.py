import numpy as np
import pytest
from pytest import approx
from scipy.integrate import solve_ivp
from scipy.stats import multivariate_normal

import ssm
from tests.oracles.series import MATURITIES, YIELDS

NOISE = {f"var_noise_{j}": j * 1e-5 for j in (1, 2, 3, 4)}


def loadings(maturities, constant, speed, flat_variance, level_variance):
    """Intercepts and slopes of the yields, from the bond price's differential equations, where the rate has
    risk-neutral drift `constant - speed r` and variance `flat_variance + level_variance r`."""

    def slopes(_, x):
        return [flat_variance * x[1] ** 2 / 2 - constant * x[1], 1 - speed * x[1] - level_variance * x[1] ** 2 / 2]

    log_A, B = solve_ivp(slopes, (0, maturities[-1]), [0, 0], "DOP853", maturities, rtol=1e-12, atol=1e-15).y
    return -log_A / maturities, B / maturities


@pytest.mark.parametrize("kappa", [1e-6, 0.015, 0.3, 4])
@pytest.mark.parametrize("premium", [-0.4, 0.3])
def test_yields_solve_the_bond_price_equations(kappa, premium):
    maturities, params = np.array([0.1, 1, 6, 30]), {"kappa": kappa, "theta": 0.05, "sigma": 0.04, "lambda": premium}
    truths = {
        ssm.Vasicek: loadings(maturities, kappa * 0.05 + 0.04 * premium, kappa, 0.04**2, 0),
        ssm.CoxIngersollRoss: loadings(maturities, kappa * 0.05, kappa + premium, 0, 0.04**2),
    }
    for model, (d, z) in truths.items():
        system = model(maturities).system(params | NOISE)
        assert system.d == approx(d, rel=1e-7, abs=1e-11) and system.Z[:, 0] == approx(z, rel=1e-7)


def test_vasiceks_likelihood_is_that_of_an_ornstein_uhlenbeck_process():
    y, t = YIELDS.to_numpy()[:90:3], np.arange(30) / 4
    d, z = loadings(np.array(MATURITIES), 0.2 * 0.05 + 0.02 * 0.3, 0.2, 0.02**2, 0)
    rate = 0.02**2 / 0.4 * np.exp(-0.2 * np.abs(t[:, None] - t))
    V = np.kron(rate, np.outer(z, z)) + np.diag(np.tile(list(NOISE.values()), 30))
    system = ssm.Vasicek(MATURITIES, dt=0.25).system(
        {"kappa": 0.2, "theta": 0.05, "sigma": 0.02, "lambda": 0.3} | NOISE
    )
    assert system.loglik(y) == approx(multivariate_normal(np.tile(d + 0.05 * z, 30), V).logpdf(y.ravel()))


def plain_cir_filter(y, params):
    kappa, theta, sigma, premium, *noise = params.values()
    d, z = loadings(np.array(MATURITIES), kappa * theta, kappa + premium, 0, sigma**2)
    a, P, decay, loglik, rates = theta, theta * sigma**2 / (2 * kappa), np.exp(-kappa / 12), 0, []
    for row in y:
        seen = ~np.isnan(row)
        if seen.any():
            v, F = (row - d - z * a)[seen], (P * np.outer(z, z) + np.diag(noise))[np.ix_(seen, seen)]
            gain = P * np.linalg.solve(F, z[seen])
            loglik -= (np.linalg.slogdet(2 * np.pi * F)[1] + v @ np.linalg.solve(F, v)) / 2
            a, P = a + gain @ v, P * (1 - gain @ z[seen])
        rates.append(a)
        Q = sigma**2 / kappa * (max(a, 0) * decay * (1 - decay) + theta * (1 - decay) ** 2 / 2)
        a, P = theta + decay * (a - theta), decay**2 * P + Q
    return loglik, rates, (a, P)


def test_cox_ingersoll_ross_equals_a_plain_filter():
    y = YIELDS.to_numpy()[:150].copy()
    y[5], y[20, 1], y[30:33] = np.nan, np.nan, -0.01
    params = {"kappa": 0.2, "theta": 0.06, "sigma": 0.07, "lambda": -0.1} | NOISE
    fit = ssm.CoxIngersollRoss(MATURITIES).fit(y, fixed=params)
    loglik, rates, ahead = plain_cir_filter(y, params)
    assert min(rates) < 0 and fit.loglik == approx(loglik)
    assert fit.components("filtered")["short_rate"].mean[:, 0] == approx(rates)
    state = fit.forecast(1).state
    assert (state.mean.item(), state.cov.item()) == approx(ahead)


def test_the_cox_ingersoll_ross_fit_is_a_maximum_of_the_plain_filter():
    y = YIELDS.to_numpy()[:120]
    fit = ssm.CoxIngersollRoss(MATURITIES).fit(y)
    assert fit.converged and "sandwich" in fit.summary()
    for name in "kappa", "theta", "sigma", "lambda":
        for factor in 0.99, 1.01:
            assert plain_cir_filter(y, fit.params | {name: factor * fit.params[name]})[0] < fit.loglik


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.Vasicek([1, 0]), "positive numbers of years"),
        (lambda: ssm.Vasicek([1, 5]).fit(YIELDS), "4 series; expected 2"),
        (lambda: ssm.CoxIngersollRoss(MATURITIES).fit(100 * YIELDS), "expected fractions"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ssm.InputError, match=message):
        call()
