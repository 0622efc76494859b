"""Models, systems and labels as plain values. An object is written as a call of its public constructor."""

import contextlib
import dataclasses
from typing import Any

import numpy as np

from ssm._api.statespace import StateSpace
from ssm._core.errors import InputError
from ssm._core.families.continuous import Gamma, StudentT
from ssm._core.families.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from ssm._core.families.volatility import Volatility
from ssm._models.arima import ARIMA
from ssm._models.components import AR, Cycle, Intervention, Level, Regression, Seasonal, Trend
from ssm._models.special import CAPM, Clark
from ssm._models.spline import Spline
from ssm._models.structural import Structural
from ssm._models.term_structure import CoxIngersollRoss, Vasicek
from ssm._models.volatility import StochasticVolatility

_DATACLASSES = (
    Level,
    Trend,
    Seasonal,
    Cycle,
    AR,
    Regression,
    Intervention,
    Bernoulli,
    Binomial,
    Poisson,
    NegativeBinomial,
    Gamma,
    StudentT,
    Volatility,
)
# The keywords of each, which it keeps under the same names with an underscore.
_MODELS: dict[type, tuple[str, ...]] = {
    Structural: ("components", "family", "irregular", "prior"),
    ARIMA: ("order", "seasonal", "mean", "regression"),
    StochasticVolatility: ("errors",),
    CAPM: ("time_varying", "prior"),
    Clark: ("correlated", "order"),
    Spline: ("times", "penalty"),
    Vasicek: ("maturities", "dt"),
    CoxIngersollRoss: ("maturities", "dt"),
}
_SYSTEM = ("Z", "T", "Q", "H", "R", "G", "d", "c", "a1", "P1", "diffuse", "family", "state_names")
_TYPES: dict[str, Any] = {kind.__name__: kind for kind in (*_DATACLASSES, *_MODELS, StateSpace)}


class HoldsCodeError(Exception):
    """The object holds a user's function, which a file cannot."""


def encode(value: Any) -> Any:
    kind = type(value)
    if kind in _DATACLASSES:
        arguments = {item.name: getattr(value, item.name) for item in dataclasses.fields(value) if item.init}
        if kind is Intervention and not isinstance(value.at, int | float | np.number):
            arguments["at"] = str(value.at)
    elif kind in _MODELS:
        arguments = {name: getattr(value, f"_{name}") for name in _MODELS[kind]}
    elif kind is StateSpace:
        arguments = {name: getattr(value, name) for name in _SYSTEM}
    elif isinstance(value, tuple | list):
        return [encode(item) for item in value]
    elif value is None or isinstance(value, str | int | float | dict | np.ndarray | np.generic):
        return value
    else:
        raise HoldsCodeError
    return {"$type": kind.__name__} | {name: encode(item) for name, item in arguments.items()}


def decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(map(decode, value))
    if not isinstance(value, dict) or "$type" not in value:
        return value
    arguments = {name: decode(item) for name, item in value.items()}
    name = arguments.pop("$type")
    if name not in _TYPES:
        raise InputError(f"it holds a {name}, which this release does not have. Upgrade ssm to open it")
    return _TYPES[name](*arguments.pop("components", ()), **arguments)


def encode_names(names: Any) -> Any:
    def plain(name: Any) -> Any:
        if isinstance(name, tuple):
            return list(map(plain, name))
        return name if isinstance(name, str | int | float | np.integer) or name is None else str(name)

    return None if names is None else list(map(plain, names))


def encode_index(index: Any) -> Any:
    """A step or a time zone is written only if its name brings it back."""
    if index is None:
        return None
    import pandas as pd

    record = {"name": encode_names([index.name])[0]}
    if isinstance(index, pd.PeriodIndex):
        return record | {"kind": "periods", "step": index.freqstr, "values": index.asi8}
    if index.dtype == object and index.inferred_type == "date":
        return record | {"kind": "days", "values": np.array(index, "datetime64[D]")}
    if isinstance(index, pd.DatetimeIndex):
        values = (index if index.tz is None else index.tz_convert(None)).to_numpy()
        record |= {"kind": "dates", "step": None, "zone": index.tz and "UTC", "values": values}
        for field, name in ("zone", index.tz and _zone_name(index.tz)), ("step", index.freqstr):
            with contextlib.suppress(ValueError, LookupError, TypeError):
                if decode_index(record | {field: name}).freq in (None, index.freq):
                    record[field] = name
        return record
    if index.dtype.kind in "iufm":
        return record | {"kind": "numbers", "values": index.to_numpy(getattr(index.dtype, "numpy_dtype", None))}
    return record | {"kind": "text", "values": [str(label) for label in index]}


def _zone_name(zone: Any) -> str:
    return str(getattr(zone, "_filename", zone)).rpartition("zoneinfo/")[2]  # dateutil names a zone by its file.


def decode_index(record: Any) -> Any:
    if record is None:
        return None
    import pandas as pd

    name, values = decode(record["name"]), record["values"]
    if record["kind"] == "periods":
        return pd.PeriodIndex.from_ordinals(values, freq=record["step"], name=name)
    index = pd.Index(values.astype(object) if record["kind"] == "days" else values, name=name)
    if record["kind"] != "dates":
        return index
    index = index.tz_localize("UTC").tz_convert(record["zone"]) if record["zone"] else index
    return pd.DatetimeIndex(index, freq=record["step"])
