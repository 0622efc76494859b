"""A sum of components in the form that the kernels for many trials take."""

import math
from collections.abc import Sequence

import numpy as np

from ssm._core.parameters import Parameter, Params
from ssm._engines.kalman.trials import States, Structure
from ssm._inference.likelihood.space import NEAREST
from ssm._models.components import Block
from ssm._models.moments import Reduced
from ssm._models.polynomials import from_partials, to_partials
from ssm_kernels.compile import Floats
from ssm_kernels.gaussian.stationary_parts import IS_CYCLE, ORDER, SHAPE, VARIANCE

_ALL_BUT = 2e-7  # How near to 1 a climb takes the damping of a wave that never fades.


class Form:
    """Where each parameter stands in a trial: the variances, the shapes, any correlation and then those of the mean."""

    def __init__(self, blocks: Sequence[Block], reduced: Reduced, irregular: bool, correlated: bool) -> None:
        self.blocks, self.reduced, self.correlated = blocks, reduced, correlated
        shocks = dict.fromkeys(name for block in blocks for name in block.shocks.values())
        self.variances = ["var_irregular", *shocks] if irregular else list(shocks)
        self.means = {name: power for block in blocks for name, power in block.means.items()}
        self.shapes: list[Parameter] = []
        parts, state = [], 0
        for block in blocks:
            if block.stationary:
                variance, shape = self.variances.index(block.shocks[0]), len(self.variances) + len(self.shapes)
                parts.append([not block.autoregressive, variance, shape, len(block.states), state, 0])
                self.shapes += [item for item in block.parameters if item.name not in self.means]
            state += len(_moving(block))
        self.size = state  # The states, but for constant coefficients.
        self.parts = np.array(parts, np.int64).reshape(-1, 6)
        self.entries = [*self.variances, *(item.name for item in self.shapes), *(["rho"] if correlated else [])]

    def structure(self, n: int) -> Structure:
        means = np.empty((n, len(self.means)))
        for j, power in enumerate(self.means.values()):
            means[:, j] = np.arange(n) ** power
        regressions = (block for block in self.blocks if block.regression)
        constant = [block.Z[:, j] for block in regressions for j in range(len(block.states)) if j not in block.shocks]
        return Structure(len(self.entries), self.parts, means, np.array(constant).reshape(-1, n).T)

    def design(self) -> Floats:
        """As `ReducedTrials` takes it."""
        design = np.zeros((len(self.reduced.roots), len(self.variances)))
        design[:, [self.variances.index(name) for name in self.reduced.names]] = self.reduced.design
        return design

    def states(self) -> States:
        m, first = self.size, 0
        Z = np.zeros((max(len(block.Z) for block in self.blocks), m))
        T, diffuse, noise = np.zeros((m, m)), np.ones(m, bool), np.zeros((m + 1, len(self.variances)))
        for block in self.blocks:
            kept = _moving(block)
            where = slice(first, first + len(kept))
            Z[:, where], T[where, where] = block.Z[:, kept], block.T[kept][:, kept]
            for j, name in block.shocks.items():
                noise[first + kept.index(j), self.variances.index(name)] = 1
            if block.stationary:
                diffuse[where] = False
                T[first : first + (1 if block.autoregressive else 2), where] = math.nan
            first += len(kept)
        noise[m] = [name == "var_irregular" for name in self.variances]
        return States(Z, T, diffuse, noise, len(self.entries) - 1 if self.correlated else -1)

    def shape(self, params: Params) -> list[float]:
        """The entries of a trial after the variances; NaN for an autoregression that is not stationary."""
        shape = [params[name] for name in self.entries[len(self.variances) :]]
        for part in self.parts.tolist():
            first = part[SHAPE] - len(self.variances)
            if part[IS_CYCLE]:
                shape[first] = math.cos(2 * math.pi / shape[first])
            else:
                where = slice(first, first + part[ORDER])
                shape[where] = to_partials(shape[where]) or [math.nan] * part[ORDER]
        return shape

    def params(self, trial: list[float]) -> Params:
        """The reverse of `stationary_parts.from_parameters`."""
        for part in self.parts.tolist():
            shape = slice(part[SHAPE], part[SHAPE] + part[ORDER])
            # A wave that all but never fades goes on its bound, where its shocks' variance is in proportion.
            last = shape.stop - 1
            if abs(trial[last]) > 1 - _ALL_BUT:
                trial[last] = math.copysign(1 - (NEAREST / 2 if part[IS_CYCLE] else NEAREST), trial[last])
            trial[part[VARIANCE]] *= _shock_share(part[IS_CYCLE], trial[shape])
            if part[IS_CYCLE]:
                period = self.shapes[part[SHAPE] - len(self.variances)]
                length = 2 * math.pi / math.acos(min(max(trial[part[SHAPE]], -1), 1 - 1e-15))
                # A search takes a value on its bound for a start to move away from.
                trial[part[SHAPE]] = min(max(length, period.lower * (1 + 1e-12)), period.upper)
            else:
                trial[shape] = from_partials(trial[shape])
        return dict(zip(self.entries, trial, strict=True))

    def bounds(self, start: Params, fixed: Params) -> tuple[Floats, set[str]]:
        """Of the entries after the variances; and the fixed parameters that those bounds hold."""
        names = self.entries[len(self.variances) :]
        bounds, held = [(NEAREST - 1, 1 - NEAREST)] * len(names), set[str]()
        groups = [[len(names) - 1]] if self.correlated else []
        for part in self.parts.tolist():
            first = part[SHAPE] - len(self.variances)
            if part[IS_CYCLE]:
                period = self.shapes[first]
                bounds[first] = math.cos(2 * math.pi / period.lower), math.cos(2 * math.pi / period.upper)
                bounds[first + 1] = NEAREST / 2, 1 - NEAREST / 2
            groups += [[first], [first + 1]] if part[IS_CYCLE] else [list(range(first, first + part[ORDER]))]
        for group in groups:
            if all(names[i] in fixed for i in group):
                for i in group:
                    bounds[i] = (self.shape(start | fixed)[i],) * 2
                    held.add(names[i])
        return np.array(bounds).reshape(-1, 2), held


def _moving(block: Block) -> list[int]:
    """The states that are not constant coefficients."""
    return sorted(block.shocks) if block.regression else list(range(len(block.states)))


def _shock_share(cycle: int, shape: list[float]) -> float:
    """The variance of a stationary component's shocks over that of its steps."""
    correlation, factors = (shape[0] * shape[1], shape[1:]) if cycle else (shape[0], shape)
    return math.prod((1 - x) * (1 + x) for x in factors) / (2 * (1 - correlation))
