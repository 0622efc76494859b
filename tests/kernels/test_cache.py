"""The compile cache, tried in fresh processes on a copy of the package that has two tiny kernels."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ssm_kernels
from ssm_kernels.cache import source_digest

NO_CACHE = shutil.ignore_patterns("__pycache__")
CALLEE = """
from ssm_kernels.compile import inline

@inline
def factor():
    return {}
"""
CALLER = """
from numba import float64
from ssm_kernels.callee import factor
from ssm_kernels.compile import address, kernel

@kernel
def scaled(x):
    return factor() * x

def plain(x):
    return factor() * x

def by_address(x):
    import ctypes
    return ctypes.CFUNCTYPE(ctypes.c_double, ctypes.c_double)(address(plain, float64(float64)))(x)
"""
USE = """
from ssm_kernels.caller import by_address, scaled
from ssm_kernels.compile import on_first_compile
with on_first_compile(lambda: print("compiled")):
    print(scaled(3), scaled(0.25), by_address(0.5))
"""


class Install:
    def __init__(self, root):
        self.root, self.package = root, root / "ssm_kernels"
        self.package.mkdir()
        for path in Path(ssm_kernels.__file__).parent.glob("*.py"):
            shutil.copy(path, self.package)
        for name in "lean", "simd":  # What `compile.py` imports.
            shutil.copytree(Path(ssm_kernels.__file__).parent / name, self.package / name, ignore=NO_CACHE)
        (self.package / "caller.py").write_text(CALLER)
        (self.package / "callee.py").write_text(CALLEE.format(2))

    def start(self, script):
        home = str(self.root / "home")
        settings = {"PYTHONPATH": os.pathsep.join([str(self.root), *sys.path]), "NUMBA_CACHE_DIR": ""}
        environment = os.environ | settings | {"HOME": home, "XDG_CACHE_HOME": home}
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "text": True}
        return subprocess.Popen([sys.executable, "-B", "-c", script], cwd=self.root, env=environment, **pipes)

    def run(self, script=USE):
        return finish(self.start(script))


def finish(process):
    printed, _ = process.communicate("\n" * 10, timeout=300)
    assert process.returncode == 0
    return printed.split()


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path)


@pytest.mark.skipif(sys.platform == "win32", reason="moves the home folder")
def test_a_read_only_install_caches_at_home_and_sees_an_upgraded_callee(install):
    (install.package / "__pycache__").touch()  # A file in the folder's place stops even a superuser.
    upgrade = f"open('ssm_kernels/callee.py', 'w').write({CALLEE.format(4)!r})"
    late = f"from ssm_kernels.caller import scaled; {upgrade}; print(scaled(1j))"
    assert install.run(USE + late) == ["compiled", "6", "0.5", "1.0", "2j"]
    assert list((install.root / "home").rglob("*.nbc"))
    assert install.run(USE + "print(scaled(1j))") == ["compiled", "12", "1.0", "2.0", "4j"]


def test_two_processes_that_write_at_once_and_then_damage(install):
    held = """
import os
from ssm_kernels.caller import by_address, scaled
replace = os.replace
def wait_then_replace(*paths):
    print("writing", flush=True)
    input()
    replace(*paths)
os.replace = wait_then_replace
scaled({}), by_address(1.0)
"""
    first, second = install.start(held.format(3)), install.start(held.format(0.25))
    assert first.stdout.readline() == second.stdout.readline() == "writing\n"
    print(file=first.stdin, flush=True)
    assert first.stdout.readline() == "writing\n"  # The second does all its writing between two writes of the first.
    finish(second)
    finish(first)
    assert install.run() == ["6", "0.5", "1.0"]

    files = sorted(install.package.rglob("*.nbc"))
    whole = [path.read_bytes() for path in files]
    flipped = bytearray(whole[0])
    flipped[len(flipped) // 4] ^= 0xFF
    for path, content in zip(files, (flipped, whole[1][:100], whole[1]), strict=True):
        path.write_bytes(content)
    assert install.run() == ["compiled", "6", "0.5", "1.0"]
    assert install.run() == ["6", "0.5", "1.0"]


@pytest.mark.parametrize(
    "line",
    [
        "from ssm_kernels.b.c import f",
        "from ssm_kernels.b import c as d",
        "from ssm_kernels.b import (\n    a,\n    c,\n)",
        "def f():\n    import ssm_kernels.b.c",
    ],
)
def test_the_digest_follows_every_form_of_import_and_nothing_else(line):
    sources = {"ssm_kernels.a": line.encode(), "ssm_kernels.b.c": b"import ssm_kernels.a", "ssm_kernels.e": b""}
    digest = source_digest("ssm_kernels.a", sources)
    assert source_digest("ssm_kernels.a", sources | {"ssm_kernels.b.c": b"x = 1"}) != digest
    assert source_digest("ssm_kernels.a", sources | {"ssm_kernels.e": b"x = 1"}) == digest


def test_without_the_compiler_ssm_imports_and_says_why_it_cannot_run():
    script = """
import ssm
level, counts = ssm.Structural(ssm.Level()), ssm.StateSpace(Z=1, T=0.5, Q=1, family=ssm.Poisson())
for use in level.fit, lambda y: ssm.particle_filter(counts, y), lambda y: ssm.importance_sample(counts, y):
    try:
        use([1, 3, 2, 5, 4, 4, 7])
    except RuntimeError as error:
        print(error)
"""
    environment = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", script], env=environment, capture_output=True, text=True)
    assert done.stdout.count("NUMBA_DISABLE_JIT is set") == 3, done.stderr
