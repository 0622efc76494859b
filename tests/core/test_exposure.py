"""A time with no exposure is a missing one, in every engine."""

import numpy as np
import pytest

import ssm

Y, EXPOSURE = np.array([0, 0, 3, 0, 5, np.nan, 2, 7, 4, 0]), np.array([0, 0, 4, 0, 5, np.nan, 3, 4, 2, 0])
GAPS, FILLED = np.where(EXPOSURE > 0, Y, np.nan), np.where(EXPOSURE > 0, EXPOSURE, 1)
FAMILIES = [ssm.Poisson, lambda exposure: ssm.NegativeBinomial(5, exposure)]


def twisted(system, y):
    return ssm.particle_filter(system, y, 500, "twisted", seed=1).loglik


ENGINES = {
    "mode": lambda system, y: ssm.posterior_mode(system, y).loglik,
    "importance": lambda system, y: ssm.importance_sample(system, y, seed=1).loglik,
    "bootstrap": lambda system, y: ssm.particle_filter(system, y, 500, seed=1).loglik,
    "twisted": twisted,
}


@pytest.mark.parametrize("family", FAMILIES)
@pytest.mark.parametrize("T", [0.9, 1])
@pytest.mark.parametrize("engine", ENGINES)
def test_it_equals_a_missing_value(engine, family, T):
    zero, gap = (ssm.StateSpace(Z=1, T=T, Q=0.1, family=family(each)) for each in (EXPOSURE, FILLED))
    assert ENGINES[engine](zero, Y) == pytest.approx(ENGINES[engine](gap, GAPS), abs=1e-9)


@pytest.mark.parametrize("family", FAMILIES)
def test_fits_forecasts_and_updates(family):
    zero, gap = (
        ssm.Structural(ssm.Level(), family=family(each)).fit(y, seed=1) for each, y in ((EXPOSURE, Y), (FILLED, GAPS))
    )
    assert (zero.params, zero.loglik, zero.bic) == (gap.params, gap.loglik, gap.bic)
    obs = zero.forecast(3, exposure=[2, 0, 4]).obs
    assert obs.mean[1] == obs.std[1] == obs.quantile(0.999)[1] == 0 < obs.mean[0]
    with pytest.raises(ssm.InputError, match=r"exposure\[1\] is nan"):
        zero.forecast(2, exposure=[2, np.nan])

    live = zero.online(500, seed=1)
    live.update(0, exposure=0)
    live.update(np.nan, exposure=np.nan)
    assert live.loglik == pytest.approx(zero.loglik, abs=1e-9)
    assert live.forecast(2, exposure=[0, 1]).obs.mean[0] == 0
    with pytest.raises(ssm.InputError, match=r"y\[1\] is 2, but exposure\[1\] is 0"):
        live.update([1, 2], exposure=[1, 0])


@pytest.mark.parametrize(("exposure", "expected"), [(0, "a count of 0"), (np.nan, "NaN for the count too")])
def test_a_count_without_exposure_is_named(exposure, expected):
    system = ssm.StateSpace(Z=1, T=0.9, Q=0.1, family=ssm.Poisson([1, 1, exposure]))
    for engine in ENGINES.values():
        with pytest.raises(ssm.InputError, match=rf"y\[2\] is 4, but exposure\[2\] is {exposure}; expected {expected}"):
            engine(system, [1, 2, 4])
