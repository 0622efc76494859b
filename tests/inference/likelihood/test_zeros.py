"""Returns of exactly zero: a few are data, more get a warning, and a flood an error whose advice works."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm

MODEL = ssm.StochasticVolatility()
Y = MODEL.system({"mu": 0, "phi": 0.97, "sigma_eta": 0.2}).simulate(600, seed=0).y[:, 0]


def stale(share):
    return Y * (np.random.default_rng(1).random(len(Y)) > share)


@pytest.mark.parametrize(
    "model",
    [MODEL, ssm.StochasticVolatility("t"), ssm.Structural(ssm.AR(1, mean=True), family=ssm.Volatility())],
    ids=repr,
)
def test_a_flood_is_named_and_the_advice_works(model):
    y = stale(0.35)
    for run in model.fit, model.sample:
        with pytest.raises(ssm.InputError, match=rf"{(y == 0).sum()} of the 600 returns .* zero.*no maximum") as told:
            run(y, seed=1)
    names = {"np": np, "y": y}
    exec(str(told.value).split("missing: ")[1], names)
    mended, clean = model.fit(names["y"], seed=1), model.fit(Y, seed=1)
    for name in mended.params.keys() - {"nu"}:
        assert abs(mended.params[name] - clean.params[name]) < 3 * mended.stderr[name]


def test_nothing_but_zeros():
    with pytest.raises(ssm.InputError, match=r"\(100%\) are exactly zero"):
        ssm.Structural(ssm.Level(), family=ssm.Volatility()).fit(np.zeros(50), seed=1)


def test_a_long_run_is_named_by_its_date():
    y = pd.Series(Y, pd.period_range("2000-01-01", periods=600))
    y["2000-07-01":"2000-08-29"] = 0
    with pytest.raises(ssm.InputError, match="60 of them in a row from 2000-07-01"):
        ssm.Structural(ssm.Level(), family=ssm.Volatility()).fit(y, seed=1)


@pytest.mark.parametrize("y", [stale(0.13), np.where(np.arange(600) // 12 == 20, 0, Y)], ids=["share", "run"])
def test_fewer_leave_a_maximum_and_get_a_warning(y):
    with pytest.warns(ssm.SSMWarning, match="exactly zero.*bias the estimates"):
        assert MODEL.fit(y, seed=1).converged


@pytest.mark.filterwarnings("ignore:.*(R-hat|effective)")
def test_priors_of_ones_own_may_hold_the_chains():
    with pytest.warns(ssm.SSMWarning, match="exactly zero"):
        posterior = MODEL.sample(
            stale(0.35), priors={"sigma_eta": stats.uniform(0, 0.3)}, draws=50, warmup=100, chains=1, seed=1
        )
    assert posterior.draws["sigma_eta"].max() <= 0.3


@pytest.mark.parametrize("y", [stale(0.03), 0.4 * np.round(Y / 0.4)], ids=["few", "rounded"])
def test_a_few_or_those_that_rounding_explains_are_taken_as_they_are(y):
    fit, clean = MODEL.fit(y, seed=1), MODEL.fit(Y, seed=1)
    assert fit.nobs == 600 > np.count_nonzero(y) + 10
    for name, value in clean.params.items():
        assert abs(fit.params[name] - value) < clean.stderr[name]


def test_zeros_are_found_after_the_mean_is_taken_off():
    y = stale(0.13)
    names = {"np": np, "y": y - y.mean()}
    with pytest.warns(ssm.SSMWarning, match="exactly zero but for the mean") as caught:
        MODEL.fit(names["y"], seed=1)
    exec(str(caught[0].message).split("missing: ")[1], names)
    np.testing.assert_array_equal(np.isnan(names["y"]), y == 0)
    assert MODEL.fit(names["y"], seed=1).converged
