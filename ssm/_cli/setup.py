"""From flags to a model and its data."""

import re
import warnings
from argparse import Namespace
from pathlib import Path
from typing import Any

import numpy as np

import ssm
from ssm._core.errors import InputError

MODELS = {
    "level": "a random walk plus noise",
    "trend": "a level and a slope, both random walks, plus noise",
    "smooth": "a trend whose slope alone takes shocks, plus noise",
    "constant": "a fixed level plus noise; with --exog, a regression",
    "arima": "seasonal ARIMA, with --order",
    "sv": "stochastic volatility, with normal errors",
    "sv-t": "stochastic volatility, with Student-t errors",
    "clark": "a random walk with drift plus an AR(2) cycle",
    "mnz": "the same, with correlated shocks",
    "capm": "a time-varying alpha and beta, with the market as --exog",
    "spline": "a cubic smoothing spline",
    "vasicek": "Vasicek's yield curve, with --maturities",
    "cir": "Cox, Ingersoll and Ross's yield curve, with --maturities",
}
FAMILIES: dict[str, Any] = {
    "bernoulli": ssm.Bernoulli,
    "binomial": ssm.Binomial,
    "poisson": ssm.Poisson,
    "negative-binomial": ssm.NegativeBinomial,
    "gamma": ssm.Gamma,
    "student-t": ssm.StudentT,
}
_BASES = {
    "level": ssm.Level(),
    "trend": ssm.Trend(),
    "smooth": ssm.Trend(smooth=True),
    "constant": ssm.Level(stochastic=False),
}
_CURVES = {"vasicek": ssm.Vasicek, "cir": ssm.CoxIngersollRoss}
_USERS = (
    (("seasonal", "harmonics", "cycle", "ar", "family", "trials"), tuple(_BASES)),
    (("order", "seasonal_order", "mean"), ("arima",)),
    (("maturities", "dt"), tuple(_CURVES)),
)


def model(options: Namespace) -> ssm.Model:
    name = options.model
    if name is None:
        raise InputError(f"--model is missing; expected one of {', '.join(MODELS)}")
    for flags, users in _USERS:
        for flag in flags:
            if getattr(options, flag) is not None and name not in users:
                raise InputError(
                    f"--{flag.replace('_', '-')} does not go with --model {name}; expected {' or '.join(users)}"
                )
    needs = [("--order", name == "arima", options.order), ("--maturities", name in _CURVES, options.maturities)]
    needs += [
        ("--trials", options.family == "binomial", options.trials),
        ("--seasonal", options.harmonics, options.seasonal),
    ]
    for flag, needed, value in [*needs, ("--family binomial", options.trials, options.family == "binomial")]:
        if needed and not value:
            raise InputError(f"{flag} is missing; expected it with these options")
    if name in _BASES:
        parts = [
            _BASES[name],
            *(ssm.Seasonal(period, harmonics=options.harmonics) for period in options.seasonal or ()),
        ]
        parts += (
            [ssm.Cycle()] * bool(options.cycle)
            + [ssm.AR(options.ar or 1)] * bool(options.ar)
            + [ssm.Regression()] * bool(options.exog)
        )
        return ssm.Structural(
            *parts, family=options.family and FAMILIES[options.family](*filter(None, [options.trials]))
        )
    if name in _CURVES:
        return _CURVES[name](options.maturities, 1 / 12 if options.dt is None else options.dt)
    if name == "arima":
        return ssm.ARIMA(options.order, options.seasonal_order, mean=bool(options.mean))
    if name in ("sv", "sv-t"):
        return ssm.StochasticVolatility("t" if name == "sv-t" else "normal")
    return {"clark": ssm.Clark(), "mnz": ssm.Clark(correlated=True), "capm": ssm.CAPM(), "spline": ssm.Spline()}[name]


def read(options: Namespace, path: str, columns: list[str] | None, single: bool = False) -> Any:
    settings = {
        name: getattr(options, name)
        for name in ("index", "encoding", "delimiter", "decimal", "date_order", "header", "sheet")
    }
    return ssm.read_series(path, None, **settings).to_frame() if single else ssm.read(path, columns, **settings)


def future(options: Namespace, columns: list[str]) -> Any:
    """The regressors of `--future`. Where the table lies differs from file to file, so it has flags of its own."""

    def renamed(message: object) -> str:
        return re.sub(r"--(header|sheet)\b", r"--future-\1", str(message))

    own = Namespace(**vars(options) | {"header": options.future_header, "sheet": options.future_sheet})
    try:
        with warnings.catch_warnings(record=True) as notes:
            table = read(own, options.future, columns)
    except InputError as error:
        raise InputError(renamed(error)) from None
    for note in notes:
        warnings.warn(renamed(note.message), note.category, stacklevel=2)
    return table


def data(options: Namespace) -> tuple[Any, Any, str]:
    """The series, the regressors, and a line that says what was done to them."""
    y = read(
        options,
        options.file,
        options.column,
        single=not options.column and not options.exog and options.model not in _CURVES,
    )
    exog = options.exog and read(options, options.file, options.exog)
    if not options.column and options.exog:
        y = y.drop(columns=exog.columns)
        if y.shape[1] != 1:
            raise InputError(
                f"{options.file} has {y.shape[1]} numeric columns besides the regressors; expected --column"
            )
    steps = [f"{', '.join(y.columns)} from {Path(options.file).name}"]
    if options.transform in ("log", "returns"):
        for name, values in y.items():
            if (bad := values <= 0).any():
                label = str(bad.idxmax()).removesuffix(" 00:00:00")
                raise InputError(
                    f"{name} is {values[bad].iloc[0]:g} at {label}; expected positive values, to take logarithms"
                )
        y = np.log(y)
    if options.transform in ("diff", "returns"):
        y = y.diff().iloc[1:] * (100 if options.transform == "returns" else 1)
        exog = None if exog is None else exog.iloc[1:]
    steps += {"log": ["in logs"], "diff": ["differenced"], "returns": ["as 100 x log differences"]}.get(
        options.transform, []
    )
    if options.scale != 1:
        y = y * options.scale
        steps.append(f"times {options.scale:g}")
    if (
        options.model in ("sv", "sv-t")
        and options.transform in ("none", "log")
        and (y.count() > 20).all()
        and (y.min() > 0).all()
    ):
        raise InputError("every value is positive, like a price; expected returns, or --transform returns")
    if options.model in ("sv", "sv-t") if options.demean is None else options.demean:
        steps.append(f"less the mean {', '.join(f'{value:.4g}' for value in y.mean())}")
        y = y - y.mean()
    return y, exog, ", ".join(steps)
