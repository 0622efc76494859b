import numba
import numpy as np
import pytest
from scipy import stats

import ssm
from ssm._engines.kalman.ffbs import new_variates
from ssm._inference.bayes.priors import _TERMS, Prior
from ssm_kernels.bayes.priors import from_line, to_line
from ssm_kernels.bayes.variates import gamma

LEVEL, Y = ssm.Structural(ssm.Level()), np.random.default_rng(0).normal(size=30).cumsum()
SHORT = {"draws": 10, "warmup": 0, "chains": 1, "seed": 0}
pytestmark = pytest.mark.usefixtures("short_runs")


@pytest.mark.parametrize("bounds", [{}, {"upper": 4}, {"lower": 0.6}])
@pytest.mark.parametrize("kind", [*_TERMS, "laplace"])
def test_the_density_on_the_line_is_scipys_with_a_jacobian(kind, bounds):
    family = getattr(stats, kind)
    distribution = family(*[0.7, 2.5][: family.numargs], 0.5, scale=1.7)
    prior = Prior(ssm.Parameter("a", **bounds), distribution)
    points, gaps = [prior.quantile(share) for share in (0.05, 0.3, 0.6, 0.9)], []
    for theta in points:
        x = to_line(prior.row, theta)
        assert from_line(prior.row, x) == pytest.approx(theta, rel=1e-12)
        slope = (from_line(prior.row, x + 1e-5) - from_line(prior.row, x - 1e-5)) / 2e-5
        gaps.append(prior.log_line_density(theta) - distribution.logpdf(theta) - np.log(slope))
    assert np.ptp(gaps) < 1e-7
    assert len(set(points)) == 4


@numba.njit
def draw_gamma(variates, shape):
    return gamma(variates, shape)


@pytest.mark.parametrize("shape", [0.3, 1.0, 7.5])
def test_gamma_variables(shape):
    variates = new_variates(np.random.default_rng(1))
    assert stats.kstest([draw_gamma(variates, shape) for _ in range(20_000)], stats.gamma(shape).cdf).pvalue > 1e-3


BAD = [
    (stats.invgamma(0, scale=0), "improper"),
    (stats.invgamma(-1), "improper"),
    (stats.norm(0, np.inf), "improper"),
    (stats.norm(0, 0), "improper"),
    (stats.uniform(0, np.inf), "improper"),
    (stats.uniform(-3, 1), "expected some mass"),
    (stats.norm([0, 1], 1), "array parameters"),
    (stats.norm, "frozen"),
    (stats.poisson(3), "continuous"),
    (None, "proper"),
    ((2, 1), "proper"),
    (lambda x: 1 / x, "proper"),
]


@pytest.mark.parametrize(("prior", "words"), BAD)
def test_a_bad_prior_is_named(prior, words):
    with pytest.raises(ssm.InputError, match=rf"priors\['var_level'\].*{words}"):
        LEVEL.sample(Y, priors={"var_level": prior})


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"priors": {"var_levl": stats.expon()}}, "unknown name 'var_levl'.*var_irregular, var_level"),
        ({"priors": [stats.expon()]}, "priors is a list"),
        ({"priors": {"var_level": stats.expon()}, "fixed": {"var_level": 1}}, "var_level is in both"),
        ({"priors": {"var_level": stats.uniform(1, 2)}, "start": {"var_level": 5}}, "var_level is 5.*zero density"),
        ({"start": {"var_irregular": 0}}, "var_irregular is 0.*zero density"),
        ({"start": {"var_irregular": -1}}, "start: var_irregular is -1"),
        ({"start": [{}, {}]}, "start has 2 entries"),
        ({"fixed": {"var_level": 1, "var_irregular": 1}}, "no parameter to sample"),
        ({"draws": 0}, "draws is 0"),
        ({"draws": 1e13}, "GB of memory"),
        ({"chains": 1.5}, "chains is 1.5"),
        ({"warmup": -1}, "warmup is -1"),
        ({"method": "nuts"}, "method is 'nuts'"),
        ({"method": "nais"}, "the model is Gaussian"),
        ({"method": "volatility"}, "not ssm.StochasticVolatility"),
        ({"particles": 100}, "particles is 100"),
        ({"executor": 4}, "executor is 4"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises(ssm.InputError, match=words):
        LEVEL.sample(Y, **options)


def test_a_start_that_the_model_rejects_is_named():
    with pytest.raises(ssm.InputError, match=r"zero density at ar_1 = 1.5"):
        ssm.ARIMA(order=(2, 0, 0)).sample(Y, start={"ar_1": 1.5})


def test_the_customary_vague_prior_is_proper():
    priors = dict.fromkeys(("var_irregular", "var_level"), stats.invgamma(1e-3, scale=1e-3))
    assert LEVEL.sample(Y, priors=priors, **SHORT).method == "gibbs"


def test_a_default_start_moves_into_the_prior():
    draws = LEVEL.sample(Y, priors={"var_level": stats.uniform(50, 1)}, **SHORT).draws["var_level"]
    assert ((draws > 50) & (draws < 51)).all()


def test_default_variances_follow_the_units():
    x = np.random.default_rng(1).normal(size=30)
    plain, scaled = (ssm.CAPM().sample(a * Y, b * x, **SHORT).priors for a, b in [(1, 1), (1e3, 1e-2)])
    assert plain["var_irregular"].median() == pytest.approx(np.diff(Y).var())
    for name, factor in {"var_irregular": 1e6, "var_alpha": 1e6, "var_beta": 1e10}.items():
        assert scaled[name].median() == pytest.approx(factor * plain[name].median())


def test_a_volatility_prior_that_is_not_compiled_changes_the_sampler():
    posterior = ssm.StochasticVolatility().sample(np.diff(Y), priors={"mu": stats.logistic()}, **SHORT)
    assert posterior.method == "nais"
    assert "the prior of mu" in " ".join(posterior.summary().split())
