"""R-hat, effective sample sizes and Monte Carlo error (Vehtari, Gelman, Simpson, Carpenter and Buerkner 2021).

Each function takes the draws of one quantity, shape (chains, draws).
"""

import math

import numpy as np

from ssm_kernels.compile import Floats

COLUMNS = ("mean", "sd", "2.5%", "50%", "97.5%", "mcse", "ess_bulk", "ess_tail", "r_hat")


def statistics(draws: Floats) -> dict[str, float]:
    """A row of the summary. Draws that are too few or never move have no effective size, and R-hat inf."""
    low, five, median, ninety_five, high = np.quantile(draws, [0.025, 0.05, 0.5, 0.95, 0.975])
    sd = draws.std(ddof=1) if draws.size > 1 else 0.0
    checks = math.inf, 0.0, 0.0, math.inf
    if draws.shape[1] >= 8 and np.ptp(draws) > 0:
        halves = _split(draws)
        scores = _normal_scores(halves)
        checks = (
            sd / math.sqrt(effective_size(halves) or 1),
            effective_size(scores),
            min(effective_size((halves <= edge).astype(float)) for edge in (five, ninety_five)),
            max(_r_hat(scores), _r_hat(_normal_scores(np.abs(halves - median)))),
        )
    return dict(zip(COLUMNS, map(float, (draws.mean(), sd, low, median, high, *checks)), strict=True))


def effective_size(draws: Floats) -> float:
    """From the autocorrelations of all chains, summed in pairs while positive and falling (Geyer 1992)."""
    n = draws.shape[1]
    within, pooled = _variances(draws)
    if not pooled > 0:
        return 0.0
    spectrum = np.fft.rfft(draws - draws.mean(axis=1, keepdims=True), 1 << (2 * n).bit_length())
    covariances = np.fft.irfft((np.abs(spectrum) ** 2).mean(axis=0))[:n] / n
    rho = 1 - (within - covariances) / pooled
    rho[0] = 1
    pairs = np.minimum.accumulate(rho[: n - n % 2].reshape(-1, 2).sum(axis=1))
    return draws.size / max(2 * float(pairs[pairs > 0].sum()) - 1, 1 / math.log10(draws.size))


def _variances(draws: Floats) -> tuple[float, float]:
    n, within = draws.shape[1], float(draws.var(axis=1, ddof=1).mean())
    between = float(draws.mean(axis=1).var(ddof=1)) if len(draws) > 1 else 0.0
    return within, (n - 1) / n * within + between


def _r_hat(draws: Floats) -> float:
    within, pooled = _variances(draws)
    return math.sqrt(pooled / within) if within > 0 else math.inf


def _split(draws: Floats) -> Floats:
    half = draws.shape[1] // 2
    return np.concatenate([draws[:, :half], draws[:, -half:]])


def _normal_scores(draws: Floats) -> Floats:
    from scipy.special import ndtri

    _, position, ties = np.unique(draws.ravel(), return_inverse=True, return_counts=True)
    ranks = np.cumsum(ties) - (ties - 1) / 2
    return ndtri((ranks - 0.375) / (draws.size + 0.25))[position].reshape(draws.shape)
