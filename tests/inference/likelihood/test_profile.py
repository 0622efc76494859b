"""Profile likelihood intervals, against closed forms and against scipy on likelihoods that are written out here."""

import math
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import linalg, optimize, stats

import ssm
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.profile import curve_of
from ssm._inference.profile.ridge import Ridge
from tests.oracles.grid import integrate

NILE = ssm.datasets.load("nile")["flow"]
LEVEL = ssm.Structural(ssm.Level())
DROP = stats.chi2.ppf(0.95, 1) / 2
SAMPLE = 3 + 2 * np.random.default_rng(1).standard_normal(25)


def independent(mean, variance):
    return ssm.StateSpace(Z=0, T=0, Q=1, d=mean, H=variance)


def normal(p):
    return independent(p["mean"], p["variance"])


NORMAL = [ssm.Parameter("mean", 1.0), ssm.Parameter("variance", lower=0)]


def mean_interval(y, level=0.95):
    half = y.std() * math.sqrt(math.expm1(stats.chi2.ppf(level, 1) / len(y)))
    return y.mean() - half, y.mean() + half


def variance_interval(y, s2):
    def excess(v):
        return len(y) / 2 * (math.log(v / s2) + s2 / v - 1) - DROP

    return optimize.brentq(excess, s2 / 10, s2), optimize.brentq(excess, s2, 10 * s2)


def dense(autocovariances, w):
    """The log-likelihood of a stationary series of mean zero."""
    column = np.pad(autocovariances, (0, len(w)))[: len(w)]
    root = linalg.cholesky(linalg.toeplitz(column), lower=True)
    z = linalg.solve_triangular(root, w, lower=True)
    return -np.log(root.diagonal()).sum() - (z @ z + len(w) * math.log(2 * math.pi)) / 2


def highest(function, low, high):
    return -optimize.minimize_scalar(lambda x: -function(x), bounds=(low, high), options={"xatol": 1e-9}).fun


def test_a_normal_sample_has_its_closed_form_intervals():
    fit = ssm.Model(normal, NORMAL).fit(SAMPLE)
    mean, variance = fit.profile("mean"), fit.profile("variance")
    assert mean.interval() == pytest.approx(mean_interval(SAMPLE), rel=1e-5)
    assert variance.interval() == pytest.approx(variance_interval(SAMPLE, SAMPLE.var()), rel=1e-5)
    assert mean.interval(0.8) == pytest.approx(mean_interval(SAMPLE, 0.8), rel=1e-3)
    assert mean.cutoff == pytest.approx(fit.loglik - DROP)
    assert (mean.higher, mean.interrupted, mean.estimate) == (None, False, fit.params["mean"])
    table = mean.table()
    np.testing.assert_allclose(table["variance"], [np.mean((SAMPLE - at) ** 2) for at in mean.values], rtol=1e-3)
    np.testing.assert_allclose(mean.loglik, -25 / 2 * np.log(2 * math.pi * math.e * table["variance"]), atol=1e-2)
    with pytest.raises(ssm.InputError, match=r"expected fit.profile\('mean', level=0.999999\)"):
        mean.interval(0.999999)
    assert fit.profile("mean", level=0.999999).interval() == pytest.approx(mean_interval(SAMPLE, 0.999999), rel=1e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e7])
def test_units_do_not_matter(unit):
    model = ssm.Model(normal, [ssm.Parameter("mean", np.nanmean), NORMAL[1]])
    fit = model.fit(unit * SAMPLE)
    np.testing.assert_allclose(fit.profile("mean").interval(), mean_interval(unit * SAMPLE), rtol=1e-5)
    truth = np.array(variance_interval(SAMPLE, SAMPLE.var())) * unit**2
    np.testing.assert_allclose(fit.profile("variance").interval(), truth, rtol=1e-5)


def test_fixed_parameters_stay_fixed():
    profile = ssm.Model(normal, NORMAL).fit(SAMPLE, fixed={"mean": 2.0}).profile("variance")
    assert profile.interval() == pytest.approx(variance_interval(SAMPLE, np.mean((SAMPLE - 2) ** 2)), rel=1e-5)
    assert set(profile.table()["mean"]) == {2.0}


def level_loglik(q, h, y):
    return dense([q + 2 * h, -h], np.diff(y)) - math.log(2 * math.pi) / 2


