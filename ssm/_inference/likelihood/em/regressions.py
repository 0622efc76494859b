"""The density of the states and the data together, as a product of independent Gaussian regressions

    response_t = B_t (alpha_t, 1) + e_t,    e_t ~ N(0, W_t)

The responses are y_t, with B = (Z, d) and W = H; alpha_{t+1}, with B = (T, c) and W = R Q R'; and the first states that
are not diffuse, with B = (0, a1) and W = P1. Each of the three splits further along the blocks of W.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ssm._core.matrices import Matrices, diagonal, times
from ssm._core.stationary import reachable
from ssm._engines.kalman.engine import noise_regression
from ssm._engines.kalman.outcome import Moments
from ssm_kernels.compile import Flags, Floats, Ints

_SINGULAR = 1e-10  # An eigenvalue of a correlation matrix that counts as zero.
_LEAVES = 1e-5  # The share of a change that is outside the range of W, if it is more than rounding.


def arrays(system: Matrices) -> list[Floats]:
    """B's two parts and W, for each of the three equations."""
    start = np.zeros((1, len(system.a1), 0)), system.a1[None], system.P1[None]
    return [system.Z, system.d, system.H, system.T, system.c, system.state_noise(), *start]


class Block(NamedTuple):
    """Where one regression stands among the entries of `arrays`, laid end to end. A first axis is 1 if constant."""

    equation: str  # "y", "state" or "start"
    rows: Ints  # (b,)
    states: Ints  # Those whose coefficients some parameter moves. With the constant, they make q regressors.
    B: Ints  # (., b, q)
    W: Ints  # (., b, b)


def blocks(system: Matrices, moved: Flags, n: int) -> Iterator[Block]:
    """Those with some entry that is `moved`."""
    places, first = [], 0
    for array in arrays(system):
        places.append(first + np.arange(array.size).reshape(array.shape))
        first += array.size
    for i, (equation, length) in enumerate([("y", n), ("state", n - 1), ("start", 1)]):
        slopes, constants, W = (each[:length] for each in places[3 * i : 3 * i + 3])
        linked = reachable(np.asarray(((arrays(system)[3 * i + 2][:length] != 0) | moved[W]).any(axis=0)))
        for members in np.unique(linked, axis=0) if length else ():
            rows = np.flatnonzero(members & ~system.diffuse if equation == "start" else members)
            states = np.flatnonzero(moved[slopes[:, rows]].any(axis=(0, 1)))
            parts = slopes[:, rows][:, :, states], constants[:, rows, None]
            longest = max(len(parts[0]) if len(states) else 1, len(parts[1]))
            B = np.concatenate([np.broadcast_to(part[:longest], (longest, *part.shape[1:])) for part in parts], axis=2)
            block = Block(equation, rows, states, B, W[:, rows][:, :, rows])
            if moved[block.B].any() or moved[block.W].any():
                yield block


class _Errors(NamedTuple):
    """Given the data, e_t = mean_t + loadings_t (s_t - E s_t) + a rest of its own, where s_t = (alpha_t, eta_t)."""

    counted: Floats  # (n,): 0 at a time with no response, and otherwise 1
    mean: Floats  # (n, b)
    loadings: Floats  # (., b, m + r)
    rest: Floats  # (., b, b): its variance


def _errors(block: Block, system: Matrices, y: Floats, smoothed: Floats) -> _Errors:
    rows, (m, r), n = block.rows, system.R.shape[1:], len(y)
    rest = np.zeros((1, len(rows), len(rows)))
    if block.equation == "start":
        return _Errors(np.ones(1), smoothed[:1, rows] - system.a1[rows], np.eye(m + r)[None, rows], rest)
    if block.equation == "state":
        R = system.R[: n - 1, rows]
        loadings = np.concatenate([np.zeros((*R.shape[:2], m)), R], axis=2)
        return _Errors(np.ones(n - 1), times(R, smoothed[:-1, m:]), loadings, rest)
    Z, missing = system.Z[:, rows], np.isnan(y[:, rows])
    mean = np.where(missing, 0, y[:, rows] - system.d[:, rows] - times(Z, smoothed[:, :m]))
    loadings = np.concatenate([-Z, np.zeros((*Z.shape[:2], r))], axis=2)
    counted = np.asarray(~missing.all(axis=1))
    if (partly := missing & counted[:, None]).any():  # The missing errors are regressed on the others.
        gaps, H, J = noise_regression(system.H[:, rows][:, :, rows], partly)
        loadings, rest = np.broadcast_to(loadings, (n, *loadings.shape[1:])).copy(), rest.repeat(n, axis=0)
        mean[gaps], loadings[gaps], rest[gaps] = times(J, mean[gaps]), J @ loadings[gaps], H - J @ H
    return _Errors(counted.astype(float), mean, loadings, rest)


