"""A user's function, run as the engines run it."""

import numpy as np

import ssm


def on_particles(function, given, params=(), t=3):
    """The results of function(state, t, params) for each column of `given`, and how many it takes at a time."""
    m = len(given)
    system = ssm.Nonlinear(
        transition=lambda state, shock, t, params: state,
        log_density=lambda y, state, t, params: 0.0,
        draw_observation=function,
        a1=np.zeros(m),
        P1=np.zeros((m, m)),
        params=params,
    )._system
    terms = system.terms(np.empty((t + 1, 0)))[t]
    out = system.evaluate("draw_observation", terms, np.asarray(given, float), np.random.default_rng(1))
    return out, system.compiled("draw_observation").lanes
