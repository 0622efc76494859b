"""The search for a VARMA's maximum.

A moving average has the same likelihood as its mirror image in the unit circle. So a climb may cross the circle, and is
then taken back to the invertible side; and a peak on the circle is as smooth as any other. Fixed entries may rule out
the image. A barrier then keeps the climbs inside, and is lowered by stages.
"""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np

from ssm._core.kinds.matrix import ParameterMatrix
from ssm._core.kinds.var import companion, shrunk
from ssm._core.parameters import Coordinates, Params
from ssm._inference.blueprint import Blueprint
from ssm._inference.likelihood.lanes.method import LaneKalman
from ssm._inference.likelihood.lanes.surface import Objective, whitened
from ssm._inference.likelihood.maximise import Optimum, Search
from ssm._models.placed import Placed, by_column, positions
from ssm._models.varma_layout import Layout
from ssm._models.varma_starts import interpolated, invertible, lagged, ma_root
from ssm_kernels.compile import Floats, Ints
from ssm_kernels.gaussian.stationary_score import Arrays

_ON_THE_CIRCLE = 1e-4  # How near an eigenvalue of the moving average must be to count as on it.
_INSIDE = 1 - 1e-9
_BARRIERS = 1e-1, 1e-2, 1e-3, 1e-4  # The last is about what it costs in log-likelihood.


@dataclass(frozen=True)
class VARMABlueprint(Blueprint):
    layout: Layout = field(kw_only=True)


class _Likelihood(Placed):
    def __init__(self, layout: Layout, where: Mapping[str, Ints], y: Floats) -> None:
        k, m, x = layout.k, layout.m, layout.design(len(y))
        self._k, self._driven, self._first = k, layout.driven, int(layout.mean is not None)
        columns = x.shape[1] if layout.driven else 0
        owners = Arrays(*(np.full(shape, -1) for shape in ((k, m), (m, m), (m, m), k, (k, x.shape[1]), (m, columns))))
        for kind, order, first in ("ar", layout.p, 0), ("ma", layout.q, layout.first_shock):
            for lag in range(order):
                owners.T[:k, first + lag * k : first + (lag + 1) * k] = where[f"{kind}_{lag + 1}"]
        shocked, shock = np.nonzero(layout.R)
        owners.V[np.ix_(shocked, shocked)] = where["cov"][np.ix_(shock, shock)]
        if x.size:
            owners.D[:] = np.column_stack([where[name] for name in ("mean", "beta") if name in where])
        constants = [np.eye(k, m), layout.T, *np.zeros(4)]
        pattern = Arrays(*(np.where(owner < 0, value, np.nan) for owner, value in zip(owners, constants, strict=True)))
        super().__init__(pattern, owners, y, x)

    def fill(self, theta: Floats, entries: Floats) -> None:
        if self._driven:
            system, betas = self.score.arrays(entries), np.s_[:, :, self._first :]
            system.C[betas] = system.T[:, :, : self._k] @ system.D[betas]

    def pull(self, theta: Floats, entries: Floats, in_entries: Floats, slopes: Floats) -> None:
        if self._driven:
            system, slope, betas = self.score.arrays(entries), self.score.arrays(in_entries), np.s_[:, :, self._first :]
            slope.T[:, :, : self._k] += slope.C[betas] @ system.D[betas].mT
            slope.D[betas] += system.T[:, :, : self._k].mT @ slope.C[betas]


class _Barrier:
    """An objective less `weight` log trace(S), where S = M S M' + I for the moving average's companion matrix M.

    where, units : the position and the unit of each entry of M's first rows.
    """

    def __init__(self, objective: Objective, where: Ints, units: Floats, weight: float) -> None:
        self._objective, self._where, self._units, self._weight = objective, where, units, weight

    def __call__(self, theta: Floats, wanted: bool) -> tuple[Floats, Floats]:
        logliks, slopes = self._objective(theta, wanted)
        k, size = self._where.shape
        M = np.eye(size, k=-k)[None].repeat(len(theta), axis=0)
        M[:, :k] = -theta[:, self._where] / self._units
        S, dual, power = np.eye(size), np.eye(size), M
        for _ in range(40):
            S, dual, power = S + power @ S @ power.mT, dual + power.mT @ dual @ power, power @ power
            if not ((left := np.abs(power).max(axis=(1, 2))) > 1e-12).any():
                break
        trace = np.where(left <= 1e-12, np.trace(S, axis1=1, axis2=2), np.nan)
        if wanted:
            slopes[:, self._where] += 2 * self._weight * (dual @ M @ S)[:, :k] / self._units / trace[:, None, None]
        return logliks - self._weight * np.log(trace), slopes


def _root(columns: Floats) -> Floats:
    """R such that R' R is the mean of the rows' outer products."""
    return np.asarray(np.linalg.qr(columns, mode="r")) / math.sqrt(len(columns))


def _kron(A: Floats, B: Floats) -> Floats:
    """As np.kron, which takes ten times as long on small matrices."""
    return np.asarray(A[:, None, :, None] * B[:, None]).reshape(len(A) * len(B), -1)


