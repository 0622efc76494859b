"""The local approximation of a guided filter: for each series, a quadratic that stands in for its log density,

    log p(y | signal) ~ slope (signal - centre) - curvature (signal - centre)^2 / 2.

It is chosen so that the signal given y has the right mean and variance, if before y the signal is normal with the
swarm's moments (assumed density filtering; Minka 2001 calls such a term a site). Only values of the density are used,
so it need not be smooth. All particles share it, and a poor one costs precision but makes no bias.
"""

import math

from ssm_kernels.compile import Floats, inline
from ssm_kernels.families.interface import Evidence, call
from ssm_kernels.gaussian.rows import entries, sparse_row_dot
from ssm_kernels.particle.types import CENTRE, CONCAVE, CURVATURE, LOADINGS, NODES, PULL, SLOPE, Dynamics, Guide
from ssm_kernels.simd.memory import at
from ssm_kernels.simd.vector import LANES

_MOST_GRIDS = 100
_SPACING = 0.4  # Of the nodes, in standard deviations.
_VAGUE = 100.0  # A prior with so many times the variance lets a search reach the density's own peak.
_WORTH_A_VISIT = 0.003  # A mode of this share of the mass: later data may show that it was the right one.
# The least shares of unguided particles. A density that is not log-concave has more mass that a normal one misses.
_CONCAVE_DEFENCE, _DEFENCE, _MOST_DEFENCE = 0.005, 0.1, 0.8


