"""The likeliest variances of a structural model for one series, found by a screen over their ratios."""

from collections.abc import Callable, Sequence

import numpy as np

from ssm._core.matrices import Matrices
from ssm._core.parameters import Params
from ssm._engines.kalman.trials import FilterTrials, MovingAverageTrials, Trials, filter_work
from ssm._inference.likelihood.screen import MOST_WORK, peaks
from ssm._models.components import Block
from ssm._models.moments import Reduced, differenced, variance_range
from ssm_kernels.compile import Floats

_LONGEST = 10_000  # With more times the method of moments is accurate, and a screen would be most of the fit.


def variance_peaks(
    blocks: Sequence[Block], form: Reduced, y: Floats, names: list[str], unit: Callable[[str], Matrices], brief: bool
) -> list[Params]:
    """Values of the variances `names` at the peaks of the likelihood of y, (n,), the highest first.

    The other variances are zero. `unit` gives the system in which the named one is 1.
    """
    trials: Trials
    if (w := differenced(blocks, form, y[:, None])) is not None:
        trials = MovingAverageTrials(w, form.design[:, [form.names.index(name) for name in names]])
    elif len(y) <= _LONGEST and filter_work(len(y), sum(len(block.states) for block in blocks)) <= MOST_WORK:
        trials = FilterTrials(y, [unit(name) for name in names])
    else:
        return []
    if trials.terms < 1:
        return []
    units, floors = np.array([variance_range(blocks, name, len(y)) for name in names]).T
    return [dict(zip(names, found.tolist(), strict=True)) for found in peaks(trials, units, floors, brief)]
