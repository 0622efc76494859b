"""No file, and no wrong `model=`, gives a number."""

import io
import json
import zipfile
from pathlib import Path

import numpy as np
import pytest

import ssm
from tests.oracles.series import NILE

FIXTURES = Path(__file__).parents[2] / "fixtures"
COUNTS = np.random.default_rng(0).poisson(3, 30)


def system(m=2, T=0.5, family=None, **more):
    noise = {"H": 1} if family is None else {"family": family}
    return ssm.StateSpace(**{"Z": np.ones(m) / m, "T": T * np.eye(m), "Q": 0.1 * np.eye(m), "d": 1} | noise | more)


def saved_filter(path, made_by, particles=None):
    online = made_by.online(particles, seed=1) if particles else made_by.online()
    online.update(COUNTS)
    online.save(path)
    return online


@pytest.mark.parametrize("particles", [None, 2000])
@pytest.mark.parametrize(
    ("other", "why"),
    [
        (system(40), "it has 40 states, and the file 2"),
        (system(1), "it has 1 states"),
        (system(Z=np.eye(2), H=np.eye(2)), "it has 2 series"),
        (system(T=0.6), "it differs in T"),
        (system(H=1.001), "it differs in H"),
        (system(family=ssm.Poisson()), "differs in|does not apply"),
        (ssm.Structural(ssm.Trend()), "the file lacks var_irregular"),
    ],
)
def test_another_model_is_refused(other, why, particles, tmp_path):
    online = saved_filter(path := tmp_path / "run.ssm", system(), particles)
    with pytest.raises(ssm.InputError, match=f"the model is not the one saved, .*({why})"):
        ssm.load(path, model=other)
    assert ssm.load(path, model=system()).update(3).loglik == online.update(3).loglik


def test_another_family_or_function_is_refused(tmp_path):
    saved_filter(path := tmp_path / "run.ssm", system(family=ssm.NegativeBinomial(5)), 2000)
    with pytest.raises(ssm.InputError, match="it differs in its family"):
        ssm.load(path, model=system(family=ssm.NegativeBinomial(6)))

    def wells(pull):
        def transition(state, shock, t, params):
            return (pull * state[0] + shock[0],)

        return ssm.Nonlinear(transition=transition, log_density=lambda y, x, t, _: -0.1 * (y - x[0]) ** 2, a1=[0], P1=1)

    online = saved_filter(path, wells(0.5))
    assert ssm.load(path, model=wells(0.5)).update(3).loglik == online.update(3).loglik
    with pytest.raises(ssm.InputError, match="it differs in transition"):
        ssm.load(path, model=wells(0.6))

    def model(damping):
        return ssm.Model(
            lambda p: ssm.StateSpace(Z=1, T=damping, Q=p["q"], H=1e4, d=900), [ssm.Parameter("q", lower=0)]
        )

    model(0.9).fit(NILE).save(path)
    assert ssm.load(path, model=model(0.9)).system.T == 0.9
    with pytest.raises(ssm.InputError, match="it differs in T"):
        ssm.load(path, model=model(0.8))


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("v1_*.ssm")), ids=lambda path: path.stem)
def test_an_older_file_refuses_another_model_too(path):
    for other in system(1), system(2), system(40), system(1, family=ssm.Poisson()), ssm.ARIMA((1, 0, 0)):
        with pytest.raises(ssm.InputError, match="not the one saved"):
            ssm.load(path, model=other)


def rewritten(path, member, change):
    """The archive with one member changed, and its checksum right."""
    out = io.BytesIO()
    with zipfile.ZipFile(path) as old, zipfile.ZipFile(out, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(old.read(name)) if name == member else old.read(name))
    return out.getvalue()


RESHAPINGS = {
    "longer": lambda array: np.concatenate([array, array[:1]]),
    "wider": lambda array: np.concatenate([array, array], axis=-1),
    "shorter": lambda array: array[:-1],
    "deeper": lambda array: array[None],
}


