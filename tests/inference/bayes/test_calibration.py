"""Simulation-based calibration (Talts and others 2018): with parameters from the prior and data from the
model, the rank of the truth among the draws of a right sampler is uniform."""

import numpy as np
import pytest
from scipy import stats

import ssm

pytestmark = pytest.mark.usefixtures("short_runs")


def loaded(params):
    return ssm.StateSpace(Z=params["loading"], T=0.8, H=params["noise"], Q=params["shock"], a1=1, P1=params["shock"])


def counted(params):
    return ssm.StateSpace(Z=1, T=0.7, Q=params["shock"], d=params["mean"], family=ssm.Poisson())


SHOCK, VOLATILITY = stats.invgamma(4, scale=2), ssm.StochasticVolatility
LOADED = {"loading": stats.norm(1, 0.5), "noise": stats.invgamma(4, scale=2), "shock": SHOCK}
COUNTED = {"mean": stats.norm(1, 0.7), "shock": SHOCK}
RETURNS = {"mu": stats.norm(0, 1), "phi": stats.beta(5, 1.5, -1, 2), "sigma_eta": stats.halfnorm()}


def user_model(build, priors):
    return ssm.Model(build, [ssm.Parameter(name, 0.5, lower=prior.support()[0]) for name, prior in priors.items()])


# The method, the model, its priors, the number of data sets and the draws from each.
CASES = {
    "gibbs": ("gibbs", user_model(loaded, LOADED), LOADED, 100, 600),
    "metropolis": ("metropolis", user_model(loaded, LOADED), LOADED, 50, 150),
    "volatility": ("volatility", VOLATILITY(), RETURNS, 100, 600),
    "t volatility": ("volatility", VOLATILITY("t"), RETURNS | {"nu": stats.uniform(2.5, 8)}, 100, 600),
    "nais": ("nais", user_model(counted, COUNTED), COUNTED, 30, 80),
    "particle": ("particle", user_model(counted, COUNTED), COUNTED, 30, 80),
}


@pytest.mark.parametrize("name", CASES)
def test_ranks_are_uniform(name):
    method, model, priors, sets, draws = CASES[name]
    rng, ranks = np.random.default_rng(0), []
    for _ in range(sets):
        truth = {key: prior.rvs(random_state=rng) for key, prior in priors.items()}
        path = model.system(truth).simulate(15, seed=rng)
        options = {"draws": draws, "warmup": draws // 4, "chains": 1, "paths": 12, "method": method, "seed": rng}
        posterior = model.sample(path.y, priors=priors, **options)
        smoothed = posterior.smooth()
        pairs = [(smoothed.params[key], truth[key]) for key in priors] + [(smoothed.state.draws[:, 7], path.state[7])]
        ranks.append([(np.sum(kept < value) + rng.random()) / 13 for kept, value in pairs])
    for column in np.transpose(ranks):  # The second test sees a posterior that is too wide or too narrow.
        assert stats.kstest(column, "uniform").pvalue > 1e-3
        assert stats.kstest(np.abs(2 * column - 1), "uniform").pvalue > 1e-3
