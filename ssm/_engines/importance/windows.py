"""Importance sampling in windows of time, for when no number of draws would do for whole paths.

The log weight is a sum over time, so its variance V grows with the series, and whole paths need about exp(V) draws.
But given the data, distant times are all but independent. So time is cut into blocks, each with a small part of V.
With W(j, k) the mean weight of blocks j to k alone, the mean weight of the whole path is nearly

    W(1, 2) W(2, 3) W(3, 4) ... / (W(2, 2) W(3, 3) ...)

which is exact if each block depends on the earlier ones only through the last. Its variance grows like V, and it is
still smooth in the parameters. Likewise the states in a block are weighed by that block and its two neighbours.
"""

import math

import numpy as np

from ssm._core.matrices import dot
from ssm._engines.importance.expansion import Expansion
from ssm_kernels.compile import Floats, Ints

_SHORTEST = 16  # Times in a block. Shorter ones would not outlast the dependence between neighbours.


def cut(known: Expansion, blocks: int) -> Ints:
    """The edges of at most so many blocks, from 0 to n, with about equal parts of the variance."""
    own = (known.terms[:, :, 1:] ** 2).sum(axis=(1, 2))
    n = len(own)
    if not own.any():
        own = np.ones(n)
    running = np.minimum(own, 20 * np.median(own[own > 0])).cumsum()  # No outlier may draw all the cuts to itself.
    last = np.flatnonzero(own)[-1]  # Forecasts belong to the last block of the data.
    edges = [0]
    for edge in np.searchsorted(running, running[-1] * np.arange(1, blocks) / blocks).tolist():
        if edges[-1] + _SHORTEST <= edge <= last - _SHORTEST:
            edges.append(edge)
    return np.array([*edges, n])


def with_neighbours(parts: Floats) -> Floats:
    """The log weights of each block's window, from those of the blocks, which lie along the first axis."""
    if len(parts) == 1:
        return parts
    windows = parts.copy()
    windows[1:] += parts[:-1]
    windows[:-1] += parts[1:]
    return windows


def ceilings(log_weights: Floats, draws: int) -> Floats:
    """For each window of `log_weights`, (windows, 2, pairs), the log of its mean weight times the root of `draws`.

    Among many windows some have a freak weight. Cutting it down to this costs little bias (Ionides 2008).
    """
    top = log_weights.max(axis=(1, 2), keepdims=True)
    return top + np.log(np.exp(log_weights - top).mean(axis=(1, 2), keepdims=True)) + math.log(draws) / 2


def truncated(log_weights: Floats) -> Floats:
    return np.minimum(log_weights, ceilings(log_weights, log_weights[0].size))


def log_mean_weight(parts: Floats) -> tuple[float, float]:
    """The log of the product above, corrected for bias, and its standard error. `parts` is (blocks, 2, pairs)."""
    pairs = parts.shape[2]
    total, influence = 0.0, np.zeros(pairs)
    for sign, logs in (1, parts[:-1] + parts[1:]), (-1, parts[1:-1]):
        top = logs.max(axis=(1, 2), keepdims=True)
        weights = np.exp(logs - top).mean(axis=1)
        means = weights.mean(axis=1, keepdims=True)
        errors = weights / means - 1
        total += sign * (top.sum() + np.log(means).sum() + np.sum(errors**2) / (2 * pairs**2))
        influence += sign * errors.sum(axis=0)
    return float(total), math.sqrt(dot(influence, influence)) / pairs
