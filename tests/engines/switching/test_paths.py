"""Short series against the sum over all paths of the regimes."""

import numpy as np
import pytest
from scipy import stats
from scipy.special import softmax

import ssm
from tests.oracles import regimes as oracle

ALL = "mean", "variance", "ar", "exog"
CASES = {
    "means": (2, 0, ("mean",), False, []),
    "three regimes with a gap": (3, 0, ("mean", "variance", "exog"), False, [2]),
    "hamilton": (2, 3, ("mean",), False, []),
    "everything": (2, 2, ALL, True, []),
    "three with a lag": (3, 1, ALL, True, []),
    "variances": (2, 2, ("variance", "ar"), False, []),
    "variances with gaps": (2, 2, ("variance", "ar"), False, [3, 5]),
    "a gap": (2, 2, ALL, True, [3]),
    "two gaps, one at the end": (2, 1, ALL, False, [2, 3, 7]),
    "a gap in the first lags": (2, 2, ("mean",), False, [1]),
}


def autoregression(k, order, switching, driven, n):
    """A model at random parameters, and the same as the oracle's arrays."""
    rng, params = np.random.default_rng(k + 10 * order), {}
    exog = rng.standard_normal((n, 1 + driven))

    def drawn(stem, kind, low, high):
        values = rng.uniform(low, high, k) if kind in switching else np.full(k, rng.uniform(low, high))
        params.update({f"{stem}_{j}" if kind in switching else stem: values[j] for j in range(k)})
        return values

    means = drawn("mean", "mean", -2, 2)[:, None] + drawn("beta_x1", "exog", -1, 1)[:, None] * exog[:, 0]
    phi = np.array([drawn(f"ar_{lag + 1}", "ar", -0.6, 0.6) for lag in range(order)]).reshape(order, k).T
    variances, logits = drawn("variance", "variance", 0.3, 2), rng.standard_normal((2, k, k))
    logits[:, :, -1] = 0
    P = softmax(logits[0] + logits[1] * exog[:, -1, None, None] if driven else logits[0], axis=-1)
    for i, j in np.ndindex(k, k - 1):
        by_logits = {f"logit_{i}_{j}": logits[0, i, j], f"logit_{i}_{j}_x2": logits[1, i, j]}
        params |= by_logits if driven else {f"p_{i}_{j}": P[i, j]}
    model = ssm.MarkovSwitching(k, order, switching, drivers=[1] if driven else [])
    return model, params, exog, (means, phi, variances, P)


def head(arrays, n):
    means, phi, variances, P = arrays
    return means[:, :n], phi, variances, P[:n] if P.ndim == 3 else P


@pytest.mark.parametrize("name", CASES)
def test_autoregressions(name):
    k, order, switching, driven, gaps = CASES[name]
    n, given = 8 if k == 2 else 5, 4 if 1 in gaps else order
    model, params, exog, arrays = autoregression(k, order, switching, driven, n + 1)
    y = 2 * np.random.default_rng(0).standard_normal(n)
    y[gaps] = np.nan
    system, truth = model.system(params, exog[:n]), oracle.of_autoregression(y, *head(arrays, n), given)
    fit = model.fit(y, exog[:n], fixed=params)
    assert (fit.loglik, system.loglik(y)) == pytest.approx((truth.loglik, truth.loglik), abs=1e-9)
    assert fit.nobs == np.count_nonzero(~np.isnan(y[given:]))

    smoothed, (mean, variance) = fit.smooth(), truth.moments()
    np.testing.assert_allclose(smoothed.probabilities, truth.probabilities(), atol=1e-9)
    np.testing.assert_array_equal(smoothed.path, truth.likeliest())
    np.testing.assert_allclose(smoothed.signal.mean[:, 0], mean[:, 0] - mean[:, 1], atol=1e-9)
    later = slice(2 if 1 in gaps else 0, None)  # The oracle and the model each have a convention for a gap so early.
    np.testing.assert_allclose(smoothed.state.mean[later, 0], mean[later, 1], atol=1e-9)
    np.testing.assert_allclose(smoothed.state.cov[later, 0, 0], variance[later, 1], atol=1e-9)

    filtered, earlier = fit.filter(), oracle.of_autoregression(y[: n - 2], *head(arrays, n - 2), given)
    np.testing.assert_allclose(filtered.probabilities[n - 3], earlier.probabilities()[-1], atol=1e-9)
    np.testing.assert_allclose(filtered.filtered.mean[n - 3, 0], earlier.moments()[0][-1, 1], atol=1e-9)

    online = model.system(params, exog).online()
    steps = [online.update(value) for value in y[: n - 2]]
    np.testing.assert_allclose([step.probabilities[0] for step in steps], filtered.probabilities[: n - 2], atol=1e-12)
    assert online.loglik == pytest.approx(earlier.loglik, abs=1e-9)
    ahead, future = online.forecast(3), oracle.of_autoregression(np.r_[y[: n - 2], [np.nan] * 3], *arrays, given)
    np.testing.assert_allclose(ahead.probabilities, future.probabilities()[-3:], atol=1e-9)
    np.testing.assert_allclose(ahead.obs.mean[:, 0], future.moments()[0][-3:, 0], atol=1e-9)
    np.testing.assert_allclose(ahead.obs.cov[:, 0, 0], future.moments()[1][-3:, 0], atol=1e-9)
    for level in 0.001, 0.3, 0.975:
        ranks = [future.below(n - 2 + h, x) for h, x in enumerate(ahead.obs.quantile(level)[:, 0])]
        np.testing.assert_allclose(ranks, level, atol=1e-9)
    if n - 2 not in gaps:
        innovation = filtered.innovations.mean[n - 2, 0]
        assert innovation == pytest.approx(y[n - 2] - future.moments()[0][n - 2, 0], abs=1e-9)
    if fit.nobs > order + 3 and n - 2 not in gaps:
        residual = fit.diagnostics().innovations[n - 2, 0]
        assert stats.norm.cdf(residual) == pytest.approx(future.below(n - 2, y[n - 2]), abs=1e-9)


