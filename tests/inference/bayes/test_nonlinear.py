"""The samplers of nonlinear models, against posteriors that are integrated on a grid."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm
from ssm._inference.bayes.smc2 import Population
from tests.oracles import nonlinear_models as models

pytestmark = pytest.mark.usefixtures("short_runs")

Y = pd.Series(models.series(20), pd.period_range("2000", periods=20, freq="Y"))
Y.iloc[7] = np.nan
PRIORS = {"mu": stats.norm(4, 2), "h": stats.gamma(4, scale=0.25)}
KNOWN = {"phi": 0.6, "q": 1}
COUNTS = np.array([7, 5, 0, 1, np.nan, 2, 0, 8, 6, 5, 1, 0])
SIZES = {"particle": {"draws": 400, "warmup": 50}, "pgas": {"draws": 400, "warmup": 20}, "smc2": {"draws": 120}}


def on_a_grid(numbers, y):
    """The grid's points, their posterior weights, and the log marginal likelihood."""
    twin = models.twins(numbers)[1]
    mu, h = np.linspace(-2, 11, 30), np.linspace(0.05, 4, 24)
    points = [KNOWN | {"mu": a, "h": b} for a in mu for b in h]
    logs = np.add.outer(PRIORS["mu"].logpdf(mu), PRIORS["h"].logpdf(h)).ravel()
    logs += [twin.system(point).loglik(y) for point in points]
    total = np.logaddexp.reduce(logs)
    return points, np.exp(logs - total), total + np.log((mu[1] - mu[0]) * (h[1] - h[0]))


def assert_moments(posterior, values, weights):
    for name, row in posterior.table().iterrows():
        mean = weights @ values[name]
        assert row["mean"] == pytest.approx(mean, abs=4 * row["mcse"])
        assert row["sd"] == pytest.approx(np.sqrt(weights @ (values[name] - mean) ** 2), rel=4 / row["ess_bulk"] ** 0.5)
        assert row["ess_bulk"] > 50


def sample(method, numbers=models.stationary, y=Y, **options):
    options = {"priors": PRIORS, "fixed": KNOWN, "chains": 2, "seed": 1, "paths": 300} | SIZES[method] | options
    return models.twins(numbers)[0].sample(y, method=None if method == "particle" else method, **options)


@pytest.fixture(scope="module")
def truth():
    return on_a_grid(models.stationary, Y)


@pytest.mark.parametrize("method", SIZES)
def test_parameters_states_and_forecasts(method, truth):
    posterior, (points, weights, _) = sample(method), truth
    assert posterior.method == method
    assert_moments(posterior, pd.DataFrame(points), weights)

    likely, twin = np.flatnonzero(weights > 1e-4), models.twins()[1]
    smoothed = [twin.system(points[i]).smooth(np.append(Y, np.nan)).state.values[:, 0] for i in likely]
    exact = np.average(smoothed, axis=0, weights=weights[likely])
    states, ahead = posterior.smooth(), posterior.forecast(1).obs
    assert np.abs(states.signal.values[:, 0] - exact[:-1]).max() < 4 * states.state.std.max().max() / np.sqrt(150)
    assert ahead.values[0, 0] == pytest.approx(exact[-1], abs=4 * np.max(ahead.std) / np.sqrt(150))
    assert str(ahead.index[0]) == "2020"


def known_start(p):
    return 4 * (1 - p["phi"]), p["phi"], p["q"], p["h"], p["mu"], 0


def test_particle_gibbs_moves_a_first_state_that_is_a_parameter():
    points, weights, _ = on_a_grid(known_start, Y)
    assert_moments(sample("pgas", known_start), pd.DataFrame(points), weights)


@pytest.mark.parametrize("method", SIZES)
def test_a_discrete_chain_whose_first_state_is_drawn(method):
    model, s = ssm.Model(models.two_regimes, [ssm.Parameter("s", lower=0, upper=1)]), (np.arange(200) + 0.5) / 200
    likelihood = np.exp([models.two_regimes_loglik(each, COUNTS) for each in s])
    posterior = model.sample(COUNTS, method=method, chains=2, seed=1, particles=64, **SIZES[method])
    assert_moments(posterior, {"s": s}, likelihood / likelihood.sum())
    if method == "smc2":
        assert posterior.marginal_loglik == pytest.approx(np.log(likelihood.mean()), abs=0.25)
        assert posterior.forecast(2).obs is None and set(np.unique(posterior.smooth().state.draws)) == {0, 1}


