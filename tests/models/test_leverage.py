"""Stochastic volatility with leverage and a mean: fits, forecasts, live filters, files and the command."""

import json
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm
from ssm._cli import main
from tests.oracles.leverage import integrate

FIXTURES = Path(__file__).parents[1] / "fixtures"
RETURNS = 100 * np.diff(np.log(ssm.datasets.load("sp500")["close"].to_numpy()))
N = 300
EXOG = pd.DataFrame({"wave": np.sin(np.arange(N + 10.0)), "slow": np.cos(np.arange(N + 10) / 30)})
TRUTH = {
    "mu": -0.5,
    "phi": 0.9,
    "sigma_eta": 0.4,
    "nu": 8.0,
    "rho": -0.7,
    "beta_slow": 0.5,
    "mean": 0.2,
    "mean_wave": 0.6,
}
MODEL = ssm.StochasticVolatility("t", leverage=True, mean=["wave"])


@cache
def simulated():
    y = MODEL.system(TRUTH, EXOG).simulate(N + 10, seed=1).y[:, 0]
    y[[5, 50, 51, N + 3]] = np.nan
    return y


def exact(y, params, **options):
    """For the first times of `EXOG`."""
    x = EXOG[: len(y)]
    mean, d = params["mean"] + params["mean_wave"] * x["wave"].to_numpy(), params["beta_slow"] * x["slow"].to_numpy()
    dynamics = params["mu"], params["phi"], params["sigma_eta"], params.get("rho", 0), params.get("nu")
    return integrate(y, *dynamics, mean=mean, d=d, **{"span": (-6, 6), "points": 100} | options)


def test_the_exact_maximum_on_the_sp500():
    fit = ssm.StochasticVolatility(leverage=True).fit(RETURNS - RETURNS.mean())
    assert (fit.method, fit.converged) == ("grid", True)
    assert fit.loglik == pytest.approx(-3364.492, abs=1e-3)
    assert list(fit.params.values()) == pytest.approx([-0.197, 0.97254, 0.2480, -0.7916], rel=3e-3)
    assert list(fit.stderr.values()) == pytest.approx([0.116, 0.0046, 0.0203, 0.036], rel=0.02)


@pytest.mark.parametrize(("leverage", "method"), [(True, None), (False, "nais"), (False, "spdk"), (False, "grid")])
def test_a_fit_with_regressors_is_at_the_peak_of_the_exact_likelihood(leverage, method):
    y, known = simulated()[:N], {"nu": 8, "phi": 0.9} | ({"rho": -0.7} if leverage else {})
    fit = ssm.StochasticVolatility("t", leverage, mean=["wave"]).fit(y, EXOG[:N], fixed=known, method=method, seed=1)
    peak = exact(y, fit.params).loglik
    assert fit.loglik == pytest.approx(peak, abs=4 * fit.loglik_se + 1e-4)
    for name in "mean", "mean_wave", "beta_slow":
        sides = [exact(y, fit.params | {name: fit.params[name] + k * fit.stderr[name]}).loglik for k in (-1, 1)]
        assert max(sides) < peak - 0.35
    mean = fit.params["mean"] + fit.params["mean_wave"] * EXOG["wave"][N : N + 3]
    assert np.ravel(fit.forecast(3, EXOG[N : N + 3].to_numpy()).obs.mean) == pytest.approx(mean.to_numpy())


@pytest.mark.parametrize("options", [{}, {"particles": 20_000, "seed": 1}])
def test_a_saved_fit_and_its_saved_filter_go_on(options, tmp_path):
    y, x = simulated(), EXOG.to_numpy()
    MODEL.fit(y[:N], EXOG[:N].set_axis(range(N)), fixed=TRUTH).save(tmp_path / "fit.ssm")
    live = ssm.load(tmp_path / "fit.ssm").online(**options)
    for t in range(N, N + 4):
        live.update(y[t], x[t])
    live.save(tmp_path / "live.ssm")
    live = ssm.load(tmp_path / "live.ssm")
    live.update(y[N + 4 : N + 8], x[N + 4 : N + 8])
    truth = exact(np.r_[y[: N + 8], np.nan, np.nan], TRUTH)
    assert live.loglik == pytest.approx(truth.loglik, abs=0.06 if options else 1e-4)
    assert np.ravel(live.forecast(2, x[-2:]).state.mean) == pytest.approx(truth.moments("filtered")[0][-2:], abs=0.03)


