"""Where the search for a switching autoregression starts: around the fit of a single regime."""

from collections.abc import Iterator
from itertools import count
from typing import NamedTuple

import numpy as np

from ssm._models.regime_layout import RegimeLayout
from ssm_kernels.compile import Floats

_STAYS = 0.9, 0.75, 0.97, 0.5


def _regress(y: Floats, X: Floats) -> tuple[Floats, Floats]:
    """Coefficients from the complete rows, and the residuals of all."""
    complete = ~np.isnan(y + X.sum(axis=1))
    if not X.shape[1] or complete.sum() <= X.shape[1]:
        return np.zeros(X.shape[1]), y
    sizes = np.abs(X[complete]).max(axis=0)
    sizes[sizes == 0] = 1
    coefficients = np.linalg.lstsq(X[complete] / sizes, y[complete])[0] / sizes
    return coefficients, y - X @ coefficients


class _Single(NamedTuple):
    b: Floats
    phi: Floats
    variance: float
    u: Floats  # The residuals of the regression, in rising order.


def _single(y: Floats, X: Floats, order: int) -> _Single:
    b, u = _regress(y, X)
    lags = [np.append(np.full(lag, np.nan), u)[: len(y)] for lag in range(1, order + 1)]
    phi, e = _regress(u, np.array(lags).reshape(-1, len(y)).T)
    u, e = np.sort(u[~np.isnan(u)]), e[~np.isnan(e)]
    return _Single(b, phi, (float(e.var()) if len(e) else 0.0) or 1.0, u if len(u) else np.zeros(1))


def starts(layout: RegimeLayout, y: Floats) -> Iterator[Floats]:
    """Values of theta without end, and always the same. The first few are evenly spread, and the rest at random."""
    k, q, rng = layout.k, layout.q, np.random.default_rng(0)
    X = np.broadcast_to(layout.X, (len(y), q))
    whole = _single(y, X, layout.order)
    centres, scales = X.mean(axis=0), X.std(axis=0)
    switches, even = layout.switches, (np.arange(k) + 0.5) / k

    for i in count():
        plain = i < len(_STAYS)
        b, phi, variance, u = whole
        if apart := i % 12 == 5 and switches[0] and not np.isnan(y).all():  # An outlier may be a regime by itself.
            far = np.nanargmax(np.abs(y - np.nanmedian(y)))
            b, phi, variance, u = _single(np.where(np.arange(len(y)) == far, np.nan, y), X, layout.order)
        spread = float(u.std()) or 1.0
        own = np.tile([*b, *phi, np.log(variance)], (k, 1))
        if i % 3 == 2 and switches[:q].any():  # The regimes, and not the lags, may be what makes y persist.
            own[:, q:-1] *= 0.3
        shifts = np.zeros_like(own)
        ranks = even if plain else np.sort(rng.beta(0.6, 0.6, k))
        shifts[:, 0] = u[(ranks * (len(u) - 1)).astype(int)] + 0.05 * spread * (even - 0.5)
        if apart:
            shifts[0, 0] = y[far] - X[far] @ b
        if plain and layout.order:
            shifts[:, 0] *= 1 if i % 2 == 0 else np.sqrt(variance) / spread
        slopes = 0.5 * spread * rng.standard_normal((k, q - 1)) / np.where(scales > 0, scales, 1)[1:] / np.sqrt(q)
        shifts[:, 1:q] = slopes * switches[1:q]
        shifts[:, 0] -= shifts[:, 1:q] @ centres[1:]
        shifts[:, q:-1] = 0.25 * rng.standard_normal((k, layout.order)) / np.arange(1, layout.order + 1)
        shifts[:, -1] = 3 * (even - 0.5) * (-1) ** (i // 2) if plain else rng.standard_normal(k)
        own += shifts * switches
        own[:, -1] -= 0.5 * switches[0]

        stay = np.full(k, _STAYS[i]) if plain else rng.choice(_STAYS, k)
        logits = np.zeros((k, k, layout.Z.shape[1]))
        logits[:, :, 0] = np.log(np.where(np.eye(k, dtype=bool), stay[:, None], (1 - stay[:, None]) / (k - 1)))
        yield np.concatenate([own.ravel(), logits.ravel()])
