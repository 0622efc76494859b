"""Data without noise. The truth is its own continuation."""

import json
import math

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import ssm
from ssm import AR, ARIMA, Level, Model, Parameter, Seasonal, StateSpace, Structural, Trend
from ssm._cli import main
from tests.oracles.series import NILE

N, TIMES = 40, np.arange(46.0)
SEVEN, LINE, SEASON = 0 * TIMES + 7.1, 0.1 * TIMES - 4.1, np.resize([0.3, 0, -1.7, 5.1], 46)  # The line crosses zero.
X = np.column_stack([np.cos(TIMES**2), 2000 + TIMES])


def around_a_mean(p):
    return StateSpace(Z=1, T=p["phi"], Q=p["q"], H=math.exp(p["log_h"]), d=p["mean"])


OWN = [Parameter("phi", lower=-1, upper=1), Parameter("q", lower=0), Parameter("log_h"), Parameter("mean")]
CASES = [
    (Structural(Level()), SEVEN, None),
    (Structural(Level()), 0 * SEVEN, None),
    (Structural(Level(), prior={"level": (0, 1e7)}), SEVEN, None),
    (Structural(Level(), ssm.Cycle()), SEVEN, None),
    (Structural(Level(), Seasonal(365.25, harmonics=2)), SEVEN, None),
    (Structural(Trend()), LINE, None),
    (Structural(Level(drift=True), Seasonal(4)), LINE + SEASON, None),
    (Structural(Seasonal(12, harmonics=1)), np.sin(TIMES * np.pi / 6), None),
    (Structural(Level(), ssm.Regression()), X @ [2, 0.3] - 600, X),
    (ARIMA(mean=True), 0 * SEVEN, None),
    (ARIMA((2, 0, 2), mean=True), SEVEN, None),
    (ARIMA((1, 1, 1), (0, 1, 1, 4)), LINE + SEASON, None),
    (ARIMA((1, 0, 1), mean=True), X @ [2, 0.3] - 600, X),
    (ssm.Spline(), LINE, None),
    (ssm.Clark(correlated=True), LINE, None),
    (Model(around_a_mean, OWN), SEVEN, None),
]


def exact_fit(model, y, exog=None):
    with pytest.warns(ssm.SSMWarning, match="there is no noise in y") as caught:
        fit = model.fit(y, exog)
    assert len(caught) == 1
    return fit


@pytest.mark.parametrize("gaps", [[], [0, 7, 20, 21, N - 1]])
@pytest.mark.parametrize(
    ("model", "truth", "exog"), CASES, ids=lambda item: repr(item) if isinstance(item, Model) else ""
)
def test_an_exact_fit_continues_the_data(model, truth, exog, gaps, tmp_path):
    def rows(start, stop):
        return None if exog is None else exog[start:stop]

    y = truth[:N].copy()
    y[gaps] = np.nan
    fit = exact_fit(model, y, rows(0, N))
    assert fit.converged and (fit.loglik, fit.aic, fit.bic) == (math.inf, -math.inf, -math.inf)
    assert max(np.max(fit.system.Q), np.max(fit.system.H)) < 1e-28 and "exact" in fit.summary()
    assert fit.smooth().signal.values[:, 0] == approx(truth[:N], abs=1e-9)
    assert all(np.isfinite(part.values).all() for part in fit.components().values())
    fit.save(tmp_path / "fit.ssm")
    loaded = ssm.load(tmp_path / "fit.ssm")
    for each in fit, loaded:
        ahead = each.forecast(6, rows(N, None)).obs
        assert ahead.values[:, 0] == approx(truth[N:], abs=1e-9) and ahead.cov == approx(0, abs=1e-18)
    live = loaded.online()
    live.update(truth[N : N + 3], rows(N, N + 3))
    assert live.forecast(3, rows(N + 3, None)).obs.values[:, 0] == approx(truth[N + 3 :], abs=1e-9)


def test_the_report_tells_the_kinds_of_parameter_apart():
    fit = exact_fit(ARIMA((1, 1, 0), mean=True), LINE)
    assert fit.params == {"ar_1": 0, "mean": approx(0.1), "variance": 0}
    assert (fit.at_bound, fit.fixed, fit.stderr["ar_1"], fit.stderr["mean"]) == (("variance",), (), math.inf, 0)


@pytest.mark.parametrize("model", [Structural(Trend()), Structural(Level(drift=True), AR())], ids=repr)
def test_a_constant_column_leaves_the_others_their_own_fit(model):
    with pytest.warns(ssm.SSMWarning, match=r"no noise in y\['shut'\]: it is constant"):
        both = model.fit(pd.DataFrame({"shut": 0.0, "flow": NILE}))
    ahead, alone = both.forecast(3).obs, model.fit(NILE).forecast(3).obs
    assert ahead.values[:, 0] == approx(0) and ahead.values[:, 1] == approx(alone.values[:, 0], rel=1e-3)
    assert ahead.cov[:, 1, 1] == approx(alone.cov[:, 0, 0], rel=1e-2)


def test_slight_noise_and_fixed_noise_are_not_exact():
    model = Structural(Level())
    assert model.fit(1e9 + 1e-2 * NILE).loglik == approx(model.fit(NILE).loglik - 99 * math.log(1e-2), abs=0.01)
    fit = model.fit(SEVEN, fixed={"var_irregular": 1})
    assert fit.loglik == approx(-0.5 * (46 * math.log(2 * math.pi) + math.log(46)))


def test_a_model_without_a_mean_says_that_y_is_constant():
    with pytest.warns(ssm.SSMWarning, match=r"y is constant.*ARIMA\(mean=True\)") as caught:
        fit = ARIMA((1, 0, 0)).fit(SEVEN)
    assert len(caught) == 1 and fit.forecast(3).obs.values == approx(7.1)


@pytest.mark.parametrize(("family", "name"), [(ssm.StudentT(), "scale"), (ssm.Gamma(), "shape")])
def test_a_continuous_family_names_the_cause(family, name):
    with pytest.raises(ssm.InputError, match=f"y is constant.*a fixed {name}"):
        Structural(Level(), family=family).fit(SEVEN)


def test_a_panel_keeps_its_constant_series():
    with pytest.warns(ssm.SSMWarning, match="it is constant"):
        panel = ssm.fit_panel(Structural(Level()), {"flow": NILE, "seven": SEVEN})
    assert list(panel.warnings) == ["seven"] and panel.forecast(2)["seven"].obs.values == approx(7.1)


@pytest.mark.filterwarnings("default::ssm.SSMWarning")
def test_the_command_forecasts_and_plots(tmp_path, capsys):
    pd.DataFrame({"year": 1950 + np.arange(46), "y": SEVEN}).to_csv(tmp_path / "y.csv", index=False)
    for command in ["smooth"], ["forecast", "--steps", "2"]:
        flags = "--model", "trend", "--format", "json", "--plot", str(tmp_path / "y.png")
        assert not main([*command, str(tmp_path / "y.csv"), *flags])
        record = json.loads(capsys.readouterr().out)
    assert record["loglik"] is None and [row["y"] for row in record["table"]] == approx([7.1, 7.1])
