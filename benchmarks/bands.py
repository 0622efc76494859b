"""How often the 90% bands of impulse responses and variance shares cover the truth, in a VAR(1) of two series.

python benchmarks/bands.py [runs]
"""

import sys
from collections import defaultdict

import numpy as np

import ssm

TRUTH = {"ar_1": [[0.6, 0.2], [-0.3, 0.4]], "cov": [[1, 0.8], [0.8, 4]]}
TIMES, STEPS, LEVEL, DRAWS = 200, 8, 0.9, 200


def build(params):
    return ssm.StateSpace(Z=np.eye(2), T=params["ar_1"], Q=params["cov"], H=np.zeros((2, 2)))


def results(fit, **options):
    return {
        "unit": fit.impulse_responses(STEPS, **options),
        "orthogonal": fit.impulse_responses(STEPS, orthogonal=True, **options),
        "cumulative": fit.impulse_responses(STEPS, orthogonal=True, cumulative=True, **options),
        "shares": fit.variance_decomposition(STEPS + 1, **options),
    }


def main(runs):
    model = ssm.Model(build, [ssm.StationaryVAR("ar", 2, 1), ssm.CovarianceMatrix("cov", 2)])
    samples = [build(TRUTH).simulate(TIMES, seed=run).y for run in range(runs)]
    truths, covered = results(model.fit(samples[0], fixed=TRUTH)), defaultdict(list)
    for run, y in enumerate(samples):
        fit = model.fit(y)
        for method, options in ("delta", {}), ("draws", {"draws": DRAWS, "seed": run}):
            for name, result in results(fit, **options).items():
                (lower, upper), truth = result.interval(LEVEL), truths[name].mean
                covered[name, method].append(((lower <= truth) & (truth <= upper)).mean(axis=1))
    print(f"{'horizon':18}", *(f"{horizon:5}" for horizon in range(1, STEPS + 1)))
    for (name, method), rows in sorted(covered.items()):
        print(f"{name:11} {method:6}", *(f"{share:5.2f}" for share in np.mean(rows, axis=0)[1:]))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
