"""A model, a family, a sampler and a likelihood that are defined here, outside the package."""

import json
import math
import sys
import zipfile
from dataclasses import dataclass

import numpy as np
import pytest
from scipy import stats

import ssm
from ssm._cli import main
from ssm._core.commands import NUMBER, Command, Option
from ssm._inference.bayes.metropolis import Metropolis
from ssm._inference.likelihood.kalman import Kalman
from ssm._inference.likelihood.maximise import Optimum
from tests.oracles.grid import integrate
from tests.oracles.series import NILE


class FadingLevel(ssm.Model):
    commands = (
        Command(
            "fading",
            "a level that fades to 900",
            lambda flags: FadingLevel(flags.damping),
            (Option("--damping", "for fading", "X", NUMBER, required=True),),
        ),
    )

    def __init__(self, damping):
        self.damping = damping
        super().__init__(self.build, [ssm.Parameter("q", lower=0), ssm.Parameter("h", lower=0)])

    def build(self, p):
        return ssm.StateSpace(Z=1, T=self.damping, Q=p["q"], H=p["h"], d=900)

    def saved_arguments(self):
        return {"damping": self.damping}


@dataclass(frozen=True)
class Logistic(ssm.Family):
    scale: float | None = None

    estimable = (ssm.Parameter("scale", 1.0, lower=0),)
    concave, command = True, "logistic"

    @staticmethod
    def log_density(y, signal, params):
        z = (y - signal) / params[0]
        return -z - 2 * math.log(1 + math.exp(-z)) - math.log(params[0])

    def rough_signal(self, y):
        return y

    def simulate(self, signal, rng):
        return rng.logistic(signal, self.scale)


def test_a_model_fits_samples_saves_and_loads(tmp_path):
    fit = FadingLevel(0.9).fit(NILE)
    lags = np.abs(np.subtract.outer(np.arange(100), np.arange(100)))
    cov = fit.params["q"] * 0.9**lags / (1 - 0.81) + fit.params["h"] * np.eye(100)
    assert fit.loglik == pytest.approx(stats.multivariate_normal(np.full(100, 900), cov).logpdf(np.ravel(NILE)))
    posterior = fit.model.sample(NILE, seed=1)
    assert posterior.method == "gibbs"
    assert abs(posterior.draws["h"].mean() - fit.params["h"]) < fit.stderr["h"]

    fit.save(tmp_path / "fit.ssm")
    loaded = ssm.load(tmp_path / "fit.ssm")
    assert type(loaded.model) is FadingLevel and loaded.model.damping == 0.9
    np.testing.assert_array_equal(loaded.forecast(3).obs.mean, fit.forecast(3).obs.mean)


def test_a_family_fits_samples_saves_and_loads(tmp_path):
    model, truth = ssm.Structural(ssm.AR(), family=Logistic()), {"var_ar": 0.4, "ar_1": 0.9, "scale": 0.5}
    y = model.system(truth).simulate(80, seed=1).y[:, 0]
    fit = model.fit(y, fixed={"var_ar": 0.4, "ar_1": 0.9}, seed=1)
    scale = fit.params["scale"]
    exact = integrate(lambda value, x, t: stats.logistic(x, scale).logpdf(value), y, T=0.9, Q=0.4, span=(-10, 10))
    assert fit.loglik == pytest.approx(exact.loglik, abs=4 * fit.loglik_se)
    with pytest.warns(ssm.SSMWarning, match="not mixed"):
        posterior = model.sample(y, fixed={"var_ar": 0.4, "ar_1": 0.9}, draws=100, warmup=50, chains=1, seed=1)
    assert abs(posterior.draws["scale"].mean() - scale) < fit.stderr["scale"]

    fit.save(tmp_path / "fit.ssm")
    loaded = ssm.load(tmp_path / "fit.ssm")
    assert loaded.system.family == Logistic(scale)
    np.testing.assert_array_equal(loaded.forecast(3).obs.mean, fit.forecast(3).obs.mean)


def test_the_command_learns_of_both(capsys):
    path = str(ssm.datasets.path("nile"))
    assert main(["fit", path, "--model", "fading", "--damping", "0.9", "--format", "json"]) == 0
    assert json.loads(capsys.readouterr().out)["loglik"] == pytest.approx(FadingLevel(0.9).fit(NILE).loglik)
    assert main(["fit", path, "--model", "level", "--damping", "0.9"]) == 1
    assert "--damping does not go with --model level; expected fading" in capsys.readouterr().err
    assert main(["fit", path, "--scale", "0.01", "--model", "level", "--family", "logistic"]) == 0
    assert "Logistic" in capsys.readouterr().out


class Walk(Metropolis):
    label = "a sampler of the model's own"


class Guess(Kalman):
    """A method with a search of its own, as EM would be."""

    name, label = "guess", "guessing"

    def maximise(self, search):
        return Optimum.of_covariance({"q": 1000.0, "h": 15000.0}, np.diag([400.0, 900.0]))


class Opinionated(FadingLevel):
    fit_methods, own_samplers = (Kalman, Guess), (Walk,)


def test_a_model_brings_its_own_sampler_and_method(tmp_path):
    model = Opinionated(0.9)
    assert Walk.label in model.sample(NILE, chains=2, seed=1).summary()
    model.fit(NILE, method="guess").save(tmp_path / "fit.ssm")
    loaded, system = ssm.load(tmp_path / "fit.ssm"), model.system({"q": 1000, "h": 15000})
    assert (loaded.method, loaded.stderr) == ("guess", pytest.approx({"q": 20, "h": 30}))
    assert loaded.online().update(800).loglik == pytest.approx(system.loglik([*np.ravel(NILE), 800]))


class Undescribed(FadingLevel):
    def __init__(self):
        super().__init__(0.5)


def test_arguments_written_for_another_constructor_are_not_saved(tmp_path):
    Undescribed().fit(NILE).save(path := tmp_path / "fit.ssm")
    with pytest.raises(ssm.InputError, match="expected it as model="):
        ssm.load(path)
    assert ssm.load(path, model=Undescribed()).system.T == 0.5


@pytest.mark.parametrize("name", ["this.Zen", "os.system", "Model", "Fit"])
def test_a_file_names_only_registered_types_and_imports_nothing(name, tmp_path):
    FadingLevel(0.9).fit(NILE).save(tmp_path / "fit.ssm")
    with zipfile.ZipFile(tmp_path / "fit.ssm") as old, zipfile.ZipFile(tmp_path / "other.ssm", "w") as new:
        for member in old.namelist():
            new.writestr(member, old.read(member).replace(f"{__name__}.FadingLevel".encode(), name.encode()))
    with pytest.raises(ssm.InputError, match=f"it holds a {name}"):
        ssm.load(tmp_path / "other.ssm")
    assert "this" not in sys.modules
    assert ssm.load(tmp_path / "other.ssm", model=FadingLevel(0.9)).system.T == 0.9
