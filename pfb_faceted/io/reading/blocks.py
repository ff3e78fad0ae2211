"""Cutting a band's visibilities into data blocks, each with its own noise level or l2 bound."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pfb_faceted.core.geometry import IndexArray
from pfb_faceted.core.rows import BandRows, Uvw
from pfb_faceted.io.ms.measurement_set import MeasurementSet
from pfb_faceted.io.ms.observation import Observation
from pfb_faceted.io.ms.scans import number_and_repeat

# Keeps the keys within 64 bits, however short a snapshot is.
_MOST_SNAPSHOTS = 2**31


def describe_scan(key: int) -> dict[str, int]:
    """Return a scan's number and, if earlier scans have it too, how many do."""
    number, repeat = number_and_repeat(key)
    return {"scan": number} | ({"repeat": repeat} if repeat else {})


def baseline_scan_keys(rows: BandRows, at: slice) -> NDArray[np.int64]:
    """Return keys that pack the scan and the antennas of a slice of a band's visibilities."""
    first, second = rows.spread(rows.antennas, at).T
    return (((rows.spread(rows.scan, at).astype(np.int64) << 16) + first) << 16) + second


@dataclass(frozen=True)
class Blocking:
    """How to form data blocks. A block never spans two Measurement Sets or spectral windows.

    A block's key is its number within its part (one spectral window of one MS), times the number
    of parts, plus the part's index.

    Attributes:
        kind: "set", "scan", "snapshot" or "uv".
        seconds: the length of a snapshot, counted from the start of the observation.
        tiles: the number along each side of the half-plane v ≥ 0, out to the longest baseline.
    """

    observation: Observation
    kind: str = "set"
    seconds: float = 600.0
    tiles: int = 4

    def keys(self, rows: BandRows, coordinates: Uvw, at: slice) -> NDArray[np.int64]:
        """Return the keys of the blocks of a slice of a band's visibilities."""
        if self.kind == "scan":
            numbers = np.array([key for _, key in self.scans])[rows.spread(rows.scan, at)]
        elif self.kind == "snapshot":
            elapsed = np.nan_to_num(rows.spread(rows.time, at) - self.observation.start)
            numbers = np.clip(elapsed / self.seconds, 0, _MOST_SNAPSHOTS)
        elif self.kind == "uv":
            uvw = coordinates[at]
            sign = np.where(uvw[:, 1] < 0, -1, 1)
            u, v = uvw.T[:2] * sign / self.observation.longest
            position = np.array([(u + 1) / 2, v]) * self.tiles
            column, row = np.clip(position, 0, self.tiles - 1).astype(int)
            numbers = row * self.tiles + column
        else:
            numbers = np.zeros(1)
        part = rows.spread(rows.part, at)
        return np.asarray(numbers, np.int64) * len(self.observation.coverage) + part

    @cached_property
    def scans(self) -> list[tuple[MeasurementSet, int]]:
        """The MS and the key of each selected scan."""
        parts = self.observation.parts
        return [
            (ms, key)
            for ms in dict.fromkeys(part.ms for part in parts)
            for number in sorted({g.scan for part in parts if part.ms is ms for g in part.groups})
            for key in ms.scans.keys_of(number)
        ]

    @cached_property
    def _scan_indices(self) -> dict[tuple[MeasurementSet, int], int]:
        return {scan: index for index, scan in enumerate(self.scans)}

    def scan_indices(self, ms: MeasurementSet, keys: NDArray[np.int64]) -> IndexArray:
        """Return the (row,) indices in `scans` of the (row,) keys of one MS's scans."""
        scans, inverse = np.unique(keys, return_inverse=True)
        return np.array([self._scan_indices[ms, scan] for scan in scans.tolist()])[inverse]

    def describe(self, key: int) -> dict[str, Any]:
        """Return a block's MS and spectral window, and its scan, snapshot or uv tile if any."""
        number, index = divmod(key, len(self.observation.coverage))
        part = self.observation.coverage[index].part
        details = {
            "scan": describe_scan(number),
            "snapshot": {"snapshot": number},
            "uv": {"tile": number},
        }
        return {"set": part.ms.name, "window": part.window.index} | details.get(self.kind, {})
