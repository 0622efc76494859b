"""Weighted histograms that cover the whole line, for quantiles of draws that are not kept.

A value z scales from the centre falls at z / (|z| + SQUASH), in (-1, 1), which is cut into equal bins.
"""

from ssm_kernels.compile import Floats, inline, kernel

BINS = 256
SQUASH = 2.0


@inline
def bin_of(z: float) -> int:
    place = (z / (abs(z) + SQUASH) + 1.0) * (BINS / 2)
    return int(place) if 0.0 <= place < BINS else BINS - 1 if z > 0.0 else 0


@kernel
def tally(errors: Floats, scale: Floats, weights: Floats, counts: Floats) -> None:
    """Count `errors` (n, k, L), in units of `scale` (n, k), into `counts` (n, k, BINS).

    weights : (2, L), of each error and of its mirror image.
    """
    for t in range(errors.shape[0]):
        for i in range(errors.shape[1]):
            row, factor = counts[t, i], 1.0 / scale[t, i]
            for j in range(errors.shape[2]):
                place = bin_of(errors[t, i, j] * factor)
                row[place] += weights[0, j]
                row[BINS - 1 - place] += weights[1, j]
