"""How much memory this process may still take."""

import math
import os
import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from fastfk.errors import TooLargeError

# Asking the system costs more than a small solve, and no process is this short of memory.
_NEGLIGIBLE = 2**25


def fits(size: float, share: float = 1.0) -> bool:
    """Whether `size` bytes take at most `share` of the available memory."""
    return size < _NEGLIGIBLE or size <= share * available()


def require(size: float, request: str, remedy: str) -> None:
    if not fits(size):
        raise TooLargeError(
            f"{request} needs {size / 1e9:,.2f} GB of memory, but the limit here is "
            f"{available() / 1e9:,.2f} GB; {remedy}"
        )


def available(root: Path = Path("/")) -> float:
    """The tightest limit set by the machine, a container, a batch job or ulimit, in bytes."""
    limits = [_machine(root), *_control_groups(root), *_process_limits(root)]
    return max(0.0, min(limits))


def _counters(path: Path) -> dict[str, int]:
    """The `name value` lines of a kernel file, in bytes. Empty if there is no such file."""
    try:
        lines = [line.replace(":", " ").split() for line in path.read_text().splitlines()]
    except OSError:
        return {}
    return {
        words[0]: int(words[1]) * (1024 if words[-1] == "kB" else 1)
        for words in lines
        if len(words) > 1 and words[1].isdigit()
    }


def _machine(root: Path) -> float:
    with suppress(KeyError):
        return _counters(root / "proc/meminfo")["MemAvailable"]
    with suppress(AttributeError, ValueError, OSError):
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return math.inf


def _control_groups(root: Path) -> Iterator[float]:
    try:
        memberships = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return
    for membership in memberships:
        _, controllers, path = membership.split(":", 2)
        if not controllers:
            mount, limit, usage, cache = "", "max", "current", "inactive_file"
        elif "memory" in controllers.split(","):
            mount, limit, usage = "memory", "limit_in_bytes", "usage_in_bytes"
            cache = "total_inactive_file"
        else:
            continue
        group = Path(path.lstrip("/"))
        # A batch system sets its limit on an ancestor; a container sees its own at the top.
        for ancestor in (group, *group.parents):
            folder = root / "sys/fs/cgroup" / mount / ancestor
            with suppress(OSError, ValueError):
                room = int((folder / f"memory.{limit}").read_text())
                room -= int((folder / f"memory.{usage}").read_text())
                yield room + _counters(folder / "memory.stat").get(cache, 0)


def _process_limits(root: Path) -> Iterator[float]:
    if sys.platform == "win32":
        return
    import resource

    status = _counters(root / "proc/self/status")
    for kind, used in ((resource.RLIMIT_AS, "VmSize"), (resource.RLIMIT_DATA, "VmData")):
        limit, _ = resource.getrlimit(kind)
        if limit != resource.RLIM_INFINITY:
            yield limit - status.get(used, 0)
    # Slurm can enforce its limit by polling, with no control group.
    megabytes = os.environ.get("SLURM_MEM_PER_NODE", "")
    if megabytes.isdigit() and int(megabytes) > 0:
        yield int(megabytes) * 2**20 - status.get("VmRSS", 0)
