"""A structural model whose series have correlated shocks (Harvey 1989, chapter 8; Durbin and Koopman, section 3.3).

Each series has its own states, as without correlation. Each variance becomes a covariance matrix across the series.
One of a lower rank makes their components combinations of fewer common ones, up to their diffuse starts.
"""

from collections.abc import Collection, Mapping
from contextlib import suppress

import numpy as np

from ssm._core.errors import InputError
from ssm._core.kinds.declared import Declared
from ssm._core.kinds.rotated import RotatedCovariance
from ssm._core.labels import names_text
from ssm._core.matrices import Matrices
from ssm._core.parameters import Parameter, Params, admissible, step_variance
from ssm._core.stationary import stationary_variance
from ssm._core.systems import LinearSystem
from ssm._engines.kalman import engine
from ssm._engines.kalman.forward import Forward
from ssm._engines.kalman.means import smoothed_means
from ssm._inference.blueprint import Blueprint, Inputs
from ssm._models.layout import Layout
from ssm._models.many_series import dependent, require_variation, series_labels
from ssm._models.moments import variance_range
from ssm_kernels.compile import Floats

_NOISE = "var_irregular"
_TRENDS = "level", "slope"
_SHRUNK = 0.9  # Of the correlations to start from, which keeps them off the edge.


def ranks_of(
    layout: Layout, correlated: bool | Collection[str], rank: int | Mapping[str, int] | None = None
) -> dict[str, int]:
    """The variances that become matrices, each with its rank."""
    shocks = [name.removeprefix("var_") for name in layout.own_variances()]
    chosen = shocks if correlated is True else list(correlated or ())
    if isinstance(rank, int):
        rank = {name: rank for name in _TRENDS if name in chosen}
    if rank == {}:
        raise InputError(
            "rank is a number, which is for a stochastic level or slope, and the model correlates neither; "
            f"expected a mapping from some of: {names_text(chosen)}"
        )
    for argument, names, allowed in ("correlated", chosen, shocks), ("rank", rank or {}, chosen):
        if unknown := [name for name in names if name not in allowed]:
            raise InputError(f"{argument} has {unknown[0]!r}; expected names of shocks, from: {names_text(allowed)}")
    p, ranks = len(layout.tags), rank or {}
    if large := [name for name in ranks if ranks[name] > p]:
        raise InputError(f"rank of {large[0]} is {ranks[large[0]]}; expected at most the number of series, {p}")
    return {f"var_{name}": ranks.get(name, p) for name in shocks if name in chosen}


