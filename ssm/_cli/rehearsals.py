"""Small uses of the library that between them call every kernel, with every type of argument that it is given.

A new kernel needs a line here. Each rehearsal stands alone, and those that come first share few kernels.
"""

import numpy as np

import ssm
from ssm_kernels.compile import Floats
from ssm_kernels.widening.twins import TWINS

_LEVEL = ssm.StateSpace(Z=1, T=1, Q=1, H=1, diffuse=True)
_TREND = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.diag([1, 0.1]), H=1, diffuse=True)


def _series(n: int = 60, gaps: bool = False) -> Floats:
    y = _LEVEL.simulate(n, seed=1).y[:, 0]
    if gaps:
        y[[7, 20]] = np.nan
    return y


def _with(family: ssm.Family, states: int) -> tuple[ssm.StateSpace, Floats]:
    """A stationary system with this family, and data from it."""
    system = ssm.StateSpace(Z=np.ones(states), T=0.8 * np.eye(states), Q=0.05 * np.eye(states), family=family)
    return system, system.simulate(40, seed=1).y


def kalman_filter_and_smoother() -> None:
    pair = ssm.StateSpace(Z=np.eye(2), T=0.5 * np.eye(2), Q=np.eye(2), H=[[1, 0.5], [0.5, 1]])
    for system in _TREND, _LEVEL, pair:
        for n in 30, 1000:  # A long series takes the paths for a steady state.
            y = system.simulate(n, seed=1).y
            system.loglik(y), system.filter(y), system.smooth(y).state.cov, system.forecast(y, 2)
    ssm.smooth_panel(_LEVEL, np.column_stack([_series()] * 2))
    ssm.gls(_LEVEL, _series(), np.arange(60.0))
    _TREND.online().update(_series())

    # A season that is never observed leaves a state undetermined, and a vague start costs the smoother its digits.
    seasonal, y = ssm.StateSpace(Z=[1, 0], T=[[0, 1], [1, 0]], Q=np.eye(2), H=1, diffuse=True), _series()
    y[::2] = np.nan
    seasonal.smooth(y)
    ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=1e-6 * np.eye(2), H=1e-6, P1=1e6 * np.eye(2)).smooth(_series())


def dense_states() -> None:
    system = ssm.StateSpace(Z=np.ones(48), T=np.full((48, 48), 0.01), Q=np.eye(48), H=1)
    system.loglik(_series(gaps=True))


def large_smoother() -> None:
    variances = {"var_irregular": 1, "var_level": 0.1, "var_slope": 0.001, "var_seasonal": 0.01}
    system = ssm.Structural(ssm.Trend(), ssm.Seasonal(12)).system(variances)
    y = system.simulate(7000, seed=1).y
    system.smooth(y).state.interval(), system.filter(y)


def news() -> None:
    ssm.Structural(ssm.Level()).fit(_series()[:50], fixed={"var_irregular": 1, "var_level": 1}).news(_series())


def factor_models() -> None:
    y = np.random.default_rng(1).standard_normal((60, 4)) + np.diff(_series(61))[:, None]
    y[7, 0] = np.nan
    ssm.DynamicFactor.common(ssm.DynamicFactor(1, 1, 1).fit(y)).interval()
    many = np.random.default_rng(1).standard_normal((60, 80)) + y[:, [1]]  # Their results have an engine of their own.
    ssm.DynamicFactor(1, 1, 1).fit(many, iterations=2).components()["factor_1"].interval()


def particle_filters() -> None:
    for states in 1, 2:
        system, y = _with(ssm.Poisson(), states)
        ssm.particle_filter(system, y, 200, seed=1)
        ssm.particle_filter(system, y, 200, seed=1, quantiles=True, paths=True, smooth=True)
        system.online(200).update(y)


def gibbs_sampler() -> None:
    for model in ssm.Structural(ssm.Level()), ssm.Structural(ssm.Trend()):
        model.sample(_series(), draws=20, warmup=20, chains=1, seed=1, method="gibbs").smooth()


