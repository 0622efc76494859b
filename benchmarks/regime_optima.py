"""How often the default starts of `MarkovSwitching` reach the peak that many more, or the truth, lead to."""

import argparse
import time
import warnings

import numpy as np

import ssm

MODELS = [
    (2, 0, ("mean",)),
    (2, 0, ("variance",)),
    (2, 0, ("mean", "variance", "exog")),
    (2, 4, ("mean",)),
    (2, 2, ("ar",)),
    (2, 1, ("mean", "variance", "ar")),
    (3, 0, ("mean", "variance")),
    (3, 1, ("mean",)),
]


def random_truth(k, order, switching, rng):
    def values(stem, kind, draws):
        return {f"{stem}_{j}": draws[j] for j in range(k)} if kind in switching else {stem: draws[0]}

    truth = values("mean", "mean", np.cumsum(rng.uniform(1, 3, k)))
    truth |= values("variance", "variance", rng.permutation(np.cumprod(rng.uniform(2, 4, k)) / 5))
    truth |= values("beta_x1", "exog", rng.normal(0, 1, k)) if "exog" in switching else {}
    for lag in range(1, order + 1):
        truth |= values(f"ar_{lag}", "ar", rng.uniform(-0.6, 0.9, k) / lag**2 / min(order, 1.2))
    for i, stay in enumerate(rng.uniform(0.7, 0.98, k)):
        row = np.insert((1 - stay) * rng.dirichlet(np.ones(k - 1)), i, stay)
        truth |= {f"p_{i}_{j}": row[j] for j in range(k - 1)}
    return truth


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=12, help="for each model")
    parser.add_argument("--starts", type=int, default=150, help="of the long search")
    options, rng = parser.parse_args(), np.random.default_rng(0)
    warnings.simplefilter("ignore", ssm.SSMWarning)
    for k, order, switching in MODELS:
        model, below_truth, below_long, stuck, seconds = ssm.MarkovSwitching(k, order, switching), [], [], 0, 0.0
        for _ in range(options.series):
            truth, n = random_truth(k, order, switching, rng), int(rng.choice([120, 300]))
            exog = rng.normal(3, 1, n) if "exog" in switching else None
            y = model.system(truth, exog).simulate(n, rng).y
            began = time.process_time()
            fit = model.fit(y, exog)
            seconds, stuck = seconds + time.process_time() - began, stuck + (not fit.converged)
            below_long.append(model.fit(y, exog, starts=options.starts).loglik - fit.loglik)
            try:
                below_truth.append(model.fit(y, exog, start=truth).loglik - fit.loglik)
            except ssm.NumericalError:  # Even the truth leads to a spike.
                continue
        print(f"{model}: {1000 * seconds / options.series:.0f} ms a fit, {stuck} not converged")
        for rival, gaps in ("the truth", below_truth), (f"{options.starts} starts", below_long):
            print(f"  below {rival} by", [round(gap, 2) for gap in gaps if gap > 0.01], flush=True)


if __name__ == "__main__":
    main()