def random_systems(k, n, varying):
    rng, p, m = np.random.default_rng(k), 2, 2

    def drawn(*shape):
        return rng.standard_normal((n, *shape) if varying else shape)

    def covariance(A):
        return A @ A.mT / 4 + 0.1 * np.eye(2)

    return [
        {"Z": drawn(p, m), "d": drawn(p), "H": covariance(drawn(p, p)), "T": 0.5 * drawn(m, m), "c": drawn(m)}
        | {"Q": covariance(drawn(m, m)), "a1": rng.standard_normal(m), "P1": covariance(rng.standard_normal((m, m)))}
        for _ in range(k)
    ], rng.dirichlet(np.full(k, 3), (n, k) if varying else k)


@pytest.mark.parametrize(("k", "n", "varying"), [(2, 7, False), (2, 6, True), (3, 5, False)])
def test_a_deep_enough_filter_is_exact(k, n, varying):
    (arrays, P), initial = random_systems(k, n, varying), np.arange(1, k + 1) / (k * (k + 1) / 2)
    systems = [ssm.StateSpace(**each) for each in arrays]
    system = ssm.Switching(systems, P, initial=initial, depth=n)
    y = system.simulate(n, seed=1).y
    y[1, 0] = y[2] = y[-1] = np.nan
    truth, smoothed = oracle.of_systems(y, arrays, P, initial), system.smooth(y)
    assert smoothed.loglik == pytest.approx(truth.loglik, abs=1e-9)
    np.testing.assert_allclose(smoothed.probabilities, truth.probabilities(), atol=1e-9)
    np.testing.assert_array_equal(smoothed.path, truth.likeliest())
    mean, variance = truth.moments()
    np.testing.assert_allclose(smoothed.state.mean, mean[:, 2:], atol=1e-9)
    np.testing.assert_allclose(smoothed.state.std**2, variance[:, 2:], atol=1e-9)
    ahead = system.forecast(y[:-1], 1).obs
    np.testing.assert_allclose([ahead.mean[0], ahead.std[0] ** 2], [mean[-1, :2], variance[-1, :2]], atol=1e-9)
    assert truth.below(n - 1, ahead.quantile(0.1)[0, 0]) == pytest.approx(0.1, abs=1e-9)

    errors = [abs(ssm.Switching(systems, P, initial=initial, depth=d).loglik(y) - truth.loglik) for d in (1, n - 2)]
    assert errors[1] < errors[0] < 0.5


def merged(weights, normals):
    mean = np.average([a for a, _ in normals], axis=0, weights=weights)
    return mean, np.average([P + np.outer(a - mean, a - mean) for a, P in normals], axis=0, weights=weights)


