"""Checkpoints: a manifest for each solve, and a shard from each of its ranks.

docs/formats.md gives the format. Renaming the manifest commits a checkpoint, and the shards of
the one before are removed only after that.
"""

import json
import os
import shutil
import zipfile
from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from functools import cached_property, partial
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy
from numpy.typing import DTypeLike, NDArray

from pfb_faceted.core.communicator import Communicator
from pfb_faceted.core.errors import InputError, check_format
from pfb_faceted.core.state import StateSlice
from pfb_faceted.io.files.staging import sync

FORMAT_VERSION = 5
_KEYS = {"format_version", "generation", "shards", "settings", "data", "unit"}

Manifest = dict[str, Any]
# The [start, stop) of a block of an array along each of its axes.
Spans = tuple[tuple[int, int], ...]


@dataclass(frozen=True)
class Stored:
    """The checkpoint of one solve.

    Attributes:
        path: that of the manifest.
        renamed: gives the name by which a stored array is asked for.
    """

    path: Path
    manifest: Manifest
    renamed: Callable[[str], str] = str

    @property
    def folder(self) -> Path:
        return self.path.parent

    @property
    def shards(self) -> list[Path]:
        generation = self.manifest["generation"]
        return [_shard_path(self.path, generation, rank) for rank in range(self.manifest["shards"])]

    @cached_property
    def shapes(self) -> dict[str, tuple[int, ...]]:
        """Those of the whole arrays, by name."""
        shapes: dict[str, tuple[int, ...]] = {}
        with reading(self.folder):
            for name, spans, _ in self._blocks():
                stops = tuple(stop for _, stop in spans)
                shapes[name] = tuple(map(max, stops, shapes.get(name, stops)))
        return shapes

    def array(self, name: str, kind: DTypeLike) -> NDArray[Any]:
        """Return the whole of an array, with the dtype `kind`."""
        values = np.zeros(self.shapes[name], kind)
        self.fill([StateSlice(name, (0,) * values.ndim, values)])
        return values

    def fill(self, state_slices: Iterable[StateSlice]) -> None:
        """Fill state slices from whichever shards overlap them, one stored plane at a time."""
        wanted = {each.name: each for each in state_slices if each.values.size}
        parts: dict[str, set[Spans]] = defaultdict(set)
        with reading(self.folder):
            for name, spans, opened in self._blocks():
                if common := _overlap(wanted[name], spans) if name in wanted else ():
                    parts[name].add(common)
                    with opened() as file:
                        _copy(npy.read_array(file), spans, common, wanted[name])
            for name, state_slice in wanted.items():
                filled = sum(np.prod(np.diff(part)) for part in parts[name])
                if filled != state_slice.values.size:
                    raise ValueError(f"part of {name} is missing")

    def _blocks(self) -> Iterator[tuple[str, Spans, Callable[[], IO[bytes]]]]:
        for path in self.shards:
            with zipfile.ZipFile(path) as shard:
                for member in shard.namelist():
                    name, spans = _parse(member)
                    yield self.renamed(name), spans, partial(shard.open, member)


class Checkpoints:
    """The folder PREFIX.checkpoint."""

    def __init__(self, prefix: Path) -> None:
        self.folder = prefix.with_name(prefix.name + ".checkpoint")

    def saved(self) -> list[str]:
        """Return the names of the solves that have a checkpoint."""
        with reading(self.folder):
            return sorted(path.stem.replace(".", "/") for path in self.folder.glob("[!.]*.json"))

    def load(self, name: str) -> Stored:
        """Return the checkpoint of a solve that has one."""
        path = self._path(name)
        with reading(self.folder):
            manifest = dict(json.loads(path.read_text()))
            check_format(self.folder, manifest["format_version"], FORMAT_VERSION)
            keys = _KEYS | ({"state"} if manifest["format_version"] == FORMAT_VERSION else set())
            if missing := keys - manifest.keys():
                raise ValueError(f"{path.name} lacks {min(missing)}")
        return Stored(path, manifest)

    def save(
        self, name: str, comm: Communicator, facts: Manifest, state_slices: Iterable[StateSlice]
    ) -> None:
        """Write a checkpoint from every rank of `comm`. An OSError on one is raised on all."""
        path = self._path(name)
        previous = self.load(name).manifest["generation"] if comm.is_root and path.exists() else 0
        generation = int(comm.sum(previous)) + 1
        shard = _shard_path(path, generation, comm.rank)
        header = {"format_version": FORMAT_VERSION, "generation": generation, "shards": comm.size}
        try:
            _together(comm, lambda: self._write_shard(shard, state_slices))
            _together(comm, lambda: self._commit(path, header | facts) if comm.is_root else None)
        finally:
            if comm.is_root:
                kept = self.load(name).shards if path.exists() else []
                with suppress(OSError):
                    for each in set(self.folder.glob(f"{path.stem}-*")).difference(kept):
                        each.unlink()
            comm.barrier()

    def kept_folder(self, kept: Iterable[Stored]) -> Path:
        """Return where `remove` puts some solves: it is named for the last one's date."""
        date = datetime.fromtimestamp(max(each.path.stat().st_mtime for each in kept), UTC)
        return Path(f"{self.folder}-{date:%Y%m%dT%H%M%S}")

    def remove(self, kept: Collection[Stored] = ()) -> None:
        """Remove the folder, manifests first, so that a kill leaves none without its shards.

        Args:
            kept: solves that are moved to `kept_folder` instead.
        """
        staying = {path for each in kept for path in (each.path, *each.shards)}
        for path in set(map(self._path, self.saved())) - staying:
            path.unlink()
        if kept:
            for path in set(self.folder.glob("*.npz")) - staying:
                path.unlink()
            shutil.move(self.folder, self.kept_folder(kept))
        shutil.rmtree(self.folder, ignore_errors=True)

    def _path(self, name: str) -> Path:
        return self.folder / f"{name.replace('/', '.')}.json"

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

    def _commit(self, path: Path, manifest: Manifest) -> None:
        draft = path.with_name(f"{path.stem}-draft")
        draft.write_text(json.dumps(manifest, indent=2) + "\n")
        sync(draft)
        sync(self.folder)
        draft.replace(path)
        sync(self.folder)


@contextmanager
def reading(folder: Path) -> Iterator[None]:
    """Turn what a damaged checkpoint raises into one line."""
    try:
        yield
    except (OSError, ValueError, LookupError, TypeError, EOFError, zipfile.BadZipFile) as error:
        raise InputError(
            f"{folder} cannot be read ({error}); restore it, or start afresh with"
            " --overwrite and without --resume."
        ) from error


def _shard_path(manifest: Path, generation: int, rank: int) -> Path:
    return manifest.with_name(f"{manifest.stem}-{generation}-{rank}.npz")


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
