"""A compiled function behaves as the Python function reads. PYTEST_DONT_REWRITE, as Numba compiles an `assert` here."""

import functools
import math
import pickle
import random
import types
from concurrent.futures import ThreadPoolExecutor

import numba
import numpy as np
import pytest
from numba.core import event
from scipy import stats

import ssm
from ssm._core import compiling
from ssm_kernels.families import user

INPUT = np.zeros(6)
VARIANCE = 1.0
settings = types.ModuleType("settings")
settings.shift = 0.0
Y = np.array([0.3, -1.2, 0.8, 2.0, -0.4, 0.1])


def flat(y, state, t, params):
    return 0.0


def system_of(transition, log_density=flat, **options):
    return ssm.Nonlinear(transition=transition, log_density=log_density, **({"a1": 0, "P1": 0} | options))


def path(system, n=6):
    return ssm.particle_filter(system, np.zeros(n), 16, seed=1).filtered.mean[:, 0]


def compilations(action):
    with event.install_recorder("numba:compile") as recorder:
        action()
    return len(recorder.buffer)


@numba.njit
def jitted_input(t):
    return INPUT[t]


def plain_input(t, *, factor=2.0):
    return factor * jitted_input(t) + settings.shift


def test_each_system_keeps_the_values_that_it_was_made_with(monkeypatch):
    monkeypatch.setitem(globals(), "INPUT", np.zeros(6))
    weights, closed = np.zeros(1), 0.0

    def move(state, shock, t, params, weights=weights):
        return plain_input(t) + closed + weights[0]

    first = system_of(move)
    INPUT[:], weights[0], closed = np.arange(6), 10.0, 100.0
    monkeypatch.setattr(settings, "shift", 1000.0)
    second = system_of(move)
    sent = pickle.dumps(second)
    INPUT[:] = -1
    np.testing.assert_array_equal(path(first), np.zeros(6))
    np.testing.assert_array_equal(path(second)[1:], 1110 + 2 * np.arange(5))
    assert compilations(lambda: np.testing.assert_array_equal(path(pickle.loads(sent)), path(second))) == 0


def test_any_change_gives_another_key_and_no_change_gives_the_same(monkeypatch):
    def key(function=plain_input):
        return compiling.Snapshot(function).key()

    keys = [key()]
    for name, value in ("INPUT", np.ones(6)), ("INPUT", np.ones((6, 1))), ("INPUT", np.ones(6, int)), ("INPUT", [1]):
        monkeypatch.setitem(globals(), name, value)
        keys.append(key())
    for value in 1, 1.0, True, -0.0, np.float32(1):
        monkeypatch.setattr(settings, "shift", value)
        keys.append(key())
    keys.append(key(functools.partial(plain_input, factor=3.0)))
    assert len(set(keys)) == len(keys)
    assert key() == keys[-2]


def test_the_cache_is_bounded_and_a_system_keeps_its_own_code(monkeypatch):
    monkeypatch.setattr(compiling, "_COMPILED", type(compiling._COMPILED)())
    calls = []

    def wrapper(source):
        calls.append(source)
        return types.SimpleNamespace(address=len(calls))

    monkeypatch.setattr(user, "wrapper", wrapper, raising=False)
    functions = [compiling.UserFunction("f", lambda k=k: k) for k in range(compiling._KEPT + 5)]
    addresses = [function.address("wrapper") for function in functions]
    assert len(compiling._COMPILED) == compiling._KEPT
    assert [function.address("wrapper") for function in functions] == addresses


def noise(y, signal, params):
    if y > 100:
        raise ValueError("too large")
    return -0.5 * ((y - signal) ** 2 / VARIANCE + math.log(2 * math.pi * VARIANCE))


