"""Each fast path against the general one."""

import numpy as np
import pandas as pd
import pytest

import ssm
from ssm._estimation.blueprint import Inputs
from tests.oracles.systems import random_system


@pytest.mark.parametrize("seed", range(12))
def test_a_panel_is_smoothed_as_each_series_alone(seed):
    rng, k = np.random.default_rng(seed), [1, 8, 21, 600][seed % 4]
    noise, m = "singular" if seed == 10 else "diagonal", 3 if seed in (8, 9) else 1
    system = ssm.StateSpace(**random_system(rng, 30, 1, m, 1, varying=0.5, noise=noise, diffuse=seed % 3 / 2))
    y = pd.DataFrame(np.where(rng.random((30, k)) < 0.3, np.nan, rng.normal(size=(30, k))), 1990 + np.arange(30))
    panel = ssm.smooth_panel(system, y)
    for j in {0, k // 2, k - 1}:
        alone = system.smooth(y[j])
        assert panel.loglik[j] == pytest.approx(alone.loglik, abs=1e-9)
        for ours, theirs in zip(panel.interval(0.8), alone.signal.interval(0.8), strict=True):
            pd.testing.assert_series_equal(ours[j], theirs[j], rtol=1e-9, atol=1e-9)


def test_a_panel_names_the_series_that_fails():
    with pytest.raises(ssm.UnidentifiedError, match="series b: "):
        ssm.smooth_panel(ssm.StateSpace(Z=1, T=1, H=1, Q=1), pd.DataFrame({"a": [1, 2], "b": np.nan}))


MODELS = [
    (ssm.ARIMA(), {}),
    (ssm.ARIMA((3, 0, 0), mean=True), {"ar_1": 1.2, "ar_2": -0.7, "ar_3": 0.3, "mean": 2}),
    (ssm.ARIMA((1, 1, 3)), {"ar_1": -0.9, "ma_1": 0.4, "ma_2": -0.3, "ma_3": 0.2}),
    (ssm.ARIMA((0, 1, 1), (0, 1, 1, 12)), {"ma_1": -1, "seasonal_ma_1": -0.99}),
    (
        ssm.ARIMA((2, 0, 1), (1, 0, 1, 7)),
        {"ar_1": 0.5, "ar_2": 0.49, "ma_1": 0.3, "seasonal_ar_1": 0.9, "seasonal_ma_1": -0.5},
    ),
    (ssm.Structural(ssm.Level()), {"var_irregular": 1, "var_level": 0}),
    (
        ssm.Structural(ssm.Trend(), ssm.Seasonal(12)),
        {"var_irregular": 1, "var_level": 0.1, "var_slope": 1e-4, "var_seasonal": 0},
    ),
    (
        ssm.Structural(ssm.Level(), ssm.Seasonal(4, kind="trigonometric"), irregular=False),
        {"var_level": 1, "var_seasonal": 0.1},
    ),
]


@pytest.mark.parametrize(("model", "params"), MODELS, ids=repr)
def test_chandrasekhars_recursions_equal_the_filter_up_to_a_constant(model, params):
    params = params | ({"variance": 2} if isinstance(model, ssm.ARIMA) else {})
    y = model.system(params).simulate(300, seed=1).y
    shortcut = model._blueprint(Inputs(300)).shortcut(y)
    other = {name: value + 0.1 if name.startswith("var") else 0.8 * value for name, value in params.items()}
    first, second = (shortcut(point).value - model.system(point).loglik(y) for point in (params, other))
    assert first == pytest.approx(second, abs=1e-7)


def test_a_fit_does_not_trust_a_shortcut_that_disagrees_with_the_filter(monkeypatch):
    from ssm._gaussian.arma import Stationary

    right = Stationary.likelihood
    monkeypatch.setattr(Stationary, "likelihood", lambda self, w, *rest: right(self, 1.001 * w, *rest))
    fit = ssm.Structural(ssm.Level()).fit(ssm.datasets.load("nile"))
    assert fit.params == pytest.approx({"var_irregular": 15099, "var_level": 1469.1}, rel=2e-4)
