"""`Structural`: a model made of components that add up."""

import dataclasses
from collections.abc import Mapping, Sequence
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np

from ssm._api.model import Model
from ssm._core.checks import count, finite, given
from ssm._core.commands import COUNT, LAGS, NUMBER, Command, Option
from ssm._core.errors import InputError
from ssm._core.families.base import Family
from ssm._core.families.several import checked_family
from ssm._core.registry import registered
from ssm._inference.blueprint import Blueprint, Inputs
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.rotating import Rotating
from ssm._models.components import AR, Block, Component, Cycle, Intervention, Level, Regression, Seasonal, Trend
from ssm._models.correlated import Correlated, ranks_of
from ssm._models.layout import Layout, Prior

_TIMELESS = Level, Trend, Seasonal, Cycle, AR  # Their blocks do not depend on the data.


def _families() -> dict[str, type[Family]]:
    return {kind.command: kind for kind in registered(Family) if vars(kind).get("command")}


def _command(name: str, meaning: str, base: Component) -> Command:
    def make(flags: Any) -> "Structural":
        if flags.harmonics and not flags.seasonal:
            raise InputError("--seasonal is missing; expected it with these options")
        if bool(flags.trials) != (flags.family == "binomial"):
            absent = "--family binomial" if flags.trials else "--trials"
            raise InputError(f"{absent} is missing; expected it with these options")
        parts = [base, *(Seasonal(period, harmonics=flags.harmonics) for period in flags.seasonal or ())]
        regressors = flags.exog or flags.fourier or flags.effect or flags.effect_day
        optional = (Cycle(), flags.cycle), (AR(flags.ar or 1), flags.ar), (Regression(), regressors)
        family = None if flags.family is None else _families()[flags.family](**given(trials=flags.trials))
        if flags.rank and not flags.correlated:
            raise InputError("--correlated is missing; expected it with these options")
        if flags.correlated and len(flags.column or ()) < 2:
            raise InputError("--correlated is for several series; expected --column for each of them")
        parts += [part for part, wanted in optional if wanted]
        return Structural(*parts, family=family, correlated=bool(flags.correlated), rank=flags.rank)

    options = (
        Option("--seasonal", "add a seasonal; repeat for more", "PERIOD", NUMBER, repeats=True),
        Option("--harmonics", "make each seasonal of N sine waves", "N", COUNT),
        Option("--cycle", "add a stochastic cycle"),
        Option("--ar", "add an autoregression of this order, or on lags such as [1,3,12]", "P", LAGS),
        Option("--family", "non-normal data: %(choices)s", "NAME", choices=_families),
        Option("--trials", "for the binomial family", "N", COUNT),
        Option("--correlated", "correlate the shocks of several series"),
        Option("--rank", "with --correlated: the number of common trends", "N", COUNT),
    )
    return Command(name, meaning, make, options)


