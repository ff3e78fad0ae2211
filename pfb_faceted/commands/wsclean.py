"""Running WSClean on the data, grid and weighting of a run of ours."""

import os
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import psutil

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.io.ms.pfb_store import PfbStore
from pfb_faceted.io.ms.selection import SelectedWindow
from pfb_faceted.planning import machine
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.planning.plan import make_plan
from pfb_faceted.settings import DirtySettings

_ALWAYS = (
    "-use-wgridder -no-mf-weighting -weighting-rank-filter 0 -reorder -no-update-model-required"
)
_REMEDY = "run it yourself, and give its prefix as --wsclean"


class WsClean:
    """Construction refuses what WSClean cannot do in the same way."""

    def __init__(self, settings: DirtySettings, deconvolution: str) -> None:
        if not shutil.which("wsclean"):
            raise OptionError(f"wsclean is not on the PATH; install it, or {_REMEDY}.")
        try:
            self._extra = shlex.split(deconvolution)
        except ValueError as error:
            raise OptionError("--wsclean-options has an open quote; close it.") from error
        self.settings, self.plan = settings, make_plan(settings, SerialCommunicator())
        data_source = self.plan.data_source
        self._parts = data_source.observation.parts if isinstance(data_source, MsSource) else []
        for cause in self._obstacles():
            raise OptionError(f"WSClean cannot {cause}; {_REMEDY}.")

    def _obstacles(self) -> Iterator[str]:
        parts = self._parts
        if not parts or any(isinstance(part.ms, PfbStore) for part in parts):
            yield "read a store"
        if self.settings.gain_table or self.settings.dde_table or self.settings.beam:
            yield "apply --gain-table, --dde-table or --beam"
        if len({part.columns for part in parts}) > 1 or len(parts[0].columns) > 1:
            yield "combine several columns"
        fields = {(part.ms, group.field) for part in parts for group in part.groups}
        if {ms.phase_centre(field) for ms, field in fields} != {self.plan.coordinates.centre}:
            yield "rephase the data"
        if len({field for _, field in fields}) * len({ms for ms, _ in fields}) > len(fields):
            yield "take another field from each MS"

    def run(self, prefix: Path) -> dict[str, object]:
        """Write PREFIX-….fits, and return the command and its cost."""
        with tempfile.TemporaryDirectory(dir=prefix.parent.absolute(), prefix=".") as folder:
            measurement_sets = [
                self._view(parts, Path(folder, f"{n}.ms")) for n, parts in enumerate(self._by_set())
            ]
            words = ["wsclean", *map(str, self._options()), *self._extra]
            line = [*words, "-name", str(prefix.absolute()), "-temp-dir", folder, *measurement_sets]
            return {"command": words} | _measured(line, Path(folder, "log"))

    def _by_set(self) -> list[list[SelectedWindow]]:
        measurement_sets = dict.fromkeys(part.ms for part in self._parts)
        return [[part for part in self._parts if part.ms is ms] for ms in measurement_sets]

    def _view(self, parts: Sequence[SelectedWindow], path: Path) -> str:
        """WSClean cannot choose scans, so it gets a table that refers to their rows."""
        if not self.settings.scans:
            return str(parts[0].ms.location)
        parts[0].ms.write_view([part.groups for part in parts], path)
        return str(path)

    def _options(self) -> Iterator[object]:
        settings, plan, parts = self.settings, self.plan.describe(), self._parts
        yield from _ALWAYS.split()
        yield from ("-j", settings.nthreads or machine.cores())
        yield from ("-size", plan["nx"], plan["ny"], "-scale", f"{plan['cell_size']}asec")
        yield from ("-data-column", parts[0].columns[0], "-weight", settings.weighting)
        yield from [settings.robustness] * (settings.weighting == "briggs")
        yield from ("-field", ",".join(sorted({str(g.field) for p in parts for g in p.groups})))
        if settings.spws:
            yield from ("-spws", ",".join(map(str, settings.spws)))
        if settings.taper:
            yield from ("-taper-gaussian", f"{settings.taper}asec")
        if settings.uv_range:
            yield from ("-minuv-l", settings.uv_range[0], "-maxuv-l", settings.uv_range[1])
        if settings.freq_range or settings.band_edges:
            yield from ("-channel-range", *self._channel_range())
        if len(bands := self.plan.bands) > 1:
            yield from ("-channels-out", len(bands), "-join-channels")
            if settings.band_edges:
                yield "-channel-division-frequencies"
                yield ",".join(map(str, settings.band_edges[1:-1]))

    def _channel_range(self) -> list[int]:
        """WSClean counts along the sorted channels of all the windows that it is given."""
        windows = {(p.ms, group.description) for p in self._parts for group in p.ms.groups}
        every = [ms.window(description) for ms, description in windows]
        spws = self.settings.spws
        offered = np.unique(
            np.concatenate([w.frequency for w in every if w.index in spws or not spws])
        )
        chosen = np.concatenate([part.frequency for part in self._parts])
        return [int((offered < chosen.min()).sum()), int((offered <= chosen.max()).sum())]


def _measured(line: list[str], log: Path) -> dict[str, object]:
    """The system's own figure for a child's peak memory would include this process's."""
    began, before, peak = time.perf_counter(), os.times(), 0
    environment = os.environ | {"OPENBLAS_NUM_THREADS": "1"}
    with log.open("w") as file:
        process = psutil.Popen(line, stdout=file, stderr=subprocess.STDOUT, env=environment)
    try:
        while process.poll() is None:
            with suppress(psutil.NoSuchProcess):
                peak = max(peak, process.memory_info().rss)
            time.sleep(0.02)
    finally:
        if process.returncode is None:
            process.kill()
    if process.returncode:
        ending = " ".join(log.read_text(errors="replace").replace("+ ", "").split())[-200:]
        raise InputError(f"WSClean failed (… {ending}); check --wsclean-options, or {_REMEDY}.")
    cpu = sum(os.times()[2:4]) - sum(before[2:4])
    return {"wall": time.perf_counter() - began, "cpu": cpu, "peak_memory": peak}
