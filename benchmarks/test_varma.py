"""Whole VAR and VARMA fits with a mean, standard errors included, against statsmodels' VARMAX at its defaults."""

import numpy as np
import pytest
from statsmodels.tsa.statespace.varmax import VARMAX

import ssm
from benchmarks.systems import varma_series

pytestmark = pytest.mark.filterwarnings("ignore")
CASES = [(2, 100, False), (2, 1000, False), (3, 200, False), (3, 200, True), (4, 500, True), (6, 200, False)]


@pytest.mark.parametrize(("series", "n", "gaps"), CASES)
@pytest.mark.parametrize("order", [(2, 0), (1, 1)], ids=["var", "varma"])
def test_whole_fit(race, size, order, series, n, gaps):
    y = varma_series(order, size(series, 2), size(n, 60), gaps)

    def statsmodels():
        result = VARMAX(y, order=order, trend="c").fit(disp=False)
        return result.llf, result.bse

    def as_high(ours, theirs):
        assert ours.loglik > theirs[0] - 1e-3
        assert np.isfinite(list(ours.stderr.values())).all()

    name = "VAR(2)" if order == (2, 0) else "VARMA(1,1)"
    work = f"{name} fit, {series} series of {n:,}{' with gaps' if gaps else ''}"
    rounds = None if series == 2 else 3
    race(
        work,
        lambda: ssm.VARMA(order, mean=True).fit(y),
        {"statsmodels": statsmodels},
        target=10,
        check=as_high,
        rounds=rounds,
    )
