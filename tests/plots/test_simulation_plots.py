import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from pytest import approx
from scipy.special import expit

import ssm
from ssm import plots
from tests.oracles.series import NILE, NILE_ESTIMATES

LEVEL = ssm.Structural(ssm.Level()).system(NILE_ESTIMATES)
FIXED = {"ar_1": 0.8, "var_ar": 0.1}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_effective_sample_sizes_share_a_panel():
    ax = Figure().subplots()
    runs = {"many": ssm.particle_filter(LEVEL, NILE, 500, seed=1), "few": ssm.particle_filter(LEVEL, NILE, 50, seed=1)}
    for label, run in runs.items():
        assert plots.ess(run, ax=ax, label=label) is ax.figure
        assert ax.lines[-1].get_xydata() == approx(run.ess.reset_index().to_numpy())
    assert [text.get_text() for text in ax.get_legend().texts] == list(runs)
    assert ax.get_ylim()[1] > 500 and ax.lines[0].get_color() != ax.lines[1].get_color()


def test_particle_paths_are_thinned_and_chosen_by_name():
    system = ssm.StateSpace(Z=[1, 1], T=np.diag([0.9, 0.2]), Q=np.eye(2), H=1, state_names=["slow", "fast"])
    run = ssm.particle_filter(system, system.simulate(12, seed=1).y, 100, paths=True, seed=1)
    ax = plots.particle_paths(run, state="fast", most=10).axes[0]
    assert np.array([line.get_ydata() for line in ax.lines[:-1]]) == approx(run.paths[::10, :, 1])
    assert ax.lines[-1].get_ydata() == approx(run.filtered.mean[:, 1])
    assert ax.get_ylabel() == "fast"


def test_the_share_of_the_heaviest_draws():
    system = ssm.StateSpace(Z=1, T=0.9, Q=0.5, family=ssm.Bernoulli())
    result = ssm.importance_sample(system, system.simulate(100, seed=1).y, 400, seed=1)
    left, right = plots.weights(result).axes
    weights = np.sort(np.exp(result.log_weights))[::-1]
    assert right.lines[0].get_ydata() == approx(weights.cumsum() / weights.sum())
    assert left.patches[0].get_x() == approx(np.log(weights[-1] / weights.mean()))
    assert sum(bar.get_height() for bar in left.patches) == 400


@pytest.mark.parametrize(
    ("family", "label", "curve", "shown"),
    [
        (ssm.Binomial(4), "probability", expit, lambda y: y / 4),
        (ssm.Poisson(exposure=3), "intensity", np.exp, lambda y: y / 3),
        (ssm.Gamma(5), "mean", np.exp, np.asarray),
        (ssm.StudentT(8, 1), "y", np.asarray, np.asarray),
        (ssm.Volatility(), "volatility", lambda h: np.exp(h / 2), np.abs),
    ],
)
def test_a_fit_with_a_family_is_drawn_on_the_scale_of_its_data(family, label, curve, shown):
    model = ssm.Structural(ssm.AR(), family=family)
    y = model.system(FIXED).simulate(30, seed=1).y[:, 0]
    fit = model.fit(y, fixed=FIXED, seed=1)
    ax, signal = fit.plot(level=0.8).axes[0], fit.smooth(quantiles=True).signal
    edge = ax.collections[0].get_paths()[0].vertices
    assert ax.get_ylabel() == label and ax.lines[0].get_ydata() == approx(shown(y))
    assert ax.lines[1].get_ydata() == approx(curve(signal.quantile(0.5)[:, 0]))
    assert np.unique(edge[edge[:, 0] == 7, 1]) == approx(curve(np.array(signal.interval(0.8))[:, 7, 0]))


def test_compared_paths_share_dates_and_hide_what_is_undetermined():
    y = NILE.set_axis(pd.period_range("1990Q1", periods=100, freq="Q"))
    predicted, ahead = LEVEL.filter(y).predicted, LEVEL.forecast(y, 4).obs
    paths = {"draws": np.ones((100, 2)), "predicted": predicted, "ahead": ahead}
    ax = plots.compare(paths, y, level=0.9, ylabel="flow").axes[0]
    data, one, other, line, future = ax.lines
    assert one.get_color() == other.get_color() != line.get_color()
    assert one.get_xydata()[:, 0].tolist() == data.get_xydata()[:, 0].tolist()
    assert future.get_xydata()[0, 0] == date2num(pd.Timestamp("2015-01-01"))
    assert np.isnan(line.get_ydata()[0]) and line.get_ydata()[1:] == approx(predicted.mean["level"].to_numpy()[1:])
    assert [text.get_text() for text in ax.get_legend().texts] == list(paths)
    assert len(ax.collections) == 2 and ax.get_ylabel() == "flow"
    assert plots.compare([1, 2, 3]).axes[0].get_legend() is None


def test_bad_input():
    run = ssm.particle_filter(LEVEL, NILE, 20, paths=True, seed=1)
    for call, message in [
        (lambda: plots.ess(LEVEL), "expected the result of particle_filter"),
        (lambda: plots.weights(run), "expected the result of importance_sample"),
        (lambda: plots.fit(run), "expected a Fit"),
        (lambda: plots.particle_paths(ssm.particle_filter(LEVEL, NILE, 20)), "paths=True"),
        (lambda: plots.particle_paths(run, state=1), "names from: level"),
        (lambda: plots.particle_paths(run, most=0), "most is 0"),
        (lambda: plots.compare({}), "paths is empty"),
        (lambda: plots.compare({"run": run}), "is a ParticleResult"),
        (lambda: plots.compare({"short": np.ones(5)}, NILE), "5 times and no labels; expected 100"),
    ]:
        with pytest.raises(ssm.InputError, match=message):
            call()
    assert not plt.get_fignums()
