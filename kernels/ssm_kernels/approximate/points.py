"""Calling a user's function at a block of points. The first point is the mean."""

import math

import numpy as np

from ssm_kernels.approximate.types import Function
from ssm_kernels.compile import Floats, inline
from ssm_kernels.families.interface import call_on_state


@inline
def centre(function: Function, mean: Floats) -> None:
    """Put every point at this state, with no shocks."""
    points = function.points
    for i in range(points.shape[0]):
        value = mean[i] if i < len(mean) else 0.0
        for j in range(points.shape[1]):
            points[i, j] = value


@inline
def call(function: Function, terms: Floats) -> None:
    call_on_state(function.address, terms, function.points, function.values, function.points.shape[1], function.stream)


@inline
def difference(value: float, origin: float, angle: bool) -> float:
    """Angles differ by the shorter way round."""
    change = value - origin
    if angle and abs(change) >= math.pi:
        change -= 2 * math.pi * np.floor(change / (2 * math.pi) + 0.5)
    return change


@inline
def change(function: Function, i: int, point: int) -> float:
    """In result i, from the first point to this one."""
    return difference(function.values[i, point], function.values[i, 0], function.angles[i])
