"""Systems written for other tools."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.statespace import StateSpace
from ssm._core.checks import covariance, finite
from ssm._core.errors import InputError
from ssm._core.matrices import sandwich, times
from ssm._core.systems import LinearSystem
from ssm_kernels.compile import Floats


def from_ssfpack(
    *,
    Phi: ArrayLike,
    Omega: ArrayLike,
    Sigma: ArrayLike | None = None,
    delta: ArrayLike | None = None,
    J_Phi: ArrayLike | None = None,
    J_Omega: ArrayLike | None = None,
    J_delta: ArrayLike | None = None,
    X: ArrayLike | None = None,
    first_column: int = 1,
) -> StateSpace:
    """SsfPack's compact form: (alpha_{t+1}, y_t) = delta + Phi alpha_t + N(0, Omega).

    Sigma : P1 above a1', shape (m + 1, m), with -1 on the diagonal for a diffuse state. By default all are.
    J_Phi, J_Omega, J_delta : -1 for a constant element, or else the column of X, shape (n, k), that holds it.
    first_column : the number of the first column of X: 1 as in S+FinMetrics, or 0 as in Ox.
    """
    Phi = finite("Phi", Phi)
    Phi = Phi[:, None] if Phi.ndim == 1 else Phi
    if Phi.ndim != 2 or Phi.shape[0] <= Phi.shape[1]:
        raise InputError(f"Phi has shape {Phi.shape}; expected (m + p, m): T above Z")
    size, m = Phi.shape
    data = None if X is None else _columns("X", X)

    def filled(name: str, value: Any, index: Any, shape: tuple[int, ...]) -> Floats:
        array = _shaped(name, value, shape)
        columns = np.full(shape, -1) if index is None else _shaped(f"J_{name}", index, shape)
        varying = columns != -1
        if not varying.any():
            return array
        k = 0 if data is None else data.shape[1]
        if data is None or not np.isin(columns[varying] - first_column, np.arange(k)).all():
            raise InputError(
                f"J_{name} names columns {np.unique(columns[varying]).tolist()}; "
                f"expected -1, or one of the {k} columns of X counted from {first_column}"
            )
        array = np.repeat(array[None], len(data), axis=0)
        array[:, varying] = data[:, columns[varying].astype(int) - first_column]
        return array

    Phi, Omega = filled("Phi", Phi, J_Phi, (size, m)), filled("Omega", Omega, J_Omega, (size, size))
    delta = filled("delta", np.zeros(size) if delta is None else delta, J_delta, (size,))
    covariance("Omega", Omega.reshape(-1, size, size))
    Sigma = -np.eye(m + 1, m) if Sigma is None else _shaped("Sigma", Sigma, (m + 1, m))
    return StateSpace(
        Z=Phi[..., m:, :],
        T=Phi[..., :m, :],
        d=delta[..., m:],
        c=delta[..., :m],
        H=Omega[..., m:, m:],
        G=Omega[..., m:, :m],
        Q=Omega[..., :m, :m],
        a1=Sigma[m],
        P1=Sigma[:m],
        diffuse=Sigma.diagonal() == -1,
    )


def _columns(name: str, value: Any) -> Floats:
    array = finite(name, value)
    if array.ndim > 2:
        raise InputError(f"{name} has shape {array.shape}; expected (n, k), with time first")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def _shaped(name: str, value: Any, shape: tuple[int, ...]) -> Floats:
    array = finite(name, value)
    if array.squeeze().shape != np.empty(shape).squeeze().shape:
        raise InputError(f"{name} has shape {array.shape}; expected {shape}")
    return array.reshape(shape)


def from_dlm(
    *,
    FF: ArrayLike,
    GG: ArrayLike,
    V: ArrayLike,
    W: ArrayLike,
    m0: ArrayLike,
    C0: ArrayLike,
    B: ArrayLike | None = None,
    u: ArrayLike | None = None,
) -> StateSpace:
    """The form of West and Harrison, and of R's dlm, whose prior is one step before the data:

        y_t = FF_t x_t + N(0, V_t)      x_t = GG_t x_{t-1} + B u_t + N(0, W_t)      x_0 ~ N(m0, C0)

    Matrices vary in time when they are 3-D. `u` has shape (n, k) and B (m, k).
    """
    if (B is None) != (u is None):
        raise InputError("only one of B and u was given; expected both or neither")
    m0, C0, control = finite("m0", m0), finite("C0", C0), None
    if u is not None:
        u, m = _columns("u", u), np.shape(GG)[-1] if np.ndim(GG) else 1
        control = u @ _shaped("B", B, (m, u.shape[1])).T
    try:
        early = StateSpace(Z=FF, T=GG, H=V, Q=W, a1=m0, P1=C0, c=control)._system.matrices
    except InputError as error:
        raise InputError(f"{error} (Z is FF, T is GG, H is V, Q is W, a1 is m0, P1 is C0 and c is B u)") from None
    a1 = early.c[0] + times(early.T[:1], early.a1[None])[0]
    P1 = sandwich(early.T[:1], early.P1[None])[0] + early.Q[0]
    # Our transition at t leads to t + 1. The last one leads past the data, so any value will do.
    later: dict[str, Any] = {
        name: np.concatenate([array[1:], array[-1:]])
        for name, array in zip("TQc", (early.T, early.Q, early.c), strict=True)
    }
    return StateSpace._of(LinearSystem(early._replace(a1=a1, P1=0.5 * (P1 + P1.T), **later)))
