"""Fits by iterated filtering, against the Kalman filter's fits of the same models, and published maxima."""

import math
import pickle
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize_scalar

import ssm
from ssm._core import compiling
from ssm._inference.likelihood.iterating import Climb
from tests.oracles import nonlinear_models as models
from tests.oracles.nonlinear_models import PARAMETERS, stationary, twins

Y = pd.Series(models.series(100), pd.period_range("2000-01", periods=100, freq="M"), name="y")
Y.iloc[[0, 40, 41]] = np.nan
KNOWN = {"mu": 4.5, "phi": 0.7}
QUICK = {"seed": 1, "fixed": KNOWN, "particles": 512, "iterations": 15, "starts": 2}


def assert_as_exact(fit, twin, y, errors=0.35, **options):
    exact = twin.fit(y, **options)
    height = twin.system(fit.params).loglik(y)
    assert fit.converged and fit.at_bound == exact.at_bound
    assert exact.loglik - height < 0.1
    assert fit.loglik == pytest.approx(height, abs=4 * fit.loglik_se + 1e-9) and fit.loglik_se < 0.1
    assert fit.stderr == pytest.approx(exact.stderr, rel=errors, nan_ok=True)


@pytest.fixture(scope="module")
def fit():
    return twins()[0].fit(Y, seed=1)


def test_parameters_that_enter_the_start_and_the_noise(fit):
    assert fit.method == "if2" and isinstance(fit.system, ssm.Nonlinear)
    assert_as_exact(fit, twins()[1], Y)
    assert "Converged" in fit.summary() and "starts came within" in fit.summary()


def test_gompertz(reference):
    y, (model, twin) = np.log(reference("gompertz")["Y"]), models.gompertz()
    assert twin.fit(y).loglik - y.sum() == pytest.approx(37.8779, abs=1e-4)
    assert_as_exact(model.fit(y, seed=1), twin, y, errors=0.15)


def test_ricker_from_the_poor_start(reference):
    y = reference("ricker")["y"]
    fit = models.RICKER.fit(y, seed=1)
    assert fit.converged and ssm.particle_filter(fit.system, y, 100_000, seed=1).loglik > -137.7


def test_measles(reference):
    y = reference("consett_measles")["cases"].iloc[:42]
    fit = models.MEASLES.fit(y, seed=1)
    assert fit.converged and ssm.particle_filter(fit.system, y, 50_000, seed=1).loglik > -104.6


def test_a_discrete_chain_against_its_forward_recursion():
    y = np.random.default_rng(1).poisson(np.repeat([1, 6, 1, 6, 6, 1, 1, 6], 5)).astype(float)
    fit = ssm.Model(models.two_regimes, [ssm.Parameter("s", lower=0, upper=1)]).fit(y, seed=1)
    best = minimize_scalar(lambda s: -models.two_regimes_loglik(s, y), bounds=(0.01, 0.9))
    assert fit.params["s"] == pytest.approx(best.x, abs=0.2 * fit.stderr["s"])
    assert fit.loglik == pytest.approx(-best.fun, abs=4 * fit.loglik_se + 0.02)


def tangled(p):
    """Neither sums nor products of functions of one parameter."""
    if p["f"] > 1.5:
        raise ValueError("too persistent")
    phi = math.tanh(p["f"])
    return 4.5 * (1 - phi), phi, math.exp(p["v"]) / (1 + phi * math.exp(p["v"])), 1, 4.5, 1 + p["v"] ** 2


def test_iterated_filtering_alone_follows_any_build():
    """Before the response surface, which would hide a wrong chart."""
    model, twin = twins(tangled, {"f": 0.1, "v": -2})
    fit, exact = model.fit(Y, seed=1), twin.fit(Y)
    assert_as_exact(fit, twin, Y)
    traces = fit._fitted.method.traces
    ends = np.mean([values[-10:] for values in traces.values], axis=(0, 1))
    assert exact.loglik - twin.system(dict(zip(traces.names, ends, strict=True))).loglik(Y) < 0.3