def test_a_constant_mean_in_a_live_filter_only_shifts_the_data():
    params, y = {"mu": 0, "phi": 0.9, "sigma_eta": 0.3}, RETURNS[:20]
    plain = ssm.StochasticVolatility().system(params).online(500, seed=1)
    shifted = ssm.StochasticVolatility(mean=True).system(params | {"mean": 5}).online(500, seed=1)
    for value in y:
        assert shifted.update(value + 5).loglik == pytest.approx(plain.update(value).loglik, abs=1e-8)
    assert shifted.forecast(2).obs.quantile(0.1) == pytest.approx(plain.forecast(2).obs.quantile(0.1) + 5)


def test_the_last_return_moves_the_volatility_of_tomorrow():
    params, model = {"mu": 0, "phi": 0.95, "sigma_eta": 0.3, "rho": -0.8}, ssm.StochasticVolatility(leverage=True)
    variances = []
    for last in -2.0, 2.0:
        y = np.r_[RETURNS[:50], last]
        truth = integrate(np.r_[y, [np.nan] * 3], **params, span=(-7, 7))
        variances.append(model.fit(y, fixed=params).forecast(3, seed=1).obs.std[:, 0] ** 2)
        assert variances[-1] == pytest.approx(truth.filtered[-3:] @ np.exp(truth.points), rel=0.02)
    assert variances[0][0] > 2 * variances[1][0]


@pytest.mark.parametrize(
    ("options", "names"),
    [
        ({"mean": True}, "beta_a beta_day_y beta_day_z beta_b mean"),
        ({"mean": "a"}, "beta_day_y beta_day_z beta_b mean mean_a"),
        ({"mean": ["day", "b"]}, "beta_a mean mean_day_y mean_day_z mean_b"),
        ({"mean": ["a", "day"], "variance": ["a", "b"]}, "beta_a beta_b mean mean_a mean_day_y mean_day_z"),
    ],
)
def test_which_regressors_go_where(options, names):
    exog = pd.DataFrame({"a": np.sin(np.arange(30)), "day": pd.Categorical(list("xyz") * 10), "b": np.arange(30.0)})
    with pytest.raises(ssm.InputError, match=f"all of: mu, phi, sigma_eta, {names.replace(' ', ', ')}$"):
        ssm.StochasticVolatility(**options).system({}, exog)


def test_the_columns_of_an_array_go_by_position_or_by_name():
    x, params = EXOG.to_numpy(), {"mu": 0, "phi": 0.5, "sigma_eta": 1, "beta_x1": 2, "mean": 3, "mean_x2": 4}
    for column in 1, "x2":
        system = ssm.StochasticVolatility(mean=[column]).system(params, x)
        assert system.family.mean[:, 0] == pytest.approx(3 + 4 * x[:, 1])
        assert system.d[:, 0] == pytest.approx(2 * x[:, 0])


@pytest.mark.parametrize(
    ("options", "fit", "message"),
    [
        ({"leverage": -0.5}, {}, "fixed={'rho'"),
        ({"mean": 0.05}, {}, "fixed={'mean'"),
        ({"leverage": True}, {"method": "nais"}, "cannot allow for leverage; expected 'grid'"),
        ({"leverage": True}, {"method": "qml"}, "cannot allow for leverage"),
        ({"mean": True}, {"method": "qml"}, "cannot estimate a mean"),
        ({"mean": ["wave"]}, {}, "there is no exog"),
        ({"mean": ["wove"]}, {"exog": EXOG}, "expected one of wave, slow, or a position from 0 to 1"),
        ({"variance": ["wave"]}, {"exog": EXOG}, "slow, in neither"),
        ({"mean": ["one"]}, {"exog": EXOG.assign(one=1.0)}, "collinear"),
    ],
)
def test_refusals(options, fit, message):
    with pytest.raises(ssm.InputError, match=message):
        ssm.StochasticVolatility(**options).fit(simulated(), **fit)


def test_a_likelihood_that_rises_to_perfect_correlation_ends_at_the_bound():
    model = ssm.StochasticVolatility(leverage=True)
    fit = model.fit(RETURNS[500:750])
    assert (fit.at_bound, fit.converged, fit.params["rho"]) == (("rho",), True, pytest.approx(-0.99))
    assert model.system(fit.params | {"rho": -0.999}).family.rho == -0.999


