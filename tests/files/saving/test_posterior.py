"""A posterior comes back from a file with the same results, to the last digit."""

import json
import pickle
import zipfile
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import ssm
from ssm._cli import main
from tests.oracles.series import NILE

pytestmark = pytest.mark.filterwarnings("ignore:the chains have not mixed", "ignore:the runs of SMC")

FIXTURES = Path(__file__).parents[2] / "fixtures"
SHORT = {"draws": 40, "warmup": 20, "chains": 2, "paths": 12, "seed": 1}
RNG = np.random.default_rng(0)
COUNTS, RETURNS = RNG.poisson(4, 30), RNG.standard_normal(50)
LEVEL, POISSON = ssm.Structural(ssm.Level()), ssm.Structural(ssm.Level(), family=ssm.Poisson())


def again(posterior, folder, model=None):
    posterior.save(folder / "posterior.ssm")
    return ssm.load(folder / "posterior.ssm", model=model)


def assert_same_draws(loaded, posterior):
    assert isinstance(loaded, ssm.Posterior)
    assert loaded.summary() == posterior.summary()
    assert loaded.table().equals(posterior.table())
    assert (loaded.method, loaded.ambiguous, loaded.interrupted) == (posterior.method, posterior.ambiguous, False)
    np.testing.assert_equal(loaded.draws, posterior.draws)


def assert_same(loaded, posterior, *future):
    assert_same_draws(loaded, posterior)
    for name, prior in posterior.priors.items():
        assert loaded.priors[name].logpdf(0.3) == pytest.approx(prior.logpdf(0.3))
    results = [(each.smooth().state, each.forecast(2, *future).state) for each in (loaded, posterior)]
    for found, truth in zip(*results, strict=True):
        assert np.array_equal(found.draws, truth.draws)
        pd.testing.assert_frame_equal(found.to_frame(), truth.to_frame())


CASES = {
    "gibbs": lambda: LEVEL.sample(NILE, **SHORT, priors={"var_level": stats.invgamma(2, scale=1000)}),
    "metropolis": lambda: ssm.ARIMA((1, 0, 0), mean=True).sample(
        NILE, **SHORT, method="metropolis", fixed={"mean": 900}, priors={"variance": stats.norm(2e4, 1e4)}
    ),
    "volatility": lambda: ssm.StochasticVolatility("t").sample(RETURNS, **SHORT),
    "nais": lambda: POISSON.sample(COUNTS, **SHORT, method="nais"),
    "particle": lambda: POISSON.sample(COUNTS, **SHORT, method="particle"),
}


@pytest.mark.parametrize("method", CASES)
def test_each_sampler(method, tmp_path):
    posterior = CASES[method]()
    loaded = again(posterior, tmp_path)
    assert loaded.method == method
    assert_same(loaded, posterior)
    assert_same(again(pickle.loads(pickle.dumps(loaded)), tmp_path), posterior)


def test_regressors_with_gaps_and_a_calendar_with_holidays(tmp_path):
    days = pd.date_range("2024-11-18", periods=27, freq=pd.offsets.CustomBusinessDay(holidays=["2024-12-25"]))
    y = pd.Series(RETURNS[:27], days, name="sales")
    exog = pd.DataFrame({"price": RETURNS[20:47], "shop": pd.Categorical(list("abc") * 9)}, days)
    y.iloc[4] = exog.iloc[4, 0] = np.nan
    posterior = ssm.Structural(ssm.Level(), ssm.Regression()).sample(y, exog, **SHORT)
    loaded, future = again(posterior, tmp_path), pd.DataFrame({"price": [1.0, 2.0], "shop": ["c", "a"]})
    future.index = pd.to_datetime(["2024-12-26", "2024-12-27"])
    assert_same(loaded, posterior, future)
    assert loaded.smooth().signal.std.iloc[4].item() == np.inf


def loading(p):
    return ssm.StateSpace(Z=p["b"], T=0.5, Q=1, H=p["h"])


def test_a_users_own_model_is_given_again(tmp_path):
    parameters = [ssm.Parameter("b", 1), ssm.Parameter("h", lower=0)]
    model = ssm.Model(loading, parameters)
    with pytest.warns(ssm.SSMWarning, match="sign of b"):
        posterior = model.sample(RETURNS, **SHORT | {"draws": 200})
    assert_same(again(posterior, tmp_path, model), posterior)

    bare = ssm.load(tmp_path / "posterior.ssm")
    assert_same_draws(bare, posterior)
    plt.close(bare.plot())
    for needs_it in bare.smooth, lambda: bare.forecast(1), lambda: bare.save(tmp_path / "other.ssm"):
        with pytest.raises(ssm.InputError, match=r"needs Model\(loading\).*expected ssm.load\(path, model=\)"):
            needs_it()
    with pytest.raises(ssm.InputError, match=r"not the one saved.*differs in T"):
        ssm.load(
            tmp_path / "posterior.ssm", ssm.Model(lambda p: ssm.StateSpace(Z=p["b"], T=0.6, Q=1, H=p["h"]), parameters)
        )
    with pytest.raises(ssm.InputError, match="expected the Model that was sampled"):
        ssm.load(tmp_path / "posterior.ssm", loading({"b": 1, "h": 1}))


