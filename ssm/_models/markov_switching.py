"""Regressions and autoregressions whose parameters switch with a hidden Markov chain."""

from collections.abc import Sequence
from itertools import islice
from numbers import Integral
from typing import Any

import numpy as np

from ssm._api.model import Model
from ssm._core.checks import choice, count
from ssm._core.commands import COUNT, Command, Option
from ssm._core.errors import InputError
from ssm._core.parameters import Params, admissible
from ssm._core.switching import MOST_HISTORIES
from ssm._inference.blueprint import Inputs, Part
from ssm._models import regime_starts
from ssm._models.regime_fitting import Autoregressive, RegimeBlueprint
from ssm._models.regime_layout import RegimeLayout
from ssm_kernels.compile import Floats

_SWITCHES = ("mean", "variance", "ar", "exog")


def _from_flags(flags: Any) -> "MarkovSwitching":
    return MarkovSwitching(flags.regimes or 2, flags.ar or 0, flags.switch or ("mean",), drivers=flags.driver or ())


class MarkovSwitching(Model):
    """An autoregression about a mean that changes with the regime S_t, a Markov chain (Hamilton 1989):

        u_t = y_t - mean[S_t] - x_t' beta[S_t]
        u_t = ar_1[S_t] u_{t-1} + ... + ar_p[S_t] u_{t-p} + e_t        e_t ~ N(0, variance[S_t])

    switching : which of "mean", "variance", "ar" and "exog" (beta) differ between regimes. Such a parameter has the
        regime's number after its name, as in `mean_0` or `ar_1_0`. `p_i_j` is the probability of regime j after i.
    drivers : columns of `exog`, by name or position, on which the transitions depend; they are then not among x.
        The log odds of regime j against the last, after i, are `logit_i_j` plus `logit_i_j_NAME` times each, at time t.

    The likelihood is given the first `order` values, and starts from the chain's long-run probabilities. A fit numbers
    the regimes from 0 by rising mean; if that does not switch, by variance, or else by the first coefficient that does.
    """

    fit_methods = (Autoregressive,)
    commands = (
        Command(
            "switching",
            "a Markov switching regression or autoregression",
            _from_flags,
            (
                Option("--regimes", "for switching (default 2)", "K", COUNT),
                Option("--ar", "add an autoregression", "P", COUNT),
                Option(
                    "--switch",
                    "what differs between regimes: %(choices)s (default mean); repeat for more",
                    "NAME",
                    choices=lambda: _SWITCHES,
                    repeats=True,
                ),
                Option("--driver", "an --exog that moves the transitions; repeat for more", "NAME", repeats=True),
            ),
        ),
    )

    def __init__(
        self,
        regimes: int = 2,
        order: int = 0,
        switching: Sequence[str] | str = ("mean",),
        *,
        drivers: Sequence[str | int] | str | int = (),
    ) -> None:
        self._regimes, self._order = count("regimes", regimes, least=2), count("order", order, least=0)
        asked = {choice("an entry of switching", each, _SWITCHES) for each in _listed(switching)}
        self._switching = tuple(each for each in _SWITCHES if each in asked)
        if not asked:
            raise InputError(f"switching is empty; expected some of {', '.join(map(repr, _SWITCHES))}")
        if "ar" in asked and not self._order:
            raise InputError("switching has 'ar', but order is 0; expected an order of at least 1")
        remembered = self._order + 1 if asked & {"mean", "exog"} else 2
        if self._regimes ** min(max(remembered, 2), 64) > MOST_HISTORIES:
            raise InputError(
                f"regimes is {regimes} and order is {order}, so the filter has {regimes}^{max(remembered, 2)} "
                f"histories to follow; expected at most {MOST_HISTORIES:,}"
            )
        self._drivers = tuple(
            each if isinstance(each, str) else count("a position in drivers", each, least=0)
            for each in _listed(drivers)
        )

    def __repr__(self) -> str:
        drivers = f", drivers={self._drivers}" if self._drivers else ""
        return f"MarkovSwitching(regimes={self._regimes}, order={self._order}, switching={self._switching}{drivers})"

    def saved_arguments(self) -> dict[str, object]:
        return {"regimes": self._regimes, "order": self._order, "switching": self._switching, "drivers": self._drivers}

    def blueprint(self, inputs: Inputs) -> RegimeBlueprint:
        if inputs.series != 1:
            raise InputError(f"y has {inputs.series} series; expected one, or a Model that builds a Switching")
        layout = RegimeLayout(self._regimes, self._order, self._switching, self._driving(inputs), inputs)

        def starts(y: Floats, fixed: Params) -> list[Params]:
            found = islice(regime_starts.starts(layout, y[:, 0]), 3)
            return admissible([layout.params(theta, ordered=True) for theta in found], layout.joints, fixed)

        parts = {"deviation": Part((0,))}
        return RegimeBlueprint(
            layout.parameters,
            layout.build,
            starts,
            joints=layout.joints,
            components=parts,
            priors=layout.priors,
            layout=layout,
        )

    def _driving(self, inputs: Inputs) -> list[int]:
        """The positions of the drivers. A categorical column stands for all its dummies."""
        titles, levels = inputs.exog_names, {} if inputs.exog is None else inputs.exog.levels
        places = set()
        for each in self._drivers:
            if isinstance(each, Integral) and each < len(titles):
                places.add(int(each))
            elif each in titles:
                places.add(titles.index(each))
            elif each in levels:
                places |= {titles.index(f"{each}_{level}") for level in levels[str(each)][1:]}
            else:
                expected = f"columns of exog: {', '.join(titles)}" if titles else "exog= with that column"
                raise InputError(f"drivers has {each!r}; expected {expected}")
        return sorted(places)


def _listed(value: Any) -> list[Any]:
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]