def _information(layout: Layout, y: Floats, start: Params) -> list[tuple[list[ParameterMatrix], Floats]]:
    """Groups of matrices, each with a root of its information at one time, roughly.

    A group is as in a regression of all the series on the same columns X, whose information is X' X kron cov^-1.
    """
    (n, k), p = y.shape, layout.p
    L = np.linalg.cholesky(layout.cov.array(start))
    whiten = np.linalg.inv(L)
    outside, x = [matrix for matrix in (layout.mean, layout.beta) if matrix], layout.design(n)
    inside, driving = [], x[:, :0]
    if layout.driven:  # The regressors then stand beside the lags.
        inside = [outside.pop()]
        x, driving = np.hsplit(x, [len(outside)])
    w = y - x @ np.column_stack([np.zeros((k, 0)), *(matrix.array(start) for matrix in outside)]).T
    sd = np.sqrt(np.nanmean(w * w, axis=0))

    groups = []
    if layout.ar:
        columns = np.hstack([lagged(interpolated(w / sd) * sd, p), driving])
        groups.append(([*layout.ar.lags, *inside], _kron(_root(columns[min(p, n // 4) :]), whiten)))
    if layout.ma:
        groups.append((list(layout.ma.lags), _kron(_kron(np.eye(layout.q), L.T), whiten)))
    if outside:  # The autoregression filters these columns, but for their first row.
        roots = np.hsplit(_root(np.hstack([x, lagged(x, p)])[min(p, n - 1) :]), p + 1)
        weights = whiten @ np.concatenate([np.eye(k)[None], -layout.lags(layout.ar, start)])
        first = _kron(_root(x), np.diag(1 / sd) / math.sqrt(n))
        groups.append((outside, np.vstack([sum(map(_kron, roots, weights)), first])))
    return groups


class VARMAKalman(LaneKalman):
    @property
    def _layout(self) -> Layout:
        return cast(VARMABlueprint, self.blueprint).layout

    def objective(self) -> Objective:
        return _Likelihood(self._layout, positions(self.blueprint), self.data.values)

    def coefficients(self, start: Params, fixed: Params) -> Coordinates:
        bounded = {item.name: 0.0 for item in self.blueprint.parameters if item.upper < math.inf}
        groups = _information(self._layout, self.data.values, start)
        return whitened([(by_column(matrices), root) for matrices, root in groups], start, fixed | bounded)

    def equivalents(self, points: Sequence[Params], fixed: Params) -> dict[int, Params]:
        ma, cov, found = self._layout.ma, self._layout.cov, dict[int, Params]()
        if ma is None:
            return found
        stacks = np.array([ma.array(params) for params in points])
        roots = np.abs(np.linalg.eigvals(companion(-stacks))).max(axis=1)
        for i in np.flatnonzero(roots > 1 + _ON_THE_CIRCLE).tolist():
            with suppress(np.linalg.LinAlgError):
                lags, S = invertible(stacks[i], cov.array(points[i]))
                sd = np.sqrt(S.diagonal())
                image, units = ma.named(lags) | cov.named(S), ma.named(self._units(S)) | cov.named(np.outer(sd, sd))
                if all(abs(image[name] - fixed[name]) < 1e-9 * units[name] for name in image.keys() & fixed.keys()):
                    found[i] = points[i] | image | fixed
        return found

    def _units(self, cov: Floats) -> Floats:
        """Of the coefficients of the moving average, (q, k, k)."""
        sd = np.sqrt(cov.diagonal())
        return np.tile(sd[:, None] / sd, (self._layout.q, 1, 1))

    def maximise(self, search: Search) -> Optimum:
        found = super().maximise(search)
        if self._layout.p and self._layout.q and (found.problem or found.flat.size):
            self.notes.append(
                "The highest point found is on a ridge, as when the autoregression and the moving average nearly "
                "cancel. For coefficients that the data determine, lower the order or fix some of them."
            )
        return found

    def search(self, search: Search, objective: Objective) -> Optimum | None:
        for start in search.starts:
            self._layout.require_shocks(start)
        found, ma = super().search(search, objective), self._layout.ma
        if found is None or ma is None or set(ma.names) <= search.fixed.keys() or ma_root(ma.array(found.params)) < 1:
            return found
        if images := self.equivalents([found.params], search.fixed):  # The last steps crossed the circle.
            again = super().search(search._replace(starts=[images[0]], screened=()), objective)
            found = replace(again, peaks=found.peaks) if again else found
        lags = ma.array(found.params)
        if ma_root(lags) < 1 + _ON_THE_CIRCLE:
            params = found.params | ma.named(-shrunk(-lags, _INSIDE)) | search.fixed
            if ma_root(ma.array(params)) < 1:
                return replace(found, params=params)
        return self._within_barrier(search, objective)

    def _within_barrier(self, search: Search, objective: Objective) -> Optimum | None:
        where = positions(self.blueprint)
        entries = np.hstack([where[f"ma_{lag + 1}"] for lag in range(self._layout.q)])
        units = np.hstack(list(self._units(self._layout.cov.array(search.starts[0]))))
        for weight in _BARRIERS:
            climbs, surface = self.climbed(search, _Barrier(objective, entries, units, weight))
            if not np.isfinite(climbs.values).any():
                return None
            search = search._replace(starts=surface.space.points(climbs.x[[climbs.values.argmin()]]), screened=())
        return self.finished(climbs, surface)

    def assess(self, params: Params) -> tuple[float, float, str]:
        if self._layout.ma and abs(ma_root(self._layout.ma.array(params)) - 1) < 10 * _ON_THE_CIRCLE:
            self.notes.append(
                "The moving average has a root on the unit circle, where its standard errors do not hold. The order "
                "may be too high, or a series may have been differenced once too often."
            )
        return super().assess(params)