class Structural(Model):
    """The signal is the sum of the components: `Level`, `Trend`, `Seasonal`, `Cycle`, `AR`, `Regression`
    and `Intervention`.

    family : the observation density, or a list with one for each series. Its parameters that were not given values
        are estimated. Without one the noise is normal with variance `var_irregular`, or absent if `irregular` is False.
    prior : maps a state's name to its (mean, variance) at time 0, one step before the data, in place of
        the diffuse start.
    correlated : whether the shocks of several series are correlated, or the names of those that are, such as
        ["level", "irregular"]. Their variances become matrices: `fit.matrices["var_level"]`.
    rank : a lower rank for some of those matrices, as in {"level": 1}. A number is for the level and the slope,
        and is how many common trends drive the series.

    Each of several series gets its own components and parameters, named as in `var_level[front]`.
    """

    fit_methods = tuple(Rotating if method is Kalman else method for method in Model.fit_methods)
    commands: ClassVar[tuple[Command, ...]] = (
        _command("level", "a random walk plus noise", Level()),
        _command("trend", "a level and a slope, both random walks, plus noise", Trend()),
        _command("damped", "a trend whose slope fades, plus noise", Trend(damped=True)),
        _command("smooth", "a trend whose slope alone takes shocks, plus noise", Trend(smooth=True)),
        _command("constant", "a fixed level plus noise; with --exog, a regression", Level(stochastic=False)),
    )

    def __init__(
        self,
        *components: Component,
        family: Family | Sequence[Family | None] | None = None,
        irregular: bool = True,
        prior: Prior | None = None,
        correlated: bool | Sequence[str] = False,
        rank: int | Mapping[str, int] | None = None,
    ) -> None:
        if not components or not all(isinstance(item, Component) for item in components):
            raise InputError(f"components is {components!r}; expected one or more, such as ssm.Level()")
        if prior is not None and not isinstance(prior, Mapping):
            raise InputError(f"prior is {prior!r}; expected a mapping from a state's name to (mean, variance)")
        self._components, self._family, self._irregular = components, checked_family(family), bool(irregular)
        self._prior = {name: _mean_and_variance(name, pair) for name, pair in (prior or {}).items()}
        self._across = _across(correlated, rank)

    def __repr__(self) -> str:
        family = list(self._family) if isinstance(self._family, tuple) else self._family
        options = given(family=family, irregular=None if self._irregular else False, prior=self._prior or None)
        shown = (f"{name}={value!r}" for name, value in (options | self._across).items())
        return f"Structural({', '.join([*map(repr, self._components), *shown])})"

    def _blocks(self, inputs: Inputs) -> list[Block]:
        components = list(self._components)
        if any(isinstance(item, Trend) for item in components):  # A trend has a level of its own.
            components = [item for item in components if item != Level()]
        if inputs.exog is not None and not any(isinstance(item, Regression) for item in components):
            raise InputError(
                "exog was given, but the model has no use for it; expected ssm.Regression() among the components"
            )
        several = sum(isinstance(item, Seasonal) for item in components) > 1
        for i, item in enumerate(components):
            if several and isinstance(item, Seasonal) and item.name is None:
                components[i] = dataclasses.replace(item, name=f"seasonal_{item.period:g}")
        seasonals = [item for item in components if isinstance(item, Seasonal)]
        return [
            _shared_block(item, tuple(seasonals)) if isinstance(item, _TIMELESS) else item._block(inputs)
            for item in components
        ]

    def saved_arguments(self) -> dict[str, object]:
        options = {"family": self._family, "irregular": self._irregular, "prior": self._prior}
        return {"components": self._components, **options, **self._across}

    def blueprint(self, inputs: Inputs) -> Blueprint:
        timeless = all(isinstance(item, _TIMELESS) for item in self._components)
        timeless = timeless and inputs.exog is None
        plain = not (self._family or self._prior or self._across)
        if timeless and type(self) is Structural and inputs.series == 1 and plain:
            return _shared_blueprint(self._components, self._irregular)
        layout = Layout(self._blocks(inputs), inputs, self._family, self._irregular, self._prior)
        ranks = ranks_of(layout, **self._across) if self._across else {}
        blueprint = (Correlated(layout, inputs, ranks) if ranks and inputs.series > 1 else layout).blueprint()
        events = [item for item in self._components if isinstance(item, Intervention)]
        return dataclasses.replace(blueprint, anchors={str(item.at): item._position(inputs) for item in events})


@lru_cache(maxsize=16)
def _shared_block(component: Component, seasonals: tuple[Seasonal, ...]) -> Block:
    return component._block(Inputs(), seasonals) if isinstance(component, Seasonal) else component._block(Inputs())


@lru_cache(maxsize=8)
def _shared_blueprint(components: tuple[Component, ...], irregular: bool) -> Blueprint:
    """For a panel or a live filter, laying out the same model again would be much of the work."""
    return Layout(Structural(*components)._blocks(Inputs()), Inputs(), None, irregular, {}).blueprint()


def _across(correlated: Any, rank: Any) -> dict[str, Any]:
    """Those of the two arguments that were given, checked as far as they can be without the data."""
    if isinstance(correlated, bool | np.bool_):
        correlated = bool(correlated)
    elif np.iterable(correlated) and not isinstance(correlated, Mapping):
        correlated = (correlated,) if isinstance(correlated, str) else tuple(correlated)
    else:
        raise InputError(f"correlated is {correlated!r}; expected True, False, or names of shocks such as ['level']")
    if isinstance(rank, Mapping):
        rank = {name: count(f"rank of {name}", value) for name, value in rank.items()}
    elif rank is not None:
        rank = count("rank", rank)
    if rank and not correlated:
        raise InputError("rank was given for uncorrelated series; expected correlated=True with it")
    return given(correlated=correlated or None, rank=rank or None)


def _mean_and_variance(name: str, pair: Any) -> tuple[float, float]:
    values = finite(f"prior[{name!r}]", pair)
    if values.shape != (2,) or values[1] < 0:
        raise InputError(f"prior[{name!r}] is {pair!r}; expected (mean, variance)")
    return float(values[0]), float(values[1])
