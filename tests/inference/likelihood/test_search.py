import itertools
import warnings

import numpy as np
import pytest
from pytest import approx
from scipy.optimize import minimize_scalar

import ssm
from benchmarks import optima
from ssm import InputError, Model, Parameter, StateSpace
from tests.oracles.series import GDP, NILE, NILE_ESTIMATES, SEARCH_PRECISION

LEVEL = ssm.Structural(ssm.Level())


def level(p):
    return StateSpace(Z=1, T=1, H=p["h"], Q=p["q"])


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 6, 7, 12, 16, 161])
def test_the_optimum_is_no_worse_than_statsmodels(seed):
    case = optima.simulated(seed)
    fit, margin = optima.compare(case, optima.peer_estimate(case))
    assert fit.converged and margin > -optima.TOLERANCE


@pytest.mark.parametrize(("unit", "shift"), [(1e-12, 0), (1e15, 0), (1, 1e8), (-3, 50)])
def test_other_units_give_the_same_answer(unit, shift):
    plain, moved = LEVEL.fit(NILE), LEVEL.fit(unit * NILE + shift)
    for name, value in plain.params.items():
        assert moved.params[name] / unit**2 == approx(value, abs=2 * SEARCH_PRECISION * plain.stderr[name])
    plain, moved = (ssm.ARIMA((1, 0, 1), mean=True).fit(y) for y in (NILE, unit * NILE + shift))
    assert moved.loglik == approx(plain.loglik - 100 * np.log(abs(unit)), abs=1e-6)
    assert moved.params["mean"] - shift == approx(unit * plain.params["mean"], rel=1e-4, abs=0)
    assert moved.stderr["mean"] == approx(abs(unit) * plain.stderr["mean"], rel=1e-3, abs=0)


@pytest.mark.parametrize("start", [(1, 1), (1e4, 0), (1e12, 1e-12), (1e-12, 1e12)])
def test_a_poor_start_does_not_end_on_a_bound(start):
    fit = LEVEL.fit(NILE, start=dict(zip(NILE_ESTIMATES, start, strict=True)))
    assert fit.params == approx(NILE_ESTIMATES, rel=1e-3)


def test_default_starts_match_the_moments():
    model, truth = (
        ssm.Structural(ssm.Level(), ssm.Seasonal(4)),
        {"var_irregular": 1, "var_level": 0.5, "var_seasonal": 2},
    )
    y = model.system(truth).simulate(200_000, seed=0).y
    blueprint = model.fit(y[:20], fixed=truth)._fitted.method.blueprint
    assert blueprint.starts(y, {})[0] == approx(truth, abs=0.1)


def test_any_subset_can_be_fixed():
    model = ssm.ARIMA((2, 0, 0), mean=True)
    best = model.fit(NILE)
    for held in itertools.chain.from_iterable(itertools.combinations(best.params, size) for size in range(1, 5)):
        fit = model.fit(NILE, fixed={name: best.params[name] for name in held})
        assert fit.fixed == held and fit.converged and all(fit.stderr[name] == 0 for name in held)
        assert fit.params == approx(best.params, rel=1e-3)


def test_with_one_variance_fixed_the_other_maximises_the_likelihood():
    truth = minimize_scalar(lambda q: -level({"h": 1e4, "q": q}).loglik(NILE), bounds=(0, 1e4))
    assert LEVEL.fit(NILE, fixed={"var_irregular": 1e4}).params["var_level"] == approx(truth.x, rel=1e-3)


def test_a_list_of_starts_gives_the_best_of_their_optima():
    model = ssm.ARIMA((1, 0, 1), mean=True)
    y, starts = optima.simulated(161).y, [{"ar_1": 0.3, "ma_1": -0.4}, {"ar_1": 0.95, "ma_1": -0.995}]
    low, high = (model.fit(y, start=start).loglik for start in starts)
    assert low < high - 0.5 and model.fit(y, start=starts).loglik == approx(high)