@pytest.mark.filterwarnings("ignore:the chains have not mixed")
def test_other_samplers_take_over_or_refuse():
    model, y = ssm.StochasticVolatility(leverage=True), RETURNS[:40]
    short = {"draws": 5, "warmup": 0, "chains": 1, "fixed": {"mu": -1, "phi": 0.9, "sigma_eta": 0.3}, "seed": 1}
    assert model.sample(y, particles=64, **short).method == "particle"
    assert model.sample(y, priors={"rho": stats.triang(0.5, -1, 2)}, **short).method == "grid"
    with pytest.raises(ssm.InputError, match="cannot allow for leverage; expected another method"):
        model.sample(y, method="nais", **short)


def test_a_users_model_that_starts_at_no_correlation_is_still_fitted_on_the_grid():
    def build(params):
        return ssm.StateSpace(Z=1, T=0.97, Q=0.05, c=-0.015, family=ssm.Volatility(rho=params["rho"]))

    fit = ssm.Model(build, [ssm.Parameter("rho", lower=-1, upper=1)]).fit(RETURNS[:400])
    ours = ssm.StochasticVolatility(leverage=True).fit(
        RETURNS[:400], fixed={"mu": -0.5, "phi": 0.97, "sigma_eta": 0.05**0.5}
    )
    assert fit.params["rho"] == pytest.approx(ours.params["rho"], abs=1e-3)
    assert fit.params["rho"] < -0.5


def test_a_field_called_rho_in_another_family_is_no_leverage():
    @dataclass(frozen=True)
    class Scaled(ssm.Family):
        rho: float

        @staticmethod
        def log_density(y, signal, params):
            return -0.5 * (y - params[0] * signal) ** 2

    y, gaussian = RETURNS[:10], ssm.StateSpace(Z=0.5, T=0.5, Q=1, H=1)
    mode = ssm.posterior_mode(ssm.StateSpace(Z=1, T=0.5, Q=1, family=Scaled(0.5)), y)
    assert mode.state.mean == pytest.approx(gaussian.smooth(y).state.mean, abs=1e-6)


def test_version_1_files():
    """`MODEL` on the first 60 of `simulated()`: at `TRUTH`, and with rho alone sampled, by 2 x 500 draws."""
    y, x = simulated(), EXOG.to_numpy()
    truth = exact(np.r_[y[:60], np.nan], TRUTH)
    for name in "fit", "particles":
        loaded = ssm.load(FIXTURES / f"v1_leverage_{name}.ssm")
        assert loaded.loglik == pytest.approx(truth.loglik, abs=1e-4)
        assert loaded.forecast(1, x[60]).state.values[0, 0] == pytest.approx(truth.moments("filtered")[0][-1], abs=0.1)
    posterior, nodes = ssm.load(FIXTURES / "v1_leverage_posterior.ssm"), np.linspace(-0.9, 0.9, 13)
    weights = np.exp([exact(y[:60], TRUTH | {"rho": rho}).loglik for rho in nodes]) * stats.beta.pdf(nodes, 4, 4, -1, 2)
    row = posterior.table().loc["rho"]
    assert row["mean"] == pytest.approx(weights @ nodes / weights.sum(), abs=4 * row["mcse"])
    assert posterior.forecast(1, x[60]).obs.values[0, 0] == pytest.approx(0.2 + 0.6 * x[60, 0])


def test_the_command(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    EXOG[:N].assign(y=simulated()[:N]).rename_axis("t").to_csv("data.csv")
    EXOG[N:].rename_axis("t").to_csv("future.csv")
    flags = "data.csv --index t --column y --model sv-t --leverage --exog wave --exog slow --format json"
    known = {name: value for name, value in TRUTH.items() if "mean" not in name}
    flags += "".join(f" --fix {name}={value}" for name, value in known.items())
    assert main(f"fit {flags} --in-mean wave --particles 2000 --filter twisted --save fit.ssm".split()) == 0
    found, fit = json.loads(capsys.readouterr().out), MODEL.fit(simulated()[:N], EXOG[:N], fixed=known)
    assert found["params"] == pytest.approx(fit.params, abs=1e-4)  # So the mean was not taken off first.
    assert found["particle_loglik"] == pytest.approx(fit.loglik, abs=0.15)
    assert main(["forecast", "--load", "fit.ssm", "--future", "future.csv", "--steps", "2", "--format", "json"]) == 0
    means = [row["y"] for row in json.loads(capsys.readouterr().out)["table"]]
    assert means == pytest.approx(
        (fit.params["mean"] + fit.params["mean_wave"] * EXOG["wave"][N : N + 2]).tolist(), abs=1e-3
    )
    assert main(f"fit {flags} --in-mean other".split()) != 0
    assert "expected --exog other too" in capsys.readouterr().err