def test_depth_1_is_the_filter_and_smoother_of_the_textbook():
    (arrays, P), n, regimes = random_systems(2, 12, False), 12, range(2)
    system = ssm.Switching([ssm.StateSpace(**each) for each in arrays], P)
    y = system.simulate(n, seed=2).y

    def moved(normal, s):
        return s["c"] + s["T"] @ normal[0], s["T"] @ normal[1] @ s["T"].T + s["Q"]

    def observed(normal, s, value):
        (a, V), Z = normal, s["Z"]
        v, F = value - s["d"] - Z @ a, Z @ V @ Z.T + s["H"]
        gain = V @ Z.T @ np.linalg.inv(F)
        return stats.multivariate_normal(cov=F).pdf(v), (a + gain @ v, V - gain @ Z @ V)

    chances, loglik, pairs, filtered = oracle.long_run(P), 0, [], []
    for t in range(n):
        priors = [[moved(filtered[-1][i], s) if t else (s["a1"], s["P1"]) for s in arrays] for i in regimes]
        steps = [[observed(priors[i][j], arrays[j], y[t]) for j in regimes] for i in regimes]
        joint = chances[:, None] * P * [[density for density, _ in row] for row in steps]
        loglik, chances = loglik + np.log(joint.sum()), joint.sum(axis=0) / joint.sum()
        pairs.append(joint / joint.sum(axis=0))
        filtered.append([merged(joint[:, j], [steps[i][j][1] for i in regimes]) for j in regimes])

    found, later = system.smooth(y), filtered[-1]
    assert found.loglik == pytest.approx(loglik, rel=1e-9)
    for t in range(n - 2, -1, -1):
        joint, now = pairs[t + 1] * chances, []
        for i, (a, V) in enumerate(filtered[t]):
            options = []
            for s, (b, W) in zip(arrays, later, strict=True):
                ahead, spread = moved((a, V), s)
                J = V @ s["T"].T @ np.linalg.inv(spread)
                options.append((a + J @ (b - ahead), V + J @ (W - spread) @ J.T))
            now.append(merged(joint[i], options))
        chances, later = joint.sum(axis=1), now
        np.testing.assert_allclose(found.probabilities[t], chances, atol=1e-9)
        np.testing.assert_allclose(found.state.mean[t], merged(chances, now)[0], atol=1e-9)
        np.testing.assert_allclose(found.state.cov[t], merged(chances, now)[1], atol=1e-9)


def test_equal_regimes_are_the_kalman_filter():
    one = ssm.StateSpace(Z=[1, 0], T=[[1, 1], [0, 1]], Q=np.diag([0.5, 0]), H=2, P1=10 * np.eye(2))
    system, y = ssm.Switching([one] * 3, np.full((3, 3), 1 / 3)), one.simulate(60, seed=1).y
    y[20:25] = np.nan
    assert system.loglik(y) == pytest.approx(one.loglik(y), rel=1e-12)
    for ours, kalman in [
        (system.smooth(y).state, one.smooth(y).state),
        (system.smooth(y).signal, one.smooth(y).signal),
        (system.filter(y).predicted, one.filter(y).predicted),
        (system.forecast(y, 12).obs, one.forecast(y, 12).obs),
    ]:
        np.testing.assert_allclose(ours.cov, kalman.cov, atol=1e-9)
        np.testing.assert_allclose(ours.interval(), kalman.interval(), atol=1e-8)


def test_a_far_forecast_keeps_the_shape_of_the_mixture():
    """A walk whose drift switches: the truth is a sum over the number of steps spent in regime 1."""
    P, steps = np.array([[0.95, 0.05], [0.1, 0.9]]), 40
    walks = [ssm.StateSpace(Z=1, T=1, c=c, Q=q, H=0.1, P1=1) for c, q in ((0.5, 0.1), (-1, 1))]
    ahead = ssm.Switching(walks, P, initial=[1, 0]).forecast([np.nan], steps).obs
    chances = np.zeros((steps + 1, 2))
    chances[0, 0] = 1
    for _ in range(steps):
        chances = chances @ P
        chances[:, 1] = np.roll(chances[:, 1], 1)
    visits = np.arange(steps + 1)
    given = stats.norm(0.5 * steps - 1.5 * visits, np.sqrt(1.1 + 0.1 * steps + 0.9 * visits))
    assert ahead.mean[-1, 0] == pytest.approx(chances.sum(axis=1) @ given.mean(), rel=1e-10)
    for level in 0.001, 0.025, 0.5, 0.975:
        assert chances.sum(axis=1) @ given.cdf(ahead.quantile(level)[-1, 0]) == pytest.approx(level, rel=1e-3)


