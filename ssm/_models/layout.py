"""The matrices, parameters and starts of a sum of components."""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from ssm._core.errors import InputError
from ssm._core.families.base import Family
from ssm._core.families.continuous import Gamma, Normal, StudentT
from ssm._core.families.several import for_series, members_of
from ssm._core.matrices import Matrices
from ssm._core.parameters import Parameter, Params, admissible, step_variance
from ssm._core.systems import LinearSystem
from ssm._inference.batch import Batch, Independent
from ssm._inference.blueprint import Blueprint, Inputs, Part
from ssm._inference.likelihood.exact import noiseless
from ssm._models.components import Block, Views
from ssm._models.moments import Reduced, differenced, reduced_form, series_starts, shape_starts, shortcut
from ssm._models.polynomials import constraint
from ssm._models.structural_fitting import StructuralBatch
from ssm._models.trial_form import Form
from ssm_kernels.compile import Floats

Prior = Mapping[str, tuple[float, float]]
_WIDTHS: dict[type[Family], str] = {StudentT: "scale", Gamma: "shape", Normal: "variance"}


class Layout:
    """Where each block of each series goes. All that does not depend on a parameter is built once.

    correlated : whether the first two shocks have the correlation `rho`. The first must be to a diffuse state.
    """

    def __init__(
        self,
        blocks: list[Block],
        inputs: Inputs,
        family: Family | tuple[Family, ...] | None,
        irregular: bool,
        prior: Prior,
        correlated: bool = False,
    ) -> None:
        self.correlated = correlated
        p, size = inputs.series, sum(len(block.states) for block in blocks)
        self.blocks, self.damped = blocks, any(block.damped for block in blocks)
        self.tags = [""] if p == 1 else [f"[{name}]" for name in inputs.names or range(p)]
        self.family = None if family is None else for_series(family, self.tags).current()
        self.noise = [f"var_irregular{tag}" for tag in self.tags] if irregular and family is None else []
        m = p * size
        Z, T = np.zeros((max(len(block.Z) for block in blocks), p, m)), np.zeros((1, m, m))
        diffuse, states = np.zeros(m, bool), list[str]()
        self.placed: list[tuple[Block, int, slice]] = []
        self.shocks: dict[int, str] = {}
        for i, tag in enumerate(self.tags):
            for block in blocks:
                where = slice(len(states), len(states) + len(block.states))
                Z[:, i, where], T[0, where, where], diffuse[where] = block.Z, block.T, not block.stationary
                diffuse[[where.start + j for j in block.damped]] = False
                self.shocks |= {where.start + j: name + tag for j, name in block.shocks.items()}
                self.placed.append((block, i, where))
                states += [name + tag for name in block.states]
        self.variances = [*self.noise, *dict.fromkeys(self.shocks.values())]
        self.others = [
            dataclasses.replace(item, name=item.name + self.tags[i])
            for block, i, _ in self.placed
            for item in block.parameters
        ]
        self.others += self.family.free_parameters() if self.family else []
        self.others += [Parameter("rho", lower=-1, upper=1)] if correlated else []
        _require_distinct("state", states)
        _require_distinct("parameter", self.variances + [item.name for item in self.others])
        self.fills = [
            (block.fill, where, [name + self.tags[i] for name in _arguments(block)])
            for block, i, where in self.placed
            if block.fill
        ]
        self.prior = _place_prior(prior, states, diffuse, T[0])
        R = np.eye(m)[None][:, :, list(self.shocks)].copy() if self.shocks else np.zeros((1, m, 1))
        zeros = np.zeros((1, 1, 1)), np.zeros((1, p, p)), R, np.zeros((1, p)), np.zeros((1, m)), np.zeros(m)
        self.template = Matrices(Z, T, *zeros, np.zeros((m, m)), diffuse, tuple(states))

    def own_variances(self) -> list[str]:
        """Those that each series has, without its tag."""
        shocks = dict.fromkeys(name for block in self.blocks for name in block.shocks.values())
        return ["var_irregular", *shocks] if self.noise else list(shocks)

    def build(self, params: Params) -> LinearSystem:
        return self.system(params, *self.disturbances(params))

    def disturbances(self, params: Params) -> tuple[Floats, Floats]:
        Q, H = self.template.Q, self.template.H
        if self.shocks:
            Q = _diagonal([params[name] for name in self.shocks.values()])
        if self.correlated:
            Q[0, 0, 1] = Q[0, 1, 0] = params["rho"] * math.sqrt(Q[0, 0, 0] * Q[0, 1, 1])
        if self.noise:
            H = _diagonal([params[name] for name in self.noise])
        return Q, H

    def system(self, params: Params, Q: Floats, H: Floats) -> LinearSystem:
        base = self.template
        Z, T, _, _, R, d, c, a1, P1 = base[:9]
        if self.fills or self.prior is not None:
            T, c, a1, P1 = T.copy(), c.copy(), a1.copy(), P1.copy()
        for fill, where, names in self.fills:
            fill([params[name] for name in names], Views(T[0, where, where], c[0, where], a1[where], P1[where, where]))
        if self.prior is not None:
            given, mean, variance = self.prior
            block = np.ix_(given, given)
            step, shocks = T[0][block], R[0, given]
            a1[given], P1[block] = (c[0, given] + step @ mean, step * variance @ step.T + shocks @ Q[0] @ shocks.T)
        matrices = Matrices(Z, T, Q, H, R, d, c, a1, P1, base.diffuse, base.state_names)
        return LinearSystem(matrices, None if self.family is None else self.family.at(params))

    @cached_property
    def reduced(self) -> Reduced:
        return reduced_form(self.blocks, bool(self.noise or self.family))

    def rough_signal(self, y: Floats) -> Floats:
        """y itself, unless there is a family."""
        return y if self.family is None else np.where(np.isnan(y), np.nan, self.family.rough_signal(y))

    def starts(self, y: Floats, fixed: Params) -> list[Params]:
        extra: Params = {}
        if self.family is not None:
            self.family.check(y)
            y, extra = self.rough_signal(y), self.family.starts(y)
            extra = {item.name: extra[item.name] for item in self.family.free_parameters() if item.name in extra}
        each = [
            series_starts(self.blocks, self.reduced, y[:, i], bool(self.noise), self.family is not None)
            for i in range(y.shape[1])
        ]
        return [
            {name + tag: value for tag, start in zip(self.tags, together, strict=True) for name, value in start.items()}
            | extra
            for together in zip(*each, strict=False)
        ]

    def screen(self, y: Floats, starts: list[Params], fixed: Params) -> list[Params]:
        """A Gaussian model has its batch find further starts, and one with a family has none."""
        if self.family is not None:
            self._require_noise(self.family, y, starts[0], fixed)
        return []

    @cached_property
    def form(self) -> Form:
        return Form(self.blocks, self.reduced, bool(self.noise), self.correlated)

    @property
    def _skips_lags(self) -> bool:
        """A batch moves an autoregression by its partial autocorrelations, which cannot hold a lag at zero."""
        return any(block.lags for block in self.blocks)

    def rough_start(self, y: Floats) -> Params | None:
        """Values of the right size, if `batch` is to search. A lone variance needs no search, and a model with a
        shortcut is spared the time that a batch takes to compile."""
        if self.family is not None or self.damped or len(self.variances) + len(self.others) < 2 or not self.variances:
            return None
        if self._skips_lags:
            return None
        if self.prior is None and differenced(self.blocks, self.reduced, y) is not None:
            return None
        shape = shape_starts([block for block in self.blocks if block.stationary], np.zeros(len(y)))[0]
        shapes = {name + tag: value for tag in self.tags for name, value in shape.items()}
        return dict.fromkeys(self.variances, step_variance(y) / len(self.variances)) | shapes

    def batch(self, y: Floats) -> Batch | None:
        """It takes a state that has a prior for diffuse, and leaves out a series that no filter suits."""
        if self.family is not None or self.damped or self._skips_lags:
            return None
        names = self.variances + [item.name for item in self.others]
        each = (StructuralBatch.of(self.form, y[:, i], names, tag) for i, tag in enumerate(self.tags))
        if not (members := [member for member in each if member is not None]):
            return None
        batch = members[0] if len(members) == 1 else Independent(members)
        batch.faithful = self.prior is None and len(members) == len(self.tags)
        return batch

    def _require_noise(self, family: Family, y: Floats, start: Params, fixed: Params) -> None:
        """A continuous density can narrow without end, and a simulated likelihood cannot follow it there."""
        free = {item.name for item in family.free_parameters()} - set(fixed)
        members = members_of(family)
        tags = self.tags if len(members) > 1 else [""]
        widths = [_WIDTHS.get(type(each), "") + tag for each, tag in zip(members, tags, strict=True)]
        if not free & set(widths):
            return
        exact = noiseless(self.build(start).matrices, self.rough_signal(y))
        for name, tag, unbounded in zip(widths, tags, exact if len(members) > 1 else [exact.all()], strict=True):
            if name in free and unbounded:
                raise InputError(
                    f"y{tag} is constant, or follows the model exactly, which leaves no noise to estimate {name} from; "
                    f"expected a model without a family, or a fixed {name}"
                )

    def blueprint(self) -> Blueprint:
        parts, coefficients = {}, []
        for block, i, where in self.placed:
            tag, states = self.tags[i], tuple(range(where.start, where.stop))
            parts[block.name + tag] = Part(states, i)
            parts |= {block.states[j] + tag: Part((states[j],)) for j in block.shown}
            if block.regression:
                coefficients += [j for j in states if j not in self.shocks]
            elif block.name == "level" and not block.shocks and not block.parameters:
                coefficients.append(states[-1])  # Of a straight line, only the slope is constant.
        searching = self.damped or any(block.stationary for block in self.blocks)
        joints = tuple(
            constraint([name + self.tags[i] for name in block.autoregressive], lags=block.lags)
            for block, i, _ in self.placed
            if block.autoregressive
        )
        return Blueprint(
            (*(Parameter(name, lower=0) for name in self.variances), *self.others),
            self.build,
            lambda y, fixed: admissible(self.starts(y, fixed), joints, fixed),
            screen=self.screen,
            batch=self.batch,
            rough_start=self.rough_start,
            climbs=(2 if self.family else 8) if searching else 1,
            shortcut=lambda y: None if self.prior else shortcut(self.blocks, self.reduced, y),
            joints=joints,
            scale=tuple(self.variances) if self.prior is None else (),
            components=parts,
            coefficients=tuple(coefficients),
        )


