"""Checkpointing a run's solver state, and resuming from it."""

import logging
import zlib
from collections.abc import Iterable, Iterator
from dataclasses import asdict, fields, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from pfb_faceted.core.errors import OptionError, OutputError, remedy_for
from pfb_faceted.core.state import StateSlice
from pfb_faceted.io.files.checkpoint import Checkpoints, Manifest
from pfb_faceted.parallel.partition import Partition
from pfb_faceted.planning.data_sources import names_a_store
from pfb_faceted.planning.plan import Plan
from pfb_faceted.settings import Checkpointing, Deconvolving
from pfb_faceted.settings.options import flag_of
from pfb_faceted.solvers.problem import StartAndMask

log = logging.getLogger(__name__)

# Options that are not compared on resuming. Most leave the model as it is; those that name the data
# are covered by the visibilities' checksums.
_UNCOMPARED = {
    "ms",
    "output_filename",
    "overwrite",
    "nthreads",
    "facet_workers",
    "data_workers",
    "weighting",
    "robustness",
    "taper",
    "beam_cut",
    "restoring_beam",
    "circular_beam",
    "mf_weighting",
    "rank_filter",
    "tukey_tapers",
    "full_source_list",
    "model_column",
    "mds",
    "gain_table",
    "dirty",
    "psf",
    "max_memory",
    "scratch",
    "rest_frequency",
    *(each.name for each in fields(Checkpointing)),
}
# What the writers of checkpoint formats 1 to 3 did, in the options that came after them.
_BEFORE_FORMAT_4 = {"spectral_frame": "none", "positivity": "on", "whole_cube": True}
# How releases that read some masks wrongly named theirs. The same file may now give other pixels.
_EARLIER_MASK = "with the checksum"

Solving = TypeVar("Solving", bound=Deconvolving)


def as_begun(settings: Solving) -> Solving:
    """Return the settings with which to go on from a checkpoint, which may be an older one."""
    prefix = Path(settings.output_filename)
    if not (settings.resume and prefix.name) or Checkpoints(prefix).first_format() >= 4:
        return settings
    changes: dict[str, Any] = {
        each.name: _BEFORE_FORMAT_4[each.name]
        for each in fields(settings)
        if each.name in _BEFORE_FORMAT_4 and getattr(settings, each.name) == each.default
    }
    if not settings.ms or names_a_store(settings):
        changes.pop("spectral_frame", None)
    return replace(settings, **changes)


def check_resumable(checkpoints: Checkpoints, settings: Deconvolving, identity: Manifest) -> bool:
    """Return whether there is a checkpoint to resume; refuse one that the run may not use."""
    saved = checkpoints.saved()
    if saved and not settings.resume and not settings.overwrite:
        raise OutputError(
            f"{checkpoints.folder} holds an unfinished run; pass --resume to continue it, or"
            " --overwrite to start afresh."
        )
    if not settings.resume:
        return False
    for manifest in filter(None, map(checkpoints.manifest, saved)):
        differences = list(_differences(manifest["settings"], identity, settings))
        if differences:
            raise _refusal(checkpoints, ", and ".join(differences))
    return bool(saved)


def identity_of(
    command: str, settings: Deconvolving, plan: Plan, start_and_mask: StartAndMask
) -> Manifest:
    """Return the settings on which the model depends, as JSON values."""
    planned = {name: value for name, value in plan.describe().items() if name != "samples"}
    chosen = {name: value for name, value in asdict(settings).items() if name not in _UNCOMPARED}
    if start_and_mask.mask:
        checksum = 0
        for band in range(len(plan.bands)):
            checksum = zlib.crc32(np.packbits(start_and_mask.mask(band)).tobytes(), checksum)
        chosen["mask"] = f"whose checksum is {checksum:08x}"
    values = {"command": command} | chosen | planned
    return {name: list(v) if isinstance(v, tuple) else v for name, v in values.items()}


