"""The filter's steps for many dense states, against the general ones."""

import numpy as np
import pytest

import ssm
from ssm._core.systems import system_of
from ssm._engines.kalman import dense, engine
from ssm._engines.kalman.forward import Forward

N = 130


def case(p, m, kind):
    rng = np.random.default_rng(m)
    T, root, mix = rng.normal(size=(m, m)), rng.normal(size=(m, m)), rng.normal(size=(p, p))
    T *= 0.9 / np.abs(np.linalg.eigvals(T)).max()
    Z, units = rng.normal(size=(p, m)), 10 ** rng.uniform(-8, 8, m)
    arrays = {"Z": Z, "T": T, "Q": root @ root.T / m, "H": np.diag(rng.uniform(0.5, 2, p)), "c": rng.normal(size=m)}
    changes = {
        "plain": {"d": rng.normal(size=p)},
        "units": {"Z": Z / units, "T": units[:, None] * T / units, "R": np.diag(units), "c": units},
        "full H": {"H": mix @ mix.T / p + np.eye(p)},
        "few shocks": {"R": root[:, :2], "Q": np.eye(2)},
        "varying Z": {"Z": rng.normal(size=(N, p, m)), "c": rng.normal(size=(N, m))},
        "varying T": {"T": T * rng.uniform(0.9, 1, (N, 1, 1))},
        "triangular": {"T": np.triu(T)},
        "diffuse": {"diffuse": np.arange(m) < 3, "P1": np.diag(np.arange(m) >= 3)},
        "vague": {"P1": 1e5 * np.eye(m)},
        "one gap": {"T": T / 3},
    }
    system = ssm.StateSpace(**arrays | changes[kind])
    y = system.simulate(N, rng).y
    y[60] = np.nan
    return system, y if kind == "one gap" else np.where(rng.random(y.shape) < 0.15, np.nan, y)


def outputs(system, y):
    filtered, smoothed = system.filter(y), system.smooth(y)
    paths = filtered.predicted, filtered.filtered, smoothed.state, smoothed.obs_noise
    innovations = engine.innovations(system_of(system).matrices, y)
    return [*innovations, *(getattr(path, name)[-100:] for path in paths for name in ("mean", "std", "cov"))]


@pytest.mark.parametrize(
    ("p", "m", "kind", "rotates"),
    [
        (1, 32, "plain", False),
        (50, 49, "plain", True),
        (16, 99, "plain", True),
        (5, 56, "units", True),
        (20, 51, "full H", True),
        (3, 50, "few shocks", True),
        (3, 48, "varying Z", True),
        (3, 50, "varying T", False),
        (2, 53, "triangular", False),
        (2, 50, "diffuse", False),
        (6, 50, "vague", False),
        (1, 50, "one gap", False),
        (19, 50, "one gap", False),
    ],
)
def test_the_dense_steps_equal_the_general_ones(monkeypatch, p, m, kind, rotates):
    system, y = case(p, m, kind)
    matrices = system_of(system).matrices
    steps = dense.dense_steps(matrices, Forward(matrices, y).form, y)
    assert (len(steps.batch), len(steps.transition)) == (3, 0 if kind == "varying T" else 3)
    assert (dense.rotated(matrices, y) is not matrices) == rotates
    loglik, quick = system.loglik(y), outputs(system, y)

    monkeypatch.setattr(dense, "_MANY", 1000)
    monkeypatch.setattr(dense, "_WORTH_ROTATING", 1000)
    assert loglik == pytest.approx(system.loglik(y), abs=1e-8)
    for got, expected in zip(quick, outputs(system, y), strict=True):
        size = np.nanmax(np.abs(expected), axis=0)
        np.testing.assert_allclose(got / size, expected / size, atol=1e-8)


def test_overflow_is_reported():
    system = ssm.StateSpace(Z=np.ones(40), T=np.full((40, 40), 1e3), Q=np.eye(40), H=1, P1=np.eye(40))
    with pytest.raises(ssm.NumericalError):
        system.loglik(np.r_[np.full(100, np.nan), 1, 2])


def test_gaps_under_a_full_H_are_not_taken_for_values_without_noise():
    system = ssm.StateSpace(Z=np.ones((3, 1)), T=0.5, Q=1, H=np.eye(3) + 1)
    form = Forward(system_of(system).matrices, np.array([[1, np.nan, np.nan], [np.nan] * 3, [1, 2, 3]])).form
    assert not form.exact
    assert not form.singular