@pytest.mark.parametrize("unit", [1e-3, 1e3])
def test_a_mean_that_starts_at_zero_finds_any_scale(unit):
    model, twin = twins()
    fixed = {"phi": 0.7, "h": unit**2}
    assert_as_exact(model.fit(unit * Y, fixed=fixed, seed=1), twin, unit * Y, fixed=fixed)


def test_estimates_on_their_bounds():
    parameters = [PARAMETERS[0], ssm.Parameter("phi", lower=0, upper=0.3), PARAMETERS[2], ssm.Parameter("h", lower=2)]
    model, twin = twins(parameters=parameters)
    fit = model.fit(Y, fixed={"q": 0.6}, seed=1)
    assert fit.at_bound == ("phi", "h") and fit.params["h"] == 2 and fit.params["phi"] < 0.3 and fit.params["q"] == 0.6
    assert_as_exact(fit, twin, Y, fixed={"q": 0.6})


def test_what_the_likelihood_does_not_determine():
    parameters = {"a": 1, "b": 2, "idle": 1}
    model, _ = twins(lambda p: stationary({"mu": p["a"] + p["b"], "phi": 0.7, "q": 0.6, "h": 1}), parameters)
    with pytest.warns(ssm.SSMWarning, match="does not determine a, b, idle"):
        fit = model.fit(Y, seed=1)
    assert set(fit.stderr.values()) == {math.inf}
    exact = twins()[1].fit(Y, fixed={"phi": 0.7, "q": 0.6, "h": 1})
    assert fit.params["a"] + fit.params["b"] == pytest.approx(exact.params["mu"], abs=0.3 * exact.stderr["mu"])


def test_too_few_particles_are_not_called_converged():
    with pytest.warns(ssm.SSMWarning) as caught:
        fit = twins()[0].fit(Y, **QUICK | {"particles": 16})
    assert not fit.converged and "use more particles" in fit.message and "Not converged" in fit.summary()
    assert any("cannot be trusted" in str(each.message) for each in caught)
    assert twins()[0].fit(Y, **QUICK).converged


def test_a_jump_that_few_particles_reach_is_not_called_converged():
    model, twin = twins(lambda p: (0, 1, p["q"], p["h"], 0, 1), PARAMETERS[2:])
    y = np.random.default_rng(1).standard_normal(30) + np.repeat([0, 10], 15)
    with pytest.warns(ssm.SSMWarning, match="particles explain row 15 of y"):
        fit = model.fit(y, seed=1, particles=4096, iterations=9, starts=2)
    assert not fit.converged and twin.fit(y).loglik - twin.system(fit.params).loglik(y) > 0.3


def test_the_error_of_a_variance_that_is_as_large_as_its_estimate():
    model, twin = twins(lambda p: (0, 1, p["q"], p["h"], 1100, 1e5), PARAMETERS[2:])
    y = ssm.datasets.load("nile")["flow"].iloc[:50]
    fit = model.fit(y, start={"q": 1000, "h": 1e4}, seed=2, iterations=15, starts=2)
    assert_as_exact(fit, twin, y, errors=0.2)


def test_everything_fixed_gives_the_likelihood(fit):
    again = fit.model.fit(Y, fixed=fit.params, seed=2)
    assert again.loglik == pytest.approx(twins()[1].system(fit.params).loglik(Y), abs=4 * again.loglik_se)


def test_the_seed_alone_fixes_the_fit_and_nothing_compiles_again(fit):
    compiled, one = set(compiling._COMPILED), twins()[0].fit(Y, threads=1, **QUICK)
    compiled |= set(compiling._COMPILED)

    class Pickling(ThreadPoolExecutor):
        def submit(self, *task):
            return super().submit(*pickle.loads(pickle.dumps(task)))

    with Pickling(2) as pool:
        other = twins()[0].fit(Y, threads=3, executor=pool, **QUICK)
    assert (one.params, one.loglik, one.stderr) == (other.params, other.loglik, other.stderr)
    assert one.params != twins()[0].fit(Y, **QUICK | {"seed": 2}).params
    assert set(compiling._COMPILED) <= compiled