def test_the_niles_level():
    fit = LEVEL.fit(NILE)
    for end in fit.profile("var_level").interval():
        truth = highest(lambda h, q=end: level_loglik(q, h, NILE), 1e3, 1e5)
        assert truth == pytest.approx(fit.loglik - DROP, abs=1e-4)


def test_an_estimate_on_its_bound_has_a_one_sided_interval():
    y = np.random.default_rng(3).standard_normal(60)
    fit = LEVEL.fit(y)
    profile = fit.profile("var_level")
    assert fit.at_bound == ("var_level",)
    assert profile.lower == 0
    assert "the parameter's bound" in str(profile)
    assert highest(lambda h: level_loglik(profile.upper, h, y), 0.1, 5) == pytest.approx(fit.loglik - DROP, abs=1e-4)

    logs = ssm.Model(lambda p: ssm.StateSpace(Z=1, T=1, Q=np.exp(p["q"]), H=p["h"], diffuse=True), {"q": -3, "h": 1})
    other = logs.fit(y, start={"q": -20}).profile("q")
    assert other.interval() == (-math.inf, pytest.approx(math.log(profile.upper), abs=1e-3))


def test_a_moving_average_reaches_its_unit_root():
    y = np.random.default_rng(1).standard_normal(50)
    fit = ssm.ARIMA((0, 1, 1)).fit(y)
    profile = fit.profile("ma_1")
    theta, constant = profile.upper, math.log(2 * math.pi) / 2
    truth = highest(lambda v: dense([v * (1 + theta**2), v * theta], np.diff(y)), 0.1, 5) - constant
    assert profile.lower == -1
    assert truth == pytest.approx(fit.loglik - DROP, abs=1e-4)


def test_one_coefficient_of_a_polynomial():
    y = ssm.ARIMA((2, 0, 0)).system({"ar_1": 1.3, "ar_2": -0.4, "variance": 1}).simulate(60, seed=2).y[:, 0]
    fit = ssm.ARIMA((2, 0, 0)).fit(y)

    def loglik(a, b):
        rho = [1, a / (1 - b)]
        while len(rho) < len(y):
            rho.append(a * rho[-1] + b * rho[-2])
        return dense(np.array(rho) * (y @ linalg.solve_toeplitz(rho, y)) / len(y), y)

    for a in fit.profile("ar_1").interval():
        assert highest(lambda b, a=a: loglik(a, b), -0.999, 0.999 - a) == pytest.approx(fit.loglik - DROP, abs=1e-4)


def test_a_parameter_that_the_data_does_not_determine():
    model = ssm.Model(lambda p: independent(p["a"] + p["b"], 4), {"a": 1, "b": 1})
    with pytest.warns(ssm.SSMWarning, match="does not determine"):
        fit = model.fit(SAMPLE)
    assert fit.profile("a").interval() == (-math.inf, math.inf)


def test_bounds_and_refusals_cut_the_interval():
    lower, upper = mean_interval(SAMPLE)
    bounded = ssm.Model(normal, [ssm.Parameter("mean", lower=lower + 0.1, upper=10), NORMAL[1]])
    assert bounded.fit(SAMPLE).profile("mean").interval() == pytest.approx((lower + 0.1, upper), rel=1e-5)

    def build(p):
        if p["mean"] > upper - 0.1:
            raise ValueError("too high")
        return normal(p)

    profile = ssm.Model(build, NORMAL).fit(SAMPLE).profile("mean")
    assert profile.interval() == pytest.approx((lower, upper - 0.1), rel=1e-5)
    assert "the model rejects values beyond it (too high)" in str(profile)


def two_peaks(shortfall):
    """The mean reaches that of the sample at x = 3, and at x = 1 comes within `shortfall` of it."""

    def build(p):
        x = p["x"]
        return independent(SAMPLE.mean() - math.hypot(3 * (x - 1) * (x - 3), shortfall * (x - 3) / 2), 4)

    return ssm.Model(build, [ssm.Parameter("x", 0.9, lower=0, upper=3.8)])


def test_a_higher_peak_is_reported_and_the_advice_reaches_it():
    model = two_peaks(1.0)
    fit = model.fit(SAMPLE)
    assert fit.params["x"] < 2
    with pytest.warns(ssm.SSMWarning, match="the fit is not the maximum.*start=profile.higher"):
        profile = fit.profile("x")
    better = model.fit(SAMPLE, start=profile.higher)
    assert better.loglik == pytest.approx(stats.norm.logpdf(SAMPLE, SAMPLE.mean(), 2).sum())
    assert profile.lower < 3 < profile.upper
    assert profile.interval() == pytest.approx(better.profile("x").interval(), abs=1e-4)


