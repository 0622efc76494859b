"""The `race` fixture: our time beside a peer's in the same run, once both are seen to give the same answer."""

import json
import os
import shutil
import statistics
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import ssm

ROOT = Path(__file__).parents[1]
ROWS = []


def pytest_addoption(parser):
    parser.addoption("--small", action="store_true", help="run each benchmark once, at a small size, untimed")
    parser.addoption("--ratios", type=Path, help="write the ratios to this JSON file")


@pytest.fixture(scope="session")
def size(request):
    """size(full, small) picks by --small."""
    return lambda full, small: small if request.config.getoption("small") else full


@pytest.fixture(scope="session")
def returns():
    y = 100 * np.diff(np.log(ssm.datasets.load("sp500")["close"].to_numpy()))
    return y - y.mean()


@pytest.fixture
def outside(tmp_path):
    """outside(peer, **arrays) is a function that runs a peer in its own environment; see peers/worker.py."""
    workers = []

    def in_python(peer, path, arrays):
        python = Path(os.environ.get(f"SSM_PYTHON_{peer.upper()}", ROOT / f".venv/peers/{peer}/bin/python"))
        if not python.exists():
            pytest.skip(f"{peer} is not installed: run `make bench`")
        np.savez(path.with_suffix(".npz"), **arrays)
        return [python, ROOT / "benchmarks/peers/worker.py", peer, path.with_suffix(".npz")]

    def in_r(peer, path, arrays):
        if not shutil.which("Rscript"):
            pytest.skip("there is no Rscript: install R, which is r-base-core on Debian")
        if (
            peer == "auto.arima"
            and subprocess.run(["Rscript", "-e", "library(forecast)"], capture_output=True).returncode
        ):
            pytest.skip("R has no package forecast, which is r-cran-forecast on Debian")
        rows = [",".join([name, *map(str, np.ravel(values))]) for name, values in arrays.items()]
        path.write_text("\n".join(rows) + "\n")
        return ["Rscript", ROOT / "benchmarks/peers/worker.R", peer, path]

    def start(peer, **arrays):
        path = tmp_path / str(len(workers))
        command = (in_r if peer in ("R", "StructTS", "auto.arima") else in_python)(peer, path, arrays)
        worker = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True)
        workers.append(worker)

        def run():
            print(file=worker.stdin, flush=True)
            run.seconds, result = json.loads(worker.stdout.readline())
            return result

        return run

    yield start
    for worker in workers:
        worker.communicate()


def seconds(function):
    start = time.perf_counter()
    function()
    return time.perf_counter() - start


@pytest.fixture
def race(benchmark, request):
    """race(work, ours, {peer name: function}, target=, check=, per=).

    `check(our result, a peer's result)` asserts that they agree. `per` is (our units of work, theirs), if
    those differ; both times are then for one unit. The sides take turns, so that a noisy spell hits both, and the
    medians are compared. The ratio is to the fastest peer. A peer with a `seconds` attribute times itself.
    """

    def run(work, ours, peers, *, target=None, check=None, per=(1, 1), note="", rounds=None):
        mine = ours()  # Also compiles.
        for peer in peers.values():
            theirs = peer()
            if check:
                check(mine, theirs)
        if request.config.getoption("small"):
            return benchmark.pedantic(lambda: None)
        times = {name: [] for name in peers}

        def peers_turn():
            for name, peer in peers.items():
                elapsed = seconds(peer)
                times[name].append(getattr(peer, "seconds", elapsed))
            if short:
                ours()  # Warms the caches, as a peer's long run does for itself.

        once = seconds(ours)
        short = once < 0.05
        rounds = rounds or int(np.clip(3 / (once + sum(map(seconds, peers.values()))), 7, 41))
        benchmark.pedantic(ours, setup=peers_turn, rounds=rounds)
        name = min(times, key=lambda name: statistics.median(times[name]))
        own, other = benchmark.stats["median"] / per[0], statistics.median(times[name]) / per[1]
        row = {"work": work, "ours": own, "peer": name, "theirs": other, "target": target, "note": note}
        benchmark.extra_info.update(row, ratio=float(other / own))
        return ROWS.append(dict(benchmark.extra_info))

    return run


def pytest_terminal_summary(terminalreporter, config):
    for row in ROWS:
        goal = (
            "" if row["target"] is None else f" (target {row['target']:g}{', MISSED' * (row['ratio'] < row['target'])})"
        )
        times = f"{row['ours'] * 1e3:.4g} ms against {row['theirs'] * 1e3:.4g} ms"
        terminalreporter.write_line(f"{row['work']}: {row['ratio']:.3g}x {row['peer']}{goal}; {times}")
    if ROWS and (path := config.getoption("ratios")):
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(json.dumps(ROWS, indent=1))
