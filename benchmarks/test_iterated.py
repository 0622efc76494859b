"""What iterated filtering costs beyond its filters: the charts of `build`, the walk, and its tuning."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssm
from ssm._inference.likelihood.chart import Line
from ssm._inference.likelihood.iterating import Start, search_from
from ssm._inference.likelihood.noisy_search import ITERATIONS, PARTICLES
from tests.oracles import nonlinear_models as models

CASES = {
    "Ricker": (models.RICKER, "ricker", "y", {"r": 45, "sigma": 0.2, "phi": 10}),
    "measles": (models.MEASLES, "consett_measles", "cases", {"Beta": 3.63, "rho": 0.0557, "eta": 0.613}),
}


@pytest.mark.parametrize("particles", [PARTICLES, 8 * PARTICLES])
@pytest.mark.parametrize("name", CASES)
@pytest.mark.filterwarnings("ignore::ssm.SSMWarning")
def test_one_search_against_as_many_plain_filters(race, size, name, particles):
    if not (folder := os.environ.get("SSM_REFERENCE_DATA")):
        pytest.skip("the data is not here: set SSM_REFERENCE_DATA")
    model, file, column, params = CASES[name]
    y = pd.read_csv(Path(folder) / f"{file}.csv")[column].to_numpy(float)[: 42 if name == "measles" else None]
    known, iterations = model.fit(y, fixed=params, seed=1), size(ITERATIONS, 6)
    method = known._fitted.method
    line = Line(method.blueprint.parameters, params, {})
    start = Start(method, line, line.point(params), np.full(3, 0.1), particles, iterations, 1)

    def filters():
        options = {"ess_threshold": 1, "threads": 1}
        return [ssm.particle_filter(known.system, y, particles, seed=i, **options).loglik for i in range(iterations)]

    def check(ours, theirs):
        assert ours.loglik[-1] == pytest.approx(np.mean(theirs), abs=4)

    race(
        f"IF2, {name}, {ITERATIONS} iterations of {particles:,} particles, 1 thread",
        lambda: search_from(start),
        {"as many plain filters": filters},
        target=1 / 1.5,
        check=check,
        rounds=3 if name == "measles" else None,
    )
