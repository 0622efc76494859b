"""Scrambled Sobol points, as fractions of 1 in units of 2^-64.

Point i is the exclusive or of one direction number for each bit of i. So two small tables give them all: that of a
block's first point, and that of the points within a block.
"""

from functools import lru_cache

import numpy as np

from ssm_kernels.compile import Streams

_BITS = np.arange(64, dtype=np.uint64)


@lru_cache(16)
def _directions(dimensions: int, bits: int) -> Streams:
    """(dimensions, bits): the points at 1, 2, 4, ..., in scipy's order."""
    from scipy.stats import qmc

    sequence, out = qmc.Sobol(max(dimensions, 1), scramble=False, bits=32), np.zeros((dimensions, bits), np.uint64)
    for bit in range(bits):
        sequence.fast_forward(2**bit - sequence.num_generated)
        out[:, bit] = sequence.random(1)[0, :dimensions] * 2.0**64
    return out


def _scrambled(directions: Streams, rng: np.random.Generator) -> Streams:
    """Each binary digit flips a random choice of the later ones (Matoušek 1998), which keeps the points as even."""
    own = np.uint64(1) << _BITS
    flips = own | (rng.integers(0, 2**64, (len(directions), 1, 64), np.uint64) & (own - np.uint64(1)))
    return np.bitwise_xor.reduce(np.where(directions[:, :, None] & own, flips, np.uint64(0)), axis=2)


def _span(directions: Streams) -> Streams:
    points = np.zeros((len(directions), 1), np.uint64)
    for direction in directions.T:
        points = np.hstack([points, points ^ direction[:, None]])
    return points


def tables(dimensions: int, blocks: int, width: int, rng: np.random.Generator) -> tuple[Streams, Streams]:
    """(dimensions, blocks) and (dimensions, width). With several blocks, `width` is a power of two."""
    low, high = (width - 1).bit_length(), (blocks - 1).bit_length()
    directions = _scrambled(_directions(dimensions, low + high), rng)
    return _span(directions[:, low:])[:, :blocks].copy(), _span(directions[:, :low])[:, :width].copy()
