"""Descriptive statistics."""

import math

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.errors import InputError, warn
from ssm._core.observations import observations, series_names
from ssm._core.types import DataFrame
from ssm._diagnostics.statistics import autocorrelations, shape

_ROWS = ("observed", "missing", "mean", "std", "min", "median", "max", "skewness", "kurtosis", "autocorrelation")


def describe(y: ArrayLike) -> DataFrame:
    """A DataFrame of statistics, with one column a series. Missing values are left out.

    `std` divides by n - 1, `kurtosis` is 3 for a normal distribution, and `autocorrelation` is at lag 1.
    """
    import pandas as pd

    data, columns = observations(y), []
    names = series_names(data.names, data.values.shape[1])
    for name, series in zip(names, data.values.T, strict=True):
        x = series[~np.isnan(series)]
        if len(x) < 2:
            raise InputError(f"{name} has {len(x)} observed values; expected at least 2")
        if x.min() == x.max():
            warn(f"{name} is constant: it has no skewness, kurtosis or autocorrelation")
            form = [math.nan] * 3
        else:
            form = [*shape(x), autocorrelations(series, 1)[0][0]]
        columns.append([len(x), len(series) - len(x), x.mean(), x.std(ddof=1), x.min(), np.median(x), x.max(), *form])
    return pd.DataFrame(np.transpose(columns), index=list(_ROWS), columns=names)
