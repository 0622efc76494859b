"""How the filter runs: threads, memory, resampling, progress, interruption and failure."""

import math
import signal
import subprocess
import sys
import time
import tracemalloc

import numpy as np
import pytest
from scipy import stats

import ssm
from tests.oracles.families import case

VOLATILITY = ssm.StateSpace(Z=1, T=0.985, c=-0.003, Q=0.17**2, family=ssm.Volatility())


@pytest.mark.parametrize("options", [{}, {"ess_threshold": 1}, {"method": "twisted"}, {"resampling": "residual"}])
def test_a_seed_fixes_every_bit_whatever_the_threads(options):
    system, y, _ = case("t volatility")
    one, *others = (ssm.particle_filter(system, y, 33_333, seed=7, threads=n, **options) for n in (1, 2, 3, 16))
    for other in others:
        assert other.loglik == one.loglik
        np.testing.assert_array_equal(other.ess, one.ess)
        np.testing.assert_array_equal(other.filtered.cov, one.filtered.cov)
    assert ssm.particle_filter(system, y, 33_333, seed=8, **options).loglik != one.loglik
    assert ssm.particle_filter(system, y, 33_333, seed=np.random.default_rng(7), **options).loglik == one.loglik


@pytest.mark.parametrize("particles", [1, 2, 15, 16, 17, 1023, 1024, 1025, 2049])
def test_any_number_of_particles(particles):
    certain = ssm.StateSpace(Z=1, T=0.5, Q=0, a1=1, P1=0, family=ssm.Volatility())
    result = ssm.particle_filter(certain, [1.0, np.nan, -2.0], particles, seed=1)
    assert result.loglik == pytest.approx(stats.norm.logpdf([1, -2], 0, np.exp([0.5, 0.125])).sum())
    np.testing.assert_allclose(result.ess, particles)
    np.testing.assert_allclose(result.filtered.mean[:, 0], [1, 0.5, 0.25])


def children(scheme, noise, seed, size=3000):
    """The numbers of children after one resampling, and their expected values, read off a frozen state."""
    frozen = ssm.StateSpace(Z=1, T=1, Q=0, H=noise, P1=1)
    first, second = (
        ssm.particle_filter(frozen, y, size, resampling=scheme, ess_threshold=1, seed=seed, paths=True)
        for y in ([0.5], [0.5, np.nan])
    )
    parents, order = first.paths[:, 0, 0], first.paths[:, 0, 0].argsort()
    counts = np.bincount(order[np.searchsorted(parents[order], second.paths[:, 1, 0])], minlength=size)
    weights = np.exp(-((parents - 0.5) ** 2) / (2 * noise) + ((parents - 0.5) ** 2).min() / (2 * noise))
    return counts, size * weights / weights.sum()


@pytest.mark.filterwarnings("ignore:the weights have collapsed")
@pytest.mark.parametrize("noise", [5, 0.1, 1e-4, 1e-9])
def test_each_scheme_keeps_its_promise(noise):
    for seed in range(5):
        counts, expected = children("systematic", noise, seed)
        assert np.all(np.abs(counts - expected) < 1)
        counts, expected = children("stratified", noise, seed)
        assert np.all(np.abs((counts - expected).cumsum()) < 1)
        counts, expected = children("residual", noise, seed)
        assert np.all(counts >= np.floor(expected))


def test_multinomial_counts_have_multinomial_spread():
    counts, expected = children("multinomial", 5, 1, size=50_000)
    assert np.mean((counts - expected) ** 2 / expected) == pytest.approx(1, abs=4.5 * np.sqrt(3.1 / 50_000))


def test_without_resampling_the_sample_size_collapses(returns):
    sis = ssm.particle_filter(VOLATILITY, returns[:1000], 1000, "sis", seed=1).ess
    assert sis.index.equals(returns.index[:1000])
    assert (
        sis.iloc[-1]
        < 3
        < 800
        < ssm.particle_filter(VOLATILITY, returns[:1000], 1000, ess_threshold=1, seed=1).ess.median()
    )


