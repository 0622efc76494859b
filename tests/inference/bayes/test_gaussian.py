"""The Gibbs and Metropolis samplers against quadrature of likelihoods written as one multivariate normal."""

from functools import cache

import numpy as np
import pytest
from scipy import linalg, stats

import ssm
from tests.inference.bayes.truth import (
    assert_mean,
    assert_posterior,
    lab_model,
    nodes,
    normal_loglik,
    quadrature,
    walk_cov,
)
from tests.oracles.dense import Dense

BOTH = pytest.mark.parametrize("method", ["gibbs", "metropolis"])
VAGUE = {"theta": stats.norm(0, 10)}


@cache
def lab_data():
    rng = np.random.default_rng(1234)
    return 0.93 * rng.normal(0, 0.1**0.5, 100).cumsum() + rng.normal(0, 0.5**0.5, 100)


def lab_loglik(theta):
    return normal_loglik(lab_data(), 0, theta**2 * walk_cov(100, 10.1, 0.1) + 0.5 * np.eye(100))


@cache
def lab_truth():
    return quadrature(lab_loglik, theta=nodes(VAGUE["theta"], 60, (0, 3)))


@pytest.mark.parametrize(
    ("start", "method"), [*((start, None) for start in (None, 0.93, -0.93, 1e-12, 0, -30, 1e6)), (-1e-12, "metropolis")]
)
def test_the_unknown_loading_from_any_start(start, method):
    with pytest.warns(ssm.SSMWarning, match="the sign of theta is not identified"):
        start = None if start is None else {"theta": start}
        posterior = lab_model().sample(lab_data(), priors=VAGUE, start=start, chains=2, method=method, seed=0)
    (points, weights), theta = lab_truth(), posterior.draws["theta"].ravel()
    assert (posterior.method, posterior.ambiguous) == (method or "gibbs", ("theta",))
    assert_mean(np.abs(theta), weights @ points["theta"])
    assert_mean(theta**2, weights @ points["theta"] ** 2)
    assert_mean(theta > 0, 0.5)
    assert posterior.table().loc["|theta|", "mean"] == pytest.approx(np.abs(theta).mean())


@BOTH
@pytest.mark.parametrize("prior", [stats.norm(0.3, 0.8), stats.uniform(-1, 3)])
def test_a_prior_weighs_the_two_signs(method, prior):
    with pytest.warns(ssm.SSMWarning, match="sign"):
        posterior = lab_model().sample(lab_data(), priors={"theta": prior}, chains=2, draws=4000, method=method, seed=1)
    assert_posterior(posterior, *quadrature(lab_loglik, theta=nodes(prior, 120, (max(prior.ppf(0), -2), 2))))


def test_a_prior_can_choose_the_sign():
    posterior = lab_model().sample(lab_data(), priors={"theta": stats.halfnorm(scale=10)}, seed=2)
    assert (posterior.method, posterior.ambiguous) == ("gibbs", ())
    assert_posterior(posterior, *lab_truth())


@BOTH
@pytest.mark.parametrize("level_prior", [stats.invgamma(3, scale=1), stats.lognorm(0.7, scale=0.3)])
def test_local_level_with_a_diffuse_start_and_gaps(method, level_prior):
    model = ssm.Structural(ssm.Level())
    y = model.system({"var_irregular": 1, "var_level": 0.4}).simulate(30, seed=3).y[:, 0] + 1e6
    y[[0, 1, 12, 29]] = np.nan
    priors = {"var_irregular": stats.invgamma(5, scale=4), "var_level": level_prior}

    def loglik(var_irregular, var_level):  # Of the differences from the first value seen.
        cov = walk_cov(27, var_level, var_level) + var_irregular * (1 + np.eye(27))
        return normal_loglik(y[3:] - y[2], 0, cov)

    posterior = model.sample(y, priors=priors, chains=2, draws=4000, method=method, seed=4)
    assert_posterior(posterior, *quadrature(loglik, **{name: nodes(prior, 30) for name, prior in priors.items()}))


def test_dynamic_capm_with_three_unknown_variances():
    data = ssm.datasets.load("capm_ibm")[:40]
    y, x = data["IBM"] - data["RKFREE"], data["MARKET"] - data["RKFREE"]
    priors = {
        "var_irregular": stats.invgamma(6, scale=0.01),
        "var_alpha": stats.invgamma(6, scale=2e-4),
        "var_beta": stats.invgamma(6, scale=0.1),
    }

    def loglik(var_irregular, var_alpha, var_beta):
        cov = walk_cov(40, 100 + var_alpha, var_alpha) + np.outer(x, x) * walk_cov(40, 0.5 + var_beta, var_beta)
        return normal_loglik(y.to_numpy(), x, cov + var_irregular * np.eye(40))

    posterior = ssm.CAPM(prior={"alpha": (0, 100), "beta": (1, 0.5)}).sample(y, x, priors=priors, seed=5)
    points, weights = quadrature(loglik, **{name: nodes(prior, 14) for name, prior in priors.items()})
    assert posterior.method == "gibbs"
    for name, values in points.items():
        assert_mean(np.log(posterior.draws[name]).ravel(), weights @ np.log(values))


