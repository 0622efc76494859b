"""The general EM step. The truths are the textbook's closed forms on the dense oracle, and the direct search."""

from pathlib import Path

import numpy as np
import pytest

import ssm
from ssm import CovarianceMatrix, Parameter, ParameterMatrix
from ssm._inference.likelihood.em import general
from ssm._inference.likelihood.em.method import EM
from ssm._inference.likelihood.method import Asked
from tests.oracles.dense import Dense, stack
from tests.oracles.systems import random_data, random_system

NILE = ssm.datasets.load("nile").to_numpy().ravel()


def with_gaps(y, share=0.1):
    return np.where(np.random.default_rng(0).random(np.shape(y)) < share, np.nan, y)


def one_step(model, y, start, **options):
    with pytest.warns(ssm.SSMWarning, match="EM stopped after 1 step"):
        return model.fit(y, start=start, method="em", iterations=1, **options)


def regression(posterior, responses, regressors):
    """The coefficients, with the intercept last, and the variance of the errors, from the expected sums."""
    total, b = 0, len(responses[0].mean)
    for pair in zip(responses, regressors, strict=True):
        mean, cov = posterior.of(stack(pair))
        total += np.outer(np.r_[mean, 1], np.r_[mean, 1]) + np.pad(cov, (0, 1))
    B = np.linalg.solve(total[b:, b:], total[b:, :b]).T
    return B[:, :-1], B[:, -1], (total[:b, :b] - B @ total[b:, :b]) / len(responses)


@pytest.mark.parametrize("diffuse", [False, True])
def test_one_step_is_shumway_and_stoffers_with_partly_missing_rows(diffuse):
    n, rng = 25, np.random.default_rng(1)
    arrays = random_system(rng, n, 3, 2, 2, varying=0, noise="full", diffuse=diffuse) | {"R": np.eye(2), "G": None}
    dense, y = random_data(rng, n, arrays, missing=0.2)
    matrices = [ParameterMatrix("Z", 3, 2), ParameterMatrix("d", 3), CovarianceMatrix("H", 3)]
    matrices += [ParameterMatrix("T", 2, 2), ParameterMatrix("c", 2), CovarianceMatrix("Q", 2)]
    names = [matrix.name for matrix in matrices]
    model = ssm.Model(lambda p: ssm.StateSpace(**arrays | {name: p[name] for name in names}), matrices)
    fit = one_step(model, y, {name: arrays[name] for name in names})

    posterior, seen = dense.given(y), np.flatnonzero(~np.isnan(y).all(axis=1))
    measurement = regression(posterior, [dense.obs[t] for t in seen], [dense.state[t] for t in seen])
    for name, expected in zip(
        names, measurement + regression(posterior, dense.state[1:], dense.state[:-1]), strict=True
    ):
        np.testing.assert_allclose(fit.matrices[name], expected, rtol=1e-6, atol=1e-7, err_msg=name)
    assert fit.trace == pytest.approx([posterior.loglik, fit.loglik], abs=1e-8)


def test_one_step_is_the_same_in_logarithms_and_far_from_the_top():
    model = ssm.Model(lambda p: ssm.StateSpace(Z=1, T=1, H=np.exp(p["h"]), Q=np.exp(p["q"])), {"h": 0, "q": 0})
    smoothed = model.system({"h": 0, "q": 0}).smooth(NILE)
    squares = [(noise.mean**2 + noise.std**2).ravel() for noise in (smoothed.obs_noise, smoothed.state_noise)]
    expected = {"h": np.log(squares[0].mean()), "q": np.log(squares[1][:-1].mean())}
    assert one_step(model, NILE, None).params == pytest.approx(expected, abs=1e-7)


def test_the_m_step_counts_the_stationary_start():
    """The states are observed, so one step must reach the exact maximum, which is not that of least squares."""
    model, y = ssm.ARIMA((1, 0, 0)), (NILE - 900)[8:23]
    fit = one_step(model, y, {"ar_1": 0.1, "variance": 1.0})
    assert fit.params == pytest.approx(model.fit(y).params, rel=1e-4)
    assert abs(fit.params["ar_1"] - y[1:] @ y[:-1] / (y[:-1] @ y[:-1])) > 0.005