@inline
def _on_grid(
    density: int, terms: Floats, mean: float, variance: float, x: float, step: float, size: int, grid: Floats
) -> int:
    """Put in `grid` `size` signals about x, and their log posteriors less a constant. Returns the highest's place."""
    signals, values, best = grid[0], grid[1], size // 2
    for k in range(size):
        signals[k] = x + step * (k - size // 2)
    call(density, terms, signals, values, size)
    for k in range(size):
        value = values[k] - 0.5 * (signals[k] - mean) ** 2 / variance
        values[k] = value if math.isfinite(value) else -math.inf
    for k in range(size):
        if values[k] > values[best]:
            best = k
    return best


@inline
def _climb(
    density: int, terms: Floats, mean: float, variance: float, x: float, step: float, grid: Floats
) -> tuple[float, float]:
    """A mode of the posterior near x, and about its width. A grid widens until it holds a peak, and then narrows."""
    for _ in range(_MOST_GRIDS):
        best = _on_grid(density, terms, mean, variance, x, step, LANES, grid)
        x, top = grid[0, best], grid[1, best]
        if top == -math.inf:
            break
        if best == 0 or best == LANES - 1:
            step *= 2.0
        elif top - min(grid[1, best - 1], grid[1, best + 1]) > 1.0 and step > 1e-7 * math.sqrt(variance):
            step /= 3.0
        else:
            break
    return x, step


@inline
def _moments(
    density: int, terms: Floats, mean: float, variance: float, x: float, sd: float, grid: Floats
) -> tuple[float, float, float]:
    """The log mass, mean and standard deviation of the posterior about a mode, by the trapezoid rule. Each round
    places the nodes of the next."""
    log_mass = -math.inf
    for _ in range(2):
        step = _SPACING * sd
        top = grid[1, _on_grid(density, terms, mean, variance, x, step, NODES, grid)]
        if top == -math.inf:
            break
        mass = first = second = 0.0
        for k in range(NODES):
            weight, error = math.exp(grid[1, k] - top), grid[0, k] - x
            mass, first, second = mass + weight, first + weight * error, second + weight * error * error
        log_mass = top + math.log(mass * step / math.sqrt(variance))
        x, sd = x + first / mass, math.sqrt(max(second / mass - (first / mass) ** 2, step * step / 4))
    return log_mass, x, sd


@inline
def _posterior(
    density: int, terms: Floats, mean: float, variance: float, concave: bool, grid: Floats
) -> tuple[float, float, float, float]:
    """Of a signal that is N(mean, variance) before y: the log mass; the mean and standard deviation about one mode;
    and the share of the mass at another.

    With heavy tails, a far y is an outlier or else a jump, and each has its mode. The jump's is preferred, since
    unguided particles find the other.
    """
    log_mass, centre, sd, elsewhere = -math.inf, mean, math.sqrt(variance), 0.0
    x, step = centre, sd
    for search in range(1 if concave else 3):  # From the prior; on to the density's own peak; and from there.
        if search == 1:
            x, step = _climb(density, terms, mean, _VAGUE * variance, x, math.sqrt(variance), grid)
            continue
        x, step = _climb(density, terms, mean, variance, x, step, grid)
        found, middle, width = _moments(density, terms, mean, variance, x, step, grid)
        if search == 0:
            log_mass, centre, sd = found, middle, width
        elif (abs(middle - centre) > sd or width < sd / 3) and found > log_mass + math.log(_WORTH_A_VISIT):
            elsewhere = 1.0 / (1.0 + math.exp(found - log_mass))
            log_mass, centre, sd = max(found, log_mass), middle, width
    return log_mass, centre, sd, elsewhere


@inline
def _predict(t: int, model: Dynamics, guide: Guide) -> None:
    """a = c + T mean and P = T V T' + S S', from the swarm's moments, into `guide.predicted`. With leverage, a
    gains the shock that the last return implies at the mean."""
    m, a, P = guide.moments.shape[1], guide.predicted[0], guide.predicted[1:]
    row, S = guide.spare, at(model.S.value, t)
    push = 0.0
    if model.leverage:
        terms, x = model.leverage_terms[t], 0.0
        for j in range(m):
            x += terms[LOADINGS + j] * guide.moments[0, j]
        push = terms[PULL] * math.exp(-0.5 * x)
    for i in range(m):
        a[i] = at(model.c, t)[i] + sparse_row_dot(model.T, t, i, guide.moments[0])
        for j in range(m):
            row[j] = sparse_row_dot(model.T, t, i, guide.moments[1 + j])
        for j in range(m):
            P[i, j] = sparse_row_dot(model.T, t, j, row)
        for shock in range(guide.shift.size):
            row[shock] = 0.0
        for entry in entries(model.S, i):
            row[model.S.column[entry]] = S[entry]
            a[i] += S[entry] * push
        for j in range(m):
            P[i, j] += sparse_row_dot(model.S, t, j, row)


@inline
def _sweep(t: int, model: Dynamics, evidence: Evidence, guide: Guide, backwards: bool) -> tuple[float, float]:
    """Fit the series in turn, each given those before it, as the univariate Kalman filter does. Returns the
    log mass of them all, and the share of it at modes that were passed over."""
    m, p, a, P, M = guide.moments.shape[1], guide.sites.shape[0], guide.predicted[0], guide.predicted[1:], guide.spare
    log_mass, covered = 0.0, 1.0
    _predict(t, model, guide)
    for turn in range(p):
        i = p - 1 - turn if backwards else turn
        for j in range(m):
            M[j] = sparse_row_dot(model.Z, t, i, P[j])
        mean, F = at(model.d, t)[i] + sparse_row_dot(model.Z, t, i, a), sparse_row_dot(model.Z, t, i, M)
        site = guide.sites[i]
        site[CENTRE], site[SLOPE], site[CURVATURE] = mean, 0.0, 0.0
        if not (evidence.observed[t, i] and 1e-28 * mean * mean < F < math.inf):
            continue
        concave = guide.shape == CONCAVE
        found, centre, sd, elsewhere = _posterior(evidence.density, evidence.terms[t, i], mean, F, concave, guide.grid)
        if found == -math.inf:
            continue
        log_mass, covered = log_mass + found, covered * (1.0 - elsewhere)
        slope, curvature = (centre - mean) / F, max(1.0 / (sd * sd) - 1.0 / F, 0.0)
        site[CENTRE], site[SLOPE], site[CURVATURE] = centre, slope, curvature
        for j in range(m):
            a[j] += M[j] * slope
            for k in range(m):
                P[j, k] -= M[j] * M[k] * curvature / (1.0 + curvature * F)
    return log_mass, 1.0 - covered


@inline
def fit_sites(t: int, model: Dynamics, evidence: Evidence, guide: Guide) -> float:
    """Fill `guide.sites` for time t. Returns the share of the particles that should go unguided."""
    concave, forwards, missed = guide.shape == CONCAVE, 0.0, 0.0
    # An outlier in the series that comes first would mislead the others, so the better of two orders is kept.
    for attempt in range(1 if concave or guide.sites.shape[0] == 1 else 3):
        log_mass, missed = _sweep(t, model, evidence, guide, attempt == 1)
        if attempt == 0:
            forwards = log_mass
        elif log_mass >= forwards:
            break
    return _CONCAVE_DEFENCE if concave else min(_DEFENCE + missed, _MOST_DEFENCE)
