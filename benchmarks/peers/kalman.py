"""statsmodels at its best: the bare representation, with no model class and only the output that is asked for."""

import timeit

import numpy as np
from statsmodels.tsa.statespace import kalman_filter as flags
from statsmodels.tsa.statespace.kalman_smoother import SMOOTHER_STATE, SMOOTHER_STATE_COV
from statsmodels.tsa.statespace.simulation_smoother import SimulationSmoother

STATES = SMOOTHER_STATE | SMOOTHER_STATE_COV


def representation(system, y, **settings):
    (p, m), r = system.Z.shape, len(system.Q)
    peer = SimulationSmoother(p, m, r)
    peer.bind(np.array(y).reshape(len(y), p))
    for name, array in zip(("design", "transition", "selection", "state_cov", "obs_cov"), "ZTRQH", strict=True):
        peer[name] = np.array(getattr(system, array))
    if system.diffuse.all():
        peer.initialize_diffuse()
    else:
        peer.initialize_known(np.array(system.a1), np.array(system.P1))
    for name, value in settings.items():
        setattr(peer, name, value)
    return peer


def fastest(runs):
    return min(runs, key=lambda run: min(timeit.repeat(run, number=1, repeat=2)))


def loglik(system, y):
    """The fastest of its filters that apply."""
    methods = [flags.FILTER_CONVENTIONAL, flags.FILTER_UNIVARIATE]
    if system.Z.shape[0] > system.Z.shape[1]:
        methods += [method | flags.FILTER_COLLAPSED for method in methods]
    if not system.diffuse.any() and not np.isnan(y).any():
        methods.append(flags.FILTER_CONVENTIONAL | flags.FILTER_CHANDRASEKHAR)
    runs = [representation(system, y, filter_method=method).loglike for method in methods]
    return fastest([run for run in runs if np.isclose(run(), runs[0](), rtol=1e-7)])


def smoother(system, y):
    """The means and covariances of states and disturbances; no autocovariances. It cannot give variances alone."""
    peers = (representation(system, y, filter_univariate=flag, smoother_state_autocov=False) for flag in (False, True))
    return fastest([peer.smooth for peer in peers])


def state_smoother(system, y):
    """The states alone, from a vague start: its exact diffuse one fails on nearly collinear waves."""
    peer, m = representation(system, y, smoother_output=STATES), len(system.a1)
    peer.initialize_known(np.zeros(m), 1e6 * np.eye(m))
    return peer.smooth