class Damped(ssm.Model):
    def __init__(self, damping):
        self.damping = damping
        super().__init__(self.build, [ssm.Parameter("q", lower=0)])

    def build(self, p):
        return ssm.StateSpace(Z=1, T=self.damping, Q=p["q"], H=1)

    def saved_arguments(self):
        return {"damping": self.damping}


def test_a_users_class_is_found_by_name_and_a_users_prior_is_only_named(tmp_path):
    class Falling(stats.rv_continuous):
        def _cdf(self, x):
            return x / (1 + x)

        def _ppf(self, share):
            return share / (1 - share)

        def _pdf(self, x):
            return 1 / (1 + x) ** 2

    posterior = Damped(0.7).sample(RETURNS, **SHORT, priors={"q": Falling(a=0, name="falling")()})
    with pytest.warns(ssm.SSMWarning, match="cannot hold the prior of q"):
        loaded = again(posterior, tmp_path)
    assert loaded.model.damping == 0.7
    assert_same_draws(loaded, posterior)
    assert np.array_equal(loaded.forecast(2).obs.draws, posterior.forecast(2).obs.draws)
    with pytest.raises(ssm.InputError, match="only the name of the prior"):
        loaded.priors["q"].logpdf(1)


def fading(p):
    return ssm.Nonlinear(
        transition=lambda s, e, t, p: p[0] * s[0] + e[0],
        transition_log_density=lambda new, s, t, p: -0.5 * (new[0] - p[0] * s[0]) ** 2,
        observation=lambda s, t, p: s[0],
        H=1,
        a1=0,
        P1=1,
        params=[p["phi"]],
    )


FADING = ssm.Model(fading, [ssm.Parameter("phi", lower=-1, upper=1)])


@pytest.mark.parametrize("method", ["particle", "pgas", "smc2"])
def test_the_samplers_of_a_nonlinear_model(method, tmp_path):
    y = pd.Series(RETURNS[:20], pd.period_range("2020", periods=20, freq="Q"))
    posterior = FADING.sample(y, **SHORT, method=method, particles=64)
    loaded = again(posterior, tmp_path, FADING)
    assert_same_draws(bare := ssm.load(tmp_path / "posterior.ssm"), posterior)
    if method == "smc2":
        assert (bare.marginal_loglik, bare.marginal_loglik_se) == (
            posterior.marginal_loglik,
            posterior.marginal_loglik_se,
        )
        assert bare.history().params.mean.equals(posterior.history().params.mean)
        assert_same_draws(loaded.update(RETURNS[20:23]), posterior.update(RETURNS[20:23]))
    assert_same(loaded, posterior)


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        manifest = json.loads(old.read("manifest.json"))
        change(manifest["posterior"])
        for name in old.namelist():
            new.writestr(name, json.dumps(manifest) if name == "manifest.json" else old.read(name))
    return target


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda saved: saved["priors"].pop(), "damaged"),
        (lambda saved: saved["chains"].clear(), "damaged"),
        (lambda saved: saved["chains"][0].update(theta=saved["sampler"]["root"]), "damaged"),
        (lambda saved: saved["priors"][0].update(distribution="describe"), "expected a continuous distribution"),
        (lambda saved: saved["sampler"].update(name="nuts"), "sampled by 'nuts'"),
    ],
)
def test_a_file_that_does_not_agree_with_itself(tmp_path, change, message):
    with pytest.raises(ssm.InputError, match=message):
        ssm.load(rewritten(FIXTURES / "v1_posterior.ssm", tmp_path / "changed.ssm", change))


def test_version_1_posterior(capsys):
    """The Nile's level variance, by 2 x 500 draws, with the other variance fixed and an inverse gamma prior."""
    posterior, grid = ssm.load(FIXTURES / "v1_posterior.ssm"), np.linspace(20, 12_000, 300)
    logliks = np.array([LEVEL.system({"var_irregular": 15099, "var_level": q}).loglik(NILE) for q in grid])
    weights = np.exp(logliks - logliks.max()) * stats.invgamma(2, scale=1000).pdf(grid)
    row = posterior.table().loc["var_level"]
    assert row["mean"] == pytest.approx(weights @ grid / weights.sum(), abs=4 * row["mcse"])
    assert list(posterior.forecast(2).obs.mean.index) == [1971, 1972]
    assert main(["forecast", "--load", str(FIXTURES / "v1_posterior.ssm"), "--steps", "1"]) != 0
    assert "holds a posterior" in capsys.readouterr().err
