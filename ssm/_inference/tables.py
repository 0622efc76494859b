"""The matrices among a fit's parameters, with their labels and standard errors."""

import math
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from ssm._core.kinds.covariance import CovarianceMatrix
from ssm._core.kinds.matrix import ParameterMatrix
from ssm._core.parameters import Params
from ssm_kernels.compile import Floats

_MOST_ROWS, _MOST_COLUMNS, _PAGE = 24, 10, 110  # Of a matrix in a summary, and the characters in a line.


class Table(NamedTuple):
    """As `Fit` shows one, and as a file holds it."""

    rows: tuple[Hashable, ...]
    columns: tuple[Hashable, ...] | None  # None for a vector.
    estimate: Floats
    stderr: Floats | None  # A large fit has none until they are asked for.
    symmetric: bool = False

    def labelled(self, values: Floats | None, name: str) -> Any:
        import pandas as pd

        rows = pd.Index(self.rows, tupleize_cols=False)
        if self.columns is None:
            return pd.Series(values, rows, name=name, copy=True)
        return pd.DataFrame(values, rows, pd.Index(self.columns, tupleize_cols=False), copy=True)


def table_of(
    matrix: ParameterMatrix,
    params: Params,
    stderr: Mapping[str, float],
    delta: Callable[[Callable[[Params], Floats]], Floats],
) -> Table:
    """`delta` gives the standard errors of a function of the parameters."""
    table = Table(matrix.rows, matrix.columns, matrix.array(params), None, isinstance(matrix, CovarianceMatrix))
    if not stderr:
        return table
    errors = np.zeros(matrix.shape)
    errors[matrix.places] = [stderr[name] for name in matrix.names]
    if isinstance(matrix, CovarianceMatrix):
        errors.T[matrix.places] = errors[matrix.places]
        if (rank := matrix.rank) < matrix.size:
            unknown = np.isnan(errors[matrix.places]).all()
            errors[rank:, rank:] = np.nan if unknown else delta(matrix.array)[rank:, rank:]
    return table._replace(stderr=errors)


def as_text(tables: Mapping[str, Table]) -> list[str]:
    """Each matrix as a grid of estimates and standard errors. Vectors with the same rows stand side by side."""
    lines: list[str] = []
    for name, table in tables.items():
        if table.columns is None:
            alike = {key: other for key, other in tables.items() if other.columns is None and other.rows == table.rows}
            if name != next(iter(alike)):
                continue
            title, cells = "", [[key, *_cells(other)] for key, other in alike.items()]
        else:
            alike, title = {name: table}, name
            cells = [[str(label), *_cells(table, j)] for j, label in enumerate(table.columns[:_MOST_COLUMNS])]
        lines += _grid([title, *map(str, table.rows)], cells)
        if len(table.rows) > _MOST_ROWS or len(table.columns or ()) > _MOST_COLUMNS:
            size = " by ".join(map(str, table.estimate.shape))
            lines.append(f"{', '.join(alike)}: part of {size}. fit.matrices and fit.matrix_stderr have all.")
    return lines


def _cells(table: Table, j: int | None = None) -> list[str]:
    """One column. Of a symmetric matrix, what is above the diagonal is left out."""
    column = np.s_[:] if j is None else np.s_[:, j]
    cells = [f"{value:.5g}" for value in table.estimate[column].tolist()]
    if table.stderr is not None:
        for i, error in enumerate(table.stderr[column].tolist()):
            cells[i] += " (fixed)" if error == 0 else " (-)" if math.isnan(error) else f" ({error:.3g})"
    if j and table.symmetric:
        cells[:j] = [""] * j
    return cells


def _grid(labels: list[str], columns: list[list[str]]) -> list[str]:
    """Columns that do not fit across the page go below the others."""
    if len(labels) - 1 > _MOST_ROWS:
        labels, *columns = ([*column[:11], "...", *column[-3:]] for column in (labels, *columns))
    margin = [label.ljust(max(map(len, labels))) for label in labels]
    panels = [margin]
    for column in columns:
        width = max(map(len, column)) + 2
        if len(panels[-1][0]) + width > _PAGE and panels[-1] is not margin:
            panels.append(margin)
        panels[-1] = [line + cell.rjust(width) for line, cell in zip(panels[-1], column, strict=True)]
    return [line.rstrip() for panel in panels for line in ("", *panel)]
