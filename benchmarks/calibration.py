"""Whether `loglik_se` is honest: how often a result that does not warn is more than 3 errors from the grid's value.

python -m benchmarks.calibration [--design tuning] [--seeds 5] [--estimates]
"""

import argparse
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

import ssm
from benchmarks.sweep import DESIGNS, Case, cases, exact_loglik

PARAMETERS = [ssm.Parameter("mean"), ssm.Parameter("phi", 0.9, lower=-1, upper=1), ssm.Parameter("sigma", 0.3, lower=0)]


def model(case: Case, states: int = 1) -> ssm.Model:
    """With two states the signal is their sum. It has the same law, and takes the path of any larger system."""

    def build(params: dict[str, float]) -> ssm.StateSpace:
        T, Q = params["phi"] * np.eye(states), params["sigma"] ** 2 / states * np.eye(states)
        return ssm.StateSpace(Z=np.ones(states), d=params["mean"], T=T, Q=Q, family=case.kind.family)

    return ssm.Model(build, PARAMETERS)


def truth(case: Case) -> dict[str, float]:
    return {"mean": case.kind.mean, "phi": case.phi, "sigma": case.sigma}


def sampling(draws: int, states: int = 1, **options: Any) -> Callable[[Case, int], Any]:
    def run(case: Case, seed: int) -> Any:
        return ssm.importance_sample(model(case, states).system(truth(case)), case.y, draws, seed=seed, **options)

    return run


def fitting(states: int = 1) -> Callable[[Case, int], Any]:
    return lambda case, seed: model(case, states).fit(case.y, fixed=truth(case), seed=seed)


ENGINES = {
    "Default fit": fitting(),
    "Default fit, two states": fitting(states=2),
    "NAIS, 200 draws": sampling(200),
    "NAIS, 1,000 draws": sampling(1000),
    "NAIS, 10,000 draws": sampling(10_000),
    "NAIS, 1,000 draws, no control variate": sampling(1000, control_variates=False),
    "NAIS, 200 draws, two states": sampling(200, states=2),
    "NAIS, 1,000 draws, two states": sampling(1000, states=2),
    "SPDK, 1,000 draws": sampling(1000, method="spdk"),
}


def quietly(run: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, str]:
    """The result, and the text of its warnings."""
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        return run(*arguments, **options), " ".join(str(each.message) for each in said)


def likelihoods(sweep: Iterable[Case], seeds: int) -> pd.DataFrame:
    rows = []
    for number, case in enumerate(sweep):
        exact = case.exact()
        for engine, run in ENGINES.items():
            for seed in range(number * seeds, (number + 1) * seeds):
                result, warning = quietly(run, case, seed)
                z = (result.loglik - exact) / result.loglik_se
                rows.append((engine, case.name, case.phi, case.sigma, len(case.y), warning, z, result.loglik_se))
    return pd.DataFrame(rows, columns=["engine", "family", "phi", "sigma", "n", "warning", "z", "se"])


def estimates(sweep: Iterable[Case]) -> pd.DataFrame:
    """Fits with every parameter free. `shift` is Newton's step to the grid's maximum, in standard errors."""
    rows = []
    for seed, case in enumerate(sweep):
        for engine, draws in ("Default fit", None), ("Fit with draws=200", 200):
            fit, warning = quietly(model(case).fit, case.y, seed=seed, draws=draws)
            point, covariance = np.array(list(fit.params.values())), fit.covariance().to_numpy()
            if fit.at_bound or not np.isfinite(list(fit.stderr.values())).all():
                continue
            axes = 0.01 * np.linalg.cholesky(covariance).T
            changes = [
                exact_loglik(case.kind, *point + a, case.y) - exact_loglik(case.kind, *point - a, case.y) for a in axes
            ]
            z = (fit.loglik - exact_loglik(case.kind, *point, case.y)) / fit.loglik_se
            shift = np.linalg.norm(changes) / 0.02
            rows.append((engine, case.name, case.phi, case.sigma, len(case.y), warning, z, fit.loglik_se, shift))
    return pd.DataFrame(rows, columns=["engine", "family", "phi", "sigma", "n", "warning", "z", "se", "shift"])


def table(results: pd.DataFrame, by: str) -> str:
    lines = [f"| {by.capitalize()} | Results | No warning | Of those, over 3 errors off | Root mean square z |"]
    lines.append("|---|---|---|---|---|")
    for name, group in results.groupby(by, sort=False):
        z = group.z[group.warning == ""]
        figures = (
            f"{len(group):,} | {len(z) / len(group):.1%} | {(z.abs() > 3).mean():.1%} | {np.sqrt((z**2).mean()):.2f}"
        )
        lines.append(f"| {name} | {figures} |")
    return "\n".join(lines)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--design", choices=list(DESIGNS), default="fresh")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--estimates", action="store_true", help="fit the long, noisy series with free parameters")
    parser.add_argument("--save", help="a CSV file for every result")
    options = parser.parse_args()
    sweep = cases(DESIGNS[options.design])
    if options.estimates:
        results = estimates(case for case in sweep if len(case.y) == 1000 and case.sigma >= 0.5)
        print(results.groupby("engine")["shift"].describe(percentiles=[0.5, 0.9]).round(2), end="\n\n")
    else:
        results = likelihoods(sweep, options.seeds)
    if options.save:
        results.to_csv(options.save, index=False)
    print(table(results, "engine"), table(results[results.engine == "Default fit"], "family"), sep="\n\n")


if __name__ == "__main__":
    main()
