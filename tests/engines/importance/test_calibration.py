"""`loglik_se` against integration on a grid: a small part of the sweep in benchmarks/calibration.py."""

from functools import cache

import numpy as np
import pytest

import ssm
from benchmarks.calibration import ENGINES, quietly
from benchmarks.sweep import DESIGNS, Case, cases
from tests.oracles.grid import integrate


@cache
def sweep() -> list[tuple[Case, float]]:
    design = DESIGNS["fresh"]._replace(persistence=(0.9,), noise=(0.1, 0.3, 0.9), lengths=(40, 300), seed=3)
    return [(case, case.exact()) for case in cases(design)]


def test_the_sweeps_grid_agrees_with_the_oracle():
    for case, exact in sweep()[2::6]:
        mean = case.kind.mean
        grid = integrate(
            lambda y, x, t, case=case: case.kind.log_density(y, x),
            case.y,
            T=case.phi,
            Q=case.sigma**2,
            c=mean * (1 - case.phi),
            span=(mean - 7, mean + 7),
        )
        assert exact == pytest.approx(grid.loglik, abs=1e-9)


@pytest.mark.parametrize(
    ("engine", "seeds", "quiet"),
    [
        ("Default fit", 2, 0.9),
        ("NAIS, 200 draws", 5, 0.75),
        ("NAIS, 200 draws, two states", 4, 0.75),
        ("SPDK, 1,000 draws", 4, 0.7),
    ],
)
def test_few_results_warn_and_the_rest_are_within_three_errors(engine, seeds, quiet):
    z = []
    for number, (case, exact) in enumerate(sweep()):
        for seed in range(number * seeds, (number + 1) * seeds):
            result, warning = quietly(ENGINES[engine], case, seed)
            if not warning:
                z.append(abs(result.loglik - exact) / result.loglik_se)
    assert len(z) >= quiet * seeds * len(sweep())
    assert np.mean(np.array(z) > 3) <= 0.02
    assert np.sqrt(np.mean(np.square(z))) > 0.4  # Nor are the errors huge.


def test_a_handful_of_draws_warns():
    system = ssm.StateSpace(Z=1, T=0.9, Q=0.01, family=ssm.Poisson())
    with pytest.warns(ssm.SSMWarning, match="Use at least 20"):
        ssm.importance_sample(system, [1, 0, 2], 8, seed=1)
    assert ssm.importance_sample(system, [1, 0, 2], 20, seed=1).loglik_se < 0.01
