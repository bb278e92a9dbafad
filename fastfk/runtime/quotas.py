"""What a container or a batch job allows this process."""

import math
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

ROOT = Path("/")


def group_memory_room(root: Path) -> float:
    """The bytes left under the tightest limit of any control group."""
    rooms = [math.inf]
    for folder in _control_groups(root, "memory"):
        for limit, usage, prefix in (
            ("max", "current", ""),
            ("high", "current", ""),  # past which the kernel slows a process to a crawl
            ("limit_in_bytes", "usage_in_bytes", "total_"),
        ):
            with suppress(OSError, ValueError):
                room = int((folder / f"memory.{limit}").read_text())
                room -= int((folder / f"memory.{usage}").read_text())
                rooms.append(room + _page_cache(folder, prefix))
    return min(rooms)


def group_cpus(root: Path) -> float:
    """The CPUs' worth of time under the tightest quota of any control group."""
    shares = [math.inf]
    for folder in _control_groups(root, "cpu"):
        for names in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError):
                words = " ".join((folder / name).read_text() for name in names).split()
                quota, period = map(int, words)
                if quota > 0 and period > 0:
                    shares.append(quota / period)
    return min(shares)


def slurm_memory() -> float:
    """The job's bytes on this node. Slurm can enforce them by polling, with no control group."""
    cpus = _slurm("CPUS_ON_NODE") or _slurm("CPUS_PER_TASK") or 1
    return (_slurm("MEM_PER_NODE") or _slurm("MEM_PER_CPU") * cpus) * 2**20 or math.inf


def slurm_cpus() -> float:
    return _slurm("CPUS_PER_TASK") or _slurm("CPUS_ON_NODE") or math.inf


def _slurm(setting: str) -> int:
    """Zero if it is not set, which is also how Slurm says "no limit"."""
    value = os.environ.get(f"SLURM_{setting}", "")
    return int(value) if value.isdecimal() else 0


def _control_groups(root: Path, controller: str) -> Iterator[Path]:
    """The folders that may limit this process, in either version of control groups."""
    for membership in _lines(root / "proc/self/cgroup"):
        controllers, _, path = membership.partition(":")[2].partition(":")
        if not controllers or controller in controllers.split(","):
            group = Path(path.lstrip("/"))
            # A shared hierarchy, such as "cpu,cpuacct", is mounted under either kind of name.
            for mount in {controllers, controllers and controller}:
                # A batch system limits an ancestor; a container sees its own limit at the top.
                for ancestor in (group, *group.parents):
                    yield root / "sys/fs/cgroup" / mount / ancestor


def _page_cache(folder: Path, prefix: str) -> int:
    """The bytes that count as used, but that the kernel gives back on demand."""
    names = (f"{prefix}active_file ", f"{prefix}inactive_file ")
    lines = _lines(folder / "memory.stat")
    return sum(int(line.split()[1]) for line in lines if line.startswith(names))


def _lines(path: Path) -> list[str]:
    try:
        return os.fsdecode(path.read_bytes()).splitlines()
    except OSError:
        return []