def test_simulation_has_the_long_run_moments_from_its_first_value():
    params = {"mean_0": -1, "mean_1": 2, "ar_1": 0.9, "variance": 1, "p_0_0": 0.7, "p_1_0": 0.1}
    system = ssm.MarkovSwitching(order=1).system(params)
    np.testing.assert_allclose([system.initial, system.durations], [[0.25, 0.75], [1 / 0.3, 10]])
    path = system.simulate(40_000, seed=1)
    np.testing.assert_array_equal(path.signal[:, 0], np.array([-1, 2])[path.regime])
    u, after_0 = (path.y - path.signal)[:, 0], path.regime[1:][path.regime[:-1] == 0]
    assert after_0.mean() == pytest.approx(0.3, abs=4 * np.sqrt(0.21 / len(after_0)))
    assert np.var(u[1:] - 0.9 * u[:-1]) == pytest.approx(1, abs=4 * np.sqrt(2 / len(u)))
    firsts = [system.simulate(1, seed).state[0, 0] for seed in range(200)]
    assert np.var(firsts) == pytest.approx(1 / 0.19, rel=4 * np.sqrt(2 / 200))


LEVEL, EVEN = ssm.StateSpace(Z=1, T=1, Q=1, H=1, P1=1), np.full((2, 2), 0.5)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: ssm.Switching(LEVEL, EVEN), "expected a list"),
        (lambda: ssm.Switching([LEVEL] * 3, EVEN), r"transition has shape \(2, 2\); expected \(3, 3\)"),
        (
            lambda: ssm.Switching([LEVEL] * 2, [[0.9, 0.2], [0.1, 0.8]]),
            r"transition\[0\] sums to 1.1.*j after regime i",
        ),
        (lambda: ssm.Switching([LEVEL] * 2, [[1.1, -0.1], [0, 1]]), "expected a probability"),
        (lambda: ssm.Switching([LEVEL] * 2, np.eye(2)), "initial="),
        (lambda: ssm.Switching([LEVEL] * 2, EVEN, initial=[0.5, 0.4]), "initial sums to 0.9"),
        (lambda: ssm.Switching([LEVEL] * 2, EVEN, depth=40), "depth is 40"),
        (lambda: ssm.Switching([LEVEL, ssm.StateSpace(Z=1, T=1, Q=1, H=1)], EVEN), "the same diffuse="),
        (lambda: ssm.Switching([LEVEL, ssm.StateSpace(Z=[1, 1], T=0 * EVEN, Q=EVEN, H=1)], EVEN), "Z of shape"),
        (lambda: ssm.Switching([LEVEL, ssm.StateSpace(Z=1, T=0, Q=1, family=ssm.Poisson())], EVEN), "a Gaussian"),
        (lambda: ssm.Switching([LEVEL] * 2, [EVEN] * 5).loglik(np.ones(4)), "varies over 5 times"),
        (lambda: ssm.Switching([LEVEL] * 2, [EVEN] * 5).forecast(np.ones(4), 2), "expected it for 6 times"),
        (lambda: ssm.Switching([LEVEL] * 2, EVEN).loglik(np.ones((4, 2))), "y has 2 series"),
        (lambda: ssm.Switching([LEVEL] * 2, EVEN).online(100), "particle filter"),
        (lambda: ssm.particle_filter(ssm.Switching([LEVEL] * 2, EVEN), [1.0]), "needs no particles"),
        (lambda: ssm.Switching([LEVEL, ssm.StateSpace(Z=1, T=0, Q=0, H=0)], EVEN).loglik([1.0]), "no variance"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(ssm.InputError, match=message):
        call()


def test_the_advice_for_a_diffuse_state_and_for_a_chain_that_never_moves():
    y = ssm.datasets.load("nile")["flow"].to_numpy()
    vague = ssm.StateSpace(Z=1, T=1, Q=1469.1, H=15099, P1=1e13)
    found = ssm.Switching([vague, LEVEL], np.eye(2), initial=[1, 0], burn=1).loglik(y)
    assert found - 0.5 * np.log(2 * np.pi) == pytest.approx(-633.46456, abs=1e-4)
