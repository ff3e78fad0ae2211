"""A run's threads, the time and memory that it uses, and the summary that reports them."""

import json
import platform
import time
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pfb_faceted import __version__
from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import InputError
from pfb_faceted.core.threads import Threads
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.pipeline.result import Result
from pfb_faceted.planning import machine
from pfb_faceted.settings import Writing

SUMMARY, SUMMARY_VERSION = "-summary.json", 1
COMPARISON = "-comparison.json"
_LIBRARIES = ("numpy", "scipy", "numba", "codex-africanus", "ducc0", "dask-ms", "python-casacore")


def read_summary(prefix: str, suffix: str = SUMMARY) -> dict[str, Any]:
    """Return the summary of the run that --run names."""
    path = Path(prefix + suffix)
    try:
        summary = dict(json.loads(path.read_text()))
        is_newer = summary["format_version"] > SUMMARY_VERSION
    except (OSError, ValueError, TypeError, KeyError) as error:
        cause = getattr(error, "strerror", None) or "it is no summary of ours"
        raise InputError(f"Cannot read {path} ({cause}); give --run a run's prefix.") from error
    if is_newer:
        raise InputError(f"{path} is from a later release; upgrade pfb-faceted.")
    return summary


def beam_cut_of(prefix: str) -> float | None:
    """Return None unless the run had a primary beam: beam files may be left from an earlier one."""
    if not Path(prefix + SUMMARY).exists():
        return None
    settings = read_summary(prefix).get("settings", {})
    return float(settings["beam_cut"]) if settings.get("beam") else None


class RunSummary:
    """Made by all ranks when a run begins."""

    def __init__(self, settings: Writing, world: Communicator) -> None:
        self.settings, self.world = settings, world
        self.began, self._cpu_before = time.perf_counter(), time.process_time()
        self._traffic_before = replace(world.traffic)
        self._timings: dict[str, float] = defaultdict(float)
        world.stop.clear()
        self.node = world.on_node()
        cores = machine.cores(self.node)
        self.threads = Threads(settings.nthreads or cores)

    @property
    def elapsed(self) -> float:
        return time.perf_counter() - self.began

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        began = time.perf_counter()
        yield
        self._timings[phase] += time.perf_counter() - began

    def close(self, command: str, facts: dict[str, Any], outputs: Outputs, estimate: int) -> Result:
        """Stage the summary, which is the last output. `estimate` is this rank's, in bytes."""
        ranks = self._describe_ranks(estimate)
        summary = {
            "format_version": SUMMARY_VERSION,
            "command": command,
            "settings": asdict(self.settings),
            **facts,
            "timings": {
                **self._timings,
                "wall": self.elapsed,
                "cpu": sum(rank["cpu"] for rank in ranks),
            },
            "peak_memory": max(rank["peak_memory"] for rank in ranks),
            "ranks": ranks,
            "versions": {"pfb-faceted": __version__, "python": platform.python_version()}
            | {name: version(name) for name in _LIBRARIES},
        }
        text = json.dumps(summary, indent=2)
        if self.world.is_root:
            outputs.staged(outputs.suffixes[-1]).write_text(text + "\n")
        return Result(outputs.files, json.loads(text))

    def _describe_ranks(self, estimate: int) -> list[dict[str, Any]]:
        traffic, before = self.world.traffic, self._traffic_before
        waiting = traffic.waiting - before.waiting
        own = {
            "compute": self.elapsed - waiting,
            "waiting": waiting,
            "cpu": time.process_time() - self._cpu_before,
            "bytes_sent": traffic.sent - before.sent,
            "peak_memory": machine.peak_memory(),
            "estimated_memory": estimate,
            "nthreads": self.threads.count,
        }
        return [
            {name: type(own[name])(value) for name, value in zip(own, row, strict=True)}
            for row in self.world.gather(list(own.values()))
        ]