@pytest.mark.parametrize("options", [{}, {"ess_threshold": 1}])
@pytest.mark.parametrize("n", [3, 100])
def test_memory_is_at_most_48_bytes_a_particle(returns, n, options):
    ssm.particle_filter(VOLATILITY, returns[:2], 100)
    tracemalloc.start()
    ssm.particle_filter(VOLATILITY, returns[:n], 100_000, seed=1, threads=2, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert 30 < peak / 100_000 <= 48


def test_the_error_names_the_time_at_which_every_weight_is_zero():
    def uniform(y, state, t, params):
        return -math.log(2) if abs(y - state[0]) < 1 else -math.inf

    system = ssm.Nonlinear(transition=lambda x, e, t, params: x[0] + 0.1 * e[0], log_density=uniform, a1=0, P1=1)
    with pytest.raises(ssm.NumericalError, match="weight zero at time 3"):
        ssm.particle_filter(system, [0, 0.2, 0.1, 50, 0], 20_000, seed=1, threads=2)


def test_an_outlier_that_leaves_one_particle_gets_a_warning():
    with pytest.warns(ssm.SSMWarning, match="effective sample size is 1.00 of 1,000 particles at time 1"):
        ssm.particle_filter(ssm.StateSpace(Z=1, T=0.5, Q=1, H=0.01), [0, 9, 0], 1000, seed=1)


def test_an_explosion_is_an_error_and_not_a_nan():
    with pytest.raises(ssm.NumericalError, match="NaN or infinite at time"):
        ssm.particle_filter(ssm.StateSpace(Z=1, T=1e30, Q=1, P1=1, family=ssm.Volatility()), np.full(50, np.nan), 100)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"particles": 0}, "particles is 0; expected a whole number"),
        ({"particles": 2.5}, "particles is 2.5"),
        ({"particles": 10**13}, "particles=10,000,000,000,000 needs .* GB"),
        ({"particles": 10**8, "paths": True, "y": np.ones(10**4)}, "keeping 100,000,000 particles"),
        ({"method": "auxiliary"}, "expected one of 'bootstrap'"),
        ({"resampling": "best"}, "expected one of 'systematic'"),
        ({"ess_threshold": 500}, "a share from 0 to 1"),
        ({"threads": 0}, "threads is 0"),
        ({"y": [1, np.inf]}, r"y\[1\] is inf"),
        ({"system": ssm.StochasticVolatility()}, "expected a StateSpace"),
        ({"system": ssm.StateSpace(Z=1, T=1, Q=1, H=0)}, "H is singular at time 0"),
        (
            {
                "system": ssm.Nonlinear(
                    transition=lambda x, e, t, p: (1.0, 2.0), log_density=lambda y, x, t, p: 0.0, a1=0, P1=1
                )
            },
            "transition does not compile.*not 1 numbers",
        ),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ssm.InputError, match=message):
        ssm.particle_filter(**({"system": VOLATILITY, "y": [1.0, 2.0]} | options))


@pytest.mark.parametrize("engine", [ssm.particle_filter, ssm.importance_sample])
def test_a_bar_shows_on_request_but_not_in_a_log(engine, returns, capsys):
    engine(VOLATILITY, returns[:50], 100, seed=1)
    assert capsys.readouterr() == ("", "")
    engine(VOLATILITY, returns[:50], 100, seed=1, progress=True)
    assert "100%" in capsys.readouterr().err


@pytest.mark.parametrize("engine", ["particle_filter", "importance_sample"])
@pytest.mark.skipif(sys.platform == "win32", reason="sends SIGINT")
def test_ctrl_c_stops_a_run_of_many_minutes(engine):
    script = f"""
import signal, ssm
signal.signal(signal.SIGINT, signal.default_int_handler)
system = ssm.StateSpace(Z=1, T=0.9, Q=0.001, family=ssm.Volatility())
y = system.simulate(100_000, seed=1).y
ssm.{engine}(system, y[:10], 100)
print(flush=True)
ssm.{engine}(system, y, 5_000_000, threads=2)
"""
    with subprocess.Popen([sys.executable, "-c", script], stdout=subprocess.PIPE, stderr=subprocess.PIPE) as run:
        try:
            run.stdout.readline()
            time.sleep(0.7)
            run.send_signal(signal.SIGINT)
            assert b"KeyboardInterrupt" in run.communicate(timeout=20)[1]
        finally:
            run.kill()