@pytest.mark.parametrize("seed", range(18))
def test_no_step_falls_without_the_safeguard_and_the_score_is_the_oracles(seed):
    """A parameter scales each array of a random system: varying, singular, diffuse, correlated, with gaps."""
    rng, n = np.random.default_rng(seed), 14
    noise, diffuse = ["diagonal", "full", "singular"][seed % 3], seed // 3 % 3 / 3
    shocks = 2 if seed % 4 == 0 else 3
    arrays = random_system(
        rng, n, 2, 3, shocks, varying=seed % 2 / 2, noise=noise, diffuse=diffuse, correlated=seed > 15
    )
    y = random_data(rng, n, arrays, missing=0.2)[1]

    def scaled(p):
        factors = p | {"G": np.sqrt(p["H"] * p["Q"])}
        return {name: array * factors[name] if name in factors else array for name, array in arrays.items()}

    parameters = [Parameter(name, 0.8) for name in ("Z", "T", "d", "c", "a1")]
    model = ssm.Model(
        lambda p: ssm.StateSpace(**scaled(p)), parameters + [Parameter(name, 2, lower=0) for name in "HQ"]
    )
    names, theta = ["Z", "T", "d", "c", "a1", "H", "Q"], np.r_[np.full(5, 0.8), 2, 2]

    def truth(theta):
        return Dense(n, **scaled(dict(zip(names, theta, strict=True)))).given(y).loglik

    stepper, heights = EM(model._case(y, None), Asked()).stepper({}), []
    for _ in range(3):
        with np.errstate(all="ignore"):
            step = stepper(theta)
        assert step.loglik == pytest.approx(truth(theta), abs=1e-6)
        if step.score is not None and not heights:
            slopes = [(truth(theta + move) - truth(theta - move)) / 2e-5 for move in 1e-5 * np.eye(7)]
            np.testing.assert_allclose(step.score, slopes, rtol=1e-4, atol=1e-4)
        heights.append(step.loglik)
        theta = step.following
    assert (np.diff(heights) > 0).all()


def factor_model(p):
    def build(values):
        return ssm.StateSpace(Z=values["z"][:, None], T=values["phi"], Q=1, H=np.diag(values["h"]))

    vectors = [ParameterMatrix("z", p, start=0.5), ParameterMatrix("h", p, start=1.0, lower=0)]
    return ssm.Model(build, [*vectors, Parameter("phi", 0.3, lower=-1, upper=1)])


def factor_data(p, n=100):
    truth = {"z": np.linspace(-1, 2, p), "h": np.linspace(0.3, 1, p), "phi": 0.8}
    return with_gaps(factor_model(p).system(truth).simulate(n, seed=1).y)


def pair():
    return with_gaps(
        ssm.StateSpace(Z=np.eye(2), T=[[0.7, 0.3], [-0.2, 0.5]], Q=np.eye(2), H=0 * np.eye(2)).simulate(80, 1).y
    )


def regressed(p, X):
    return ssm.StateSpace(Z=1, T=1, H=p["h"], Q=p["q"], d=p["beta"] * X)


