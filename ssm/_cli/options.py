"""The commands and their flags."""

import argparse

from ssm import __version__
from ssm._cli import commands


def parser() -> argparse.ArgumentParser:
    top = argparse.ArgumentParser(prog="ssm", description="State space time series analysis.", allow_abbrev=False)
    top.add_argument("--version", action="version", version=f"ssm {__version__}")
    fit = top.add_subparsers(required=True, metavar="COMMAND").add_parser(
        "fit", help="estimate a model", allow_abbrev=False
    )
    fit.set_defaults(run=commands.fit)
    fit.add_argument("file")
    fit.add_argument("--model", required=True, choices=["sv", "sv-t"])
    for flag in "column", "index", "encoding", "delimiter", "decimal", "date-order", "method", "plot":
        fit.add_argument(f"--{flag}")
    fit.add_argument("--transform", default="none", choices=["none", "log", "returns"])
    fit.add_argument("--draws", type=int)
    fit.add_argument("--seed", type=int, default=0)
    fit.add_argument("--particles", type=int)
    return top
