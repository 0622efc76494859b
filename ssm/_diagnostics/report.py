"""`diagnose`: the residuals of a model, and the usual tests on them."""

import math
import textwrap
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ssm._core.checks import count, label_text, number, own_stream
from ssm._core.errors import InputError
from ssm._core.estimate import labelled
from ssm._core.factors import FactorSystem
from ssm._core.families.volatility import Volatility
from ssm._core.matrices import Matrices
from ssm._core.nonlinear import NonlinearSystem
from ssm._core.observations import Observations, series_names
from ssm._core.switching import SwitchingSystem
from ssm._core.systems import System, SystemHandle, linear, system_of
from ssm._core.types import Index, Seed, Table
from ssm._diagnostics import statistics
from ssm._diagnostics.auxiliary import (
    Flag,
    approximate_residuals,
    auxiliary_residuals,
    factor_residuals,
    flags,
    shock_names,
)
from ssm._diagnostics.statistics import Test, for_each_series
from ssm._engines.approximate.forward import Filter
from ssm._engines.kalman import engine
from ssm._engines.switching.engine import quantile_residuals
from ssm._inference.fitted import FitHandle, Fitted, fitted_of
from ssm._inference.likelihood.approximate import Approximate
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.summary import some_of
from ssm_kernels.compile import Floats

_FEWEST = 4
_MOST_REPORTED = 20  # Series, beyond which the report only counts those that fail.


@dataclass(frozen=True, repr=False, eq=False)
class Diagnostics:
    """Paths have one row a time, and are DataFrames if the data was pandas. It prints as a report."""

    innovations: Table
    """v / sqrt(F), each series given the past and the series to its left. NaN at missing and diffuse steps. Where
    forecasts are not normal, it is the normal quantile of `pit`, and each series is given the past alone."""
    normality: Test
    heteroskedasticity: Test
    ljung_box: Test
    lags: int
    obs_residuals: Table
    """The t statistic of an outlier at each time."""
    state_residuals: Table
    """The t statistic of a jump in each shock, between that time and the next."""
    outliers: tuple[Flag, ...]
    breaks: tuple[Flag, ...]
    """A break raises the residuals around it too, so only peaks are listed."""
    threshold: float
    cusum: Table
    cusum_band: Table
    """If the model is stable, the size of `cusum` stays under this throughout with probability `level`."""
    level: float
    index: Index | None
    series: Sequence[Hashable]
    shocks: Sequence[str]
    """The labels of the times, and the names of the series and of the shocks."""

    @property
    def pit(self) -> Table:
        """The probability integral transform: each value's rank, from 0 to 1, in its forecast distribution."""
        from scipy.special import ndtr

        return labelled(ndtr(np.asarray(self.innovations)), self.index, self.series)

    def __repr__(self) -> str:
        tests = {
            "normality": self.normality,
            "heteroskedasticity": self.heteroskedasticity,
            f"Ljung-Box, {self.lags} lags": self.ljung_box,
        }
        used, lines = ~np.isnan(np.asarray(self.innovations)), []
        crossed = np.abs(np.asarray(self.cusum)) > np.asarray(self.cusum_band)
        if many := len(self.series) > _MOST_REPORTED:
            failed = {name: np.asarray(test.pvalue) < 1 - self.level for name, test in tests.items()}
            lines += [f"Of {len(self.series):,} series, those that fail at the {100 * (1 - self.level):g}% level:"]
            for name, fails in (failed | {"CUSUM": crossed.any(axis=0)}).items():
                names = some_of([str(self.series[i]) for i in np.flatnonzero(fails).tolist()], 4)
                lines += [f"  {name:<22}{np.count_nonzero(fails):>6,}  {names}".rstrip()]
            lines += [""]
        for i, series in enumerate(() if many else self.series):
            lines += [f"{series}: {used[:, i].sum():,} standardised innovations"]
            lines += [f"  {'':<22}{'statistic':>10}{'p-value':>10}"]
            for name, test in tests.items():
                lines += [f"  {name:<22}{np.ravel(test.statistic)[i]:>10.3f}{np.ravel(test.pvalue)[i]:>10.4f}"]
            band, first = f"its {100 * self.level:g}% band", int(crossed[:, i].argmax())
            when = label_text(first if self.index is None else self.index[first])
            lines += [f"  CUSUM leaves {band} at {when}" if crossed[first, i] else f"  CUSUM stays in {band}", ""]
        for title, found in ("Outliers", self.outliers), ("Breaks", self.breaks):
            listed = [f"{label_text(flag.time)} ({flag.name}, {flag.value:+.2f})" for flag in found[:6]]
            if len(found) > 6:
                listed.append(f"and {len(found) - 6:,} more")
            lines += [textwrap.fill(f"{title} beyond {self.threshold:g}: {', '.join(listed) or 'none'}", 100)]
        return "\n".join(lines)


