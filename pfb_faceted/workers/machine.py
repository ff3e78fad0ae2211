"""The cores and memory that this process may use."""

import math
import os
from collections.abc import Iterator
from pathlib import Path

import psutil

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def cores() -> int:
    """Return the cores allowed by the affinity mask and the cgroup's quota."""
    allowed = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    quotas = [math.ceil(int(words[0]) / int(words[1])) for words in _limits("cpu.max")]
    return min([allowed or 1, *quotas])


def memory() -> int:
    """Return the bytes of the machine, or of the cgroup if that has fewer."""
    limits = [
        int(words[0]) for n in ("memory.max", "memory.limit_in_bytes") for words in _limits(n)
    ]
    return min([int(psutil.virtual_memory().total), *limits])


def _limits(name: str) -> Iterator[list[str]]:
    """Yield the words of each numeric limit file in this process's cgroups and their parents."""
    for line in _read(_MEMBERSHIP).splitlines():
        _, controller, path = line.split(":", 2)
        group = Path(path.lstrip("/"))
        for folder in (group, *group.parents):
            words = _read(_CGROUPS / controller / folder / name).split()
            if words and words[0].isdecimal():
                yield words


def _read(path: Path) -> str:
    try:
        return path.read_text()
    except OSError:
        return ""
