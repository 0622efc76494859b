"""Carrying on from the end of the data: forecasts, and filters that take data as it arrives."""

from typing import Any

from ssm._core.checks import choice
from ssm._core.errors import InputError
from ssm._inference.live.approximate import LiveExtended, LiveUnscented
from ssm._inference.live.factors import LiveFactors
from ssm._inference.live.filter import Live
from ssm._inference.live.grid import LiveGrid
from ssm._inference.live.kalman import LiveKalman
from ssm._inference.live.particles import LiveGuided, LiveParticles
from ssm._inference.live.regimes import LiveRegimes
from ssm._inference.live.tail import Tail

_BY_METHOD: dict[str, type[Live]] = {each.method: each for each in (LiveParticles, LiveGuided)}
_BY_METHOD |= {each.kind: each for each in (LiveUnscented, LiveExtended, LiveGrid)}
FILTERS: dict[str, type[Live]] = {LiveKalman.kind: LiveKalman} | {each.kind: each for each in _BY_METHOD.values()}
FILTERS[LiveRegimes.kind] = LiveRegimes
FILTERS[LiveFactors.kind] = LiveFactors


def begin(tail: Tail, loglik: float, options: dict[str, Any]) -> Live:
    """The filter that goes with the tail's method, unless particles are asked for."""
    kind = next(method.live for method in tail.model.fit_methods if method.name == tail.method.name)
    if kind == LiveRegimes.kind or ("particles" not in options and "method" not in options):
        return FILTERS[kind].begin(tail, loglik, **options)
    if tail.inputs.transform is not None:
        raise InputError("particles or method was given for a fit with a transform; expected fit.online() alone")
    if tail.method.name == "qml":
        asked = "particles" if "particles" in options else "method"
        raise InputError(f"{asked} was given for a quasi-likelihood fit; expected fit.system.online(particles)")
    name = choice("method", options.get("method", "bootstrap"), tuple(_BY_METHOD))
    return _BY_METHOD[name].begin(tail, loglik, **options)
