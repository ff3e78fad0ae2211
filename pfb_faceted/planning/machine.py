"""The cores and memory that this process may use."""

import math
import os
import resource
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from pfb_faceted.core.communicator import Communicator, SerialCommunicator

_CGROUPS = Path("/sys/fs/cgroup")
_MEMBERSHIP = Path("/proc/self/cgroup")


def cores(node: Communicator | None = None) -> int:
    """Return this rank's share of the cores that its affinity mask and the cgroup's quota allow.

    A core is shared equally between the ranks that may use it.

    Args:
        node: the communicator of the ranks on this machine, which must all call this.
    """
    node = node or SerialCommunicator()
    has_mask = hasattr(os, "sched_getaffinity")
    own_cores = list(os.sched_getaffinity(0) if has_mask else range(os.cpu_count() or 1))
    core_count = int(node.gather(max(own_cores)).max()) + 1
    ranks_per_core = node.sum(np.bincount(own_cores, minlength=core_count))
    shares = [float(np.sum(1 / ranks_per_core[own_cores]))]
    for quota, period in _limits("cpu.max"):
        shares.append(math.ceil(int(quota) / int(period)) / node.size)
    # The margin keeps a sum of fractions from being rounded down by a whole core.
    return max(int(min(shares) + 1e-6), 1)


def peak_memory() -> int:
    """Return the most bytes that this process has held."""
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024)


def memory() -> int:
    """Return the bytes of the machine, or of the cgroup if that has fewer."""
    limits = [int(psutil.virtual_memory().total)]
    for name in ("memory.max", "memory.limit_in_bytes"):
        limits += [int(words[0]) for words in _limits(name)]
    return min(limits)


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
