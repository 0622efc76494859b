"""How fast the swarm uses up its ancestors. The ESS sees one step; these see the steps together.

The wear of a step is the log of the factor by which it lowers the ESS.

Every resampling scheme keeps the particles in order, so the descendants of a stretch of particles are a stretch too.
We cut the swarm into `CLANS` equal stretches, and follow only their borders. The sum of the clans' squared shares of
the weight, less 1 / CLANS, estimates the variance that the log-likelihood has gained since the cut (Chan and Lai 2013).
Two sets of clans are cut anew in turn, so that one of them spans any short run of surprises.

The same clans give the variance of the whole log-likelihood, with a lag (Olsson and Douc 2019). A clan's gain is its
share of the weight less its share of the particles, summed over the resamplings. That leaves out what resampling itself
moves between clans, which changes no likelihood. The squared gains give V(j), the variance from the j-th period between
cuts, and V(j, j + 1), that from two. Periods further apart are taken as uncorrelated, so the whole is

    V(1, 2) + V(2, 3) + V(3, 4) + ... - V(2) - V(3) - ...

An outlier and its reversal make that a difference of large terms. So a third set is never cut, as a check.
"""

import math

from numba import uint64

from ssm_kernels.compile import Floats, inline
from ssm_kernels.particle.types import AGE, BLOCK, CLANS, EARLIER, HANDFUL, LAGGED, UNCUT, UNEVEN, WEAR, Course, Swarm

GENERATION = 5.0  # The wear between cuts: some seven halvings of the ESS.


@inline
def add_wear(t: int, earlier_ess: float, swarm: Swarm, course: Course) -> None:
    wear = math.log(earlier_ess / course.ess[t])
    swarm.wear[WEAR] += wear
    swarm.wear[AGE] += wear


@inline
def locate_borders(swarm: Swarm, cumulative: Floats) -> None:
    """How much of [0, N) the weights cover up to the end of each clan."""
    for row in range(3):
        borders, ends = swarm.borders[row], swarm.ends[row]
        for k in range(CLANS - 1):
            ends[k] = 0.0
            if borders[k] > 0:
                block, i = divmod(uint64(borders[k] - 1), uint64(BLOCK))
                ends[k] = swarm.edge[block] + swarm.stretch[block] * cumulative[block, i]


@inline
def _variance(gains: Floats, size: int) -> float:
    """`gains` are in particles, and summed over the clans up to each border."""
    squares = gains[0] ** 2 + gains[CLANS - 2] ** 2
    for k in range(1, CLANS - 1):
        squares += (gains[k] - gains[k - 1]) ** 2
    return squares / size / size * CLANS / (CLANS - 1)


@inline
def add_gains(swarm: Swarm) -> None:
    """Before a resampling, once the borders are located."""
    for row in range(3):
        for k in range(CLANS - 1):
            swarm.gains[row, k] += swarm.ends[row, k] - swarm.borders[row, k]


@inline
def note_variance(swarm: Swarm) -> None:
    """Of the log-likelihood so far, once the borders are located and before `add_gains`."""
    gains, ends, borders, size = swarm.gains[3], swarm.ends, swarm.borders, swarm.size
    for k in range(CLANS - 1):
        gains[k] = swarm.gains[1, k] + ends[1, k] - borders[1, k]
    swarm.variance[LAGGED] = swarm.variance[EARLIER] + _variance(gains, size)
    for k in range(CLANS - 1):
        gains[k] = swarm.gains[2, k] + ends[2, k] - borders[2, k]
    swarm.variance[UNCUT] = _variance(gains, size)
    for k in range(CLANS - 1):
        gains[k] = ends[2, k] - (k + 1) * size // CLANS
    swarm.variance[UNEVEN] = _variance(gains, size)


@inline
def _cut(swarm: Swarm) -> None:
    """Give up the older set of clans for a new one."""
    swarm.wear[AGE] = 0.0
    swarm.variance[EARLIER] += _variance(swarm.gains[1], swarm.size) - _variance(swarm.gains[0], swarm.size)
    for k in range(CLANS - 1):
        swarm.borders[1, k], swarm.borders[0, k] = swarm.borders[0, k], (k + 1) * swarm.size // CLANS
        swarm.gains[1, k], swarm.gains[0, k] = swarm.gains[0, k], 0.0


@inline
def follow_clans(t: int, swarm: Swarm, course: Course) -> None:
    """Move each located border to where resampling will put it, and record the larger sum of squares."""
    size, largest = swarm.size, 0.0
    for k in range(CLANS - 1):
        swarm.borders[2, k] = min(int(swarm.ends[2, k] + 0.5), size)
    for row in range(2):
        borders, before, squares = swarm.borders[row], 0.0, 0.0
        for k in range(CLANS - 1):
            place = swarm.ends[row, k]
            squares += (place - before) ** 2
            borders[k], before = min(int(place + 0.5), size), place
        largest = max(largest, squares + (size - before) ** 2)
    course.kinship[t] = largest / size / size - 1.0 / course.ess[t]
    if course.ess[t] < HANDFUL:  # Such a step is judged by itself. Its heaviest particle would go on to lead a clan.
        _cut(swarm)
        _cut(swarm)
    elif swarm.wear[AGE] > GENERATION:
        _cut(swarm)
