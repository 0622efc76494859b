import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.dates import date2num
from matplotlib.figure import Figure
from pytest import approx
from statsmodels.tsa.stattools import acf

import ssm
from ssm import plots
from tests.oracles.series import AIRLINE, NILE, NILE_ESTIMATES

PLOTS = {
    "path": (2, lambda fit, **options: plots.path(fit.filter().filtered, columns=["level", 1], **options)),
    "components": (3, lambda fit, **options: plots.components(fit, "filtered", **options)),
    "residuals": (4, plots.residuals),
    "cusum": (1, plots.cusum),
    "auxiliary": (4, plots.auxiliary),
    "forecast": (1, lambda fit, **options: plots.forecast(fit.forecast(6), AIRLINE, **options)),
}


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture(scope="module")
def airline():
    return ssm.Structural(ssm.Trend(), ssm.Seasonal(12)).fit(AIRLINE)


@pytest.fixture(scope="module")
def nile():
    return ssm.Structural(ssm.Level()).fit(NILE, fixed=NILE_ESTIMATES)


def first_line(ax):
    points = ax.lines[0].get_xydata()
    return points[~np.isnan(points[:, 1])]


@pytest.mark.parametrize("name", PLOTS)
def test_a_plot_draws_on_given_axes_or_its_own_and_changes_no_setting(airline, name):
    (size, plot), settings = PLOTS[name], mpl.rcParams.copy()
    figure = Figure()
    assert plot(airline, ax=figure.subplots(size)) is figure and not plt.get_fignums()
    assert all(ax.has_data() for ax in figure.axes)
    own = plot(airline)
    own.canvas.draw()
    assert len(own.axes) == size and mpl.rcParams == settings
    with pytest.raises(ssm.InputError, match=f"expected {size}"):
        plot(airline, ax=figure.subplots(size + 1))


@pytest.mark.parametrize(
    ("name", "first"), [("path", "1950-01"), ("components", "1950-01"), ("residuals", "1950-02"), ("cusum", "1950-02")]
)
def test_a_plot_uses_dates_and_begins_after_the_diffuse_steps(airline, name, first):
    ax = PLOTS[name][1](airline).axes[0]
    points = ax.lines[name == "cusum"].get_xydata()
    x = points[~np.isnan(points[:, 1]), 0]
    assert [x[0], x[-1]] == date2num(pd.to_datetime([first, "1960-12"])).tolist()


def test_a_band_is_the_interval(nile):
    ax = plots.path(nile.smooth().state, NILE, level=0.9).axes[0]
    edge = ax.collections[0].get_paths()[0].vertices
    assert np.unique(edge[edge[:, 0] == 1970, 1]) == approx(
        798.37029 + 4032.15794**0.5 * np.array([-1.644854, 1.644854])
    )
    assert first_line(ax)[:, 1] == approx(NILE.to_numpy())


def test_the_first_wide_bands_do_not_set_the_scale():
    data = ssm.datasets.load("capm_msft")
    filtered = ssm.CAPM(time_varying=False).fit(data["MSFT"], data["SP500"]).filter().filtered
    (low, high), (lower, upper) = plots.path(filtered, columns="beta").axes[0].get_ylim(), filtered.interval()
    assert lower["beta"].iloc[1] < -1 < low < lower["beta"].iloc[20:].min()
    assert upper["beta"].iloc[1] > 5 > high > filtered.mean["beta"].iloc[1:].max()


@pytest.mark.parametrize("steps", [1, 5])
def test_a_fan_follows_data_without_labels(steps):
    y = NILE.to_numpy()
    forecast = ssm.Structural(ssm.Level()).system(NILE_ESTIMATES).forecast(y, steps)
    ax = plots.forecast(forecast, y, levels=[0.5, 0.95]).axes[0]
    wide, narrow = (each.get_paths()[0].vertices for each in ax.collections)
    assert ax.lines[1].get_xdata().tolist() == list(range(100, 100 + steps))
    assert np.ptp(wide[wide[:, 0] == 100, 1]) == approx(2 * 1.959964 * (5501.25794 + 15099) ** 0.5)
    assert np.ptp(narrow[:, 1]) < np.ptp(wide[:, 1])


def test_the_residual_panels_show_the_innovations(nile):
    report = nile.diagnostics(lags=7)
    e, (_, histogram, quantiles, correlogram) = report.innovations["flow"].dropna(), plots.residuals(report).axes
    assert sum(bar.get_width() * bar.get_height() for bar in histogram.patches) == approx(1)
    assert first_line(quantiles)[:, 1] == approx(np.sort(e))
    assert [bar.get_height() for bar in correlogram.patches] == approx(acf(e, nlags=7)[1:])


def test_flagged_residuals_are_marked(nile):
    assert [ax.lines[-1].get_xdata().tolist() for ax in plots.auxiliary(nile).axes] == [[1913], [1898]]


def test_bad_input(nile):
    many = ssm.StateSpace(Z=np.ones(20), T=np.eye(20) / 2, Q=np.eye(20), H=1).smooth(NILE).state
    for call, message in [
        (lambda: plots.path(nile.smooth()), "is a SmoothResult; expected an Estimate"),
        (lambda: plots.path(many), "expected columns="),
        (lambda: plots.path(nile.smooth().state, NILE[:5]), r"expected \(100, 1\)"),
        (lambda: plots.components(nile, names="cycle"), "names from: level"),
        (lambda: plots.forecast(nile), "expected a Forecast"),
        (lambda: plots.forecast(nile.forecast(1), levels=[95]), "levels is 95"),
        (lambda: plots.residuals(nile, series=1), "series is 1"),
        (lambda: plots.cusum(nile.system), "expected a Fit"),
    ]:
        with pytest.raises(ssm.InputError, match=message):
            call()
    assert not plt.get_fignums()


def test_the_style_sheet_gives_other_figures_the_same_look():
    ours = plots.compare({str(i): np.arange(3.0) + i for i in range(6)}).axes[0]
    with plt.style.context("ssm.plots"):
        theirs = plt.subplots()[1]
        theirs.plot(np.ones((3, 6)))

    def look(ax):
        lines = [(mpl.colors.to_hex(line.get_color()), line.get_linewidth()) for line in ax.lines]
        return lines, {side: spine.get_visible() for side, spine in ax.spines.items()}

    assert look(theirs) == look(ours)
