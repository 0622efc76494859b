"""From the arguments of `StateSpace` to checked `Matrices`."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm._core.checks import covariance, finite
from ssm._core.errors import InputError
from ssm._core.matrices import Matrices, sandwich
from ssm._core.stationary import nonstationary, stationary_variance
from ssm_kernels.compile import Flags, Floats


def assemble(given: dict[str, Any]) -> Matrices:
    """`given` has every keyword of `StateSpace`, with None for those left out."""
    T = _stack("T", given["T"], ("m", "m"), {})
    sizes = {"m": T.shape[1]}
    Z = _stack("Z", given["Z"], ("p", "m"), sizes)
    R = np.eye(sizes["m"])[None] if given["R"] is None else _stack("R", given["R"], ("m", "r"), sizes)
    sizes |= {"p": Z.shape[1], "r": R.shape[2]}

    def optional(name: str, *axes: str) -> Floats:
        if given[name] is None:
            return np.zeros((1, *[sizes[axis] for axis in axes]))
        return _stack(name, given[name], axes, sizes)

    Q, H = (covariance("Q", _stack("Q", given["Q"], ("r", "r"), sizes)), covariance("H", optional("H", "p", "p")))
    G, d, c = optional("G", "p", "r"), optional("d", "p"), optional("c", "m")
    a1, P1 = optional("a1", "m"), optional("P1", "m", "m")
    for name, array in ("a1", a1), ("P1", P1):
        if len(array) > 1:
            raise InputError(f"{name} has shape {array.shape}; expected {array.shape[1:]}, with no time axis")
    names = state_labels(given["state_names"], sizes["m"])
    diffuse = _diffuse(given["diffuse"], T[0], given["P1"] is None)
    system = Matrices(Z, T, Q, H, R, d, c, a1[0], P1[0], diffuse, names, G if G.any() else None)
    if len(set(system.lengths().values())) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in system.lengths().items())
        raise InputError(f"time-varying arrays differ in length: {found}; expected one length")
    if system.G is not None:
        covariance("G does not fit H and Q: [[H, G], [G', Q]]", system.joint_noise())
    if given["P1"] is not None:
        return system._replace(P1=covariance("P1", P1 * np.outer(~diffuse, ~diffuse))[0])
    _start_stationary(system, mean=given["a1"] is None, check=given["diffuse"] is not None)
    return system


def _stack(name: str, value: Any, axes: tuple[str, ...], sizes: dict[str, int]) -> Floats:
    """`value` with a first axis for time. `sizes` has the dimensions known so far."""
    if value is None:
        raise InputError(f"{name} is missing; expected a number or an array")
    array = finite(name, value)
    found = array.shape
    if array.ndim == 0:
        array = np.full(sizes[axes[0]], array) if len(axes) == 1 else array.reshape(1, 1)
    elif array.ndim == 1 and len(axes) == 2 and (array.size == 1 or name in "ZRG"):
        array = array[:, None] if name == "R" or (name == "G" and sizes["p"] > 1) else array[None]
    if array.ndim == len(axes):
        array = array[None]
    known = dict(zip(axes, array.shape[1:], strict=False)) | sizes
    if array.shape[1:] != tuple(known.get(axis) for axis in axes):
        shape = ", ".join(str(sizes.get(axis, axis)) for axis in axes)
        meaning = {"m": "states, from T", "p": "series, from Z", "r": "shocks, from R or else T"}
        legend = "".join(f"; {sizes[axis]} {meaning[axis]}" for axis in dict.fromkeys(axes) if axis in sizes)
        varying = "" if name in ("a1", "P1") else f", or (n, {shape}) if it varies in time"
        constant = f"({shape},)" if len(axes) == 1 else f"({shape})"
        raise InputError(f"{name} has shape {found}; expected {constant}{varying}{legend}")
    return array


def state_labels(names: Sequence[str] | None, m: int) -> tuple[str, ...]:
    if names is None:
        return tuple(f"state_{j}" for j in range(m))
    if np.shape(names) != (m,) or len(set(names)) != m:
        raise InputError(f"state_names is {names!r}; expected {m} different names")
    return tuple(map(str, names))


def _diffuse(flags: Any, T: Floats, detect: bool) -> Flags:
    if flags is None:
        return nonstationary(T) if detect else np.zeros(len(T), bool)
    array = finite("diffuse", flags)
    if array.shape not in ((), (len(T),)) or not np.isin(array, (0, 1)).all():
        raise InputError(f"diffuse is {flags!r}; expected {len(T)} booleans, one a state")
    return np.broadcast_to(array, len(T)).astype(bool)


def _start_stationary(system: Matrices, mean: bool, check: bool) -> None:
    """Give the states that are not diffuse their stationary distribution, under the first matrices."""
    rest = np.flatnonzero(~system.diffuse)
    if not len(rest):
        return
    block = np.ix_(rest, rest)
    T = system.T[0][block]
    if check and (unstable := nonstationary(T)).any():
        names = ", ".join(system.state_names[j] for j in rest[unstable])
        raise InputError(f"{names}: no stationary distribution to start from; expected P1, or a flag in diffuse")
    system.P1[block] = stationary_variance(T, sandwich(system.R[:1], system.Q[:1])[0][block])
    if mean:
        system.a1[rest] = np.linalg.solve(np.eye(len(T)) - T, system.c[0, rest])
