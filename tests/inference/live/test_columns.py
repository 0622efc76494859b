"""A chunk that lacks some of the series."""

import numpy as np
import pandas as pd
import pytest

import ssm


def test_the_error_names_the_columns_and_its_advice_works():
    y = pd.DataFrame(np.random.default_rng(0).normal(size=(30, 2)), columns=["a", "b"])
    system = ssm.StateSpace(Z=np.eye(2), T=np.eye(2) / 2, Q=np.eye(2), H=np.eye(2))
    live, chunk = system.online(), y[["b"]][29:]
    live.update(y[:29])
    with pytest.raises(ssm.InputError, match=r"1 series; expected 2, .* chunk.reindex\(columns=\['a', 'b'\]\)"):
        live.update(chunk)
    live.update(chunk.reindex(columns=["a", "b"]))
    y.loc[29, "a"] = np.nan
    assert live.loglik == pytest.approx(system.filter(y).loglik)
