"""Backtests of value at risk and expected shortfall."""

import pickle

import numpy as np
import pytest
from pytest import approx
from scipy import stats

import ssm
from tests.oracles.families import in_two_states
from tests.oracles.returns import Returns

RETURNS = 100 * np.log(ssm.datasets.load("sp500")["close"]).diff().dropna()


def against_standard_normal(y):
    model = ssm.Model(lambda p: ssm.StateSpace(Z=0, T=0, Q=1, H=p["v"]), [ssm.Parameter("v", lower=0)])
    return ssm.backtest(model, np.append(0.5, y), train=1, fixed={"v": 1})


def test_the_statistics_against_scipy():
    y = RETURNS.to_numpy()[:1200].copy()
    y[5::7] = np.nan
    found, seen = against_standard_normal(y).coverage(0.95), y[~np.isnan(y)]
    hits = seen < stats.norm.ppf(0.05)
    kupiec = stats.power_divergence(np.bincount(hits), len(hits) * np.array([0.95, 0.05]), lambda_=0)
    markov = stats.chi2_contingency(stats.contingency.crosstab(hits[:-1], hits[1:]).count, False, lambda_=0)
    both = kupiec.statistic + markov.statistic
    assert found.unconditional == approx(tuple(kupiec)) and found.independence == approx(tuple(markov)[:2])
    assert found.conditional == approx((both, stats.chi2.sf(both, 2)))
    assert found.expected_shortfall == approx(2.0627128) and np.nansum(found.violations) == hits.sum()
    assert f"{hits.sum()} of {len(hits):,} losses" in repr(found)


def test_the_tests_keep_their_size_and_see_a_heavy_tail():
    rng = np.random.default_rng(0)
    runs = [against_standard_normal(y).coverage(0.9) for y in rng.standard_normal((150, 500))]
    assert stats.kstest([run.shortfall.statistic for run in runs], "norm").pvalue > 0.01
    assert 1 <= sum(run.conditional.pvalue < 0.05 for run in runs) <= 16
    heavy = against_standard_normal(rng.standard_t(2, 3000) * stats.norm.ppf(0.1) / stats.t.ppf(0.1, 2)).coverage(0.9)
    assert heavy.unconditional.pvalue > 0.01 and heavy.shortfall.statistic > 4


def test_no_violations():
    found = against_standard_normal(np.zeros(300)).coverage()
    assert found.unconditional.statistic == approx(-600 * np.log(0.99)) and found.independence == (0, 1)


@pytest.mark.parametrize("window", [None, 200])
def test_each_day_uses_the_latest_fit_and_the_data_before_it(window):
    y, fixed = RETURNS.iloc[600:910], {"phi": 0.96, "sigma_eta": 0.25, "rho": -0.7, "nu": 8}
    model = ssm.StochasticVolatility("t", leverage=True)
    result = pickle.loads(pickle.dumps(ssm.backtest(model, y, train=290, refit=12, window=window, fixed=fixed)))
    found = result.coverage(0.975)
    for origin, t in (290, 290), (290, 301), (302, 309):
        truth = Returns(**result.params.loc[y.index[origin]])
        weights = truth.predicted(y.iloc[origin - (window or origin) : t])[-1]
        paths = result.forecast.std, found.value_at_risk, found.expected_shortfall, result.pit
        expected = *truth.risk(weights, 0.025), truth.below(weights, y.iloc[t])
        assert [path.loc[y.index[t], "close"] for path in paths] == approx(expected, rel=1e-5)


def test_switching_forecasts_are_those_of_a_fit_that_ends_before_them():
    y, model = RETURNS.to_numpy()[700:900], ssm.MarkovSwitching(order=1, switching="variance")
    result = ssm.backtest(model, y, train=190)
    found, risk = result.coverage(), model.fit(y[:-1], fixed=result.params.iloc[0]).risk()
    assert found.value_at_risk[-1] == approx(risk.value_at_risk[0])
    assert found.expected_shortfall[-1] == approx(risk.expected_shortfall[0])


def test_two_states_agree_with_one():
    y, params = RETURNS.to_numpy()[:64], {"mu": -0.5, "phi": 0.9, "sigma_eta": 0.25}
    one = ssm.StochasticVolatility()
    two = ssm.Model(lambda p: in_two_states(one.system(p)), [ssm.Parameter(name) for name in params])
    truth, found = (ssm.backtest(model, y, train=60, fixed=params, seed=1) for model in (one, two))
    assert found.pit == approx(truth.pit, abs=0.025)
    assert found.coverage(0.9).expected_shortfall == approx(truth.coverage(0.9).expected_shortfall, rel=0.06)


def test_counts_have_ranks_but_no_coverage():
    model = ssm.Structural(ssm.Level(), family=ssm.Poisson())
    y = ssm.StateSpace(Z=1, T=1, Q=0.002, family=ssm.Poisson()).simulate(500, seed=1).y
    result = ssm.backtest(model, y, train=50, fixed={"var_level": 0.002}, method="grid")
    assert stats.kstest(result.pit[:, 0], "uniform").pvalue > 0.01
    with pytest.raises(ssm.InputError, match="is of counts"):
        result.coverage()