class Regression:
    """The E-step for one block, and its expected log density at other values of B and W.

    The sums are of the errors at the present B, each in units of its present standard deviation, so that little
    cancels. They have an axis for time only if B or W has. A singular W has a density on its range alone.
    """

    def __init__(self, block: Block, entries: Floats, system: Matrices, y: Floats, smoothed: Moments) -> None:
        self._block, self._B = block, entries[block.B]
        sd = np.sqrt(diagonal(entries[block.W]))
        self._noiseless, self._units = sd == 0, ((sd > 0) / np.where(sd > 0, sd, 1))[:, :, None]
        variances, axes = np.linalg.eigh(self._standard(entries[block.W]))
        self._null = (axes * (variances < _SINGULAR)[:, None, :]) @ axes.mT  # Projects on what has no noise.

        counted, mean, loadings, rest = _errors(block, system, y, smoothed.mean)
        (n, b), used = mean.shape, np.union1d(np.flatnonzero(loadings.any(axis=(0, 1))), block.states)
        # The same for the vector (e_t, the regressors, 1).
        means = np.concatenate([mean, smoothed.mean[:n, block.states], np.ones((n, 1))], axis=1)
        joint = np.zeros((len(loadings), means.shape[1], len(used)))
        joint[:, :b], joint[:, b:-1] = loadings[:, :, used], block.states[:, None] == used
        moments = joint @ smoothed.cov[:n, used[:, None], used] @ joint.mT + means[:, :, None] * means[:, None, :]
        moments[:, :b, :b] += rest
        moments *= counted[:, None, None]
        if len(block.B) == len(block.W) == 1:
            moments = moments.sum(axis=0, keepdims=True)
        self._count, self._xx = moments[:, -1:, -1:], moments[:, b:, b:]
        self._ee, self._ex = self._standard(moments[:, :b, :b]), self._units * moments[:, :b, b:]

    def _standard(self, W: Floats) -> Floats:
        return self._units * W * self._units.mT

    def _at(self, entries: Floats) -> tuple[Floats, Floats, Floats]:
        """W, made regular; and the expected sums of e e' and of e x', for the errors at these entries."""
        shift = self._units * (entries[self._block.B] - self._B)
        ex = self._ex - shift @ self._xx
        return self._standard(entries[self._block.W]) + self._null, self._ee - shift @ self._ex.mT - ex @ shift.mT, ex

    def expected(self, entries: Floats) -> float:
        """-(count log|W| + tr(W^-1 sum e e')) / 2, up to a constant."""
        W, ee, _ = self._at(entries)
        try:
            logs = np.log(diagonal(np.linalg.cholesky(W))).sum(axis=1)
        except np.linalg.LinAlgError:
            return -math.inf
        return -float((self._count.ravel() * logs).sum() + (np.linalg.inv(W) * ee).sum() / 2)

    def derivatives(self, entries: Floats, dB: Floats, dW: Floats) -> tuple[Floats, Floats]:
        """Its slopes and Fisher's information, for k parameters by which B and W have these derivatives, (k, ...)."""
        W, ee, ex = self._at(entries)
        precision, k = np.linalg.inv(W), len(dB)
        slopes, information = np.zeros(k), np.zeros((k, k))
        if dB.any():
            dB = self._units * dB
            weighted = precision @ dB
            slopes += (weighted * ex).reshape(k, -1).sum(axis=1)
            information += _products(weighted, dB @ self._xx)
        if dW.any():
            relative = precision @ self._standard(dW)
            excess = ee @ precision - self._count * np.eye(W.shape[1])
            slopes += (relative * excess).reshape(k, -1).sum(axis=1) / 2
            information += _products(relative.mT, self._count * relative) / 2
        return slopes, information

    def pins(self, dB: Floats, dW: Floats) -> Flags:
        """Which of those parameters change an equation that has no noise. The smoothed states obey it exactly, so at
        any other value they would be impossible."""
        pinned = np.zeros(len(dB), bool)
        for change, scaled in ((dB, self._units * dB), (dW, self._standard(dW))) if self._null.any() else ():
            outside = np.abs(self._null @ scaled) > _LEAVES * np.abs(scaled).max(axis=2, keepdims=True)
            broken = (outside | ((change != 0) & self._noiseless[:, :, None])) & (self._count > 0)
            pinned |= broken.any(axis=(1, 2, 3))
        return pinned


def _products(left: Floats, right: Floats) -> Floats:
    """The sum of left[i] * right[j], for each i and j."""
    return np.broadcast_to(left, right.shape).reshape(len(left), -1) @ right.reshape(len(right), -1).T
