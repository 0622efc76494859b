"""The impulse responses and variance shares of a fit, and their uncertainty from that of its estimates."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from statistics import NormalDist
from typing import Any

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.checks import count, generator, number
from ssm._core.errors import InputError, NumericalError
from ssm._core.labels import positions_in, rows_labelled, time_text
from ssm._core.matrices import Matrices, square_root
from ssm._core.observations import series_names
from ssm._core.parameters import Params
from ssm._core.systems import linear
from ssm._core.types import Seed
from ssm._engines.kalman.impulses import Experiment, responses, shock_names, variance_shares
from ssm._inference.blueprint import Blueprint
from ssm._inference.fitted import Fitted, Loaded
from ssm_kernels.compile import Floats, Ints

NOISE = "noise"
_MOST_SLOPES = 2**24  # In one Jacobian.
_MOST_TRIES = 20  # For each draw that is kept.


@dataclass(frozen=True)
class Impulses:
    """Arrays are (horizons, rows, columns). A column is a shock, or among `shares` also the noise."""

    fitted: Fitted
    experiment: Experiment
    columns: Ints
    row_names: list[Any]  # Of all the series or states, and all the columns, whether or not they were chosen.
    column_names: list[Any]
    shares: bool
    orthogonal: bool
    sample: Sequence[Params] = ()  # Draws of the parameters. Without any, the delta method is used.

    def chosen(self, series: Any, shocks: Any) -> "Impulses":
        """With other rows or columns, where they are not None."""
        if series is None and shocks is None:
            return self
        rows = self.experiment.rows if series is None else positions_in("series", series, self.row_names)
        columns = self.columns if shocks is None else positions_in("shocks", shocks, self.column_names)
        return replace(self, experiment=self.experiment._replace(rows=rows), columns=columns)

    def at(self, params: Params) -> Floats:
        system = _matrices(self._blueprint, params)
        with np.errstate(over="ignore", invalid="ignore"):
            if self.shares:
                return variance_shares(system, self.experiment)[:, :, self.columns]
            return responses(system, self.experiment, self.columns, self.orthogonal)

    @cached_property
    def values(self) -> Floats:
        size = self.experiment.horizons * len(self.experiment.rows) * len(self.column_names)
        require_memory(3 * size, f"steps={self.experiment.horizons:,}")
        values = self.at(self.fitted.params)
        if not np.isfinite(values).all():
            raise NumericalError("the responses overflow, as the system is explosive; expected fewer steps")
        return values

    @cached_property
    def std(self) -> Floats:
        if self.sample:
            return np.asarray(self._draws.std(axis=0, ddof=1))
        fitted, rows = self.fitted, self.experiment.rows
        batches = min(len(rows), 1 + self.values.size * len(fitted.optimum.neighbours) // _MOST_SLOPES)
        parts = (
            replace(self, experiment=self.experiment._replace(rows=some)) for some in np.array_split(rows, batches)
        )
        return np.concatenate([fitted.errors(fitted.optimum.jacobian(part.at)) for part in parts], axis=1)

    def interval(self, level: float) -> tuple[Floats, Floats]:
        tail = (1 - number("level", level, 0, 1)) / 2
        if self.sample:
            lower, upper = np.quantile(self._draws, [tail, 1 - tail], axis=0)
            return lower, upper
        half = -NormalDist().inv_cdf(tail) * self.std
        if not self.shares:
            return self.values - half, self.values + half
        # A share is a squared cosine, and its angle is nearer to normal, above all beside 0 and 1.
        angle, slope = np.arcsin(np.sqrt(self.values)), 2 * np.sqrt(self.values * (1 - self.values))
        half = np.divide(half, slope, out=np.zeros(half.shape), where=slope > 0)
        return np.sin(np.maximum(angle - half, 0)) ** 2, np.sin(np.minimum(angle + half, np.pi / 2)) ** 2

    @cached_property
    def _blueprint(self) -> Blueprint:
        return _blueprint(self.fitted)

    @cached_property
    def _draws(self) -> Floats:
        require_memory(2 * len(self.sample) * self.values.size, f"draws={len(self.sample):,} of these responses")
        return np.array([self.at(params) for params in self.sample])

    def __getstate__(self) -> dict[str, Any]:
        """A blueprint holds closures, which do not pickle."""
        return {name: value for name, value in vars(self).items() if name != "_blueprint"}


def impulses(
    fitted: Fitted,
    steps: int,
    shares: bool,
    orthogonal: bool,
    cumulative: bool,
    order: Any,
    states: bool,
    at: Any,
    draws: int | None,
    seed: Seed,
) -> Impulses:
    """Of every series to every shock. Responses run from horizon 0 to `steps`, and shares from 1 step to `steps`."""
    horizons = count("steps", steps) if shares else count("steps", steps, least=0) + 1
    system = _matrices(_blueprint(fitted), fitted.params)
    inputs = fitted.tail.inputs if isinstance(fitted, Loaded) else fitted.method.inputs
    rows = list(system.state_names) if states else series_names(inputs.names, inputs.series)
    shocks = shock_names(system)
    if order is not None and not orthogonal:
        raise InputError("order was given for unit shocks, which have none; expected it with orthogonal=True")
    first = [] if order is None else positions_in("order", order, shocks).tolist()
    order = np.array(first + [j for j in range(len(shocks)) if j not in first])
    if shares and not states and system.H.any():
        shocks.append(f"observation {NOISE}" if NOISE in shocks else NOISE)
    experiment = Experiment(horizons, _time(fitted, at), order, np.arange(len(rows)), bool(states), bool(cumulative))
    sample = () if draws is None else _sample(fitted, count("draws", draws, least=2), generator(seed))
    return Impulses(fitted, experiment, np.arange(len(shocks)), rows, shocks, shares, bool(orthogonal), sample)


def _blueprint(fitted: Fitted) -> Blueprint:
    if not isinstance(fitted, Loaded):
        return fitted.method.blueprint
    inputs, labels = fitted.tail.inputs, fitted.tail.labels
    if inputs.n == 1 and inputs.start and inputs.exog is None:  # A system may depend on the gap before its last time.
        inputs = replace(inputs, n=2, start=inputs.start - 1, index=None if labels is None else labels[-2:])
    return fitted.model.blueprint(inputs)


def _matrices(blueprint: Blueprint, params: Params) -> Matrices:
    return linear(blueprint.build(params)).matrices


def _time(fitted: Fitted, at: Any) -> int | None:
    if at is None:
        return None
    if isinstance(fitted, Loaded):
        raise InputError("at was given for a loaded fit, which has only its last time; expected no at")
    n, index = len(fitted.method.data.values), fitted.method.data.index
    rows = [t for t in [count("at", at, least=0)] if t < n] if index is None else rows_labelled(at, index).tolist()
    if not rows:
        raise InputError(f"at is {at!r}; expected a time of y, from {time_text(index, 0)} to {time_text(index, n - 1)}")
    return int(rows[0])


def _sample(fitted: Fitted, draws: int, rng: np.random.Generator) -> list[Params]:
    """From the estimates' normal distribution, cut off where the model does not allow them."""
    if loose := [name for name, error in fitted.stderr.items() if np.isinf(error)]:
        raise InputError(f"the likelihood does not determine {loose[0]}, so it cannot be drawn; expected no draws=")
    blueprint, centre = _blueprint(fitted), np.array(list(fitted.params.values()))
    root, sample = square_root(fitted.covariance()[None])[0], []
    for _ in range(_MOST_TRIES * draws):
        params = dict(zip(fitted.params, (centre + root @ rng.standard_normal(len(centre))).tolist(), strict=True))
        if all(item.lower <= params[item.name] <= item.upper for item in blueprint.parameters):
            with suppress(ValueError, ArithmeticError):
                for joint in blueprint.joints:
                    joint.reduce([params[name] for name in joint.names])
                blueprint.build(params)
                sample.append(params)
        if len(sample) == draws:
            return sample
    raise InputError(
        f"the model allows only {len(sample):,} of {_MOST_TRIES * draws:,} draws around the estimates, which are on or "
        "near an edge of its parameters; expected no draws=, for bands by the delta method"
    )
