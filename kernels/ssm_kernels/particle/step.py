"""Moving and weighing one block of particles."""

from ssm_kernels.compile import Floats, Streams, inline
from ssm_kernels.families.interface import Evidence, call, call_on_state
from ssm_kernels.gaussian.rows import Sparse, add, copy, entries
from ssm_kernels.particle.types import Dynamics, Workspace
from ssm_kernels.simd.memory import at, load, store
from ssm_kernels.simd.vector import LANES, splat


@inline
def fill(row: Floats, value: float) -> None:
    for k in range(0, row.size, LANES):
        store(row, k, splat(value))


@inline
def _affine(
    out: Floats, constant: float, fresh: bool, matrix: Sparse, t: int, i: int, rows: Floats, start: int
) -> None:
    """out = matrix_t[i] rows[:, start:], plus `constant` if `fresh` and plus the old `out` if not."""
    value = at(matrix.value, t)
    for entry in entries(matrix, i):
        factor, row = value[entry], rows[matrix.column[entry]][start:]
        if fresh:
            for k in range(0, out.size, LANES):
                store(out, k, constant + factor * load(row, k))
        else:
            add(out, factor, row, out.size)
        fresh = False
    if fresh:
        fill(out, constant)


@inline
def find_law(t: int, model: Dynamics, stream: Streams, work: Workspace) -> None:
    """With leverage, fill `work.law` for the parents in `work.given`."""
    if model.leverage:
        call_on_state(model.leverage, model.leverage_terms[t], work.given, work.law, work.law.shape[1], stream)


@inline
def move(
    t: int, model: Dynamics, evidence: Evidence, state: Floats, start: int, stream: Streams, work: Workspace
) -> None:
    """Write to state[:, start:] the children of the parents and normals in `work.given`."""
    m, width = work.moved.shape
    if model.leverage:
        for k in range(0, width, LANES):
            store(work.given[m], k, load(work.law[0], k) + load(work.law[1], k) * load(work.given[m], k))
    if model.custom:
        call_on_state(model.custom, evidence.terms[t, 0], work.given, work.moved, width, stream)
    for j in range(m):
        new = state[j][start : start + width]
        if model.custom:
            copy(new, work.moved[j], width)
        elif len(entries(model.T, j)) == len(entries(model.S, j)) == 1:  # An autoregression takes one pass.
            old, shock = model.T.start[j], model.S.start[j]
            c, T, S = at(model.c, t)[j], at(model.T.value, t)[old], at(model.S.value, t)[shock]
            parents, normals = work.given[model.T.column[old]], work.given[m + model.S.column[shock]]
            for k in range(0, width, LANES):
                store(new, k, c + T * load(parents, k) + S * load(normals, k))
        else:
            _affine(new, at(model.c, t)[j], True, model.T, t, j, work.given, 0)
            _affine(new, 0.0, False, model.S, t, j, work.given[m:], 0)


@inline
def _is_a_state(model: Dynamics, t: int, i: int) -> bool:
    """Whether signal i is one of the states as it stands."""
    alone = len(entries(model.Z, i)) == 1 and at(model.d, t)[i] == 0.0
    return alone and at(model.Z.value, t)[model.Z.start[i]] == 1.0


@inline
def weigh(
    t: int,
    model: Dynamics,
    evidence: Evidence,
    state: Floats,
    start: int,
    stream: Streams,
    work: Workspace,
    out: Floats,
    fresh: bool,
) -> None:
    """Add the log density of y_t, less any tilt, to `out`, which counts as zero if `fresh`."""
    m, width = work.moved.shape
    values = work.rows[1]
    for i in range(evidence.observed.shape[1]):
        if not evidence.observed[t, i]:
            continue
        signal, target = work.moved[0], out if fresh else values
        if model.custom:
            for j in range(m):
                copy(work.moved[j], state[j][start:], width)
            call_on_state(evidence.density, evidence.terms[t, i], work.moved, target, width, stream)
        else:
            if _is_a_state(model, t, i):
                signal = state[model.Z.column[model.Z.start[i]]][start:]
            else:
                _affine(signal, at(model.d, t)[i], True, model.Z, t, i, state, start)
            call(evidence.density, evidence.terms[t, i], signal, target, width)
        if not fresh:
            add(out, 1.0, values, width)
        fresh = False
        if model.tilt.shape[1]:
            centre, slope, half = model.tilt[0, t, i], model.tilt[1, t, i], 0.5 * model.tilt[2, t, i]
            for k in range(0, width, LANES):
                x = load(signal, k) - centre
                store(out, k, load(out, k) + x * (half * x - slope))
    if fresh:
        fill(out, 0.0)
