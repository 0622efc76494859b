"""`Matrices`: a system as bare arrays, trusted to be valid, and the algebra on stacks of them."""

from typing import Any, NamedTuple

import numpy as np

from ssm_kernels.compile import Flags, Floats
from ssm_kernels.gaussian.factor import square_roots
from ssm_kernels.gaussian.rows import Sparse, compress, sparse_sandwich

TIME_VARYING = ("Z", "T", "Q", "H", "R", "G", "d", "c")


class Matrices(NamedTuple):
    """Each of Z to G has a first axis for time, of length 1 if it is constant. G is None if zero."""

    Z: Floats
    T: Floats
    Q: Floats
    H: Floats
    R: Floats
    d: Floats
    c: Floats
    a1: Floats
    P1: Floats
    diffuse: Flags
    state_names: tuple[str, ...]
    G: Floats | None = None

    @property
    def scalar(self) -> bool:
        return self.Z.shape[1:] == (1, 1) and self.G is None

    @property
    def equal_steps(self) -> bool:
        return len(self.T) == len(self.Q) == 1

    def lengths(self) -> dict[str, int]:
        """How many times each time-varying array covers."""
        lengths = {}
        for name in TIME_VARYING:
            array = getattr(self, name)
            if array is not None and len(array) > 1:
                lengths[name] = len(array)
        return lengths

    def window(self, start: int, stop: int) -> "Matrices":
        return self.taken(slice(start, stop))

    def taken(self, times: Any) -> "Matrices":
        varying = self.lengths()
        return self._replace(**{name: getattr(self, name)[times] for name in varying}) if varying else self

    def joint_noise(self) -> Floats:
        """The covariance of (eps_t, eta_t)."""
        p, r = self.H.shape[1], self.Q.shape[1]
        G = np.zeros((1, p, r)) if self.G is None else self.G
        joint = np.empty((max(len(self.H), len(self.Q), len(G)), p + r, p + r))
        joint[:, :p, :p], joint[:, :p, p:], joint[:, p:, :p], joint[:, p:, p:] = self.H, G, G.mT, self.Q
        return joint

    def state_noise(self) -> Floats:
        """R Q R'. A state whose shocks cancel gets a variance of exactly zero."""
        RQR = sandwich(self.R, self.Q)
        if self.Q.shape[1] > 1 and np.count_nonzero(self.Q) > np.count_nonzero(self.Q.diagonal(0, 1, 2)):
            noisy = diagonal(RQR) > 1e-14 * times(self.R**2, diagonal(self.Q))
            RQR = np.where(noisy[:, :, None] & noisy[:, None, :], RQR, 0.0)
        return RQR

    def without_G(self) -> "Matrices":
        """The same model with independent disturbances: the state becomes (alpha_t, eps_t, eta_t)."""
        if self.G is None:
            return self
        (p, m), r, joint = self.Z.shape[1:], self.Q.shape[1], self.joint_noise()
        size = m + p + r
        Z, c = (np.zeros((*array.shape[:-1], size)) for array in (self.Z, self.c))
        T, P1 = np.zeros((max(len(self.T), len(self.R)), size, size)), np.zeros((size, size))
        Z[:, :, :m], Z[:, :, m : m + p], c[:, :m] = self.Z, np.eye(p), self.c
        T[:, :m, :m], T[:, :m, m + p :] = self.T, self.R
        P1[:m, :m], P1[m:, m:] = self.P1, joint[0]
        Q, R = np.concatenate([joint[1:], joint[-1:]]), np.eye(size, p + r, -m)[None]
        a1, diffuse = np.pad(self.a1, (0, p + r)), np.pad(self.diffuse, (0, p + r))
        return Matrices(Z, T, Q, np.zeros((1, p, p)), R, self.d, c, a1, P1, diffuse, self.state_names)


def sparse(dense: Floats) -> Sparse:
    times, rows, columns = dense.shape
    room = rows * columns if times == 1 else np.count_nonzero(dense.any(axis=0))
    out = Sparse(np.empty(rows + 1, np.uint32), np.empty(room, np.uint32), np.empty((times, room)))
    compress(np.ascontiguousarray(dense), *out)
    return out


def square_root(S: Floats) -> Floats:
    """Lower triangular roots of a stack of covariance matrices, singular or not."""
    if S.shape[1] == 1:
        return np.sqrt(S)
    out = np.zeros(S.shape)
    square_roots(np.ascontiguousarray(S), out, np.empty(S.shape[1]))
    return out


def dot(x: Floats, y: Floats) -> float:
    """The sum of the products. BLAS would wake threads for a long one, and they spin on the cores that ours need."""
    return float(np.einsum("i,i", x.ravel(), y.ravel()))


def times(A: Floats, x: Floats) -> Floats:
    """A_t x_t, for A (1 or n, i, j) and x (..., n, j)."""
    if A.shape[2] == 1:
        return A[:, :, 0] * x
    return x @ A[0].T if len(A) == 1 else np.einsum("tij,...tj->...ti", A, x)


def sandwich(A: Floats, V: Floats) -> Floats:
    """A_t V_t A_t', for A (1 or n, i, j) and symmetric V (1 or n, j, j)."""
    (i, j), n = A.shape[1:], len(V)
    if j == 1:
        return A * V * A.mT
    if n > 500 and V.flags.carray and int((rows := sparse(A)).start[-1]) ** 2 < i * j * j / 2:
        sparse_sandwich(rows, V, out := np.empty((n, i, i)))
        return out
    if len(A) > 1 or n == 1:
        return A @ V @ A.mT
    half = (V.reshape(-1, j) @ A[0].T).reshape(n, j, i)  # Two large products beat n small ones.
    return (half.mT.reshape(-1, j) @ A[0].T).reshape(n, i, i)


def diagonal(S: Floats) -> Floats:
    """A writable view of the diagonals of a stack."""
    return np.einsum("tii->ti", S)


def tidy(S: Floats) -> Floats:
    """Raise to zero, in place, the variances that rounding took below it."""
    if len(S) == 1 and min(S[0].diagonal().tolist(), default=0) >= 0:  # A live filter asks at every step.
        return S
    if diagonal(S).min(initial=0) < 0:
        np.maximum(diagonal(S), 0.0, out=diagonal(S))
    return S
