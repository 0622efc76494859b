"""The search by EM, around the textbook's step for one static factor: y_t = loadings f_t + eps_t."""

import pickle

import numpy as np
import pytest

import ssm
from ssm._inference.likelihood.em.ascent import Step
from ssm._inference.likelihood.em.method import EM
from ssm._inference.likelihood.kalman import Kalman

P = 6


def build(params):
    Z, h = np.reshape(list(params.values()), (2, P))
    return ssm.StateSpace(Z=Z[:, None], T=0.0, Q=1.0, H=np.diag(h))


def textbook_step(y, theta):
    (loadings, h), n, S = theta.reshape(2, P), len(y), y.T @ y / len(y)
    inverse = np.linalg.inv(np.outer(loadings, loadings) + np.diag(h))
    loglik = -n / 2 * (P * np.log(2 * np.pi) - np.linalg.slogdet(inverse)[1] + np.trace(inverse @ S))
    weights = inverse @ loadings
    new = S @ weights / (1 - weights @ loadings + weights @ S @ weights)
    slope = n / 2 * (inverse @ S @ inverse - inverse)
    return Step(loglik, np.r_[new, S.diagonal() - new * (S @ weights)], np.r_[2 * slope @ loadings, slope.diagonal()])


def model_with(scored=True, most=60, spoil=lambda step, calls: step):
    calls = []

    class Own(EM):
        own_score, most_finished = scored, most

        def stepper(self, fixed):
            held = [item.name in fixed for item in self.blueprint.parameters]

            def step(theta):
                calls.append(1)
                loglik, following, score, _ = textbook_step(self.data.values, theta)
                return spoil(Step(loglik, np.where(held, theta, following), score if scored else None), len(calls))

            return step

    loadings = [ssm.Parameter(f"loading_{i}", 0.3) for i in range(P)]
    model = ssm.Model(build, loadings + [ssm.Parameter(f"h_{i}", 1.0, lower=0) for i in range(P)])
    model.fit_methods = Own, Kalman
    return model, calls


@pytest.fixture(scope="module")
def y():
    rng = np.random.default_rng(1)
    return rng.normal(size=(200, 1)) * np.linspace(0.2, 1, P) + rng.normal(size=(200, P)) * np.linspace(1, 0.3, P)


@pytest.fixture(scope="module")
def direct(y):
    return model_with()[0].fit(y, method="kalman")


@pytest.mark.parametrize("most", [0, 60])
@pytest.mark.parametrize("scored", [False, True])
def test_it_climbs_to_the_maximum_and_has_its_standard_errors(y, direct, scored, most):
    fit = model_with(scored, most)[0].fit(y)
    assert fit.converged
    assert (np.diff(fit.trace) >= 0).all()
    assert len(fit.trace) < 70
    assert fit.trace[-1] == pytest.approx(fit.loglik, abs=1e-6)
    assert fit.loglik == pytest.approx(direct.loglik, abs=1e-5)
    assert fit.stderr == pytest.approx(direct.stderr, rel=2e-3)


def test_the_first_steps_are_plain(y):
    model, theta = model_with()[0], np.r_[np.full(P, 0.3), np.ones(P)]
    for steps in 1, 2, 3:
        with pytest.warns(ssm.SSMWarning, match=f"EM stopped after {steps} step"):
            fit = model.fit(y, iterations=steps)
        theta = textbook_step(y, theta).following
        assert list(fit.params.values()) == pytest.approx(theta, rel=1e-12)
        assert not fit.converged
        assert len(fit.trace) == steps + 1


def test_a_large_fit_has_no_hessian_until_it_is_asked_for(y, direct, tmp_path):
    model, calls = model_with(most=0)
    fit = model.fit(y)
    before = len(calls)
    assert "on request" in repr(fit)
    fit.save(tmp_path / "without.ssm"), fit.forecast(2), fit.diagnostics(), fit.online(), fit.smooth()
    assert len(calls) == before
    loaded = ssm.load(tmp_path / "without.ssm")
    assert loaded.trace.tolist() == fit.trace.tolist()
    with pytest.raises(ssm.InputError, match=r"fit\.stderr read before"):
        loaded.covariance()

    errors = fit.stderr
    assert "on request" not in repr(fit)
    fit.save(tmp_path / "with.ssm")
    assert ssm.load(tmp_path / "with.ssm").stderr == errors
    assert pickle.loads(pickle.dumps(fit._fitted.optimum)).neighbours[1] == fit._fitted.optimum.neighbours[1]
    asked = model.fit(y, covariance="opg")
    assert "on request" not in repr(asked)
    np.testing.assert_allclose(asked.covariance(), direct.covariance("opg"), atol=1e-5)


@pytest.mark.parametrize("scored", [False, True])
def test_a_variance_that_starts_near_zero_is_no_false_maximum(y, direct, scored):
    fit = model_with(scored, most=0)[0].fit(y, start={"h_5": 1e-8})
    assert fit.loglik == pytest.approx(direct.loglik, abs=1e-4)


def test_a_series_that_loses_its_noise_does_not_freeze_its_loading(y):
    """With a series that is the factor itself, the maximum is the regression of the others on it."""
    y = y.copy()
    y[:, 0] = y[:, 1:].mean(axis=1) + 0.05 * np.random.default_rng(0).normal(size=len(y))
    S = y.T @ y / len(y)
    variances = np.r_[S[0, 0], (S.diagonal() - S[0] ** 2 / S[0, 0])[1:]]
    highest = -len(y) / 2 * (np.log(2 * np.pi * variances) + 1).sum()
    fit = model_with(most=0)[0].fit(y, start={"h_0": 1e-7})
    assert fit.loglik == pytest.approx(highest, abs=1e-3)


def test_a_step_that_would_fall_is_not_taken_and_is_reported(y):
    model = model_with(False, 0, lambda step, calls: step._replace(following=1.2 * step.following))[0]
    with pytest.warns(ssm.SSMWarning, match="would lower the log-likelihood"):
        fit = model.fit(y)
    assert (np.diff(fit.trace) > 0).all()


def test_ctrl_c_keeps_the_best_estimate_and_progress_is_shown(y, capsys):
    def interrupt(step, calls):
        if calls == 4:
            raise KeyboardInterrupt
        return step

    with pytest.warns(ssm.SSMWarning, match="interrupted"):
        fit = model_with(spoil=interrupt)[0].fit(y, progress=True)
    assert len(fit.trace) == 3
    assert fit.loglik == pytest.approx(fit.trace[-1])
    assert "EM: 2 steps" in capsys.readouterr().err
