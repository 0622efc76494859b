"""The pass backwards, and what follows from the smoothed standard normals behind each predicted state."""

import numpy as np

from ssm._core.matrices import diagonal, times
from ssm._engines.approximate.forward import Filter
from ssm._engines.kalman.engine import observed_inverse
from ssm_kernels.approximate.smoother import run_smoother
from ssm_kernels.approximate.types import Record, Smoothed
from ssm_kernels.compile import Floats


def squared(roots: Floats) -> Floats:
    return roots @ roots.mT


def smoothed(kalman: Filter, record: Record) -> Smoothed:
    (n, m), r = record.shifts.shape, kalman.system.shocks
    out = Smoothed(*map(np.empty, [(n, m), (n, m, m), (n, r), (n, r, m + r), (n, m), (n, m, m)]))
    scratch = np.empty(m + r), np.empty(record.moves.shape[1:]), np.empty(record.turns.shape[1:])
    for stop in range(n, 0, -kalman.turn):
        run_smoother(record, max(stop - kalman.turn, 0), stop, out, *scratch)
    return out


def r_and_N(record: Record, out: Smoothed) -> tuple[Floats, Floats]:
    """Durbin and Koopman's, for times 1 to n. The smoothed state is both a + S u and a + P r, so S'r = u."""
    S, (n, m) = record.predicted_root[1:], out.u_mean.shape
    sd = np.linalg.norm(S, axis=2, keepdims=True)
    sd[sd == 0] = 1
    inverse, full = np.empty(S.shape), S[:, -1, -1] != 0
    inverse[full], inverse[~full] = np.linalg.inv((S / sd)[full]), np.linalg.pinv((S / sd)[~full])
    inverse /= sd.mT
    r, N = np.zeros((n, m)), np.zeros((n, m, m))
    r[:-1] = np.einsum("tji,tj->ti", inverse, out.u_mean[1:])
    N[:-1] = inverse.mT @ (np.eye(m) - squared(out.u_root[1:])) @ inverse
    return r, N


def pulses(kalman: Filter, record: Record, out: Smoothed, v: Floats) -> tuple[Floats, Floats, Floats, Floats]:
    """The score of a pulse in each series and its variance, and the same for each shock. v has the innovations.

    Each follows from what the data has changed of that disturbance's mean and variance.
    """
    m, seen = out.u_mean.shape[1], ~np.isnan(v)
    linear, rest = record.signal_root[:, :, :m], record.signal_root[:, :, m:]
    inverse = observed_inverse(kalman.H + squared(rest), seen)
    score = times(inverse, np.where(seen, v - times(linear, out.u_mean), 0))
    variance = diagonal(inverse) - diagonal(squared(inverse @ linear @ out.u_root))
    learnt = 1 - diagonal(squared(out.shock_root))
    return score, variance, out.shock_mean, np.where(learnt > 1e-12, learnt, 0)