def test_smc2_as_data_arrives(truth):
    early = sample("smc2", y=Y[:10], chains=4, draws=100)
    whole, before = early.update(Y[10:19]).update(Y.iloc[19]), on_a_grid(models.stationary, Y[:10])
    assert_moments(early, pd.DataFrame(before[0]), before[1])
    assert_moments(whole, pd.DataFrame(truth[0]), truth[1])
    assert 0 < whole.marginal_loglik_se < 0.15
    assert whole.marginal_loglik == pytest.approx(truth[2], abs=4 * max(whole.marginal_loglik_se, 0.05))

    history = whole.history()
    assert history.params.index.equals(Y.index) and history.marginal_loglik.iloc[-1] == whole.marginal_loglik
    assert history.marginal_loglik.iloc[9] == pytest.approx(before[2], abs=0.25)
    assert history.params.mean.iloc[9].to_numpy() == pytest.approx(early.table()["mean"])
    assert history.marginal_loglik.iloc[7] == pytest.approx(history.marginal_loglik.iloc[6])  # A gap.


@pytest.mark.filterwarnings("ignore:the runs of SMC")
def test_ctrl_c_keeps_the_posterior_of_the_times_so_far(monkeypatch):
    advanced = Population.advanced

    def impatient(run):
        if run.now > 2:
            raise KeyboardInterrupt
        return advanced(run)

    with monkeypatch.context() as patch, pytest.warns(ssm.SSMWarning, match="interrupted; kept 1 runs through"):
        patch.setattr(Population, "advanced", impatient)
        cut = sample("smc2", chains=1, draws=60)
    passed = len(cut.history().marginal_loglik)
    assert cut.interrupted and 2 <= passed < 20
    assert cut.update(Y[passed:]).history().params.index.equals(Y.index)


@pytest.mark.filterwarnings("ignore:the runs of SMC")
@pytest.mark.parametrize("method", SIZES)
def test_an_executor_changes_nothing(method):
    class Pickling(ThreadPoolExecutor):
        def submit(self, *task):
            return super().submit(*pickle.loads(pickle.dumps(task)))

    with Pickling(2) as pool:
        one, other = (sample(method, draws=30, warmup=10, executor=each) for each in (None, pool))
    assert np.array_equal(one.draws["mu"], other.draws["mu"])


def test_gompertz_has_the_kalman_posterior(reference):
    y, (model, twin) = np.log(reference("gompertz")["Y"]), models.gompertz()
    priors = dict.fromkeys(("r", "sigma", "tau"), stats.uniform(0.01, 0.99))
    ours = model.sample(y, priors=priors, seed=1, chains=2, draws=1000, warmup=300).table()
    exact = twin.sample(y, priors=priors, seed=1, method="metropolis").table()
    assert (np.abs(ours["mean"] - exact["mean"]) < 4 * np.hypot(ours["mcse"], exact["mcse"])).all()
    assert ours["sd"].to_numpy() == pytest.approx(exact["sd"], rel=0.15) and ours["ess_bulk"].min() > 150


def test_bad_requests():
    model, twin = models.twins()
    with pytest.raises(ssm.InputError, match="no transition_log_density"):
        models.RICKER.sample(COUNTS, method="pgas")
    with pytest.raises(ssm.InputError, match="for a Nonlinear system"):
        model.sample(Y, method="gibbs")
    with pytest.raises(ssm.InputError, match="for a Nonlinear system"):
        twin.sample(Y, method="smc2")
    with pytest.raises(ssm.InputError, match="expected at least 30"):
        sample("smc2", draws=5)
    posterior = twin.sample(Y, draws=20, warmup=10, seed=1)
    assert not hasattr(posterior, "marginal_loglik")
    with pytest.raises(ssm.InputError, match="needs SMC²"):
        posterior.update(1.0)
