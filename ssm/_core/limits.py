"""The cores and the memory that this process may use: the machine's, or less in a container or a batch job.

joblib and psutil know each platform. Neither follows Linux's control groups below the root, which is where Slurm
and systemd put their limits, so those are read here. Both are imported late, to keep small jobs quick to start.
"""

import math
import os
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath

_PROCESS = Path("/proc/self")


def usable_cores() -> int:
    """Within the process's affinity, any quota of processor time, and any limit set in the environment."""
    limits = [_setting(name) for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS", "SLURM_CPUS_PER_TASK")]
    limit = min(*limits, _group_cores(_PROCESS))
    if limit == 1:
        return 1
    from joblib import cpu_count

    return int(min(limit, cpu_count()))


def usable_memory() -> int:
    """In bytes."""
    from psutil import virtual_memory  # type: ignore[import-untyped]

    megabytes = min(_setting("SLURM_MEM_PER_NODE"), _setting("SLURM_MEM_PER_CPU") * _setting("SLURM_CPUS_ON_NODE"))
    return int(min(virtual_memory().total, megabytes * 2**20, _group_memory(_PROCESS)))


def _setting(name: str) -> float:
    return _limit(os.environ.get(name, ""))


def _limit(text: str) -> float:
    """A positive whole number. Anything else, such as "max", -1 or nothing, is no limit."""
    text = text.strip()
    return int(text) if text.isdecimal() and int(text) > 0 else math.inf


def _read(path: Path) -> str:
    try:
        return path.read_text(errors="replace")
    except OSError:
        return ""


@cache
def _group_cores(process: Path) -> float:
    cores = math.inf
    for group in _control_groups(process, "cpu"):
        version_2 = _read(group / "cpu.max").split()
        version_1 = [_read(group / "cpu.cfs_quota_us"), _read(group / "cpu.cfs_period_us")]
        quota, period = map(_limit, version_2 if len(version_2) == 2 else version_1)
        if max(quota, period) < math.inf:
            cores = min(cores, math.ceil(quota / period))
    return cores


@cache
def _group_memory(process: Path) -> float:
    names = "memory.max", "memory.limit_in_bytes"
    limits = (_limit(_read(group / name)) for group in _control_groups(process, "memory") for name in names)
    return min(limits, default=math.inf)


def _control_groups(process: Path, controller: str) -> Iterator[Path]:
    """The folders of the process's own groups and of all that enclose them, each of which may set a limit."""
    own = {}
    for line in _read(process / "cgroup").splitlines():  # number:controllers:path, with no controllers in version 2
        controllers, _, path = line.partition(":")[2].partition(":")
        if not controllers:
            own["cgroup2"] = PurePosixPath(path)
        elif controller in controllers.split(","):
            own["cgroup"] = PurePosixPath(path)
    for line in _read(process / "mountinfo").splitlines():
        place, _, system = (part.split() for part in line.partition(" - "))
        if len(place) < 5 or not system or system[0] not in own:
            continue
        if system[0] == "cgroup" and controller not in system[-1].split(","):
            continue
        # A container mounts only its own part of the tree.
        group, root, mount = own[system[0]], place[3], Path(place[4])
        below = group.relative_to(root).parts if group.is_relative_to(root) else ()
        for depth in range(len(below) + 1):
            yield mount.joinpath(*below[:depth])