def test_regression_coefficients_and_a_drift():
    """All three enter the mean, so the posterior is that of generalised least squares."""
    rng, n = np.random.default_rng(6), 40
    X = rng.normal(size=(n, 1)) + 0.4 * rng.normal(size=(n, 2))
    y = X @ [1, -2] + rng.normal(0.2, 0.3, n).cumsum() + rng.normal(size=n)

    def build(params, X):
        d = (X @ [params["b1"], params["b2"]] + 0.5 * params["b1"])[:, None]
        return ssm.StateSpace(Z=1, T=1, H=1, Q=0.09, d=d, c=params["drift"], a1=params["drift"], P1=0.09)

    priors = {"b1": stats.norm(0, 1), "b2": stats.norm(-1, 2), "drift": stats.norm(0, 0.2)}
    posterior = ssm.Model(build, dict.fromkeys(priors, 0.0)).sample(y, X, priors=priors, seed=7)
    design, weight = np.column_stack([X + np.array([0.5, 0]), np.arange(1, n + 1)]), np.diag([1, 0.25, 25])
    scaled = np.linalg.solve(walk_cov(n, 0.09, 0.09) + np.eye(n), design)
    cov = np.linalg.inv(design.T @ scaled + weight)
    errors = np.column_stack([posterior.draws[name].ravel() for name in priors]) - cov @ (scaled.T @ y + [0, -0.25, 0])
    assert posterior.method == "gibbs"
    assert_mean(errors, 0)
    assert_mean(errors[:, :, None] * errors[:, None], cov)


def factor_arrays(loading, rho):
    """Two series, a diffuse trend, and an autoregression whose coefficient is unknown."""
    Z, T = [[1, 0, 1], [loading, 0, 0.5]], linalg.block_diag([[1, 1], [0, 1]], rho)
    start = {"a1": np.zeros(3), "P1": np.diag([0, 0, 1.0]), "diffuse": [True, True, False]}
    return {"Z": np.array(Z), "T": T, "R": np.eye(3)[:, 1:], "Q": np.diag([0.05, 1]), "H": np.diag([0.3, 0.6])} | start


@BOTH
def test_a_loading_and_a_transition_with_singular_shocks(method):
    y = ssm.StateSpace(**factor_arrays(0.7, 0.5)).simulate(15, seed=8).y
    y[4, 0] = y[9] = np.nan
    priors = {"loading": stats.gamma(8, scale=0.1), "rho": stats.truncnorm(-2, 1.5, 0.2, 0.5)}
    model = ssm.Model(lambda params: ssm.StateSpace(**factor_arrays(**params)), {"loading": 1.0, "rho": 0.1})
    posterior = model.sample(y, priors=priors, chains=2, draws=2000, method=method, seed=9)
    axes = {"loading": nodes(priors["loading"], 40, (0, 2)), "rho": nodes(priors["rho"], 12, (-0.8, 0.95))}
    assert_posterior(posterior, *quadrature(lambda **at: Dense(15, **factor_arrays(**at)).given(y).loglik, **axes))


def test_arma_under_its_constraints_and_a_prior_that_is_not_compiled():
    model, n = ssm.ARIMA(order=(1, 0, 1), mean=False), 30
    y = model.system({"ar_1": 0.8, "ma_1": 0.4, "variance": 1}).simulate(n, seed=10).y[:, 0]
    priors = {"ar_1": stats.laplace(1, 0.5), "ma_1": stats.uniform(-1, 2)}

    def loglik(ar_1, ma_1):
        lagged = (1 + ar_1 * ma_1) * (ar_1 + ma_1) * ar_1 ** np.arange(n - 1)
        return normal_loglik(y, 0, linalg.toeplitz([1 + 2 * ar_1 * ma_1 + ma_1**2, *lagged]) / (1 - ar_1**2))

    posterior = model.sample(y, priors={"ar_1": priors["ar_1"]}, fixed={"variance": 1}, chains=2, seed=11)
    assert posterior.method == "metropolis"
    assert_posterior(posterior, *quadrature(loglik, **{name: nodes(p, 40, (-1, 1)) for name, p in priors.items()}))


NOT_CONJUGATE = {
    "not linear": lambda a: {"Z": abs(a)},
    "is not linear": lambda a: {"Q": a * a},
    "the system is not linear": lambda a: {"d": min(a, 20)},
    "not simply a variance": lambda a: {"Z": a, "H": a},
    "part of a variance": lambda a: {"H": 1 + a},
    "without noise": lambda a: {"Z": a, "H": 0},
    "correlated": lambda a: {"d": a, "G": 0.5},
}


@pytest.mark.usefixtures("short_runs")
@pytest.mark.parametrize("reason", NOT_CONJUGATE)
def test_gibbs_is_not_picked_on_trust(reason):
    def build(params):
        return ssm.StateSpace(**{"Z": 1, "T": 0.5, "H": 1, "Q": 1} | NOT_CONJUGATE[reason](params["a"]))

    model, priors = ssm.Model(build, {"a": 1.0}), {"a": stats.uniform(-0.01, 30)}
    if "variance" in reason or "noise" in reason:
        priors = {"a": stats.expon()}
    posterior = model.sample(lab_data(), priors=priors, draws=10, warmup=0, chains=1, seed=0)
    assert posterior.method == "metropolis"
    assert reason in " ".join(posterior.summary().split())
    with pytest.raises(ssm.InputError, match=f"method is 'gibbs', but .*{reason}"):
        model.sample(lab_data(), priors=priors, method="gibbs")


@pytest.mark.usefixtures("short_runs")
def test_many_states_go_to_metropolis_unless_gibbs_is_asked_for():
    model, options = ssm.Structural(ssm.Level(), ssm.Seasonal(12)), {"draws": 10, "warmup": 0, "chains": 1, "seed": 0}
    assert [model.sample(lab_data(), method=name, **options).method for name in (None, "gibbs")] == [
        "metropolis",
        "gibbs",
    ]


@pytest.mark.usefixtures("short_runs")
def test_an_improper_posterior_is_warned_of():
    with pytest.warns(ssm.SSMWarning, match="var_irregular, var_level have fallen onto their bound"):
        ssm.Structural(ssm.Level()).sample(np.ones(30), draws=500, chains=1, seed=0)
