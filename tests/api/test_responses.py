"""Impulse responses and variance decompositions, against statsmodels, closed forms and the dense oracle."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from statsmodels.tsa.api import VAR
from statsmodels.tsa.statespace.varmax import VARMAX

import ssm
from tests.api.test_news import fit_of
from tests.oracles.systems import random_data, random_system

NAMES = ["a", "b"]


def var_system(params):
    return ssm.StateSpace(Z=np.eye(2), T=params["ar"], Q=params["cov"], H=np.zeros((2, 2)), state_names=NAMES)


@pytest.fixture(scope="module")
def var():
    truth = {"ar": [[0.6, 0.2], [-0.3, 0.4]], "cov": [[1, 0.8], [0.8, 4]]}
    y = pd.DataFrame(var_system(truth).simulate(1500, seed=1).y, columns=NAMES)
    return ssm.Model(var_system, [ssm.StationaryVAR("ar", NAMES, 1), ssm.CovarianceMatrix("cov", NAMES)]).fit(y), y


@pytest.mark.parametrize("cumulative", [False, True])
@pytest.mark.parametrize("orthogonal", [False, True])
def test_responses_and_their_errors_are_statsmodels(var, orthogonal, cumulative):
    fit, y = var
    ours = fit.impulse_responses(6, orthogonal=orthogonal, cumulative=cumulative)
    A, Q = fit.system.T, fit.system.Q
    theirs = VARMAX(y.to_numpy(), order=(1, 0), trend="n").smooth([*A.ravel(), *np.linalg.cholesky(Q)[np.tri(2) > 0]])
    for j in range(2):
        assert_allclose(ours.values[:, :, j], theirs.impulse_responses(6, j, orthogonal, cumulative), atol=1e-12)
    # Lütkepohl's asymptotic formulas, at least squares estimates, which differ from ours by about 1 / n.
    irf = VAR(y.to_numpy()).fit(1, trend="n").irf(6)
    errors = irf.cum_effect_stderr(orthogonal) if cumulative else irf.stderr(orthogonal)
    assert_allclose(ours.std.to_numpy().reshape(7, 2, 2), errors, rtol=0.02, atol=1e-9)


def test_shares_and_their_order_are_statsmodels(var):
    fit, y = var
    for order in NAMES, NAMES[::-1]:
        ours = fit.variance_decomposition(8, order=order[0], series=order, shocks=order)
        theirs = VAR(y[order].to_numpy()).fit(1, trend="n").fevd(8).decomp
        assert_allclose(ours.values, theirs.transpose(1, 0, 2), atol=2e-3)
        assert ours.mean.loc[1, (order[0], order[0])] == 1


def test_bands_by_simulation_agree_with_the_delta_method(var):
    fit = var[0]
    for method in fit.impulse_responses, fit.variance_decomposition:
        delta, drawn = method(3), method(3, draws=500, seed=1)
        # A quantile of 500 draws has an error of 0.08 standard deviations.
        for one, other in zip(delta.interval(0.8), drawn.interval(0.8), strict=True):
            assert (abs(one - other) <= 0.35 * delta.std + 1e-12).all(axis=None)
    assert_allclose(*(fit.impulse_responses(2, draws=5, seed=2).std for _ in range(2)))


@pytest.mark.parametrize("seed", range(12))
def test_any_system_against_the_dense_oracle(seed):
    """Responses are covariances with a shock, and shares come from the variances of the shocks from then on."""
    rng, n, first, correlated = np.random.default_rng(seed), 9, 3, seed % 2 == 1
    arrays = random_system(rng, n, 2, 3, 2, varying=0.5, noise="full", diffuse=0.3, correlated=correlated)
    dense, y = random_data(rng, n, arrays, 0.0)
    fit, cumulative = fit_of(ssm.StateSpace(**arrays), y), seed % 3 == 0
    loadings = np.array([obs.proper for obs in dense.obs[first:]])
    loadings = loadings.cumsum(axis=0) if cumulative else loadings

    def orthogonal_responses(t):
        eta = dense.state_noise[t].proper
        return loadings @ dense.cov @ eta.T @ np.linalg.inv(np.linalg.cholesky(eta @ dense.cov @ eta.T)).T

    struck, options = first if correlated else first - 1, {"at": first, "cumulative": cumulative}
    ours = fit.impulse_responses(n - first - 1, orthogonal=True, **options)
    assert_allclose(ours.values, orthogonal_responses(struck), atol=1e-10)
    unknown = [*dense.state_noise[struck:], *dense.obs_noise[first:]]
    loadings = loadings * sum(each.proper.sum(axis=0) for each in unknown)
    total = np.einsum("hpi,ij,hpj->hp", loadings, dense.cov, loadings)
    explained = sum(orthogonal_responses(t) ** 2 for t in range(struck, n)) / total[:, :, None]
    shares = fit.variance_decomposition(n - first, **options)
    assert_allclose(shares.values, np.dstack([explained, 1 - explained.sum(axis=2)]), atol=1e-10)
    assert shares.shocks[-1] == "noise"


def test_closed_forms_also_after_loading(tmp_path):
    y = ssm.datasets.load("nile").squeeze()
    ar, level = ssm.ARIMA((1, 0, 0), mean=True).fit(y), ssm.Structural(ssm.Level()).fit(y)
    spline = ssm.Spline().fit(y)
    for name, fit in ("ar", ar), ("level", level), ("spline", spline):
        fit.save(tmp_path / name)
        for method in "impulse_responses", "variance_decomposition":
            before, after = (getattr(each, method)(5) for each in (fit, ssm.load(tmp_path / name)))
            assert_allclose(after.mean, before.mean)
            assert_allclose(pickle.loads(pickle.dumps(after)).std, before.std, rtol=1e-4, atol=1e-9)
    h, phi = np.arange(1, 6), ar.params["ar_1"]
    assert_allclose(ar.impulse_responses(5).values[1:, 0, 0], phi**h)
    assert_allclose(ar.impulse_responses(5).std.iloc[1:, 0], h * phi ** (h - 1) * ar.stderr["ar_1"], rtol=1e-6)
    q, noise = level.params["var_level"], level.params["var_irregular"]
    shares = level.variance_decomposition(5)
    assert shares.shocks == ("level", "noise")
    assert_allclose(shares.values[:, 0, 0], h * q / (h * q + noise))
    lower, upper = shares.interval(0.999)
    assert ((lower >= 0) & (lower < shares.mean) & (shares.mean < upper) & (upper <= 1)).all(axis=None)


def test_states_and_a_variance_of_zero():
    y = np.log(ssm.datasets.load("airline").squeeze())
    fit = ssm.Structural(ssm.Trend(), ssm.Seasonal(12)).fit(y)
    assert "var_slope" in fit.at_bound
    assert_allclose(fit.impulse_responses(4, states=True, series="level", shocks="slope").values.ravel(), range(5))
    shares = fit.variance_decomposition(4)
    assert np.isfinite(shares.std).all(axis=None) and not shares.values[:, 0, 1].any()


def test_plots_and_text(var):
    fit = var[0]
    responses = fit.impulse_responses(4, orthogonal=True)
    axes = responses.plot().axes
    assert [ax.get_title() for ax in axes[:2]] == ["shock to a", "shock to b"]
    assert_allclose(axes[2].lines[-1].get_ydata(), responses.mean["b", "a"])
    assert len(responses.plot("b", level=None).axes) == 2
    assert len(fit.variance_decomposition(4).plot().axes) == 4
    assert len(fit.variance_decomposition(4).plot(level=None).axes[0].patches) == 8
    assert repr(responses).startswith("Responses to orthogonal shocks")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"steps": -1}, "steps is -1"),
        ({"order": ["b"]}, "expected it with orthogonal=True"),
        ({"shocks": "c"}, "shocks has 'c'; expected positions, or names from: a, b"),
        ({"at": 1500}, "at is 1500"),
    ],
)
def test_bad_requests(var, options, message):
    with pytest.raises(ssm.InputError, match=message):
        var[0].impulse_responses(**options)
