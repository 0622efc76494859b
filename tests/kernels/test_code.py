"""The generated code: vector registers where there are some, and the same answers where there are few."""

import json
import os
import platform
import re
import subprocess
import sys

import pytest
from numba import njit

from ssm._core.buffers import aligned
from ssm_kernels.compile import _OPTIONS
from ssm_kernels.gaussian.rows import subtract_outer, times
from ssm_kernels.simd.elementary import exp, log
from ssm_kernels.simd.memory import load, store
from ssm_kernels.simd.random import fill_normal


@pytest.mark.skipif(platform.machine() not in ("x86_64", "AMD64"), reason="reads x86 assembly")
def test_hot_loops_use_packed_arithmetic_and_call_nothing():
    @njit(**_OPTIONS)
    def hot(stream, A, B):
        fill_normal(stream, A[0])
        for j in range(0, A.shape[1], 8):
            store(A[1], j, log(exp(load(A[0], j))))
        subtract_outer(B, A[0], A[1], B.shape[0], B.shape[1])
        times(B, A[0], A, 2, 2, False)

    hot(aligned(4, 8, dtype="uint64") + 1, aligned(16, 16), aligned(16, 16))
    body = hot.inspect_asm(hot.signatures[0]).split("func_end0")[0]
    assert len(re.findall(r"(?:mul|add|sub|div|sqrt)\d*pd\b", body)) > 80
    assert not re.findall(r"(?:mul|add|sub|div|sqrt)\d*sd\b|\bcall", body)


SCRIPT = """
import json, numpy as np, ssm
system = ssm.StateSpace(Z=1, T=0.95, Q=0.05, family=ssm.Volatility(8))
y = system.simulate(200, seed=1).y
names = "var_irregular", "var_level", "var_slope", "var_seasonal"
wide = ssm.Structural(ssm.Trend(), ssm.Seasonal(12)).system(dict.fromkeys(names, 1))
results = ssm.particle_filter(system, y, 3000, seed=1), ssm.importance_sample(system, y, seed=1), wide.smooth(y)
many = ssm.StateSpace(Z=np.cos(np.arange(22)).reshape(11, 2), T=0.5 * np.eye(2), Q=np.eye(2), H=np.eye(11))
steady = [many.loglik(np.resize(y, (200, 11))), wide.smooth(np.resize(y, 1000)).state.cov.sum()]
print(json.dumps([result.loglik for result in results] + [results[2].state.cov.sum()] + steady))
"""


def test_a_generic_processor_gives_the_same_answers():
    def run(**settings):
        done = subprocess.run(
            [sys.executable, "-c", SCRIPT], capture_output=True, check=True, env=os.environ | settings
        )
        return json.loads(done.stdout)

    assert run(NUMBA_CPU_NAME="generic") == pytest.approx(run(), rel=1e-10)