def diagnose(
    fit: FitHandle | SystemHandle,
    /,
    y: ArrayLike | None = None,
    *,
    lags: int | None = None,
    threshold: float = 3.0,
    level: float = 0.95,
    seed: Seed = 0,
) -> Diagnostics:
    """Residuals and tests for a fit, or for a system and its data `y`. A `Nonlinear` one goes by "ukf" if it can.

    lags : of the Ljung-Box test; by default the square root of the number of innovations.
    threshold : the size beyond which an auxiliary residual is flagged as an outlier or a break.
    level : of the CUSUM band.
    seed : of any particles, and of the ranks of counts, whose ties are broken at random.
    """
    threshold, level = number("threshold", threshold, lower=0), number("level", level, 0, 1)
    system, data, fitted = _subject(fit, y)
    e, obs, state, shocks = _residuals(system, data, fitted, own_stream(seed))
    series = series_names(data.names, e.shape[1])
    fewest = int(np.count_nonzero(~np.isnan(e), axis=0).min())
    estimated = _dynamic_parameters(fitted) if fitted is not None and len(series) == 1 else 0
    lags = max(math.isqrt(fewest), estimated + 1) if lags is None else count("lags", lags)
    if not estimated < lags < fewest:
        raise InputError(
            f"lags is {lags}; expected more than the {estimated} degrees of freedom that estimation took, "
            f"and fewer than the {fewest} innovations"
        )

    cusum, band = np.stack([statistics.cusum(column, level) for column in e.T], axis=-1)
    index = data.index
    return Diagnostics(
        innovations=labelled(e, index, series),
        normality=for_each_series(statistics.normality, e),
        heteroskedasticity=for_each_series(statistics.heteroskedasticity, e),
        ljung_box=for_each_series(statistics.ljung_box, e, lags, estimated),
        lags=lags,
        obs_residuals=labelled(obs, index, series),
        state_residuals=labelled(state, index, shocks),
        outliers=flags(obs, threshold, index, series, peaks=False),
        breaks=flags(state, threshold, index, shocks, peaks=True),
        threshold=threshold,
        cusum=labelled(cusum, index, series),
        cusum_band=labelled(band, index, series),
        level=level,
        index=index,
        series=series,
        shocks=shocks,
    )


def standardised(system: Matrices, y: Floats, series: Sequence[Any]) -> Floats:
    """v / sqrt(F), if each series has enough of them to test."""
    v, F = engine.innovations(system, y)
    return _testable(v / np.sqrt(np.where(np.isnan(v), 1, F)), series)


def _testable(e: Floats, series: Sequence[Any]) -> Floats:
    for name, column in zip(series, e.T, strict=True):
        if (found := np.count_nonzero(~np.isnan(column))) < _FEWEST:
            raise InputError(f"{name} has {found} innovations after the diffuse steps; expected at least {_FEWEST}")
        if not np.nanstd(column) > 1e-12 * np.nanmax(np.abs(column)):
            raise InputError(f"the innovations of {name} are all equal; expected data that varies around the model")
    return e


def _residuals(
    system: System, data: Observations, fit: Fitted | None, rng: np.random.Generator
) -> tuple[Floats, Floats, Floats, list[str]]:
    """The standardised innovations, the auxiliary residuals of both kinds, and the names of the shocks."""
    y, series = data.values, series_names(data.names, data.values.shape[1])
    if fit is not None and isinstance(system, FactorSystem):
        e, obs, state, shocks = factor_residuals(system, y)
        return _testable(e, series), obs, state, shocks
    if fit is not None and isinstance(fit.method, Kalman):
        return _by_kalman(*fit.method.linear(fit.params), series)
    if fit is not None and isinstance(fit.method, Approximate):
        return _approximated(fit.method.kalman(fit.params), y, series)
    if system.gaussian:
        return _by_kalman(linear(system).matrices, y, series)
    if fit is None and isinstance(system, NonlinearSystem) and system.observation is not None:
        return _approximated(Filter(system, "ukf"), y, series)
    from ssm._engines.outlook.one_step import normal_scores

    scores = quantile_residuals(system, y) if isinstance(system, SwitchingSystem) else normal_scores(system, y, rng)
    return _testable(scores, series), scores, scores[:, :0], []


def _by_kalman(system: Matrices, y: Floats, series: Sequence[Any]) -> tuple[Floats, Floats, Floats, list[str]]:
    obs, state = auxiliary_residuals(system, y)
    return standardised(system, y, series), obs, state, shock_names(system)


def _approximated(kalman: Filter, y: Floats, series: Sequence[Any]) -> tuple[Floats, Floats, Floats, list[str]]:
    e, obs, state = approximate_residuals(kalman, y)
    return _testable(e, series), obs, state, [f"shock_{j}" for j in range(state.shape[1])]


def _subject(subject: object, y: Any) -> tuple[System, Observations, Fitted | None]:
    if isinstance(subject, FitHandle):
        if y is not None:
            raise InputError("y was given with a fit, which has its own; expected diagnose(fit.system, y) or no y")
        fit = fitted_of(subject)
        return fit.system, fit.method.data, fit
    if not isinstance(subject, SystemHandle):
        raise InputError(f"the first argument is a {type(subject).__name__}; expected a Fit, or a StateSpace and y")
    if y is None:
        raise InputError("y is missing; expected the data to check the system against")
    return system_of(subject), system_of(subject).data(y), None


def _dynamic_parameters(fit: Fitted) -> int:
    """The estimates that shape the autocorrelations: neither intercepts nor the overall scale (Harvey 1989, 5.4)."""
    if isinstance(fit.system, SwitchingSystem):
        return fit.system.order or 0
    if not isinstance(fit.method, Kalman):  # Any parameter may, unless it is of a volatility.
        if isinstance(fit.system.family, Volatility):
            return 0
        return max(len(fit.optimum.neighbours) - 1, 0)
    shaping = 0
    for pair in fit.optimum.neighbours:
        one, other = (fit.method.linear(params)[0] for params in pair)
        shaping += any(not np.array_equal(getattr(one, name), getattr(other, name)) for name in "ZTQHRG")
    return max(shaping - 1, 0)
