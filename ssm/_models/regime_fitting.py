"""Maximum likelihood for a switching autoregression: compiled climbs from many starts, and the usual finish."""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import Any, NamedTuple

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
_LONG = 1000  # From so many values on, a larger model gets no more starts than a small one.
_ROUGH_PEAKS = 3  # With gaps the compiled likelihood lacks some terms, so more of its peaks are followed up.
_ROUGHLY, _CLOSELY = 1e-4, 1e-11  # The gains at which each climb stops, and then the best one.
_SAME = 0.01  # Peaks this near in height are taken for one.
_RARE = 1e-6  # A move with a lower probability never happens.
# A regime with so small a share of the largest variance needs so many more values than it has coefficients.
# Otherwise it has only found a few that happen to lie close together.
_NARROW, _SPARE = 0.02, 10


@dataclass(frozen=True, kw_only=True)
class RegimeBlueprint(Blueprint):
    layout: RegimeLayout


class _Peak(NamedTuple):
    height: float
    params: Params
    spike: bool = False


class _CompiledSurface(Surface):
    def __init__(self, space: Space, method: "Autoregressive") -> None:
        super().__init__(space, method.loglik)
        self._method = method

    def many(self, points: Floats) -> Floats:
        values = self._method.logliks(self.space.table(points, self._method.layout.names))
        return np.where(np.isfinite(values), -values, np.inf)