def test_one_family_in_systems_made_at_different_times(monkeypatch):
    family = ssm.CustomFamily(noise)
    model = ssm.Structural(ssm.Level(), family=family)
    first, sent = ssm.StateSpace(Z=1, T=0.5, Q=1, family=family), pickle.dumps(model)
    monkeypatch.setitem(globals(), "VARIANCE", 9.0)
    second = ssm.StateSpace(Z=1, T=0.5, Q=1, family=first.family)
    for system, H in (first, 1), (second, 9):
        exact = ssm.StateSpace(Z=1, T=0.5, Q=1, H=H).loglik(Y)
        assert ssm.importance_sample(system, Y, seed=1).loglik == pytest.approx(exact, abs=1e-6)
    for each, H in (pickle.loads(sent), 1), (model, 9):
        exact = ssm.StateSpace(Z=1, T=1, Q=1, H=H).smooth(Y).state.mean
        np.testing.assert_allclose(ssm.posterior_mode(each.system({"var_level": 1}), Y).state.mean, exact, atol=1e-6)
    assert compilations(lambda: model.system({"var_level": 2}).family.check(Y[:, None])) == 0


@pytest.mark.parametrize(
    "engine",
    [
        ssm.posterior_mode,
        ssm.importance_sample,
        ssm.particle_filter,
        functools.partial(ssm.particle_filter, method="twisted"),
        lambda system, y: [live.update(value) for live in [system.online(100)] for value in y],
        lambda system, y: ssm.Structural(ssm.Level(), family=system.family).fit(y),
        lambda system, y: ssm.Structural(ssm.Level(), family=system.family).sample(y),
    ],
)
def test_an_error_in_a_family_reaches_the_caller_of_every_engine(engine):
    with pytest.raises(ValueError, match=r"too large \(in log_density, at time 2\)") as caught:
        engine(ssm.StateSpace(Z=1, T=0.5, Q=1, family=ssm.CustomFamily(noise)), [0.0, 1.0, 101.0, 0.0])
    assert caught.type is ValueError


def test_a_search_does_not_take_an_error_for_impossible_parameters():
    def bounded(y, signal, params):
        if params[0] > 1.2:
            raise ValueError("too wide")
        return -0.5 * ((y - signal) / params[0]) ** 2 - math.log(params[0])

    model = ssm.Structural(ssm.Level(), family=ssm.CustomFamily(bounded, [ssm.Parameter("sd", 1.0, lower=0)]))
    for method in model.fit, model.sample:
        with pytest.raises(ValueError, match="too wide"):
            method(np.tile(5 * Y, 4), seed=1)


class OwnError(Exception):
    pass


def failing(state, shock, t, params):
    if params[0] == 0:
        return INPUT[t]
    if params[0] == 1:
        return params[t]
    if params[0] == 2:
        assert t < 3 or shock[0] < 3.5, "far out"
    if params[0] == 3 and t == 4:
        raise OwnError(t, 7)
    if params[0] == 4 and t == 2:
        return state[1]
    return 0.0


@pytest.mark.parametrize("threads", [1, 3])
@pytest.mark.parametrize(
    ("case", "kind", "t"),
    [(0, IndexError, 6), (1, IndexError, 1), (2, AssertionError, 3), (3, OwnError, 4), (4, IndexError, 2)],
)
def test_an_error_in_a_transition_keeps_its_type_and_names_the_time(case, kind, t, threads):
    with pytest.raises(kind, match=f"in transition, at time {t}"):
        ssm.particle_filter(system_of(failing, params=[case]), np.zeros(9), 50_000, seed=1, threads=threads)


def test_a_helper_on_the_vector_path_checks_its_bounds_and_a_failed_update_changes_nothing():
    def move(state, shock, t, params):
        return math.exp(-(state[0] ** 2)) + plain_input(t) + shock[0]

    live = system_of(move).online(100, seed=1)
    live.update(np.zeros(5))
    with pytest.raises(IndexError, match="at time 6"):
        live.update(np.zeros(5))
    assert live.update(np.zeros(2)).filtered.mean[-1] == pytest.approx(
        ssm.particle_filter(system_of(move), np.zeros(7), 100, seed=1).filtered.mean[-1], abs=0
    )
    assert system_of(move)._system.compiled("transition").lanes == 8


def births():
    return np.random.poisson(1000.0)  # noqa: NPY002


def drawing(state, shock, t, params):
    return state[0] + births(), state[1] + random.gauss(0.0, 1.0)


