"""The commands and their flags."""

import argparse
import datetime
from collections.abc import Callable
from typing import Any, NoReturn

from ssm import Model, __version__
from ssm._cli import commands, precompile, setup
from ssm._core.boxcox import POINTS
from ssm._core.commands import COUNT
from ssm._core.registry import registered
from ssm._core.terms import EFFECTS, Fourier
from ssm._inference.likelihood.simulated import AtLeast

_EXAMPLES = {
    "fit": """\
  ssm fit nile.csv --model level
  ssm fit airline.csv --model arima --order 0,1,1 --seasonal-order 0,1,1,12 --transform log --save airline.ssm
  ssm fit sp500.csv --model sv-t --column close --transform returns --particles 100000 --plot volatility.png
  ssm fit seatbelts.csv --model level --column VanKilled --family poisson --seasonal 12 --exog law""",
    "forecast": """\
  ssm forecast airline.csv --model trend --seasonal 12 --transform log --steps 24 --plot fan.png
  ssm forecast --load airline.ssm --steps 12 --format csv
  ssm forecast sp500.csv --model level --column close --steps 5 --calendar weekdays""",
    "smooth": """\
  ssm smooth nile.csv --model level --fix var_irregular=15099 --fix var_level=1469.1
  ssm smooth us_gdp.csv --model clark --transform log --format csv --output cycle.csv""",
    "filter": """\
  ssm filter nile.csv --model level --format json
  ssm filter sp500.csv --model sv --column close --transform returns --particles 100000""",
}
_PURPOSES = {
    "fit": "estimate a model's parameters",
    "forecast": "fit a model, or load a saved fit, and forecast",
    "smooth": "fit a model, and estimate its signal and components from all the data",
    "filter": "fit a model, and estimate its components from the data up to each time",
}


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, formatter_class=argparse.RawDescriptionHelpFormatter, **options)

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"ssm: error: {message}; see '{self.prog} --help'\n")


def _parsed(read: Callable[[str], Any], expected: str) -> Callable[[str], Any]:
    def parse(text: str) -> Any:
        try:
            return read(text)
        except ValueError:
            raise argparse.ArgumentTypeError(f"found {text!r}, expected {expected}") from None

    return parse


def _share(text: str) -> float:
    if not 0 < float(text) < 1:
        raise ValueError
    return float(text)


def _power(text: str) -> str | float:
    return {"log": "log", "auto": "box-cox"}.get(text) or float(text)


def _range(text: str) -> tuple[str, tuple[float | None, ...]]:
    name, _, ends = text.rpartition("=")
    lower, upper = ends.split(",")
    return name, tuple(float(end) if end else None for end in (lower, upper))


def _waves(text: str) -> Fourier:
    period, harmonics = text.split(",")
    return Fourier(float(period), int(harmonics))


_FILTERS = "bootstrap", "guided", "twisted", "sqmc"
_COUNT = _parsed(*COUNT)
_RANGE = _parsed(_range, "NAME=LOW,HIGH")
_WAVES = _parsed(_waves, "PERIOD,N with N at most half the period")
_DAY = _parsed(datetime.date.fromisoformat, "a date such as 2024-12-25")
_VALUE = _parsed(lambda text: (text.rpartition("=")[0], float(text.rpartition("=")[2])), "NAME=NUMBER")


def parser() -> argparse.ArgumentParser:
    top = _Parser(prog="ssm", description="State space time series analysis.", epilog="examples:\n" + _EXAMPLES["fit"])
    top.add_argument("--version", action="version", version=f"ssm {__version__}")
    choices = top.add_subparsers(required=True, metavar="COMMAND", dest="command")
    models = "\n".join(f"  {name:<9} {command.meaning}" for name, command in setup.commands().items())
    for name, purpose in _PURPOSES.items():
        epilog = f"models:\n{models}\n\nexamples:\n{_EXAMPLES[name]}"
        command = choices.add_parser(
            name,
            help=purpose,
            description=f"{purpose.capitalize()}.",
            epilog=epilog,
            usage="%(prog)s FILE --model MODEL [options]",
        )
        command.set_defaults(run=getattr(commands, name), load=None, particles=None, filter=None)
        command.add_argument(
            "file",
            nargs="?" if name == "forecast" else None,
            metavar="FILE",
            help="a text file or an .xlsx workbook, one row a time",
        )
        if name == "forecast":
            command.add_argument("--steps", type=_COUNT, default=12, metavar="N", help="how far ahead (default 12)")
            command.add_argument("--future", metavar="FILE", help="the regressors at the times to forecast")
            command.add_argument("--future-header", metavar="LINE", help="as --header, for that file")
            command.add_argument("--future-sheet", metavar="NAME", help="as --sheet, for that file")
            command.add_argument("--load", metavar="FIT", help="a saved fit, in place of FILE and --model")
        elif name != "smooth":
            use = "check the likelihood with" if name == "fit" else "use"
            command.add_argument("--particles", type=_COUNT, metavar="N", help=f"{use} a filter of N particles")
            command.add_argument(
                "--filter", choices=_FILTERS, help="the kind of particle filter (default bootstrap), with --particles"
            )
        if name in ("fit", "forecast"):
            command.add_argument("--by", metavar="NAME", help="the column that names the series of a long table")
            command.add_argument("--workers", type=_COUNT, metavar="N", help="processes for --by (default one a core)")
        _add_data(command.add_argument_group("data").add_argument)
        _add_model(command.add_argument_group("model").add_argument)
        _add_output(command.add_argument_group("output").add_argument)
    purpose = "compile every kernel now, so that no later run has to"
    epilog = "It prints the cache's folder, which NUMBA_CACHE_DIR chooses."
    command = choices.add_parser("compile", help=purpose, description=f"{purpose.capitalize()}.", epilog=epilog)
    command.set_defaults(run=precompile.fill_cache)
    command.add_argument("--workers", type=_COUNT, metavar="N", help="processes (default one a core)")
    return top