def varma_fit() -> None:
    ssm.VARMA().fit(np.diff(_series(61)).reshape(30, 2))


def arima_fits() -> None:
    for model in ssm.ARIMA((0, 1, 1), (0, 1, 1, 4)), ssm.ARIMA((1, 0, 1), mean=True):
        for gaps in False, True:
            model.fit(_series(gaps=gaps)).forecast(2)
        model.sample(_series(), draws=20, warmup=20, chains=1, seed=1, method="metropolis")
    ssm.AutoARIMA(4).fit(_series())


def stochastic_volatility() -> None:
    y = _with(ssm.Volatility(), 1)[1]
    for errors in "normal", "t":
        ssm.StochasticVolatility(errors).sample(y, draws=20, warmup=20, chains=1, seed=1)
    ssm.StochasticVolatility().fit(y, method="qml")
    ssm.StochasticVolatility(leverage=True).sample(y, draws=20, warmup=20, chains=1, seed=1)


def structural_fits() -> None:
    for parts in [ssm.Level()], [ssm.Trend(), ssm.Seasonal(4)], [ssm.Level(), ssm.Cycle()]:
        for gaps in False, True:
            fit = ssm.Structural(*parts).fit(_series(gaps=gaps))
            fit.components(), fit.diagnostics(), fit.online().update(1.0)
    ssm.Clark(correlated=True).fit(_series())  # Its climbs take the full filter.
    ssm.Structural(ssm.Trend()).sample(_series(), draws=20, warmup=20, chains=1, seed=1, method="metropolis")


def simulation_smoothers() -> None:
    for system in _LEVEL, _TREND:
        system.sample(_series(), 4, seed=1), system.sample(_series(), 4, seed=1, method="ffbs")


def importance_samplers() -> None:
    counts = ssm.Poisson(), ssm.Bernoulli(), ssm.NegativeBinomial(3)
    for family in *counts, ssm.Gamma(2), ssm.StudentT(5, 1), ssm.Volatility(), ssm.Volatility(5):
        for states in 1, 2:
            ssm.importance_sample(*_with(family, states), draws=64, seed=1, quantiles=True)
    for states in 1, 2:
        ssm.importance_sample(*_with(ssm.Poisson(), states), draws=2048, seed=1)
    pair = ssm.StateSpace(Z=[[1], [1]], T=0.8, Q=0.05, family=[ssm.Poisson(), ssm.Normal(1)])
    ssm.importance_sample(pair, pair.simulate(40, seed=1).y, draws=64, seed=1)


def particles_on_gaussian_systems() -> None:
    ssm.particle_filter(*_with(ssm.Poisson(), 2), 200, "twisted", seed=1)
    for system in _LEVEL, _TREND:
        ssm.particle_filter(system, _series(), 200, seed=1)
    for quantiles in False, True:
        ssm.particle_filter(_LEVEL, _series(), 200, "sqmc", seed=1, quantiles=quantiles)
        ssm.particle_filter(_LEVEL, _series(), 200, "guided", seed=1, quantiles=quantiles)
    ssm.particle_filter(*_with(ssm.Volatility(rho=-0.5), 1), 200, seed=1, smooth=True)
    # States with next to no noise wear a swarm out, and it is renewed.
    slow = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.diag([1e-4, 0]), H=1, diffuse=True)
    ssm.particle_filter(slow, slow.simulate(400, seed=1).y, 200, seed=1)


def nonlinear_systems() -> None:
    system = ssm.Nonlinear(
        transition=lambda state, shock, t, params: state[0] + shock[0],
        observation=lambda state, t, params: state[0],
        H=1,
        initial=lambda params: np.random.normal() + np.random.random(),  # noqa: NPY002
    )
    system.forecast(_series(), 2, particles=200, seed=1)
    for twin in TWINS.values():
        twin.compiled()


