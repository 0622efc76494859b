"""What a file of each kind holds; docs/saving.md describes it field by field."""

import os
import warnings
import zipfile
import zlib
from typing import Any

import numpy as np

from ssm._api.fit import Fit
from ssm._api.loading import REPORTED, SavedFit
from ssm._api.model import Model
from ssm._api.nonlinear import Nonlinear
from ssm._api.online import Online
from ssm._api.statespace import StateSpace
from ssm._core.errors import InputError, SSMWarning
from ssm._core.observations import Observations, continued
from ssm._engines.particle.run import SCHEMES, Particles, Settings
from ssm._files.saving import container
from ssm._files.saving.objects import HoldsCodeError, decode, decode_index, encode, encode_index, encode_names
from ssm._inference.blueprint import Inputs
from ssm._inference.likelihood.methods import Asked
from ssm._inference.live.fixed import Fixed
from ssm._inference.live.particles import OnlineParticles
from ssm._inference.live.tail import Start, Tail

_GENERATORS = ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")


def save_fit(fit: Fit, path: Any) -> None:
    report = {name: getattr(fit, name) for name in (*REPORTED, "stderr", "gradient", "at_bound", "fixed")}
    report |= {"covariance": fit.covariance().to_numpy(float), "covariance_kind": fit._kind}
    report |= {"coefficients": fit._coefficients, "summary": str(fit.summary())}
    container.write(path, "fit", _tail_record(fit._tail) | {"report": report})


def save_online(online: Online, path: Any) -> None:
    record = _tail_record(online._tail) | {"loglik": online.loglik}
    if not isinstance(online, OnlineParticles):
        return container.write(path, "kalman", record)
    swarm = online._swarm
    size, scheme, threshold = swarm.settings
    settings = {"particles": size, "resampling": SCHEMES[scheme], "ess_threshold": threshold}
    return container.write(path, "particles", record | settings | {"swarm": swarm.snapshot(copy=False)})


def load(path: Any, model: Model | StateSpace | Nonlinear | None = None) -> Any:
    """The `Fit` or `Online` that was saved to `path`.

    A file holds no code. If the model needs functions of your own, pass it again as `model`; for a filter
    made by `system.online()`, pass the system.
    """
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path is {path!r}; expected the name of a file")
    with open(path, "rb") as file:
        try:
            record = container.read(file)
            tail = _tail(record, model)
            if record["kind"] == "fit":
                return SavedFit(record["report"], tail)
            if record["kind"] == "kalman":
                return Online(tail, record["loglik"])
            settings = Settings(record["particles"], SCHEMES.index(record["resampling"]), record["ess_threshold"])
            name = _GENERATORS[_GENERATORS.index(record["swarm"]["generator"]["bit_generator"])]
            swarm = Particles(settings, len(record["swarm"]["state"]), np.random.Generator(getattr(np.random, name)()))
            swarm.restore(record["swarm"])
            return OnlineParticles(tail, record["loglik"], swarm)
        except InputError as error:
            raise InputError(f"cannot load {path}: {error}") from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            OSError,
            EOFError,
            LookupError,
            TypeError,
            ValueError,
            AttributeError,
            RuntimeError,
        ) as error:
            raise InputError(f"cannot load {path}: it is damaged, or was not saved by ssm ({error})") from None


def _model_record(tail: Tail) -> Any:
    """A built-in model itself; of a user's, its fitted system, if that is the same at all times."""
    try:
        return encode(tail.model.given if isinstance(tail.model, Fixed) else tail.model)
    except HoldsCodeError:
        if isinstance(tail.model, Fixed) or tail.inputs.exog is not None:
            return None
    system = (
        tail.model._blueprint(Inputs(series=tail.inputs.series)).build(tail.params)
        if type(tail.model) is Model
        else None
    )
    try:
        return None if system is None or system._matrices.lengths() else encode(system)
    except HoldsCodeError:
        return None


def _calendar_survives(labels: Any) -> bool:
    if labels is None or labels.dtype.kind != "M" or (ahead := continued(labels, 400)) is None:
        return True
    again = continued(decode_index(encode_index(labels)), 400)
    if again is not None and (again == ahead).all():
        return True
    warnings.warn(
        "the file cannot hold this index's calendar, so its forecasts will need index=", SSMWarning, stacklevel=5
    )
    return False


def _tail_record(tail: Tail) -> dict[str, Any]:
    inputs, exog = tail.inputs, tail.inputs.exog
    rows = {
        "first": inputs.start,
        "y": tail.y,
        "names": encode_names(inputs.names),
        "index": encode_index(inputs.index),
        "exog": exog and exog.values,
        "exog_names": exog and encode_names(exog.names),
        "known": dict(tail.known),
        "anchors": dict(inputs.anchors),
        "labels": encode_index(tail.labels),
        "regular": tail.regular and _calendar_survives(tail.labels),
        "start": tail.start and tail.start._asdict(),
        "loglik": tail.loglik,
    }
    method = tail.method._asdict()
    return {
        "description": repr(tail.model),
        "model": _model_record(tail),
        "params": tail.params,
        "method": method,
        "tail": rows,
    }


def _tail(record: dict[str, Any], given: Any) -> Tail:
    model = decode(record["model"]) if given is None else given
    if not isinstance(model, Model | StateSpace | Nonlinear):
        raise InputError(f"{record['description']} needs code that a file cannot hold; expected it as model=")
    model = model if isinstance(model, Model) else Fixed(model, record["description"])
    rows, method = record["tail"], record["method"]
    index, y = decode_index(rows["index"]), np.array(rows["y"], float)
    exog = (
        None if rows["exog"] is None else Observations(np.array(rows["exog"], float), index, decode(rows["exog_names"]))
    )
    inputs = Inputs(len(y), index, exog, y.shape[1], decode(rows["names"]), rows["first"], rows["anchors"])
    start = rows["start"] and Start(
        *(np.array(rows["start"][name], kind) for name, kind in zip(Start._fields, (float, float, bool), strict=True))
    )
    settings = Asked(method["name"], method["draws"], method["seed"])
    return Tail(
        model,
        record["params"],
        settings,
        y,
        inputs,
        decode_index(rows["labels"]),
        rows["regular"],
        start,
        rows["loglik"],
        rows["known"],
    )
