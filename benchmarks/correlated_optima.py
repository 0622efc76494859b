"""Whether the default fit of a correlated structural model is as high as the best from the truth and random starts.

python benchmarks/correlated_optima.py [cases] [random starts]
"""

import sys
import time
import warnings

import numpy as np

import ssm
from ssm._inference.blueprint import Inputs

MODELS = (
    ([ssm.Level()], None),
    ([ssm.Level()], 1),
    ([ssm.Trend()], None),
    ([ssm.Trend(smooth=True)], 1),
    ([ssm.Level(), ssm.Seasonal(4)], None),
    ([ssm.Level(), ssm.Seasonal(4)], {"level": 2, "seasonal": 1}),
    ([ssm.Level(), ssm.AR(1)], None),
)
SIZES = {"var_irregular": 1, "var_level": 0.2, "var_slope": 0.003, "var_seasonal": 0.05, "var_ar": 0.5}


def random_values(rng, model, units):
    p = len(units)
    blueprint = model.blueprint(Inputs(series=p))
    values = {item.name: rng.uniform(0.2, 0.9) for item in blueprint.parameters if item.name.startswith("ar_1")}
    for matrix in blueprint.matrices:
        root = units[:, None] * rng.normal(size=(p, matrix.rank if matrix.rank < p else p + 1))
        values[matrix.name] = SIZES[matrix.name] * np.exp(rng.normal()) * root @ root.T / root.shape[1]
    return values


def main(cases=28, starts=2):
    warnings.simplefilter("ignore", ssm.SSMWarning)
    lower, unconverged = 0, 0
    for case in range(cases):
        rng, (components, rank) = np.random.default_rng(case), MODELS[case % len(MODELS)]
        model, p = ssm.Structural(*components, correlated=True, rank=rank), int(rng.integers(2, 5))
        units = 10.0 ** rng.integers(-3, 4, p)
        truth = random_values(rng, model, units)
        y = model.system(truth, series=range(p)).simulate(int(rng.choice([80, 200])), seed=case).y
        y[rng.random(y.shape) < 0.1 * (case % 2)] = np.nan
        begun, fit = time.process_time(), model.fit(y)
        seconds = time.process_time() - begun
        best = model.fit(y, start=[truth, *(random_values(rng, model, units) for _ in range(starts))])
        lower, unconverged = lower + (fit.loglik < best.loglik - 0.01), unconverged + (not fit.converged)
        print(f"{case:3} {y.shape!s:9} {fit.loglik - best.loglik:+8.3f} {seconds:5.1f} s  {model} {fit.message}")
    print(f"{lower} of {cases} are lower by more than 0.01, and {unconverged} did not converge")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
