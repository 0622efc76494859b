"""Which regressors of a volatility model enter its mean, and which its log variance."""

import numbers
from collections.abc import Iterable
from typing import NamedTuple, TypeAlias

import numpy as np

from ssm._core.errors import InputError
from ssm._core.parameters import Params
from ssm._core.regressors import Regressors
from ssm_kernels.compile import Floats

Columns: TypeAlias = str | Iterable[str | int]
Chosen: TypeAlias = tuple[str | int, ...]


def checked_columns(argument: str, columns: object) -> Chosen:
    columns = [columns] if isinstance(columns, str) else columns
    if isinstance(columns, Iterable):
        given = list(columns)
        if all(isinstance(each, str | numbers.Integral) and not isinstance(each, bool) for each in given):
            return tuple(str(each) if isinstance(each, str) else int(each) for each in given)
    other = ", True or False. To set a constant, use fixed={'mean': ...}" if argument == "mean" else ""
    raise InputError(f"{argument} is {columns!r:.60}; expected a list of names or positions of columns of exog{other}")


class Design(NamedTuple):
    """mean_t = W_t gamma, and the signal is h_t + X_t beta. An array that does not vary has one row."""

    gammas: tuple[str, ...]  # The names of the parameters. The first, if there are any, is the constant.
    W: Floats
    betas: tuple[str, ...]
    X: Floats

    @staticmethod
    def of(exog: Regressors | None, mean: bool | Chosen, variance: Chosen | None) -> "Design":
        titles = () if exog is None else exog.titles
        in_mean = [] if isinstance(mean, bool) else _positions("mean", mean, exog)
        others = [j for j in range(len(titles)) if j not in in_mean]
        in_variance = others if variance is None else _positions("variance", variance, exog)
        if unused := [titles[j] for j in others if j not in in_variance]:
            raise InputError(f"exog has {', '.join(unused)}, in neither mean nor variance; expected every column used")
        W, X = np.ones((1, 1 if mean else 0)), np.zeros((1, 0))
        if exog is not None and in_mean:
            W = np.column_stack([np.ones(len(exog.values)), exog.values[:, in_mean]])
        if exog is not None and in_variance:
            X = np.ascontiguousarray(exog.values[:, in_variance])
        gammas = ("mean", *(f"mean_{titles[j]}" for j in in_mean)) if mean else ()
        return Design(gammas, W, tuple(f"beta_{titles[j]}" for j in in_variance), X)

    def mean(self, params: Params) -> Floats | float:
        """A number, or shape (n, 1) if there are regressors in it."""
        if len(self.gammas) <= 1:
            return params.get("mean", 0.0)
        return (self.W @ np.array([params[name] for name in self.gammas]))[:, None]

    def offset(self, params: Params) -> Floats:
        """X beta, shape (1 or n, 1)."""
        return (self.X @ np.array([params[name] for name in self.betas]))[:, None]


def _positions(argument: str, columns: Chosen, exog: Regressors | None) -> list[int]:
    """A categorical column stands for its dummies. A number is a position, unless a column has it for its label."""
    if exog is None:
        if columns:
            raise InputError(f"{argument} has the column {columns[0]!r}, but there is no exog; expected exog with it")
        return []
    titles, found = exog.titles, set()
    for column in columns:
        if str(column) in titles:
            found.add(titles.index(str(column)))
        elif str(column) in exog.levels:
            found.update(titles.index(f"{column}_{level}") for level in exog.levels[str(column)][1:])
        elif isinstance(column, int) and 0 <= column < len(titles) and not exog.levels:
            found.add(column)
        else:
            positions = "" if exog.levels else f", or a position from 0 to {len(titles) - 1}"
            raise InputError(f"{argument} has the column {column!r}; expected one of {', '.join(titles)}{positions}")
    return sorted(found)
