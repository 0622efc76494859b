"""A `build` whose functions close over the parameters compiles once, and gives the numbers of one that does not."""

import pickle
from functools import partial
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import stats

import ssm
from ssm._core import compiling
from tests.oracles import nonlinear_models as models

Y = models.series(40)
PARAMETERS = [ssm.Parameter("phi", 0.5, lower=-1, upper=1), ssm.Parameter("sd", 1, lower=0)]


def numbers(p):
    return 5 * (1 - p["phi"]), p["phi"], p["sd"] ** 2, 1, 5, 1


def normal(y, state, t, params):
    return stats.norm.logpdf(y, state[0], 1)


def system(transition, log_density=normal, **more):
    return ssm.Nonlinear(transition=transition, log_density=log_density, a1=5, P1=1, **more)


def the_dict_itself(p):
    return system(lambda state, shock, t, params: 5 + p["phi"] * (state[0] - 5) + p["sd"] * shock[0])


def helpers_and_containers(p):
    pair, settings, millionths = [p["phi"], 5], SimpleNamespace(one=1.0), round(p["sd"] * 1e9)

    def pulled(x, share=p["phi"]):
        return pair[1] + (pair[0] + share) / 2 * (x - pair[1])

    def transition(state, shock, t, params):
        return pulled(state[0]) + millionths * 1e-9 * settings.one * params.unit * shock[0]

    return system(transition, params={"unit": 1})


def shifted(state, shock, t, params, x, weights):
    (mean,) = params
    return mean + weights[0, 0] * (state[0] - mean) + weights[0, 1] * shock[0] + x[0]


def an_array_by_partial(p):
    return system(partial(shifted, weights=np.array([[p["phi"], p["sd"]]])), params=[5], exog=np.zeros(len(Y)))


@pytest.mark.parametrize("build", [the_dict_itself, helpers_and_containers, an_array_by_partial])
def test_closures_give_the_numbers_of_params(build):
    model, plain = ssm.Model(build, PARAMETERS), models.twins(numbers, PARAMETERS)[0]
    sizes = []
    for params in {"phi": 0.8, "sd": 0.7}, {"phi": -0.3, "sd": 1.5}:
        ours, theirs = pickle.loads(pickle.dumps(model.system(params))), plain.system(params)
        loglik, expected = (ssm.particle_filter(each, Y, 500, seed=1).loglik for each in (ours, theirs))
        assert loglik == pytest.approx(expected, abs=1e-6)
        sizes.append(set(compiling._COMPILED))
    assert sizes[0] == sizes[1]


def test_a_fit_through_closures_compiles_each_function_twice_at_most():
    """Once for parameters that all particles share, and once for each particle's own."""
    before, twin = set(compiling._COMPILED), models.twins(numbers, PARAMETERS)[1]
    fit = ssm.Model(the_dict_itself, PARAMETERS).fit(Y, seed=1)
    assert len(set(compiling._COMPILED) - before) <= 4
    assert twin.fit(Y).loglik - twin.system(fit.params).loglik(Y) < 0.1


SCALE = 1.0


def scaled(state, shock, t, params):
    return SCALE * shock[0]


def test_what_cannot_be_lifted_is_refused(monkeypatch):
    def through_a_global(p):
        monkeypatch.setitem(globals(), "SCALE", p["sd"])
        return system(scaled)

    def through_a_long_array(p):
        trend = p["phi"] * np.arange(500.0)
        return system(lambda state, shock, t, params: trend[t] + shock[0])

    def through_a_size(p):
        lags = np.ones(int(10 * p["sd"]))
        return system(lambda state, shock, t, params: lags.sum() * shock[0])

    for build, message in (
        (through_a_global, "reads SCALE, which build changes"),
        (through_a_long_array, "close over 500 numbers"),
        (through_a_size, "reads lags, which build changes"),
    ):
        with pytest.raises(ssm.InputError, match=message):
            ssm.Model(build, PARAMETERS).fit(Y, seed=1, starts=1)