def test_ctrl_c_keeps_the_search_so_far(monkeypatch):
    advance = Climb.advance

    def impatient(climb):
        if climb.done >= 9:
            raise KeyboardInterrupt
        return advance(climb)

    with monkeypatch.context() as patch, pytest.warns(ssm.SSMWarning, match="interrupted after 9 iterations"):
        patch.setattr(Climb, "advance", impatient)
        fit = twins()[0].fit(Y, **QUICK)
    assert not fit.converged and 0.2 < fit.params["h"] < 3
    assert twins()[0].fit(Y, start=fit.params, **QUICK).converged


def test_smoothing_and_forecasts_are_the_kalman_filters(fit):
    system = twins()[1].system(fit.params)
    for ours, exact in (
        (fit.smooth().state, system.smooth(Y).state),
        (fit.smooth().signal, system.smooth(Y).signal),
        (fit.filter().filtered, system.filter(Y).filtered),
        (fit.forecast(3).obs, system.forecast(Y, 3).obs),
    ):
        assert ours.index.equals(exact.index)
        assert np.abs((ours.values - exact.values) / np.asarray(exact.std).reshape(-1, 1)).max() < 0.15
        assert np.asarray(ours.std) == pytest.approx(np.asarray(exact.std), rel=0.1)
    live = fit.online(seed=1)
    live.update(5.0)
    more = system.loglik(np.append(Y, 5.0)) - system.loglik(Y)
    assert live.loglik - fit.loglik == pytest.approx(more, abs=0.05)


def test_saving_and_pickling(fit, tmp_path):
    fit.save(tmp_path / "fit.ssm")
    for again in ssm.load(tmp_path / "fit.ssm", model=fit.model), pickle.loads(pickle.dumps(fit)):
        assert again.summary() == fit.summary() and again.stderr == fit.stderr
        assert again.forecast(2).obs.mean.equals(fit.forecast(2).obs.mean)


def test_a_stored_file_opens():
    saved = ssm.load(Path(__file__).parents[2] / "fixtures/v1_if2.ssm", model=twins()[0])
    system, y = twins()[1].system(saved.params), models.series(30)
    assert saved.method == "if2" and saved.loglik == pytest.approx(system.loglik(y), abs=4 * saved.loglik_se)
    assert saved.forecast(1).obs.values == pytest.approx(system.forecast(y, 1).obs.values, abs=0.03)


def test_plots(fit):
    axes = ssm.plots.trace(fit).axes
    assert [each.get_ylabel() for each in axes] == ["log-likelihood", "mu", "phi", "q", "h"]
    assert axes[1].lines[0].get_ydata()[0] == 0 and len(axes[1].lines[0].get_ydata()) == 61
    assert len(fit.plot().axes) == 1
    known = models.RICKER.fit([60.0, 2, 40, 9], fixed={"r": 40, "sigma": 1, "phi": 9}, seed=1)
    assert [each.get_ylabel() for each in known.plot().axes] == ["y", known.system.state_names[0]]
    with pytest.raises(ssm.InputError, match="has no trace"):
        ssm.plots.trace(known)
    plt.close("all")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"draws": 100}, "expected particles="),
        ({"particles": 3}, "particles is 3"),
        ({"iterations": 0}, "iterations is 0"),
        ({"start": [{"mu": 1}, {"mu": 2}], "starts": 1}, "start has 2 entries"),
        ({"covariance": "opg"}, "expected 'hessian'"),
        ({"executor": 3}, "expected something with submit"),
        ({"method": "ukf", "iterations": 5}, "only with method='if2'"),
    ],
)
def test_bad_requests(options, message):
    with pytest.raises(ssm.InputError, match=message):
        twins()[0].fit(Y, **options)


def test_data_that_no_parameters_explain():
    with pytest.raises(ssm.InputError, match="no start led to parameters"):
        models.RICKER.fit([60.0, 2, -1, 9, 4], seed=1, iterations=3)