def _differences(then: Manifest, now: Manifest, settings: Deconvolving) -> Iterator[str]:
    if then["command"] != now["command"]:
        yield f"{then['command']}, not {now['command']}"
        return
    # A setting that is newer than the checkpoint had its default.
    defaults = {each.name: each.default for each in fields(settings)} | _BEFORE_FORMAT_4
    if not settings.ms or names_a_store(settings):
        defaults["spectral_frame"] = "auto"
    for name, value in now.items():
        before = then.get(name, defaults.get(name))
        if name == "mask" and value and str(before).startswith(_EARLIER_MASK):
            if before.split()[-1] != value.split()[-1]:
                log.warning(
                    "The mask has other pixels than when an earlier release began this run, which"
                    " read regions and cubes otherwise; going on under the present one."
                )
        elif _shown(before) != _shown(value):
            yield f"{flag_of(name)} {_shown(before)}, not {_shown(value)}"


def _shown(value: Any) -> str:
    """Return an option's value as it would be typed, so that lists and tuples compare equal."""
    if value is None:
        return "unset"
    items = value if isinstance(value, list | tuple) else [value]
    words = [_shown(item) if isinstance(item, list | tuple) else str(item) for item in items]
    return " ".join(words) or "unset"


def _refusal(checkpoints: Checkpoints, difference: str) -> OptionError:
    return OptionError(
        f"{checkpoints.folder} was made with {difference}; repeat that, or start afresh with"
        " --overwrite and without --resume."
    )


class SubcubeCheckpoint:
    """The checkpoint of one sub-cube.

    Args:
        checkpoints: the run's checkpoint folder.
        identity: the settings on which the model depends, from `identity_of`.
        partition: the sub-cube's tiles and bands.
        digests: the number of visibilities and their checksum, for each of this rank's bands.

    Attributes:
        manifest: that of the checkpoint to resume, if there is one.
    """

    def __init__(
        self,
        checkpoints: Checkpoints,
        identity: Manifest,
        partition: Partition,
        digests: list[tuple[int, int]],
    ) -> None:
        self._checkpoints = checkpoints
        self._identity = identity
        self._partition = partition
        self._index = partition.assignment.index
        self.comm = partition.comm
        all_digests = partition.every_band(digests, (2,))
        self._data = [
            {"band": band, "samples": int(count), "checksum": int(checksum)}
            for band, (count, checksum) in zip(partition.assignment.bands, all_digests, strict=True)
        ]
        self.manifest = checkpoints.manifest(self._index)
        if self.manifest:
            self._check_data(self.manifest["data"])

    def _check_data(self, saved: list[Manifest]) -> None:
        for then, now in zip(saved, self._data, strict=True):
            where = f"in band {now['band']}"
            if then["samples"] != now["samples"]:
                counts = f"{then['samples']:,} visibilities {where}, not {now['samples']:,}"
                raise _refusal(self._checkpoints, f"other data: {counts}")
            if then != now:
                raise _refusal(self._checkpoints, f"other data: values, weights or UVW {where}")

    def fill(self, state_slices: Iterable[StateSlice]) -> None:
        """Load the saved values into `state_slices`, if there is a checkpoint to resume."""
        if self.manifest:
            self._checkpoints.fill(self._index, self.manifest, state_slices)

    def save(self, facts: Manifest, state_slices: Iterable[StateSlice], *, must: bool) -> None:
        """Write a checkpoint. If that fails, the run goes on unless it `must` be saved."""
        manifest = {"settings": self._identity, "data": self._data} | facts
        try:
            self._checkpoints.save(self._index, self._partition.comm, manifest, state_slices)
        except OSError as error:
            problem = f"Cannot write to {self._checkpoints.folder} ({error.strerror})"
            if must:
                raise OutputError(
                    f"{problem}; {remedy_for(error)}, and --resume from any earlier checkpoint."
                ) from error
            if self._partition.comm.is_root:
                log.warning("%s; going on. Any earlier checkpoint is intact.", problem)
