"""A fit as it comes back from a file: all of its numbers, but none of its data."""

from functools import cached_property
from typing import Any

import numpy as np

from ssm._api.fit import Fit
from ssm._api.statespace import StateSpace
from ssm._core.errors import InputError
from ssm._inference.likelihood.maximise import Optimum
from ssm._inference.live.tail import Tail
from ssm._inference.summary import Summary
from ssm_kernels.compile import Floats

REPORTED = ("loglik", "loglik_se", "aic", "bic", "nobs", "converged", "message", "method")


class SavedFit(Fit):
    def __init__(self, report: dict[str, Any], tail: Tail) -> None:
        params, step = tail.params, 1e-3
        sd = np.sqrt(report["covariance"].diagonal())
        units = np.where(sd > 0, sd, 1)
        variances, axes = np.linalg.eigh(report["covariance"] / np.outer(units, units))
        moves = (sd[:, None] * axes * np.sqrt(np.maximum(variances, 0))).T * step / 2
        centre = np.array(list(params.values()))
        behind, ahead = (
            [dict(zip(params, row, strict=True)) for row in (centre + sign * moves).tolist()] for sign in (-1, 1)
        )
        shape = np.zeros(len(moves)), np.eye(len(moves)) / step**2, np.zeros((len(moves), 0))
        optimum = Optimum(params, [], (), "", [], list(zip(behind, ahead, strict=True)), *shape)
        vars(self).update(
            {name: report[name] for name in REPORTED},
            model=tail.model,
            at_bound=tuple(report["at_bound"]),
            fixed=tuple(report["fixed"]),
            _report=report,
            _tail=tail,
            _optimum=optimum,
            _jacobian=optimum.jacobian(optimum.vector),
            _kind=report["covariance_kind"],
            _stderr=report["stderr"],
            _coefficients={name: tuple(pair) for name, pair in report["coefficients"].items()},
            _frozen=True,
        )

    def __reduce__(self) -> Any:
        return SavedFit, (vars(self)["_report"], self._tail)

    @property
    def _method(self) -> Any:  # type: ignore[override]
        raise InputError(
            "this needs the data, which a saved fit does not hold; expected fit.model.fit(y, fixed=fit.params)"
        )

    @cached_property
    def system(self) -> StateSpace:  # type: ignore[override]
        """The fitted system. If it varies in time, it covers only the last times, which the file holds."""
        return self.model._blueprint(self._tail.inputs).build(self.params)

    @property
    def gradient(self) -> dict[str, float]:
        return dict(vars(self)["_report"]["gradient"])

    def summary(self) -> Summary:
        return Summary(vars(self)["_report"]["summary"])

    def _inverse(self, kind: str) -> Floats:
        return self._optimum.inverse if kind == self._kind else self._method
