"""`loglik_se` of single particle filters beside their spread over seeds. Prints the table of docs/validation.md."""

import warnings

import numpy as np

import ssm
from benchmarks.systems import LEVEL, VOLATILITY

SEEDS = 400
FILTERS = {
    "Bootstrap": {},
    "Always resampling": {"ess_threshold": 1},
    "Multinomial": {"resampling": "multinomial"},
    "Guided": {"method": "guided"},
    "Twisted": {"method": "twisted"},
}


def cases():
    returns = 100 * np.diff(np.log(ssm.datasets.load("sp500")["close"].to_numpy()))
    returns -= returns.mean()
    counts = ssm.StateSpace(Z=1, d=2, T=0.9, Q=0.05, family=ssm.Poisson())
    yield "30 returns", VOLATILITY, returns[:30], 1000
    yield "300 returns with a crash", VOLATILITY, returns[700:1000], 1000
    yield "The same", VOLATILITY, returns[700:1000], 10_000
    yield "2,516 returns", VOLATILITY, returns, 10_000
    yield "200 counts", counts, counts.simulate(200, seed=1).y, 1000
    yield "Local level, 300 values", LEVEL, LEVEL.simulate(300, seed=1).y, 1000


def cell(system, y, particles, options):
    runs = [ssm.particle_filter(system, y, particles, seed=seed, threads=1, **options) for seed in range(SEEDS)]
    logliks, errors = np.array([(run.loglik, run.loglik_se) for run in runs]).T
    if logliks.std() < 1e-9:
        return "exact"
    text, missing = f"{np.sqrt(np.nanmean(errors**2)) / logliks.std(ddof=1):.2f}", np.isnan(errors).mean()
    return f"{text} ({missing:.0%} NaN)" if missing > 0.005 else text


if __name__ == "__main__":
    warnings.simplefilter("ignore", ssm.SSMWarning)
    print("| Data | Particles |", " | ".join(FILTERS), "|\n" + "|---" * (2 + len(FILTERS)) + "|")
    for name, system, y, particles in cases():
        cells = [cell(system, y, particles, options) for options in FILTERS.values()]
        print(f"| {name} | {particles:,} |", " | ".join(cells), "|", flush=True)
