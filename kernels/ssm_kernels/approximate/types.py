"""The arguments of the filter and the smoother.

A normal vector is kept as mean + root u, with u standard normal. Nothing forms a variance, or inverts one.
"""

from typing import NamedTuple

from ssm_kernels.compile import Flags, Floats, Ints, Streams


class Function(NamedTuple):
    """A user's function of m states and any shocks, d inputs in all, with k results.

    To linearise it about the state a + S u, with shocks eta, is to fill `mean` and `root` so that its value is about

        mean + root (u, eta, e)

    Here e is standard normal too, and stands for what is not linear. The extended filter has none.
    """

    address: int
    unscented: bool
    angles: Flags  # (k,): the results that are angles in radians
    mean: Floats  # (k,)
    root: Floats  # (k, d), or if unscented (k, 2 d + 1)
    points: Floats  # (d, size): its inputs, with size a multiple of 8,
    values: Floats  # (k, size): and its results
    slopes: Floats  # (k, d): the Jacobian,
    errors: Floats  # (k, d): how far off each entry may be,
    steps: Floats  # (d,): and the steps of the differences
    stream: Streams  # Never drawn from.


class Noise(NamedTuple):
    root: Floats  # (p, p): of H
    singular: bool
    jumps: (
        Ints  # (p,): the first time at which a series seemed an angle that wraps, or -1. Empty if none is looked for.
    )


class Work(NamedTuple):
    moving: Floats  # (m + d, columns of the transition's root)
    weighing: Floats  # (p + 2 m, columns of the observation's root + p)
    w: Floats  # (p,): the standardised innovations that there are,
    standardised: Floats  # (p,): and the same by series
    sizes: Floats  # (p,): of the terms that make up each series


class Record(NamedTuple):
    """What the filter leaves for each time. A group of arrays that is not wanted has no rows."""

    predicted_mean: Floats  # (n, m)
    predicted_root: Floats  # (n, m, m)
    filtered_mean: Floats
    filtered_root: Floats
    signal_mean: Floats  # (n, p), given the earlier data
    signal_root: Floats  # (n, p, .): the observation's `root`
    standardised: Floats  # (n, p): each innovation given those to its left. NaN if it is missing or determined.
    logliks: Floats  # (n,)

    # For the smoother. With u behind the predicted state, f behind the filtered one, and z standard normal:
    moves: Floats  # (n, m + r, .): (f_{t-1}, eta_{t-1}) = moves (u_t, z)
    shifts: Floats  # (n, m)
    turns: Floats  # (n, m, .): u_t = shifts + turns (f_t, z)


class Smoothed(NamedTuple):
    """Means and roots, given all the data."""

    state_mean: Floats  # (n, m)
    state_root: Floats  # (n, m, m)
    shock_mean: Floats  # (n, r)
    shock_root: Floats  # (n, r, m + r)
    u_mean: Floats  # (n, m)
    u_root: Floats  # (n, m, m)
