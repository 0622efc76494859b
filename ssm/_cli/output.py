"""Writing tables, as text, CSV or JSON, and figures."""

import json
import math
import os
import sys
from argparse import Namespace
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ssm._core.errors import InputError
from ssm._core.estimate import Estimate
from ssm._files.saving.container import atomic

_FIGURES = (".png", ".svg", ".pdf", ".jpg", ".jpeg")


def check_paths(options: Namespace) -> None:
    """Before the work, so that none is lost to a slip of the keyboard."""
    taken = [os.path.realpath(path) for path in (options.file, options.load, getattr(options, "future", None)) if path]
    for flag in "output", "plot", "save":
        if (path := getattr(options, flag)) is None:
            continue
        if os.path.realpath(path) in taken:
            raise InputError(f"--{flag} is {path}, which is already in use; expected another file")
        if not Path(path).absolute().parent.is_dir() or Path(path).is_dir():
            raise InputError(f"--{flag} is {path}; expected a file in a folder that exists")
        taken.append(os.path.realpath(path))
    if options.plot and Path(options.plot).suffix.lower() not in _FIGURES:
        raise InputError(f"--plot is {options.plot}; expected a name that ends in {', '.join(_FIGURES)}")


def table(paths: Mapping[str, Estimate], level: float) -> Any:
    """Four columns for each quantity: its mean, standard deviation and interval."""
    import pandas as pd

    frames = []
    for title, path in paths.items():
        frame: Any = path.to_frame(level)
        names = (
            (title if len(frame.columns) == 4 and title else f"{title} {name}".strip(), part)
            for name, part in frame.columns
        )
        frames.append(frame.set_axis([name if part == "mean" else f"{name}_{part}" for name, part in names], axis=1))
    out = pd.concat(frames, axis=1)
    return out.set_axis(
        pd.Index(out.index if out.index.dtype.kind in "iuf" else out.index.astype(str), name=out.index.name or "time")
    )


def _as_text(cell: Any) -> Any:
    """A spreadsheet would run a cell that begins like a formula."""
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(tuple("=+-@\t\r\n")) else cell


def _for_json(value: Any) -> Any:
    if isinstance(value, dict):
        return {str(key): _for_json(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_for_json(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def say(note: str) -> None:
    if note:
        print(f"ssm: {note}", file=sys.stderr)


def kind(options: Namespace) -> str:
    return str(options.format or Path(options.output or "").suffix.lower()[1:])


def emit(options: Namespace, text: str, frame: Any, record: dict[str, Any]) -> None:
    """The same result as `text`, as a DataFrame for CSV, and as a `record` for JSON."""
    if kind(options) == "csv":
        text = (
            frame.rename(index=_as_text, columns=_as_text)
            .rename_axis([_as_text(name) for name in frame.index.names])
            .to_csv(lineterminator="\n")
        )
    else:
        text = (json.dumps(_for_json(record), indent=1) if kind(options) == "json" else text) + "\n"
    if options.output is None:
        sys.stdout.write(
            text.encode(sys.stdout.encoding or "utf-8", "backslashreplace").decode(sys.stdout.encoding or "utf-8")
        )
    elif Path(options.output).exists() and not Path(options.output).is_file():  # A pipe or a device.
        Path(options.output).write_text(text, encoding="utf-8")
    else:
        with atomic(options.output) as file:
            file.write(text.encode())


def figure(options: Namespace, draw: Callable[[], Any]) -> None:
    if options.plot:
        import matplotlib

        matplotlib.use("Agg")
        import matplotlib.pyplot as plt

        with atomic(options.plot) as file:
            drawn = draw()
            drawn.savefig(file, format=Path(options.plot).suffix[1:].lower(), dpi=130)
            plt.close(drawn)
        say(f"wrote {options.plot}")
