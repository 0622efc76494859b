"""Rewrites the tables and the figure of docs/performance.md: `python -m benchmarks.report RATIOS.json`.

With `--small` it runs everything once and writes nothing.
"""

import json
import os
import platform
import re
import statistics
import sys
from importlib.metadata import version
from pathlib import Path

import llvmlite.binding

from benchmarks import efficiency, scaling, stages

DOCS = Path(__file__).parents[1] / "docs"


def table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def duration(seconds):
    return f"{seconds:.3g} s" if seconds >= 0.9995 else f"{seconds * 1e3:.3g} ms"


def ratios(rows):
    def cells(row):
        verdict = f"{row['target']:g}x" + (", **missed**" if row["ratio"] < row["target"] else "")
        return [
            row["work"],
            duration(row["ours"]),
            row["peer"],
            duration(row["theirs"]),
            f"{row['ratio']:.3g}x",
            verdict,
        ]

    return table(["Work", "ssm", "Peer", "Its time", "Ratio", "Target"], map(cells, rows))


def arima(rows):
    """The grid of test_arima.py, whose rows are named "order, kind"."""
    cells = {}
    for row in rows:
        cells.setdefault(row["work"].rpartition(", ")[0], []).append(f"{row['ratio']:.1f}x {row['peer']}")
    grid = table(["Order", "Whole", "With gaps", "With regressors"], [[order, *each] for order, each in cells.items()])
    mean, worst = statistics.geometric_mean(row["ratio"] for row in rows), min(rows, key=lambda row: row["ratio"])
    return f"{grid}\n\nThe geometric mean is {mean:.1f}x. The worst case is {worst['work']}, at {worst['ratio']:.1f}x."


def machine():
    packages = ", ".join(f"{name} {version(name)}" for name in ("numba", "numpy", "scipy", "statsmodels", "simdkalman"))
    processor = (
        f"{os.cpu_count()} cores of an {platform.machine()} processor (`{llvmlite.binding.get_host_cpu_name()}`)"
    )
    return (
        f"Measured on {processor}, under {platform.system()} and Python {platform.python_version()}, with {packages}."
    )


def main(argument):
    small, columns = argument == "--small", ["sd", "ms", "variance x ms"]
    parts = {
        "efficiency": table(
            ["Method", *(f"{name}: {column}" for name in ("S&P 500", "10 times as long") for column in columns)],
            efficiency.rows(small),
        ),
        "stages": table(["Stage", "ns per particle", "Bound", "Set by, per 8 particles"], stages.rows(small)),
        "machine": machine(),
    }
    drawing = scaling.figure(small)
    if small:
        return
    text = (DOCS / "performance.md").read_text()
    rows = json.loads(Path(argument).read_text())
    parts["ratios"] = ratios([row for row in rows if row["note"] != "arima"])
    if grid := [row for row in rows if row["note"] == "arima"]:  # It is skipped where there is no R.
        parts["arima"] = arima(grid)
    for name, part in parts.items():
        text = re.sub(
            rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", lambda found, part=part: f"{found[1]}{part}\n{found[2]}", text
        )
    (DOCS / "performance.md").write_text(text)
    drawing.savefig(DOCS / "scaling.png", dpi=80)


if __name__ == "__main__":
    main(sys.argv[1])
