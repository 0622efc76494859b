"""Limits on cores and memory, read from made-up trees of control groups."""

import joblib
import pytest

import ssm
from ssm._core import limits
from ssm._core.threads import thread_count

GB = 10**9
# The process's groups; the mounts, as (root, folder, type, options); and the files under them.
LAYOUTS = {
    "version 2, container": (
        "0::/",
        [("/", "all", "cgroup2", "rw")],
        {"all/cpu.max": "250000 100000", "all/memory.max": GB},
    ),
    "version 2, limits on an enclosing group": (
        "0::/slurm/job_7/step_0",
        [("/", "all", "cgroup2", "rw")],
        {
            "all/slurm/cpu.max": "800000 100000",
            "all/slurm/job_7/cpu.max": "300000 100000",
            "all/slurm/job_7/memory.max": GB,
            "all/slurm/job_7/step_0/cpu.max": "max 100000",
            "all/slurm/job_7/step_0/memory.max": "max",
            "all/slurm/job_8/memory.max": 1,
        },
    ),
    "version 1, nested": (
        "4:memory:/slurm/job_7\n2:cpu,cpuacct:/other\n1:cpuset:/wrong\n0::/",
        [("/", "memory", "cgroup", "rw,memory"), ("/", "cpu", "cgroup", "rw,cpu,cpuacct")],
        {
            "memory/memory.limit_in_bytes": 2**63 - 4096,
            "memory/slurm/job_7/memory.limit_in_bytes": GB,
            "cpu/cpu.cfs_quota_us": -1,
            "cpu/cpu.cfs_period_us": 100000,
            "cpu/other/cpu.cfs_quota_us": 150000,
            "cpu/other/cpu.cfs_period_us": 50000,
        },
    ),
    "version 1, a container's part of the tree": (
        "4:memory:/docker/abc/inner\n2:cpu:/docker/abc",
        [("/docker/abc", "memory", "cgroup", "rw,memory"), ("/docker/abc", "cpu", "cgroup", "rw,cpu")],
        {"memory/inner/memory.limit_in_bytes": GB, "cpu/cpu.cfs_quota_us": 3000, "cpu/cpu.cfs_period_us": 1000},
    ),
}


@pytest.fixture(autouse=True)
def machine(tmp_path, monkeypatch):
    """Of 64 cores, with no control groups, as on Windows and macOS."""
    monkeypatch.setattr(limits, "_PROCESS", tmp_path)
    monkeypatch.setattr(joblib, "cpu_count", lambda: 64)
    for name in "NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK":
        monkeypatch.delenv(name, raising=False)


def require_refusal_above_one_gigabyte():
    with pytest.raises(ssm.InputError, match=r"at most the 1\.0 GB"):
        ssm.StateSpace(Z=1, T=1, Q=1, H=1).simulate(20_000_000)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_control_groups(layout, tmp_path):
    groups, mounts, files = LAYOUTS[layout]
    lines = [f"3 2 0:1 {root} {tmp_path / at} rw shared:4 - {kind} x {options}" for root, at, kind, options in mounts]
    for name, content in (files | {"cgroup": groups, "mountinfo": "\n".join(["odd line", *lines])}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{content}\n")
    assert thread_count(None) == 3
    require_refusal_above_one_gigabyte()


def test_without_control_groups_the_libraries_decide(monkeypatch):
    import psutil

    small = psutil.virtual_memory()._replace(total=GB)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: small)
    assert thread_count(None) == 64
    require_refusal_above_one_gigabyte()


@pytest.mark.parametrize("memory", [{"MEM_PER_NODE": "960"}, {"MEM_PER_CPU": "240", "CPUS_ON_NODE": "4"}])
def test_a_slurm_job_that_only_declares_its_limits(memory, monkeypatch):
    for name, value in (memory | {"CPUS_PER_TASK": "4"}).items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert thread_count(None) == 4
    require_refusal_above_one_gigabyte()