@pytest.mark.parametrize("path", sorted(FIXTURES.glob("*.ssm")), ids=lambda path: path.stem)
def test_an_array_of_another_shape_is_refused(path, tmp_path):
    with zipfile.ZipFile(path) as archive:
        manifest = json.loads(archive.read("manifest.json"))
    manifest["tail"] = {name: part for name, part in manifest["tail"].items() if name not in ("labels", "calendar")}
    text, passed = json.dumps(manifest | {"model": None}), []  # Those three may have any length.
    # Nor does anything else count the steps of EM, or rows that have no labels.
    rows = manifest["tail"]["y"] if manifest["tail"]["index"] is None else {}
    any_length = {rows.get("$array"), manifest.get("report", {}).get("trace", {}).get("$array")}
    for member in zipfile.ZipFile(path).namelist():
        saved = np.load(io.BytesIO(zipfile.ZipFile(path).read(member))) if member.endswith(".npy") else None
        for name, reshape in RESHAPINGS.items() if f'"{member}"' in text else ():

            def change(data, reshape=reshape):
                np.save(out := io.BytesIO(), reshape(np.load(io.BytesIO(data))))
                return out.getvalue()

            (other := tmp_path / "other.ssm").write_bytes(rewritten(path, member, change))
            try:
                ssm.load(other)
            except ssm.InputError:
                continue
            if member in any_length and reshape(saved).shape[1:] == saved.shape[1:]:
                continue
            if saved.size:
                passed.append((member, name))
    assert passed == []


def test_a_flipped_byte_in_the_header_of_a_large_array(tmp_path):
    online = system(1, family=ssm.Poisson()).online(600_000, seed=1)
    online.update(3)
    online.save(path := tmp_path / "run.ssm")
    data = path.read_bytes()
    start = data.index(b"\x93NUMPY")  # Only a large member is stored as it is.
    for place in range(start, start + 80, 3):
        path.write_bytes(data[:place] + bytes([data[place] ^ 0x41]) + data[place + 1 :])
        with pytest.raises(ssm.InputError, match="damaged"):
            ssm.load(path)


def test_a_model_that_differs_only_where_a_dummy_is_one(tmp_path):
    def model(weight):
        def build(params, exog):
            return ssm.StateSpace(Z=1, T=1, Q=1, H=1, d=weight * params["b"] * np.asarray(exog))

        return ssm.Model(build, {"b": 0.5})

    y, event = np.random.default_rng(0).normal(size=30), np.arange(30) == 12
    model(1).fit(y, event).save(tmp_path / "fit.ssm")
    ssm.load(tmp_path / "fit.ssm", model(1))
    with pytest.raises(ssm.InputError, match="d at other regressors"):
        ssm.load(tmp_path / "fit.ssm", model(10))


@pytest.mark.parametrize(
    "change",
    [
        {"log_density": lambda y, state, t, params: -((y - state[1]) ** 2)},
        {"transition": lambda state, shock, t, params: (shock[1], shock[0] + np.random.random())},  # noqa: NPY002
        {"transition": lambda state, shock, t, params: (shock[0] + (t > 3), shock[1] + np.random.random())},  # noqa: NPY002
    ],
)
def test_functions_that_differ_in_a_state_a_shock_or_a_time(change, tmp_path):
    own = {
        "transition": lambda state, shock, t, params: (shock[0], shock[1] + np.random.random()),  # noqa: NPY002
        "log_density": lambda y, state, t, params: -((y - state[0]) ** 2),
        "a1": [0, 0],
        "P1": np.eye(2),
    }
    ssm.Nonlinear(**own).online(particles=16).save(tmp_path / "live.ssm")
    ssm.load(tmp_path / "live.ssm", ssm.Nonlinear(**own))
    with pytest.raises(ssm.InputError, match=f"differs in {next(iter(change))}"):
        ssm.load(tmp_path / "live.ssm", ssm.Nonlinear(**(own | change)))
