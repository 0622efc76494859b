"""Data is drawn in the panel that has its name."""

import numpy as np
import pandas as pd
import pytest

import ssm
from ssm import plots

Y = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 3)), columns=["a", "b", "c"])
SYSTEM = ssm.StateSpace(Z=np.eye(2), T=np.eye(2) / 2, Q=np.eye(2), H=np.eye(2))


@pytest.mark.parametrize("columns", [["a", "b"], ["b", "a"], ["c", "b", "a"]])
def test_columns_are_matched_by_name(columns):
    ahead, signal = SYSTEM.forecast(Y[["a", "b"]], 2), SYSTEM.smooth(Y[["a", "b"]]).signal
    y = Y[columns]
    for figure in plots.forecast(ahead, y), plots.path(signal, y), plots.path(signal, y, columns=["b", "a"]):
        assert len(figure.axes) == 2
        for ax in figure.axes:
            np.testing.assert_array_equal(ax.lines[0].get_ydata(), Y[ax.get_ylabel()])


def test_columns_of_other_names_are_taken_in_order():
    figure = plots.forecast(SYSTEM.forecast(Y[["a", "b"]], 2), Y[["b", "c"]].add_prefix("old "))
    np.testing.assert_array_equal(figure.axes[0].lines[0].get_ydata(), Y["b"])
