"""A swarm from a file. The kernels check no index, so every array is checked here first."""

import math
from typing import Any

import numpy as np

from ssm._core.errors import InputError
from ssm._core.systems import System
from ssm._engines.particle.renewal import FIRST, RenewedParticles, particles_for
from ssm._engines.particle.run import Particles, Settings
from ssm_kernels.particle.types import ESS, LIMIT

_GENERATORS = {name: getattr(np.random, name) for name in ("PCG64", "PCG64DXSM", "MT19937", "Philox", "SFC64")}
_OPTIONAL = "wear", "borders", "root", "anchor", "ledger"  # Files of release 0.1.0 have none of these.
_MAY_BE_INFINITE = {"log_weight": -math.inf, "wear": math.inf, "ledger": math.inf}


def restored(system: System, settings: Settings, saved: dict[str, Any]) -> Particles:
    """`saved` is a snapshot, of particles that are to go on under this system."""
    time = saved["time"]
    _require(type(time) is int and 0 <= time < 2**62, "time", "a count")
    rng = np.random.Generator(_GENERATORS[saved["generator"]["bit_generator"]]())
    swarm = particles_for(system, settings, rng)
    if "root" in saved and not isinstance(swarm, RenewedParticles):
        raise InputError("its particles are those of a linear system; expected the model that it was saved with")
    arrays = swarm.arrays()
    saved = {name: array for name, array in arrays.items() if name in _OPTIONAL} | saved
    for name, like in arrays.items():
        array = saved[name]
        fits = isinstance(array, np.ndarray) and (array.shape, array.dtype) == (like.shape, like.dtype)
        _require(fits, name, f"an array of {like.dtype} with shape {like.shape}")
        _require((np.isfinite(array) | (array == _MAY_BE_INFINITE.get(name, 0))).all(), name, "finite numbers")
    _require(saved["streams"].any(axis=1).all(), "streams", "no generator that is all zeros")
    _require(((saved["borders"] >= 0) & (saved["borders"] <= settings.size)).all(), "borders", "places in the swarm")
    _require("root" in arrays or saved["wear"][LIMIT] == math.inf, "wear", "no limit")
    _require("ledger" not in arrays or 0 <= saved["ledger"][FIRST] <= time, "ledger", "a first time in the past")
    if time:
        _check_weights(saved, settings.size)
    swarm.restore(saved)
    return swarm


def _check_weights(saved: dict[str, Any], size: int) -> None:
    cumulative, edge, stretch = saved["cumulative"], saved["edge"], saved["stretch"]
    rounding = 1e-9 * cumulative[:, -1:]
    _require((np.diff(cumulative, prepend=0) >= -np.abs(rounding)).all(), "cumulative", "sums that rise from zero")
    _require((stretch >= 0).all(), "stretch", "no negative number")
    with np.errstate(over="ignore"):
        gaps = np.diff(edge) - stretch * cumulative[:, -1]
    gaps[-1] = max(abs(gaps[-1]) - 1, 0)  # Rounding can cost a scheme that counts children one of them.
    spans = edge[0] == 0 and abs(edge[-1] - size) < 1e-6 * size and (np.abs(gaps) < 1e-6 * size).all()
    _require(spans, "edge", f"the running sum of the blocks' weights, from 0 to {size:,}")
    _require(0 < saved["latest"][ESS] <= size, "latest", f"an effective sample size of at most {size:,}")


def _require(holds: Any, name: str, expected: str) -> None:
    if not holds:
        raise InputError(f"the swarm's {name} is damaged; expected {expected}")
