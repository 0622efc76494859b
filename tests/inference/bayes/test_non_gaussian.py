"""The volatility, pseudo-marginal and particle samplers against integration over a grid of the state."""

from functools import cache

import numpy as np
import pytest
from scipy import special, stats

import ssm
from ssm._engines.importance.sampler import Wanted
from tests.inference.bayes.truth import SIGMAS, assert_mean, assert_posterior, nodes, quadrature
from tests.oracles.grid import integrate


def volatility_exact(y, mu, phi, sigma_eta, nu=None, offset=None, span=(-7, 9), points=130):
    def log_density(value, h, t):
        h = h if offset is None else h + offset[t]
        square = value**2 * np.exp(-h)
        if nu is None:
            return -0.5 * (h + square)
        constant = -special.betaln(nu / 2, 0.5) - 0.5 * np.log(nu - 2)
        return constant - 0.5 * (h + (nu + 1) * np.log1p(square / (nu - 2)))

    return integrate(log_density, y, T=phi, Q=sigma_eta**2, c=mu * (1 - phi), span=span, points=points)


@cache
def returns():
    """With a gap, a zero, a return that is all but zero and a crash."""
    y = ssm.StochasticVolatility().system({"mu": 0, "phi": 0.8, "sigma_eta": 0.5}).simulate(40, seed=0).y[:, 0]
    y[[3, 10, 17, 30]] = np.nan, 0, 1e-9, -14
    return y


def assert_paths(posterior, smoothed, points, weights):
    """The first two moments of the state at each time, with the parameters integrated out."""
    cells = [smoothed(**dict(zip(points, cell, strict=True))) for cell in zip(*points.values(), strict=True)]
    mean, sd = np.array([exact.moments("smoothed") for exact in cells]).transpose(1, 0, 2)
    state = posterior.smooth().state.draws[:, :, 0]
    assert_mean(state, weights @ mean)
    assert_mean(state**2, weights @ (mean**2 + sd**2))


def test_volatility_is_exact_where_the_mixture_is_not():
    priors = {"mu": stats.norm(0, 0.5), "sigma_eta": stats.uniform(0.15, 0.5)}
    exact = cache(lambda mu, sigma_eta: volatility_exact(returns(), mu, 0.8, sigma_eta))
    points, weights = quadrature(
        lambda **at: exact(**at).loglik,
        mu=nodes(priors["mu"], 18, (-1.5, 2.5)),
        sigma_eta=nodes(priors["sigma_eta"], 12),
    )
    model = ssm.StochasticVolatility()
    posterior = model.sample(returns(), priors=priors, fixed={"phi": 0.8}, draws=20_000, paths=4000, seed=1)
    assert posterior.method == "volatility"
    assert_posterior(posterior, points, weights)
    assert_paths(posterior, exact, points, weights)


def test_the_correction_is_needed_and_made():
    """The mixture overrates one large return, which no Taylor expansion is given: the mode is near enough."""
    y, prior, fixed = np.array([9.0, 0.3]), stats.norm(0, 0.35), {"phi": 0.0, "sigma_eta": 0.2}
    posterior = ssm.StochasticVolatility().sample(y, priors={"mu": prior}, fixed=fixed, draws=40_000, seed=2)
    truth = quadrature(lambda mu: volatility_exact(y, mu, **fixed, span=(-2, 5)).loglik, mu=nodes(prior, 40, (0, 3)))
    assert_posterior(posterior, *truth)


def test_volatility_with_t_errors():
    priors = {"phi": stats.beta(8, 4, -1, 2), "nu": stats.gamma(3, 2, 2)}
    exact = cache(lambda phi, nu: volatility_exact(returns(), 0.2, phi, 0.5, nu))
    axes = {"phi": nodes(priors["phi"], 14, (-0.8, 0.97)), "nu": nodes(priors["nu"], 20, (2, 22))}
    points, weights = quadrature(lambda **at: exact(**at).loglik, **axes)
    model = ssm.StochasticVolatility("t")
    posterior = model.sample(returns(), priors=priors, fixed={"mu": 0.2, "sigma_eta": 0.5}, seed=3)
    assert posterior.method == "volatility"
    assert_posterior(posterior, points, weights)
    assert_paths(posterior, exact, points, weights)


def test_volatility_with_a_regressor_and_known_tails():
    x, prior, fixed = np.sin(np.arange(40.0)), stats.t(4), {"mu": 0, "phi": 0.7, "sigma_eta": 0.4, "nu": 6}
    posterior = ssm.StochasticVolatility("t").sample(returns(), x, priors={"beta_x1": prior}, fixed=fixed, seed=4)

    def loglik(beta_x1):
        return volatility_exact(returns(), **fixed, offset=beta_x1 * x).loglik

    assert_posterior(posterior, *quadrature(loglik, beta_x1=nodes(prior, 40, (-3, 3))))
    paths = posterior.smooth()
    np.testing.assert_allclose((paths.signal.draws - paths.state.draws)[:, :, 0], np.outer(paths.params["beta_x1"], x))


