"""Maximum likelihood for a switching autoregression: compiled climbs from many starts, and the usual finish."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import numpy as np

from ssm._core.errors import InputError, NumericalError
from ssm._core.parameters import Params, admissible
from ssm._engines.switching.forward import given_rows
from ssm._engines.switching.hamilton import Hamilton
from ssm._inference.blueprint import Blueprint
from ssm._inference.likelihood.maximise import Optimum, Search, maximise
from ssm._inference.likelihood.method import Method, Refit
from ssm._inference.likelihood.search import Surface
from ssm._inference.likelihood.space import Space
from ssm._inference.likelihood.switching import COLLAPSED, Kim
from ssm._inference.summary import is_constant
from ssm._models.regime_layout import RegimeLayout
from ssm._models.regime_starts import starts
from ssm_kernels.compile import Floats

_ROUND, _ROUNDS, _AGREEING = 12, 4, 3  # Starts come in rounds, until so many have reached the best peak.
_SAME = 0.01  # Peaks this near in height are taken for one.
_NARROW, _SPARE = 0.02, 5  # A regime with so small a share of the largest variance needs so many more values than
# it has coefficients. Otherwise it has only found a few that happen to lie close together.


@dataclass(frozen=True, kw_only=True)
class RegimeBlueprint(Blueprint):
    layout: RegimeLayout


class _Peak(NamedTuple):
    height: float
    params: Params


class _CompiledSurface(Surface):
    def __init__(self, space: Space, method: "Autoregressive") -> None:
        super().__init__(space, method.loglik)
        self._method = method

    def many(self, points: Floats) -> Floats:
        values = self._method.logliks(self.space.table(points, self._method.layout.names))
        return np.where(np.isfinite(values), -values, np.inf)


class Autoregressive(Kim):
    name, label = "hamilton", "maximum likelihood with Hamilton's filter"
    _profiling = False

    @cached_property
    def layout(self) -> RegimeLayout:
        assert isinstance(self.blueprint, RegimeBlueprint)
        return self.blueprint.layout

    @cached_property
    def _origin(self) -> float:
        """The compiled likelihood measures y from here, which keeps the digits of a series far from zero."""
        return float(np.nanmean(self.data.values))

    @cached_property
    def _compiled(self) -> Hamilton:
        layout, y = self.layout, self.data.values[:, 0] - self._origin
        X = np.broadcast_to(layout.X, (len(y), layout.q))
        return Hamilton(y, X, layout.Z, layout.k, layout.order, layout.remembers)

    @cached_property
    def _terms(self) -> int:
        y = self.data.values
        return int(np.count_nonzero(~np.isnan(y[given_rows(self.layout.order, y) :])))

    @cached_property
    def _whole(self) -> bool:
        """Whether the compiled likelihood has every term, as it does unless some lags are missing."""
        return self._terms > 0 and self._compiled.counted.sum() == self._terms

    def terms(self, params: Params) -> int:
        if not self._terms:
            raise InputError(f"y has no value after {self.layout.order} in a row; expected more data, or a lower order")
        return self._terms

    def _moved(self, thetas: Floats, by: float) -> Floats:
        """With every mean raised."""
        each, moved = len(self.layout.own[0]), thetas.copy()
        moved[..., : self.layout.k * each : each] += by
        return moved

    def logliks(self, values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            return self._compiled.logliks(self._moved(self.layout.thetas(values), -self._origin))

    def loglik(self, params: Params) -> float:
        """Where the compiled one fails, the filter says why."""
        if self._whole and math.isfinite(value := float(self.logliks(self.layout.vector(params)[None])[0])):
            return value
        return super().loglik(params)

    def surface(self, space: Space, start: Params) -> Surface:
        return _CompiledSurface(space, self) if self._whole else super().surface(space, start)

    def in_order(self, params: Params, fixed: Params) -> bool:
        """Whoever fixes one of the parameters that number the regimes has numbered them."""
        names = self.layout.key_names()
        keys = [params[name] for name in names]
        return keys == sorted(keys) or (not self._profiling and any(name in fixed for name in names))

    def refit(self, search: Search, seed: int) -> Refit:
        """A profile stays with one numbering of the regimes: with another, every value would have a twin."""
        self._profiling = True
        found = super().refit(search, seed)
        if not self.in_order(found.params, {}) and self.in_order(search.starts[0], {}) and search.own:
            raise NumericalError("the regimes change places")
        return found

    def maximise(self, search: Search) -> Optimum:
        if len(search.fixed) == len(search.typical):
            return Method.maximise(self, search)
        free = len(search.typical) - len(search.fixed)
        if self.terms(search.typical) <= free:
            raise InputError(f"y has {self._terms} values after its first lags; expected more than {free} parameters")
        if is_constant(self.data.values):
            raise InputError("y is constant; expected data in which there are regimes to tell apart")
        if self._compiled.counted.sum() <= 2 * free and not self._whole:  # Too few rows have all their lags.
            found = super().maximise(search)
            peaks = [_Peak(height, found.params) for height in sorted(found.peaks, reverse=True)]
        else:
            peaks = self._peaks(search)
        best = self._finished(search, peaks[0].params)
        if not self.in_order(best.params, search.fixed) and (params := self._renumbered(best.params, search.fixed)):
            best = self._finished(search, params)
        if not self._whole:
            self.report_spikes(int(self._spike(best.params)), 1, self._advice())
        self.notes = [*self.notes, self._durations(best.params)]
        return replace(best, peaks=[peak.height for peak in peaks])

    def _finished(self, search: Search, params: Params) -> Optimum:
        start = admissible([params | search.fixed], self.blueprint.joints, search.fixed)
        return maximise(search._replace(starts=start, climbs=1, climbed=self._whole), self.loglik, self.surface)

    def _peaks(self, search: Search) -> list[_Peak]:
        """Those that the starts lead to, but for spikes. The best comes first."""
        layout, fixed = self.layout, search.fixed
        axes, supply = self._axes(fixed), starts(layout, self.data.values[:, 0])
        switches = sum(one != other for one, other in zip(*layout.own[:2], strict=True))
        size = _ROUND * (layout.k - 1) * (1 if switches == 1 and not layout.driven else 2)
        given = [] if search.own else list(search.starts)
        wanted = search.effort.starts or len(given) or size
        peaks: list[_Peak] = []
        climbs = 0
        for _ in range(_ROUNDS if search.own and not search.effort.starts else 1):
            for start in given + [layout.params(theta) for theta in islice(supply, max(wanted - len(given), 0))]:
                with suppress(InputError):
                    peaks += self._climbed(admissible([start | fixed], self.blueprint.joints, fixed)[0], axes, fixed)
                    climbs += 1
            peaks.sort(key=lambda peak: (not self.in_order(peak.params, fixed), -peak.height))
            if sum(abs(peak.height - peaks[0].height) < _SAME for peak in peaks) >= _AGREEING:
                break
        if not climbs:
            self.loglik(search.starts[0])
            raise InputError(f"the likelihood cannot be evaluated near {search.starts[0]}")
        self.report_spikes(climbs - len(peaks), climbs, self._advice())
        return [peak for peak in peaks if self.in_order(peak.params, fixed)] or peaks

    def _advice(self) -> str:
        if self.layout.own[0][-1] == self.layout.own[1][-1]:
            return "data with noise, or fewer regimes"
        return "no 'variance' in switching, fewer regimes, or that variance fixed"

    def _climbed(self, start: Params, axes: Floats, fixed: Params) -> list[_Peak]:
        """The peak above a start; none if it is a spike."""
        layout = self.layout
        theta = self._moved(layout.thetas(layout.vector(start)[None])[0], -self._origin)
        if not math.isfinite(height := self._compiled.climb(theta, axes)):
            raise NumericalError("the start has no likelihood")
        variances = np.exp(layout.split(theta)[0][:, -1])
        free = np.array([names[-1] not in fixed for names in layout.own])
        if (free & (variances < COLLAPSED * self._variance)).any():
            return []
        if (narrow := free & (variances < _NARROW * variances.max())).any():
            coefficients = sum(one != other for one, other in zip(*layout.own[:2], strict=True)) - 1
            if (self._compiled.occupancy(theta)[narrow] < coefficients + _SPARE).any():
                return []
        params = layout.params(self._moved(theta, self._origin))
        return [_Peak(height, params if self.in_order(params, fixed) else self._renumbered(params, fixed) or params)]

    @cached_property
    def _variance(self) -> float:
        """The size of a usual step of y, squared. A few huge jumps leave it as it is."""
        y = self.data.values[~np.isnan(self.data.values)]
        steps = np.abs(np.diff(y))
        return float(np.median(steps[steps > 0])) ** 2

    def _renumbered(self, params: Params, fixed: Params) -> Params | None:
        """With the regimes in order, unless that would move a fixed parameter."""
        layout = self.layout
        ordered = layout.params(layout.thetas(layout.vector(params)[None])[0], ordered=True)
        kept = all(math.isclose(ordered[name], value, rel_tol=1e-9, abs_tol=1e-12) for name, value in fixed.items())
        return ordered if kept else None

    def _axes(self, fixed: Params) -> Floats:
        """Rows: the directions in which theta may move, each about a standard error long and little correlated."""
        layout, n = self.layout, self._terms
        size = len(layout.own[0]) * layout.k + layout.k**2 * layout.Z.shape[1]
        axes: list[Floats] = []

        def add(part: int, place: tuple[object, ...], directions: Floats) -> None:
            for direction in directions:
                axes.append(np.zeros(size))
                layout.split(axes[-1])[part][place] = direction

        names, q, sd = np.array(layout.own), layout.q, math.sqrt(self._variance)
        # What switches is estimated within one regime, and the rest from all. Slopes turn about their regressor's mean.
        for c, column in enumerate(names.T):
            for name in dict.fromkeys(column.tolist()):
                if name not in fixed:
                    regimes, direction = column == name, np.eye(len(names.T))[c] * (sd if c < q else 1)
                    if 0 < c < q:
                        direction /= layout.X[:, c].std() or 1
                        means = set(names[regimes, 0]) - fixed.keys()
                        if set(names[regimes, 0]) == means and not means & set(names[~regimes, 0]):
                            direction[0] = -direction[c] * layout.X[:, c].mean()
                    add(0, (regimes,), direction[None] * math.sqrt(layout.k / regimes.sum() / n))
        Z = layout.Z
        for i, row in enumerate(layout.moves):
            for j, terms in enumerate(row):
                turn = np.diag(1 / np.where(Z.std(axis=0) > 0, Z.std(axis=0), 1))
                if terms[0] not in fixed:
                    turn[1:, 0] = -(turn @ Z.mean(axis=0))[1:]
                add(1, (i, j), turn[[name not in fixed for name in terms]] * math.sqrt(8 * layout.k / n))
        return np.array(axes)

    def _durations(self, params: Params) -> str:
        durations = self.switching(params).durations
        listed = ", ".join(f"{value:.4g} in regime {j}" for j, value in enumerate(np.median(durations, axis=0)))
        return f"Expected durations{' (the median over time)' if len(durations) > 1 else ''}: {listed}."
