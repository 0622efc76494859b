"""The quick way gives what the general way gives, and is taken when it should be."""

import copy
import dataclasses
import pickle
import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest

import ssm
from ssm._core.time.axis import TimeAxis
from ssm._inference.live import backlog, horizon
from tests.engines.particle.test_truth import cycle
from tests.oracles.cases import early_fit, gaussian_cases, rows
from tests.oracles.systems import random_system

RNG = np.random.default_rng(0)
Y, X = RNG.normal(size=400).cumsum() + RNG.normal(size=400), RNG.normal(size=(400, 2))
VARIANCES = {"var_irregular": 1, "var_level": 0.5, "var_slope": 0.1}


@pytest.fixture(autouse=True)
def little_room(monkeypatch):
    """So that a short test runs through several backlogs and horizons."""
    monkeypatch.setattr(horizon, "_MOST_TIMES", 50)
    monkeypatch.setattr(backlog, "_FIRST_ROOM", 64)
    monkeypatch.setattr(backlog, "_MOST_ROOM", 70)


def trend(y, exog=None, **options):
    parts = [ssm.Trend()] if exog is None else [ssm.Trend(), ssm.Regression()]
    return ssm.Structural(*parts).fit(y, exog, fixed=VARIANCES, **options)


def outcome(action, *arguments, **keywords):
    """What it returns or the error's message, and its warnings."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = action(*arguments, **keywords)
        except ssm.InputError as error:
            result = str(error)
    return result, [str(each.message) for each in caught]


def assert_same(one, other, tolerance):
    assert type(one) is type(other)
    if isinstance(one, ssm.Estimate):
        assert one.names == other.names and (one.index is None) == (other.index is None)
        assert_same(one.values, other.values, tolerance), assert_same(one.cov, other.cov, tolerance)
        if one.index is not None:
            assert (one.index.dtype, one.index.name) == (other.index.dtype, other.index.name)
            ours, theirs = one.index.tolist(), other.index.tolist()
            assert ours == (pytest.approx(theirs, rel=1e-13) if one.index.dtype.kind == "f" else theirs)
    elif dataclasses.is_dataclass(one):
        for item in dataclasses.fields(one):
            loose = 1e-11 if item.name in ("loglik", "log_mean_weights") else 0
            assert_same(getattr(one, item.name), getattr(other, item.name), max(tolerance, loose))
    elif one is None or isinstance(one, str):
        assert one == other
    else:
        assert np.shape(one) == np.shape(other)
        np.testing.assert_allclose(one, other, rtol=tolerance, atol=tolerance)


def compare(make, updates, tolerance=1e-9, ahead=None):
    """Returns how many of the updates that succeeded went the general way."""
    quick, general, slow = make(), make(), 0
    general._live._foreseeable = False
    for update in updates:
        chunk, keywords = update if isinstance(update, tuple) else (update, {})
        ours, doubts = outcome(quick.update, chunk, **keywords)
        theirs, expected = outcome(general.update, chunk, **keywords)
        slow += not isinstance(ours, str) and quick._live._backlog.count == 0
        assert (doubts, quick.time) == (expected, general.time)
        assert_same(ours, theirs, tolerance)
    assert len(quick._live.tail.y) == len(general._live.tail.y)
    assert_same(*(outcome(each.forecast, 2, **ahead or {})[0] for each in (quick, general)), tolerance)
    return slow


def pieces(start, stop):
    """Mostly one row, and now and then a few."""
    edges = [edge for edge in range(start, stop) if edge % 11 not in (4, 5, 6) or edge == start]
    return [slice(*pair) for pair in zip(edges, [*edges[1:], stop], strict=True)]


@pytest.mark.parametrize("seed", range(16))
def test_random_systems(seed):
    rng, p, m = np.random.default_rng(seed), 1 + seed % 2, 1 + seed % 3
    noise, varying = "full" if seed % 4 == 1 else "diagonal", 0.5 * (seed % 5 > 1)
    system = ssm.StateSpace(
        **random_system(rng, 120, p, m, 2, varying=varying, noise=noise, diffuse=0.3, correlated=seed > 11)
    )
    y = system.simulate(120, seed).y
    y[rng.random(y.shape) < 0.1] = np.nan
    assert compare(system.online, [*(y[part] for part in pieces(0, 120)), y[:1]]) < 12


@pytest.mark.parametrize("name", gaussian_cases())
def test_models(name):
    _, y, exog, _ = gaussian_cases()[name]
    n = len(y) - 3
    updates = [(rows(y, t, t + 1), {"exog": rows(exog, t, t + 1)}) for t in range(n - 17, n)]
    slow = compare(early_fit(name).online, updates, ahead={"exog": rows(exog, n, n + 2)})
    assert slow == 0 or name in ("cir", "spline"), slow


@pytest.mark.parametrize("m", [1, 2])
def test_the_states_have_the_bits_of_one_pass(m):
    system = ssm.StateSpace(Z=np.ones(m), T=np.diag([0.9, -0.5][:m]), Q=np.eye(m), H=1)
    y = np.where(np.arange(60) % 5 == 4, np.nan, Y[:60])  # Gaps keep one pass from a steady state.
    live, whole = system.online(), system.filter(y).filtered
    parts = [live.update(value).filtered for value in y]
    np.testing.assert_array_equal(np.concatenate([part.mean for part in parts]), whole.mean)
    np.testing.assert_array_equal(np.concatenate([part.cov for part in parts]), whole.cov)


def test_a_smooth_trend_without_noise():
    fit = ssm.Structural(ssm.Trend(smooth=True)).fit(Y[:30], fixed={"var_irregular": 0, "var_slope": 1})
    assert compare(fit.online, Y[30:60]) == 0


def test_every_form_of_a_number_and_of_a_mistake():
    good = [1, True, np.float32(0.1), np.int8(3), np.array(2.0), [1], [1.5, np.nan], [[1], [2]], np.arange(3), np.nan]
    good += [np.ones((2, 1)), pd.Series([1, 2]), pd.DataFrame({"y": [1.0]}), np.arange(6.0)[::2]]
    bad = [np.inf, [1, -np.inf], 10**400, "1", [], [[1, 2]], [1, "2"], 1j, 1e200, [1, 1e200], np.ones((1, 1, 1))]
    bad += [(1, {"exog": 1}), (1, {"exposure": 2})]
    assert compare(trend(Y[:20]).online, [each for mistake in bad for each in (*good, mistake)]) == 0
    compare(trend(Y[:20]).online, [1, None, 1, pd.NA, 1, np.ma.array([1, 2], mask=[0, 1]), 1, Y[:100], 1])


DAYS = pd.date_range("2001-01-01", periods=200)
WORKED = pd.bdate_range("2001-01-01", periods=5000).delete(slice(5, None, 17))
INDEXES = {
    **{step: pd.date_range("2001", periods=200, freq=step) for step in ("D", "h", "MS", "QE", "W", "B", "BME", "2MS")},
    "named": DAYS.rename("day"),
    "zoned": DAYS.tz_localize("Europe/Paris"),
    "no step": pd.DatetimeIndex(DAYS.to_numpy()),
    "holidays": WORKED[:200],
    "last trading days": WORKED[:-1][np.diff(WORKED.month) != 0][:200],
    "scattered": DAYS[0] + pd.to_timedelta(RNG.integers(1, 10**5, 200).cumsum(), "s"),
    "dates": pd.Index(DAYS.date),
    "text dates": DAYS.astype(str),
    "text": pd.Index([f"row {t}" for t in range(200)]),
    "months": pd.period_range("2001", periods=200, freq="M"),
    "days": DAYS.to_period("D"),
    "durations": pd.to_timedelta(np.arange(200), "h"),
    "range": pd.RangeIndex(200),
    "years": pd.Index(1800 + 5 * np.arange(200)),
    "fractions": pd.Index(2001 + np.arange(200) / 12),
}


@pytest.mark.parametrize("name", INDEXES)
def test_labels(name):
    y = pd.Series(Y[:200], INDEXES[name])
    make = trend(y.iloc[:40]).online
    assert compare(make, [y.iloc[part] for part in pieces(40, 115)]) == 0
    assert compare(make, Y[40:50]) <= 1
    mistakes = [y.iloc[t] for t in ([40], [40], [39], [41, 41], [41], [44], [45], [47, 46], [46, 48], [70], [71])]
    compare(make, [*mistakes, y.iloc[72:73].rename_axis("other"), y.iloc[73:74], 1.0, y.iloc[75:76]])


@pytest.mark.parametrize("name", ["MS", "no step", "holidays"])
def test_frames_are_those_of_one_pass(name):
    y = pd.Series(Y[:50], INDEXES[name][:50])
    live, whole = trend(y.iloc[:40]).online(), trend(y).filter().filtered.mean
    for t in range(40, 50):
        chunk = y.iloc[t] if t % 2 and name != "holidays" else y.iloc[t : t + 1]
        pd.testing.assert_frame_equal(live.update(chunk).filtered.mean, whole.iloc[t : t + 1])


def test_a_calendar_that_was_given_or_shows_late():
    y = pd.Series(Y[:200], WORKED[:200])
    assert compare(trend(y.iloc[:4], calendar="B").online, [y.iloc[4:5], y.iloc[5:6], 1, [2, 3], y.iloc[9:10]]) <= 1
    y.index = np.concatenate([np.sort(RNG.choice(5000, 40, replace=False)), 5000 + 2 * np.arange(160)]) * 2
    compare(trend(y.iloc[:30]).online, [y.iloc[t : t + 1] for t in [*range(30, 120), 125, 126]])


@pytest.mark.parametrize("step", ["MS", "2ME", "BMS", "QS-FEB", "BQE", "YE-JUN", "BYS", "2W-TUE"])
def test_a_long_run_of_dates_is_that_of_pandas(step):
    dates = pd.date_range("1900-01-01 09:30", periods=220, freq=step)
    pd.testing.assert_index_equal(following := TimeAxis(dates[:20]).following(200), dates[20:])
    assert following.freq == dates.freq


def test_dates_in_other_units():
    y = pd.Series(Y[:200], DAYS.as_unit("ms"))
    later = [y.iloc[t : t + 1].set_axis(DAYS[t : t + 1].as_unit(unit)) for t, unit in enumerate(["s", "ns", "s"], 20)]
    assert compare(trend(y.iloc[:20]).online, later) == 1


def test_dates_go_on_past_the_last_nanosecond():
    live = trend(pd.Series(Y[:20], pd.date_range("2262-01-01", periods=20, unit="ns"))).online()
    labels = [live.update(value).filtered.index[0] for value in Y[:100]]
    assert labels == list(pd.date_range("2262-01-21", periods=100, unit="us")) and live._live._backlog.count


def test_regressors_and_several_series():
    y, x = pd.DataFrame({"a": Y[:200], "b": -Y[200:]}, DAYS), pd.DataFrame(X[:200], DAYS, ["u", "v"])
    fixed = {f"{name}[{series}]": value for name, value in VARIANCES.items() for series in y}
    make = ssm.Structural(ssm.Trend(), ssm.Regression()).fit(y[:30], x[:30], fixed=fixed).online
    forms = [lambda z, t: z[t : t + 1], lambda z, t: z.iloc[t], lambda z, t: z.to_numpy()[t], lambda z, t: [*z.iloc[t]]]
    updates = [(forms[t % 4](y, t), {"exog": forms[t // 4 % 4](x, t)}) for t in range(30, 100)]
    assert compare(make, updates, ahead={"exog": X[:2]}) == 0
    odd = [(y[30:31], x[31:32]), (y[30:31], None), (y[30:31], [1, np.nan]), (y[30:31], [1]), (y[30:32], x[30:31])]
    odd += [(y[30:31][["b", "a"]], x[30:31]), (y[31:32], x[31:32][["v", "u"]]), (y.iloc[32][::-1], x.iloc[32][::-1])]
    odd += [([np.nan, np.nan], [np.nan, 1]), ([1, 2], [3, 4]), ([1, 2], [3, np.inf])]
    compare(make, [(chunk, {"exog": exog}) for chunk, exog in odd], ahead={"exog": X[:2]})


def test_a_users_build_sees_values_as_they_are():
    settings = {"H": 1.0}
    model = ssm.Model(lambda params: ssm.StateSpace(Z=1, T=params["T"], Q=1, H=settings["H"]), {"T": 0.5})
    make = model.fit(Y[:20], fixed={"T": 0.5}).online

    def updates():
        for t in range(20, 40):
            settings["H"] = 1.0 + t // 7
            yield Y[t]

    assert compare(make, updates()) == 0


def laplace(y, signal, params):
    return -abs(y - signal) / params[0] if y < 50 else -np.inf


@dataclasses.dataclass(frozen=True)
class Laplace(ssm.Family):
    scale: float = 1.0
    log_density = staticmethod(laplace)

    def constant(self, y):
        return -np.log(2 * self.scale)


FAMILIES = [
    *(ssm.Volatility(), ssm.Volatility(5), ssm.Gamma(2), ssm.StudentT(5, 1), ssm.Bernoulli(), ssm.Binomial(7)),
    *(ssm.Poisson(), ssm.Poisson(np.arange(130) % 4), ssm.NegativeBinomial(3, 2.5)),
    *(ssm.CustomFamily(laplace, [1]), Laplace(), None),
]


@pytest.mark.parametrize("family", FAMILIES, ids=repr)
def test_particles_of_every_family(family):
    noise = {"H": np.diag([1, 2])} if family is None else {"family": family}
    system = ssm.StateSpace(Z=[[1], [0.5]], T=0.9, Q=0.1, **noise)
    y = system.simulate(120, seed=1).y if family is None or family.simulates else X[:120].copy()
    y[::7, 0] = y[::14] = np.nan
    updates = [y[part] for part in pieces(0, 60)]
    odd = [[0, 0], [-1, 1], [0.5, 1], [[1, 1], [1, 60]], [1e200, 1], [1, 1]]
    slow = compare(lambda: system.online(200, seed=1), updates, tolerance=0)
    assert slow <= 2 or np.ndim(getattr(family, "exposure", 1))  # An exposure of zero goes the general way.
    compare(lambda: system.online(200, seed=1), updates[:3] + odd, tolerance=0)


@pytest.mark.parametrize("options", [{"ess_threshold": 1}, {"resampling": "residual"}])
def test_particles_of_a_nonlinear_system(options):
    system, y = cycle(0.3), np.where(np.arange(120) % 9 == 8, np.nan, X[:120, 0])
    assert compare(lambda: system.online(200, seed=1, **options), [*y, 30.0, 1.0], tolerance=0) == 1


def test_particles_with_regressors_exposures_labels_and_renewals():
    sizes = 1 + np.arange(200) % 3
    y = pd.Series(np.random.default_rng(1).poisson(sizes * np.exp(1 + 0.3 * X[:200, 0])), DAYS)
    model = ssm.Structural(ssm.Level(), ssm.Regression(), family=ssm.Poisson(sizes[:30]))
    fit = model.fit(y[:30], X[:30], fixed={"var_level": 0.01}, seed=1)
    updates = [(y.iloc[part], {"exog": X[part], "exposure": sizes[part]}) for part in pieces(30, 130)]
    updates += [(1, {"exog": X[0], **known}) for known in ({}, {"exposure": -1}, {"exposure": 0}, {"trials": 2})]
    slow = compare(lambda: fit.online(500, seed=1), updates, tolerance=0, ahead={"exog": X[:2], "exposure": 1})
    assert 1 < slow < len(updates) / 2


@pytest.mark.parametrize("particles", [None, 200])
def test_a_copy_goes_on_with_the_same_bits(particles, tmp_path):
    y = pd.Series(Y[:200], DAYS)
    system = ssm.StateSpace(Z=[1, 1], T=np.diag([0.99, 0.5]), Q=np.eye(2), H=9)
    live = system.online(particles, seed=particles)
    for part in pieces(0, 30):
        live.update(y.iloc[part])
    live.save(tmp_path / "live.ssm")
    copies = ssm.load(tmp_path / "live.ssm"), pickle.loads(pickle.dumps(live)), copy.deepcopy(live)
    for part in pieces(30, 110):
        expected = live.update(y.iloc[part])
        for other in copies:
            assert_same(other.update(y.iloc[part]), expected, 0)
            assert other.loglik == live.loglik
    assert all(other._live._backlog.count for other in copies)


@pytest.mark.parametrize("particles", [None, 200])
def test_results_are_whole_and_their_own(particles):
    system, y = ssm.StateSpace(Z=[1, 1], T=np.diag([0.9, 0.5]), Q=np.eye(2), H=9), pd.Series(X[:200, 0], DAYS)
    one, other = (system.online(particles, seed=particles) for _ in range(2))
    unread, read = [], []
    for t in range(100):
        unread.append(one.update(y.iloc[t : t + 1]))
        read.append(pickle.loads(pickle.dumps(spoilt := other.update(y.iloc[t : t + 1]))))
        spoilt.filtered.values[:] = spoilt.filtered.cov[:] = np.nan
    for late, early in zip(unread, read, strict=True):
        assert_same(dataclasses.replace(late), early, 0)
    assert repr(unread[-1]) == repr(read[-1])
    with pytest.raises(dataclasses.FrozenInstanceError):
        unread[-1].filtered = None


def test_a_warning_that_is_an_error_changes_nothing():
    system = ssm.StateSpace(Z=1, T=0.9, Q=1, H=1)
    clean, troubled = (system.online(500, seed=1) for _ in range(2))
    for value in X[:5, 0]:
        assert troubled.update(value).loglik == clean.update(value).loglik
        with warnings.catch_warnings(action="error"), pytest.raises(ssm.SSMWarning, match="collapsed"):
            troubled.update([0.0, 40.0])


def test_memory_does_not_grow():
    live = trend(pd.Series(Y[:20], DAYS[:20])).online()
    tracemalloc.start()
    try:
        sizes = []
        for t in range(2100):
            live.update(1.0)
            if t % 700 == 699:
                sizes.append(tracemalloc.get_traced_memory()[0])
    finally:
        tracemalloc.stop()
    assert sizes[-1] < sizes[0] + 40_000
