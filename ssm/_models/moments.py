"""Starting values for structural models, by the method of moments."""

import itertools
from collections.abc import Sequence

import numpy as np

from ssm._estimation.parameters import Params, step_variance
from ssm._models.components import Block
from ssm._models.polynomials import filtered
from ssm_kernels.compile import Floats

_MOST_STARTS = 60


def series_starts(blocks: Sequence[Block], y: Floats, irregular: bool, rough: bool) -> list[Params]:
    """Starts for one series. If `rough`, y is only a noisy guess at a signal that has no irregular."""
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
    variances = [quiet | _moments(blocks, y, irregular or rough), even, quiet]
    if rough:
        variances.append({name: 0.1 * value for name, value in quiet.items()})
    starts = []
    for shapes in itertools.islice(itertools.product(*(block.starts(y) for block in blocks)), _MOST_STARTS):
        starts += [{name: value for part in (each, *shapes) for name, value in part.items()} for each in variances]
    return [{name: value for name, value in start.items() if irregular or name != "var_irregular"} for start in starts]


def _less_regression(blocks: Sequence[Block], y: Floats) -> Floats:
    columns = [block.Z for block in blocks if block.regression and len(block.Z) == len(y)]
    seen = ~np.isnan(y)
    if not columns or seen.sum() < 3:
        return y
    X = np.hstack(columns)
    X = X / np.maximum(np.abs(X).max(axis=0), 1e-300)
    return y - X @ np.linalg.lstsq(np.diff(X[seen], axis=0), np.diff(y[seen]))[0]


def _moments(blocks: Sequence[Block], y: Floats, irregular: bool) -> Params:
    """Differencing away the unit roots leaves a moving average whose autocovariances are linear in the
    variances. Least squares matches them to the sample's; a negative estimate is raised above zero."""
    blocks = [block for block in blocks if len(block.unit_roots) > 1]
    roots = np.ones(1)
    for block in blocks:
        roots = np.convolve(roots, block.unit_roots)
    x, lags = filtered(roots, y), len(roots)
    seen = ~np.isnan(x)
    if seen.sum() < 3 * lags or not blocks:
        return {}
    x = np.where(seen, x - x[seen].mean(), 0)
    sample = np.correlate(np.concatenate([x, np.zeros(lags - 1)]), x) / seen.sum()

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
    if not columns or not 0 < sample[0] < np.inf:
        return {}
    design = np.array(list(columns.values())).T
    least = 0.02 * sample[0] / design[0]
    return dict(zip(columns, np.maximum(np.linalg.lstsq(design, sample)[0], least).tolist(), strict=True))
