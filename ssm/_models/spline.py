"""The cubic smoothing spline as a state space model (Wecker and Ansley 1983)."""

import datetime
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._api.model import Model
from ssm._core.checks import finite, first_position, number
from ssm._core.commands import Command
from ssm._core.errors import InputError
from ssm._core.matrices import Matrices
from ssm._core.parameters import Parameter, Params, step_variance
from ssm._core.systems import LinearSystem
from ssm._core.types import Labels
from ssm._inference.blueprint import Blueprint, Inputs, Part
from ssm_kernels.compile import Floats


class Spline(Model):
    """A curve whose slope is a Brownian motion, with variance `var_slope` per unit of time, seen with noise.

    The smoothed signal is the g that minimises sum (y - g)^2 + penalty * integral g''^2, where
    penalty = var_irregular / var_slope. It is estimated unless given.

    times : in increasing order, with ties allowed; any beyond the data are those of forecasts. By default
        they come from the index of y, with dates in days, and without one they are 0, 1, 2, ...
    """

    commands = (Command("spline", "a cubic smoothing spline", lambda flags: Spline(), any_times=True),)

    def __init__(self, times: ArrayLike | Labels | None = None, *, penalty: float | None = None) -> None:
        self._times = None if times is None else _as_times("times", times)
        self._penalty = None if penalty is None else number("penalty", penalty, lower=0)

    def __repr__(self) -> str:
        return f"Spline(penalty={self._penalty})"

    def saved_arguments(self) -> dict[str, object]:
        return {"times": self._times, "penalty": self._penalty}

    def blueprint(self, inputs: Inputs) -> Blueprint:
        if inputs.series != 1 or inputs.exog is not None:
            raise InputError("y has several series, or exog was given; expected one series alone")
        if self._times is not None:
            times = self._times[inputs.start :][: inputs.n]
        elif inputs.n is not None:
            times = _as_times("the index of y", np.arange(inputs.n) if inputs.index is None else inputs.index)
        else:
            raise InputError("times is missing; expected Spline(times), or index=")
        if len(times) < (inputs.n or 1):
            found, needed = inputs.start + len(times), inputs.start + (inputs.n or 1)
            raise InputError(f"times has {found} values; expected {needed}, counting any forecasts")
        gaps = np.diff(times, append=2 * times[-1] - times[-2:][0])
        T, Q = np.tile(np.eye(2), (len(gaps), 1, 1)), np.empty((len(gaps), 2, 2))
        T[:, 0, 1], Q[:, 0, 0], Q[:, 0, 1], Q[:, 1, 0], Q[:, 1, 1] = (gaps, gaps**3 / 3, gaps**2 / 2, gaps**2 / 2, gaps)
        zeros = np.zeros((1, 1)), np.zeros((1, 2)), np.zeros(2), np.zeros((2, 2))
        template = Matrices(np.eye(1, 2)[None], T, Q, Q, np.eye(2)[None], *zeros, np.ones(2, bool), ("level", "slope"))
        names = ("var_irregular", "var_slope") if self._penalty is None else ("var_irregular",)

        def build(params: Params) -> LinearSystem:
            h = params["var_irregular"]
            slope = params["var_slope"] if self._penalty is None else h / self._penalty
            return LinearSystem(template._replace(Q=slope * Q, H=np.array([[[h]]])))

        def starts(y: Floats, fixed: Params) -> list[Params]:
            h, gap = step_variance(y) / 2, float(gaps.mean()) or 1.0
            return [dict(zip(names, (h, h * 10.0**power / gap**3), strict=False)) for power in range(-8, 3)]

        parts = {"level": Part((0,)), "slope": Part((1,))}
        parameters = tuple(Parameter(name, lower=0) for name in names)
        return Blueprint(parameters, build, starts, climbs=3, scale=names, components=parts)


def _as_times(name: str, labels: Any) -> Floats:
    if isinstance(labels, list | tuple) and labels and isinstance(labels[0], datetime.date):
        import pandas as pd

        labels = pd.to_datetime(list(labels))
    labels = labels.to_timestamp() if hasattr(labels, "to_timestamp") else labels
    if getattr(getattr(labels, "dtype", None), "kind", "") == "M":
        labels = (labels - labels.min()) / np.timedelta64(1, "D")
    times = finite(name, labels)
    if times.ndim != 1:
        raise InputError(f"{name} has shape {times.shape}; expected one value a time")
    if (back := np.diff(times, prepend=times[0]) < 0).any():
        raise InputError(f"{name}{first_position(back)} is less than the value before it; expected increasing times")
    return times
