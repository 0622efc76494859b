"""The Nelson-Siegel curve against the dense oracle, and against the fit of Diebold, Rudebusch and Aruoba's data."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_discrete_lyapunov

import ssm

MONTHS = np.array([3, 6, 12, 60])
YIELDS = ssm.datasets.load("treasury_yields")


@pytest.fixture(scope="module")
def fit():
    return ssm.NelsonSiegel(MONTHS).fit(YIELDS)


def test_the_likelihood_and_its_compiled_slopes_are_exact(fit):
    y = YIELDS[:70].mask(np.arange(70)[:, None] % [67, 30, 100, 33] == 1)
    point = fit.params | {f"var_noise[{name}]": 0.01 for name in y}
    there = fit.model.fit(y, fixed=point)
    A, Q, mean = (there.matrices[name].to_numpy() for name in ("ar_1", "cov", "mean"))
    x = point["decay"] * MONTHS
    Z = np.c_[np.ones(4), (1 - np.exp(-x)) / x, (1 - np.exp(-x)) / x - np.exp(-x)]
    gamma = [Z @ np.linalg.matrix_power(A, h) @ solve_discrete_lyapunov(A, Q) @ Z.T for h in range(70)]
    cov = np.block([[gamma[s - t] if s >= t else gamma[t - s].T for t in range(70)] for s in range(70)])
    errors = (y.to_numpy() - Z @ mean).ravel()
    seen = ~np.isnan(errors)
    cov, errors = (cov + 0.01 * np.eye(280))[np.ix_(seen, seen)], errors[seen]
    truth = -(np.linalg.slogdet(2 * np.pi * cov)[1] + errors @ np.linalg.solve(cov, errors)) / 2
    logliks, slopes = there._fitted.method.objective()(np.array([list(point.values())]), True)
    np.testing.assert_allclose([there.loglik, logliks[0]], truth, atol=1e-7)
    np.testing.assert_allclose(slopes[0], list(fit.model.score(point, y).values()), rtol=1e-4, atol=1e-4)


def test_matlabs_fit(reference):
    y = reference("dra_yields")
    theirs = json.loads((Path(os.environ["SSM_REFERENCE_DATA"]) / "dra_matlab_fit.json").read_text())
    fit = ssm.NelsonSiegel(theirs["maturities"]).fit(y.to_numpy()[:, :17])
    assert fit.converged
    assert fit.loglik == pytest.approx(3184.5530, abs=1e-4)
    assert fit.params["decay"] == pytest.approx(0.077764, abs=1e-6)
    for ours, name in ("ar_1", "A"), ("cov", "Q"), ("mean", "mu"):
        np.testing.assert_allclose(fit.matrices[ours], theirs[name], atol=2e-4)
    np.testing.assert_allclose(np.sqrt(fit.matrices["var_noise"]), theirs["obs_sd"], rtol=1e-3)
    smoothed = fit.smooth().state.values
    np.testing.assert_allclose(smoothed, theirs["smoothed_factors"], atol=1e-3)


def test_units_do_not_matter(fit):
    other = ssm.NelsonSiegel(MONTHS / 12).fit(YIELDS / 100)
    assert other.loglik - YIELDS.size * np.log(100) == pytest.approx(fit.loglik, abs=1e-5)
    assert other.params["decay"] == pytest.approx(12 * fit.params["decay"], rel=1e-4)
    assert other.at_bound == fit.at_bound
    again = other.model.fit(YIELDS / 100, start=other.params)  # From variances of zero.
    assert again.loglik == pytest.approx(other.loglik, abs=1e-5)


def test_it_works_with_the_rest(fit):
    assert list(fit.components()) == ["level", "slope", "curvature"]
    assert fit.model.system(fit.params).loglik(YIELDS) == pytest.approx(fit.loglik)
    saved = ssm.load(Path(__file__).parents[1] / "fixtures/v1_nelson_siegel.ssm")
    np.testing.assert_allclose(saved.forecast(3).obs.mean, fit.forecast(3).obs.mean, atol=1e-4)
    live = fit.model.fit(YIELDS[:-4], fixed=fit.params).online()
    live.update(YIELDS[-4:])
    assert live.loglik == pytest.approx(fit.loglik)


def test_three_maturities_need_a_fixed_decay():
    model, y = ssm.NelsonSiegel([3, 12, 60]), YIELDS.drop(columns="m6")
    with pytest.raises(ssm.InputError, match="expected a fourth maturity, or fixed"):
        model.fit(y)
    assert model.fit(y, fixed={"decay": 0.0609}).converged


@pytest.mark.parametrize(
    ("maturities", "y", "message"),
    [
        ([3, 6, 12, 60, 120], YIELDS, "y has 4 series; expected 5, one for each maturity"),
        ([0, 6, 12, 60], YIELDS, "expected positive numbers"),
        (MONTHS, YIELDS[:8], "y has 8 times with a yield"),
        (MONTHS, YIELDS.assign(m6=np.nan), r"y\['m6'\] has no observed values"),
        (MONTHS, YIELDS.assign(m6=YIELDS.m3), r"y\['m6'\] is collinear with y\['m3'\]"),
    ],
)
def test_bad_input_is_named(maturities, y, message):
    with pytest.raises(ssm.InputError, match=message):
        ssm.NelsonSiegel(maturities).fit(y)
