"""`FuturePaths`, from the outlooks of a future."""

from typing import Any

import numpy as np

from ssm._core.buffers import require_memory
from ssm._core.checks import count, generator
from ssm._core.types import Seed
from ssm._engines.outlook.ahead import require_draws
from ssm._inference.risk.paths import FuturePaths
from ssm._inference.risk.sources import Ask, Source, future_of

_BLOCK = 2**22  # Numbers in the states that are drawn at once.


def draw_paths(
    source: Source, steps: int, exog: Any, index: Any, known: dict[str, Any], draws: int, seed: Seed
) -> FuturePaths:
    """The `paths` method of a fit, a live filter and a posterior."""
    steps, draws, rng = count("steps", steps), count("draws", draws), generator(seed)
    future = future_of(source, Ask(steps, exog, index, known), rng)
    outlooks, system = future.outlooks, future.system
    require_draws(system)
    require_memory(3 * draws * steps * max(system.series, 1), f"{draws:,} draws of {steps:,} steps")
    most = max(_BLOCK // (steps * (len(system.state_names) + system.series)), 1)
    # Each outlook has an even share, and any that are left over go to some at random.
    shares = draws // len(outlooks) + (rng.permutation(len(outlooks)) < draws % len(outlooks))
    parts = [
        future.drawn(outlook, min(most, share - done), rng)
        for outlook, share in zip(outlooks, shares.tolist(), strict=True)
        for done in range(0, share, most)
    ]
    shuffled = np.concatenate(parts)[rng.permutation(draws)]  # So that the first few are a fair sample too.
    return FuturePaths(shuffled, future.index, future.names)
