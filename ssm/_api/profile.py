"""`Profile`: the likelihood as a function of one parameter, and the interval that it gives."""

import math
import textwrap

import numpy as np

from ssm._core.checks import number
from ssm._core.errors import InputError
from ssm._core.results import Frozen, Summary
from ssm._core.types import DataFrame, Figure, Panels
from ssm._inference.profile import Profiled, ProfileHandle
from ssm_kernels.compile import Floats


class Profile(ProfileHandle, Frozen):
    """The result of `Fit.profile`. It does not change.

    lower, upper : the ends of the interval at `level`. One that the data does not set is the parameter's bound, or
        infinite. One that the points do not reach, after Ctrl-C or with `values`, is NaN.
    values, loglik : the points, each a maximum over the other parameters. `loglik` is -inf where the model has none.
    cutoff : the log-likelihood at the ends.
    higher : None, or the parameters of a point that is higher than the fit.
    interrupted : whether Ctrl-C cut the run short.
    """

    name: str
    estimate: float
    level: float
    lower: float
    upper: float
    values: Floats
    loglik: Floats
    cutoff: float
    higher: dict[str, float] | None
    interrupted: bool

    def __init__(self, profiled: Profiled) -> None:
        curve, name = profiled.curve, profiled.curve.ridge.name
        table, higher = np.array([(point.value, point.loglik) for point in curve.points()]).T.copy(), curve.higher()
        table.flags.writeable = False
        vars(self).update(
            name=name,
            estimate=curve.ridge.estimate[name],
            level=curve.level,
            lower=curve.end(-1, curve.level).value,
            upper=curve.end(1, curve.level).value,
            values=table[0],
            loglik=table[1],
            cutoff=curve.cutoff(curve.level),
            higher=None if higher is None else dict(higher.params),
            interrupted=profiled.interrupted,
            _profiled=profiled,
        )

    def interval(self, level: float | None = None) -> tuple[float, float]:
        """The lower and upper ends: at the profile's own level, or at another that its points reach."""
        if level is None or number("level", level, 0, 1) == self.level:
            return self.lower, self.upper
        lower, upper = (self._profiled.curve.end(side, level).value for side in (-1, 1))
        if math.isnan(lower) or math.isnan(upper):
            raise InputError(
                f"level is {level}, beyond this profile's points; expected fit.profile({self.name!r}, level={level})"
            )
        return lower, upper

    def table(self) -> DataFrame:
        """A row for each point: every parameter, `loglik`, and its Monte Carlo standard error `loglik_se`."""
        import pandas as pd

        points = self._profiled.curve.points()
        return pd.DataFrame([point.params | {"loglik": point.loglik, "loglik_se": point.loglik_se} for point in points])

    def summary(self) -> Summary:
        """The interval, how it was found and any warnings, as text."""
        curve = self._profiled.curve
        lines = [f"Profile likelihood of {self.name}, from {len(self.values)} points", ""]
        lines.append(f"{'estimate':<14}{self.estimate:.6g}")
        lines.append(f"{f'{100 * self.level:g}% interval':<14}{self.lower:.6g} to {self.upper:.6g}")
        ends = {"lower": curve.end(-1, self.level), "upper": curve.end(1, self.level)}
        notes = [f"The {side} end is {end.value:.6g}: {end.remark}." for side, end in ends.items() if end.remark]
        notes += [*curve.notes(), *(f"Warning: {doubt}." for doubt in self._profiled.doubts)]
        if notes:
            lines += ["", *(textwrap.fill(note, 100) for note in notes)]
        return Summary("\n".join(lines))

    def __repr__(self) -> str:
        return str(self.summary())

    def plot(self, ax: Panels | None = None) -> Figure:
        """Plot the points, the curve through them, the cutoff and the interval. Returns the figure."""
        from ssm.plots import profile

        return profile(self, ax=ax)
