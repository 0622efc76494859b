"""`Risk`, from the outlooks of a future."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ssm._core.boxcox import BoxCox
from ssm._core.buffers import require_memory
from ssm._core.checks import count, generator
from ssm._core.errors import InputError
from ssm._core.estimate import labelled
from ssm._core.types import Seed
from ssm._engines.outlook.ahead import Margins, Outlook, require_draws
from ssm._engines.outlook.laws import Empirical, Law
from ssm._engines.outlook.restored import Restored
from ssm._inference.risk.result import Risk, checked_tail
from ssm._inference.risk.sources import Ask, Future, Source, future_of
from ssm_kernels.compile import Floats

_DRAWS, _BATCHES = 100_000, 20
_USUAL_TAIL, _LEAST_TAIL = 200, 20  # Draws beyond the value at risk.


def _losses(law: Law, tail: float) -> Floats:
    return -np.array([law.at(tail), law.tail_mean(tail)])


def _volatility(margins: Sequence[Margins]) -> Floats:
    means, variances = map(np.array, zip(*margins, strict=True))
    return np.asarray(np.sqrt(variances.mean(axis=0) + means.var(axis=0)))


def _error(by_batch: Sequence[Floats]) -> Floats:
    """Batches of a posterior's paths are stretches of its chains, so their spread includes the chains' own error."""
    if len(by_batch) == 1:
        return np.zeros(by_batch[0].shape)
    with np.errstate(invalid="ignore"):
        return np.nan_to_num(np.std(by_batch, axis=0, ddof=1) / math.sqrt(len(by_batch)), nan=0, posinf=np.inf)


def _batches(outlooks: Sequence[Outlook]) -> list[list[int]]:
    return [each.tolist() for each in np.array_split(np.arange(len(outlooks)), min(len(outlooks), _BATCHES))]


def _margins(outlook: Outlook, cumulative: bool, transform: BoxCox | None) -> Margins | None:
    """After a transform, only each value by itself has moments that need no draws."""
    if transform is None:
        return outlook.margins(cumulative)
    if cumulative or (found := outlook.margins(False)) is None:
        return None
    mean, variance = found
    centre, cov = transform.moments(mean.reshape(-1, 1), variance.reshape(-1, 1, 1))
    return Margins(np.nan_to_num(centre.reshape(mean.shape), posinf=0), cov.reshape(mean.shape))


def _simulated(future: Future, draws: int, cumulative: bool, rng: np.random.Generator) -> list[Floats]:
    """Batches of y, each (draws, steps, p)."""
    outlooks = list(future.outlooks) * (_BATCHES if len(future.outlooks) == 1 else 1)
    each, batches = math.ceil(draws / len(outlooks)), []
    for members in _batches(outlooks):
        y = np.concatenate([future.drawn(outlooks[i], each, rng) for i in members])
        batches.append(y.cumsum(axis=1) if cumulative else y)
    return batches


def measure(
    source: Source, steps: int, exog: Any, index: Any, level: float, cumulative: bool, draws: int | None, seed: Seed
) -> Risk:
    """The `risk` method of a fit, a live filter and a posterior."""
    steps, tail, rng = count("steps", steps), checked_tail(level, None), generator(seed)
    least = math.ceil(round(_LEAST_TAIL / tail, 6))
    draws = max(_DRAWS, math.ceil(_USUAL_TAIL / tail)) if draws is None else count("draws", draws, least)
    if not isinstance(cumulative, bool | np.bool_):
        raise InputError(f"cumulative is {cumulative!r}; expected True or False")
    future = future_of(source, Ask(steps, exog, index, {}), rng)
    outlooks, system, index, names, transform = future
    checked_tail(level, system.family)
    require_draws(system)

    law = outlooks[0].law(cumulative) if len(outlooks) == 1 else None
    if transform is not None and law is not None:
        law = None if cumulative else Restored(law, transform)
    exact = None if law is None else _losses(law, tail)
    batches: list[Floats] = []
    errors: Floats
    if exact is not None and exact.shape[1] == steps:
        losses, errors = exact, np.zeros(exact.shape)
    else:
        size = 4 * max(system.series, 1) + len(system.state_names) // 4
        require_memory(draws * steps * size, f"{draws:,} draws of {steps:,} steps")
        batches = _simulated(future, draws, cumulative, rng)
        losses = _losses(Empirical(np.concatenate(batches)), tail)
        errors = _error([_losses(Empirical(batch), tail) for batch in batches])
    if exact is not None:
        losses[:, : exact.shape[1]], errors[:, : exact.shape[1]] = exact, 0
        losses[1] = np.where(np.isinf(exact[1, 0]), np.inf, losses[1])  # No draws can show a tail that has no mean.

    margins = [found for outlook in outlooks if (found := _margins(outlook, cumulative, transform)) is not None]
    if margins:
        volatility = _volatility(margins)
        spread = _error([_volatility([margins[i] for i in members]) for members in _batches(outlooks)])
    else:
        batches = batches or _simulated(future, draws, cumulative, rng)
        volatility, spread = np.concatenate(batches).std(axis=0), _error([batch.std(axis=0) for batch in batches])
    return Risk(
        volatility=labelled(volatility, index, names),
        value_at_risk=labelled(losses[0], index, names),
        expected_shortfall=labelled(losses[1], index, names),
        volatility_se=labelled(spread, index, names),
        value_at_risk_se=labelled(errors[0], index, names),
        expected_shortfall_se=labelled(errors[1], index, names),
        level=level,
        cumulative=bool(cumulative),
    )
