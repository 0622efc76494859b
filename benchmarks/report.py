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
GRIDS = ("arima", "structural", "structts")


def table(header, rows):
    return "\n".join("| " + " | ".join(row) + " |" for row in [header, ["---"] * len(header), *rows])


def duration(seconds):
    for unit, size in ("s", 1), ("ms", 1e-3), ("µs", 1e-6):
        if seconds >= 0.9995 * size:
            return f"{seconds / size:.3g} {unit}"
    return f"{seconds * 1e9:.3g} ns"


def times(ratio):
    return f"{ratio:,.0f}x" if ratio >= 9.95 else f"{ratio:.2g}x"


def ratios(rows):
    def cells(row):
        return [row["work"], duration(row["ours"]), row["peer"], duration(row["theirs"]), times(row["ratio"])]

    return table(["Work", "ssm", "Peer", "Its time", "Ratio"], map(cells, rows))


def grid(rows):
    """Of rows that are named "model, kind"."""
    cells = {}
    for row in rows:
        cell = f"{duration(row['ours'])}, {times(row['ratio'])} {row['peer']}"
        cells.setdefault(row["work"].rpartition(", ")[0], []).append(cell)
    kinds = dict.fromkeys(row["work"].rpartition(", ")[2].capitalize() for row in rows)
    body = table(["Model", *kinds], [[model, *each] for model, each in cells.items()])
    mean, worst = statistics.geometric_mean(row["ratio"] for row in rows), min(rows, key=lambda row: row["ratio"])
    summary = f"The geometric mean is {times(mean)}. The worst case is {worst['work']}, at {times(worst['ratio'])}."
    return f"{body}\n\n{summary}"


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
    parts["ratios"] = ratios([row for row in rows if row["note"] not in GRIDS])
    for name in GRIDS:
        if cells := [row for row in rows if row["note"] == name]:  # Some are skipped where there is no R.
            parts[name] = grid(cells)
    for name, part in parts.items():
        text = re.sub(
            rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", lambda found, part=part: f"{found[1]}{part}\n{found[2]}", text
        )
    (DOCS / "performance.md").write_text(text)
    drawing.savefig(DOCS / "scaling.png", dpi=80)


if __name__ == "__main__":
    main(sys.argv[1])
