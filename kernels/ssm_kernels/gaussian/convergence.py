"""Whether a variance recursion has converged, so that a cheaper one may take over."""

import math

from ssm_kernels.compile import Floats, inline, on_demand
from ssm_kernels.gaussian.rows import copy_rows, entries, sparse_row_dot
from ssm_kernels.gaussian.types import Form, Steady

LOOK_EVERY = 8  # Steps. A change must be small over all of them, and then over one.
UNCHANGED = 1e-13
_CANCELS = 1e3
_RESIDUAL = 4e-15  # How much of the change in P, beside P, may be left over by mu w w'.
W_ROW = 2  # The row of `steady.rows` that holds w.

# The stages of a variance matrix. It is NEARLY_STEADY when LOOK_EVERY steps have left it as it was, and STEADY
# when the next does too.
CHANGING, NEARLY_STEADY, STEADY = range(3)


@inline
def _unchanged(P: Floats, earlier: Floats, m: int) -> bool:
    """Whether P equals `earlier` but for rounding. It then replaces `earlier`."""
    same = True
    for i in range(m):
        for j in range(i + 1):
            if not abs(P[i, j] - earlier[i, j]) <= UNCHANGED * math.sqrt(abs(P[i, i])) * math.sqrt(abs(P[j, j])):
                same = False
        if not same:
            break
    copy_rows(earlier, P, m, P.shape[1])
    return same


@inline
def next_stage(stage: int, steps: int, P: Floats, earlier: Floats, m: int) -> int:
    """The stage of P (m, m) after `steps` steps in a row of one recursion. `earlier` is P when last looked at."""
    due = steps > 0 and (stage == NEARLY_STEADY or steps % LOOK_EVERY == 0)
    if not (due and _unchanged(P, earlier, m)):
        return CHANGING
    return STEADY if stage == NEARLY_STEADY else NEARLY_STEADY


@on_demand
def _rank_one(P: Floats, steady: Steady, m: int) -> float:
    """mu such that P - `steady.earlier` = mu w w' but for rounding, or 0 if there is none. It writes w."""
    earlier, w, pivot, largest = steady.earlier, steady.rows[W_ROW], 0, 0.0
    for j in range(m):
        if abs(P[j, j] - earlier[j, j]) > largest * P[j, j]:
            pivot, largest = j, abs(P[j, j] - earlier[j, j]) / P[j, j]
    mu = P[pivot, pivot] - earlier[pivot, pivot]
    for i in range(m):
        w[i] = (P[pivot, i] - earlier[pivot, i]) / mu
        for j in range(i + 1):
            residual = P[i, j] - earlier[i, j] - mu * w[i] * w[j]
            if not abs(residual) <= _RESIDUAL * math.sqrt(P[i, i]) * math.sqrt(P[j, j]):
                return 0.0
    return mu


@on_demand
def _well_scaled(form: Form, P: Floats) -> bool:
    """Whether what is rounding beside P is also small beside each F. It is not if P is huge where no series looks."""
    Z, sound = form.Z.value[0], True
    for i in range(form.h.shape[1]):
        F, size = abs(form.h[0, i]), 0.0
        for entry in entries(form.Z, i):
            j = form.Z.column[entry]
            F, size = F + Z[entry] * sparse_row_dot(form.Z, 0, i, P[j]), size + Z[entry] ** 2 * P[j, j]
        sound &= size <= _CANCELS * F
    return sound


@inline
def filter_stage(stage: int, steps: int, form: Form, P: Floats, steady: Steady, m: int) -> tuple[int, float]:
    """Whether the filter's P has settled, after `steps` steps in a row with constant variances and no gap.

    Returns its new stage; and mu, which is 0 unless P still changes, but only by a matrix mu w w' of rank one.
    """
    # The rank is measured ever more rarely, since after some starts it is never one: a step after each power of 2.
    mu, last = 0.0, steps - 1
    if steady.chandrasekhar and last >= LOOK_EVERY and last & (last - 1) == 0:
        mu = _rank_one(P, steady, m)
    stage = next_stage(stage, steps, P, steady.earlier, m)
    if (stage == STEADY or mu != 0.0) and not _well_scaled(form, P):
        return (CHANGING if stage == STEADY else stage), 0.0
    return stage, (0.0 if stage == STEADY else mu)