def test_a_second_stretch_above_the_cutoff_is_reported():
    fit = two_peaks(0.0).fit(SAMPLE)
    with pytest.warns(ssm.SSMWarning, match="rises above the cutoff again at x = (3|2.99)"):
        assert fit.profile("x").upper < 2


def test_a_higher_peak_in_another_parameter_is_found_by_the_models_own_start():
    def build(p):
        variance = SAMPLE.var() * (1 + 9 * (p["x"] - 3) ** 2 * ((p["x"] - 1) ** 2 + 0.02))
        return independent(p["mean"], variance)

    fit = ssm.Model(build, {"mean": 3, "x": 2.9}).fit(SAMPLE, start={"x": 1})
    with pytest.warns(ssm.SSMWarning, match="the fit is not the maximum"):
        profile = fit.profile("mean")
    assert profile.interval() == pytest.approx(mean_interval(SAMPLE), rel=1e-4)


def test_a_simulated_fit_against_integration():
    rng = np.random.default_rng(4)
    y = ssm.StateSpace(Z=1, T=0.8, Q=0.2, d=1, family=ssm.Poisson()).simulate(50, rng).y[:, 0]
    model = ssm.Model(
        lambda p: ssm.StateSpace(Z=1, T=0.8, Q=p["q"], d=1, family=ssm.Poisson()), [ssm.Parameter("q", 0.1, lower=0)]
    )

    def exact(q):
        return integrate(lambda y, x, t: stats.poisson.logpmf(y, np.exp(1 + x)), y, T=0.8, Q=q, span=(-6, 6)).loglik

    fit = model.fit(y, seed=1)
    top = highest(exact, 0.02, 1)
    for end in fit.profile("q").interval():
        assert exact(end) == pytest.approx(top - DROP, abs=max(4 * fit.loglik_se, 0.02))


def test_a_sandwich_widens_the_interval_for_heavy_tails():
    y = np.random.default_rng(2).laplace(size=4000)
    fit = ssm.Model(normal, NORMAL).fit(y, covariance="sandwich")
    lower, upper = fit.profile("variance").interval()
    assert (upper - lower) / 2 == pytest.approx(1.96 * np.std((y - y.mean()) ** 2) / math.sqrt(len(y)), rel=0.01)


def test_values_of_ones_own():
    fit = ssm.Model(normal, NORMAL).fit(SAMPLE)
    profile = fit.profile("mean", values=np.linspace(1, 5, 17))
    assert set(profile.values) == {*np.linspace(1, 5, 17), fit.params["mean"]}
    assert profile.interval() == pytest.approx(mean_interval(SAMPLE), rel=1e-3)
    with pytest.warns(ssm.SSMWarning, match="does not reach the upper end"):
        short = fit.profile("mean", values=[1, 2, 2.5, 3.1])
    assert math.isnan(short.upper)


class Noisy(Kalman):
    """The exact searches, with errors like those of a particle filter."""

    smooth_surface = False

    def refit(self, search, seed):
        found = super().refit(search, seed)
        noise = self.model.noise
        return found._replace(loglik=found.loglik + noise * np.random.default_rng(seed).normal(), loglik_se=noise)


class NoisyModel(ssm.Model):
    fit_methods = (Noisy,)

    def __init__(self, noise, build=normal, parameters=NORMAL):
        super().__init__(build, parameters)
        self.noise = noise


def test_the_adjusted_profile_is_the_plain_one_without_noise():
    fit = NoisyModel(1e-4).fit(SAMPLE)
    assert fit.profile("mean", seed=1).interval() == pytest.approx(mean_interval(SAMPLE), abs=0.01)
    assert fit.profile("variance", seed=1).interval() == pytest.approx(
        variance_interval(SAMPLE, SAMPLE.var()), rel=0.01
    )


