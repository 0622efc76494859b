"""How time and peak memory grow with each dimension of a problem."""

import timeit
import tracemalloc

import matplotlib.pyplot as plt
import numpy as np

import ssm
from benchmarks.baseline import plain_filter
from benchmarks.peers import kalman as statsmodels
from benchmarks.systems import SEASONAL, SV, VOLATILITY, dense

RETURNS = VOLATILITY.simulate(100, seed=1).y[:, 0]


def _smoothing(n):
    y = SEASONAL.simulate(n, seed=1).y
    return lambda: SEASONAL.smooth(y).state.std, statsmodels.smoother(SEASONAL, y)


def _likelihood(p, m):
    system, y = dense(p, m, 500, gaps=0.1)
    return lambda: system.loglik(y), statsmodels.loglik(system, y)


def _particles(size, threads):
    return (
        lambda: ssm.particle_filter(VOLATILITY, RETURNS, size, ess_threshold=1, seed=1, threads=threads),
        lambda: plain_filter(RETURNS, size, *SV.values(), np.random.default_rng(1)),
    )


# The dimension, the work, the peer, the sizes, and both sides at a size.
SWEEPS = [
    ("times n", "trend + seasonal smoother", "statsmodels", [100, 1000, 10_000, 50_000], _smoothing),
    ("states m", "likelihood, 5 series, gaps", "statsmodels", [2, 8, 32, 128], lambda m: _likelihood(5, m)),
    ("series p", "likelihood, 4 states, gaps", "statsmodels", [2, 8, 32, 128], lambda p: _likelihood(p, 4)),
    (
        "particles N",
        "bootstrap filter, 1 thread",
        "baseline.py",
        [10**k for k in range(2, 7)],
        lambda N: _particles(N, 1),
    ),
    ("threads", "200,000 particles", "baseline.py", [1, 2, 4, 8, 16], lambda threads: _particles(200_000, threads)),
]


def peak_megabytes(job):
    job()
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def measure(pairs, rounds):
    """Seconds and peak memory, by size and side. The jobs take turns, so that a noisy spell hits them all."""
    jobs = [job for pair in pairs for job in pair]
    peaks = [peak_megabytes(job) for job in jobs]
    times = [[timeit.repeat(job, number=1, repeat=2)[1] for job in jobs] for _ in range(rounds)]
    return np.column_stack([np.median(times, axis=0), peaks]).reshape(-1, 2, 2)


def figure(small):
    drawing, axes = plt.subplots(2, len(SWEEPS), figsize=(13, 5), sharex="col", layout="constrained")
    for (dimension, work, peer, sizes, sides), (top, bottom) in zip(SWEEPS, axes.T, strict=True):
        sizes = sizes[:1] if small else sizes
        results = measure([sides(size) for size in sizes], 1 if small else 7)
        for side, (name, colour) in enumerate([("ssm", "#1f5fa8"), (peer, "#c4421a")]):
            top.loglog(sizes, results[:, side, 0], "o-", color=colour, label=name)
            bottom.loglog(sizes, results[:, side, 1], "o-", color=colour)
        top.set_title(work, fontsize="medium")
        top.legend(frameon=False)
        bottom.set_xlabel(dimension)
        for each in top, bottom:
            low, high = each.get_ylim()
            each.set_ylim(min(low, high / 20), high * 1.5)
    axes[0, 0].set_ylabel("seconds")
    axes[1, 0].set_ylabel("peak memory, MB")
    return drawing
