"""Reading a 150 MB file, beside `pandas.read_csv`, which leaves the times as text. The target is twice its cost.

`python -m benchmarks.test_reading` prints the ratios of CPU time and of peak memory, each read in a new process.
"""

import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import ssm

# The rows of a 150 MB file, the number columns, the step of the times, and their spelling.
FILES = {
    "timestamps": (2_750_000, 5, "min", None),
    "dates and 100 columns": (78_000, 100, "D", None),
    "month-first times": (2_900_000, 5, "min", "%m/%d/%Y "),
    "Unix times": (3_100_000, 5, "min", "epoch"),
}
CHOICES = {"all columns": None, "one column": ["y0"]}
MEASURE = """
import resource, sys, time
import pandas as pd
{imports}
start = time.process_time()
{call}
print(time.process_time() - start, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
"""


def write(path, name, share=1):
    rows, width, step, spelling = FILES[name]
    times = pd.date_range("2015" if step == "min" else "1800", periods=int(rows * share), freq=step, unit="ms")
    walks = 100 + 0.01 * np.random.default_rng(0).normal(size=(len(times), width)).cumsum(axis=0)
    frame = pd.DataFrame(walks.round(2) if width < 10 else walks, columns=[f"y{j}" for j in range(width)])
    labels = times
    if spelling == "epoch":
        labels = times.asi8
    elif spelling:  # Formatting millions of times one by one would take a minute.
        clocks = times[:1440].strftime("%H:%M").tolist()
        labels = [day + clock for day in times[::1440].strftime(spelling) for clock in clocks][: len(times)]
    frame.set_axis(pd.Index(labels, name="time")).to_csv(path)
    return times


@pytest.fixture(scope="module", params=FILES)
def file(request, tmp_path_factory, size):
    path = tmp_path_factory.mktemp("reading") / "data.csv"
    yield request.param, path, write(path, request.param, size(1, 0.01))
    path.unlink()


@pytest.mark.parametrize("choice", CHOICES)
def test_reading(race, file, choice):
    (name, path, times), columns = file, CHOICES[choice]

    def same(ours, theirs):
        assert (ours.index == times).all()
        np.testing.assert_allclose(ours, theirs.drop(columns="time"), rtol=1e-15)

    race(
        f"Reading 150 MB with {name}, {choice}",
        lambda: ssm.read(path, columns),
        {"pandas.read_csv": lambda: pd.read_csv(path, usecols=columns and ["time", *columns])},
        target=0.5,
        check=same,
    )


def cost(imports, call):
    """The CPU seconds of `call`, and the peak memory of its whole process."""
    command = [sys.executable, "-c", MEASURE.format(imports=imports, call=call)]
    return [float(figure) for figure in subprocess.run(command, capture_output=True, check=True).stdout.split()]


def main():
    with tempfile.TemporaryDirectory() as folder:
        path = str(Path(folder) / "data.csv")
        for name in FILES:
            # A child starts with its parent's peak memory, so this process must stay small.
            cost("from benchmarks.test_reading import write", f"write({path!r}, {name!r})")
            for choice, columns in CHOICES.items():
                ours = "from ssm import read", f"read({path!r}, {columns})"
                theirs = "", f"pd.read_csv({path!r}, usecols={columns and ['time', *columns]})"
                own, other = np.min([[cost(*ours), cost(*theirs)] for _ in range(3)], axis=0)
                seconds, memory = own / other
                print(f"{name}, {choice}: {seconds:.2f}x the CPU time ({own[0]:.2f} s), {memory:.2f}x the memory")


if __name__ == "__main__":
    main()