def test_a_noisy_profile_keeps_its_coverage():
    """With a known variance, the true mean is N(sample mean, 0.4^2) away, and the profile's curvature is a = 25 / 8."""
    fit = NoisyModel(0.5, lambda p: independent(p["mean"], 4), NORMAL[:1]).fit(SAMPLE)
    profiles = [fit.profile("mean", seed=seed) for seed in range(25)]
    ends = np.array([profile.interval() for profile in profiles])
    covered = np.diff(stats.norm.cdf(ends, SAMPLE.mean(), 0.4))
    assert covered.mean() == pytest.approx(0.95, abs=3 * covered.std() / 5)
    # The cutoff is chi^2 (1/2 + a se^2) below the peak, and se allows for at least the scatter of the interval.
    drops = np.array([curve_of(profile).line()[1].max() - profile.cutoff for profile in profiles])
    assert ends.mean(axis=1).var() < np.mean((drops / (2 * DROP) - 0.5) / (25 / 8)) < 0.05 * 0.4**2


def test_an_adjusted_profile_on_a_bound_and_on_a_ridge():
    y = np.random.default_rng(3).standard_normal(60)
    parameters = [ssm.Parameter("q", lower=0), ssm.Parameter("h", lower=0)]
    model = NoisyModel(0.1, lambda p: ssm.StateSpace(Z=1, T=1, Q=p["q"], H=p["h"], diffuse=True), parameters)
    truth = LEVEL.fit(y).profile("var_level").upper
    assert model.fit(y).profile("q", seed=1).interval() == (0, pytest.approx(truth, rel=0.2))
    with pytest.warns(ssm.SSMWarning, match="does not determine"):
        fit = NoisyModel(0.1, lambda p: independent(p["a"] + p["b"], 4), {"a": 1, "b": 1}).fit(SAMPLE)
    assert fit.profile("a", seed=1).interval() == (-math.inf, math.inf)


def test_an_adjusted_profile_with_a_cliff():
    """Only a product matters, so the profile is flat until the other factor meets its bound."""

    def product(p):
        return independent(p["a"] * p["b"], 0.01)

    y, parameters = 3 + (SAMPLE - 3) / 20, [ssm.Parameter("a", 5, lower=0), ssm.Parameter("b", 0.6, lower=0.1, upper=1)]
    with pytest.warns(ssm.SSMWarning, match="does not determine"):
        fit = NoisyModel(0.05, product, parameters).fit(y)
    lower, upper = y.mean() + np.array([-1, 1]) * stats.norm.ppf(0.975) * 0.1 / 5
    assert fit.profile("a", seed=1).interval() == pytest.approx((lower, 10 * upper), rel=0.01)


def test_searches_that_lose_the_ridge_are_tried_again(monkeypatch):
    refit, tried = Noisy.refit, set()

    def unreliable(method, search, seed):
        found, first = refit(method, search, seed), search.fixed["mean"] not in tried
        tried.add(search.fixed["mean"])
        return found._replace(loglik=found.loglik - [2, 40][len(tried) % 2]) if first and len(tried) % 7 == 1 else found

    monkeypatch.setattr(Noisy, "refit", unreliable)
    profile = NoisyModel(0.02).fit(SAMPLE).profile("mean", seed=1)
    assert profile.interval() == pytest.approx(mean_interval(SAMPLE), abs=0.02)


def test_iterated_filtering_has_the_profile_of_the_exact_likelihood():
    def fading(p):
        functions = {"transition": lambda s, e, t, p: 0.7 * s[0] + p[0] * e[0], "observation": lambda s, t, p: s[0]}
        return ssm.Nonlinear(**functions, H=p["h"], a1=0, P1=1, params=[p["sd"]])

    def exact(p):
        return ssm.StateSpace(Z=1, T=0.7, Q=p["sd"] ** 2, H=p["h"], a1=0, P1=1)

    parameters = [ssm.Parameter("sd", 1, lower=0), ssm.Parameter("h", 1, lower=0)]
    y = exact({"sd": 1.2, "h": 1}).simulate(40, seed=5).y
    profile = ssm.Model(fading, parameters).fit(y, seed=1, starts=2).profile("sd", values=np.linspace(0.7, 2.3, 12))
    twin = ssm.Model(exact, parameters)
    top, noise = twin.fit(y).loglik, profile.table()["loglik_se"].median()
    for end in profile.interval():
        assert twin.fit(y, fixed={"sd": end}).loglik == pytest.approx(top - DROP, abs=0.05 + 4 * noise)


def test_an_executor_changes_nothing():
    fit, noisy = LEVEL.fit(NILE), NoisyModel(0.3).fit(SAMPLE)
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        assert fit.profile("var_level", executor=pool).table().equals(fit.profile("var_level").table())
    with ThreadPoolExecutor(3) as pool:
        assert noisy.profile("mean", seed=5, executor=pool).table().equals(noisy.profile("mean", seed=5).table())


