"""The autocovariances of a structural model: starting values by the method of moments, and a fast likelihood."""

import itertools
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import NamedTuple

import numpy as np

from ssm._core.parameters import Params, step_variance
from ssm._engines.kalman.arma import Stationary
from ssm._engines.kalman.outcome import Likelihood
from ssm._models.components import Block
from ssm._models.polynomials import filtered
from ssm_kernels.compile import Floats

_MOST_STARTS = 60


def series_starts(blocks: Sequence[Block], form: "Reduced", y: Floats, irregular: bool, rough: bool) -> list[Params]:
    """Starts for one series. If `rough`, y is only a noisy guess at a signal that has no irregular."""
    if len(form.names) == 2 and irregular and (w := differenced(blocks, form, y[:, None])) is not None:
        least = variance_range(blocks, form.names[1], len(y))[1] / 30
        ratio = Stationary(len(form.roots) - 1).best_ratio(w, form.design, least)  # One unknown is quickly searched.
        size = float(w @ w) / len(w) / (form.design[0, 0] + ratio * form.design[0, 1])
        if 0 < size < np.inf:
            return [dict(zip(form.names, (float(size), float(size * ratio)), strict=True))]
    if np.isnan(y).all():
        y = np.zeros(2)
    sizes = {"var_irregular": 1.0}  # What a unit of each variance adds to that of the signal.
    for block in blocks:
        for j, name in block.shocks.items():
            sizes[name] = (float(np.mean(block.Z[:, j] ** 2)) or 1.0) if block.regression else 1.0
    y = _less_regression(blocks, y)
    total = step_variance(y[:, None])
    even = {name: total / (len(sizes) * size) for name, size in sizes.items()}
    slow = {name for block in blocks for name in block.shocks.values() if not block.stationary}
    quiet = {name: value * (0.01 if name in slow else 1) for name, value in even.items()}
    variances = [quiet | _moments(form, y), even, quiet]
    if rough:
        variances.append({name: 0.1 * value for name, value in quiet.items()})
    starts = [each | shape for shape in shape_starts(blocks, y) for each in variances]
    return [{name: value for name, value in start.items() if irregular or name != "var_irregular"} for start in starts]


def shape_starts(blocks: Sequence[Block], y: Floats) -> list[Params]:
    """Starts for the parameters that are not variances."""
    combinations = itertools.islice(itertools.product(*(block.starts(y) for block in blocks)), _MOST_STARTS)
    return [{name: value for part in parts for name, value in part.items()} for parts in combinations]


def variance_range(blocks: Sequence[Block], name: str, n: int) -> tuple[float, float]:
    """The value of a variance that adds about 1 to that of the next observation, and about the least part of that
    which n observations can tell from zero. The faster its shocks add up, the less that is."""
    for block in blocks:
        if shocked := [j for j, own in block.shocks.items() if own == name]:
            size = sum(float(block.Z[:, j] @ block.Z[:, j]) for j in shocked) / len(block.Z)
            least = 100 / n**4 if block.states[shocked[0]] == "slope" and not block.regression else 5 / n**2
            return 1 / (size or 1), min(least, 0.1)
    return 1.0, min(3 / n, 0.1)  # The irregular.


def _less_regression(blocks: Sequence[Block], y: Floats) -> Floats:
    columns = [block.Z for block in blocks if block.regression and len(block.Z) == len(y)]
    seen = ~np.isnan(y)
    if not columns or seen.sum() < 3:
        return y
    X = np.hstack(columns)
    X = X / np.maximum(np.abs(X).max(axis=0), 1e-300)
    return y - X @ np.linalg.lstsq(np.diff(X[seen], axis=0), np.diff(y[seen]))[0]


class Reduced(NamedTuple):
    """Differencing away the unit roots leaves a moving average, whose autocovariances are linear in the variances."""

    roots: Floats  # The lag polynomial that does it.
    whole: bool  # Whether its coefficients are whole numbers. If not, its roots crowd together.
    names: list[str]
    design: Floats  # (lags, names)


def reduced_form(blocks: Sequence[Block], irregular: bool) -> Reduced:
    """Of the blocks that have unit roots."""
    return _reduced_form(tuple(block for block in blocks if len(block.unit_roots) > 1), irregular)


@lru_cache(maxsize=8)
def _reduced_form(blocks: tuple[Block, ...], irregular: bool) -> Reduced:
    roots = reduce(np.convolve, [block.unit_roots for block in blocks] or [np.ones(1)])
    lags = len(roots)

    def autocovariances(weights: Floats) -> Floats:
        return np.correlate(weights, weights, "full")[lags - 1 :]

    columns = {"var_irregular": autocovariances(roots)} if irregular else {}
    for block in blocks:
        responses = np.empty((lags, len(block.states)))
        responses[0] = block.Z[0]
        for lag in range(1, lags):
            responses[lag] = responses[lag - 1] @ block.T
        for j, name in block.shocks.items():
            columns[name] = columns.get(name, 0) + autocovariances(np.convolve(responses[:, j], roots)[:lags])
    return Reduced(roots, not (roots % 1).any(), list(columns), np.array(list(columns.values())).T.copy())


def differences_serve(blocks: Sequence[Block], form: Reduced, n: int) -> bool:
    """Whether rounding is likely to let the differences of n values stand for them."""
    longest = 500 if any(block.shown and not block.regression for block in blocks) else 20_000  # A double root.
    return form.whole and len(form.roots) < n <= longest


def differenced(blocks: Sequence[Block], form: Reduced, y: Floats) -> Floats | None:
    """The moving average, where that is the whole model and has at most one variance beside the irregular's."""
    plain = all(len(block.unit_roots) > 1 and not block.parameters for block in blocks)
    simple = plain and form.names and len(set(form.names) - {"var_irregular"}) <= 1
    if not simple or y.shape[1] > 1 or not differences_serve(blocks, form, len(y)) or np.isnan(y).any():
        return None
    return filtered(form.roots, y[:, 0])


def shortcut(blocks: Sequence[Block], form: Reduced, y: Floats) -> Callable[[Params], Likelihood] | None:
    if (w := differenced(blocks, form, y)) is None:
        return None
    series = Stationary(len(form.roots) - 1)
    return lambda params: series.likelihood(w, form.design @ [params[name] for name in form.names])


def _moments(form: Reduced, y: Floats) -> Params:
    """Least squares matches the autocovariances to the sample's; a negative estimate is raised above zero."""
    x, lags = filtered(form.roots, y), len(form.roots)
    seen = ~np.isnan(x)
    count = np.count_nonzero(seen)
    if count < 3 * lags or lags == 1 or not form.names:
        return {}
    x = np.where(seen, x - x[seen].sum() / count, 0)
    sample = np.correlate(np.concatenate([x, np.zeros(lags - 1)]), x) / count
    if not 0 < sample[0] < np.inf:
        return {}
    estimates = np.maximum(np.linalg.lstsq(form.design, sample)[0], 0.02 * sample[0] / form.design[0])
    return dict(zip(form.names, estimates.tolist(), strict=True))
