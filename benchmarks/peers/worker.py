"""Runs a peer whose dependencies clash with ours: `python worker.py PEER ARRAYS.npz`, in its own environment.

For each line of input it does the job once, and prints [seconds, result].
"""

import json
import os
import sys
import time
import warnings

import numpy as np


def particles(y, size, mu, phi, sigma_eta, qmc=False):
    import particles as library
    from particles import state_space_models as models

    model = models.Bootstrap(ssm=models.StochVol(mu=float(mu), rho=float(phi), sigma=float(sigma_eta)), data=y)

    def job():
        run = library.SMC(fk=model, N=int(size), qmc=bool(qmc), resampling="systematic", ESSrmin=1.0, collect="off")
        run.run()
        return float(run.logLt)

    return job


def dynamax(y, Z, T, Q, H, P1):
    """Jitted, in float64, and asked for the likelihood alone. It has no notion of a missing value, so a gap
    is a zero row of Z, which adds a known constant."""
    import jax

    jax.config.update("jax_enable_x64", True)
    from dynamax.linear_gaussian_ssm import inference

    p, m, gaps = y.shape[1], len(T), np.isnan(y)
    constant = 0.5 * np.sum(gaps * np.log(2 * np.pi * np.diag(H)))
    Z = np.where(gaps[:, :, None], 0, Z) if gaps.any() else Z
    data, runs = jax.numpy.asarray(np.nan_to_num(y)), []
    likelihood = jax.jit(lambda params, y: inference.lgssm_filter(params, y).marginal_loglik)
    for noise in H, np.diag(H):  # A diagonal H takes another route; keep the faster.
        params = inference.ParamsLGSSM(
            inference.ParamsLGSSMInitial(np.zeros(m), P1),
            inference.ParamsLGSSMDynamics(T, np.zeros(m), np.zeros((m, 0)), Q),
            inference.ParamsLGSSMEmissions(Z, np.zeros(p), np.zeros((p, 0)), noise),
        )
        params = jax.tree.map(jax.numpy.asarray, params)
        runs.append(lambda params=params: float(likelihood(params, data)) + constant)
        runs[-1]()
    return min(runs, key=lambda run: min(timed(run)[0] for _ in range(3)))


def statsforecast(**arrays):
    return given_orders(**arrays) if "order" in arrays else chosen_orders(**arrays)


def chosen_orders(y, X, lengths, period):
    """Each series' forecast one step ahead, by AutoARIMA with its defaults."""
    from statsforecast.models import AutoARIMA

    warnings.simplefilter("ignore")
    each = np.split(y, np.cumsum(lengths)[:-1])
    return lambda: [AutoARIMA(season_length=int(period)).forecast(y, 1)["mean"].tolist() for y in each]


def given_orders(y, X, lengths, order, seasonal):
    """Fits each series as R does by default. Gives its coefficients and variance, or nothing if it fails."""
    from statsforecast.arima import arima

    warnings.simplefilter("ignore")
    ends, season = np.cumsum(lengths)[:-1], {"order": tuple(seasonal[:3].tolist()), "period": int(seasonal[3])}

    def estimates(y, X):
        try:
            fit = arima(y, tuple(order.tolist()), season, xreg=X if X.size else None, method="CSS-ML")
        except (ValueError, RuntimeError):
            return []
        return [*map(float, fit["coef"].values()), float(fit["sigma2"])]

    return lambda: list(map(estimates, np.split(y, ends), np.split(X, ends)))


def pypomp(y, size, Beta, rho, eta):
    """The measles filter, jitted and vectorised, on one core and in JAX's default float32. Its binomial sampler is
    its own approximate one, which is about three times faster than JAX's exact one."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax
    import jax.numpy as jnp
    import pandas as pd
    import pypomp as library
    from pypomp import functional
    from pypomp.random import fast_binomial

    def first(theta_, key, covars, t0):
        return {"S": jnp.round(theta_["eta"] * 38_000), "I": 1.0, "H": 0.0}

    def reported(Y_, X_, theta_, covars, t):
        return jax.scipy.stats.nbinom.logpmf(Y_["cases"], 10, 10 / (10 + theta_["rho"] * X_["H"] + 1e-5))

    @library.vectorized
    def day(X_, theta_, key, covars, t, dt):
        one, other = jax.random.split(key)
        infected = fast_binomial(one, X_["S"], -jnp.expm1(-theta_["Beta"] * X_["I"] / 38_000 * dt))
        recovered = fast_binomial(other, X_["I"], jnp.full_like(X_["I"], -jnp.expm1(-2 * dt)))
        return {"S": X_["S"] - infected, "I": X_["I"] + infected - recovered, "H": X_["H"] + recovered}

    theta = {"Beta": float(Beta), "rho": float(rho), "eta": float(eta)}
    data = pd.DataFrame({"cases": y}, index=np.arange(1.0, len(y) + 1))
    model = library.Pomp(
        data, library.PompParameters(theta), ["S", "I", "H"], 0.0, first, day, dmeas=reported, nstep=7,
        accumvars=["H"],
    ).to_struct()  # fmt: skip
    values = jnp.array([[theta[name] for name in model.param_names]])
    keys = jax.random.split(jax.random.key(1), (1, 1))
    jitted = jax.jit(lambda values, keys: functional.pfilter(model, values, int(size), keys)["logLik"])
    return lambda: jitted(values, keys).item()


def timed(job):
    start = time.perf_counter()
    result = job()
    return time.perf_counter() - start, result


if __name__ == "__main__":
    peers = {"particles": particles, "dynamax": dynamax, "statsforecast": statsforecast, "pypomp": pypomp}
    work = peers[sys.argv[1]](**np.load(sys.argv[2]))
    for _ in sys.stdin:
        print(json.dumps(timed(work)), flush=True)