class Correlated:
    """`layout` is of the same series without correlation, and `ranks` is what `ranks_of` gives."""

    def __init__(self, layout: Layout, inputs: Inputs, ranks: Mapping[str, int]) -> None:
        self.layout, self.plain, p = layout, layout.blueprint(), inputs.series
        self.labels = series_labels(inputs)
        self.matrices = {name: RotatedCovariance(name, self.labels, rank, self.total) for name, rank in ranks.items()}
        self.diagonals = {name: [name + tag for tag in layout.tags] for name in ranks}
        # A row for each shock of one series, with its place in Q for every series.
        self.places = np.arange(len(layout.shocks)).reshape(p, -1).T
        self.shocks = [name for block in layout.blocks for name in block.shocks.values()]
        self.stationary = [
            np.concatenate(
                [
                    np.arange(where.start, where.stop)[list(block.damped) or slice(None)]
                    for own, _, where in layout.placed
                    if own is block
                ]
            )
            for block in layout.blocks
            if (block.stationary or block.damped) and ranks.keys() & block.shocks.values()
        ]

    def blueprint(self) -> Blueprint:
        plain, replaced = self.plain, {name for names in self.diagonals.values() for name in names}
        kept: list[Parameter] = [item for item in plain.parameters if item.name not in replaced]
        declared = Declared([*self.matrices.values(), *kept])
        joints = (*declared.joints, *plain.joints)
        entries = [name for matrix in self.matrices.values() for name in matrix.names]
        return Blueprint(
            declared.parameters,
            self.build,
            lambda y, fixed: admissible(self.starts(y, fixed), joints, fixed),
            screen=lambda y, starts, fixed: plain.screen(y, [self.uncorrelated(starts[0])[0]], fixed),
            climbs=1 if self.layout.family else 3,
            joints=joints,
            matrices=declared.matrices,
            scale=(*entries, *(name for name in plain.scale if name not in replaced)) if plain.scale else (),
            components=plain.components,
            coefficients=plain.coefficients,
        )

    def uncorrelated(self, params: Params) -> tuple[Params, dict[str, Floats]]:
        """The parameters of the layout, and the matrices."""
        arrays, own = {name: matrix.array(params) for name, matrix in self.matrices.items()}, dict(params)
        for name, S in arrays.items():
            own.update(zip(self.diagonals[name], S.diagonal().tolist(), strict=True))
        return own, arrays

    def total(self, params: Params) -> Floats:
        """The sum of the covariance matrices of the noise and of the shocks that are in the units of the series."""
        own, arrays = self.uncorrelated(params)
        coefficients = {name for block in self.layout.blocks if block.regression for name in block.shocks.values()}
        total = np.zeros((len(self.labels),) * 2)
        for name in self.layout.own_variances():
            if name not in coefficients:
                total += arrays[name] if name in arrays else np.diag([own[name + tag] for tag in self.layout.tags])
        return total

    def build(self, params: Params) -> LinearSystem:
        own, arrays = self.uncorrelated(params)
        Q, H = self.layout.disturbances(own)
        for name, places in zip(self.shocks, self.places, strict=True):
            if name in arrays:
                Q[0, places[:, None], places] = arrays[name]
        system = self.layout.system(own, Q, arrays[_NOISE][None] if _NOISE in arrays else H)
        T, R, P1 = system.matrices.T[0], system.matrices.R[0], system.matrices.P1
        for states in self.stationary:
            block = np.ix_(states, states)
            P1[block] = stationary_variance(T[block], R[states] @ Q[0] @ R[states].T)
        return system

    def starts(self, y: Floats, fixed: Params) -> list[Params]:
        """Each series is first taken by itself. Its smoothed disturbances then suggest the correlations."""
        held = {name: fixed[name] for name in (item.name for item in self.plain.parameters) if name in fixed}
        for name, matrix in self.matrices.items():
            diagonal = (matrix.entry_name(i, i) for i in range(matrix.size))
            held |= {
                own: fixed[entry] for own, entry in zip(self.diagonals[name], diagonal, strict=True) if entry in fixed
            }
        rough = [self.plain.first_values(y, start) | held for start in self.plain.starts(y, held)]
        unrelated = dict.fromkeys(self.matrices, np.eye(len(self.labels)))
        if all(name in fixed for matrix in self.matrices.values() for name in matrix.names):
            return [self.joined(start, unrelated) for start in rough]
        signal = self.layout.rough_signal(y)
        self.require_information(y, rough[0], bounded=any(held.get(name) for name in self.layout.variances))
        starts = []
        for start in [*self.peaks(y, rough[0], held), *rough]:
            starts.append(self.joined(start, unrelated))
            with suppress(InputError):  # The search will say what is wrong.
                starts += self.suggested(start, signal)
        return starts

    def peaks(self, y: Floats, start: Params, held: Params) -> list[Params]:
        """The estimates without correlation, if a compiled search has them. No variance is left at zero, where its
        covariances would have no slope."""
        batch = self.plain.batch(y) if self.plain.rough_start(y) is not None else None
        found = [] if batch is None else [start | peak for peak in batch.peaks(held).starts[:2]]
        for name in self.matrices:
            unit, least = variance_range(self.layout.blocks, name, len(y))
            for i, own in enumerate(self.diagonals[name]):
                for peak in found:
                    peak[own] = max(peak[own], step_variance(y[:, i : i + 1]) * unit * least)
        return [peak | held for peak in found]

    def suggested(self, start: Params, signal: Floats) -> list[Params]:
        """Starts from what the layout smooths at `start`."""
        system, p = self.layout.build(start).matrices, signal.shape[1]
        if self.layout.family is not None:
            system = system._replace(H=np.diag([step_variance(series[:, None]) / 3 for series in signal.T])[None])
        smoothed = engine.backward(system, signal, states=False)
        shocks = smoothed.r[1:] @ system.R[0]
        disturbances = {name: self.pooled(name, shocks) for name in set(self.shocks)} | {_NOISE: smoothed.u}
        starts = [self.joined(start, {name: _correlation(disturbances[name]) for name in self.matrices})]
        if reduced := [name for name, matrix in self.matrices.items() if matrix.rank < p and name != _NOISE]:
            states = smoothed_means(system, Forward(system, signal, gains=True))[0] @ system.R[0]
            paths = {name: self.pooled(name, states - states.mean(axis=0)) for name in reduced}
            starts.append(self.with_common(starts[0], paths))
        return starts

    def pooled(self, name: str, values: Floats) -> Floats:
        """From a column for each shock to one for each series, with those of this variance one below another."""
        return np.vstack(
            [values[:, places] for own, places in zip(self.shocks, self.places, strict=True) if own == name]
        )

    def with_common(self, start: Params, paths: Mapping[str, Floats]) -> Params:
        """The shocks of a common component are confined to the directions in which the series' own `paths` of it
        move most, which their correlations tell poorly. What those leave of the paths goes to the noise."""
        start, left = dict(start), np.zeros(len(self.labels))
        for name, path in paths.items():
            matrix, size = self.matrices[name], path.std(axis=0)
            if not size.all():
                continue
            directions = np.linalg.svd(path / size, full_matrices=False)[2][: matrix.rank]
            projection = size[:, None] * (directions.T @ directions) / size
            start |= matrix.named(projection @ matrix.array(start) @ projection.T)
            left += (path - path @ projection.T).var(axis=0)
        if (noise := self.matrices.get(_NOISE)) is not None:
            return start | noise.named(noise.array(start) + np.diag(left)) if noise.rank == noise.size else start
        return start | {name: start[name] + more for name, more in zip(self.layout.noise, left.tolist(), strict=False)}

    def joined(self, start: Params, correlations: Mapping[str, Floats]) -> Params:
        """This model's parameters, from those of the layout and a correlation matrix for each variance."""
        out = dict(start)
        for name, matrix in self.matrices.items():
            sd = np.sqrt([out.pop(own) for own in self.diagonals[name]])
            out |= matrix.named(np.outer(sd, sd) * _of_rank(correlations[name], matrix.rank))
        return out

    def require_information(self, y: Floats, start: Params, bounded: bool) -> None:
        """Refuse a series that is empty; and one that the model fits exactly, alone or given the others, unless a
        fixed variance keeps the likelihood `bounded`."""
        if bounded or self.layout.family is not None:
            empty = np.flatnonzero(np.isnan(y).all(axis=0))
            require_variation(y[:, empty], [self.labels[i] for i in empty])
            return
        require_variation(y, self.labels)
        complete = np.where(np.isnan(y).any(axis=1, keepdims=True), np.nan, y)
        errors = engine.innovations(self.alike(start), complete)[0]
        errors = errors[~np.isnan(errors).any(axis=1)]
        if any(block.means for block in self.layout.blocks):
            errors = errors - errors.mean(axis=0) if len(errors) else errors
        if len(errors) <= y.shape[1] + 1:
            return
        errors[:, np.abs(errors).max(axis=0) <= 1e-12 * np.nanmax(np.abs(y), axis=0)] = 0  # They are rounding.
        if (found := dependent(errors)) is not None:
            given = f" given {names_text([self.labels[i] for i in found[1]])}" if found[1] else ""
            raise InputError(
                f"y[{self.labels[found[0]]!r}] follows the model exactly{given}, so the likelihood has no maximum; "
                "expected a series with noise of its own, so leave it out"
            )

    def alike(self, start: Params) -> Matrices:
        """A system that filters every series in the same way, so that a combination of them has the same combination
        of their errors."""
        first = self.layout.tags[0]
        common = {name.removesuffix(first): value for name, value in start.items() if name.endswith(first)}
        common |= dict.fromkeys(self.layout.own_variances(), 1.0)
        common |= {name: 0.0 for block in self.layout.blocks for name in block.means}
        return self.layout.build(
            {name + tag: value for name, value in common.items() for tag in self.layout.tags}
        ).matrices


def _correlation(values: Floats) -> Floats:
    S = values.T @ values
    sd = np.sqrt(np.where(S.diagonal() > 0, S.diagonal(), 1))
    shrunk = _SHRUNK * S / np.outer(sd, sd)
    np.fill_diagonal(shrunk, 1)
    return shrunk


def _of_rank(correlation: Floats, rank: int) -> Floats:
    """From its leading principal components. A little is added to every entry, so that all have a part in them."""
    p = len(correlation)
    if rank == p:
        return correlation
    values, vectors = np.linalg.eigh(correlation + 0.05 * 0.9 ** np.abs(np.arange(p)[:, None] - np.arange(p)))
    loadings = vectors[:, -rank:] * np.sqrt(values[-rank:])
    loadings /= np.linalg.norm(loadings, axis=1, keepdims=True)
    return np.asarray(loadings @ loadings.T)
