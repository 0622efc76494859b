"""How fast the swarm uses up its ancestors. The ESS sees one step; these see the steps together.

The wear of a step is the log of the factor by which it lowers the ESS.

Every resampling scheme keeps the particles in order, so the descendants of a stretch of particles are a stretch too.
We cut the swarm into `CLANS` equal stretches, and follow only their borders. The sum of the clans' squared shares of
the weight, less 1 / CLANS, estimates the variance that the log-likelihood has gained since the cut (Chan and Lai 2013).
Two sets of clans are cut anew in turn, so that one of them spans any short run of surprises.
"""

import math

from numba import uint64

from ssm_kernels.compile import Floats, inline
from ssm_kernels.particle.types import AGE, BLOCK, CLANS, HANDFUL, WEAR, Course, Swarm

GENERATION = 5.0  # The wear between cuts: some seven halvings of the ESS.


@inline
def add_wear(t: int, earlier_ess: float, swarm: Swarm, course: Course) -> None:
    wear = math.log(earlier_ess / course.ess[t])
    swarm.wear[WEAR] += wear
    swarm.wear[AGE] += wear


@inline
def _cut(swarm: Swarm) -> None:
    """Give up the older set of clans for a new one."""
    swarm.wear[AGE] = 0.0
    for k in range(CLANS - 1):
        swarm.borders[1, k], swarm.borders[0, k] = swarm.borders[0, k], (k + 1) * swarm.size // CLANS


@inline
def follow_clans(t: int, swarm: Swarm, cumulative: Floats, course: Course) -> None:
    """Before a resampling: move each border to where it will be afterwards, and record the larger sum of squares."""
    size, largest = swarm.size, 0.0
    for row in range(2):
        borders, before, squares = swarm.borders[row], 0.0, 0.0
        for k in range(CLANS - 1):
            place = 0.0
            if borders[k] > 0:
                block, i = divmod(uint64(borders[k] - 1), uint64(BLOCK))
                place = swarm.edge[block] + swarm.stretch[block] * cumulative[block, i]
            squares += (place - before) ** 2
            borders[k], before = min(int(place + 0.5), size), place
        largest = max(largest, squares + (size - before) ** 2)
    course.kinship[t] = largest / size / size - 1.0 / course.ess[t]
    if course.ess[t] < HANDFUL:  # Such a step is judged by itself. Its heaviest particle would go on to lead a clan.
        _cut(swarm)
        _cut(swarm)
    elif swarm.wear[AGE] > GENERATION:
        _cut(swarm)