@pytest.mark.parametrize("n", range(1, 17))
def test_a_short_series_is_fitted_or_refused(n):
    for model in ssm.Structural(ssm.Trend(), ssm.Seasonal(4)), ssm.ARIMA((1, 1, 0), (0, 1, 1, 4)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ssm.SSMWarning)
            if n <= 5:
                with pytest.raises(InputError, match=r"expected more|too few observations"):
                    model.fit(NILE[:n])
            else:
                fit = model.fit(NILE[:n])
                assert np.isfinite([fit.loglik, *fit.params.values()]).all()


class TestUserModels:
    def test_variances_start_on_the_scale_of_the_data(self):
        fit = Model(level, [Parameter("h", lower=0), Parameter("q", lower=0)]).fit(NILE)
        assert list(fit.params.values()) == approx(list(NILE_ESTIMATES.values()), rel=2e-4)

    def test_unbounded_parameters_from_a_mapping(self):
        fit = Model(lambda p: level({name: np.exp(value) for name, value in p.items()}), {"h": 0, "q": 0}).fit(NILE)
        assert fit.loglik == approx(-633.46456, abs=1e-5)

    @pytest.mark.parametrize("bounds", [{"lower": 2000}, {"lower": 0, "upper": 1000}, {"upper": 1000}])
    def test_a_bound_that_binds_is_reported(self, bounds):
        start = 5000 if "upper" not in bounds else 500
        fit = Model(level, [Parameter("h", lower=0), Parameter("q", start, **bounds)]).fit(NILE)
        assert fit.at_bound == ("q",) and fit.params["q"] == approx(bounds.get("upper", 2000))

    def test_regressors_reach_build(self):
        def build(p, exog):
            return StateSpace(Z=0, T=0, Q=0, H=p["h"], d=exog * p["beta"])

        x = np.arange(100.0)
        fit = Model(build, [Parameter("beta"), Parameter("h", lower=0)]).fit(NILE, x)
        assert fit.forecast(1, [100]).obs.mean.iloc[0, 0] == approx(100 * (x @ NILE) / (x @ x), rel=1e-4)

    def test_a_step_to_a_unit_root_is_rejected(self):
        tried = []

        def build(p):
            tried.append(p["phi"])
            return StateSpace(Z=1, T=p["phi"], H=0, Q=p["q"])

        y = GDP - GDP.mean()
        fit = Model(build, [Parameter("phi", 0.5), Parameter("q", lower=0)]).fit(y)
        assert max(tried) >= 1 > fit.params["phi"] and fit.converged
        assert fit.loglik == approx(ssm.ARIMA((1, 0, 0)).fit(y).loglik, abs=1e-4)

    def test_a_likelihood_without_a_maximum_does_not_converge(self):
        y = np.arange(50.0)
        with pytest.warns(ssm.SSMWarning) as caught:
            fit = Model(lambda p: StateSpace(Z=1, T=1, c=1, H=1 / p["x"], Q=0), [Parameter("x", lower=0)]).fit(y)
        assert not fit.converged and "Not converged" in fit.summary() and "did not converge" in str(caught[0].message)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: LEVEL.fit(NILE, fixed={"level": 1}), "unknown name 'level'; expected names from: var_irregular"),
        (lambda: LEVEL.fit(NILE, start={"var_level": -1}), "start: var_level is -1"),
        (lambda: LEVEL.fit(NILE, start=[1, 2]), "expected a mapping"),
        (lambda: LEVEL.fit(NILE, covariance="robust"), "'hessian', 'opg', 'sandwich'"),
        (lambda: LEVEL.fit(NILE, method="nais"), "'kalman'"),
        (lambda: LEVEL.fit([1, np.inf, 2]), r"y\[1\] is inf"),
        (lambda: LEVEL.system({"var_level": 1}), "lacks var_irregular"),
        (lambda: Parameter("a", lower=1, upper=0), "lower < upper"),
        (lambda: Parameter("a", 2, upper=1), "a is 2"),
        (lambda: Model(level, [Parameter("h"), Parameter("h")]), "each name once"),
        (lambda: Model(lambda p: 1, {"h": 1}).fit(NILE), "expected a StateSpace"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(InputError, match=message):
        call()


def two_means(allowed):
    def build(p):
        if not allowed(p["a"], p["b"]):
            raise ValueError
        return StateSpace(Z=np.eye(2), T=np.zeros((2, 2)), Q=np.eye(2), H=np.eye(2), d=[p["a"], p["b"]])

    return Model(build, {"a": 0.0, "b": 0.0})


@pytest.mark.filterwarnings("ignore:the likelihood does not determine")
def test_a_search_may_end_where_the_model_rejects_a_step():
    y = np.random.default_rng(0).normal([2, 3], size=(50, 2))
    fit = two_means(lambda a, b: a <= 1).fit(y)
    assert fit.params == approx({"a": 1, "b": y[:, 1].mean()}, abs=1e-3)
    with pytest.warns(ssm.SSMWarning, match="rejects further steps in a, b"):
        assert not two_means(lambda a, b: a + b <= 1).fit(y).converged


@pytest.mark.filterwarnings("ignore:the likelihood does not determine")
@pytest.mark.parametrize("method", ["kalman", "em"])
@pytest.mark.parametrize("most", [0.5, 0.7])
def test_a_slanting_wall_inside_the_bounds_is_no_maximum(most, method):
    def system(a, b, **others):
        return StateSpace(Z=[[1, 0]], T=[[a, b], [1, 0]], R=[[1], [0]], **others)

    def build(p):
        if p["a"] + p["b"] > most:
            raise ValueError
        return system(**p)

    lags = [Parameter("a", 0.1, lower=-1, upper=1), Parameter("b", 0, lower=-1, upper=1)]
    model = Model(build, [*lags, Parameter("Q", lower=0), Parameter("d", 0), Parameter("H", lower=0)])
    with pytest.warns(ssm.SSMWarning, match="the model rejects"):
        assert not model.fit(system(0.6, 0.35, Q=1, H=0).simulate(300, seed=1).y, method=method).converged


@pytest.mark.filterwarnings("ignore:the likelihood does not determine")
def test_many_parameters_from_a_poor_start_do_not_end_on_a_low_ridge():
    def build(p):
        x = np.array(list(p.values()))
        Z = np.vstack([np.ones(2), x[:6].reshape(2, 3).T])
        return StateSpace(Z=Z, T=np.diag([1, x[6]]), Q=np.diag(x[7:9]), H=np.diag(x[9:13]), d=[0, *x[13:]])

    starts, rng = [1, 1, 1, 0, 0, 0, 0.5, *[1] * 6, 0, 0, 0], np.random.default_rng(3)
    model = Model(build, [Parameter(f"x{i}", x, lower=0 if 7 <= i < 13 else -np.inf) for i, x in enumerate(starts)])
    n, true = rng.integers(60, 200), np.r_[rng.normal(size=6), 0.7, 0.2, 1, rng.uniform(0.2, 1, 4), rng.normal(size=3)]
    y = 10 * build(dict(enumerate(true))).simulate(n, 1).y + 30
    y[rng.random(y.shape) < rng.choice([0, 0.1])] = np.nan
    true[7:13] *= 100
    true[13:] = 10 * true[13:] + 30 * (1 - true[:3])
    fit = model.fit(y)  # There are several peaks near the truth's height. The ridge is over 150 below it.
    assert fit.converged and fit.loglik > build(dict(enumerate(true))).loglik(y) - 20


def test_a_loading_of_the_wrong_sign_does_not_end_on_a_ridge():
    rng = np.random.default_rng(1)
    y = np.outer(10 * 0.95 ** np.arange(80), [1, -0.7]) + rng.normal(size=(80, 2))

    def build(p):
        return ssm.StateSpace(Z=[[1], [p["z"]]], H=np.diag([p["h"], 1]), T=0.95, Q=p["q"], a1=[p["x"]], P1=[[0.0]])

    model = Model(build, [Parameter("x", 0), Parameter("q", 1, lower=0), Parameter("h", 1, lower=0), Parameter("z", 1)])
    assert model.fit(y).loglik == pytest.approx(model.fit(y, start={"z": -1}).loglik, abs=1e-5)