def nonlinear_models() -> None:
    def build(params: dict[str, float]) -> ssm.Nonlinear:
        return ssm.Nonlinear(
            transition=lambda state, shock, t, params: state[0] + params[0] * shock[0],
            log_density=lambda y, state, t, params: -0.5 * (y - state[0]) ** 2,
            transition_log_density=lambda new, state, t, params: -0.5 * ((new[0] - state[0]) / params[0]) ** 2,
            a1=0,
            P1=1,
            params=[params["sd"]],
        )

    model = ssm.Model(build, [ssm.Parameter("sd", 1, lower=0)])
    model.fit(_series(20), seed=1, particles=256, iterations=6, starts=1)
    model.sample(_series(20), draws=20, warmup=0, chains=1, seed=1, method="pgas")


def gaussian_approximations() -> None:
    system = ssm.Nonlinear(
        transition=lambda state, shock, t, params: 0.5 * state[0] + shock[0],
        observation=lambda state, t, params: state[0],
        H=0,
        initial=lambda params: 0.0,
        P1=1,
    )
    system.smooth(_series())


def _laplace(y: float, signal: float, params: tuple[float, ...]) -> float:
    return -abs(y - signal) - np.log(2.0)


def ranks_from_a_density() -> None:
    ssm.diagnose(ssm.StateSpace(Z=1, T=0.5, Q=1, family=ssm.CustomFamily(_laplace)), np.cos(np.arange(12)))


def switching_models() -> None:
    model, y = ssm.MarkovSwitching(order=1), np.diff(_series())
    fit = model.fit(y)
    fit.smooth(), fit.forecast(2), fit.system.simulate(20, seed=1)
    model.sample(y, draws=20, warmup=20, chains=1, seed=1, paths=2).forecast(2)


def grid_filters() -> None:
    for Q in 0.05, 0.0:  # Without shocks the grid must move with the state.
        model = ssm.Model(
            lambda p, Q=Q: ssm.StateSpace(Z=1, T=1, Q=Q, diffuse=True, family=ssm.StudentT(5, p["scale"])),
            [ssm.Parameter("scale", 3, lower=0)],
        )
        fit = model.fit(_series(), fixed={"scale": 3}, method="grid")
        fit.smooth().state.interval(), fit.forecast(2), fit.diagnostics()
        model.sample(_series(10), draws=4, warmup=0, chains=1, seed=1, method="grid").smooth()
    ssm.grid_filter(*_with(ssm.Poisson(), 1))


def other_fits() -> None:
    y = _series()
    ssm.Spline(np.sqrt(np.arange(60.0))).fit(y).smooth()
    ssm.Clark().fit(y), ssm.simulate_cycle(20, 8)
    ssm.CAPM().fit(y, np.cos(np.arange(60)))
    yields = 0.05 + 0.002 * np.column_stack([y, y + np.cos(np.arange(60))])
    for model in ssm.Vasicek([1, 5]), ssm.CoxIngersollRoss([1, 5]):
        model.fit(yields)
    own = ssm.Model(
        lambda p: ssm.StateSpace(Z=[1, p["b"]], T=np.diag([p["phi"], 0.2]), Q=np.eye(2), H=p["h"]),
        [ssm.Parameter("b", 1), ssm.Parameter("phi", 0.5, lower=-1, upper=1), ssm.Parameter("h", 1, lower=0)],
    )
    (
        own.fit(y),
        own.score({"b": 1, "phi": 0.5, "h": 1}, y),
        own.sample(y, draws=50, warmup=20, chains=1, seed=1, method="metropolis"),
    )


REHEARSALS = (
    kalman_filter_and_smoother,
    particle_filters,
    arima_fits,
    stochastic_volatility,
    gibbs_sampler,
    structural_fits,
    simulation_smoothers,
    importance_samplers,
    other_fits,
    grid_filters,
    varma_fit,
    gaussian_approximations,
    switching_models,
    ranks_from_a_density,
    large_smoother,
    dense_states,
    news,
    factor_models,
    particles_on_gaussian_systems,
    nonlinear_systems,
    nonlinear_models,
)
