"""Weights and weighted moments: within a block, and then across blocks."""

import math

from ssm_kernels.compile import Floats, inline
from ssm_kernels.particle.types import ESS, LEVEL, MOMENTS, SQUARES, SUM, TOP, Course, Swarm
from ssm_kernels.simd.elementary import quick_exp
from ssm_kernels.simd.memory import load, prefetch, store
from ssm_kernels.simd.vector import LANES, largest, last, running_total, splat, total, where
from ssm_kernels.status import IMPOSSIBLE, OK, OVERFLOW

_LOWEST = -1e308  # Finite, so that a block whose weights are all zero gives zeros and not NaN.


@inline
def summarise(now: int, block: int, log_weight: Floats, swarm: Swarm, weight: Floats, ahead: int) -> None:
    """Weights relative to the block's largest, their running sums, and the block's mean and scatter.

    Meanwhile it fetches the next block's likely parents, from `ahead` on, so that memory is busy throughout a step.
    """
    width, m = log_weight.size, swarm.state.shape[1]
    summary, cumulative, state = swarm.summary[block], swarm.cumulative[now, block], swarm.state[now]
    even = odd = splat(_LOWEST)
    for k in range(0, width, 2 * LANES):
        even = where(load(log_weight, k) > even, load(log_weight, k), even)
        odd = where(load(log_weight, k + LANES) > odd, load(log_weight, k + LANES), odd)
    top = max(largest(even), largest(odd))
    for k in range(0, width, LANES):
        prefetch(swarm.cumulative[1 - now, 0], ahead + k)
        store(weight, k, quick_exp(load(log_weight, k) - top))
    carried, squares = splat(0.0), splat(0.0)
    for k in range(0, width, LANES):
        prefetch(swarm.state[1 - now, 0], ahead + k)
        w = load(weight, k)
        sums = running_total(w)
        store(cumulative, k, carried + sums)
        carried += last(sums)
        squares += w * w
    mass = cumulative[width - 1]
    summary[TOP], summary[SUM], summary[SQUARES] = top, mass, total(squares)
    mean, scatter = summary[MOMENTS:], summary[MOMENTS + m :]
    for i in range(m):
        x = state[i][block * width :]
        for j in range(i + 1):
            # One pass, about the first particle: near enough to the mean that little cancels.
            other, shifts, products = state[j][block * width :], splat(0.0), splat(0.0)
            for k in range(0, width, 2 * LANES):
                low, high = (
                    load(weight, k) * (load(x, k) - x[0]),
                    load(weight, k + LANES) * (load(x, k + LANES) - x[0]),
                )
                shifts += low + high
                products += low * (load(other, k) - other[0]) + high * (load(other, k + LANES) - other[0])
            mean[i] = x[0] + (total(shifts) / mass if mass > 0.0 else 0.0)
            scatter[i * m + j] = total(products) - total(shifts) * (mean[j] - other[0])


@inline
def merge(t: int, swarm: Swarm, course: Course) -> int:
    """Put the blocks on one scale, and record the time's likelihood, ESS and moments. Returns a status."""
    summary, stretch, edge = swarm.summary, swarm.stretch, swarm.edge
    blocks, m = stretch.size, swarm.state.shape[1]
    top, mass, squares = _LOWEST, 0.0, 0.0
    for b in range(blocks):
        top = max(top, summary[b, TOP])
    for b in range(blocks):
        stretch[b] = math.exp(summary[b, TOP] - top)
        mass += stretch[b] * summary[b, SUM]
        squares += stretch[b] ** 2 * summary[b, SQUARES]
    if not mass > 0.0:
        return IMPOSSIBLE if mass == 0.0 else OVERFLOW
    course.level[t], course.ess[t] = top + math.log(mass / swarm.size), min(mass * mass / squares, swarm.size)
    swarm.latest[LEVEL], swarm.latest[ESS] = course.level[t], course.ess[t]
    for b in range(blocks):
        stretch[b] *= swarm.size / mass
        edge[b + 1] = edge[b] + stretch[b] * summary[b, SUM]
    mean = course.mean[t]
    for i in range(m):
        value = 0.0
        for b in range(blocks):
            value += stretch[b] * summary[b, SUM] * summary[b, MOMENTS + i]
        mean[i] = value / swarm.size
        for j in range(i + 1):
            value = 0.0
            for b in range(blocks):
                apart = (summary[b, MOMENTS + i] - mean[i]) * (summary[b, MOMENTS + j] - mean[j])
                value += stretch[b] * (summary[b, MOMENTS + m + i * m + j] + summary[b, SUM] * apart)
            course.cov[t, i, j] = course.cov[t, j, i] = value / swarm.size
            if not abs(value) < math.inf:
                return OVERFLOW
    return OK


@inline
def breadth(swarm: Swarm, cumulative: Floats) -> float:
    """The ESS of the square roots of the weights: how many particles come anywhere near the heaviest."""
    roots = 0.0
    for b in range(cumulative.shape[0]):
        earlier = 0.0
        for i in range(cumulative.shape[1]):
            roots += math.sqrt(swarm.stretch[b] * max(cumulative[b, i] - earlier, 0.0))
            earlier = cumulative[b, i]
    return roots * roots / swarm.size
