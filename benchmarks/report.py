"""Rewrites the tables and the figure of docs/performance.md: `python -m benchmarks.report RATIOS.json`.

With `--small` it runs everything once and writes nothing.
"""

import json
import os
import platform
import re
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


def ratios(path):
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

    return table(["Work", "ssm", "Peer", "Its time", "Ratio", "Target"], map(cells, json.loads(Path(path).read_text())))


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
    for name, part in (parts | {"ratios": ratios(argument)}).items():
        text = re.sub(
            rf"(?s)(<!-- {name} -->\n).*?(<!-- end -->)", lambda found, part=part: f"{found[1]}{part}\n{found[2]}", text
        )
    (DOCS / "performance.md").write_text(text)
    drawing.savefig(DOCS / "scaling.png", dpi=80)


if __name__ == "__main__":
    main(sys.argv[1])
