"""Probability integral transforms, against a dense filter, and by their uniformity under the true model."""

import math

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import ssm
from tests.oracles.families import DYNAMICS, FAMILIES, N, case, in_two_states, probit, weibull
from tests.oracles.returns import Returns


def bounds(name):
    """The probabilities of less than each value, and of at most it."""
    _, y, exact = case(name)
    x, (T, Q, c) = exact.points, DYNAMICS.values()
    before = np.vstack([exact.filtered[:1], exact.filtered[:-1]]) @ stats.norm.pdf(x, c + T * x[:, None], np.sqrt(Q))
    law = FAMILIES[name][1](x[:, None], np.arange(N))
    return [(before.T * law.cdf(value)).sum(axis=0) / before.sum(axis=1) for value in (y - 1e-12, y)]


def assert_between(pit, name, tolerance):
    (lower, upper), seen = bounds(name), ~np.isnan(case(name)[1])
    assert (np.isnan(pit[:, 0]) != seen).all()
    assert (np.maximum(lower - pit[:, 0], pit[:, 0] - upper)[seen] < tolerance).all()


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_by_the_grid_and_by_particles(name):
    system, y, _ = case(name)
    by_draws = 4.5 * 0.5 / math.sqrt(4000)
    assert_between(ssm.diagnose(system, y).pit, name, by_draws if "custom" in name else 1e-6)
    assert_between(ssm.diagnose(in_two_states(system), y).pit, name, by_draws)


@pytest.mark.parametrize(
    ("name", "family"), [("custom", ssm.CustomFamily(weibull, [1.5])), ("custom, scalar", ssm.CustomFamily(probit))]
)
def test_a_family_with_only_a_density(name, family):
    system, y = ssm.StateSpace(Z=1, family=family, **DYNAMICS), case(name)[1]
    assert_between(ssm.diagnose(system, y).pit, name, 2e-3)
    assert_between(ssm.diagnose(in_two_states(system), y).pit, name, 0.03)


def poisson_without_constants(y, signal, params):
    return y * signal - math.exp(signal)


def test_a_density_without_its_constants_is_refused_until_it_can_draw():
    y = case("negative binomial")[1]
    with pytest.raises(ssm.InputError, match=r"all its constants.*draw="):
        ssm.diagnose(ssm.StateSpace(Z=1, family=ssm.CustomFamily(poisson_without_constants), **DYNAMICS), y)
    drawing = ssm.CustomFamily(poisson_without_constants, draw=lambda x, params, rng: rng.poisson(np.exp(x)))
    assert ssm.diagnose(ssm.StateSpace(Z=1, family=drawing, **DYNAMICS), y).pit.shape == (N, 1)


def test_leverage_and_a_crash():
    params = {"mu": 0.1, "phi": 0.9, "sigma_eta": 0.25, "rho": -0.7, "nu": 9.0, "mean": 0.3}
    model, truth = ssm.StochasticVolatility("t", leverage=True, mean=True), Returns(**params)
    y = model.system(params).simulate(60, seed=1).y[:, 0]
    y[40] = -12
    expected = [truth.below(weights, value) for weights, value in zip(truth.predicted(y[:-1]), y, strict=True)]
    report = model.fit(y, fixed=params).diagnostics()
    assert report.pit[:, 0] == approx(expected, rel=1e-5)
    assert report.outliers[0].time == 40
    assert len(ssm.plots.residuals(report).axes) == 4


@pytest.mark.parametrize(("family", "level"), [(ssm.Bernoulli(), 0), (ssm.Poisson(), -1), (ssm.Poisson(), 9)])
def test_ranks_of_counts_are_uniform_and_seeded(family, level):
    system = ssm.StateSpace(Z=1, T=0.9, Q=0.1, d=level, family=family)
    y = system.simulate(300, seed=0).y
    report = ssm.diagnose(system, y)
    assert stats.kstest(report.pit[:, 0], "uniform").pvalue > 0.01 and report.ljung_box.pvalue > 0.01
    assert (ssm.diagnose(system, y).pit == report.pit).all() and (
        ssm.diagnose(system, y, seed=1).pit != report.pit
    ).any()


def test_ranks_go_on_between_diffuse_steps():
    """With a huge shape a gamma model is a Gaussian one of log y."""
    rng, variances = np.random.default_rng(0), {"var_level": 1e-4, "var_seasonal": 1e-5}
    logs = 0.01 * (rng.normal(size=50).cumsum() + rng.normal(size=50)) + 0.3 * (np.arange(50) >= 35)
    parts = ssm.Level(), ssm.Seasonal(4), ssm.Intervention(35)
    found = ssm.diagnose(ssm.Structural(*parts, family=ssm.Gamma(1e4)).system(variances, index=range(50)), np.exp(logs))
    truth = ssm.Structural(*parts).fit(logs, fixed=variances | {"var_irregular": 1e-4}).diagnostics()
    assert np.isnan(np.asarray(truth.pit)[:, 0]).nonzero()[0].tolist() == [0, 1, 2, 3, 35]
    assert np.isnan(found.pit[:4]).all()
    np.testing.assert_allclose(found.pit[6:], truth.pit[6:], atol=0.04)


def test_a_system_of_functions_goes_by_its_draws():
    def draw(state, t, params):
        return state[0] + np.random.normal()  # noqa: NPY002

    system = ssm.Nonlinear(
        transition=lambda x, shocks, t, p: 0.5 * x[0] + shocks[0],
        log_density=lambda y, x, t, p: -0.5 * (y - x[0]) ** 2,
        draw_observation=draw,
        a1=0,
        P1=1,
    )
    y = system.simulate(30, seed=1).y
    truth = ssm.diagnose(ssm.StateSpace(Z=1, T=0.5, Q=1, H=1, P1=1), y)
    np.testing.assert_allclose(ssm.diagnose(system, y).pit[1:], truth.pit[1:], atol=0.04)


def test_a_family_for_each_series():
    """A second series that says next to nothing leaves the ranks of the first as they were."""
    y, noise = case("gamma")[1], np.random.default_rng(0).standard_normal(N)
    system = ssm.StateSpace(Z=[[1], [0]], family=[ssm.Gamma(2.5), ssm.Normal(4)], **DYNAMICS)
    pit = ssm.diagnose(system, np.column_stack([y, noise])).pit
    assert_between(pit, "gamma", 1e-6)
    assert pit[:, 1] == approx(stats.norm.cdf(noise / 2))
