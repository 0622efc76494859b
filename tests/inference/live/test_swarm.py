"""A swarm that comes back from a file or a pickle."""

import pickle

import numpy as np
import pytest

import ssm
from ssm._files.saving import container


def counts(m):
    return ssm.StateSpace(Z=np.ones(m), T=0.5 * np.eye(m), Q=0.1 * np.eye(m), family=ssm.Poisson())


@pytest.fixture
def live():
    live = counts(2).online(2500, seed=1)
    live.update([1, 0, 2])
    return live


def test_read_only_arrays_as_a_joblib_worker_gets_them(live):
    buffers = []
    data = pickle.dumps(live, protocol=5, buffer_callback=buffers.append)
    sent = pickle.loads(data, buffers=[buffer.raw().tobytes() for buffer in buffers])
    assert sent.update([3, 1]).loglik == live.update([3, 1]).loglik


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        ("state", lambda x: x[:, :1]),
        ("state", lambda x: x * np.nan),
        ("cumulative", lambda x: x[:, ::-1]),
        ("cumulative", lambda x: x[:1]),
        ("log_weight", lambda x: x * np.nan),
        ("streams", lambda x: x.astype(float)),
        ("streams", lambda x: 0 * x),
        ("edge", lambda x: x[::-1]),
        ("edge", lambda x: 2 * x),
        ("stretch", lambda x: -x),
        ("latest", lambda x: 0 * x),
        ("latest", lambda x: 1.0),
        ("borders", lambda x: x + 2500),
        ("root", lambda x: x[:1]),
        ("time", lambda x: -1),
    ],
)
def test_a_damaged_array_is_refused(live, tmp_path, name, damage):
    live.save(path := tmp_path / "live.ssm")
    record = container.read(path)
    record["swarm"][name] = damage(record["swarm"][name])
    container.write(path, "particles", record)
    with pytest.raises(ssm.InputError, match=f"the swarm's {name} is damaged"):
        ssm.load(path)


@pytest.mark.parametrize(
    "other", [counts(1), counts(40), ssm.StateSpace(Z=np.eye(2), T=0.5 * np.eye(2), Q=np.eye(2), family=ssm.Poisson())]
)
def test_a_model_of_another_size_is_refused(live, tmp_path, other):
    live.save(tmp_path / "live.ssm")
    with pytest.raises(ssm.InputError, match=r"states|series"):
        ssm.load(tmp_path / "live.ssm", model=other)


def test_a_checkpoint_without_the_optional_fields_goes_on(tmp_path):
    system = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.diag([0.1, 0]), H=1, P1=np.eye(2))
    y, live = system.simulate(300, seed=1).y, system.online(10_000, seed=1)
    live.update(y[:1])
    live.update(y[1:3])
    live._live.tail = live._live.tail.last(1)  # Such a file has only its last row.
    live.save(path := tmp_path / "live.ssm")
    record = container.read(path)
    assert not record["swarm"]["root"].any()
    for name in "wear", "borders", "root", "anchor", "ledger":
        del record["swarm"][name]
    container.write(path, "particles", record)
    found, exact = ssm.load(path).update(y[3:]).filtered, system.filter(y).filtered
    assert np.abs((found.mean[-1] - exact.mean[-1]) / exact.std[-1]).max() < 0.15
