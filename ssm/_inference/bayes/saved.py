"""`Draws` as plain values, and back. What comes back needs its model only to draw states."""

from typing import Any, ClassVar

import numpy as np

from ssm._core.checks import count
from ssm._core.errors import InputError, warn
from ssm._core.observations import Observations
from ssm._core.parameters import Parameter, Params
from ssm._inference.bayes.chain import Output, Sampler, Task
from ssm._inference.bayes.draws import Draws
from ssm._inference.bayes.gibbs import Gibbs
from ssm._inference.bayes.grid import OnGrid
from ssm._inference.bayes.marginal import Importance, Particle
from ssm._inference.bayes.metropolis import Metropolis
from ssm._inference.bayes.nonlinear import NonlinearParticle
from ssm._inference.bayes.particle_gibbs import ParticleGibbs
from ssm._inference.bayes.priors import Prior
from ssm._inference.bayes.sequential import SequentialDraws
from ssm._inference.bayes.signs import Signs
from ssm._inference.bayes.smc2 import Population, Sequential, Stage
from ssm._inference.bayes.target import Target
from ssm._inference.bayes.volatility import VolatilitySampler
from ssm._inference.blueprint import Blueprint, Inputs
from ssm._inference.likelihood.method import Method, Recipe
from ssm_kernels.bayes import priors as row
from ssm_kernels.compile import Ints

_LINEAR: tuple[type[Sampler], ...] = (Gibbs, Metropolis, OnGrid, VolatilitySampler, Importance, Particle)
_NONLINEAR: tuple[type[Sampler], ...] = (NonlinearParticle, ParticleGibbs, Sequential)
_SETTINGS = "size", "kind", "noise", "unit", "threaded"  # What any of them settled on, and needs again.


class Absent:
    """Stands for a model that a file could not hold, and that was not given."""

    fit_methods: ClassVar[tuple[type[Method], ...]] = ()

    def __init__(self, description: str) -> None:
        self.description = description

    def __repr__(self) -> str:
        return self.description

    def blueprint(self, inputs: Inputs) -> Blueprint:
        raise InputError(
            f"this needs {self.description}, whose code a file cannot hold; expected ssm.load(path, model=) with it"
        )


class _Described:
    """Stands for a prior that a file could not hold."""

    def __init__(self, text: str) -> None:
        self._text = text

    def __repr__(self) -> str:
        return self._text

    def logpdf(self, theta: Any) -> Any:
        raise InputError(f"the file has only the name of the prior {self._text}; expected one of scipy.stats' own")


class _DescribedPrior(Prior):
    def __init__(self, saved: dict[str, Any]) -> None:
        self.name, self.distribution, self.kind = saved["name"], _Described(saved["text"]), ""
        self.lower, self.upper, self.cut, self.compiled = saved["lower"], saved["upper"], saved["cut"], False
        self.row = np.zeros(row.COLUMNS)
        self.row[[row.LOWER, row.UPPER, row.SCALE]] = self.lower, self.upper, 1


class _LoadedTarget(Target):
    def __init__(
        self, model: Recipe, data: Observations, inputs: Inputs, params: Params, saved: dict[str, Any]
    ) -> None:
        self.model, self.data, self.inputs, self.y, self._typical = model, data, inputs, data.values, params
        self.priors = [_prior(each) for each in saved["priors"]]
        self.free = [Parameter(prior.name, lower=prior.lower, upper=prior.upper) for prior in self.priors]
        self.names = [prior.name for prior in self.priors]
        self.fixed = {name: value for name, value in params.items() if name not in self.names}
        self.defaulted = [each["name"] for each in saved["priors"] if each["default"]]
        self.gaussian, self.nonlinear = saved["system"] == "gaussian", saved["system"] == "nonlinear"
        self.switching = saved["system"] == "switching"
        self.table = np.array([prior.row for prior in self.priors])
        self.guesses = np.array([[params[name] for name in self.names]])


def _prior_record(prior: Prior, default: bool) -> dict[str, Any]:
    if not prior.kind:
        warn(f"the file cannot hold the prior of {prior.name}, and keeps only its name; the draws are all there")
    arguments = {name: float(value) for name, value in prior.arguments.items()}
    facts = {"text": str(prior), "lower": prior.lower, "upper": prior.upper, "cut": prior.cut, "default": default}
    return {"name": prior.name, "distribution": prior.kind or None, "arguments": arguments} | facts


def _prior(saved: dict[str, Any]) -> Prior:
    from scipy import stats

    if saved["distribution"] is None:
        return _DescribedPrior(saved)
    family = getattr(stats, saved["distribution"], None)
    if not isinstance(family, stats.rv_continuous):
        raise InputError(f"it holds the prior {saved['text']}; expected a continuous distribution that this scipy has")
    parameter = Parameter(saved["name"], lower=saved["lower"], upper=saved["upper"])
    return Prior(parameter, family(**saved["arguments"]))


