"""The sampler for volatility with leverage or a mean, against weighted draws from the prior and against quadrature."""

import numpy as np
import pytest
from scipy import stats

import ssm
from tests.oracles.leverage import error_density, integrate

PRIORS = {
    "mu": stats.norm(0, 0.7),
    "phi": stats.beta(6, 2, -1, 2),
    "sigma_eta": stats.gamma(6, scale=0.15),
    "nu": stats.uniform(3, 9),
    "rho": stats.beta(2, 3, -1, 2),
    "beta_x1": stats.norm(0.2, 0.4),
    "mean": stats.norm(0, 0.4),
    "mean_x1": stats.norm(0, 0.3),
}
Y = np.array([np.nan, 0.4, -2.5, 3.0, np.nan, np.nan, -0.8, 1.4, 0.2, 0.0, 0.3, -1.9])
X = np.cos(np.arange(len(Y) + 1.0))


def weighted_prior(names, y, size=150_000):
    """Parameters and h, to one time past the data, drawn from the model's equations; and the density of y at each."""
    rng = np.random.default_rng(0)
    p = {name: PRIORS[name].rvs(size, random_state=rng) for name in names}
    mu, phi, sigma, nu, rho = p["mu"], p["phi"], p["sigma_eta"], p.get("nu"), p.get("rho", 0)
    h, weights = [mu + sigma / np.sqrt(1 - phi**2) * rng.standard_normal(size)], np.ones(size)
    for value, x in zip(y, X, strict=False):
        scale = np.exp(np.clip(h[-1] + p["beta_x1"] * x, -40, 40) / 2)
        if np.isnan(value):
            e = rng.standard_normal(size) if nu is None else rng.standard_t(nu) * np.sqrt(1 - 2 / nu)
        else:
            e = (value - p["mean"] - p["mean_x1"] * x) / scale
            weights *= error_density(e, nu) / scale
        shock = rho * np.clip(e, -100, 100) + np.sqrt(1 - rho**2) * rng.standard_normal(size)
        h.append(mu + phi * (h[-1] - mu) + sigma * shock)
    return p, np.array(h), weights / weights.sum()


def moments(values, weights):
    mean = values @ weights
    return mean, np.sqrt(values**2 @ weights - mean**2)


@pytest.mark.parametrize(
    ("errors", "leverage", "n"), [("normal", True, 12), ("t", True, 12), ("t", True, 5), ("t", False, 9)]
)
def test_every_parameter_the_path_and_the_forecast(errors, leverage, n):
    names = [name for name in PRIORS if (name != "nu" or errors == "t") and (name != "rho" or leverage)]
    params, h, weights = weighted_prior(names, Y[:n])
    model = ssm.StochasticVolatility(errors, leverage, mean=[0], variance=[0])
    priors = {name: PRIORS[name] for name in names}
    posterior = model.sample(Y[:n], X[:n], priors=priors, draws=8000, chains=2, paths=800, seed=1)
    assert posterior.method == "volatility"
    table, noise = posterior.table(), np.linalg.norm(weights)
    for name in names:
        mean, sd = moments(params[name], weights)
        error = np.hypot(table.loc[name, "mcse"], sd * noise)
        assert table.loc[name, "mean"] == pytest.approx(mean, abs=4 * error)
        assert table.loc[name, "sd"] == pytest.approx(sd, abs=4 * error)
    forecast, (mean, sd) = posterior.forecast(1, X[n : n + 1], seed=1), moments(h, weights)
    drawn = np.r_[posterior.smooth().state.mean, forecast.state.mean][:, 0]
    assert (np.abs(drawn - mean) < 4 * sd / 800**0.5).all()
    assert forecast.state.std[0, 0] == pytest.approx(sd[-1], rel=0.12)
    assert forecast.obs.mean[0, 0] == pytest.approx((params["mean"] + params["mean_x1"] * X[n]) @ weights, abs=0.05)


def test_a_crash_and_zeros_under_the_default_prior():
    model, known = ssm.StochasticVolatility(leverage=True), {"mu": 0.0, "phi": 0.9, "sigma_eta": 0.5}
    y = model.system(known | {"rho": -0.6}).simulate(80, seed=2).y[:, 0]
    y[40], y[[10, 11, 60]] = -20.0, 0.0
    nodes = np.linspace(-0.93, 0.93, 25)
    logs = np.array([integrate(y, **known, rho=rho, span=(-6, 10), points=110).loglik for rho in nodes])
    weights = np.exp(logs - logs.max()) * stats.beta.pdf((nodes + 1) / 2, 4, 4)
    mean, sd = moments(nodes, weights / weights.sum())
    row = model.sample(y, fixed=known, seed=1).table().loc["rho"]
    assert row["mean"] == pytest.approx(mean, abs=4 * row["mcse"])
    assert row["sd"] == pytest.approx(sd, abs=4 * row["mcse"])


def test_the_posterior_of_stochvol_with_its_correction():
    """Its effective sample sizes were 57 or more. Without the correction it gives rho = -0.67."""
    y = 100 * np.diff(np.log(ssm.datasets.load("sp500")["close"].to_numpy()))
    table = ssm.StochasticVolatility(leverage=True).sample(y - y.mean(), draws=2000, chains=1, seed=1).table()
    theirs = {"mu": (-0.18, 0.12), "phi": (0.9715, 0.0047), "sigma_eta": (0.253, 0.020), "rho": (-0.766, 0.035)}
    for name, (mean, sd) in theirs.items():
        assert table.loc[name, "mean"] == pytest.approx(mean, abs=3 * sd / 57**0.5)
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=3 / (2 * 57) ** 0.5)
    assert table["ess_bulk"].min() > 300


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_a_seed_fixes_the_draws_on_any_number_of_threads():
    model = ssm.StochasticVolatility("t", True, mean=True)
    one, two = (model.sample(Y, draws=300, warmup=100, chains=2, seed=1, threads=k).table() for k in (1, 2))
    assert one.equals(two)


@pytest.mark.parametrize("unit", [1e-4, 1e5])
def test_the_default_prior_of_the_mean_follows_the_units(unit):
    y = np.random.default_rng(1).standard_normal(200)
    y = unit * (y - y.mean())
    row = ssm.StochasticVolatility(mean=True).sample(y, chains=2, seed=1).table().loc["mean"]
    assert row["sd"] == pytest.approx(y.std() / 200**0.5, rel=0.1)