class Autoregressive(Kim):
    name, label = "hamilton", "maximum likelihood with Hamilton's filter"
    known_diffuse = 0
    _profiling = _searched = False

    @cached_property
    def layout(self) -> RegimeLayout:
        assert isinstance(self.blueprint, RegimeBlueprint)
        return self.blueprint.layout

    @cached_property
    def _origin(self) -> float:
        """The compiled likelihood measures y from here, which keeps the digits of a series far from zero."""
        return float(np.nanmedian(self.data.values))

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

    def require_order(self, params: Params, fixed: Params) -> None:
        if not self.in_order(params, fixed):
            raise InputError(f"the regimes are out of order; expected {' <= '.join(self.layout.key_names())}")

    def refit(self, search: Search, seed: int) -> Refit:
        """A profile stays with one numbering of the regimes: with another, every value would have a twin."""
        self._profiling = True
        found = super().refit(search, seed)
        if search.own:
            self.require_order(found.params, {})
        return found

    def maximise(self, search: Search) -> Optimum:
        if len(search.fixed) == len(search.typical):
            return Method.maximise(self, search)
        free, self._searched = len(search.typical) - len(search.fixed), True
        if self.terms(search.typical) <= free:
            raise InputError(f"y has {self._terms} values after its first lags; expected more than {free} parameters")
        if is_constant(self.data.values):
            raise InputError("y is constant; expected data in which there are regimes to tell apart")
        if self._whole or self._compiled.counted.sum() > 2 * free:
            best = self._best(search, self._peaks(search))
        else:  # Too few rows have all their lags for the compiled search.
            best = super().maximise(search)
        if not self.in_order(best.params, search.fixed) and (params := self._renumbered(best.params, search.fixed)):
            best = replace(self._finished(search, [params]), peaks=best.peaks)
        self.notes = [*self.notes, self._durations(best.params), *self._never(best.params)]
        # Where it is the move to the last regime that never happens, the others of its row are free inside their range.
        inside = {name for joint in self.layout.joints for name in joint.names if _RARE < best.params[name] < 1 - _RARE}
        return replace(best, at_bound=tuple(name for name in best.at_bound if name not in inside))

    def assess(self, params: Params) -> tuple[float, float, str]:
        doubt = ""
        if self._searched and (empty := self._empty(params)):
            doubt = f"the data is never in regime {empty[0]}, so its parameters mean nothing; expected fewer regimes"
        elif self._searched and (decided := self._decided(params)):
            doubt = (
                f"the drivers decide the move after regime {decided[0]} with certainty, so its logits grow without "
                "bound; expected fewer drivers or regimes, or the priors of sample()"
            )
        return self.loglik(params), 0.0, doubt

    def _finished(self, search: Search, tops: list[Params]) -> Optimum:
        tops = admissible([params | search.fixed for params in tops], self.blueprint.joints, search.fixed)
        return maximise(search._replace(starts=tops, climbs=len(tops), climbed=self._whole), self.loglik, self.surface)

    def _peaks(self, search: Search) -> list[_Peak]:
        """Those that the starts lead to: the best first, and the spikes last."""
        layout, fixed = self.layout, search.fixed
        axes, supply = self._axes(fixed), starts(layout, self.data.values[:, 0])
        rugged = (layout.switches.sum() > 1 or layout.driven) and self._terms < _LONG
        size = _ROUND * (layout.k - 1) * (2 if rugged else 1)
        given = [] if search.own else list(search.starts)
        wanted = search.effort.starts or len(given) or size
        peaks: list[_Peak] = []
        for _ in range(_ROUNDS if search.own and not search.effort.starts else 1):
            for start in given + [layout.params(theta) for theta in islice(supply, max(wanted - len(given), 0))]:
                with suppress(InputError):
                    peaks.append(self._climbed(start, axes, fixed))
            peaks.sort(key=lambda peak: (peak.spike, not self.in_order(peak.params, fixed), -peak.height))
            if sum(not peak.spike and abs(peak.height - peaks[0].height) < _SAME for peak in peaks) >= _AGREEING:
                break
        if not peaks:
            self.loglik(search.starts[0])
            raise InputError(f"the likelihood cannot be evaluated near {search.starts[0]}")
        if not peaks[0].spike:
            peaks[0] = self._climbed(peaks[0].params, axes, fixed, _CLOSELY)
        return peaks

    def _climbed(self, start: Params, axes: Floats, fixed: Params, negligible: float = _ROUGHLY) -> _Peak:
        theta = self._theta(admissible([start | fixed], self.blueprint.joints, fixed)[0])
        if not math.isfinite(height := self._compiled.climb(theta, axes, negligible)):
            raise NumericalError("the start has no likelihood")
        params = self.layout.params(self._moved(theta, self._origin))
        if self._is_spike(theta, fixed):
            return _Peak(height, params, True)
        return _Peak(height, params if self.in_order(params, fixed) else self._renumbered(params, fixed) or params)

    def _best(self, search: Search, peaks: list[_Peak]) -> Optimum:
        """Finish from the highest peak that does not then turn out to be the foot of a spike."""
        sound = [peak for peak in peaks if not peak.spike]
        if not self.layout.switches[-1] and len(sound) < len(peaks):
            raise NumericalError(
                "y follows the regimes exactly, so the variance falls to zero; expected data with noise"
            )
        if len(sound) < len(peaks):  # To leave a regime empty is no way round a spike.
            sound = [peak for peak in sound if not self._empty(peak.params)]
        while sound:
            distinct = [
                peak for i, peak in enumerate(sound) if i == 0 or abs(sound[i - 1].height - peak.height) > _SAME
            ]
            best = self._finished(search, [peak.params for peak in distinct[: 1 if self._whole else _ROUGH_PEAKS]])
            if not self._is_spike(self._theta(best.params), search.fixed):
                break
            sound = [peak for peak in sound if abs(peak.height - sound[0].height) > _SAME]
        advice = "no 'variance' in switching, fewer regimes, or that variance fixed"
        self.report_spikes(len(peaks) - len(sound), len(peaks), advice)
        ordered = self.in_order(sound[0].params, search.fixed)
        return replace(
            best, peaks=[each.height for each in sound if self.in_order(each.params, search.fixed) == ordered]
        )

    def _is_spike(self, theta: Floats, fixed: Params) -> bool:
        layout = self.layout
        variances = np.exp(layout.split(theta)[0][:, -1])
        free = np.array([names[-1] not in fixed for names in layout.own])
        if (free & (variances < COLLAPSED * self._variance)).any():
            return True
        if not layout.switches[-1]:
            return False
        visits, coefficients = self._compiled.occupancy(theta), layout.switches[:-1].sum()
        could_fit_all = (visits > 0.5) & (visits < coefficients + 0.5)
        lucky = (variances < _NARROW * variances.max()) & (visits < coefficients + _SPARE)
        return bool((free & (could_fit_all | lucky)).any())

    def _empty(self, params: Params) -> list[int]:
        """The regimes in which the data spends next to no time."""
        if self._whole:
            visits = self._compiled.occupancy(self._theta(params))
        else:
            visits = np.asarray(self.smooth(params).probabilities).sum(axis=0)
        return [j for j, count in enumerate(visits) if count < 0.01]

    def _decided(self, params: Params) -> list[int]:
        """The regimes after which some move is certain at some times, and impossible at nearly all the others."""
        P = self.switching(params).transition
        doubtful = ((P > 0.01) & (P < 0.99)).mean(axis=0)
        separated = (P.min(axis=0) < _RARE) & (P.max(axis=0) > 1 - _RARE) & (doubtful < 0.05)
        return np.flatnonzero(separated.any(axis=1)).tolist()

    def _theta(self, params: Params) -> Floats:
        with np.errstate(divide="ignore"):
            return self._moved(self.layout.thetas(self.layout.vector(params)[None])[0], -self._origin)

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

        def add(part: int, place: tuple[Any, ...], directions: Floats) -> None:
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

    def _never(self, params: Params) -> list[str]:
        moves = np.argwhere(self.switching(params).transition.max(axis=0) < _RARE)
        listed = ", ".join(f"{i} to {j}" for i, j in moves)
        return [f"Moves with probability 0: {listed}."] if listed else []

    def _durations(self, params: Params) -> str:
        durations = self.switching(params).durations
        listed = ", ".join(f"{value:.4g} in regime {j}" for j, value in enumerate(np.median(durations, axis=0)))
        return f"Expected durations{' (the median over time)' if len(durations) > 1 else ''}: {listed}."
