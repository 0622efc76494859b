"""Likelihoods at many values of the parameters in one call, against the Kalman filter."""

import numpy as np
import pytest
from pytest import approx

import ssm
from ssm import AR, ARIMA, Cycle, Level, Regression, Seasonal, Structural, Trend
from ssm._inference.blueprint import checked_data
from ssm._models.structural_fitting import StructuralBatch

Y = np.log(ssm.datasets.load("airline").to_numpy(float)[:, 0])
X = np.column_stack([1e3 * np.cos(np.arange(144.0) ** 2), np.arange(144) > 90])
MODELS = [
    (Structural(Trend(), Seasonal(12)), None),
    (Structural(Trend(), Seasonal(12, harmonics=2), Regression()), X),
    (Structural(Trend(), Seasonal(52.18, harmonics=2)), None),
    (Structural(Trend(smooth=True), Cycle(), Cycle(name="short"), ssm.Intervention(50)), None),
    (Structural(Level(drift=True), Seasonal(4, stochastic=False), AR(3), irregular=False), None),
    (Structural(AR(2, mean=True), Cycle()), None),
    (Structural(Level(), AR(1, mean=True)), None),
    (Structural(Level(), Regression(stochastic=True)), X),
    (ssm.Clark(correlated=True), None),
    (ARIMA((0, 1, 0)), None),
    (ARIMA((2, 1, 2), (1, 0, 1, 12), mean=True), X),
    (ARIMA((1, 0, 1), (0, 1, 1, 12), regression="state"), X),
]


def batch_of(model, y, exog=None):
    data, inputs = checked_data(y, exog)
    return model.blueprint(inputs).batch(data.values)


def points(names, count):
    ranges = {"var": (1e-4, 1e-2), "period": (2, 40), "damping": (0.1, 0.999), "beta_x1": (-1e-4, 1e-4)}
    bounds = [next((pair for word, pair in ranges.items() if word in name), (-0.3, 0.3)) for name in names]
    return np.random.default_rng(0).uniform(*np.transpose(bounds), (count, len(names)))


@pytest.mark.parametrize("gaps", [[], [0, 5, 70, 71, 143]], ids=["whole", "gaps"])
@pytest.mark.parametrize(("model", "exog"), MODELS, ids=[repr(model) for model, _ in MODELS])
def test_a_batch_equals_the_filter_up_to_a_constant(model, exog, gaps):
    y = Y.copy()
    y[gaps] = np.nan
    batch = batch_of(model, y, exog)
    theta = points(batch.names, 11)
    if batch.names[0] == "var_irregular":
        theta[0, 0] = theta[1, 1] = 0
    systems = (model.system(dict(zip(batch.names, row, strict=True)), exog, index=len(y)) for row in theta)
    exact = np.array([system.loglik(y) for system in systems])
    for each in filter(None, [batch, batch.finer()]):
        found = each.logliks(theta)
        assert found - found[0] == approx(exact - exact[0], rel=1e-8, abs=1e-5)


def test_several_series_add_up():
    model, y = Structural(Level(), AR(1)), np.column_stack([Y, Y[::-1] ** 2])
    batch = batch_of(model, y)
    theta = points(batch.names, 3)
    exact = [model.system(dict(zip(batch.names, row, strict=True)), series=["0", "1"]).loglik(y) for row in theta]
    assert np.diff(batch.logliks(theta)) == approx(np.diff(exact))


@pytest.mark.parametrize(
    ("model", "name"),
    [
        (Structural(Level(), AR(2)), "ar_2"),
        (Structural(Level(), Cycle()), "cycle_damping"),
        *((ARIMA((1, 0, 2), (0, 0, 1, 4)), name) for name in ("ar_1", "ma_1", "seasonal_ma_1")),
    ],
)
def test_a_row_outside_the_constraints_is_rejected_alone(model, name):
    batch = batch_of(model, Y)
    theta = points(batch.names, 3)
    theta[1, batch.names.index(name)] = 1.5
    assert np.isfinite(batch.logliks(theta)).tolist() == [True, False, True]


def test_a_fit_does_not_trust_a_batch_that_disagrees_with_the_filter(monkeypatch):
    model, right = Structural(Trend(), Seasonal(12)), StructuralBatch.sums
    expected = model.fit(Y).params
    monkeypatch.setattr(StructuralBatch, "sums", lambda self, theta: right(self, theta) * [1, 1.01])
    assert model.fit(Y).params == approx(expected, rel=1e-2, abs=1e-12)
