"""From the arguments of `StateSpace` to checked `Matrices`."""

from collections.abc import Callable, Sequence
from functools import lru_cache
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
    R = _identity(sizes["m"]) if given["R"] is None else _stack("R", given["R"], ("m", "r"), sizes)
    sizes |= {"p": Z.shape[1], "r": R.shape[2]}

    def optional(name: str, *axes: str) -> Floats:
        if given[name] is None:
            return np.zeros((1, *[sizes[axis] for axis in axes]))
        return _stack(name, given[name], axes, sizes)

    Q, H = (covariance("Q", _stack("Q", given["Q"], ("r", "r"), sizes)), covariance("H", optional("H", "p", "p")))
    G = None if given["G"] is None else optional("G", "p", "r")
    d, c, a1, P1 = optional("d", "p"), optional("c", "m"), optional("a1", "m"), optional("P1", "m", "m")
    for name, array in ("a1", a1), ("P1", P1):
        if len(array) > 1:
            raise InputError(f"{name} has shape {array.shape}; expected {array.shape[1:]}, with no time axis")
    names = state_labels(given["state_names"], sizes["m"])
    diffuse = _diffuse(given["diffuse"], T[0], given["P1"] is None)
    system = Matrices(Z, T, Q, H, R, d, c, a1[0], P1[0], diffuse, names, G if G is not None and G.any() else None)
    if len({len(array) for array in (Z, T, Q, H, R, d, c, system.G) if array is not None} - {1}) > 1:
        found = ", ".join(f"{name} has {length}" for name, length in system.lengths().items())
        raise InputError(f"time-varying arrays differ in length: {found}; expected one length")
    if system.G is not None:
        covariance("G does not fit H and Q: [[H, G], [G', Q]]", system.joint_noise())
    if given["P1"] is not None:
        P1[0, diffuse] = P1[0, :, diffuse] = 0.0
        system.P1[...] = covariance("P1", P1)[0]
    else:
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
    if array.shape[1:] != tuple(map(known.get, axes)):
        shape = ", ".join(str(sizes.get(axis, axis)) for axis in axes)
        meaning = {"m": "states, from T", "p": "series, from Z", "r": "shocks, from R or else T"}
        legend = "".join(f"; {sizes[axis]} {meaning[axis]}" for axis in dict.fromkeys(axes) if axis in sizes)
        varying = "" if name in ("a1", "P1") else f", or (n, {shape}) if it varies in time"
        constant = f"({shape},)" if len(axes) == 1 else f"({shape})"
        raise InputError(f"{name} has shape {found}; expected {constant}{varying}{legend}")
    return array


def state_labels(names: Sequence[str] | None, m: int) -> tuple[str, ...]:
    if names is None:
        return _numbered_states(m)
    if np.shape(names) != (m,) or len(set(names)) != m:
        raise InputError(f"state_names is {names!r}; expected {m} different names")
    return tuple(map(str, names))


@lru_cache(maxsize=8)
def _numbered_states(m: int) -> tuple[str, ...]:
    return tuple(f"state_{j}" for j in range(m))


def _diffuse(flags: Any, T: Floats, detect: bool) -> Flags:
    if flags is None:
        return _nonstationary(T) if detect else np.zeros(len(T), bool)
    array = finite("diffuse", flags)
    if array.shape not in ((), (len(T),)) or not {*array.ravel().tolist()} <= {0, 1}:
        raise InputError(f"diffuse is {flags!r}; expected {len(T)} booleans, one a state")
    return np.full(len(T), array != 0)


def _start_stationary(system: Matrices, mean: bool, check: bool) -> None:
    """Give the states that are not diffuse their stationary distribution, under the first matrices."""
    m, count = len(system.a1), int(np.count_nonzero(system.diffuse))
    if count == m:
        return
    T, RQR, rest = system.T[0], sandwich(system.R[:1], system.Q[:1])[0], ~system.diffuse
    block = np.ix_(rest, rest) if count else ...
    if check and (unstable := _nonstationary(T[block])).any():
        names = ", ".join(system.state_names[j] for j in np.flatnonzero(rest)[unstable])
        raise InputError(f"{names}: no stationary distribution to start from; expected P1, or a flag in diffuse")
    system.P1[block] = _stationary_variance(T[block], RQR[block])
    if mean and np.count_nonzero(system.c[0]):
        system.a1[rest] = np.linalg.solve(_identity(m - count)[0] - T[block], system.c[0, rest])


def _remembering(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of square matrices that keeps its latest answers. Most of a fit's trials leave T and Q alone."""

    @lru_cache(maxsize=4)
    def of_bytes(size: int, *matrices: bytes) -> Any:
        return function(*(np.frombuffer(matrix).reshape(size, size) for matrix in matrices))

    return lambda *matrices: of_bytes(len(matrices[0]), *[matrix.tobytes() for matrix in matrices]).copy()


_nonstationary, _stationary_variance = _remembering(nonstationary), _remembering(stationary_variance)


def _identity(m: int) -> Floats:
    identity = np.zeros((1, m, m))
    identity.ravel()[:: m + 1] = 1.0
    return identity
