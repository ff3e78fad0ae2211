"""Running WSClean on the data, grid and weighting of a run of ours."""

import os
import shlex
import shutil
import subprocess
import tempfile
import time
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from pfb_faceted.core.communicator import SerialCommunicator
from pfb_faceted.core.errors import InputError, OptionError
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.pfb_store import PfbStore
from pfb_faceted.planning import machine
from pfb_faceted.planning.data_sources import MsSource
from pfb_faceted.planning.plan import make_plan
from pfb_faceted.settings import DirtySettings, SaraSettings
from pfb_faceted.settings.wsclean_flags import wsclean_words

_ALWAYS = ("-use-wgridder", "-reorder")
_REMEDY = "run it yourself, and give its prefix as --wsclean"


class WsClean:
    """A WSClean run that matches one of ours. Construction refuses what WSClean cannot match.

    Args:
        settings: the data selection, grid and weighting to match.
        deconvolution: further WSClean options, as one shell-quoted string.
    """

    def __init__(self, settings: DirtySettings, deconvolution: str) -> None:
        if not shutil.which("wsclean"):
            raise OptionError(f"wsclean is not on the PATH; install it, or {_REMEDY}.")
        try:
            self._extra = shlex.split(deconvolution)
        except ValueError as error:
            raise OptionError("--wsclean-options has an open quote; close it.") from error
        self.settings = settings
        self.plan = make_plan(settings, SerialCommunicator())
        source = self.plan.data_source
        self._selections = source.observation.parts if isinstance(source, MsSource) else []
        cause = next(self._obstacles(), None)
        if cause:
            raise OptionError(f"WSClean cannot {cause}; {_REMEDY}.")

    def _obstacles(self) -> Iterator[str]:
        """Yield what the run needs and WSClean cannot do."""
        selections = self._selections
        if not selections or any(isinstance(selection.ms, PfbStore) for selection in selections):
            yield "read a store"
        if self.settings.gain_table or self.settings.dde_table or self.settings.beam:
            yield "apply --gain-table, --dde-table or --beam"
        if self.settings.parallactic:
            yield "allow for the parallactic angle"
        if len({each.columns for each in selections}) > 1 or len(selections[0].columns) > 1:
            yield "combine several columns"
        if self.plan.coordinates.is_resampled or any(each.conversion for each in selections):
            yield "convert or resample the frequencies, which --spectral-frame none leaves out"
        if self.settings.channels_per_band and self.plan.bands.axis_errors().max() > 1e-3:
            yield "make bands of unequal numbers of channels"
        if self.settings.weighting_grid:
            yield "be given --weighting-grid"
        if any(isinstance(item, str) for item in self.settings.spws):
            start, stop = self._channel_range()
            if stop - start > len(np.unique(np.hstack([each.frequency for each in selections]))):
                yield "leave out channels in the middle of the range"
        fields = {(each.ms, group.field) for each in selections for group in each.groups}
        if {ms.phase_centre(field) for ms, field in fields} != {self.plan.coordinates.centre}:
            yield "rephase the data"
        field_ids = {field for _, field in fields}
        measurement_sets = {ms for ms, _ in fields}
        if len(field_ids) * len(measurement_sets) > len(fields):
            yield "take another field from each MS"

    def run(self, prefix: Path) -> dict[str, object]:
        """Write PREFIX-….fits, and return the command, its seconds and its peak bytes of memory."""
        with tempfile.TemporaryDirectory(dir=prefix.parent.absolute(), prefix=".") as folder:
            distinct = dict.fromkeys(selection.ms for selection in self._selections)
            views = [self._view(ms, Path(folder, f"{n}.ms")) for n, ms in enumerate(distinct)]
            words = ["wsclean", *_ALWAYS, *wsclean_words(self._values()), *self._extra]
            line = [*words, "-name", str(prefix.absolute()), "-temp-dir", folder, *views]
            return {"command": words} | _run_and_measure(line, Path(folder, "log"))

    def _view(self, ms: MeasurementSet, path: Path) -> str:
        """WSClean cannot choose scans, times or antennas, so it gets a table of their rows."""
        selections = [selection for selection in self._selections if selection.ms is ms]
        if not (self.settings.scans or selections[0].groups[0].condition):
            return str(ms.location)
        ms.write_view([selection.groups for selection in selections], path)
        return str(path)

    def _values(self) -> dict[str, Any]:
        """Return what its flags are to set, by the names in their table."""
        settings = self.settings
        selections = self._selections
        plan = self.plan.describe()
        nband = len(self.plan.bands)
        values: dict[str, Any] = {name: plan[name] for name in ("nx", "ny", "cell_size")}
        same = ("weighting", "robustness", "taper", "mf_weighting")
        values |= {name: getattr(settings, name) for name in same}
        values |= {
            "updates_model": False,
            "nthreads": settings.nthreads or machine.cores(),
            "data_column": selections[0].columns[0],
            "fields": sorted({group.field for each in selections for group in each.groups}),
            "spws": self._spws(),
            "circular_beam": settings.circular_beam or None,
        }
        ranges = {
            ("shortest", "longest"): settings.uv_range,
            ("major", "minor", "angle"): settings.restoring_beam,
            ("inner_tukey", "outer_tukey"): settings.tukey_tapers,
            ("rank_level", "rank_size"): settings.rank_filter,
        }
        for names, own in ranges.items():
            values |= zip(names, own or (), strict=False)
        if not settings.like_wsclean:
            values["rank_level"] = 0
        if settings.pol != "I":
            values |= {"pol": settings.pol, "joins_pol": len(settings.pol) > 1}
        if settings.correlation:
            values["pol"] = (settings.correlation,)
        if isinstance(settings, SaraSettings):
            values["mask_border"] = settings.mask_border or None
            fitted = ("spectral_terms", "log_spectra", "spectral_groups") * (nband > 1)
            values |= {name: getattr(settings, name) for name in ("mask_horizon", *fitted)}
        has_channels = any(isinstance(item, str) for item in settings.spws)
        if settings.freq_range or settings.band_edges or settings.velocity_range or has_channels:
            values["first_channel"], values["end_channel"] = self._channel_range()
        if nband > 1:
            values |= {"nband": nband, "joins_channels": True}
            values["divisions"] = settings.band_edges[1:-1]
        return values

    def _spws(self) -> tuple[int, ...]:
        """Return the selected spectral windows' numbers, or none if all are taken."""
        chosen = sorted({selection.window.index for selection in self._selections})
        return tuple(chosen) if self.settings.spws else ()

    def _channel_range(self) -> list[int]:
        """Return the first chosen channel and one past the last.

        WSClean counts along the sorted channels of all the spectral windows that it is given.
        """
        distinct = {selection.ms for selection in self._selections}
        windows = [ms.window(n) for ms in distinct for n in {e.description for e in ms.groups}]
        spws = self._spws()
        frequencies = [window.frequency for window in windows if window.index in spws or not spws]
        offered = np.unique(np.concatenate(frequencies))
        chosen = np.concatenate([selection.frequency for selection in self._selections])
        start = int((offered < chosen.min()).sum())
        stop = int((offered <= chosen.max()).sum())
        return [start, stop]


def _cpu_of_children() -> float:
    times = os.times()
    return times.children_user + times.children_system


def _run_and_measure(line: list[str], log: Path) -> dict[str, object]:
    """Run a command line; return its wall-clock and CPU seconds and its peak memory in bytes.

    The memory is polled, since the system's own figure for a child would include this process's.
    """
    began = time.perf_counter()
    cpu_before = _cpu_of_children()
    peak = 0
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
    cpu = _cpu_of_children() - cpu_before
    return {"wall": time.perf_counter() - began, "cpu": cpu, "peak_memory": peak}