def test_each_particle_has_draws_of_its_own():
    system = system_of(drawing, a1=[0, 0], P1=np.zeros((2, 2)))
    steps = np.diff(ssm.particle_filter(system, np.zeros(3), 5000, seed=1, paths=True).paths, axis=1)
    assert len(np.unique(steps[:, :, 1])) == 10_000
    assert stats.kstest(steps[:, :, 1].ravel(), "norm").pvalue > 1e-3
    assert steps[:, :, 0].mean() == pytest.approx(1000, abs=4.5 * math.sqrt(1000 / 10_000))
    assert steps[:, :, 0].var() == pytest.approx(1000, rel=4.5 * math.sqrt(2 / 10_000))
    assert np.abs(np.corrcoef(steps.reshape(5000, 4).T) - np.eye(4)).max() < 4.5 / math.sqrt(5000)


def test_a_seed_fixes_the_draws_on_any_threads_and_across_checkpoints(tmp_path):
    system, y = system_of(drawing, a1=[0, 0], P1=np.zeros((2, 2))), np.zeros(6)
    one, other, third = (
        ssm.particle_filter(system, y, 9000, seed=seed, threads=n).filtered.mean for seed, n in ((1, 1), (1, 3), (2, 1))
    )
    np.testing.assert_array_equal(one, other)
    assert (one[1:] != third[1:]).all()
    live = system.online(9000, seed=1)
    live.update(y[:2])
    live.save(tmp_path / "live.ssm")
    with ThreadPoolExecutor(1) as pool:
        later = pool.submit(ssm.load(tmp_path / "live.ssm", model=system).update, y[2:]).result()
    np.testing.assert_array_equal(later.filtered.mean, one[2:])


def test_the_users_own_compiled_draws_are_not_disturbed():
    seed, draw = numba.njit(lambda: random.seed(1)), numba.njit(lambda: random.random())
    seed()
    expected = draw()
    seed()
    path(system_of(drawing, a1=[0, 0], P1=np.zeros((2, 2))))
    assert draw() == expected


def test_what_cannot_be_compiled_is_refused_with_the_cause():
    rng = np.random.default_rng(1)
    with pytest.raises(ssm.InputError, match=r"a generator of its own; call np\.random\.normal"):
        path(system_of(lambda state, shock, t, params: rng.normal()))
    with pytest.raises(ssm.InputError, match="it draws random numbers"):
        family = ssm.CustomFamily(lambda y, signal, params: random.random())
        ssm.posterior_mode(ssm.StateSpace(Z=1, T=0.5, Q=1, family=family), Y)
    with pytest.raises(ssm.InputError, match="transition is a ufunc; expected a plain function"):
        system_of(np.add)


def test_a_state_may_be_returned_as_an_array():
    def shift(state, shock, t, params):
        return np.array(state)[::-1][: 3 - t // 4] + 1

    system = system_of(shift, a1=[0, 10, 20], P1=np.zeros((3, 3)))
    assert path(system, 4).tolist() == [0, 21, 2, 23]
    with pytest.raises(ValueError, match=r"wrong length; expected 3 numbers \(in transition, at time 4"):
        path(system)


def test_integers_do_not_silently_give_zero():
    with pytest.raises(ValueError, match="negative integer power"):
        path(system_of(lambda state, shock, t, params: state[0] + 2 ** (-t)))
    with pytest.raises(ZeroDivisionError):
        path(system_of(lambda state, shock, t, params: state[0] + 5 % t))
    halving = path(system_of(lambda state, shock, t, params: state[0] + 2.0 ** (-t) + t**2 % 1))
    np.testing.assert_allclose(halving, 2 - 2.0 ** (1 - np.arange(6)))


def test_a_helper_keeps_the_types_of_its_locals():
    @numba.njit(locals={"whole": numba.int64})
    def truncated(x):
        whole = x
        return whole

    assert path(system_of(lambda state, shock, t, params: truncated(t + 0.5)))[1:].tolist() == [0, 1, 2, 3, 4]


def test_a_fit_goes_on_with_the_values_that_it_was_fitted_with():
    shift = np.zeros(1)

    def density(y, signal, params):
        return y * (signal + shift[0]) - math.exp(signal + shift[0])

    model = ssm.Structural(ssm.Level(), family=ssm.CustomFamily(density))
    fits = [model.fit([4, 6, 3, 5, 7, 4], fixed={"var_level": 0.01}, seed=1) for _ in range(2)]
    before = fits[0].forecast(1).signal.mean
    shift[0] = 1
    assert fits[1].forecast(1).signal.mean == before
