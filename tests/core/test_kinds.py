"""Matrices as parameters. The truths are closed forms: a sample covariance, and the roots of a companion matrix."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import ssm
from ssm._core.kinds.var import from_unconstrained, largest_root, to_unconstrained

SD = np.array([1e-4, 1.0, 1e5])
CORRELATION = np.array([[1, -0.6, 0.3], [-0.6, 1, 0.2], [0.3, 0.2, 1]])
NOISE = np.random.default_rng(0).multivariate_normal(np.zeros(3), CORRELATION, 120) * SD
SAMPLE = NOISE.T @ NOISE / len(NOISE)


def white(p):
    return ssm.StateSpace(Z=np.zeros((3, 1)), T=0, Q=1, H=p["H"])


def noise_model(**options):
    return ssm.Model(white, [ssm.CovarianceMatrix("H", list("abc"), **options)])


def autoregression(p):
    m = len(p["A"])
    return ssm.StateSpace(Z=np.eye(2, m), T=p["A"], R=np.eye(m, 2), Q=p["Q"], H=np.zeros((2, 2)))


def var_model(order=1, **options):
    Q = ssm.CovarianceMatrix("Q", 2)
    return ssm.Model(autoregression, [ssm.StationaryVAR("A", 2, order, shocks=Q, **options), Q])


@pytest.fixture(scope="module")
def var_data():
    return var_model().system({"A_1": [[0.7, 0.4], [-0.2, 0.5]], "Q": [[1, 0.3], [0.3, 2]]}).simulate(150, seed=1).y


@pytest.mark.parametrize(("order", "k"), [(1, 1), (1, 4), (3, 2), (4, 3)])
def test_any_matrices_give_a_stationary_var_and_come_back(order, k):
    A = np.random.default_rng(order).normal(size=(20, order, k, k))
    for one, lags in zip(A, from_unconstrained(A), strict=True):
        assert largest_root(lags) < 1
        np.testing.assert_allclose(to_unconstrained(lags), one, atol=1e-6)


def test_a_covariance_matrix_and_its_errors_are_wisharts():
    fit = noise_model().fit(NOISE)
    assert fit.converged
    assert list(fit.params)[:3] == ["H[a,a]", "H[b,a]", "H[b,b]"]
    assert list(fit.matrices["H"].index) == list(fit.matrix_stderr["H"].columns) == list("abc")
    np.testing.assert_allclose(fit.matrices["H"], SAMPLE, rtol=1e-3)
    variance = (SAMPLE**2 + np.outer(SAMPLE.diagonal(), SAMPLE.diagonal())) / len(NOISE)
    np.testing.assert_allclose(fit.matrix_stderr["H"], np.sqrt(variance), rtol=2e-3)


@pytest.mark.parametrize(
    "held", [{(1, 0): 0}, {(2, 1): 0.9}, {(1, 1): 2}, {(0, 0): 1, (1, 1): 1, (2, 2): 1, (2, 0): 0.8}]
)
def test_any_entries_of_a_covariance_may_be_fixed(held):
    y, fixed = NOISE / SD, np.full((3, 3), np.nan)
    for cell, value in held.items():
        fixed[cell] = value
    free = np.nonzero(np.tril(np.isnan(fixed)))

    def minus_loglik(x):
        S = np.nan_to_num(fixed)
        S[free] = x
        S += np.tril(S, -1).T
        return -stats.multivariate_normal(cov=S).logpdf(y).sum() if np.linalg.eigvalsh(S)[0] > 1e-6 else 1e9

    best = optimize.minimize(minus_loglik, np.eye(3)[free]).fun
    by_fit, by_model = noise_model().fit(y, fixed={"H": fixed}), noise_model(fixed=fixed).fit(y)
    assert len(by_fit.fixed) == len(held) == 6 - len(by_model.params)
    for fit in by_fit, by_model:
        assert fit.converged
        assert fit.loglik == pytest.approx(-best, abs=1e-4)
        assert all(fit.matrices["H"].iloc[cell[::-1]] == value for cell, value in held.items())


def common(p):
    return ssm.StateSpace(Z=np.eye(3), T=np.zeros((3, 3)), Q=p["Q"], H=np.eye(3))


@pytest.mark.parametrize("rank", [1, 2, 3])
def test_a_lower_rank_gives_principal_components(rank):
    """Under noise of variance 1 the estimate keeps the largest eigenvalues, less 1, and none below 0."""
    rng = np.random.default_rng(3)
    y = rng.normal(size=(200, 2)) @ [[2, -1, 1], [0, 2, 2]] + 0.9 * rng.normal(size=(200, 3))
    values, vectors = np.linalg.eigh(y.T @ y / len(y))
    kept = np.maximum(values - 1, 0) * (np.arange(3) >= 3 - rank)
    fit = ssm.Model(common, [ssm.CovarianceMatrix("Q", 3, rank=rank)]).fit(y)
    assert fit.converged
    assert len(fit.params) == [3, 5, 6][rank - 1]
    assert fit.at_bound == (("Q[2,2]",) if rank == 3 else ())
    np.testing.assert_allclose(fit.matrices["Q"], vectors * kept @ vectors.T, atol=2e-3)
    assert rank == 3 or fit.matrix_stderr["Q"].iloc[2, 2] > 0.1


@pytest.mark.parametrize("fixed", [{}, {"A_1[0,1]": 0.0}, {"A_1[0,0]": 1.1}])
def test_a_var_is_stationary_and_the_same_in_any_units(var_data, fixed):
    fit, units = var_model(2).fit(var_data, fixed=fixed), np.array([1e-3, 1e4])
    other = var_model(2).fit(var_data * units, fixed=fixed)
    assert fit.converged and other.converged
    assert np.abs(np.linalg.eigvals(fit.system.T)).max() < 1
    assert max(abs(fit.model.score(fit.params, var_data)[name]) for name in fit.gradient) < 0.02
    assert other.loglik + len(var_data) * np.log(units).sum() == pytest.approx(fit.loglik, abs=1e-5)
    np.testing.assert_allclose(other.matrix_stderr["A_2"] * units / units[:, None], fit.matrix_stderr["A_2"], rtol=1e-3)


@pytest.mark.parametrize("full", [True, False])
def test_a_var_finds_its_units_without_being_told(var_data, full):
    shocks = ssm.CovarianceMatrix("V", 2) if full else ssm.ParameterMatrix("V", 2, lower=0)
    lags, units = ssm.StationaryVAR("A", 2), np.array([1e5, 1e-3])
    model = ssm.Model(lambda p: autoregression(p | {"Q": p["V"] if full else np.diag(p["V"])}), [lags, shocks])
    expected = model.fit(var_data).loglik - len(var_data) * np.log(units).sum()
    assert model.fit(var_data * units).loglik == pytest.approx(expected, abs=1e-5)
    assert lags.shocks is None  # It may serve in another model.


def test_matrices_are_saved_with_their_labels(tmp_path):
    fit = noise_model().fit(NOISE, fixed={"H[a,b]": 0})
    assert fit.fixed == ("H[b,a]",)
    fit.save(tmp_path / "fit.ssm")
    for again in ssm.load(tmp_path / "fit.ssm"), pickle.loads(pickle.dumps(fit)):
        pd.testing.assert_frame_equal(again.matrices["H"], fit.matrices["H"])
        pd.testing.assert_frame_equal(again.matrix_stderr["H"], fit.matrix_stderr["H"])
    shuffled = fit.matrices["H"].iloc[::-1]
    assert noise_model().system({"H": shuffled}).loglik(NOISE) == pytest.approx(fit.loglik)


def test_a_summary_of_500_parameters_is_short():
    def build(p):
        return ssm.StateSpace(Z=p["Z"], T=np.zeros((4, 4)), Q=np.eye(4), H=np.diag(p["h"]), d=p["d"])

    matrices = [ssm.ParameterMatrix("Z", 90, 4), ssm.ParameterMatrix("h", 90, lower=0), ssm.ParameterMatrix("d", 90)]
    y = np.random.default_rng(0).normal(size=(5, 90))
    fit = ssm.Model(build, matrices).fit(y, fixed={"Z": 0.5, "h": 1, "d": 0})
    lines = fit.summary().splitlines()
    assert len(fit.params) == 540
    assert len(lines) < 50
    assert max(map(len, lines)) <= 110
    assert fit.matrices["h"].shape == (90,)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.CovarianceMatrix("H", 2, rank=3), "rank of H is 3; expected at most"),
        (lambda: ssm.CovarianceMatrix("H", 2, [[1, 0], [0.5, 1]]), "H is not symmetric"),
        (lambda: ssm.CovarianceMatrix("H", 2, rank=1, fixed=[[np.nan, 0], [0, 1]]), "follow from the others"),
        (lambda: ssm.ParameterMatrix("Z", ["a", "a"], 2), "each once"),
        (lambda: ssm.StationaryVAR("A", 2, 2, np.eye(3)), r"A has shape \(3, 3\); expected \(2, 2, 2\)"),
        (lambda: ssm.Model(white, [ssm.Parameter("H"), ssm.CovarianceMatrix("H", 2)]), "each name once"),
        (lambda: noise_model().fit(NOISE, fixed={"H[a,d]": 0}), r"expected names from: H\[a,a\] to H\[c,c\]"),
        (lambda: noise_model().fit(NOISE, start={"H": np.eye(3) - 0.6}), "expected a covariance matrix"),
        (lambda: noise_model().fit(NOISE, fixed={"H[a,a]": 1, "H[b,b]": 1, "H[a,b]": 2}), "make H positive semi-def"),
        (lambda: var_model().fit(NOISE[:, :2], start={"A_1": np.eye(2) * 1.2}), "expected a stationary"),
    ],
)
def test_bad_matrices_are_named(call, message):
    with pytest.raises(ssm.InputError, match=message):
        call()


def test_the_posterior_of_a_covariance_is_its_priors_times_the_likelihood():
    """The truth is by importance sampling from the inverse Wishart density that the likelihood is."""
    y = NOISE[:25, :2]

    def build(p):
        return ssm.StateSpace(Z=np.zeros((2, 1)), T=0, Q=1, H=p["H"])

    posterior = ssm.Model(build, [ssm.CovarianceMatrix("H", 2)]).sample(y, draws=1200, warmup=300, chains=2, seed=1)
    draws = stats.invwishart(len(y) - 3, y.T @ y).rvs(40_000, random_state=0)[:, [0, 1, 1], [0, 0, 1]]
    weights = np.prod([prior.pdf(column) for prior, column in zip(posterior.priors.values(), draws.T, strict=True)], 0)
    table = posterior.table()
    errors = table["sd"] / np.sqrt(table["ess_bulk"])
    assert (np.abs(table["mean"] - weights @ draws / weights.sum()) < 4 * errors).all()


def test_iterated_filtering_refuses_a_constraint_that_it_cannot_keep():
    def build(p):
        return ssm.Nonlinear(
            transition=lambda state, shocks, t, params: 0.5 * state[0] + shocks[0],
            observation=lambda state, t, params: (state[0], state[0]),
            H=p["H"],
            a1=[0.0],
            P1=[[1.0]],
        )

    with pytest.raises(ssm.InputError, match=r"cannot keep CovarianceMatrix.*expected method='ukf'"):
        ssm.Model(build, [ssm.CovarianceMatrix("H", 2)]).fit(NOISE[:, :2] / SD[:2])
    assert ssm.Model(build, [ssm.CovarianceMatrix("H", 2)]).fit(NOISE[:, :2] / SD[:2], method="ukf").converged