DAM = (np.arange(100) > 27).astype(float)
CASES = {
    "level": lambda: (ssm.Structural(ssm.Level()), with_gaps(NILE), {}),
    "from zero": lambda: (ssm.Structural(ssm.Level()), NILE, {"start": {"var_level": 0}}),
    "a variance at zero": lambda: (ssm.Structural(ssm.Trend()), NILE * 1e9, {}),
    "another peak": lambda: (ssm.Structural(ssm.Level(), ssm.Cycle()), NILE, {}),
    "arima": lambda: (ssm.ARIMA((1, 1, 1)), with_gaps(NILE), {}),
    "var in any units": lambda: (ssm.VARMA((1, 0), mean=True), pair() * [1e-6, 1e7], {}),
    "var with a fixed entry": lambda: (ssm.VARMA((2, 0)), pair(), {"fixed": {"ar_1[1,0]": 0}}),
    "zero loadings": lambda: (factor_model(4), factor_data(4), {"start": {"z": np.zeros(4)}}),
    "regressor": lambda: (
        ssm.Model(regressed, [Parameter("h", lower=0), Parameter("q", lower=0), Parameter("beta")]),
        NILE,
        {"exog": DAM},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_it_reaches_the_maximum(name):
    model, y, options = CASES[name]()
    fit, direct = model.fit(y, method="em", **options), model.fit(y, **options)
    assert (fit.method, fit.converged, fit.at_bound) == ("em", True, direct.at_bound)
    assert fit.loglik == pytest.approx(direct.loglik, abs=1e-5)
    assert (np.diff(fit.trace) >= 0).all()
    assert ("ECME" in fit.summary()) == (name in ("from zero", "arima", "var in any units"))
    if name != "another peak":
        assert fit.trace[-2] > fit.loglik - 0.02  # EM itself did the work.
        assert fit.stderr == pytest.approx(direct.stderr, rel=0.01, nan_ok=True)


def test_a_large_model_is_finished_without_a_hessian():
    model, y = factor_model(31), factor_data(31, 60)
    y[:, 0] = np.nanmean(y[:, 15:], axis=1)
    fit, direct = model.fit(y, method="em"), model.fit(y)
    assert fit.converged
    assert fit.at_bound == direct.at_bound == ("h[0]",)
    assert fit.loglik == pytest.approx(direct.loglik, abs=1e-5)
    assert "on request" in fit.summary()
    assert fit.stderr == pytest.approx(direct.stderr, rel=0.01, nan_ok=True)


def test_an_edge_of_the_users_own_is_no_maximum():
    def build(p):
        if p["phi"] + p["c"] > 0.3:
            raise ValueError
        return ssm.StateSpace(Z=1, T=p["phi"], Q=p["q"], H=0.3, c=p["c"])

    model = ssm.Model(build, [Parameter("phi"), Parameter("c"), Parameter("q", lower=0)])
    with pytest.warns(ssm.SSMWarning):
        fit = model.fit(pair()[:, 0] + 1, method="em")
    assert not fit.converged
    assert "along that edge" in fit.message


def test_refusals_name_the_cause(monkeypatch):
    with pytest.raises(ssm.InputError, match="method is 'em'"):
        ssm.Structural(ssm.Level(), family=ssm.Poisson()).fit(np.arange(20), method="em")
    with pytest.raises(ssm.InputError, match="only with method='if2' or 'em'"):
        ssm.Structural(ssm.Level()).fit(NILE, iterations=1)
    with pytest.raises(ssm.InputError, match="iterations is 0"):
        ssm.Structural(ssm.Level()).fit(NILE, method="em", iterations=0)
    monkeypatch.setattr(general, "_MOST_PINNED", 1)
    with pytest.raises(ssm.InputError, match="cannot move 2 parameters, such as ma_1, ma_2"):
        ssm.ARIMA((0, 1, 2)).fit(NILE, method="em")


def test_exact_data_is_reported_as_in_any_fit():
    with pytest.warns(ssm.SSMWarning, match="it is constant"):
        assert ssm.Structural(ssm.Level()).fit(np.ones(30), method="em").loglik == np.inf


def test_the_fit_joins_the_rest(tmp_path):
    model = ssm.ARIMA((0, 1, 1))
    fit, direct = model.fit(NILE, method="em"), model.fit(NILE)
    fit.save(tmp_path / "fit.ssm")
    for each in fit, ssm.load(tmp_path / "fit.ssm"):
        live = each.online()
        live.update(900.0)
        np.testing.assert_allclose(each.forecast(3).obs.mean, direct.forecast(3).obs.mean, rtol=1e-4)
        assert live.loglik == pytest.approx(each.system.loglik(np.r_[NILE, 900]))
    assert fit.profile("ma_1").interval() == pytest.approx(direct.profile("ma_1").interval(), abs=1e-3)
    np.testing.assert_array_equal(ssm.plots.trace(fit).axes[0].lines[0].get_ydata(), fit.trace)


def test_a_stored_fit_without_standard_errors_opens():
    fit = ssm.load(Path(__file__).parents[2] / "fixtures/v1_em_fit.ssm")
    assert (fit.method, fit.converged, len(fit.trace)) == ("em", False, 3)
    assert fit.trace[-1] == pytest.approx(fit.model.system(fit.params).loglik(NILE))
    assert fit.forecast(1).obs.values == pytest.approx(fit.system.forecast(NILE, 1).obs.values)
    with pytest.raises(ssm.InputError, match="saved before its standard errors"):
        fit.covariance()
