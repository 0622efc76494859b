"""Metropolis with eight proposals an iteration, against quadrature of one multivariate normal."""

import pickle

import numpy as np
import pytest
from scipy import linalg, stats

import ssm
from ssm._inference.bayes.chain import Task
from ssm._inference.bayes.metropolis import _BatchChain
from ssm._models.structural_fitting import StructuralBatch
from tests.inference.bayes.truth import assert_posterior, nodes, normal_loglik, quadrature

NOISE = np.random.default_rng(0).normal(size=(2, 24))
WALK = NOISE[0].cumsum() + NOISE[1] + np.tile([2, -2], 12)
SEASONAL = ssm.Structural(ssm.Level(), ssm.Seasonal(2))
PRIORS = {"var_irregular": stats.gamma(2), "var_level": stats.weibull_min(1.5)}


def chain_of(posterior):
    return posterior._draws.sampler.chain(Task(posterior._draws.sampler, 0, None, 100, 400, np.arange(0)))


def test_a_structural_model_with_a_fixed_variance_and_a_prior_that_is_not_compiled():
    def loglik(var_irregular, var_level):
        """Of y_t - y_{t-2}."""
        gamma = [2 * var_irregular + 2 * var_level + 0.2, var_level - 0.1, -var_irregular]
        return normal_loglik(WALK[2:] - WALK[:-2], 0, linalg.toeplitz(gamma + [0] * 19))

    posterior = SEASONAL.sample(WALK, priors=PRIORS, fixed={"var_seasonal": 0.1}, method="metropolis", chains=2, seed=0)
    assert isinstance(chain_of(posterior), _BatchChain)
    assert_posterior(posterior, *quadrature(loglik, **{name: nodes(prior, 36) for name, prior in PRIORS.items()}))


def test_a_moving_average_with_a_mean_and_a_gap_keeps_to_the_invertible_region():
    y, priors = 3 + np.diff(NOISE[0]), {"ma_1": stats.norm(0, 2), "mean": stats.norm(2, 1)}
    y[7] = np.nan

    def loglik(ma_1, mean):
        return normal_loglik(y, mean, linalg.toeplitz([1 + ma_1**2, ma_1] + [0] * 21))

    model = ssm.ARIMA((0, 0, 1), mean=True)
    posterior = model.sample(y, priors=priors, fixed={"variance": 1}, method="metropolis", chains=2, seed=0)
    assert isinstance(chain_of(posterior), _BatchChain)
    axes = {"ma_1": nodes(priors["ma_1"], 40, (-1, 1)), "mean": nodes(priors["mean"], 70, (2.2, 3.8))}
    assert_posterior(posterior, *quadrature(loglik, **axes))


@pytest.mark.usefixtures("short_runs")
def test_the_draws_do_not_depend_on_pauses_or_on_pickling():
    whole = chain_of(SEASONAL.sample(WALK, draws=10, warmup=0, method="metropolis", seed=0))
    task = pickle.loads(pickle.dumps(whole.task))
    paused = task.sampler.chain(task)
    whole.advance(500)
    while paused.done < 500:
        paused.advance(7)
    assert np.array_equal(whole.output().theta, paused.output().theta)
    assert 0.2 < whole.output().acceptance == paused.output().acceptance < 1


@pytest.mark.usefixtures("short_runs")
def test_a_batch_that_disagrees_with_the_filter_is_not_used(monkeypatch):
    right = StructuralBatch.sums
    monkeypatch.setattr(StructuralBatch, "sums", lambda self, theta: right(self, theta) * [1, 1.001])
    posterior = SEASONAL.sample(WALK, draws=10, warmup=0, method="metropolis", seed=0)
    assert not isinstance(chain_of(posterior), _BatchChain)


@pytest.mark.usefixtures("short_runs")
def test_the_default_priors_of_several_regressors_do_not_bound_them():
    X = np.random.default_rng(1).normal(size=(24, 2))
    posterior = ssm.ARIMA((1, 0, 0)).sample(X @ [30, -40] + NOISE[0], X, draws=100, method="metropolis", seed=0)
    betas = [draws.mean() for name, draws in posterior.draws.items() if name.startswith("beta")]
    assert betas == pytest.approx([30, -40], abs=1)
