import numpy as np
import pytest
from pytest import approx
from scipy import stats
from statsmodels.tsa.stattools import acf

import ssm
from tests.oracles.series import MSFT


def test_statistics_equal_scipys():
    table = ssm.describe(MSFT.mask(MSFT > 0.2))
    x = MSFT["MSFT"].where(lambda values: values <= 0.2)
    truth = [x.count(), x.isna().sum(), x.mean(), x.std(), x.min(), x.median(), x.max(), stats.skew(x.dropna())]
    truth += [stats.kurtosis(x.dropna(), fisher=False), acf(x, nlags=1, missing="conservative")[1]]
    assert list(table) == list(MSFT) and table["MSFT"].tolist() == approx(truth) and truth[1] > 0


def test_degenerate_series_are_named():
    with pytest.warns(ssm.SSMWarning, match="y is constant"):
        assert ssm.describe([2, 2, 2])["y"]["mean"] == 2
    with pytest.raises(ssm.InputError, match="y2 has 0 observed"):
        ssm.describe([[1, np.nan], [2, np.nan]])
