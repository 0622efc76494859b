"""Carrying on from the end of the data: forecasts, and filters that take data as it arrives."""

from typing import Any

from ssm._core.errors import InputError
from ssm._inference.live.filter import Live
from ssm._inference.live.kalman import LiveKalman
from ssm._inference.live.particles import LiveParticles
from ssm._inference.live.tail import Tail

FILTERS: dict[str, type[Live]] = {each.kind: each for each in (LiveKalman, LiveParticles)}


def begin(tail: Tail, loglik: float, options: dict[str, Any]) -> Live:
    """The filter that goes with the tail's method, unless particles are asked for."""
    if "particles" not in options:
        kind = next(method.live for method in tail.model.fit_methods if method.name == tail.method.name)
        return FILTERS[kind].begin(tail, loglik, **options)
    if tail.method.name == "qml":
        raise InputError("particles was given for a quasi-likelihood fit; expected fit.system.online(particles)")
    return LiveParticles.begin(tail, loglik, **options)
