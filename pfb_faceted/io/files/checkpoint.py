"""Checkpoints: a manifest for each sub-cube, and a shard from each of its ranks.

docs/cluster.md gives the format. Renaming the manifest commits a checkpoint, and the shards of
the one before are removed only after that.
"""

import json
import os
import shutil
import zipfile
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib import format as npy

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import InputError, check_format
from pfb_faceted.core.state import StateSlice
from pfb_faceted.io.files.staging import sync

FORMAT_VERSION = 4
_KEYS = {"format_version", "generation", "shards", "settings", "data", "unit", "place"}

Manifest = dict[str, Any]
# The [start, stop) of a block of an array along each of its axes.
Spans = tuple[tuple[int, int], ...]


class Checkpoints:
    """The folder PREFIX.checkpoint."""

    def __init__(self, prefix: Path) -> None:
        self.folder = prefix.with_name(prefix.name + ".checkpoint")

    def saved(self) -> list[int]:
        """Return the sub-cubes that have a checkpoint."""
        with self._reading():
            numbers = [path.stem for path in self.folder.glob("*.json")]
        return sorted(int(number) for number in numbers if number.isdecimal())

    def manifest(self, subcube: int) -> Manifest | None:
        """Return a sub-cube's manifest, or None if it has no checkpoint."""
        path = self._manifest_path(subcube)
        with self._reading():
            if not path.exists():
                return None
            manifest = dict(json.loads(path.read_text()))
            check_format(self.folder, manifest["format_version"], FORMAT_VERSION)
            missing = _KEYS - manifest.keys()
            if missing:
                raise ValueError(f"{path.name} lacks {min(missing)}")
            return manifest

    def has_old_rules(self) -> bool:
        """Tell whether the solve began with format 1 or 2, whose writers read other data."""
        return self.first_format() < 3

    def first_format(self) -> int:
        """Return the format with which the solve began. Formats 1 and 2 may count as one."""
        for manifest in filter(None, map(self.manifest, self.saved()[:1])):
            if manifest.get("old_rules"):
                return 2
            return int(manifest.get("first_format") or manifest["format_version"])
        return FORMAT_VERSION

    def save(
        self, subcube: int, comm: Communicator, facts: Manifest, state_slices: Iterable[StateSlice]
    ) -> None:
        """Write a checkpoint from every rank of `comm`. An OSError on one is raised on all."""
        previous = self.manifest(subcube) if comm.is_root else None
        generation = int(comm.sum(previous["generation"] if previous else 0)) + 1
        shard = self._shard_path(subcube, generation, comm.rank)
        header = {"format_version": FORMAT_VERSION, "generation": generation, "shards": comm.size}
        if comm.is_root:
            header["first_format"] = self.first_format()
        try:
            _together(comm, lambda: self._write_shard(shard, state_slices))
            _together(comm, lambda: self._commit(subcube, header | facts) if comm.is_root else None)
        finally:
            if comm.is_root:
                self._prune(subcube)
            comm.barrier()

    def fill(self, subcube: int, manifest: Manifest, state_slices: Iterable[StateSlice]) -> None:
        """Fill state slices from whichever shards overlap them, one stored plane at a time."""
        wanted = {
            state_slice.name: state_slice for state_slice in state_slices if state_slice.values.size
        }
        parts: dict[str, set[Spans]] = defaultdict(set)
        with self._reading():
            for rank in range(manifest["shards"]):
                path = self._shard_path(subcube, manifest["generation"], rank)
                with zipfile.ZipFile(path) as shard:
                    for member in shard.namelist():
                        name, spans = _parse(member)
                        common = _overlap(wanted[name], spans) if name in wanted else ()
                        if common:
                            parts[name].add(common)
                            with shard.open(member) as file:
                                _copy(npy.read_array(file), spans, common, wanted[name])
            for name, state_slice in wanted.items():
                filled = sum(np.prod(np.diff(part)) for part in parts[name])
                if filled != state_slice.values.size:
                    raise ValueError(f"part of {name} is missing")

    def remove(self) -> None:
        """Remove the folder, manifests first, so that a kill leaves none without its shards."""
        for subcube in self.saved():
            self._manifest_path(subcube).unlink()
        shutil.rmtree(self.folder, ignore_errors=True)

    def _manifest_path(self, subcube: int) -> Path:
        return self.folder / f"{subcube:04}.json"

    def _shard_path(self, subcube: int, generation: int, rank: int) -> Path:
        return self.folder / f"{subcube:04}-{generation}-{rank}.npz"

    def _write_shard(self, path: Path, state_slices: Iterable[StateSlice]) -> None:
        self.folder.mkdir(exist_ok=True)
        with zipfile.ZipFile(path, "w") as shard:
            for state_slice in state_slices:
                if not state_slice.values.size:
                    continue
                spans = ",".join(f"{start}-{stop}" for start, stop in _spans(state_slice))
                with shard.open(f"{state_slice.name}@{spans}.npy", "w", force_zip64=True) as file:
                    npy.write_array(file, np.ascontiguousarray(state_slice.values))
        sync(path)

    def _commit(self, subcube: int, manifest: Manifest) -> None:
        draft = self.folder / f"{subcube:04}-draft"
        draft.write_text(json.dumps(manifest, indent=2) + "\n")
        sync(draft)
        sync(self.folder)
        draft.replace(self._manifest_path(subcube))
        sync(self.folder)

    def _prune(self, subcube: int) -> None:
        """Remove every file of a sub-cube that its manifest does not name."""
        manifest = self.manifest(subcube) or {"shards": 0}
        shards = range(manifest["shards"])
        kept = {self._shard_path(subcube, manifest["generation"], rank) for rank in shards}
        with suppress(OSError):
            for path in set(self.folder.glob(f"{subcube:04}-*")) - kept:
                path.unlink()

    @contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            yield
        except (OSError, ValueError, KeyError, TypeError, EOFError, zipfile.BadZipFile) as error:
            raise InputError(
                f"{self.folder} cannot be read ({error}); restore it, or start afresh with"
                " --overwrite and without --resume."
            ) from error


def _together(comm: Communicator, action: Callable[[], None]) -> None:
    """Run `action` on every rank, and raise an OSError on all if it raised one on any."""
    number = 0
    try:
        action()
    except OSError as error:
        number = error.errno or -1
    worst = int(max(comm.gather(number), key=abs))
    if worst:
        raise OSError(worst, os.strerror(worst))


def _spans(state_slice: StateSlice) -> Spans:
    pairs = zip(state_slice.origin, state_slice.values.shape, strict=True)
    return tuple((start, start + length) for start, length in pairs)


def _parse(member: str) -> tuple[str, Spans]:
    name, spans = member.removesuffix(".npy").split("@")
    ends = (span.split("-") for span in spans.split(","))
    return name, tuple((int(start), int(stop)) for start, stop in ends)


def _overlap(state_slice: StateSlice, spans: Spans) -> Spans:
    pairs = zip(_spans(state_slice), spans, strict=True)
    common = tuple(
        (max(start, stored_start), min(stop, stored_stop))
        for (start, stop), (stored_start, stored_stop) in pairs
    )
    return common if all(start < stop for start, stop in common) else ()


def _copy(stored: Any, spans: Spans, common: Spans, state_slice: StateSlice) -> None:
    def within(whole: Spans) -> tuple[slice, ...]:
        pairs = zip(common, whole, strict=True)
        return tuple(slice(start - origin, stop - origin) for (start, stop), (origin, _) in pairs)

    state_slice.values[within(_spans(state_slice))] = stored[within(spans)]
