"""Any chunking equals one pass."""

import itertools
import pickle

import numpy as np
import pandas as pd
import pytest

import ssm
from tests.engines.particle.test_truth import cycle
from tests.oracles.cases import early_fit, gaussian_cases, rows
from tests.oracles.families import DYNAMICS, case, log_density
from tests.oracles.grid import integrate
from tests.oracles.systems import random_system


def cuts(n, seed):
    edges = np.unique([0, 1, 2, *np.random.default_rng(seed).integers(0, n, n // 3), n])
    return list(itertools.pairwise(edges))


@pytest.mark.parametrize("seed", range(16))
def test_kalman_on_random_systems(seed):
    rng, p, m = np.random.default_rng(seed), 1 + seed % 2, 1 + seed % 3
    arrays = random_system(
        rng, 63, p, m, 2, varying=0.5 * (seed % 5 > 1), noise="full", diffuse=0.7, correlated=seed > 11
    )
    system = ssm.StateSpace(**arrays)
    y = system.simulate(63, seed).y
    y[rng.random(y.shape) < 0.2] = y[:2] = y[60:] = np.nan
    whole, online = system.filter(y), system.online()
    parts = [online.update(y[start:stop]) for start, stop in cuts(60, seed)]
    assert (online.time, online.loglik) == (60, pytest.approx(whole.loglik, abs=1e-9))
    for name, field in itertools.product(("filtered", "innovations"), ("mean", "std")):
        joined = np.concatenate([getattr(getattr(part, name), field) for part in parts])
        np.testing.assert_allclose(joined, getattr(getattr(whole, name), field)[:60], rtol=1e-8, atol=1e-9)
    np.testing.assert_allclose(online.forecast(3).state.cov, whole.predicted.cov[60:], rtol=1e-8, atol=1e-10)


@pytest.mark.parametrize("name", gaussian_cases())
def test_a_fit_goes_on_as_if_it_had_had_all_the_data(name):
    model, y, exog, options = gaussian_cases()[name]
    fit, n = early_fit(name), len(y) - 3
    whole, online = model.fit(rows(y, 0, n), rows(exog, 0, n), fixed=fit.params, **options), fit.online()
    assert online.loglik == fit.loglik
    for start, stop in cuts(17, 0):
        last = online.update(rows(y, n - 17 + start, n - 17 + stop), rows(exog, n - 17 + start, n - 17 + stop))
    assert online.loglik == pytest.approx(whole.loglik, abs=1e-7)
    np.testing.assert_allclose(last.filtered.std[-1:], whole.filter().filtered.std[-1:], rtol=1e-7, atol=1e-7)
    ours, theirs = (each.forecast(3, rows(exog, n, None)).obs for each in (online, whole))
    np.testing.assert_allclose(ours.interval(), theirs.interval(), rtol=1e-8)
    if hasattr(y, "index"):
        assert list(ours.mean.index) == list(y.index[n:])


@pytest.mark.parametrize("particles", [None, 100])
def test_memory_and_work_do_not_grow(particles):
    """Not even while one series, and so one diffuse state, is never observed."""
    system = ssm.StateSpace(
        Z=np.eye(2, 3), T=np.diag([1, 1, 0.5]), Q=np.eye(3), H=np.eye(2), P1=np.eye(3), diffuse=[1, not particles, 0]
    )
    y = pd.DataFrame(system.simulate(1500, seed=1).y * [1, np.nan], pd.date_range("2000", periods=1500))
    online, sizes = system.online(particles, seed=particles), []
    for start in range(0, 1500, 50):
        online.update(y[start : start + 50])
        sizes.append(len(pickle.dumps(online)))
    assert max(sizes[10:]) < sizes[10] + 50
    assert len(online._live.tail.y) == 1
    if not particles:
        online.update([0.0, 5.0])
        assert online.loglik == pytest.approx(system.loglik(np.vstack([y, [0, 5]])), abs=1e-8)


PARTICLE_CASES = {
    "poisson": lambda: case("poisson")[:2],
    "diffuse": lambda: (ssm.StateSpace(Z=1, T=1, Q=0.1, family=ssm.Bernoulli()), case("bernoulli")[1]),
    "gaussian": lambda: (
        ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.eye(2), H=2, G=[[0.5, 0]]),
        case("student")[1],
    ),
    "nonlinear": lambda: (cycle(0.3), case("student")[1]),
}


@pytest.mark.parametrize("options", [{"ess_threshold": 1}, {"ess_threshold": 0.5, "resampling": "multinomial"}])
@pytest.mark.parametrize("name", PARTICLE_CASES)
def test_particles_do_not_notice_the_chunks(name, options):
    system, y = PARTICLE_CASES[name]()
    whole, online = ssm.particle_filter(system, y, 3000, seed=1, **options), system.online(3000, seed=1, **options)
    for start, stop in cuts(len(y), 1):
        last = online.update(y[start:stop])
        if start > 20:
            online.forecast(1)
    assert online.loglik == pytest.approx(whole.loglik, abs=1e-10)
    np.testing.assert_array_equal(last.filtered.mean, whole.filtered.mean[start:])


def test_a_fit_with_a_family_goes_on_with_new_exposures():
    system, y, _ = case("poisson")
    exposure, model = (
        system.family.exposure[:, 0],
        ssm.Structural(ssm.AR(1, mean=True), family=ssm.Poisson(system.family.exposure[:50])),
    )
    fit = model.fit(y[:50], fixed={"ar_1": 0.9, "var_ar": 0.06, "mean": 0.3}, seed=1)
    exact = integrate(log_density("poisson"), [*y, np.nan], span=(-4.5, 5), **DYNAMICS)
    online = fit.online(100_000, seed=1)
    with pytest.raises(ssm.InputError, match="exposure has shape"):
        online.update(y[50:])
    online.update(y[50:55], exposure=exposure[50:55])
    online.update(y[55:], exposure=exposure[55:60])
    assert online.loglik == pytest.approx(exact.loglik, abs=0.03)
    mean = exact.filtered[-1] @ np.exp(exact.points)
    assert online.forecast(1, exposure=7).obs.mean.item() == pytest.approx(7 * mean, rel=0.015)
    ratio = fit.forecast(2, exposure=[3, 3]).obs.mean / fit.forecast(2, exposure=1).obs.mean
    np.testing.assert_allclose(ratio, 3)


def test_a_long_simulated_fit_forecasts_from_its_last_rows(returns):
    fit = ssm.StochasticVolatility().fit(
        returns.to_numpy(), fixed={"mu": -0.2, "phi": 0.985, "sigma_eta": 0.17}, seed=1
    )
    exact = integrate(
        log_density("volatility"), [*returns[-500:], np.nan], T=0.985, Q=0.17**2, c=-0.003, span=(-6, 5), points=200
    )
    signal = fit.forecast(1).signal
    assert (signal.mean.item(), signal.std.item()) == pytest.approx(
        [x[-1] for x in exact.moments("filtered")], abs=0.04
    )


@pytest.mark.parametrize("particles", [None, 2000])
def test_a_failed_update_changes_nothing(particles):
    system, y = ssm.StateSpace(Z=1, T=0.9, Q=1, H=1), pd.Series([0.5, 1, 2, -1], [10, 11, 12, 13])
    clean, troubled = (system.online(particles, **({"seed": 1} if particles else {})) for _ in range(2))
    clean.update(y)
    troubled.update(y.iloc[:2])
    for bad, message in (
        (y.iloc[1:], "a label after 11"),
        ([1, np.inf], "is inf"),
        ([1, 2, 1e200], "time"),
        (np.ones((3, 2)), "2 series"),
    ):
        with pytest.raises(ssm.InputError, match=message):
            troubled.update(bad)
    troubled.update(2)
    assert list(troubled.update([-1]).filtered.mean.index) == [13]
    assert troubled.loglik == pytest.approx(clean.loglik, abs=1e-12)


def test_labels_must_rise_and_should_not_skip():
    flow = ssm.datasets.load("nile")["flow"]
    online = early_fit("level").online()
    for years in [1952, 1951], [1951, 1951], [1955, 1940], [1950]:
        with pytest.raises(ssm.InputError, match="expected a label after 1950"):
            online.update(flow.loc[years])
    with pytest.raises(ssm.InputError, match="chunk: expected an array"):
        online.update([[1], [1, 2]])
    online.update(pd.NA)
    with pytest.warns(ssm.SSMWarning, match="begins at 1961, not 1952"):
        online.update(flow.loc[1961:])
