"""`load`."""

from typing import cast

from ssm._api.fit import Fit
from ssm._api.model import Model
from ssm._api.nonlinear import Nonlinear
from ssm._api.online import Online
from ssm._api.posterior import Posterior
from ssm._api.statespace import StateSpace
from ssm._api.switching import Switching
from ssm._core.systems import SystemHandle, system_of
from ssm._core.types import FileName
from ssm._files import saving
from ssm._inference.bayes.draws import Draws
from ssm._inference.bayes.saved import Absent
from ssm._inference.fitted import Fitted
from ssm._inference.live.fixed import Fixed


class _SystemAsModel(Fixed, Model):
    """The model of a fit whose file holds only the fitted system."""


class _AbsentModel(Absent, Model):
    """The model of a posterior that was loaded without it."""


def load(
    path: FileName, model: Model | StateSpace | Nonlinear | Switching | None = None
) -> Fit[Model] | Posterior[Model] | Online:
    """The `Fit`, `Posterior` or `Online` that was saved to `path`.

    A file holds no code. If the model needs functions of your own, pass it again as `model`; for a filter
    made by `system.online()`, pass the system. A posterior opens without it, but has no states or forecasts.
    """
    saved = saving.load(path, system_of(model) if isinstance(model, SystemHandle) else model)
    if isinstance(saved, Draws):
        own = saved.target.model
        return Posterior(_AbsentModel(own.description) if isinstance(own, Absent) else cast(Model, own), saved)
    if not isinstance(saved, Fitted):
        return Online(saved)
    own = saved.model
    return Fit(_SystemAsModel(own.given, own.description) if isinstance(own, Fixed) else cast(Model, own), saved)
