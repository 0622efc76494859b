"""`Tail`: all that must be remembered of a series in order to go on from its end."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.checks import as_floats, count, is_pandas
from ssm._core.errors import InputError, warn
from ssm._core.factors import FactorBelief
from ssm._core.families.base import Family
from ssm._core.families.counts import per_time
from ssm._core.families.several import given_late, has_users_density, known_values
from ssm._core.matrices import Matrices, diagonal
from ssm._core.nonlinear import NonlinearSystem, in_columns
from ssm._core.observations import Observations, future_labels, label_fault, observations, time_axis
from ssm._core.on_demand import changed
from ssm._core.parameters import Params
from ssm._core.results import Forecast
from ssm._core.switching import Belief
from ssm._core.systems import LinearSystem, Start, System, Tabulated, linear
from ssm._engines.kalman import engine
from ssm._inference.blueprint import Blueprint, Inputs
from ssm._inference.gaps import require_harmless_gaps
from ssm._inference.jacobian import log_jacobian
from ssm._inference.likelihood.method import Asked, Case, Method, Recipe, choose_method
from ssm_kernels.compile import Floats

if TYPE_CHECKING:
    from ssm._core.time.axis import TimeAxis

_PATIENCE = 400


@dataclass(frozen=True)
class Tail:
    """The last rows of the data, and what came before them as a normal distribution of the state.

    For a Kalman filter one row is enough, and nothing is lost. With a family the normal distribution is
    that of NAIS, and many rows are kept so that its error has faded by the last. A switching system has one
    row, and a `Belief` that already takes it in. The grid has the whole density, as a `Tabulated`.
    """

    model: Recipe
    params: Params
    method: Asked
    y: Floats
    inputs: Inputs  # Of the same rows.
    axis: "TimeAxis | None" = None  # The latest labels and their calendar, from which the next are worked out.
    start: Start | Tabulated | Belief | FactorBelief | None = None  # None while the rows go back to the first time.
    loglik: float = 0.0  # Of the data before the rows, by the Kalman filter; and a transform's whole Jacobian.
    known: Mapping[str, Floats] = field(default_factory=dict)  # The rows' exposure or trials, if given late.
    family: Family | None = None  # The fit's own, whose density keeps the globals that it was fitted with.

    @staticmethod
    def of(method: Method, params: Params) -> "Tail":
        inputs = replace(method.inputs, anchors=method.blueprint.anchors)
        axis = _latest(time_axis(inputs.index, inputs.calendar))
        tail = Tail(method.model, params, method.settings, method.data.values, inputs, axis)
        if (method.noisy or method.name == "grid") and has_users_density(family := method.system(params).family):
            tail = replace(tail, family=family)
        if (restart := method.restart(params)) is not None:
            return replace(tail.last(method.kept_rows), start=restart[0], loglik=restart[1])
        compression = method.compression(params)
        return tail if compression is None else tail.shortened(*compression)

    @property
    def labels(self) -> Any:
        return None if self.axis is None else self.axis.labels

    @property
    def data(self) -> Observations:
        """The rows. Their labels are left out, as `axis` speaks for them."""
        return Observations(self.y, None, self.inputs.names)

    def blueprint(self) -> Blueprint:
        """The model over these rows."""
        whole, first = self.model.blueprint(self.inputs), self.inputs.start
        place = self.start, first, first + len(self.y), self.known

        def build(params: Params) -> System:
            system = whole.build(params)
            if self.family is not None and system.family is not None:
                system = LinearSystem(linear(system).matrices, system.family.reading_as(self.family))
            return system.resumed(*place)

        return replace(whole, build=build)

    def system(self) -> System:
        return self.blueprint().build(self.params)

    def engine(self) -> Method:
        return choose_method(Case(self.model, self.blueprint(), self.data, self.inputs), self.params, self.method)

    def followed_by(self, chunk: Any, exog: Any, known: Mapping[str, Any]) -> "Tail":
        """With more rows. If they have no labels, they get the next ones where those can be told."""
        chunk = np.nan if type(chunk).__name__ == "NAType" else chunk
        shape = np.shape(chunk) if hasattr(chunk, "shape") else as_floats("chunk", chunk).shape
        if shape == () or (shape == (self.inputs.series,) and self.inputs.series > 1):
            chunk = chunk.to_frame().T if is_pandas(chunk) else np.reshape(chunk, (1, -1))
        new, inputs = observations(chunk, "chunk"), self._expecting(exog)
        if inputs.transform is not None:
            new = inputs.transform.applied(new, "chunk")
        exog = in_columns(exog, inputs.exog and inputs.exog.given)
        steps, index, values = len(new.values), new.index, new.values
        if values.shape[1] != inputs.series and inputs.series:
            advice = ""
            if is_pandas(chunk) and chunk.ndim == 2 and inputs.names and set(chunk.columns) & set(inputs.names):
                advice = f", with NaN for any not seen, as from chunk.reindex(columns={list(inputs.names)})"
            raise InputError(f"chunk has {values.shape[1]} series; expected {inputs.series}{advice}")
        if new.names and inputs.names and inputs.series > 1 and new.names != inputs.names:
            if set(new.names) != set(inputs.names):
                raise InputError(f"chunk has the columns {list(new.names)}; expected {list(inputs.names)}")
            values = values.take([new.names.index(name) for name in inputs.names], axis=1)
        if len(self.y) == 0:
            inputs = inputs.extended(steps, index, exog, new.gaps)
            inputs = replace(inputs, index=index, names=new.names, series=values.shape[1])
            axis = _latest(time_axis(index))
            warn(label_fault(index, self.system().equal_steps))
            return replace(self._with_known(known, steps), y=values.copy(), inputs=inputs, axis=axis)
        axis, doubt = self.axis, ""
        if axis is not None and index is None and (axis.complete or axis.chosen):
            index = axis.following(steps)
            if getattr(axis.labels, "unit", "") == "ns" and getattr(index, "unit", "") == "us":  # It is past 2262.
                axis, inputs = axis.in_unit("us"), replace(inputs, index=inputs.index.as_unit("us"))
        if axis is None or index is None:
            axis, index, inputs = None, None, replace(inputs, index=None)
        else:
            axis, doubt = axis.continued_by(index)
        tail, inputs = self._with_known(known, steps), inputs.extended(steps, index, exog, new.gaps)
        tail = replace(tail, y=np.concatenate([self.y, values]), inputs=inputs, axis=axis)
        require_harmless_gaps(self.model, inputs, self.params)
        if doubt and tail.system().equal_steps:
            warn(doubt)
        if inputs.transform is not None:
            tail = replace(
                tail, loglik=tail.loglik + log_jacobian(inputs.transform, tail.system(), tail.y, len(self.y))
            )
        return tail

    def _expecting(self, exog: Any) -> Inputs:
        """The inputs. A nonlinear system runs on its own covariates until some come with the data."""
        if exog is None or self.inputs.exog is not None:
            return self.inputs
        system = self.system()
        if not isinstance(system, NonlinearSystem) or system.exog is None or not hasattr(self.model, "given"):
            return self.inputs
        return replace(self.inputs, exog=system.exog.rows(0, len(self.y)))

    def _with_known(self, given: Mapping[str, Any], steps: int) -> "Tail":
        if not given and not self.known:
            return self
        family = self.system().family
        allowed, known = given_late(family), {}
        if family is None or not self.known.keys() <= given.keys() <= set(allowed):
            expected = " and ".join(f"{name}=" for name in allowed) or "none"
            raise InputError(f"got {', '.join(given) or 'no'} keyword; expected {expected}")
        for name, values in given.items():
            new, p = np.atleast_2d(per_time(name, values, whole=name == "trials")), self.y.shape[1]
            if len(new) not in (1, steps):
                raise InputError(f"{name} has {len(new)} values; expected {steps}")
            if new.shape[1] not in (1, p):
                raise InputError(f"{name} has {new.shape[1]} columns; expected one, or one for each of {p} series")
            known[name] = np.concatenate([known_values(family, name, self.y.shape), np.broadcast_to(new, (steps, p))])
        return replace(self, known=known)

    def shortened(self, system: Matrices, y: Floats, keep: int = 1) -> "Tail":
        """Only the last rows, if the filter can restart there. `system` and `y` are the rows' Gaussian form."""
        drop = len(y) - keep
        if drop < 1:
            return self
        out = engine.filter_(system.window(0, drop + 1), np.vstack([y[:drop], y[:1] * np.nan]), first=drop)
        mean, cov = out.predicted.mean[0], out.predicted.cov[0]
        flat = np.isinf(diagonal(cov[None])[0])
        unchanged = isinstance(self.start, Start) and np.array_equal(flat, self.start.diffuse)
        if not out.settled:  # Early diffuse steps are redone. Past those, only whole states can stay diffuse.
            same_prior = np.allclose(np.abs(np.linalg.det(system.T[:, flat][:, :, flat])), 1, rtol=1e-12)
            if (drop < max(_PATIENCE, 4 * len(mean)) and not unchanged) or flat.sum() != out.unseen or not same_prior:
                return self
        start = Start(mean.copy(), np.where(flat[:, None] | flat, 0, cov), flat)
        return replace(self.last(keep), start=start, loglik=self.loglik + out.loglik)

    def last(self, keep: int) -> "Tail":
        """Only the last rows, leaving the start as it is."""
        drop, inputs, exog = len(self.y) - keep, self.inputs, self.inputs.exog
        index = None if inputs.index is None else inputs.index[drop:].copy(deep=True)
        exog = None if exog is None else exog.rows(drop, len(self.y))
        inputs = replace(inputs, n=keep, index=index, exog=exog, start=inputs.start + drop)
        known = {name: values[drop:].copy() for name, values in self.known.items()}
        return replace(self, y=self.y[drop:].copy(), inputs=inputs, known=known)

    def ahead(self, steps: int, exog: Any, index: Any, options: dict[str, Any]) -> tuple["Tail", Any]:
        """With `steps` missing rows, and their labels. Takes any exposure or trials out of `options`."""
        steps = count("steps", steps)
        require_memory(16 * steps, f"steps={steps:,}")
        if len(self.y) == 0:
            raise InputError("there is no data to forecast from; expected a call of update() first")
        tail = self._with_known({name: options.pop(name) for name in ("exposure", "trials") if name in options}, steps)

        inputs = self._expecting(exog)
        exog = in_columns(exog, inputs.exog and inputs.exog.given)

        def extended(labels: Any) -> Tail:
            return replace(tail, y=self.data.extended(steps), inputs=inputs.extended(steps, labels, exog))

        def equal_steps(labels: Any) -> bool:
            try:
                return extended(labels).system().equal_steps
            except InputError:  # The labels are the likelier cause.
                return True

        index = future_labels(self.axis, steps, index, exog.index if is_pandas(exog) else None, equal_steps)
        return extended(index), index

    def forecast(self, steps: int, exog: Any, index: Any, options: dict[str, Any]) -> Forecast:
        future, index = self.ahead(steps, exog, index, options)
        method = self.engine()
        forecast = method.forecast(self.params, future.system(), int(steps), index, **method.checked(options))
        transform = self.inputs.transform
        return forecast if transform is None else changed(forecast, obs=transform.restored(forecast.obs))


def _latest(axis: "TimeAxis | None") -> "TimeAxis | None":
    return None if axis is None else axis.latest()
