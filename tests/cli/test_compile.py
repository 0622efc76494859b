"""What a first run compiles and says, and `ssm compile`."""

import json
import os
import subprocess
import sys

import pytest

import ssm

NILE = ["-m", "ssm", "fit", str(ssm.datasets.path("nile")), "--model", "level"]

# It watches what is asked of the cache, hit or miss, so it does not matter how full the cache is.
AFTERWARDS = """
import ast, importlib, json, pathlib, warnings
import numpy as np
from numba.extending import is_jitted
import ssm
from ssm._cli import main
from ssm_kernels.cache import DiskCache
from tests.oracles.cases import gaussian_cases
from tests.oracles.families import FAMILIES, case, in_two_states

assert main(["compile", "--workers", "1"]) == 0

forgotten = set()
for path in pathlib.Path(ssm.__file__).parent.rglob("*.py"):
    tree = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
    for node in tree:
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ssm_kernels"):
            for alias in node.names:
                value = getattr(__import__(node.module, fromlist=[alias.name]), alias.name)
                members = [getattr(value, each.attr, None) for each in tree if isinstance(each, ast.Attribute)]
                forgotten |= {each.__name__ for each in (value, *members) if is_jitted(each) and not each.signatures}

load = DiskCache.load_overload
def watched(cache, signature, context):
    if cache._usable:
        forgotten.add(f"{cache._name}{signature}")
    return load(cache, signature, context)
DiskCache.load_overload = watched

warnings.simplefilter("ignore")
for model, y, exog, options in gaussian_cases().values():
    fit = model.fit(y, exog, **options)
    fit.smooth().state.cov, fit.filter(), fit.components(), fit.diagnostics(), fit.system.simulate(3)
    if not options:
        model.sample(y, exog, draws=8, warmup=0, chains=1, seed=1)
for name in set(FAMILIES) - {"custom", "custom, scalar"}:
    system, y, _ = case(name)
    for form in system, in_two_states(system):
        ssm.importance_sample(form, y, quantiles=True), ssm.particle_filter(form, y, 100, "twisted")
        ssm.particle_filter(form, y, 100, resampling="residual"), form.online(100).update(y[:4])
ssm.StochasticVolatility("t").fit(case("volatility")[1], draws=20).filter(particles=100, smooth=True)
print(json.dumps(sorted(forgotten)))
"""


def python(*arguments, **options):
    options = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | options
    done = subprocess.run([sys.executable, *arguments], text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def on_a_terminal(*arguments):
    """What the process writes to standard error."""
    screen, terminal = pytest.importorskip("pty").openpty()
    try:
        python(*arguments, stderr=terminal)
        os.write(terminal, b".")
        return os.read(screen, 10_000).decode()
    finally:
        os.close(screen)
        os.close(terminal)


@pytest.fixture
def compiled(tmp_path, monkeypatch):
    """Empties the cache for child processes. Returns a function that names the kernels in it."""
    for name in "NUMBA_CACHE_DIR", "XDG_CACHE_HOME":
        monkeypatch.setenv(name, str(tmp_path))
    return lambda: {path.name.split("-")[0] for path in tmp_path.rglob("*.nbc")}


def test_nothing_is_left_to_compile_afterwards():
    forgotten = json.loads(python("-c", AFTERWARDS).stdout.splitlines()[-1])
    assert not forgotten, "each needs a use in ssm/_cli/rehearsals.py"


def test_compiling_with_nowhere_to_write_is_an_error(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    for name in "NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME":
        monkeypatch.setenv(name, str(tmp_path / "file"))
    done = subprocess.run([sys.executable, "-m", "ssm", "compile"], capture_output=True, text=True)
    assert (done.returncode, done.stdout, done.stderr[:27]) == (1, "", "ssm: error: cannot write to")


def test_a_first_run_says_once_that_it_compiles_and_a_local_level_needs_little(compiled):
    assert on_a_terminal(*NILE).count("compiling") == 1
    assert "compiling" not in on_a_terminal(*NILE)
    assert compiled() == {"arma.best_ratio", "arma.chandrasekhar", "scalar.scalar_filter"}


def test_python_says_so_in_a_notebook_but_not_in_a_pipe_or_a_worker(compiled):
    script = """
import sys, joblib, numpy as np, ssm
from ssm_kernels.bayes.priors import from_line, to_line
def in_a_worker():
    import ssm
    from ssm_kernels.bayes.priors import log_prior
    sys.modules["ipykernel"] = sys
    return log_prior(np.zeros(13), 0.0)
from_line(np.zeros(13), 0.0)
joblib.Parallel(2)([joblib.delayed(in_a_worker)()])
print("notebook", file=sys.stderr)
sys.modules["ipykernel"] = sys
to_line(np.zeros(13), 0.0)
"""
    assert python("-c", script).stderr.startswith("notebook\nssm: compiling")
    assert len(compiled()) == 3
