"""Checks on several series, before a model takes its starting values from them."""

import re
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np

from ssm._core.checks import is_pandas
from ssm._core.errors import InputError
from ssm._inference.blueprint import Inputs
from ssm_kernels.compile import Floats

_COLLINEAR = 1e-7  # What is left of a column once others are taken out, as a share of it. Its square is near rounding.


def series_labels(inputs: Inputs) -> tuple[Hashable, ...]:
    return tuple(inputs.names or range(inputs.series))


def labels_in(params: Any, matrix: str, square: bool = False) -> list[Any] | None:
    """The series, as far as the values given for a matrix with a row for each can tell them."""
    if not hasattr(params, "keys"):
        return None
    params = dict(params)
    if matrix in params and np.ndim(whole := params[matrix]):
        return list(whole.index if is_pandas(whole) else range(len(whole)))
    pattern = re.escape(matrix) + (r"\[(.*),\1\]" if square else r"\[(.*)\]")
    return [found[1] for name in params if (found := re.fullmatch(pattern, str(name)))]


def require_variation(y: Floats, labels: Sequence[Hashable], advice: str = "leave it out") -> None:
    for label, low, high in zip(labels, np.fmin.reduce(y).tolist(), np.fmax.reduce(y).tolist(), strict=True):
        if not low < high:
            fault = "is constant" if low == high else "has no observed values"
            raise InputError(f"y[{label!r}] {fault}; expected a series that varies, so {advice}")


def dependent(columns: Floats) -> tuple[int, list[int]] | None:
    """The first column that is a combination of those before it, and those that take part. None if there is none."""
    if len(columns) < columns.shape[1] or not columns.size:
        return None
    sizes = np.abs(columns).max(axis=0)
    R = np.asarray(np.linalg.qr(columns / np.where(sizes > 0, sizes, 1), mode="r"))
    lengths = np.sqrt((R * R).sum(axis=0))
    if not len(found := np.flatnonzero(np.abs(R.diagonal()) <= _COLLINEAR * lengths)):
        return None
    j = int(found[0])
    weights = np.linalg.solve(R[:j, :j], R[:j, j]) * lengths[:j]
    return j, np.flatnonzero(np.abs(weights) > 1e-6 * lengths[j]).tolist()
