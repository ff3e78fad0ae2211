"""The time and memory that a run uses, and the summary that reports them."""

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
from pfb_faceted.io.files.staging import Outputs
from pfb_faceted.io.images.run_files import SUMMARY
from pfb_faceted.pipeline.result import Result
from pfb_faceted.pipeline.warning_log import WARNINGS
from pfb_faceted.planning import machine
from pfb_faceted.settings import Writing

SUMMARY_VERSION = 1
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
    """Return a run's --beam-cut, or None if it had no primary beam.

    The summary decides this, since beam images may be left over from an earlier run.
    """
    if not Path(prefix + SUMMARY).exists():
        return None
    settings = read_summary(prefix).get("settings", {})
    return float(settings["beam_cut"]) if settings.get("beam") else None


def recorded_files(outputs: Outputs) -> list[str]:
    """Return the endings that a run's files add to the prefix of its summary, which is the last."""
    own = outputs.suffixes[-1].removesuffix(SUMMARY)
    return [each.removeprefix(own) for each in outputs.suffixes if each.startswith(own)]


class RunSummary:
    """Measures a run's time, memory and MPI traffic, and writes them with its results as JSON.

    Every rank makes one when the run begins. That also clears any earlier request to stop.

    Attributes:
        began: the start of the run, in seconds of `time.perf_counter`.
    """

    def __init__(self, settings: Writing, world: Communicator) -> None:
        self.settings = settings
        self.world = world
        self.began = time.perf_counter()
        self._cpu_before = time.process_time()
        self._traffic_before = replace(world.traffic)
        self._timings: dict[str, float] = defaultdict(float)
        world.stop.clear()
        WARNINGS.begin()

    @property
    def elapsed(self) -> float:
        """Wall-clock seconds since the run began."""
        return time.perf_counter() - self.began

    @contextmanager
    def timing(self, phase: str) -> Iterator[None]:
        """Add the block's wall-clock time to that of `phase`."""
        began = time.perf_counter()
        yield
        self._timings[phase] += time.perf_counter() - began

    def close(
        self,
        command: str,
        facts: dict[str, Any],
        outputs: Outputs,
        *,
        nthreads: int,
        estimated_memory: int = 0,
    ) -> Result:
        """Stage the summary, and return it with the names of the outputs. All ranks must call this.

        Args:
            command: the name of the subcommand.
            facts: the command's own entries, as JSON values.
            outputs: the run's files, of which the summary is the last.
            nthreads: the number of this rank's threads.
            estimated_memory: the bytes that this rank was expected to need; zero if unknown.
        """
        ranks = self._describe_ranks(nthreads, estimated_memory)
        summary = {
            "format_version": SUMMARY_VERSION,
            "command": command,
            "settings": asdict(self.settings),
            **facts,
            "files": recorded_files(outputs),
            "warnings": WARNINGS.end(),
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

    def _describe_ranks(self, nthreads: int, estimated_memory: int) -> list[dict[str, Any]]:
        traffic = self.world.traffic
        before = self._traffic_before
        waiting = traffic.waiting - before.waiting
        own = {
            "compute": self.elapsed - waiting,
            "waiting": waiting,
            "cpu": time.process_time() - self._cpu_before,
            "bytes_sent": traffic.sent - before.sent,
            "peak_memory": machine.peak_memory(),
            "estimated_memory": estimated_memory,
            "nthreads": nthreads,
        }
        # The ranks exchange plain arrays, so each value is cast back to its own type.
        return [
            {name: type(own[name])(value) for name, value in zip(own, row, strict=True)}
            for row in self.world.gather(list(own.values()))
        ]