def _arguments(block: Block) -> list[str]:
    return [*(item.name for item in block.parameters), *dict.fromkeys(block.shocks.values())]


def _diagonal(values: list[float]) -> Floats:
    out = np.zeros(len(values) ** 2)
    out[:: len(values) + 1] = values
    return out.reshape(1, len(values), len(values))


def _require_distinct(kind: str, names: Sequence[str]) -> None:
    if repeated := [name for name, times in Counter(names).items() if times > 1]:
        raise InputError(
            f"two components have a {kind} called {repeated[0]!r}; expected each component once, or with its own name="
        )


def _place_prior(prior: Prior, states: list[str], diffuse: Any, T: Floats) -> tuple[Any, Floats, Floats] | None:
    """The states that have a prior, with their means and variances. They are taken out of `diffuse`."""
    if not prior:
        return None
    allowed = [name for name, flag in zip(states, diffuse, strict=True) if flag]
    if unknown := [name for name in prior if name not in allowed]:
        raise InputError(f"prior has the name {unknown[0]!r}; expected diffuse states, from: {', '.join(allowed)}")
    given = np.array([states.index(name) for name in prior])
    diffuse[given] = False
    if (needed := T[given].any(axis=0) & diffuse).any():
        raise InputError(
            f"prior lacks {states[needed.argmax()]}; expected it too, since it drives a state that has one"
        )
    if (drivers := np.setdiff1d(np.flatnonzero(T[given].any(axis=0)), given)).size:
        raise InputError(f"prior has a state that the damped {states[drivers[0]]} drives; expected none for its trend")
    mean, variance = np.array(list(prior.values())).T
    return given, mean, variance
