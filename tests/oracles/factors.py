"""A dynamic factor model with no state space form: its values are sums of shocks, by truncated moving averages."""

import numpy as np
import pandas as pd
from scipy.stats import multivariate_normal

WEIGHTS = {"flow": [1, 2, 3, 2, 1], "sum": [1, 1, 1], "stock": [1]}


def autocovariances(lags, count, terms=400):
    """Of an autoregression with unit shocks and matrices `lags`, (order, r, r)."""
    r = lags.shape[1]
    psi = [np.eye(r)]
    for j in range(1, terms + count):
        psi.append(sum((A @ psi[j - k - 1] for k, A in enumerate(lags[:j])), np.zeros((r, r))))
    psi = np.array(psi)
    return np.array([np.einsum("jab,jcb->ac", psi[h : h + terms], psi[:terms]) for h in range(count)])


def covariance(n, loading, ar, error_ar, var_error, weights):
    """Of y, (n, p, n, p). `error_ar` is (p, q), and `weights` maps positions to those of a quarterly series."""
    p, m = len(loading), n + 4
    gamma = loading @ autocovariances(ar, m) @ loading.T
    for i in range(p):
        gamma[:, i, i] += var_error[i] * autocovariances(error_ar[i].reshape(-1, 1, 1), m)[:, 0, 0]
    monthly = np.array([[gamma[t - s] if t >= s else gamma[s - t].T for s in range(m)] for t in range(m)])
    sums = np.array([sum(w * np.eye(n, m, 4 - lag) for lag, w in enumerate(weights.get(i, [1]))) for i in range(p)])
    return np.einsum("ita,abij,jsb->tisj", sums, monthly, sums, optimize=True)


def loglik(y, mean, **model):
    seen = ~np.isnan(y).ravel()
    cov = covariance(len(y), **model).reshape(y.size, y.size)[seen][:, seen]
    return multivariate_normal(cov=cov).logpdf((y - mean).ravel()[seen])


def simulate(n, p, r, seed, rho=0.0, quarterly=0):
    """Monthly data in mixed units, whose last series are quarterly flows; and the factors."""
    rng = np.random.default_rng(seed)
    f, e = rng.standard_normal((n + 50, r)), rng.standard_normal((n + 50, p))
    for t in range(1, n + 50):
        f[t] += np.linspace(0.8, 0.3, r) * f[t - 1]
        e[t] += rho * e[t - 1]
    y = f @ (rng.standard_normal((r, p)) + 0.5 * np.eye(r, p)) + e
    for i in range(p - quarterly, p):
        y[:, i] = np.convolve(y[:, i], WEIGHTS["flow"])[: n + 50]
        y[np.arange(-50, n) % 3 != 2, i] = np.nan
    y = (y[50:] + rng.standard_normal(p)) * np.exp(rng.standard_normal(p))
    index = pd.period_range("2000-01", periods=n, freq="M")
    return pd.DataFrame(y, index, [f"x{i}" for i in range(p)]), f[50:]


def with_gaps(y, seed=0):
    """Scattered ones, a late start, an early end, a long one, an empty row and a ragged edge."""
    y, n = y.mask(np.random.default_rng(seed).random(y.shape) < 0.08), len(y)
    y.iloc[: n // 4, 0] = y.iloc[-n // 4 :, 1] = y.iloc[n // 3 : 2 * n // 3, 2] = np.nan
    y.iloc[n // 5] = y.iloc[-1, ::2] = np.nan
    return y
