"""`--by`: one model for each series of a long table, on all cores, with the results in one long table."""

from argparse import Namespace
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import ssm
from ssm._cli import data, output, setup, work
from ssm._core.checks import plural
from ssm._core.errors import InputError, held_warnings, warn
from ssm._core.jobs import gather

_LISTED = 10  # Series with warnings or notes that get a line of their own.


class Outcome(NamedTuple):
    """Of one series. It has a table, or else the reason why not."""

    table: Any = None
    facts: dict[str, Any] | None = None
    failure: str = ""
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def or_many(command: Callable[[Namespace], None]) -> Callable[[Namespace], None]:
    """A command for one series, as one that also takes a long table."""

    def either(options: Namespace) -> None:
        from ssm._files.reading import SeveralSeries

        if not options.by:
            try:
                return command(options)
            except SeveralSeries as found:
                if _for_one_series(options):
                    raise
                options.by = found.by if isinstance(found.by, str) else ",".join(found.by)
                output.say(f"the file holds several series, and each is taken alone, as by --by {options.by}")
        return run(options)

    return either


def _for_one_series(options: Namespace) -> list[str]:
    return [f"--{flag}" for flag in ("load", "save", "plot", "particles", "filter") if getattr(options, flag)]


def run(options: Namespace) -> None:
    if flags := _for_one_series(options):
        raise InputError(f"{flags[0]} does not go with --by; expected it with one series, chosen by --column")
    if options.file is None:
        raise InputError("--by was given with no FILE; expected a long table")
    output.check_paths(options)
    model, series = setup.model(options), _series(options)
    futures = _futures(options, list(series))
    settings = Namespace(**{name: value for name, value in vars(options).items() if name != "run"})
    jobs = [(settings, model, table, futures.get(name)) for name, table in series.items()]
    outcomes = dict(zip(series, gather(_one, jobs, None, options.workers, options.command), strict=True))
    _report(outcomes)
    _emit(options, model, outcomes)


def _series(options: Namespace) -> dict[str, Any]:
    from ssm._files.reading import read_groups

    columns = [*options.column, *(options.exog or ())] if options.column else None
    return read_groups(options.file, options.by, columns, **data.reading(options))


def _futures(options: Namespace, names: list[str]) -> dict[str, Any]:
    """Each series' next regressors: its own rows of a long table, or one table for all."""
    from ssm._files.reading import read_groups

    if options.command != "forecast" or not work.regressors_wanted(options, options.exog or []):
        return {}
    try:
        return data.read_future(options, partial(read_groups, by=options.by, columns=options.exog))
    except InputError as error:
        if "no column" not in str(error):
            raise
    return dict.fromkeys(names, data.read_future(options, partial(ssm.read, columns=options.exog)))


def _one(options: Namespace, model: ssm.Model, table: Any, future: Any) -> Outcome:
    try:
        with held_warnings() as doubts:
            outcome = _work(options, model, table, future)
    except Exception as error:  # Whatever goes wrong with one series must not lose the rest.
        return Outcome(failure=str(error) if isinstance(error, InputError) else f"{type(error).__name__}: {error}")
    return outcome._replace(doubts=tuple(doubts))


def _work(options: Namespace, model: ssm.Model, table: Any, future: Any) -> Outcome:
    for read in table, future:
        if isinstance(read, InputError):
            raise read
    regressors = [_column(table, name) for name in options.exog or ()]
    y = table.drop(columns=regressors) if options.column else data.only_other(options, table, regressors)
    series = data.prepared(options, y, table[regressors] if regressors else None)
    result = work.fit(options, model, series)
    facts = work.facts(result, series.story)
    if options.command == "fit":
        return Outcome(work.estimates(result), facts, notes=(series.note,))
    if regressors and future is None:
        raise InputError(f"{options.future} has no rows for it; expected its regressors' next values")
    ahead, numbered = work.forecast(options, result, future)
    return Outcome(output.table({"": ahead.obs}, options.level), facts, notes=(series.note, numbered))


def _column(table: Any, name: str) -> str:
    """As the reader matches a name: exactly, or else whatever its case."""
    found = [name] if name in table.columns else [each for each in table.columns if each.casefold() == name.casefold()]
    if not found:
        raise InputError(f"no column {name!r}; give --exog one of {', '.join(map(repr, table.columns))}")
    return str(found[0])


def _report(outcomes: dict[str, Outcome]) -> None:
    failures = {name: outcome.failure for name, outcome in outcomes.items() if outcome.failure}
    if len(failures) == len(outcomes):
        name, failure = next(iter(failures.items()))
        raise InputError(f"every series failed; the first is {name}: {failure}")
    notes = [f"{name}: {note}" for name, outcome in outcomes.items() for note in outcome.notes if note]
    doubts = [f"{name}: {doubt}" for name, outcome in outcomes.items() for doubt in outcome.doubts]
    for lines, tell, noun in (notes, output.say, "more note"), (doubts, warn, "more warning"):
        for line in lines[:_LISTED]:
            tell(line)
        if len(lines) > _LISTED:
            tell(f"and {plural(len(lines) - _LISTED, noun)}; --format json has them all")
    for name, failure in failures.items():
        warn(f"{name} failed, and is left out: {failure}")


def _emit(options: Namespace, model: ssm.Model, outcomes: dict[str, Outcome]) -> None:
    import pandas as pd

    done = {name: outcome for name, outcome in outcomes.items() if not outcome.failure}
    kinds = {outcome.table.index.name for outcome in done.values()}
    frame = pd.concat({name: outcome.table for name, outcome in done.items()})
    frame = frame.rename_axis([options.by, kinds.pop() if len(kinds) == 1 else "time"])
    remarks = {name: {"warnings": each.doubts, "notes": list(filter(None, each.notes))} for name, each in done.items()}
    record: dict[str, Any] = {
        "by": options.by,
        "series": {name: (outcome.facts or {}) | remarks[name] for name, outcome in done.items()},
        "failures": {name: outcome.failure for name, outcome in outcomes.items() if outcome.failure},
    }
    title = f"{model!r}\n{len(done):,} of {len(outcomes):,} series by {options.by}\n\n"
    if options.command == "forecast":
        record["level"] = options.level
        title += f"Forecasts, with {100 * options.level:g}% intervals\n"
    kind = output.kind(options)
    if kind == "json":
        record["table"] = frame.reset_index().to_dict("records")
    text = "" if kind in ("csv", "json") else title + frame.to_string(float_format="{:.6g}".format, sparsify=False)
    output.emit(options, text, frame, record)
