"""Models of several columns, from the command line."""

import json

import pytest

import ssm


@pytest.mark.parametrize(
    ("flags", "model"),
    [
        ("varma --order 2,0 --mean", ssm.VARMA((2, 0), mean=True)),
        ("nelson-siegel --maturities 3,6,12,60", ssm.NelsonSiegel([3, 6, 12, 60])),
    ],
)
def test_every_column_is_fitted_and_forecast(run, flags, model):
    name = "ar_1[m3,m6]" if "varma" in flags else "ar_1[level,slope]"
    fit = model.fit(ssm.datasets.load("treasury_yields"), fixed={name: 0})
    record = json.loads(run(f"forecast treasury_yields --model {flags} --fix {name}=0 --steps 2 --format json")[0])
    assert record["loglik"] == pytest.approx(fit.loglik)
    assert record["table"][1]["m60"] == pytest.approx(fit.forecast(2).obs.mean["m60"].iloc[1])
