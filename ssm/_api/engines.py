"""The engines that are functions of a system and data."""

from numpy.typing import ArrayLike

from ssm._api.nonlinear import Nonlinear
from ssm._api.statespace import StateSpace
from ssm._core.errors import InputError
from ssm._core.regressors import regressors
from ssm._core.systems import linear, one_state, system_of
from ssm._core.types import Labels, PathFunction, Seed
from ssm._engines.grid.results import GridResult
from ssm._engines.importance import engine as importance
from ssm._engines.importance.engine import NODES, ImportanceResult, ModeResult
from ssm._engines.kalman.gls import GLSResult, least_squares
from ssm._engines.particle import engine as particle
from ssm._engines.particle.engine import ParticleResult


def posterior_mode(system: StateSpace, y: ArrayLike) -> ModeResult:
    """The most probable signal and states of a non-Gaussian system given y, by Newton steps."""
    return importance.posterior_mode(linear(system_of(system)), y)


def importance_sample(
    system: StateSpace,
    y: ArrayLike,
    draws: int = 1000,
    method: str = "nais",
    seed: Seed = None,
    threads: int | None = None,
    *,
    quantiles: bool = False,
    function: PathFunction | None = None,
    steps: int = 0,
    index: Labels | None = None,
    nodes: int = NODES,
    control_variates: bool = True,
    progress: bool | None = None,
) -> ImportanceResult:
    """The likelihood, and the signal and states given y, of a non-Gaussian system.

    draws : rounded up to an even number, as they come in antithetic pairs. They are not kept.
    method : the importance density: "nais", or "spdk" for the approximation at the mode.
    seed : fixes the result, whatever `threads` is. With one seed the likelihood is smooth in the system.
    quantiles : whether intervals and quantiles come from the draws, rather than from means and variances.
    function : also estimate `function(signal, state)`. It gets a block of draws, shapes (draws, n, p) and
        (draws, n, m), and returns an array with the draws first: one number a draw, or one a time, or more.
    steps, index : also forecast this many steps, with these labels if y's index cannot be continued.
    nodes : the Gauss-Hermite nodes of NAIS.
    control_variates : whether to sharpen the likelihood with the log weight's exactly known moments.
    progress : whether to show a bar. By default a long run on a terminal or in a notebook does.
    """
    options = quantiles, function, steps, index, nodes, control_variates, progress
    return importance.importance_sample(linear(system_of(system)), y, draws, method, seed, threads, *options)


def particle_filter(
    system: StateSpace | Nonlinear,
    y: ArrayLike,
    particles: int = 10_000,
    method: str = "bootstrap",
    resampling: str = "systematic",
    ess_threshold: float | None = None,
    seed: Seed = None,
    threads: int | None = None,
    *,
    quantiles: bool = False,
    paths: bool = False,
    smooth: bool = False,
    progress: bool | None = None,
) -> ParticleResult:
    """The likelihood and the filtered states of any system, by sequential Monte Carlo.

    method : "bootstrap" proposes from the system's own dynamics. "guided" proposes from the state given the new
        observation, for a `StateSpace` whose observations are sharp. "twisted" proposes from the NAIS density,
        which gives a far better likelihood. "sqmc" is "bootstrap" with evenly spread points in place of random
        ones, for many particles and few states. "sis" is "bootstrap" that never resamples.
    resampling : "systematic", "stratified", "multinomial" or "residual".
    ess_threshold : resample only when the effective sample size falls below this share of the particles.
        At 1 every step resamples. The default is 0.5, or 0.9 for the guided filter and 1 for the twisted.
    seed : fixes every bit of the result, whatever `threads` is.
    quantiles : whether intervals and quantiles come from the particles, rather than from their moments.
    paths, smooth : also return the lines of ancestors, or the states given all the data, by backward
        sampling. Either keeps every particle at every time.
    progress : whether to show a bar. By default a long run on a terminal or in a notebook does.
    """
    settings = particles, method, resampling, ess_threshold, seed, threads
    return particle.particle_filter(system_of(system), y, *settings, quantiles, paths, smooth, progress)


def grid_filter(system: StateSpace, y: ArrayLike) -> GridResult:
    """The likelihood, and the predicted, filtered and smoothed state of any system with one state, by integration.

    It chooses its own grid. The error is below 1e-6, in the log-likelihood and in standard deviations of the state,
    or there is a warning. The estimates have the quantiles of their own densities, and are made when first read.
    """
    from ssm._engines.grid import engine

    return engine.grid_filter(one_state(system_of(system)), y)


def gls(system: StateSpace, y: ArrayLike, exog: ArrayLike) -> GLSResult:
    """Estimate beta in y_t = x_t' beta + e_t, where the one series e_t follows a Gaussian system.

    The filter whitens y and each regressor, and least squares does the rest. The estimates equal those
    of `Regression()`, which puts beta in the state.
    """
    matrices, data = linear(system_of(system)).kalman("gls"), system_of(system).data(y)
    if data.values.shape[1] != 1:
        raise InputError(f"y has {data.values.shape[1]} series; expected one")
    X = regressors(exog, len(data.values), data.index, unused=data.gaps)
    return least_squares(matrices, data.values, X.values, X.titles)
