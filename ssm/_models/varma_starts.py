"""Starting values of a VARMA, by regressions; and the invertible form of a moving average."""

import math
from typing import NamedTuple

import numpy as np

from ssm._core.kinds.var import companion, largest_root, shrunk
from ssm_kernels.compile import Floats

_CANCELLING = 0.6, -0.6, 0.9, -0.9  # Roots of a factor that both sides share.


class Start(NamedTuple):
    ar: Floats  # (p, k, k)
    ma: Floats  # (q, k, k)
    cov: Floats


def lagged(w: Floats, lags: int) -> Floats:
    """Row t has w at t - 1, t - 2, ..., and zeros from before the data."""
    n, k = w.shape
    out = np.zeros((n, lags * k))
    for lag in range(1, min(lags, n - 1) + 1):
        out[lag:, (lag - 1) * k : lag * k] = w[:-lag]
    return out


def interpolated(w: Floats) -> Floats:
    """Gaps filled by each series' expectation under an AR(1), given its neighbours on either side."""
    w, times = w.copy(), np.arange(len(w))
    for series in w.T:
        if (gaps := np.isnan(series)).any():
            products, seen = series[1:] * series[:-1], np.flatnonzero(~gaps)
            pairs = np.count_nonzero(~np.isnan(products))
            rho = np.clip(np.nansum(products) / max(pairs, 1) / np.mean(series[seen] ** 2), -0.999, 0.999)
            after = np.searchsorted(seen, times[gaps])
            left, right = seen[np.maximum(after - 1, 0)], seen[np.minimum(after, len(seen) - 1)]
            a = np.where(after > 0, rho ** np.abs(times[gaps] - left), 0)
            b = np.where(after < len(seen), rho ** np.abs(right - times[gaps]), 0)
            series[gaps] = (a * (1 - b * b) * series[left] + b * (1 - a * a) * series[right]) / (1 - (a * b) ** 2)
    return w


def _regression(w: Floats, X: Floats, first: int) -> tuple[Floats, Floats]:
    """Coefficients as a stack of matrices, and all the residuals. The rows before `first` are not fitted."""
    k, first = w.shape[1], min(first, len(w) // 4)
    rows = X[first:]
    ridge = 1e-12 if len(rows) > 2 * X.shape[1] else 0.1  # Few rows must not be fitted exactly.
    B = np.linalg.solve(rows.T @ rows + ridge * len(rows) * np.eye(X.shape[1]), rows.T @ w[first:])
    return B.reshape(-1, k, k).mT, w - X @ B


def _covariance(e: Floats, first: int) -> Floats:
    e = e[min(first, len(e) // 4) :]
    S = e.T @ e / len(e)
    return np.asarray(S + np.diag((1e-10 if len(e) > 2 * len(S) else 0.1) * S.diagonal() + 1e-20))


def starts(w: Floats, p: int, q: int) -> list[Start]:
    """For series w, (n, k), without gaps, of mean 0 and variance 1. The most promising is first.

    A moving average gives the likelihood several peaks, many of them where its roots nearly cancel others.
    """
    n, k = w.shape
    ar, e = _regression(w, lagged(w, p), p)
    # Series far from zero beside their shocks need a root so near to one that it gives them their variance.
    largest = 1 - max(min(1 / n, float(np.mean(e[p:] ** 2))), 1e-9) / 2
    plain = Start(shrunk(ar, largest), np.zeros((q, k, k)), _covariance(e, p))
    if not q:
        return [plain]

    # Hannan and Rissanen: the residuals of a long autoregression stand for the shocks.
    long = max(min(p + q + round(math.log(n)), n // (4 * k)), p + 1)
    shocks = _regression(w, lagged(w, long), long)[1]
    both, e = _regression(w, np.hstack([lagged(w, p), lagged(shocks, q)]), p + q)
    found = [Start(shrunk(both[:p], largest), -shrunk(-both[p:], 0.9), _covariance(e, p + q)), plain]
    if not p:
        return found + [plain._replace(ma=_times_factor(plain.ma[1:], -root)) for root in (0.5, -0.5)]
    shorter = shrunk(_regression(w, lagged(w, p - 1), p)[0], 0.95) if p > 1 else plain.ar[:0]
    for root in _CANCELLING:
        found.append(Start(-_times_factor(-shorter, root), _times_factor(plain.ma[1:], root), plain.cov))
    for root in 0.5, -0.5:  # The autoregression that does best beside this moving average.
        ma, filtered = _times_factor(plain.ma[1:], root), w.copy()
        for lag in 2 ** np.arange(5):
            filtered[lag:] += root**lag * filtered[:-lag]
        ar, e = _regression(filtered, lagged(filtered, p), p)
        found.append(Start(shrunk(ar, largest), ma, _covariance(e, p)))
    return found


def _times_factor(lags: Floats, root: float) -> Floats:
    """The coefficients of (I + sum lags_j L^j) (1 - root L), but for the first."""
    identity = np.eye(lags.shape[1])[None]
    return np.concatenate([lags, 0 * identity]) - root * np.concatenate([identity, lags])


def invertible(ma: Floats, cov: Floats) -> tuple[Floats, Floats]:
    """The moving average with the same autocovariances whose roots are outside the unit circle.

    Let W(z) = (I + sum ma_j z^j) chol(cov). A unitary matrix on its right changes no autocovariance, and can make its
    first column vanish at a root z0. Nor is any changed by exchanging that column's factor z - z0 for 1 - conj(z0) z.
    """
    sd = np.sqrt(cov.diagonal())
    units = sd[:, None] / sd
    ma, root = ma / units, np.linalg.cholesky(cov / np.outer(sd, sd))
    W = (np.concatenate([np.eye(len(cov))[None], ma]) @ root).astype(complex)
    for eigenvalue in np.linalg.eigvals(companion(-ma)):
        if abs(eigenvalue) > 1:
            z0 = 1 / eigenvalue
            directions = np.linalg.svd(np.tensordot(z0 ** np.arange(len(W)), W, 1))[2]
            W = W @ directions[::-1].conj().T
            quotient = np.zeros((len(W) + 1, len(cov)), complex)  # Row j + 1 goes with z^j.
            for j in range(len(W) - 1, 0, -1):
                quotient[j] = W[j, :, 0] + z0 * quotient[j + 1]
            W[:, :, 0] = quotient[1:] - z0.conjugate() * quotient[:-1]
    return (W[1:] @ np.linalg.inv(W[0])).real * units, (W[0] @ W[0].conj().T).real * np.outer(sd, sd)


def ma_root(ma: Floats) -> float:
    return largest_root(-ma)
