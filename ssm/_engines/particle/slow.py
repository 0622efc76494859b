"""Directions of the state that its noise renews slowly or never, such as coefficients and fixed seasonals."""

from typing import NamedTuple

import numpy as np

from ssm_kernels.compile import Flags, Floats

_HORIZON = 24  # Steps, besides one for each state, in which noise has its chance.
_REMEMBERED = 2 / 3  # A direction is slow if it then still explains this share of the variance of some other.
_NEGLIGIBLE = 1e-12  # As a share of a variance.


class Directions(NamedTuple):
    """Coordinates z = whiten (alpha - mean), of unit variance. Then alpha = mean + colour z."""

    whiten: Floats  # (k, m)
    colour: Floats  # (m, k)
    slow: Flags  # (k,)


def _factors(V: Floats) -> tuple[Floats, Floats]:
    """V = colour colour', with as many columns as its rank, and whiten colour = I. Units do not affect the rank."""
    sd = np.sqrt(np.maximum(np.diag(V), 0))
    inverse = np.divide(1, sd, out=np.zeros(len(sd)), where=sd > 0)
    values, vectors = np.linalg.eigh(inverse[:, None] * V * inverse)
    kept = values > _NEGLIGIBLE
    root, vectors = np.sqrt(values[kept]), vectors[:, kept]
    return (vectors / root).T * inverse, sd[:, None] * vectors * root


def directions(mean: Floats, V: Floats, T: Floats, S: Floats, horizon: int = _HORIZON) -> Directions:
    """The canonical variates of a state of this mean and variance, against the state some steps later."""
    varies = np.diag(V) > (_NEGLIGIBLE * mean) ** 2  # A constant has a variance of rounding errors.
    whiten, colour = _factors(V * np.outer(varies, varies))
    noise, steps = S @ S.T, 1
    with np.errstate(all="ignore"):
        while steps < horizon + len(T):
            noise, T, steps = noise + T @ noise @ T.T, T @ T, 2 * steps
        carried = T @ colour
        later = carried @ carried.T + noise
    if not np.isfinite(later).all():
        return Directions(whiten, colour, np.zeros(len(whiten), bool))
    correlations = _factors(later)[0] @ carried
    shares, turn = np.linalg.eigh(correlations.T @ correlations)
    return Directions(turn.T @ whiten, colour @ turn, shares > _REMEMBERED)


def pool(state: Floats, mean: Floats, scatter: Floats, found: Directions) -> Floats:
    """Replace the particles, shape (m, N), by their regression on the directions that are not slow.

    Returns U, where U'U is the variance about each particle that keeps the whole swarm's as it was.
    """
    between, fast = found.whiten @ scatter @ found.whiten.T, ~found.slow
    values, vectors = np.linalg.eigh(between[fast][:, fast])
    scores = (vectors[:, values > _NEGLIGIBLE] / np.sqrt(values[values > _NEGLIGIBLE])).T
    loadings = between[:, fast] @ scores.T
    # `einsum` sums in one order, whatever threads BLAS has.
    factors = np.einsum("ij,jk->ik", scores @ found.whiten[fast], state - mean[:, None])
    np.einsum("ij,jk->ik", found.colour @ loadings, factors, out=state)
    state += mean[:, None]
    values, vectors = np.linalg.eigh(np.eye(len(between)) - loadings @ loadings.T)
    root = np.zeros(scatter.shape)
    root[: len(values)] = (found.colour @ vectors * np.sqrt(np.maximum(values, 0))).T
    return root