@pytest.mark.parametrize("pooled", [False, True])
@pytest.mark.parametrize("kind", [lambda: ssm.Model(normal, NORMAL), lambda: NoisyModel(0.1)], ids=["exact", "noisy"])
def test_ctrl_c_keeps_the_points_so_far(monkeypatch, kind, pooled):
    fit, search, left = kind().fit(SAMPLE), Ridge.search, [4]

    def interrupted(ridge, job):
        if not left[0]:
            raise KeyboardInterrupt
        left[0] -= 1
        return search(ridge, job)

    monkeypatch.setattr(Ridge, "search", interrupted)
    with ThreadPoolExecutor(1) as pool:
        with pytest.warns(ssm.SSMWarning, match="interrupted; kept [45] points, which do not give the lower or"):
            profile = fit.profile("mean", executor=pool if pooled else None)
        with pytest.raises(KeyboardInterrupt):
            fit.profile("mean", executor=pool if pooled else None)
    assert profile.interrupted
    assert np.isnan(profile.interval()).all()
    plt.close(profile.plot())


def test_progress(capsys):
    LEVEL.fit(NILE).profile("var_level", progress=True)
    assert "profile of var_level" in capsys.readouterr().err


def test_a_loaded_fit_takes_its_data_again(tmp_path):
    fit = LEVEL.fit(NILE)
    fit.save(tmp_path / "nile.ssm")
    loaded = ssm.load(tmp_path / "nile.ssm")
    with pytest.raises(ssm.InputError, match="expected it as y="):
        loaded.profile("var_level")
    with pytest.raises(ssm.InputError, match="expected the data of the fit"):
        loaded.profile("var_level", y=NILE * 1.1)
    assert loaded.profile("var_level", y=NILE).interval() == pytest.approx(fit.profile("var_level").interval(), 1e-4)

    model = ssm.Model(normal, NORMAL)
    model.fit(SAMPLE).save(tmp_path / "own.ssm")
    with pytest.raises(ssm.InputError, match=r"expected ssm.load\(path, model=\)"):
        ssm.load(tmp_path / "own.ssm").profile("mean", y=SAMPLE)
    found = ssm.load(tmp_path / "own.ssm", model=model).profile("mean", y=SAMPLE)
    assert found.interval() == pytest.approx(mean_interval(SAMPLE), rel=1e-5)


def test_the_plot_and_the_text():
    fit = LEVEL.fit(NILE)
    profile = pickle.loads(pickle.dumps(fit.profile("var_level")))
    (ax,) = profile.plot().axes
    x, line = ax.lines[0].get_data()
    assert ax.get_xlabel() == "var_level"
    assert np.interp(profile.interval(), x, line) == pytest.approx([profile.cutoff] * 2, abs=0.01)
    assert f"95% interval  {profile.lower:.6g} to {profile.upper:.6g}" in repr(profile)
    plt.close("all")
    with pytest.raises(ssm.InputError, match="expected the result of fit"):
        ssm.plots.profile(fit)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"name": "sigma"}, "not a parameter; expected one that was estimated: variance"),
        ({"name": "mean"}, "mean was fixed"),
        ({"level": 95}, r"level is 95; expected a number in \(0, 1\)"),
        ({"values": [-1, 2]}, "values has -1; expected variance from 0 to inf"),
        ({"values": []}, "values"),
        ({"executor": 4}, "expected an object with submit"),
        ({"y": SAMPLE}, "only for a loaded fit"),
    ],
)
def test_bad_requests(arguments, message):
    fit = ssm.Model(normal, NORMAL).fit(SAMPLE, fixed={"mean": 3})
    with pytest.raises(ssm.InputError, match=message):
        fit.profile(**{"name": "variance"} | arguments)


def test_what_has_no_profile():
    with pytest.warns(ssm.SSMWarning, match="no noise"):
        exact = LEVEL.fit(np.ones(10))
    with pytest.raises(ssm.InputError, match="the fit is exact"):
        exact.profile("var_level")
    fit = ssm.Structural(ssm.Level(), ssm.Regression()).fit(NILE, np.sin(np.arange(100)))
    with pytest.raises(ssm.InputError, match="is a coefficient in the state"):
        fit.profile(fit.coefficients.index[0])
