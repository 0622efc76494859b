"""The damped trend, against the dense density of its differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, optimize, stats

import ssm

MODEL = ssm.Structural(ssm.Trend(damped=True))
TRUTH = {"var_irregular": 0.5, "var_level": 0.2, "var_slope": 0.3, "slope_damping": 0.8}


@pytest.fixture(scope="module")
def y():
    rng, slope = np.random.default_rng(0), [0.0]
    for _ in range(119):
        slope.append(0.8 * slope[-1] + 0.3**0.5 * rng.normal())
    return np.cumsum(slope + 0.2**0.5 * rng.normal(size=120)) + 0.5**0.5 * rng.normal(size=120)


def dense(y, irregular, level, slope, phi):
    gamma = slope / (1 - phi**2) * phi ** np.arange(len(y) - 1)
    gamma[:2] += level + 2 * irregular, -irregular
    return stats.multivariate_normal(cov=linalg.toeplitz(gamma)).logpdf(np.diff(y)) + stats.norm.logpdf(0)


def test_the_likelihood_and_its_maximum(y):
    assert MODEL.system(TRUTH).loglik(y) == pytest.approx(dense(y, *TRUTH.values()))
    top = optimize.minimize(lambda x: -dense(y, *x), list(TRUTH.values()), bounds=[(1e-9, 5)] * 3 + [(0, 0.99)])
    assert MODEL.fit(y).loglik == pytest.approx(-top.fun, abs=1e-4)


def test_forecasts_level_off(y, tmp_path):
    fit = MODEL.fit(y, fixed=TRUTH)
    fit.save(tmp_path / "fit.ssm")
    level, slope = fit.filter().filtered.values[-1]
    expected = level + slope * (1 - 0.8 ** np.arange(1, 31)) / 0.2
    assert_allclose(ssm.load(tmp_path / "fit.ssm").forecast(30).obs.values[:, 0], expected)


def test_correlated_slopes_start_stationary():
    model = ssm.Structural(ssm.Trend(damped=True, smooth=True), correlated=True)
    cov, phi = np.array([[1, 0.5], [0.5, 2]]), np.array([0.5, 0.9])
    params = {"var_irregular": np.eye(2), "var_slope": cov, "slope_damping[a]": 0.5, "slope_damping[b]": 0.9}
    assert_allclose(model.system(params, series=["a", "b"]).P1[1::2, 1::2], cov / (1 - np.outer(phi, phi)))


def test_what_is_refused(y):
    with pytest.raises(ssm.InputError, match="without shocks"):
        ssm.Trend(damped=True, stochastic=False)
    with pytest.raises(ssm.InputError, match="not damped"):
        MODEL.fit(y, fixed=TRUTH | {"slope_damping": 1})
    with pytest.raises(ssm.InputError, match="damped slope"):
        ssm.Structural(ssm.Trend(damped=True), prior={"level": (0, 1)}).fit(y)
