"""Time and memory of a four-factor model as its series grow in number: `python -m benchmarks.wide`."""

import sys
import tempfile
import time
import tracemalloc
import warnings
from pathlib import Path

import numpy as np
from scipy.signal import lfilter

import ssm
from ssm._inference.fitted import fitted_of


def simulated(n, p, r=4):
    """With AR(1) errors. One value in 100 is missing, one series in 20 starts late, and the edge is ragged."""
    rng = np.random.default_rng(1)
    f, e = (lfilter([1], [1, -rho], rng.standard_normal((n, k)), axis=0) for rho, k in ((0.7, r), (0.3, p)))
    y = f @ rng.standard_normal((r, p)) / np.sqrt(2 * r) + e
    y[rng.random((n, p)) < 0.01] = y[: n // 4, 19::20] = y[-1, ::2] = np.nan
    return y


def results(fit, y, path):
    smoothed = fit.smooth()
    smoothed.state.interval(), smoothed.signal.interval(), fit.components(), fit.forecast(12).obs.interval()
    fit.summary(), fit.save(path), ssm.load(path).online().update(y[-1])


def timed(function, *arguments, **options):
    start = time.process_time()
    return function(*arguments, **options), time.process_time() - start


def step_seconds(fit):
    method = fitted_of(fit).method
    theta, step = method.region({}).vector(fit.params), method.stepper({})
    return min(timed(step, theta)[1] for _ in range(10))


def row(p, error_order, path):
    y, model = simulated(775, p), ssm.DynamicFactor(4, 1, error_order)
    fit, whole = timed(model.fit, y)
    rest = timed(results, fit, y, path)[1]
    tracemalloc.start()
    results(model.fit(y), y, path)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    times = f"{1e3 * step_seconds(fit):.1f} ms | {whole:.2f} s | {rest:.2f} s"
    errors = "AR(1)" if error_order else "white"
    return f"| {p:,} | {errors} | {times} | {peak / 1e6:.0f} MB | {path.stat().st_size / 1e3:.0f} kB |"


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        file = Path(folder) / "fit.ssm"
        row(40, 1, file)  # Compiles.
        print("| Series | Errors | EM step | Whole fit | Results | Peak memory | File |\n|---|---|---|---|---|---|---|")
        for order in 0, 1:
            for series in map(int, sys.argv[1:] or (250, 1000, 2000)):
                print(row(series, order, file), flush=True)