def _add_data(add: Callable[..., Any]) -> None:
    add("--column", action="append", metavar="NAME", help="the series, if the file has several; repeat for more")
    add("--exog", action="append", metavar="NAME", help="a column to use as a regressor; repeat for more")
    add(
        "--fourier",
        type=_WAVES,
        action="append",
        metavar="PERIOD,N",
        help="N pairs of waves as regressors; repeat for more",
    )
    add("--effect", choices=EFFECTS, action="append", metavar="NAME", help="calendar regressors: %(choices)s")
    add("--effect-day", action="append", metavar="DATE", help="a day of the regressor 'holiday'; MM-DD for every year")
    add(
        "--transform",
        choices=["none", "log", "diff", "returns"],
        default="none",
        help="returns are 100 x log differences",
    )
    add("--scale", type=float, default=1.0, metavar="X", help="then multiply by X")
    add(
        "--demean",
        action=argparse.BooleanOptionalAction,
        help="then take off the mean (sv and sv-t do, without --mean)",
    )
    add("--index", metavar="NAME", help="the time column, or 'none'")
    add("--delimiter", metavar="TEXT", help="comma, semicolon, tab, space, pipe or none")
    add("--decimal", metavar="MARK", help="the decimal mark, '.' or ','")
    add("--date-order", choices=["dmy", "mdy"], help="for dates such as 01/02/2024")
    add("--header", metavar="LINE", help="the line of the column names, counting from 1, or none")
    add("--sheet", metavar="NAME", help="a workbook's sheet, by name or by position from 1")
    add(
        "--missing",
        action="append",
        metavar="CODE",
        help="a value that stands for none, such as -99.99; repeat for more",
    )
    add("--fill", action=argparse.BooleanOptionalAction, default=True, help="give absent periods missing values")
    add("--calendar", metavar="NAME", help="date the forecasts by: auto, weekdays or a pandas frequency")
    add("--holiday", type=_DAY, action="append", metavar="DATE", help="a weekday with no trading; repeat for more")
    add("--encoding", metavar="NAME", help="such as cp1251")


def _add_model(add: Callable[..., Any]) -> None:
    add("--model", choices=setup.commands(), metavar="MODEL", help="see the list below")
    for flag, option in setup.model_options().items():
        if not option.metavar:
            add(flag, action="store_true", default=None, help=option.help)
            continue
        read = None if option.reader is None else _parsed(*option.reader)
        choices, action = None if option.choices is None else option.choices(), "append" if option.repeats else "store"
        add(flag, action=action, type=read, choices=choices, metavar=option.metavar, help=option.help)
    add(
        "--box-cox",
        type=_parsed(_power, "log, auto or a number"),
        metavar="LAMBDA",
        help="log, a number or auto: model the transformed data, but forecast in its own units",
    )
    add("--point", choices=POINTS, help="what the forecasts are after --box-cox (default mean)")
    add("--fix", type=_VALUE, action="append", metavar="NAME=X", help="hold a parameter at X; repeat for more")
    add(
        "--bound",
        type=_RANGE,
        action="append",
        metavar="NAME=LOW,HIGH",
        help="keep a parameter between these; either may be empty",
    )
    add("--start", type=_VALUE, action="append", metavar="NAME=X", help="start the search at X; repeat for more")
    methods = {method.name: method for kind in registered(Model) for method in kind.fit_methods}
    add(
        "--method",
        choices=methods,
        help="em for normal data; for other data, by default nais; grid is exact for one state",
    )
    add(
        "--draws",
        type=_COUNT,
        default=AtLeast(1000),
        metavar="N",
        help="of the simulated likelihood (default 1000, or more if those are too few)",
    )
    add("--seed", type=int, default=1, metavar="N", help="fixes every simulated result (default 1)")


def _add_output(add: Callable[..., Any]) -> None:
    add("--format", choices=["text", "csv", "json"], help="by default text, or what --output ends in")
    add("--output", metavar="FILE", help="in place of standard output")
    add(
        "--level",
        type=_parsed(_share, "a share such as 0.95"),
        default=0.95,
        metavar="P",
        help="of intervals (default 0.95)",
    )
    add("--plot", metavar="FILE", help="write a figure: .png, .svg or .pdf")
    add("--save", metavar="FIT", help="save the fit")