def record(draws: Draws) -> dict[str, Any]:
    """All but the model, its data, and the values of the parameters at the sampler's centre."""
    sampler, target = draws.sampler, draws.target
    plan = {
        "name": sampler.name,
        "label": sampler.label,
        "notes": sampler.notes,
        "doubts": sampler.doubts,
        "root": sampler.root,
        **sampler.signs._asdict(),
        "stores_paths": sampler.stores_paths,
        "settings": {name: getattr(sampler, name) for name in _SETTINGS if hasattr(sampler, name)},
    }
    saved = {
        "system": next((kind for kind in ("gaussian", "nonlinear", "switching") if getattr(target, kind)), "family"),
        "priors": [_prior_record(prior, prior.name in target.defaulted) for prior in target.priors],
        "sampler": plan,
        "warmup": draws._tasks[0].warmup,
        "paths": draws._paths_wanted,
        "seed": draws._seed,
        "interrupted": draws.interrupted,
    }
    if isinstance(draws, SequentialDraws):
        return saved | {"runs": [_run_record(run) for run in draws._runs], "chosen": draws._chosen}
    chains = zip(draws._tasks, draws._outputs, strict=True)
    kept = slice(None if sampler.stores_paths else 0)
    return saved | {"chains": [output._asdict() | {"keep": task.keep[kept]} for task, output in chains]}


def _run_record(run: Population) -> dict[str, Any]:
    stages = dict(zip(Stage._fields, map(np.array, zip(*run.stages, strict=True)), strict=True))
    moves = {"accepted": run._accepted, "proposed": run._proposed}
    return stages | moves | {"totals": run._totals, "generator": run._rng.bit_generator.state}


def _run(sampler: Sequential, saved: dict[str, Any]) -> Population:
    """One that stands at the end of the data."""
    n, k, draws = len(sampler.target.y), len(sampler.target.names), len(saved["totals"])
    if saved["theta"].shape != (n, draws, k) or saved["tickets"].shape != (n, draws):
        raise ValueError("a run is not as it should be")
    run = object.__new__(Population)
    run.stages = list(map(Stage._make, zip(saved["theta"], saved["tickets"], saved["marginal"].tolist(), strict=True)))
    run.sampler, run.now, run._totals, run._rng = sampler, float(n), saved["totals"], np.random.default_rng(0)
    run._theta, run._tickets, run._marginal = run.stages[-1]
    run._accepted, run._proposed, run._rng.bit_generator.state = (
        saved["accepted"],
        saved["proposed"],
        saved["generator"],
    )
    return run


def restored(model: Recipe, data: Observations, inputs: Inputs, params: Params, saved: dict[str, Any]) -> Draws:
    """It raises ValueError, among others, if the record does not agree with itself."""
    sampler = _sampler(_LoadedTarget(model, data, inputs, params, saved), saved["sampler"])
    rest = count("paths", saved["paths"]), int(saved["seed"]), saved["interrupted"]
    if isinstance(sampler, Sequential):
        return SequentialDraws([_run(sampler, run) for run in saved["runs"]], *rest, saved["chosen"])
    tasks, outputs = [], []
    for chain in saved["chains"]:
        output, keep = Output(*(chain[name] for name in Output._fields)), chain["keep"]
        _check(sampler, output, keep)
        tasks.append(Task(sampler, 0, None, saved["warmup"], len(output.theta), keep))
        outputs.append(output)
    return Draws(tasks, outputs, *rest)


def _sampler(target: Target, plan: dict[str, Any]) -> Sampler:
    """One that can draw paths. Its constructor would search and tune, so it is passed by."""
    kinds = (*getattr(target.model, "own_samplers", ()), *(_NONLINEAR if target.nonlinear else _LINEAR))
    kind = next((each for each in kinds if each.name == plan["name"]), None)
    if kind is None and not isinstance(target.model, Absent):
        raise InputError(f"it was sampled by {plan['name']!r}, which the model does not have. Upgrade ssm to open it")
    sampler: Sampler = object.__new__(kind or Metropolis)
    sampler.target, sampler.centre, sampler.root = target, target.guesses[0].copy(), plan["root"]
    sampler.name, sampler.label, sampler.stores_paths = plan["name"], plan["label"], plan["stores_paths"]
    sampler.notes, sampler.doubts, sampler.signs = plan["notes"], plan["doubts"], Signs(plan["flips"], plan["exact"])
    vars(sampler).update({name: plan["settings"][name] for name in _SETTINGS if name in plan["settings"]})
    k = len(target.names)
    if sampler.root.shape != (k, k) or sampler.signs.flips.shape != (*sampler.signs.exact.shape, k):
        raise ValueError("sampler is not as it should be")
    if "size" in plan["settings"]:
        count("size", plan["settings"]["size"])
    return sampler


def _check(sampler: Sampler, output: Output, keep: Ints) -> None:
    n, k = len(sampler.target.y), len(sampler.target.names)
    theta, paths = output.theta, output.paths
    if output.tickets.ndim != 1 or theta.shape != (len(output.tickets), k) or not np.isfinite(theta).all():
        raise ValueError("theta is not as it should be")
    if sampler.stores_paths and (paths.shape[:2] != (*keep.shape, n) or (keep < 0).any()):
        raise ValueError("paths is not as it should be")