def test_pound_dollar_against_stochvol(reference):
    y = reference("gbpusd_sv")["ret_pct"]
    table = ssm.StochasticVolatility().sample(y - y.mean(), seed=5).table()
    # stochvol's run had an effective size near 300, and its figures are rounded.
    for name, (mean, sd) in {"mu": (-0.92, 0.29), "phi": (0.969, 0.014), "sigma_eta": (0.190, 0.040)}.items():
        assert table.loc[name, "mean"] == pytest.approx(mean, abs=3 * sd / 300**0.5)
        assert table.loc[name, "sd"] == pytest.approx(sd, rel=SIGMAS / 600**0.5)


@pytest.mark.parametrize(("method", "particles"), [(None, None), ("nais", 2), ("particle", None), ("particle", 3)])
def test_counts_with_a_diffuse_level(method, particles):
    """With so few draws the likelihood is noisy, and only an unbiased one gives the right posterior."""
    y, prior = np.array([0, 1, 0, 0, np.nan, 4, 0, 0, 1, 7, 2, 0]), stats.uniform(0.05, 3)

    @cache
    def exact(var_level):
        def log_density(value, x, t):
            return value * x - np.exp(x)

        return integrate(log_density, y, T=1, Q=var_level, span=(-14, 6), points=200, diffuse=True)

    model, options = ssm.Structural(ssm.Level(), family=ssm.Poisson()), {"method": method, "particles": particles}
    posterior = model.sample(y, priors={"var_level": prior}, chains=1, draws=2500, warmup=200, seed=6, **options)
    points, weights = quadrature(lambda var_level: exact(var_level).loglik, var_level=nodes(prior, 16))
    assert posterior.method == (method or "nais")
    assert_posterior(posterior, points, weights)
    assert_paths(posterior, exact, points, weights)


@pytest.mark.usefixtures("short_runs")
@pytest.mark.parametrize("method", ["nais", "particle"])
def test_a_ticket_gives_the_same_weights_when_paths_are_kept(method):
    model = ssm.Structural(ssm.Trend(), family=ssm.Poisson())
    posterior = model.sample(np.arange(20) % 5, draws=5, warmup=0, chains=1, method=method, seed=0)
    sampler, theta = posterior._draws.sampler, np.array([0.1, 0.01])
    if method == "nais":
        plain, kept = (sampler._weigh(theta, 7, wanted)[2] for wanted in (None, Wanted(last=20)))
        np.testing.assert_array_equal(plain.log_weights, kept.log_weights)
    else:
        assert sampler._filter(theta, 7, True).loglik == sampler.loglik(theta, 7)
    assert posterior.smooth().state.draws.shape == (5, 20, 2)


@pytest.mark.usefixtures("short_runs")
def test_the_number_of_draws_follows_the_noise():
    def build(params):
        return ssm.StateSpace(Z=1, T=0.3, Q=params["shock"], family=ssm.Volatility())

    model, samplers = ssm.Model(build, [ssm.Parameter("shock", 3, lower=0)]), []
    options = {"draws": 2, "warmup": 0, "chains": 1, "seed": 8}
    for n in 10, 1500:
        y = build({"shock": 6}).simulate(n, seed=7).y
        samplers.append(model.sample(y, **options)._draws.sampler)
    easy, hard = samplers
    assert (easy.name, hard.name) == ("nais", "particle")
    assert hard.size > hard.fewest
    noise = np.std([hard.loglik(hard.centre, ticket) for ticket in range(40)])
    assert noise < 1 + 3 * np.hypot(48**-0.5, 80**-0.5)  # The errors of the pilot's sd and of this one.
    with pytest.warns(ssm.SSMWarning, match="so noisy"):
        model.sample(y, method="nais", particles=2, **options)


@pytest.mark.parametrize(
    "start", [{"mu": 20, "phi": -0.9, "sigma_eta": 1e-6}, {"mu": -20, "phi": 0.999, "sigma_eta": 5}]
)
def test_volatility_from_a_far_start(start):
    y, model = ssm.datasets.load("gbpusd")["ret_pct"][:200], ssm.StochasticVolatility()
    far, near = (model.sample(y, start=given, draws=10_000, chains=1, seed=9).table() for given in (start, None))
    np.testing.assert_array_less(abs(far["mean"] - near["mean"]), SIGMAS * np.hypot(far["mcse"], near["mcse"]))
